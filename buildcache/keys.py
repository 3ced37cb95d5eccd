"""Making keys, and checking the keys and names that callers bring."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable, Mapping, Set
from operator import index

import msgpack
from blake3 import blake3

from buildcache import system
from buildcache.base import limits
from buildcache.base.units import parse_duration
from buildcache.errors import UsageError
from buildcache.format import entries, hashing, nodes
from buildcache.fs import temp
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

StrPath = str | os.PathLike[str]

# By length, the bytes that `_canonical` puts before ASCII text, and those before it as an item of a list.
_WORD_HEADS = [b"\x92\xa4text\xc4%c" % length for length in range(248)]
_TEXT_HEADS = [f"\xc4{length + 8:c}\x92\xa4text\xc4{length:c}" for length in range(248)]
_NOTHING = msgpack.packb(["plain", None])
_EMPTY = msgpack.packb(["list"])
_KINDS = {kind: msgpack.packb(["text", kind.encode()]) for kind in ("rule", "action")}
_SINGLE = (str, bytes, os.PathLike)
_PLAIN = (int, float, list, tuple, Mapping, Set, *_SINGLE)  # So an IntEnum counts as its number.


def rule_hash(
    action: object,
    inputs: Mapping[str, str] | Iterable[str] = (),
    outputs: Iterable[StrPath] = (),
    env: Mapping[str, str | None] | None = None,
) -> str:
    """Return the key of a rule that writes files.

    `action` is text, bytes, numbers, paths, enums and dates, in any lists, sets, mappings and dataclasses.
    `inputs` maps names to content hashes, or lists the hashes. Order matters only in a list, and in an
    `OrderedDict` within the action.
    """
    names = [] if outputs == () else sorted(set(check_paths(outputs, "outputs")))
    return _key("rule", action, inputs, names, env)


def action_hash(
    action: object,
    inputs: Mapping[str, str] | Iterable[str] = (),
    env: Mapping[str, str | None] | None = None,
) -> str:
    """Return the key of an action that yields a value. It never equals a rule's key."""
    return _key("action", action, inputs, [], env)


def _key(kind: str, action: object, inputs: object, outputs: list[str], env: object) -> str:
    if type(inputs) is not tuple or inputs or env is not None:
        inputs = _check(inputs, env)
        env = dict(env) if isinstance(env, dict) else env
    try:  # This equals `_canonical` of a list of the five parts, with the usually empty ones precomputed.
        parts = [
            _KINDS[kind],
            _canonical(action),
            _canonical(inputs) if inputs else _NOTHING,
            _canonical(outputs) if outputs else _EMPTY,
            _canonical(env) if env else _NOTHING,
        ]
    except RecursionError:
        raise UsageError("the action contains itself, or is nested too deeply") from None
    return blake3(msgpack.Packer().pack(["list", *parts])).digest().hex()


def _check(inputs: object, env: object) -> object:
    """Validate a key's inputs and env, and return the inputs in a form that can be iterated again."""
    # A file's name in place of its hash would give a key that outlives every edit to the file.
    if isinstance(inputs, Mapping):
        inputs = dict(inputs)
        hashed = not any(map(_is_unhashed, inputs.values()))
    elif isinstance(inputs, Iterable):
        inputs = inputs if isinstance(inputs, Set) else list(inputs)
        hashed = all(isinstance(item, str) and entries.is_key(item.lower()) for item in inputs)
    else:
        hashed = inputs is None
    if not hashed:
        raise UsageError("inputs must be content hashes, as in inputs={'a.c': hash_file('a.c')}")
    if env is not None and not isinstance(env, Mapping):
        raise UsageError("env must map the names of variables to their values")
    return inputs


def _is_unhashed(value: object) -> bool:
    if isinstance(value, str):
        return not entries.is_key(value.lower()) and os.path.isfile(value)
    return value is None or isinstance(value, os.PathLike)


def _canonical(value: object) -> bytes:
    """Encode a value for a key, as bytes that are equal for equal values and never for unequal ones."""
    tagged: list[object]
    if isinstance(value, (list, tuple)):
        tagged = ["list"]
        for item in value:  # Most items are short words, which need no packer.
            is_word = type(item) is str and len(item) < 248 and item.isascii()
            tagged.append(_WORD_HEADS[len(item)] + item.encode() if is_word else _canonical(item))
    elif isinstance(value, str):
        tagged = ["text", value.encode("utf-8", "surrogatepass")]
    elif type(value) is dict or (isinstance(value, Mapping) and not _is_ordered(value)):
        tagged = ["mapping", *sorted(_canonical_items(value))]
    elif value is None or isinstance(value, (bytes, bool, float)):
        tagged = ["plain", value]
    elif isinstance(value, int):
        tagged = ["integer", hex(value)]
    elif isinstance(value, Set):
        tagged = ["set", *sorted(map(_canonical, value))]
    elif isinstance(value, os.PathLike):
        return _canonical(os.fspath(value))
    elif isinstance(parts := take_apart(value), Composite):
        tagged = [parts.kind, *map(_canonical, parts.items)]
    else:
        return _canonical(_integer(value))
    return msgpack.Packer().pack(tagged)


class Composite:
    """An OrderedDict, dataclass, enum or date in a form that a key can encode: its `kind` and `items`."""

    def __init__(self, kind: str, items: list[object]) -> None:
        self.kind, self.items = kind, items

    def __repr__(self) -> str:
        return f"{self.kind}{self.items!r}"


def take_apart(value: object) -> object:
    """Turn an OrderedDict, dataclass, enum or date into a `Composite`. Return any other value as it is."""
    if isinstance(value, dict) and _is_ordered(value):
        return Composite("ordered", list(value.items()))
    if value is None or isinstance(value, _PLAIN):
        return value
    import dataclasses
    import datetime
    import enum
    import functools

    kind = type(value)
    name = f"{kind.__module__}.{kind.__qualname__}"
    if isinstance(value, enum.Enum):
        return Composite("enum", [name, value.name, value.value])
    if dataclasses.is_dataclass(kind):
        # `__post_init__` may have set more than the fields. A cached property is not part of the value.
        own = getattr(value, "__dict__", ())
        names = [each for each in own if not isinstance(getattr(kind, each, None), functools.cached_property)]
        names += [field.name for field in dataclasses.fields(kind)]
        wanted = [each for each in names if hasattr(value, each) and not each.startswith("__")]
        return Composite("dataclass", [name, {each: getattr(value, each) for each in wanted}])
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        zone = [str(getattr(value, each, None)) for each in ("tzinfo", "fold")]
        return Composite("date", [name, str(value), *zone])
    return value


def _is_ordered(mapping: Mapping[Any, Any]) -> bool:
    return isinstance(mapping, OrderedDict) and len(mapping) > 1


def _integer(value: Any) -> int:
    try:
        return index(value)
    except TypeError:
        kind = type(value).__name__
        raise UsageError(f"a key cannot be made from a {kind}: pass text, bytes or numbers") from None


def _canonical_items(mapping: Mapping[Any, Any]) -> list[bytes]:
    """Encode each item of a mapping as `_canonical` would, with a fast path for short ASCII text."""
    heads, items = _TEXT_HEADS, []
    for name, value in mapping.items():
        if type(name) is type(value) is str and (both := name + value).isascii() and len(both) < 248:
            text = f"\x93\xa4list{heads[len(name)]}{name}{heads[len(value)]}{value}"
            items.append(text.encode("latin-1"))
        else:
            items.append(_canonical((name, value)))
    return items


def check_key(key: str) -> str:
    if isinstance(key, str) and 16 <= len(key) <= 128 and key.isascii():
        if not (others := key.encode().translate(None, b"0123456789abcdef")):
            return key
        if not others.strip(b"ABCDEF"):
            return key.lower()
    raise UsageError(f"{repr(key)[:140]} is not a key: a key is 16 to 128 hex digits")


def check_keys(keys: Iterable[str]) -> list[str]:
    if keys == ():
        return []
    if isinstance(keys, str) or not isinstance(keys, Iterable):
        raise UsageError("expected a list of keys")
    return [check_key(key) for key in keys]


def check_path(path: StrPath, convert: Callable[[str], str] = system.own_path) -> str:
    """Validate a path, and return it as text with forward slashes. `convert=str` leaves backslashes alone."""
    try:
        text = path if type(path) is str else os.fsdecode(path)
        if text and "\0" not in text and (text.isascii() or os.fsencode(text)):
            return convert(text)
    except (TypeError, UnicodeError):
        pass
    raise UsageError(f"{path!r} is not a path")


def check_paths(paths: Iterable[StrPath], what: str) -> list[str]:
    if not isinstance(paths, (list, tuple)) and (
        isinstance(paths, _SINGLE) or not isinstance(paths, Iterable)
    ):
        raise UsageError(f"{what} must be a list of paths, not {paths!r}")
    return [check_path(path) for path in paths]


def check_words(words: Iterable[StrPath], what: str) -> list[str]:
    """Validate a list of names of variables or pools, in which a backslash is no separator."""
    if isinstance(words, _SINGLE) or not isinstance(words, Iterable):
        raise UsageError(f"{what} must be a list of names, not {words!r}")
    return [check_path(word, str) for word in words]


def check_name(given: StrPath) -> str:
    """Validate an output's relative name, and return it normalised: `./a//b/` becomes `a/b`."""
    name = check_path(given)
    if "/" not in name and name[0] != "." and len(name) < 256:
        return name
    parts = [part for part in name.split("/") if part not in ("", ".")]
    if system.is_absolute(name) or ".." in parts or not parts:
        raise UsageError(f"{name!r} is not a relative path inside the build directory")
    if any(part.startswith(temp.PREFIX) for part in parts):
        raise UsageError(f"{name!r} has a name that is reserved for temporary files")
    if len(os.fsencode(name)) > limits.NAME_BYTES:
        raise UsageError(f"{name[:60]!r}... is longer than {limits.NAME_BYTES} bytes")
    return "/".join(parts)


def check_names(names: Iterable[StrPath], build_dir: str) -> dict[str, str]:
    """Validate the declared outputs' names, and map each to its path in `build_dir`."""
    paths = {name: f"{build_dir}/{name}" for name in map(check_name, check_paths(names, "the outputs"))}
    if pair := nodes.overlap(paths):
        raise UsageError(f"the output {pair[1]!r} lies below the output {pair[0]!r}")
    return paths


def check_slice(only: Iterable[StrPath]) -> list[str]:
    names = map(check_name, check_paths(only, "only"))
    return [name.lower() if hashing.is_digest(name.lower()) else name for name in names]


def check_cost(cost: float | None) -> float | None:
    if cost is None:
        return None
    return min(parse_duration(cost), entries.MOST_COST)
