import dataclasses
import datetime
import enum
import functools
import os
from collections import OrderedDict
from pathlib import Path

import pytest
from blake3 import blake3
from hypothesis import given
from hypothesis import strategies as st

from buildcache import UsageError, action_hash, hash_file, keys, rule_hash
from buildcache.base.units import format_size, parse_duration, parse_size, printable
from tests.support import KEY, OTHER, SAMPLE, Executable, Link


@pytest.mark.parametrize("size", [0, 1, 256 * 1024 - 1, 256 * 1024, 3 * 2**20 + 1])
def test_a_plain_files_hash_is_its_blake3(fresh, size):
    data = os.urandom(size)
    assert hash_file(fresh({"f": data}) / "f") == blake3(data).hexdigest()


def test_a_symlinked_input_hashes_as_what_it_leads_to(fresh):
    folder = fresh({"f": b"x", "run": Executable(b"x"), "link": Link("f"), "dangling": Link("x")})
    assert hash_file(folder / "link") == hash_file(folder / "f")
    assert len({hash_file(folder / name) for name in ("f", "run", "dangling")}) == 3


def test_a_directorys_hash_follows_its_content_and_not_its_place(fresh):
    assert hash_file(fresh(SAMPLE)) == hash_file(fresh(SAMPLE))
    assert hash_file(fresh(SAMPLE)) != hash_file(fresh(SAMPLE | {"sdk/include/api.h": b"other"}))


def test_every_part_of_a_rule_changes_its_key():
    keys = [
        rule_hash(["cc", "a"]),
        rule_hash(["cc a"]),
        rule_hash(["cca"]),
        rule_hash("cc a"),
        action_hash(["cc", "a"]),
        rule_hash(["cc", "a"], inputs={"a": KEY}),
        rule_hash(["cc", "a"], inputs={"a": OTHER}),
        rule_hash(["cc", "a"], inputs={"b": KEY}),
        rule_hash(["cc", "a"], outputs=["a"]),
        rule_hash(["cc", "a"], env={"a": KEY}),
        rule_hash(["cc", "a"], env={"a": ""}),
        rule_hash(["cc", "a"], env={"a": None}),
    ]
    assert len(set(keys)) == len(keys)


def test_the_order_of_inputs_and_outputs_does_not():
    first = rule_hash(["cc", Path("a")], inputs={"a": KEY, "b": OTHER}, outputs=["x", "y"])
    assert first == rule_hash(("cc", "a"), inputs={"b": OTHER, "a": KEY}, outputs=[Path("y"), "x"])


actions = st.recursive(st.text() | st.binary() | st.integers() | st.none(), st.lists, max_leaves=5)


@given(actions, actions)
def test_keys_are_equal_exactly_when_actions_are(first, second):
    assert (action_hash(first) == action_hash(second)) == (first == second)


@pytest.mark.parametrize(
    "options",
    [
        {"inputs": ["a.c"]},
        {"inputs": {"a.c": Path("a.c")}},
        {"inputs": "a.c"},
        {"inputs": {"a.c": __file__}},
        {"outputs": "a.o"},
        {"env": ["CC"]},
    ],
)
def test_a_name_where_content_belongs_is_refused(options):
    with pytest.raises(UsageError):
        rule_hash("cc", **options)


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("10GB", 10**10),
        ("10gb", 10**10),
        ("10 GB", 10**10),
        ("1.5G", 15 * 10**8),
        ("2GiB", 2**31),
        ("12", 12),
        (0, 0),
    ],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize(
    ("text", "seconds"), [("30d", 30 * 86400), ("2 hours", 7200), ("0", 0), ("1.5m", 90)]
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize(
    "text", ["", "GB", "-1", "1,5G", "1.2.3", "10 XB", "5ms", "nan", "9" * 40, True, float("inf")]
)
def test_bad_quantities_are_refused(text):
    for parse in (parse_size, parse_duration):
        with pytest.raises(UsageError, match="is not a"):
            parse(text)


def test_output_is_readable_and_inert():
    assert [format_size(size) for size in (0, 999, 1500, 999_999, 10**10)] == [
        *("0 B", "999 B", "1.5 kB", "1.0 MB", "10.0 GB")
    ]
    assert printable("é\x1b[2J\n\udcff") == "é\\x1b[2J\\n\\udcff"


@given(
    st.dictionaries(
        st.text(max_size=3) | st.integers(0, 300).map("n".__mul__),
        st.text(max_size=3) | st.integers(0, 300).map("v".__mul__),
    )
)
def test_pairs_of_text_are_spelled_out_as_msgpack_would_pack_them(pairs):
    assert keys._canonical_items(pairs) == list(map(keys._canonical, pairs.items()))


def test_everyday_values_have_keys_of_their_own():
    @dataclasses.dataclass
    class Options:
        level: int
        scale: dataclasses.InitVar[int] = 1

        def __post_init__(self, scale):
            self.scaled = self.level * scale

    other = dataclasses.make_dataclass("Other", ["level", "scaled"])
    flavours = [enum.Enum("Flavour", {"DEBUG": flag, "RELEASE": "-O2"}) for flag in ("-O0", "-Og")]
    noon, bits = datetime.datetime(2020, 1, 1, 12), enum.Flag("Bits", "A B")
    values = [Options(1), Options(2), Options(1, 2), other(1, 1), {"level": 1, "scaled": 1}]
    values += [*flavours[0], flavours[1].DEBUG, "-O0", *bits, bits.A | bits.B, bits(0), 1]
    values += [noon, noon.replace(fold=1), noon.replace(tzinfo=datetime.UTC), noon.date(), noon.time()]
    values += [str(noon), datetime.timedelta(hours=12), OrderedDict(a=1, b=2), OrderedDict(b=2, a=1)]
    assert len(set(map(action_hash, values))) == len(values)
    assert list(map(action_hash, values[:2])) == [action_hash(Options(1)), action_hash(Options(2))]


def test_an_attribute_counts_though_its_class_has_a_default_but_a_cached_property_does_not():
    @dataclasses.dataclass
    class Options:
        level: dataclasses.InitVar[int] = 0

        def __post_init__(self, level):
            self.level = level

        @functools.cached_property
        def flag(self):
            return f"-O{self.level}"

    assert (used := Options(1)).flag and action_hash(used) == action_hash(Options(1)) != action_hash(
        Options(2)
    )


def test_values_that_had_a_key_keep_it():
    class Seven:
        def __index__(self):
            return 7

    assert action_hash(Seven()) == action_hash(enum.IntEnum("Number", {"SEVEN": 7}).SEVEN) == action_hash(7)
    assert action_hash(OrderedDict(a=1)) == action_hash({"a": 1})
    hashes = {"b": "b" * 64, "a": "a" * 64}
    assert rule_hash("", OrderedDict(hashes), env=OrderedDict(hashes)) == rule_hash("", hashes, env=hashes)
