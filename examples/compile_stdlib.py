"""A small build tool that embeds buildcache: it byte-compiles this interpreter's standard library.

It builds cold, builds again elsewhere from the cache alone, compares the two, and trims. Everything
happens in a temporary folder.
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

from buildcache import Cache, hash_file, rule_hash

STDLIB = Path(sysconfig.get_path("stdlib"))
NOT_LIBRARY = {"site-packages", "dist-packages", "test", "tests"}  # Some tests are broken on purpose.


def build_module(cache: Cache, source: str, build_dir: Path) -> bool:
    """One rule. Returns whether it was a hit."""
    output = source + "c"
    key = rule_hash(
        ["py_compile", sys.version, sys.flags.optimize],
        inputs={source: hash_file(STDLIB / source)},
        outputs=[output],
    )
    if cache.restore_artifacts(key, build_dir, expect=[output]):
        return True
    started = time.perf_counter()
    (build_dir / output).unlink(missing_ok=True)  # An old output may be a link to the cache.
    by_content = py_compile.PycInvalidationMode.CHECKED_HASH
    py_compile.compile(
        str(STDLIB / source),
        str(build_dir / output),
        dfile=source,
        doraise=True,
        invalidation_mode=by_content,
    )
    cache.store_artifacts(key, build_dir, [output], cost=time.perf_counter() - started)
    return False


def build(cache: Cache, sources: list[str], build_dir: Path, title: str) -> tuple[int, float]:
    started = time.perf_counter()
    hits = sum(build_module(cache, source, build_dir) for source in sources)
    seconds = time.perf_counter() - started
    print(f"{title}: {seconds:5.2f} s, {len(sources) - hits} compiled, {hits} restored")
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
    print(f"Disk saved:   {as_copies - on_disk:.1f} MB; both builds and the cache share {on_disk:.1f} MB")


def main() -> None:
    warnings.simplefilter("ignore")  # The compiler's opinions of old modules.
    paths = (path.relative_to(STDLIB) for path in STDLIB.rglob("*.py") if path.is_file())
    sources = sorted(str(path) for path in paths if NOT_LIBRARY.isdisjoint(path.parts))
    with tempfile.TemporaryDirectory() as folder, Cache(Path(folder, "cache"), "auto") as cache:
        first, second = Path(folder, "first"), Path(folder, "second")
        _, cold = build(cache, sources, first, "Cold build  ")
        built = checksums(first)
        hits, warm = build(cache, sources, second, "Cached build")
        if hits != len(sources) or checksums(second) != built:
            sys.exit("The second build did not come whole from the cache.")
        print(
            f"All {len(built)} outputs are identical; the cached build was {cold / warm:.0f} times as fast."
        )
        report_disk(first, second)

        shutil.rmtree(first)
        shutil.rmtree(second)
        report = cache.trim("1MB")
        print(f"Trim to 1 MB: freed {report.freed_bytes / 1e6:.1f} MB once the builds were deleted")


if __name__ == "__main__":
    main()
