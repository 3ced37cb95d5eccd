"""What only Windows does. Wine has no scanner, link limit, path limit or junction, so those are injected."""

import errno
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from buildcache import Cache, CacheError, UsageError, hash_file, system
from buildcache.cache import session_of
from buildcache.disk import seal
from buildcache.disk.root import Root
from buildcache.engine import scan
from buildcache.format import trees
from buildcache.format.entries import Entry
from buildcache.format.hashing import EXECUTABLE, FILE, SYMLINK, TREE
from buildcache.format.nodes import Node
from buildcache.run import run
from buildcache.state import growth, hash_cache
from buildcache.step import path_leaks
from buildcache.upkeep import size_limit
from tests.support import (
    COMMAND,
    KEY,
    OTHER,
    WINDOWS,
    cli,
    key,
    portable,
    python,
    read,
    sh,
    tick,
    wait_for,
    write,
)

if not WINDOWS:
    pytest.skip("needs Windows", allow_module_level=True)

from buildcache.system.windows import api, status


@pytest.fixture
def linking():
    with Cache(mode="hardlink") as cache:
        yield cache


@pytest.fixture
def fail(monkeypatch):
    """Makes a call of kernel32 fail with an error code whenever `when` is true of its arguments."""

    def inject(function, code, when=lambda *arguments: True):
        real = api.call

        def call(name, *arguments, **paths):
            if name == function and when(*arguments):
                raise api.error(code, *paths.values())
            return real(name, *arguments, **paths)

        monkeypatch.setattr(api, "call", call)

    return inject


def from_linux(cache, rows, *, in_a_folder):
    """Store an entry of (name, kind) rows that could not have been made here."""
    storage, nodes = session_of(cache).storage, [Node.of(name, kind, b"bytes") for name, kind in rows]
    for node in filter(lambda node: node.is_file, nodes):
        storage.add_stream(node, [b"bytes"])
    if in_a_folder:
        nodes = [Node.of("tree", TREE, listing := trees.encode(nodes))]
        storage.add_value(nodes[0], listing)
    storage.write_entry(Entry(KEY, nodes, None, {}), replace=True)


# The engine


def test_the_command_exists_and_keeps_its_files_where_windows_does(monkeypatch, tmp_path):
    monkeypatch.delenv("BUILDCACHE_ROOT")
    write(
        os.environ["APPDATA"],
        {"buildcache/config.toml": b"max_size = '1GB'\r\nbase_dir = '%APPDATA%\\x'\r\n"},
    )
    shown = json.loads(sh([shutil.which("buildcache.exe"), "config", "--json"]).stdout)
    assert Path(shown["root"]["value"]) == Path(os.environ["LOCALAPPDATA"], "buildcache")
    assert shown["max_size"]["value"] == 10**9
    assert Path(shown["base_dir"]["value"]) == Path(os.environ["APPDATA"], "x")


def test_auto_copies_so_that_a_tool_can_delete_and_rewrite_its_outputs(cache, fresh):
    tree = {"lib/x.obj": b"a\r\nb\n\x1a\0" * 50_000, "tool.exe": b"MZ"}
    assert cache.store_artifacts(KEY, build := fresh(tree), ["lib\\x.obj", "tool.exe"])
    assert (
        set(cache.restore_artifacts(KEY, target := fresh()).artifacts) == set(tree) and read(target) == tree
    )
    (target / "tool.exe").write_bytes(b"edited"), shutil.rmtree(build), shutil.rmtree(target)
    assert cache.restore_artifacts(KEY, target) and read(target) == tree
    assert "copied, because" in cli("doctor").stdout


@pytest.mark.parametrize("mode", ["auto", "hardlink"])
def test_a_hit_hashes_nothing(put, fresh, monkeypatch, mode):
    put(cache := Cache(mode=mode), KEY, {"a": b"1", "d/b": b"2"})
    monkeypatch.setattr(seal, "hashes_right", lambda *_, **__: pytest.fail("it hashed"))
    assert cache.restore_artifacts(KEY, fresh())


def test_programs_and_libraries_are_never_linked(linking, fresh):
    tree = {name: name.encode() for name in ("a.obj", "a.DLL", "d/a.pyd", "d/b.exe", "d/b.obj")}
    assert linking.store_artifacts(KEY, build := fresh(tree), ["a.obj", "a.DLL", "d"])
    assert linking.restore_artifacts(KEY, target := fresh())
    for folder in (build, target):
        assert [name for name in tree if (folder / name).stat().st_nlink > 1] == ["a.obj", "d/b.obj"]
    assert linking.store_file(OTHER, build / "a.obj") and linking.restore_file(OTHER, "x.dll")
    assert os.stat("x.dll").st_nlink == 1


def test_replacing_one_link_leaves_the_others_read_only(linking, put, fresh):
    put(linking, KEY, {"a": b"1"}), put(linking, OTHER, {"a": b"2"})
    first, second = fresh(), fresh()
    assert linking.restore_artifacts(KEY, first) and linking.restore_artifacts(KEY, second)
    assert linking.restore_artifacts(OTHER, second) and not os.access(first / "a", os.W_OK)


@pytest.mark.parametrize("held", ["a", "z", "d/x"])
def test_a_file_that_stays_open_is_a_miss_that_changes_nothing(cache, put, fresh, held):
    put(cache, KEY, new := {"a": b"new", "d/x": b"new", "z": b"new"})
    target, began = fresh(old := dict.fromkeys(new, b"old")), time.monotonic()
    with open(target / held, "rb"):
        result = cache.restore_artifacts(KEY, target)
    if result:  # Wine can rename a folder that holds an open file.
        assert held == "d/x" and {name: read(target)[name] for name in new} == new
    else:
        assert held in result.reason and read(target) == old and time.monotonic() - began < 30


def test_ctrl_c_while_a_file_is_opened_for_a_rename_leaves_it_readable(fresh, monkeypatch):
    folder, real = fresh({"a": b"old"}), api.call

    def call(function, *arguments, **paths):
        real(function, *arguments, **paths)
        raise KeyboardInterrupt  # Python raises it as soon as the call returns.

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(api, "call", call)
        system.os.rename(str(folder / "a"), str(folder / "b"), replace=False)
    assert read(folder) == {"a": b"old"}


def test_a_scanner_that_lets_go_only_delays_a_restore(cache, put, fresh):
    put(cache, KEY, {"a": b"new"})
    threading.Timer(api.PATIENCE / 4, (target := fresh({"a": b"old"})).joinpath("a").open("rb").close).start()
    assert cache.restore_artifacts(KEY, target) and read(target) == {"a": b"new"}


def test_a_scanner_that_holds_every_new_file_stops_a_store_and_loses_nothing(cache, fresh, fail, monkeypatch):
    monkeypatch.setattr(api, "PATIENCE", 0.05)
    fail("CreateHardLinkW", 32)
    result = cache.store_artifacts(KEY, build := fresh({"a": b"data"}), ["a"])
    assert "Another program has the file open" in result.reason and read(build) == {"a": b"data"}


def test_a_trim_skips_a_file_that_a_program_has_open_but_not_one_that_we_have(cache, put):
    put(cache, KEY, {"a": b"theirs", "b": b"ours"})
    storage = session_of(cache).storage
    theirs, ours = map(storage.path, storage.read_entry(KEY).nodes)
    with open(theirs, "rb"), open(system.open_to_read(ours), "rb"):
        assert not cache.trim(0).failures
    assert os.path.exists(theirs) and not os.path.exists(ours)


def test_at_the_link_limit_a_file_is_copied(linking, put, fresh, fail):
    put(linking, KEY, tree := {"a": b"1", "d/b": b"2"})
    fail("CreateHardLinkW", 1142)
    assert linking.restore_artifacts(KEY, target := fresh()) and read(target) == tree


def test_a_volume_without_the_newer_calls_still_works(cache, put, fresh, monkeypatch):
    real = api.set_information

    def only_the_older(file, kind, *rest):
        if kind > 60:
            raise OSError(errno.EINVAL, "Invalid parameter")
        real(file, kind, *rest)

    monkeypatch.setattr(api, "set_information", only_the_older)
    put(cache, KEY, tree := {"a": b"new", "d/b": b"new"})
    assert cache.restore_artifacts(KEY, target := fresh(dict.fromkeys(tree, b"old"))) and read(target) == tree
    assert cache.trim(0).freed_bytes and not cache.has(KEY)


def test_paths_may_be_longer_than_260_characters(tmp_path, fail):
    for function in ("CreateFileW", "CreateHardLinkW", "CreateDirectoryW"):
        fail(function, 3, lambda path, *_: len(path) > 260 and not path.startswith("\\\\?\\"))
    deep = tmp_path.joinpath(*["long" * 20] * 4)
    write(f"\\\\?\\{deep}", {"in": b"input"})
    with Cache(deep / "cache") as cache:
        for hit in (False, True):
            with cache.rule("copy", inputs=["in"], outputs=["out"], cwd=deep) as rule:
                if not rule.hit:
                    write(f"\\\\?\\{deep}", {"out/x": b"made"})
            assert rule.hit == hit, rule.reason
        assert not cache.verify().damaged and cache.trim(0).freed_bytes


@pytest.mark.parametrize("mode", ["auto", "hardlink"])
@pytest.mark.parametrize("in_a_folder", [False, True])
@pytest.mark.parametrize(
    "names",
    [
        ["aux.c"],
        ["COM1"],
        ["a:b"],
        ["C:"],
        ["x."],
        ["x "],
        ["..\\x"],
        ["a?"],
        ["caf\udce9"],
        ["Make", "make"],
    ],
    ids=ascii,
)
def test_a_name_that_windows_cannot_hold_is_a_miss_that_names_it(fresh, mode, in_a_folder, names):
    from_linux(cache := Cache(mode=mode), [(name, FILE) for name in ("0", *names)], in_a_folder=in_a_folder)
    top = fresh({"build/mine": b"mine"})
    reason = cache.restore_artifacts(KEY, top / "build").reason
    assert all(repr(name) in reason for name in names) and read(top) == {"build/mine": b"mine"}


@pytest.mark.parametrize("in_a_folder", [False, True])
def test_an_entry_with_a_symlink_is_a_miss_that_says_why(cache, fresh, in_a_folder):
    from_linux(cache, [("a", FILE), ("link", SYMLINK)], in_a_folder=in_a_folder)
    assert "'link' is a symlink" in cache.restore_artifacts(KEY, target := fresh()).reason and not read(
        target
    )


def test_a_pool_with_such_a_name_is_an_error_that_names_it(cache, fresh, monkeypatch):
    cache.pool("p").add("data", fresh({"d/unfit": b"1"}))
    monkeypatch.setattr(system, "why_unfit", lambda name: "it is reserved" * (name == "unfit"))
    with pytest.raises(CacheError, match="'unfit' cannot be made here"):
        cache.pool("p").path("data")


@pytest.mark.parametrize("mode", ["auto", "hardlink"])
def test_an_executable_from_linux_is_restored_by_its_bytes(fresh, mode):
    from_linux(cache := Cache(mode=mode), [("tool", EXECUTABLE)], in_a_folder=False)
    assert cache.restore_artifacts(KEY, target := fresh()) and read(target) == {"tool": b"bytes"}
    assert not cache.verify().damaged


def test_a_junction_is_never_followed(fresh, monkeypatch):
    build = fresh({"junction/theirs": b"not an output"})
    junction = os.stat(build / "junction").st_ino

    def is_link(file, attributes):
        return int.from_bytes(api.information(file, 18, 24)[8:16], "little") == junction

    monkeypatch.setattr(status, "is_link", is_link)
    monkeypatch.setattr(os, "readlink", lambda path: "\\\\?\\D:\\elsewhere")
    (node,) = scan.of_paths({"j": f"{build}/junction"}).nodes
    assert (node.kind, node.target) == (SYMLINK, "D:/elsewhere")
    with pytest.raises(OSError):  # A real junction would go. This folder cannot, since it is not empty.
        system.os.unlink(f"{build}/junction")
    assert read(build) == {"junction/theirs": b"not an output"}


def test_an_edit_that_keeps_the_size_and_the_mtime_is_seen(cache, monkeypatch):
    monkeypatch.setattr(hash_cache, "SETTLING_NS", 0)
    write(".", {"a": b"one"}), tick(), cache.hash_files(["a"]), tick()
    assert session_of(cache).hashes.at_hand([system.os.stat("a")]) != [None]
    before = os.stat("a")
    Path("a").write_bytes(b"two"), os.utime("a", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert cache.hash_files(["a"]) == {"a": hash_file("a")}


@pytest.mark.parametrize("name", ["C:\\x", "\\x", "..\\x", "C:x"])
def test_a_name_cannot_leave_the_build_directory(cache, name):
    with pytest.raises(UsageError, match="not a relative path"):
        cache.store_artifacts(KEY, ".", [name])


def test_processes_store_restore_trim_and_die_at_once(tmp_path):
    work = """
import sys, pathlib, buildcache
with buildcache.Cache() as cache:
    for turn in range(int(sys.argv[2])):
        key, data, folder = f"{turn % 6:016}", b"%5000d" % (turn % 6), pathlib.Path(sys.argv[1], str(turn))
        if not cache.restore_artifacts(key, folder):
            folder.mkdir(parents=True, exist_ok=True), (folder / "x").write_bytes(data)
            cache.store_artifacts(key, folder, ["x"])
        assert (folder / "x").read_bytes() == data
        cache.trim(0) if turn % 8 == 7 else None
"""
    *others, victim = (
        subprocess.Popen([sys.executable, "-c", work, name, turns])
        for name, turns in (("a", "24"), ("b", "24"), ("c", "100000"))
    )
    assert [each.wait() for each in others] == [0, 0] and victim.poll() is None
    sh(["taskkill", "/f", "/t", "/pid", victim.pid]), victim.wait()
    assert not Cache().verify().damaged and not Cache().trim(0).failures and not os.listdir("cache/temp")


def test_a_large_trim_goes_on_in_another_process(put, monkeypatch):
    for number in range(20):
        put(Cache(), key(number), {"f": os.urandom(20_000)})
    monkeypatch.setattr(size_limit, "LARGE", 10)
    monkeypatch.setattr(size_limit, "_trim", lambda *_: pytest.fail("it trimmed here"))
    with Cache(max_size=200_000) as cache:
        put(cache, KEY, {"f": os.urandom(50_000)})
    wait_for(lambda: not growth.is_trim_due(Root(cache.root.as_posix()), 200_000))
    assert cache.stats().own_disk_bytes <= 200_000


# Steps


def batch(*lines):
    return "".join(f"@{line}\r\n" for line in lines).encode()


def test_a_batch_file_is_found_by_pathext_and_is_part_of_the_key(monkeypatch):
    monkeypatch.setenv("PATH", f"{write('tools', {}).resolve()};{os.environ['PATH']}")
    write("src", {"a.TXT": b"one"})

    def build(flavour, *more):
        write("tools", {"make-it.cmd": batch("copy /b src\\a.txt out >nul", "echo %Flavour%", *more)})
        monkeypatch.setenv("FLAVOUR", flavour)
        result = run(["make-it"], inputs=["src\\*.txt"], outputs=["out"], env=["flavour"], echo=False)
        assert result.stdout == f"{flavour}\r\n".encode() and read(".")["out"] == read("src")["a.TXT"]
        os.unlink("out")
        return result.hit

    assert [build("x"), build("x"), build("y"), build("y", "rem changed")] == [False, True, False, False]
    write("src", {"a.TXT": b"two"})
    assert not build("x")


@pytest.mark.parametrize(
    "word", ["a b", "a&echo>hacked", '"&echo>hacked&"', "%PATH%", "100%", "^|", "", "a b\\", '-DP="C:\\d\\"']
)
def test_an_argument_reaches_a_batch_file_as_text(word):
    show = "import sys, json; print(json.dumps(sys.argv[1:]))"
    write(".", {"show.bat": batch(f'"{sys._base_executable}" -IS -c "{show}" %*')})
    assert json.loads(run([".\\show.bat", word, "next"], echo=False).stdout) == [word, "next"]
    assert not os.path.exists("hacked")


def test_a_line_for_cmd_keeps_its_quotes():
    assert run(["cmd", "/c", 'echo hi> "a b.txt"'], outputs=["a b.txt"]).stored


def test_a_drive_that_is_absent_fails_no_build(cache):
    assert cli("--root", "Q:\\cache", "run", "--", "cmd", "/c", "echo ran").stdout == "ran\n"
    assert "cannot be used" in cli("--root", "Q:\\cache", "doctor", status=1).stdout
    assert cache.store_file(KEY, write(".", {"a": b"1"}) / "a") and not cache.restore_file(KEY, "Q:\\x\\a")
    with cache.rule("look", outputs=["out"], discover=True) as rule:
        rule.add_inputs(["Q:/include/x.h"]), write(".", {"out": b""})
    assert Path("out").exists()


@pytest.mark.parametrize("output", ["src.", "src ", "SRC"])
def test_clean_spares_an_input_below_another_spelling_of_an_output(output):
    write(".", {"src/keep.c": b"kept"})
    run(["cmd", "/c", "rem"], inputs=["src\\keep.c"], outputs=[output], clean=True)
    assert read("src") == {"keep.c": b"kept"}


def test_an_output_among_the_inputs_may_be_made_in_another_case():
    write("project", {"in": b"1"})
    assert run(["cmd", "/c", "copy in out"], inputs=["."], outputs=["OUT"], cwd="project").stored


def test_a_line_break_cannot_reach_a_batch_file():
    write(".", {"any.bat": b""})
    assert "line break" in cli("run", "--", "any.bat", "a\nb", status=126).stderr


@pytest.mark.parametrize("code", [7, 0xC0000005])
def test_the_exit_status_is_the_commands(code):
    cli(
        "run",
        "--",
        sys.executable,
        "-c",
        f"import ctypes; ctypes.windll.kernel32.ExitProcess({code})",
        status=code,
    )


def test_a_trace_runs_the_command_untraced_and_says_that_it_needs_linux():
    assert "needs Linux" in cli("run", "--trace", "--", "cmd", "/c", "echo x> made").stderr
    assert os.path.exists("made") and not Cache().stats().entries


def test_a_strict_environment_keeps_what_windows_needs_and_ignores_case(monkeypatch):
    monkeypatch.setenv("WANTED", "1"), monkeypatch.setenv("UNWANTED", "1")
    said = run(["cmd", "/c", "set"], env=["wanted"], strict_env=True, echo=False).stdout.upper()
    assert b"WANTED=1" in said and b"SYSTEMROOT=" in said and b"UNWANTED" not in said


@pytest.mark.parametrize("spell", [str, str.lower, lambda path: path.replace("\\", "/")])
def test_a_depfile_with_drive_letters_serves_another_checkout(cache, fresh, spell):
    def build(header):
        top = fresh({"inc/a.h": header})
        with cache.rule("cc", outputs=["obj\\a.obj"], depfile="a.d", cwd=top) as rule:
            if not rule.hit:
                listed = f"obj\\a.obj: {spell(str(top / 'inc' / 'a.h'))} \\\r\n inc\\a.h\r\n"
                write(top, {"obj/a.obj": header, "a.d": listed.encode()})
        assert read(top)["obj/a.obj"] == header and top.name.encode() in read(top)["a.d"]
        return rule.hit

    assert [build(b"1"), build(b"1"), build(b"2")] == [False, True, False]


@pytest.mark.parametrize(
    "spell",
    [
        str.encode,
        lambda path: path.lower().encode(),
        lambda path: path.upper().encode("utf-16-le"),
        lambda path: json.dumps(path).encode(),
        lambda path: Path(path).as_uri().encode(),
        lambda path: f"/c{Path(path).as_posix()[2:]}".encode(),
    ],
)
def test_the_checkouts_path_is_found_however_it_is_spelled(fresh, spell):
    folder = fresh().joinpath("My Checkout")
    write(".", {"out": spell(str(folder / "a.c")), "other": spell(str(folder.with_name("Another")))})
    search = path_leaks.Search([folder.as_posix()])
    assert search.in_files(["out"]) and not search.in_files(["other"])


def test_clean_spares_an_input_or_an_exclusion_that_is_spelled_in_another_case():
    write(".", {"site/Keep.txt": b"kept", "site/Source": b"source", "site/old": b""})
    options = {"inputs": ["SITE/source"], "outputs": ["site"], "exclude": ["site/keep.TXT"], "clean": True}
    run(portable("touch site/new"), **options)
    assert sorted(os.listdir("site")) == ["Keep.txt", "Source", "new"]


@pytest.mark.parametrize("program", ["python.exe", "tool.exe"])
def test_an_upgrade_in_a_venv_is_a_miss(program):
    from pip._vendor.distlib.scripts import ScriptMaker

    sh([sys.executable, "-m", "venv", "--without-pip", "venv"])
    maker = ScriptMaker(None, "venv/Scripts")
    maker.executable = os.path.abspath("venv/Scripts/python.exe")
    maker.make("tool = tool:main")
    command = [f"venv\\Scripts\\{program}", "-Bm", "tool"]
    for version, hit in (("1", False), ("1", True), ("22", False)):
        shutil.rmtree("venv/Lib/site-packages")
        code = f"print({version})\ndef main(): pass".encode()
        write("venv/Lib/site-packages", {"tool.py": code, f"tool-{version}.dist-info/RECORD": b""})
        result = run(command, echo=False)
        assert (result.hit, result.stdout.strip()) == (hit, version.encode())


@pytest.mark.parametrize("streams", ["stdout=1", "stdout=-3, stderr=-3"])
def test_a_command_that_leaves_a_process_running_is_not_stored(streams):
    start = "import subprocess, sys\n"
    start += f"subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(3)'], {streams})"
    assert "left a process running" in run([sys._base_executable, "-c", start], explain=True).explanation[-1]


def on_a_console(code):
    """Run Python with a console of its own, and with `COMMAND` defined."""
    start = f"import ctypes, subprocess, sys\nCOMMAND = {COMMAND}\nkernel32 = ctypes.windll.kernel32\n"
    return python(start + code, creationflags=subprocess.CREATE_NO_WINDOW).stdout.split()


def test_ctrl_c_lets_the_command_tidy_up_and_stores_nothing():
    tool = "import time\ntry: print('ready', flush=True); [time.sleep(0.1) for _ in range(300)]\n"
    tool += "except KeyboardInterrupt: time.sleep(0.3); print('tidied'); open('out', 'w').close()"
    said = on_a_console(f"""
kernel32.SetConsoleCtrlHandler(None, False)
command = [*COMMAND, "run", "-o", "out", "--", sys._base_executable, "-c", {tool!r}]
child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True)
child.stdout.readline()
kernel32.SetConsoleCtrlHandler(None, True), kernel32.GenerateConsoleCtrlEvent(0, 0)
print(child.stdout.read(), child.wait())
""")
    assert said == ["tidied", "0"] and not Cache().stats().entries


@pytest.mark.parametrize("reads", [False, True])
def test_a_command_gets_the_console_and_is_not_stored_if_it_reads_it(reads):
    tool = "import ctypes, msvcrt, struct, os; assert os.isatty(0)\n"
    if reads:  # It presses a key itself, and then reads it.
        tool += "key, console = struct.pack('<H2xiHHHHI', 1, 1, 1, 89, 0, 121, 0), msvcrt.get_osfhandle(0)\n"
        tool += "ctypes.windll.kernel32.WriteConsoleInputW(console, key, 1, bytes(4)); print(msvcrt.getwch())"
    said = on_a_console(f"""
command = [*COMMAND, "run", "--", sys._base_executable, "-c", {tool!r}]
subprocess.run(command, stdin=open("CONIN$", "r+b", buffering=0), stdout=1, check=True)
""")
    assert said == ["y"] * reads and Cache().stats().entries == (not reads)
