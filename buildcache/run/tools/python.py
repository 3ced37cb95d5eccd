"""The distributions that are installed for a Python interpreter, found without running it.

importlib.metadata is not used: it is slow to import, and it reads our own interpreter's paths.
"""

from __future__ import annotations

from buildcache.errors import suppress
from buildcache.format import hashing
from buildcache.fs import files
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from buildcache.step.model import Facts
    from buildcache.step.patterns import Matcher

_METADATA = ("dist-info", "egg-info", "egg-link", "egg")


def describe(python: str, excluded: Matcher | None, facts: Facts, paths: dict[str, str]) -> None:
    """Add each distribution's version to `facts`, unless it is `excluded`, and files to hash to `paths`."""
    prefix, name = os.path.dirname(os.path.dirname(real := os.path.realpath(python))), os.path.basename(real)
    if os.path.isfile(library := f"{prefix}/lib/lib{name}.so.1.0"):  # The executable is then a mere stub.
        paths["Python's library"] = library
    is_for_windows = name.lower().endswith(".exe")
    folders = _on_windows(python, paths) if is_for_windows else _site_folders(python, prefix, name)
    for folder in (*filter(os.path.isabs, os.getenv("PYTHONPATH", "").split(os.pathsep)), *folders):
        for child in sorted(files.names_in(folder)):
            stem, _, kind = child.rpartition(".")
            if kind in _METADATA and not (excluded and _is_excluded(f"{folder}/{child}", excluded)):
                project, _, version = stem.partition("-")
                facts.setdefault(f"package {project}", version + _contents(f"{folder}/{child}"))


def _is_excluded(path: str, excluded: Matcher) -> bool:
    """Whether a path or its real path is excluded. A venv's `lib64` is a symlink to its `lib`."""
    return excluded.covers(os.path.normpath(path)) or excluded.covers(os.path.realpath(path))


def _site_folders(python: str, prefix: str, name: str) -> Iterator[str]:
    venv = os.path.dirname(os.path.dirname(python))
    prefixes = [os.getenv("PYTHONUSERBASE") or os.path.expanduser("~/.local"), prefix]
    if prefix == "/usr":
        prefixes.insert(1, "/usr/local")
    with suppress(OSError), open(f"{venv}/pyvenv.cfg", "rb") as file:
        sees_system = b"include-system-site-packages=true" in file.read().lower().replace(b" ", b"")
        prefixes = [venv, *prefixes] if sees_system else [venv]
    for top in prefixes:
        for library in (f"{top}/lib", f"{top}/lib64"):
            # The executable's real name usually has the version, as in `python3.11`.
            known = [name, "python3"] if "." in name and top != venv else sorted(files.names_in(library))
            for version in known:
                if version.startswith(("python", "pypy")):
                    yield from (f"{library}/{version}/{kind}-packages" for kind in ("site", "dist"))


def _on_windows(python: str, paths: dict[str, str]) -> Iterator[str]:
    """Yield a `python.exe`'s site-packages folders. The program is a stub, so add its DLL to `paths`."""
    home, settings = os.path.dirname(python), {}
    with suppress(OSError), open(f"{os.path.dirname(home)}/pyvenv.cfg", "rb") as file:
        lines = (os.fsdecode(line).partition("=") for line in file)
        settings = {name.strip(): value.strip() for name, _, value in lines}
        yield f"{os.path.dirname(home)}/Lib/site-packages"
        home = os.path.normpath(settings.get("home", home))
    for name in files.names_in(home):
        if (version := name.lower().removesuffix(".dll")).startswith("python3") and version[7:8].isdigit():
            paths["Python's library"] = f"{home}/{name}"
            if settings.get("include-system-site-packages", "true").lower() == "true":
                user = os.getenv("PYTHONUSERBASE") or f"{os.getenv('APPDATA')}/Python"
                yield from (f"{user}/{version}/site-packages", f"{home}/Lib/site-packages")


def _contents(metadata: str) -> str:
    """Hash a package's RECORD if it came from a folder or URL, as its files can change within a version."""
    with suppress(OSError):
        if os.access(f"{metadata}/direct_url.json", os.F_OK):
            with open(f"{metadata}/RECORD", "rb") as file:
                # Skip the rows that depend on the path of the checkout or of the environment.
                local = (b"../", b".pyc,", b".pth,", b"direct_url.json", b"__editable__", b"uv_cache.json")
                rows = [row for row in file if not any(mark in row for mark in local)]
            return " " + hashing.hash_bytes(hashing.VALUE, b"".join(sorted(rows)))
    return ""
