"""Brotli's C sources, as a real project for the benchmarks and the tests."""

import sys
import tarfile
from pathlib import Path

from benchmarks.harness import execute


def fetch_brotli(folder: Path) -> Path:
    fetch = [
        sys.executable,
        "-m",
        "pip",
        "download",
        "-q",
        "--no-deps",
        "--no-binary",
        "brotli",
        "brotli==1.1.0",
    ]
    execute(fetch, folder)
    with tarfile.open(next(folder.glob("*.tar.gz"))) as archive:
        for member in archive:
            if member.isfile() and (parts := Path(member.name).parts[1:])[0] == "c" and ".." not in parts:
                (path := Path(folder, "brotli", *parts)).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content.read() if (content := archive.extractfile(member)) else b"")
    return folder / "brotli"
