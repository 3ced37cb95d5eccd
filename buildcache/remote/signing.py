"""Signing the records on a remote. Content needs none, since a record names it by hash."""

from __future__ import annotations

from hmac import compare_digest

from blake3 import blake3

from buildcache.errors import Miss

_MARK = b"S"  # No record starts so: each is a msgpack array.
OVERHEAD = len(_MARK) + 32


def _signature(key: str, name: str, record: bytes) -> bytes:
    secret = blake3(key.encode("utf-8", "surrogatepass"), derive_key_context="buildcache v1 remote records")
    return blake3(name.encode() + b"\0" + record, key=secret.digest()).digest()


def sign(key: str | None, name: str, record: bytes) -> bytes:
    """The signature covers the object's name, so a record cannot be moved to another key."""
    return record if key is None else _MARK + _signature(key, name, record) + record


def is_signed(data: bytes) -> bool:
    return data.startswith(_MARK)


def is_signed_with(key: str, name: str, data: bytes) -> bool:
    return compare_digest(data[:OVERHEAD], _MARK + _signature(key, name, data[OVERHEAD:]))


def unwrap(key: str | None, name: str, data: bytes) -> bytes:
    """The record in `data`. A reader with a key takes only what is signed with it; any other takes all."""
    signed = is_signed(data)
    record = data[OVERHEAD:] if signed else data
    if key is not None and not signed:
        raise Miss("unsigned", "the remote's record is not signed")
    if key is not None and not is_signed_with(key, name, data):
        raise Miss("unsigned", "the remote's record has a wrong signature")
    return record
