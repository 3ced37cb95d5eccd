"""The example C build tool, on a real library."""

import shlex
import shutil

from benchmarks.c_library import FLAGS, LIBRARY, fetch_c_ares, sources_in, tool
from tests.support import need_programs, sh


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
