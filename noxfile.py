"""`nox` runs the checks and the tests. `nox --list` shows the rest."""

import re
import tempfile
import tomllib
from itertools import chain
from pathlib import Path

import nox

nox.options.sessions = ["lint", "tests"]
nox.options.reuse_venv = "yes"

PROJECT = Path(__file__).parent
PEERS = ["diskcache", "dvc-data", "matplotlib"]
ENGINE = ["tests/engine", "tests/disk", "tests/pools", "tests/upkeep", "tests/formats", "tests/test_keys.py"]
ENGINE += [f"tests/reliability/test_{name}.py" for name in ("damage", "errors", "model", "races")]
SLOW = ["tests/histories", "tests/reliability", "tests/trace"]


@nox.session(python=["3.11", "3.12", "3.13"])
def tests(session: nox.Session) -> None:
    """The test suite, on each supported Python that is installed."""
    session.install("-e", ".[test]")
    session.run("pytest", "-n", "auto", *session.posargs)


@nox.session
def lowest(session: nox.Session) -> None:
    """The test suite, with the oldest version that we declare of each dependency."""
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]
    declared = [*project["dependencies"], *chain(*project["optional-dependencies"].values())]
    session.install("-e", ".[test]", *(each.replace(">=", "==") for each in declared if ">=" in each))
    session.run("pytest", "-q", "-n", "auto", *session.posargs)


@nox.session
def portable(session: nox.Session) -> None:
    """The tests of the engine and of steps, with macOS's bodies and with Linux's own calls taken away."""
    session.install("-e", ".[test]")
    env = {"PYTHONPATH": str(PROJECT / "tests/support/as_macos")}
    session.run("pytest", "-q", "-n", "auto", *(session.posargs or ["@tests/portable.txt"]), env=env)


@nox.session(python="3.14", venv_backend="micromamba", venv_params=["--channel", "conda-forge"])
@nox.parametrize("build", ["python-gil", "python-freethreading"], ids=["usual", "free-threaded"])
def newest(session: nox.Session, build: str) -> None:
    """The engine's tests on Python 3.14 and on its free-threaded build, both from conda-forge."""
    session.conda_install(build, "pip", channel="conda-forge")
    session.install("-e", ".[scons]", "zstandard", "hypothesis", "pytest", "pytest-xdist")
    # An extension that does not declare itself safe would otherwise switch the interpreter's lock back on.
    env = {"PYTHON_GIL": "0"} if build == "python-freethreading" else {}
    session.run("python", "-m", "pytest", "-q", "-n", "auto", *(session.posargs or ENGINE), env=env)


@nox.session
def slow(session: nox.Session) -> None:
    """The generated histories, the faults and the traces, which are too slow for the usual suite."""
    session.install("-e", ".[test]")
    session.run("pytest", "-q", "-n", "auto", *SLOW, *session.posargs)


@nox.session
def releases(session: nox.Session) -> None:
    """Have each real release write a root and a remote, and open them with today's code."""
    session.install("-e", ".[test]")
    session.run("python", "-m", "tests.formats.releases")


@nox.session
def crash_points(session: nox.Session) -> None:
    """Kill, interrupt or fail each call that can change the disk. That is too slow for the usual suite."""
    session.install("-e", ".[test]")
    session.run("pytest", "-q", "-n", "auto", "tests/reliability/test_crash_points.py", *session.posargs)


@nox.session
def tools(session: nox.Session) -> None:
    """The manual's recipes, with real tools that are fetched for the purpose."""
    session.install("-e", ".[test]", "doit", "pytask", "pytask-parallel", "Cython")
    session.run(
        "pytest", "-n", "auto", "-o", "addopts=--import-mode=importlib", "tests/tools", *session.posargs
    )


@nox.session
def lint(session: nox.Session) -> None:
    """ruff, mypy --strict for each system, and import-linter."""
    session.install("-e", ".[all]", "ruff", "mypy", "import-linter", "msgpack-types", "matplotlib", "nox")
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")
    session.run("mypy")
    # The tracer is for Linux alone, and each system has a folder of its own.
    for platform, others in (
        ("win32", "trace|system/posix"),
        ("darwin", "trace|system/windows|system/posix/linux"),
    ):
        sources = [
            path
            for path in Path("buildcache").rglob("*.py")
            if not re.match(f"buildcache/({others})", path.as_posix())
        ]
        session.run("mypy", f"--platform={platform}", "--follow-imports=silent", *sources, log=False)
    session.run("lint-imports")


@nox.session(venv_backend="micromamba", venv_params=["--channel", "conda-forge"])
def workflow(session: nox.Session) -> None:
    """actionlint, on the workflow for GitHub Actions."""
    session.conda_install("actionlint", channel="conda-forge")
    session.run("actionlint")


@nox.session(python=False)
def windows(session: nox.Session) -> None:
    """The README's two commands for Windows and the tests of faults, under Wine."""
    for line in re.findall(r"^python -m venv .*", (PROJECT / "README.md").read_text(), re.MULTILINE):
        printed = str(session.run(".ci/wine", line, external=True, silent=True))
        print(printed[-600:])
    if not re.search(r"\b(\d{4}|9\d\d) passed", printed):
        session.error("too few tests ran on Windows")
    session.run(".ci/wine", r".venv\Scripts\pytest -q -n auto -r f tests\reliability", external=True)


@nox.session
def bench(session: nox.Session) -> None:
    """The benchmarks: quick by default, and in earnest with `-- --full`."""
    session.install("-e", ".[test]", *PEERS)
    session.run("python", "-m", "benchmarks", *session.posargs)


@nox.session
def sabotage(session: nox.Session) -> None:
    """Make hits write garbage, and see every workload of the benchmarks fail, or those named after `--`."""
    session.install("-e", ".[test]", *PEERS)
    session.run("python", "-m", "benchmarks.sabotage", *session.posargs)


@nox.session
def soak(session: nox.Session) -> None:
    """100,000 operations, or `-- COUNT [REVISION]`, from 8 processes under random SIGKILL."""
    session.install("-e", ".[test]")
    session.run("python", "-m", "tests.reliability.soak", *session.posargs)


@nox.session
def team_soak(session: nox.Session) -> None:
    """Eight machines on SeaweedFS and then on nginx, for two minutes each or for `-- SECONDS`."""
    session.install("-e", ".[test]")
    for server in ("seaweed", "nginx"):
        session.run("python", "-m", "tests.reliability.team_soak", server, *session.posargs)


@nox.session
def mutants(session: nox.Session) -> None:
    """Take out each main safeguard and see a test go red."""
    session.install("-e", ".[test]")
    session.run("python", "-m", "tests.reliability.mutants")


@nox.session
def fuzz(session: nox.Session) -> None:
    """Fuzz each parser with atheris, for a minute or for `-- SECONDS`."""
    session.install("-e", ".", "pytest", "atheris")
    session.run("python", "-m", "tests.reliability.fuzz", *session.posargs)


@nox.session(reuse_venv=False)
def install(session: nox.Session) -> None:
    """Install from a wheel and from a git URL, and into a venv with a space in its path, and run each."""
    with tempfile.TemporaryDirectory() as folder, session.chdir(folder):
        session.run("python", "-m", "pip", "wheel", "-q", "--no-deps", str(PROJECT))
        for source in (str(next(Path(folder).glob("*.whl"))), f"git+{PROJECT.resolve().as_uri()}"):
            session.install(source)
            session.run("buildcache", "--root", "cache", "run", "--explain", "--", "echo", "hello")
            session.run("buildcache", "--root", "cache", "stats")
            session.run("python", str(PROJECT / "examples/compile_stdlib.py"))
            session.run("python", "-m", "pip", "uninstall", "-qy", "buildcache-engine")
        session.run("python", "-m", "venv", "with a space")
        pip, command = (f"{folder}/with a space/bin/{name}" for name in ("pip", "buildcache"))
        session.run(pip, "install", "-q", str(next(Path(folder).glob("*.whl"))), external=True)
        session.run(command, "--root", "cache", "run", "--", "echo", "hello", external=True)
