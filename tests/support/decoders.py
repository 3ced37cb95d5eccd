"""What must hold for any bytes that a decoder is given. The property tests and the fuzzer both call this."""

import os
import tomllib
import zlib
from contextlib import suppress
from io import BytesIO

import msgpack

from buildcache.base import config
from buildcache.errors import Miss
from buildcache.format import entries, pool_records, sets, trees
from buildcache.format.hashing import FILE, SYMLINK, TREE, VALUE
from buildcache.format.nodes import Node
from buildcache.format.step_records import StepRecord
from buildcache.remote.stores import http_protocol
from buildcache.step import depfile
from tests.support import KEY, OTHER


def check_names(nodes):
    names = [node.name for node in nodes]
    assert len(set(names)) == len(names)
    for name in names:
        assert "\0" not in name and not {"", ".", ".."} & set(name.split("/"))
        assert not any(other.startswith(f"{name}/") for other in names)


def decode_all(body):
    """Each decoder raises Miss, or returns something safe. Checksums are added, to get past them."""
    for entry_id in entries.ids_of(KEY):
        with suppress(Miss):
            entry = entries.decode(entry_id, entries.add_checksum(body, entry_id))
            check_names(entry.nodes)
            assert all(map(entries.is_id, entry.needs))
            assert entries.decode(entry_id, entries.encode(entry)).fingerprint() == entry.fingerprint()
    with suppress(Miss):
        children = trees.decode(body)
        check_names(children)
        assert not any("/" in child.name for child in children)
    with suppress(Miss):
        record = pool_records.decode(entries.add_checksum(body, "data-0"), "data-0")
        assert record.tree_folder.isalnum()


def decode_set(body):
    data = sets._HEAD + zlib.compress(body)
    with suppress(Miss):
        entry = entries.Entry(KEY, [Node.of("value", VALUE, data)], None, {}, data)
        assert all(type(name) is str for member in sets.members_of(entry) for name in member)


def decode_step_record(body):
    with suppress(Miss):
        record = StepRecord.decode(BytesIO(body))
        assert len(record.value()) <= len(body)


def parse_depfile(body):
    with suppress(ValueError):
        assert all(depfile.parse(os.fsdecode(body)))


def parse_http(body):
    class Socket(BytesIO):
        recv = BytesIO.read

        def sendall(self, data):
            pass

    connection = http_protocol.HttpConnection.__new__(http_protocol.HttpConnection)
    connection._socket, connection._buffer = Socket(body), b""
    with suppress(http_protocol.Malformed, ConnectionResetError):
        answer = connection.request("GET", "/", {}, None)
        assert sum(map(len, answer.body())) <= len(body) and type(answer.age()) is float


def parse_config(body):
    """The short cut for plain lines must agree with tomllib."""
    with suppress(ValueError, RecursionError):
        written = config.parse_toml(text := body.decode())
        try:
            assert repr(written) == repr(tomllib.loads(text))
        except tomllib.TOMLDecodeError as error:
            raise AssertionError(text) from error


_NODES = [Node.of("a", FILE, b"x"), Node.of("link", SYMLINK, b"a"), Node.of("tree", TREE, b"y")]
_HEAD = b"HTTP/1.1 200 OK\r\nLast-Modified: Sun, 06 Nov 1994 08:49:37 GMT\r\n"
# Each parser of our own, with input that it takes.
PARSERS = {
    decode_all: [
        trees.encode(_NODES),
        entries.encode(entries.Entry(KEY, [*_NODES, _NODES[0].named("b/c")], 1.0, {OTHER: KEY}))[:-4],
        entries.encode(entries.Entry(KEY, [Node.of("value", VALUE, b"v")], None, {}))[:-4],
        pool_records.encode(pool_records.PoolRecord("name", 1, _NODES[2]), "data-0")[:-4],
    ],
    decode_set: [msgpack.packb([["a", "b"], [b"\1\0", b"\1\1"]])],
    decode_step_record: [b"".join(StepRecord.of_value(b"text").encode(b"a: b", {"notes": ["one"]}))],
    parse_depfile: [b"a.o: a.c b\\ c.h \\\n $$d.h | e\n# env-dep:A=1\nb.h:\n"],
    parse_http: [
        _HEAD + b"Content-Length: 1\r\n\r\nx",
        _HEAD + b"Transfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n",
    ],
    parse_config: [b'root = "a" # b\nenabled = true\n'],
}
