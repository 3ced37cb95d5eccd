"""A buffer that moves from memory to a temporary file once it is large. `tempfile` loads only then."""

from __future__ import annotations

from io import BytesIO

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import IO

_IN_MEMORY = 2**21


def extended(file: IO[bytes], data: bytes, folder: Callable[[], str] | None = None) -> IO[bytes]:
    """Append `data` and return the file to use next: a nameless one on disk, once `file` grows large."""
    if isinstance(file, BytesIO) and file.tell() + len(data) > _IN_MEMORY:
        from tempfile import TemporaryFile

        data = file.getvalue() + data
        file = TemporaryFile(dir=folder() if folder else None)  # noqa: SIM115 - the caller's to close
    file.write(data)
    return file


def filled(chunks: Iterable[bytes]) -> IO[bytes]:
    file: IO[bytes] = BytesIO()
    for chunk in chunks:
        file = extended(file, chunk)
    file.seek(0)
    return file
