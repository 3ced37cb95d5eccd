"""Each row of the table of tools, with the real tool."""

import dataclasses
import fcntl
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import pytest

from buildcache.fs import temp
from buildcache.trace.tool_table import ROWS
from tests.support import Link, edit, need_programs, read, sh, tick, write
from tests.tools.table_projects import CASES, NPM, PIP, TIMED

OFFLINE = {
    "npm_config_offline": "true",
    "npm_config_update_notifier": "false",
    "YARN_DISABLE_SELF_UPDATE_CHECK": "true",
    "UV_OFFLINE": "1",
    "UV_PYTHON": sys.executable,
    "GOPROXY": "off",
    "GOTOOLCHAIN": "local",
    "RUSTUP_AUTO_INSTALL": "0",
}
# These would lead a tool to the user's own cache, or keep it from having one.
UNSET = ["PYTHONDONTWRITEBYTECODE", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "XDG_RUNTIME_DIR"]
UNSET += ["CARGO_HOME", "CCACHE_DIR", "GOCACHE", "UV_CACHE_DIR", "VIRTUAL_ENV", "npm_config_cache"]
LONG_AGO = time.time() - 3600  # Go and ccache keep nothing about a file that has only just been written.


def install_once(factory, name, command):
    """The workers of pytest-xdist share what the first of them has installed."""
    base = factory.getbasetemp()
    folder = write((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / f"table-{name}", {})
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "done").exists():
            sh(command, cwd=folder)
            (folder / "done").touch()
    return folder


@pytest.fixture(scope="session")
def pip_programs(tmp_path_factory):
    command = f"{sys.executable} -m venv --without-pip venv && "
    command += f"{sys.executable} -m pip --python venv/bin/python install -q {' '.join(PIP)}"
    return install_once(tmp_path_factory, "pip", command) / "venv/bin"


@pytest.fixture(scope="session")
def npm_programs(tmp_path_factory):
    need_programs("node", "npm")
    command = ["npm", "install", "--prefix=.", "--silent", "--no-audit", "--no-update-notifier", *NPM]
    return install_once(tmp_path_factory, "npm", command) / "node_modules/.bin"


class Project:
    def __init__(self, case, checkout):
        self.case, self.checkout, self.source = case, checkout, checkout / case.source

    def run(self, prefix="", *, clean=True):
        """Returns the result, and what buildcache said apart from its advice on a declaration."""
        for name in self.case.made if clean else ():
            temp.remove(str(self.checkout / name))
        done = sh(f"{prefix} {self.case.command}", cwd=self.checkout)
        said = re.findall(r"buildcache: (?!key |it lists |it finds no |declare it with )(.*)", done.stderr)
        if not self.case.made:
            return re.sub(r"\d+\.\d+s|\(cached\)", "", done.stdout), said
        made = self.checkout / self.case.made[0]
        return read(made) if made.is_dir() else made.read_bytes(), said

    def plain(self):
        return self.run()[0]

    def traced(self, *, clean=True):
        return self.run("buildcache run --trace --explain --", clean=clean)

    def stored(self, *, clean=True):
        """Runs the command, which must miss and be stored."""
        result, said = self.traced(clean=clean)
        assert said[0].startswith("miss") and not any(line.startswith("not stored") for line in said), said
        return result, said

    def rewrite(self, data, when):
        tick(), edit(self.source, data)
        os.utime(self.source, (when, when))


@pytest.fixture
def project(request, tmp_path, monkeypatch):
    """A git checkout, with a home and a folder for temporary files of its own."""
    case = (CASES | TIMED)[request.param]
    checkout = write(tmp_path / "app", case.files())
    need_programs("git", *(name for name in case.needs if name not in ("pip", "npm")))
    for name in {"pip", "npm"}.intersection(case.needs):
        programs = request.getfixturevalue(f"{name}_programs")
        monkeypatch.setenv("PATH", f"{programs}:{os.environ['PATH']}")
        if name == "npm":
            links = {each: Link(str(programs.parent / each)) for each in (".bin", "babel-loader", "tsx")}
            write(checkout / "node_modules", links)
    for name in case.files():
        os.utime(checkout / name, (LONG_AGO, LONG_AGO))
    for name in UNSET:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("RUSTUP_HOME", os.environ.get("RUSTUP_HOME", str(Path.home() / ".rustup")))
    monkeypatch.setenv("HOME", str(write(tmp_path / "home", {".config/go/telemetry/mode": b"off"})))
    for name, value in OFFLINE.items():
        monkeypatch.setenv(name, value)
    sh("git init -q && git add .", cwd=checkout)
    # The path of a socket in here must be short.
    with tempfile.TemporaryDirectory() as temporary:
        monkeypatch.setenv("TMPDIR", temporary)
        yield Project(case, checkout)


def test_every_row_has_a_case_and_every_case_a_row():
    assert {row.program for row in ROWS} == {name.split()[0] for name in CASES | TIMED}


@pytest.mark.parametrize("project", CASES, indirect=True)
def test_a_tool_with_a_warm_cache_hits_and_an_edit_is_still_seen(project):
    case, first = project.case, project.plain()
    assert project.stored()[0] == first
    assert project.traced() == (first, ["hit"])

    project.rewrite(case.edited(), time.time())
    second, said = project.stored()
    assert f"miss: input {case.source} changed" in said
    assert second == project.plain()
    assert second != first or "--check" in case.command  # A check that passes says the same of any source.

    # The tool's cache has changed since the first result was stored, which must not matter.
    overlooks = any(row.overlooks for row in ROWS if row.program == case.command.split()[0])
    project.rewrite(case.text.encode(), time.time() if overlooks else LONG_AGO)
    result, said = project.traced()
    assert result == first and (overlooks or said == ["hit"])


@pytest.mark.parametrize("project", ["mypy", "ruff", "black", "webpack", "go test"], indirect=True)
def test_nothing_is_stored_when_a_tool_is_fooled_by_an_edit_that_keeps_size_and_time(project):
    first = project.plain()
    project.rewrite(project.case.edited(), LONG_AGO)
    result, said = project.traced()
    assert result == first and f"went by its cache for '{project.source}'" in said[-1]
    # As if written again.
    sh("find . ../home -path '*cache*' -type f -exec touch {} +", cwd=project.checkout)
    assert "went by its cache" in project.traced()[1][-1]
    tick(), os.utime(project.source)
    assert project.stored()[0] == project.plain()


@pytest.mark.parametrize("project", ["ccache"], indirect=True)
def test_what_a_warm_tool_overlooked_is_not_served_once_it_is_cold(project):
    project.case = dataclasses.replace(project.case, command="ccache cc -Ia -Ib -c main.c")
    write(project.checkout, {"a/other.h": b"", "b/value.h": project.source.read_bytes()})
    project.source.unlink(), os.utime(project.checkout / "b/value.h", (LONG_AGO, LONG_AGO))
    time.sleep(1.1)  # ccache goes by the ctime too.
    first = project.plain()
    assert project.stored()[0] == first
    write(project.checkout, {"a/value.h": project.case.edited()}), sh("ccache -C")
    assert project.traced()[0] != first


@pytest.mark.parametrize("project", ["pytest"], indirect=True)
@pytest.mark.parametrize("place", ["variable", "settings"])
def test_an_option_that_makes_the_cache_an_input_is_seen_wherever_it_is_given(project, monkeypatch, place):
    if place == "variable":
        monkeypatch.setenv("PYTEST_ADDOPTS", "--lf")
    else:
        write(project.checkout, {"pytest.ini": b"[pytest]\naddopts = -q --lf\n"})
    project.plain()
    assert ".pytest_cache" in project.traced()[1][-1]


@pytest.mark.parametrize("project", [row.program for row in ROWS if row.compares_times], indirect=True)
def test_a_run_that_found_nothing_to_do_is_not_served_once_the_source_is_newer(project):
    first = project.plain()
    project.rewrite(project.case.edited(), LONG_AGO)
    assert project.stored(clean=False)[0] == first
    project.rewrite(project.case.edited(), time.time() + 1)
    assert project.traced(clean=False)[0] != first


@pytest.mark.parametrize("project", [row.program for row in ROWS if row.reads_times], indirect=True)
def test_a_program_that_reads_times_runs_again_when_only_a_time_has_changed(project):
    first = project.stored()[0]
    assert project.traced() == (first, ["hit"])
    os.utime(project.source, (LONG_AGO - 3600,) * 2)
    assert first != project.stored()[0] == project.plain()


@pytest.mark.parametrize(
    ("project", "command"),
    [("ccache", "ccache -s"), ("pytest", "pytest -q --cache-show")],
    indirect=["project"],
)
def test_a_report_on_a_tools_cache_follows_that_cache(project, command):
    before = sh(f"buildcache run --trace -- {command}", cwd=project.checkout).stdout
    project.plain()
    after = sh(f"buildcache run --trace -- {command}", cwd=project.checkout).stdout
    assert len(after) > len(before)


@pytest.mark.parametrize(
    ("project", "variable"),
    [
        ("black", "BLACK_CACHE_DIR"),
        ("cargo", "CARGO_HOME"),
        ("ccache", "CCACHE_DIR"),
        ("npm", "npm_config_cache"),
    ],
    indirect=["project"],
)
def test_a_tool_may_start_a_new_cache_where_a_variable_says(project, variable, tmp_path, monkeypatch):
    monkeypatch.setenv(variable, str(tmp_path / "moved"))
    project.stored()
    assert read(tmp_path / "moved")


@pytest.mark.parametrize("project", ["jest"], indirect=True)
def test_a_report_beside_jests_cache_is_not_taken_for_that_cache(project):
    command = "buildcache run --trace -- jest --json --outputFile $TMPDIR/jest_report.json"
    assert "jest_report.json', which is outside the checkout" in sh(command, cwd=project.checkout).stderr
