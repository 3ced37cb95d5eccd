"""The format of content on a remote: split into parts, each compressed if that makes it smaller.

Part 0 has the content's name, and part N adds `.N`. A part is compressed exactly when it is shorter than its
share of the recorded size, so no header is needed, and a plain copy of a cache is a valid remote.
"""

from collections.abc import Generator, Iterator

from buildcache.disk.storage import content_name
from buildcache.errors import Miss, missing_extra
from buildcache.format.nodes import Node
from buildcache.remote.connection import Connection
from buildcache.remote.faults import Fault

PART = 8 * 2**20  # Plain HTTP has no multipart upload, so one request's body must fit in memory.

_SAMPLE = 64 * 1024
_WORTHWHILE = 0.9
_LEVEL = 1


def parts(node: Node) -> Iterator[tuple[str, int, int]]:
    """Yield the name, offset and size of each part of a node's content."""
    name = content_name(node)
    for offset in range(0, node.size or 1, PART):
        yield f"{name}.{offset // PART}" if offset else name, offset, min(PART, node.size - offset)


def compress(data: bytes) -> bytes:
    try:
        from zstandard import ZstdCompressor
    except ImportError:
        return data

    compressor = ZstdCompressor(level=_LEVEL)
    if len(data) > 4 * _SAMPLE:
        middle = len(data) // 2
        if len(compressor.compress(data[middle : middle + _SAMPLE])) > _SAMPLE * _WORTHWHILE:
            return data
    packed = compressor.compress(data)
    return packed if len(packed) < len(data) * _WORTHWHILE else data


def download(connection: Connection, node: Node, folder: str = "") -> Generator[bytes]:
    """Yield a node's content from the remote, decompressed. The caller verifies its hash."""
    for name, offset, size in parts(node):
        found = connection.get(folder + name, size)
        connection.seen.note(folder + name, connection.is_due(found.age))
        length, chunks = node.size if found.length is None else found.length, found.chunks
        if not offset and length == node.size:
            yield from chunks
            return
        if length > size:
            raise Miss("damaged", f"the remote's copy of {node.name!r} is longer than its recorded size")
        yield from chunks if length == size else _inflate(chunks, node)


class _Reader:
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks

    def read(self, size: int) -> bytes:
        return next(self._chunks, b"")


def _inflate(chunks: Iterator[bytes], node: Node) -> Iterator[bytes]:
    try:
        from zstandard import ZstdDecompressor, ZstdError
    except ImportError:
        raise Fault(f"cannot be used: {missing_extra('compressed content', 'remote')}") from None

    try:
        reader = ZstdDecompressor(max_window_size=PART).stream_reader(_Reader(chunks))  # type: ignore[arg-type]
        while chunk := reader.read(256 * 1024):
            yield chunk
    except ZstdError:
        raise Miss("damaged", f"the remote's copy of {node.name!r} is cut short or altered") from None
