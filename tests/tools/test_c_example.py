"""The example C build tool, on a real library."""

import os
import shlex
import shutil

from benchmarks.c_library import FLAGS, LIBRARY, fetch_c_ares, sources_in, tool
from buildcache import hash_file
from tests.support import cached, need_programs, sh, stored


def test_it_builds_c_ares_as_a_plain_build_does(tmp_path):
    need_programs("cc")
    first = fetch_c_ares(tmp_path)
    second = shutil.copytree(first, tmp_path / "another checkout")
    sources, header = sources_in(first), first / "src/lib/ares_data.h"
    original = header.read_text()

    def objects(checkout):
        return [(checkout / f"{LIBRARY}.objects/{source}.o").read_bytes() for source in sources]

    def plainly():
        command = f"cc {FLAGS} -fPIC -c {{}} -o {tmp_path}/plain/{{}}.o"
        (tmp_path / "plain/src/lib").mkdir(parents=True, exist_ok=True)
        sh(["xargs", "-P2", "-I{}", *shlex.split(command)], input="\n".join(sources), cwd=first)
        return [(tmp_path / f"plain/{source}.o").read_bytes() for source in sources]

    def build(checkout, *options, **more):
        result = sh(tool(sources, *options), cwd=checkout, **more)
        return result, result.stdout.count("] built")

    assert build(first)[1] == len(sources) + 1 and objects(first) == (before := plainly())

    header.write_text(original.replace("0xbead", "0xbeef") + "#warning edited\n")
    planned = build(first, "--dry-run")[0].stdout.splitlines()
    assert objects(first) == before
    edited, count = build(first)
    assert 1 < count == len(planned) < len(sources) and objects(first) == plainly() != before
    again, count = build(first)
    assert count == 0 and "edited" in again.stderr
    assert sorted(again.stderr.splitlines()) == sorted(edited.stderr.splitlines())

    header.write_text(original)
    for checkout in (first, second):
        assert build(checkout)[1] == 0 and objects(checkout) == before
    assert (first / LIBRARY).read_bytes() == (second / LIBRARY).read_bytes()
    assert not build(second, "--dry-run")[0].stdout

    header.write_text("#error broken\n")
    for _ in range(2):
        failed = build(first, check=False)[0]
        assert failed.returncode == 1 and "FAILED" in failed.stdout and "broken" in failed.stderr


def test_a_new_machine_fetches_only_the_library_and_then_only_what_the_link_needs(tmp_path):
    need_programs("cc")
    ci = fetch_c_ares(tmp_path)
    sources, laptop, third = (
        sources_in(ci),
        *(shutil.copytree(ci, tmp_path / name) for name in ("laptop", "third")),
    )

    def build(checkout, **more):
        """Returns how many steps ran, and how many files are in this machine's cache."""
        env = {"BUILDCACHE_ROOT": f"{checkout}.cache", "BUILDCACHE_REMOTE_URL": f"file://{tmp_path}/team"}
        said = sh(tool(sources, "--shallow"), cwd=checkout, env=os.environ | env | more).stdout
        return said.count("] built"), len(stored(f"{checkout}.cache"))

    ran, files = build(ci, BUILDCACHE_REMOTE_WRITE="true")
    assert ran == len(sources) + 1 and build(laptop) == (0, 1) and not list(laptop.rglob("*.o"))
    assert (laptop / LIBRARY).read_bytes() == (ci / LIBRARY).read_bytes()

    for checkout in (ci, laptop, third):
        with (checkout / "src/lib/ares_version.c").open("a") as source:
            source.write("int added_by_an_edit = 1;\n")
    assert build(laptop) == (2, files + 1)  # The edited source's old object was never fetched.
    cached(tmp_path / "team", hash_file(ci / f"{LIBRARY}.objects/src/lib/ares_init.c.o")).unlink()
    assert build(third)[0] == 3 and build(ci)[0] == 2
    assert len({(checkout / LIBRARY).read_bytes() for checkout in (ci, laptop, third)}) == 1
