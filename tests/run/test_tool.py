"""Which tool ran, and whether its result holds the checkout's path."""

import gzip
import io
import lzma
import os
import shutil
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest
import zstandard

from buildcache.run import run
from buildcache.step import path_leaks
from tests.support import Executable, Link, need_programs, posix_only, sh, shell, write

pytestmark = pytest.mark.usefixtures("runs", "project")


def may_hold_path(paths, folders):
    return bool(path_leaks.Search(folders).in_files(paths))


def install(venv, version, body=None):
    """As pip does: the script stays the same from one version to the next."""
    if not venv.exists():
        sh([sys.executable, "-m", "venv", "--without-pip", venv])
    (packages,) = venv.glob("lib/*/site-packages")
    shutil.rmtree(packages)
    code = f"open('out', 'w').write({body or repr(version)})"
    write(
        packages,
        {"tool.py": f"import sys; {code}".encode(), f"tool-{version}.dist-info/RECORD": code.encode()},
    )
    start = (
        f"#!{venv}/bin/python"
        if " " not in str(venv)
        else f"#!/bin/sh\n'''exec' '{venv}/bin/python' \"$0\"\n' '''"
    )
    write(venv, {"bin/tool": Executable(f"{start}\nimport tool\n".encode())})
    return packages


@posix_only("scripts with a #! line")
@pytest.mark.parametrize("command", [[".venv/bin/tool"], [".venv/bin/python", "-m", "tool"]])
@pytest.mark.parametrize("name", ["plain", "with space"])
def test_checkouts_with_the_same_packages_share_hits_and_an_upgrade_is_a_miss(tmp_path, command, name):
    for checkout, version, hit in (("one", "1.0", False), ("two", "1.0", True), ("two", "2.0", False)):
        install((folder := tmp_path / name / checkout) / ".venv", version)
        result = run(command, outputs=["out"], cwd=folder, explain=True)
        assert result.hit == hit and (folder / "out").read_text() == version
    assert result.explanation == ["miss: package tool changed"]


@posix_only("scripts with a #! line")
def test_a_package_from_a_folder_can_change_under_one_version(project):
    for text in ("'a'", "'b'"):
        write(install(project / ".venv", "1.0", text), {"tool-1.0.dist-info/direct_url.json": b"{}"})
        assert not run([".venv/bin/tool"], outputs=["out"]).hit


@posix_only("scripts with a #! line")
def test_a_result_that_holds_its_venvs_path_stays_with_that_venv(tmp_path):
    for checkout in ("one", "two"):
        install(tmp_path / checkout / ".venv", "1.0", "sys.prefix")
        run(["../.venv/bin/tool"], outputs=["out"], cwd=(docs := write(tmp_path / checkout / "docs", {})))
        assert f"/{checkout}/" in (docs / "out").read_text()


@pytest.mark.parametrize("changed", ["@scope/tool/package.json", ".package-lock.json", "../yarn.lock"])
def test_an_upgrade_in_node_modules_is_a_miss(changed):
    tree = {"@scope/tool/cli": Executable(b"#!/bin/sh\n"), ".bin/tool": Link("../@scope/tool/cli")}
    hits = []
    for text in (b"1", b"1", b"2"):
        write("node_modules", tree | {changed: text})
        hits.append(run(["node_modules/.bin/tool"]).hit)
    assert hits == [False, True, False]


@pytest.mark.parametrize("manager", ["pyenv", "rbenv", "asdf", "mise", "rustup"])
def test_switching_the_version_behind_a_shim_is_a_miss(tmp_path, monkeypatch, manager):
    """A stand-in for each manager, laid out as it is."""
    home = tmp_path / f".{manager}"
    script = f'#!/bin/sh\n[ "$1" = which ] && exec echo {home}/$VERSION\nexec {home}/$VERSION\n'
    shim = "bin/tool" if manager == "rustup" else "shims/tool"
    write(home, {f"bin/{manager}": Executable(script.encode()), shim: Link(f"../bin/{manager}")})
    write(home, {version: Executable(f"#!/bin/sh\nprintf {version}\n".encode()) for version in "12"})
    for version, hit in (("1", False), ("2", False), ("1", True)):
        monkeypatch.setenv("VERSION", version)
        result = run([home / shim])
        assert (result.stdout.decode(), result.hit) == (version, hit)


def zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a", data)
    return buffer.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        (member := tarfile.TarInfo("a")).size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


PACKERS = {
    "zip": zipped,
    "zipapp": lambda data: b"#!/usr/bin/python\n" + zipped(data),
    "gzip": gzip.compress,
    "xz": lzma.compress,
    "zstd": zstandard.compress,
    "a wheel in a tarball": lambda data: gzip.compress(tarred(zipped(data))),
    "json": lambda data: data.replace(b"/", b"\\/"),
    "across two reads": lambda data: bytes(2**20 - 1005) + data,
}


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("folder", ["/some/checkout", "/elsewhere"])
def test_the_checkouts_path_is_found_inside_containers(packer, folder):
    write(".", {"out": PACKERS[packer](b"x" * 1000 + b"/some/checkout/src" * 9)})
    assert may_hold_path(["out"], [folder]) == (folder == "/some/checkout")


@pytest.mark.parametrize("flag", ["-gz=zlib", "-gz=zlib-gnu", "-Wa,--compress-debug-sections=zstd"])
@pytest.mark.parametrize("output", ["a.o", "liba.a"])
def test_and_in_compressed_debug_sections(project, flag, output):
    need_programs("gcc", "ar")
    write(".", {"a.c": b"".join(b"int a_long_name_%d;\n" % number for number in range(200))})
    sh(f"gcc -g -gdwarf-4 {flag} -c a.c && ar rc liba.a a.o")
    assert bytes(project) not in Path(output).read_bytes()
    assert may_hold_path([output], [str(project)]) and not may_hold_path([output], ["/elsewhere"])


def test_what_cannot_be_searched_within_the_bounds_counts_as_holding_it(monkeypatch):
    monkeypatch.setattr(path_leaks, "MOST_BYTES", 10_000)
    nested = b"x"
    for _ in range(6):
        nested = gzip.compress(nested)
    for data in (gzip.compress(bytes(20_000)), nested, gzip.compress(b"cut short")[:-9]):
        write(".", {"out": data})
        assert may_hold_path(["out"], ["/checkout"])


def test_the_path_by_which_a_symlinked_checkout_was_entered_is_found_too(tmp_path, monkeypatch):
    write(tmp_path, {"disk/one/.keep": b"", "disk/two/.keep": b""})
    for name, target in (("one", "one"), ("two", "two"), ("again", "two")):
        write(tmp_path, {name: Link(f"disk/{target}")})
        monkeypatch.setenv("PWD", str(tmp_path / name))
        run(shell("echo $PWD > out"), outputs=["out"], cwd=tmp_path / name)
        assert (tmp_path / name / "out").read_text() == f"{tmp_path / name}\n"


def test_so_is_the_top_of_the_checkout_above_the_base(fresh):
    for folder in (fresh({".git/x": b"", "build/x": b""}) for _ in range(2)):
        run(shell("dirname $(pwd -P) > out"), outputs=["out"], cwd=folder / "build")
        assert os.path.samefile((folder / "build/out").read_text().strip(), folder)


@pytest.mark.parametrize(
    ("command", "changed"),
    [
        ("node_modules/.bin/tool", "../package-lock.json"),
        ("node tool.js", "../node_modules/.package-lock.json"),
        ("yarn tool", "../.pnp.cjs"),
        ("npm run build", "package.json"),
        ("npm run -w member build", "../member/package.json"),
    ],
)
def test_what_a_node_workspace_has_installed_or_would_run_counts(monkeypatch, command, changed):
    tools = {
        name: Executable(b"#!/bin/sh\n")
        for name in ("bin/node", "bin/yarn", "bin/npm", "app/node_modules/.bin/tool")
    }
    write(
        ".",
        tools | {"package.json": b'{"workspaces": ["*"]}', "node_modules/x": b"", "app/package.json": b"{}"},
    )
    monkeypatch.setenv("PATH", f"{os.getcwd()}/bin:{os.environ['PATH']}")
    for text, hit in ((b"{}", False), (b"{}", True), (b"{ }", False)):
        write("app", {changed: text})
        assert run(command.split(), inputs=["../in"], cwd="app").hit == hit


def test_a_launcher_that_goes_through_sh_is_followed_from_a_link(tmp_path):
    write(".", {"tool": Link(f"{(venv := tmp_path / 'my tools')}/bin/tool")})
    for version in ("1.0", "2.0.1"):
        install(venv, version)
        run(["./tool"], outputs=["out"])
        assert Path("out").read_text() == version


@pytest.mark.parametrize("program", ["node_modules/.bin/tool", "pnpm"])
def test_the_node_behind_a_shell_launcher_or_pnpm_counts(monkeypatch, program):
    write(".", {"node_modules/.bin/tool": Executable(b"#!/bin/sh\nexec node cli.js\n")})
    write(".", {"bin/pnpm": Executable(b"exec node\n")})
    monkeypatch.setenv("PATH", f"{os.getcwd()}/bin:{os.environ['PATH']}")
    for version, hit in ((b"20", False), (b"20", True), (b"22", False)):
        write(".", {"bin/node": Executable(b"#!/bin/sh\nprintf " + version)})
        result = run([program])
        assert (result.stdout, result.hit) == (version, hit)


@pytest.fixture
def manager(request, tmp_path, monkeypatch):
    """A stand-in that keeps its venv outside the project. `tests/tools` has the real ones."""
    script = (
        f'#!/bin/sh\n[ "$1" = run ] || exec echo {tmp_path}/venv/bin/python\nexec {tmp_path}/venv/bin/tool\n'
    )
    write(tmp_path, {f"bin/{request.param}": Executable(script.encode())})
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    return request.param


@pytest.mark.parametrize("manager", ["uv", "poetry", "pdm", "pipenv", "hatch"], indirect=True)
def test_the_environment_and_the_project_behind_a_managers_run_count(tmp_path, manager):
    for version, project, hit in (
        ("1", b"", False),
        ("1", b"", True),
        ("2.0", b"", False),
        ("2.0", b"#", False),
    ):
        install(tmp_path / "venv", version), write(".", {"pyproject.toml": project})
        assert run([manager, "run", "tool", "-p", "x"], outputs=["out"]).hit == hit
        assert Path("out").read_text() == version


@pytest.mark.parametrize("manager", ["uv"], indirect=True)
@pytest.mark.parametrize("options", [[], ["--group", "dev", "--project=other"], ["-p", "3.12"]])
def test_a_run_whose_environment_is_unknown_is_not_cached(tmp_path, manager, options, caplog):
    if options:
        install(tmp_path / "venv", "1")
    assert not run([manager, "run", *options, "tool"]).stored and "not cached" in caplog.text


@pytest.mark.parametrize("manager", ["uv"], indirect=True)
def test_no_project_is_cached_only_if_it_leads_to_the_same_python(tmp_path, manager, caplog):
    install(tmp_path / "venv", "1")
    command = [manager, "run", "--no-project", "tool"]
    assert [run(command, outputs=["out"]).hit for _ in range(2)] == [False, True]
    script = (
        (tmp_path / "bin/uv").read_text().replace("\n", '\n[ "$3" = --no-project ] && exec echo /bin/sh\n', 1)
    )
    (tmp_path / "bin/uv").write_text(script)
    assert not run(command, outputs=["out"]).stored and "with --no-project" in caplog.text


@posix_only("scripts with a #! line")
def test_an_excluded_distribution_does_not_count(project):
    for version in ("1.dev1", "1.dev2"):
        install(project / ".venv", version, "'same'")
        result = run([".venv/bin/tool"], outputs=["out"], exclude=[".venv/lib/*/site-packages/tool-*"])
    assert result.hit
