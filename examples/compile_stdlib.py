"""A small build tool that embeds buildcache: it byte-compiles this interpreter's standard library.

It builds cold, builds again elsewhere from the cache alone, builds once more with nothing changed, and
trims. Everything happens in a temporary folder.
"""

import hashlib
import py_compile
import shutil
import sys
import sysconfig
import tempfile
import time
import warnings
from pathlib import Path

from buildcache import Cache

STDLIB = Path(sysconfig.get_path("stdlib"))
NOT_LIBRARY = {"site-packages", "dist-packages", "test", "tests"}  # Some tests are broken on purpose.


def build_module(cache: Cache, source: str, build_dir: Path) -> bool:
    """One rule. Returns whether it was a hit."""
    path, output = f"{STDLIB}/{source}", source + "c"
    action = ["py_compile", sys.version, sys.flags.optimize]
    with cache.rule(action, inputs=[path], outputs=[output], cwd=build_dir) as rule:
        if not rule.hit:
            by_content = py_compile.PycInvalidationMode.CHECKED_HASH
            py_compile.compile(path, str(build_dir / output), source, True, invalidation_mode=by_content)
    return rule.hit


opened: set[str] = set()  # Python tells `watch` of every file that this process opens.


def watch(event: str, arguments: tuple[object, ...]) -> None:
    if event == "open" and str(arguments[0]).endswith(".py"):
        opened.add(str(arguments[0]))


def build(root: Path, sources: list[str], build_dir: Path, title: str) -> tuple[int, float]:
    build_dir.mkdir(exist_ok=True)
    opened.clear()
    started = time.perf_counter()
    with Cache(root, "auto") as cache:
        hits = sum(build_module(cache, source, build_dir) for source in sources)
    seconds = time.perf_counter() - started
    counts = f"{len(sources) - hits} compiled, {hits} restored, {len(opened)} sources read"
    print(f"{title} {seconds:5.2f} s, {counts}")
    return hits, seconds


def checksums(build_dir: Path) -> dict[Path, bytes]:
    return {
        path.relative_to(build_dir): hashlib.sha256(path.read_bytes()).digest()
        for path in build_dir.rglob("*.pyc")
    }


def report_disk(*build_dirs: Path) -> None:
    statuses = [path.stat() for folder in build_dirs for path in folder.rglob("*.pyc")]
    as_copies = sum(status.st_size for status in statuses) / 1e6
    on_disk = sum({status.st_ino: status.st_size for status in statuses}.values()) / 1e6
    how = (
        f"both builds and the cache share {on_disk:.1f} MB"
        if on_disk < as_copies
        else "outputs are copied here"
    )
    print(f"Disk saved:   {as_copies - on_disk:.1f} MB; {how}")


def main() -> None:
    warnings.simplefilter("ignore")  # The compiler's opinions of old modules.
    paths = (path.relative_to(STDLIB) for path in STDLIB.rglob("*.py") if path.is_file())
    sources = sorted(str(path) for path in paths if NOT_LIBRARY.isdisjoint(path.parts))
    sys.addaudithook(watch)
    with tempfile.TemporaryDirectory() as folder:
        root, first, second = (Path(folder, name) for name in ("cache", "first", "second"))
        _, cold = build(root, sources, first, "Cold build:     ")
        built = checksums(first)
        hits, warm = build(root, sources, second, "New directory:  ")
        if hits != len(sources) or checksums(second) != built:
            sys.exit("The second build did not come whole from the cache.")
        build(root, sources, second, "Nothing changed:")
        print(
            f"All {len(built)} outputs are identical; the cached build was {cold / warm:.0f} times as fast."
        )
        report_disk(first, second)

        shutil.rmtree(first)
        shutil.rmtree(second)
        report = Cache(root).trim("1MB")
        print(f"Trim to 1 MB: freed {report.freed_bytes / 1e6:.1f} MB once the builds were deleted")


if __name__ == "__main__":
    main()
