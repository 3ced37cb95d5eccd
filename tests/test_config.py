import json
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from buildcache import Cache, UsageError
from buildcache.base.config import Settings, parse_toml
from tests.support import KEY, cli, write

TEXT = 'mode = "copy"\nmax_size = "2 GB"\nremote_write = true\n'


@pytest.fixture
def configure(tmp_path):
    return lambda data: write(tmp_path / "xdg-config/buildcache", {"config.toml": data}) / "config.toml"


def test_arguments_override_the_environment_which_overrides_the_file(configure, monkeypatch):
    path = configure(TEXT.encode() + b'signing_key = "hush-hush"\n')
    monkeypatch.setenv("BUILDCACHE_MAX_SIZE", "1GiB")
    monkeypatch.setenv("BUILDCACHE_MODE", "auto")
    shown = json.loads(cli("--mode", "hardlink", "config", "--json").stdout)
    assert shown["mode"] == {"value": "hardlink", "source": "argument"}
    assert shown["max_size"] == {"value": 2**30, "source": "BUILDCACHE_MAX_SIZE"}
    assert shown["remote_write"] == {"value": True, "source": path.as_posix()}
    assert shown["verify"] == {"value": "seal", "source": "default"}
    assert "hush" not in str(shown) + cli("config").stdout


def test_the_default_root_and_a_root_relative_to_the_file(configure, monkeypatch, tmp_path):
    monkeypatch.setenv("BUILDCACHE_ROOT", "")
    assert Cache().root == tmp_path / "xdg-cache/buildcache"
    path = configure(b'root = "here"')
    assert Cache().root == path.parent / "here"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_saved_in_any_unicode_form_works(configure, encoding, newline):
    configure(f"# café\n{TEXT}".replace("\n", newline).encode(encoding))
    settings = Settings()
    assert (settings.mode, settings.max_size, settings.remote_write) == ("copy", 2 * 10**9, True)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'max-size = "1GB"', "unknown setting 'max-size'.*did you mean 'max_size'"),
        (b'[buildcache]\nmode = "copy"', "unknown setting 'buildcache'"),
        (b"max_size = 10GB", "not valid TOML.*line 1"),
        (b'max_size = "ten"', "bad max_size in .*config.toml: 'ten' is not a size"),
        (b'mode = "symlink"', "not one of auto, hardlink, copy"),
        (b"base_dir = 5", "not a path"),
        (b"\n# caf\xe9", "line 2 .* is not UTF-8"),
        (b"#" * 2**21, "larger than"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gets_a_message_that_names_the_cause(configure, data, message):
    configure(data)
    with pytest.raises(UsageError, match=message):
        Cache()


def test_a_config_file_that_was_named_must_exist(monkeypatch):
    monkeypatch.setenv("BUILDCACHE_CONFIG", "missing.toml")
    with pytest.raises(UsageError, match=r"missing\.toml"):
        Cache()


def test_the_other_buildcaches_variables_are_ignored(monkeypatch):
    for name in ("DIR", "REMOTE", "DISABLE", "READ_ONLY", "DEBUG"):
        monkeypatch.setenv(f"BUILDCACHE_{name}", "true")
    assert Cache().store_value(KEY, b"v")


def test_one_variable_turns_caching_off(monkeypatch, tmp_path):
    monkeypatch.setenv("BUILDCACHE_ENABLED", "0")
    with Cache() as cache:
        assert (
            cache.store_value(KEY, b"v").reason == cache.restore_value(KEY).reason == "caching is turned off"
        )
    assert not (tmp_path / "cache").exists()


marks = st.lists(st.sampled_from([*"\"#= \\\t\x7fé'", "true", "mode"]), max_size=3).map("".join)
lines = st.builds(
    "{} = {}{}".format, st.sampled_from(["mode", "root"]), marks | marks.map('"{}"'.format), marks
)


@settings(max_examples=500)
@given(st.lists(lines | marks, max_size=2).map("\n".join))
def test_the_shortcut_for_plain_files_agrees_with_tomllib(text):
    def outcome(parse):
        try:
            return parse(text)
        except tomllib.TOMLDecodeError:
            return "refused"

    assert outcome(parse_toml) == outcome(tomllib.loads)


@pytest.mark.parametrize("text", ["$PLACE/cache", "${PLACE}/cache"])
def test_variables_in_a_path_are_filled_in_or_named(configure, monkeypatch, tmp_path, text):
    monkeypatch.setenv("BUILDCACHE_BASE_DIR", text), monkeypatch.delenv("BUILDCACHE_ROOT")
    folder = configure(f'root = "{text}"'.encode()).parent
    with pytest.raises(UsageError, match="the variable PLACE, which is not set"):
        Settings()
    monkeypatch.setenv("PLACE", str(tmp_path))
    assert Settings().root == Settings().base_dir == (tmp_path / "cache").as_posix()
    (folder / text).mkdir(parents=True)
    assert Settings().root == (folder / text).as_posix()


def test_a_capital_m_in_a_duration_is_refused_with_both_readings(cache):
    with pytest.raises(UsageError, match="6m for minutes, or 180d for months"):
        cache.trim(older_than="6M")
    assert Settings(grace="6m").grace == 360 and Settings(max_size="6M").max_size == 6_000_000
