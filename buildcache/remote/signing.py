"""Signing the records on a remote. Content needs none, since a record names it by hash."""

from blake3 import blake3

from buildcache.errors import Miss

_MARK = b"S"  # The prefix of a signed record. An unsigned one is a msgpack array, so it starts otherwise.
OVERHEAD = len(_MARK) + 32


def _signature(key: str, name: str, record: bytes) -> bytes:
    secret = blake3(key.encode("utf-8", "surrogatepass"), derive_key_context="buildcache v1 remote records")
    return blake3(name.encode() + b"\0" + record, key=secret.digest()).digest()


def sign(key: str | None, name: str, record: bytes) -> bytes:
    """Sign a record if there is a key. The signature covers `name`, so the record cannot be moved."""
    return record if key is None else _MARK + _signature(key, name, record) + record


def is_signed(data: bytes) -> bool:
    return data.startswith(_MARK)


def is_signed_with(key: str, name: str, data: bytes) -> bool:
    from hmac import compare_digest  # It loads OpenSSL, which a remote with no key does without.

    return compare_digest(data[:OVERHEAD], _MARK + _signature(key, name, data[OVERHEAD:]))


def unwrap(key: str | None, name: str, data: bytes) -> bytes:
    """Return the record without its signature. With a `key`, raise Miss unless that key signed it."""
    signed = is_signed(data)
    if key is not None and not signed:
        raise Miss("unsigned", "the remote's record is not signed")
    if key is not None and not is_signed_with(key, name, data):
        raise Miss("unsigned", "the remote's record has a wrong signature")
    return data[OVERHEAD:] if signed else data
