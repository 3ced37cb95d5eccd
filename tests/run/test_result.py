"""What counts as a command's result, how it comes back, and how a user overrides it."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from buildcache import Cache
from buildcache.run import run
from tests.support import (
    COMMAND,
    KEY,
    Link,
    cli,
    edit,
    need_linux,
    need_programs,
    need_root,
    portable,
    posix_only,
    read,
    sh,
    shell,
    wait_for,
    write,
)
from tests.support.machine import BOB, TEAM, as_user, mounted, open_terminal

pytestmark = pytest.mark.usefixtures("runs", "project")


def site(then="", **options):
    return run(
        shell(f"mkdir -p site; cp -p src/*.* site; {then}"), inputs=["src"], outputs=["site"], **options
    )


@pytest.mark.parametrize("then", ["", "chmod -R a+r site", "mv site moved; mv moved site"])
def test_a_stale_output_is_never_stored_and_clean_removes_it(caplog, then):
    site(then)
    before = os.stat("site/c.md").st_mtime_ns
    os.unlink("src/c.md")
    assert not site(then).stored and "c.md" in caplog.text and "--clean" in caplog.text
    assert os.stat("site/c.md").st_mtime_ns == before and Cache().stats().not_stored_by_reason == {
        "leftover": 1
    }
    assert site(then, clean=True).stored and os.listdir("site") == ["a.txt"]


def test_a_file_that_is_written_again_with_its_old_mtime_is_not_stale():
    site()
    write(".", {"src/new.txt": b""})
    assert site().stored


@pytest.mark.parametrize("inputs", ["src", "src/a.txt"])
def test_clean_never_deletes_an_input(inputs):
    result = run(shell("cat src/a.txt"), inputs=[inputs], outputs=["src"], clean=True)
    assert (result.stdout, result.stored) == (b"a", False)


def test_clean_never_deletes_the_cache():
    cache = Cache("out/cache")
    cache.store_value(KEY, b"kept")
    write("out", {"old": b""})
    assert not run(["true"], outputs=["out"], clean=True, cache=cache).stored and os.listdir("out") == [
        "cache"
    ]
    assert cache.restore_value(KEY)


@pytest.mark.parametrize("prefix", ["", "env -i", "nohup"])
def test_a_child_that_is_still_writing_leaves_no_partial_entry(caplog, prefix):
    script = f"mkdir gen; echo > gen/early; {prefix} sh -c 'sleep 2; echo > gen/late' >/dev/null 2>&1 &"
    assert not run(shell(script), outputs=["gen"]).stored and "left a process running" in caplog.text


def test_a_daemon_that_has_detached_neither_blocks_storing_nor_dies_of_its_next_line():
    need_linux("a way to mark processes")
    script = "echo > out; setsid sh -c 'while [ ! -e go ]; do sleep 0.05; done; echo late; touch alive' &"
    assert run(shell(script), outputs=["out"]).stored
    Path("go").touch()
    wait_for(Path("alive").exists, 20)


def test_unless_it_has_an_output_open(caplog):
    need_linux("leases")
    assert (
        not run(shell("setsid sleep 2 > out 2>&1 &"), outputs=["out"]).stored and "still open" in caplog.text
    )


@pytest.mark.parametrize(
    ("script", "stored"), [("read x", False), ("read x < /dev/tty", False), ("x=typed", True)]
)
def test_a_command_may_read_its_terminal_and_is_then_not_stored(cache, script, stored):
    ours, theirs = open_terminal()
    os.write(ours, b"typed\n")
    command = [
        "setsid",
        "--ctty",
        "--wait",
        *COMMAND,
        "run",
        "-o",
        "out",
        "--",
        *shell(f"{script}; echo $x > out"),
    ]
    assert ("read its terminal" in sh(command, stdin=theirs).stderr) != stored
    assert Path("out").read_text() == "typed\n" and bool(cache.stats().entries) == stored


@pytest.mark.parametrize("argument", ["in", "src", "--file=in", "@in", "-Isrc", "new"])
def test_with_nothing_declared_a_command_that_names_a_file_is_not_cached(runs, argument):
    for _ in range(2):
        assert "no file is declared" in cli("run", "--", *shell("touch new", argument)).stderr
        os.unlink("new")
    assert runs() == 2 and "2 undeclared" in cli("stats").stdout


@pytest.mark.parametrize("mode", ["copy", "hardlink"])
@pytest.mark.parametrize("link", [False, True])
def test_an_output_that_was_made_private_stays_so(fresh, mode, link):
    cache, names = Cache(mode=mode), ["key", "d", "open", *["link"] * link]
    modes = {"key": 0o600, "d/sub": 0o700, "d/sub/f": 0o640, "d/empty": 0o600}
    build = fresh({"key": b"1", "open": b"1", "d/sub/f": b"2", "d/empty": b"", "link": Link("key")})
    for name, bits in modes.items():
        (build / name).chmod(bits)
    assert cache.store_artifacts(KEY, build, names)
    for target in (build, fresh(), fresh({"key": b"old"})):
        assert cache.restore_artifacts(KEY, target)
        assert {name: (target / name).stat().st_mode & 0o777 for name in modes} == modes
        assert (target / "open").stat().st_mode & 0o004


@posix_only("permissions for others")
def test_an_output_that_a_second_store_finds_private_comes_back_private(cache, put, fresh):
    put(cache, KEY, {"key": b"1"})
    (build := fresh({"key": b"1"})).joinpath("key").chmod(0o600)
    assert cache.store_artifacts(KEY, build, ["key"]) and cache.restore_artifacts(KEY, target := fresh())
    assert (target / "key").stat().st_mode & 0o777 == 0o600


def test_what_the_umask_made_private_is_linked_as_ever(public):
    need_linux("a way to read the umask")

    def work():
        assert Cache(public / "cache").store_artifacts(KEY, build := write(public / "b", {"a": b"1"}), ["a"])
        return (build / "a").stat().st_nlink

    assert as_user(work, umask=0o077) == 2


def test_holes_stay_holes_through_a_remote_too(tmp_path, monkeypatch):
    monkeypatch.setenv("BUILDCACHE_REMOTE_URL", f"file://{tmp_path}/remote")
    script = "truncate -s 20M img; echo data | dd of=img bs=1M seek=9 conv=notrunc status=none"
    for root in ("one", "one", "two"):
        with Cache(tmp_path / root, remote_write=True) as cache:
            run(shell(script), outputs=["img"], cache=cache)
        assert Path("img").read_bytes() == (bytes(9 * 2**20) + b"data\n").ljust(20 * 2**20, b"\0")
        assert os.stat("img").st_blocks < 2000 and cache.stats().disk_bytes < 2**20
        os.unlink("img")


@pytest.fixture(params=["a volume", "a bind mount", "an overlay's lower folder"])
def immovable(request, tmp_path, fresh):
    old = {"out/stale": b"old", "out/a": b"old", "out/gone/f": b"old", "out/sub/f": b"old"}
    if request.param.startswith("an overlay"):
        options = f"lowerdir={fresh(old)},upperdir={fresh()},workdir={fresh()},redirect_dir=off"
        with mounted(tmp_path / "top", "-t", "overlay", "-o", options, "none") as top:
            yield top
        return
    source = ("-t", "tmpfs", "none") if request.param == "a volume" else ("--bind", fresh())
    with mounted(write(tmp_path / "top", {}) / "out", *source):
        yield write(tmp_path / "top", old)


def test_a_folder_that_cannot_be_renamed_gets_hits_and_a_miss_changes_nothing(put, immovable, monkeypatch):
    cache = Cache(mode="copy")
    tree = {"out/a": b"new", "out/b": b"b", "out/sub/g": b"g"}
    before = read(immovable)
    put(cache, KEY, tree)
    rename = os.rename

    def fail_late(source, target):
        if source.endswith("out/stale"):
            raise OSError(5, "Input/output error")
        rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "rename", fail_late)
        assert not cache.restore_artifacts(KEY, immovable) and read(immovable) == before
    assert cache.restore_artifacts(KEY, immovable) and read(immovable) == tree


def test_a_long_log_takes_bounded_memory(runs):
    command = [*COMMAND, "run", "--", *shell("yes $PWD | head -c 150000000")]
    limit = "import os, resource, sys; resource.setrlimit(resource.RLIMIT_DATA, (10**8, 10**8)); "
    limited = [sys.executable, "-c", limit + "os.execv(sys.argv[1], sys.argv[1:])", *command]
    counts = [sh(["sh", "-c", '"$@" | cksum', "sh", *limited]).stdout for _ in range(2)]
    assert counts[0] == counts[1] and "150000000" in counts[0] and runs() == 1


def test_a_long_log_that_is_damaged_is_not_replayed(cache, runs):
    command = shell("yes | head -c 2000000")
    printed = run(command, echo=False).stdout
    (log,) = cache.root.glob("values/v1/*/*")
    edit(log, log.read_bytes().replace(b"y\ny\n", b"n\nn\n", 1))
    assert run(command, echo=False).stdout == printed and runs() == 2


@pytest.mark.parametrize("remedy", [{"force": True}, {"recheck": 1}])
@pytest.mark.parametrize("kept_in", ["the store", "a pool", "the remote"])
def test_a_result_known_to_be_stale_is_not_served_again(tmp_path, remedy, kept_in):
    remote = f"file://{tmp_path}/remote" if kept_in == "the remote" else None

    def step(root="mine", **options):
        with Cache(tmp_path / root, remote=remote, remote_write=True) as cache:
            if kept_in == "a pool" and not options and not cache.pools():
                cache.pool("p").__enter__()
            run(shell("cp in out"), outputs=["out"], cache=cache, **options)
        return Path("out").read_bytes()

    step()
    write(".", {"in": b"new"})
    assert (step(), step(**remedy), step(), step()) == (b"input", b"new", b"new", b"new")
    write(".", {"in": b"newer"})
    assert step("theirs") == (b"new" if remote else b"newer")


def test_a_variable_that_rustc_lists_is_an_input(monkeypatch, runs):
    command = shell('printf "out: in\\n\\n# env-dep:V=%s\\n# env-dep:W\\n" "$V" > dep; echo "$V$W" > out')
    for name, value, count in (("V", "1", 1), ("V", "fix: this", 2), ("X", "", 2), ("W", "w", 3)):
        monkeypatch.setenv(name, value)
        run(command, outputs=["out"], depfile="dep")
        assert runs() == count


def test_a_module_that_gxx_imports_is_an_input():
    need_programs("g++")

    def compile(name, *more):
        command = ["g++", "-std=c++20", "-fmodules-ts", "-MMD", "-c", f"{name}.cc"]
        return run(command, inputs=[f"{name}.cc"], outputs=[f"{name}.o", *more], depfile=f"{name}.d").hit

    write(".", {"use.cc": b"import m;\nint main() { return n(); }\n"})
    for number in (1, 2):
        write(".", {"m.cc": b"export module m;\nexport inline int n() { return %d; }\n" % number})
        assert (
            [compile("m", "gcm.cache/m.gcm") for _ in "12"] == [compile("use") for _ in "12"] == [False, True]
        )


def test_explain_gives_a_few_lines_a_count_and_the_key_even_in_a_new_checkout(fresh):
    for text in (b"1", b"2"):
        folder = fresh({f"src/{number}": text for number in range(30)})
        lines = cli(
            "run", "--explain", "-i", "src", "-o", "out", "--", *portable("touch out"), cwd=folder
        ).stderr.splitlines()
    key = json.loads(cli("list", "--json").stdout)[0]["key"]
    assert lines[0] == "buildcache: miss: input src/0 changed" and len(lines) == 6
    assert lines[4:] == ["buildcache: miss: and 26 more, of 30 changes", f"buildcache: key {key}"]


def test_arguments_stay_private_to_the_user(public):
    need_root()
    (root := public / "cache").mkdir()
    os.chown(root, BOB, TEAM), root.chmod(0o2770)
    cli("--root", root, "run", "--", "true", "hunter2", cwd=public)
    holders = [path for path in root.rglob("*") if path.is_file() and b"hunter2" in path.read_bytes()]
    assert holders and not as_user(lambda: any(os.access(path, os.R_OK) for path in holders), BOB)
    assert "hunter2" in cli("--root", root, "list").stdout


@pytest.mark.parametrize(("output", "mine"), [("src/all.js", "src/all.js"), ("src/*.js", "src/lib.js")])
def test_a_hit_never_ignores_an_output_that_may_be_a_source(output, mine):
    def build():
        script = "cat src/*.js > tmp 2> /dev/null; cat in >> tmp; mv tmp src/all.js"
        return run(shell(script), inputs=["in", "src"], outputs=[output])

    assert build().stored and build().hit
    Path(mine).write_text("mine ")
    assert not build().hit and "mine " in Path("src/all.js").read_text()


def test_clean_never_deletes_an_input_that_is_named_as_the_depfile():
    assert not run(["true"], inputs=["in"], depfile="in", clean=True).stored
    assert os.path.exists("in")


@posix_only("permissions for others")
@pytest.mark.parametrize("declared", [{"outputs": ["keys/**"]}, {"outputs": ["keys/a/key"]}, {"trace": True}])
def test_a_private_folder_above_an_output_stays_so(declared):
    script = "mkdir -m 700 keys keys/empty; mkdir keys/a; echo secret > keys/a/key"
    assert run(portable(script), **declared).stored
    before = {path: path.stat().st_mode for path in (Path("keys"), *Path("keys").rglob("*"))}
    shutil.rmtree("keys")
    assert run(portable(script), **declared).hit
    assert all(path.stat().st_mode == before[path] for path in (Path("keys"), *Path("keys").rglob("*")))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_the_checkouts_path_is_found_in_wide_characters(fresh, encoding):
    command = [sys.executable, "-c", f"import os; open('out', 'w', encoding='{encoding}').write(os.getcwd())"]
    assert run(command, outputs=["out"]).stored and not run(command, outputs=["out"], cwd=fresh()).hit


def test_the_steps_own_earlier_matches_are_no_sources():
    hits = []
    for name in "ABABAB":
        Path("in").write_text(name)
        script = "rm -rf dist; mkdir dist; cp in dist/$(cat in).js"
        hits.append(run(shell(script), inputs=["."], outputs=["dist/*.js"]).hit)
    assert hits == [False, False, True, True, True, True]


def test_a_header_that_is_edited_while_the_command_runs_is_not_stored(caplog):
    script = "cp in out; echo 'out: in' > dep; echo edited > in"
    assert not run(shell(script), outputs=["out"], depfile="dep").stored
    assert "in' changed while the command ran" in caplog.text


@pytest.mark.parametrize("declared", ["src", "src/*.txt"])
def test_an_input_that_came_and_went_is_noticed(declared):
    result = run(
        shell("echo > src/z.txt; cat src/*.txt > out; rm src/z.txt"), inputs=[declared], outputs=["out"]
    )
    assert not result.stored


@pytest.mark.parametrize(
    ("script", "outputs"), [("pwd | gzip", []), ("touch out; printf '%s\\0' $PWD", ["out"])]
)
def test_a_path_in_binary_text_ties_the_result_to_its_checkout(fresh, script, outputs):
    folders = [fresh(), fresh()]
    hits = [run(shell(script), outputs=outputs, cwd=folder, echo=False).hit for folder in folders * 2]
    assert hits == [False, False, True, True]


def test_a_local_list_of_inputs_does_not_hide_the_remotes(tmp_path, runs):
    remote = f"file://{write(tmp_path / 'remote', {})}"
    command = shell("cat $(cat use) > out; echo out: use $(cat use) > dep")
    for root, header in (("laptop", b"in"), ("ci", b"src/a.txt"), ("laptop", b"src/a.txt")):
        write(".", {"use": header})
        with Cache(tmp_path / root, remote=remote, remote_write=root == "ci") as cache:
            run(command, outputs=["out"], depfile="dep", cache=cache)
    assert runs() == 2 and Path("out").read_bytes() == b"a"


def test_list_has_one_row_for_each_result():
    need_linux("a tracer")
    for text in (b"1", b"2", b"3"):
        write(".", {"in": text})
        run(shell("cp in out; echo out: in > dep"), outputs=["out"], depfile="dep")
        run(portable("cat in > traced"), trace=True)
    assert (
        sorted(row.split()[8] for row in cli("list").stdout.splitlines()[1:]) == ["out"] * 3 + ["traced"] * 3
    )


@pytest.mark.parametrize("colour", ["90", "1;38;5;208", ""])
@pytest.mark.parametrize("below", ["", "/src"])
def test_a_printed_path_between_colour_codes_is_rewritten(fresh, colour, below):
    command = shell(f"printf '\\033[{colour}m%s\\033[39m\\n' \"$(pwd -P){below}\"")
    assert run(command, cwd=fresh(), echo=False).stored
    result = run(command, cwd=(other := fresh()), echo=False)
    assert result.hit and result.stdout == f"\033[{colour}m{other}{below}\033[39m\n".encode()


def test_a_colour_code_inside_a_longer_name_does_not_make_it_the_checkouts(fresh):
    command = shell("printf '%s\\033[0m-other\\n' \"$(pwd -P)\"")
    assert [run(command, cwd=fresh(), echo=False).hit for _ in range(2)] == [False, False]


def test_a_colour_code_ends_no_path_in_an_argument(fresh):
    """Arguments are in the key, which must stay as earlier releases made it."""
    results = [run(["echo", f"{folder}\033[0m"], cwd=folder, echo=False) for folder in (fresh(), fresh())]
    assert [result.hit for result in results] == [False, False]


def test_an_output_that_is_appended_to_and_declared_as_an_input_grows_on_every_run():
    Path("log").write_bytes(b"")
    for _ in range(3):
        result = run(shell("echo x >> log"), inputs=["log"], outputs=["log"])
        assert not (result.hit or result.stored or result.returncode)
    assert Path("log").read_bytes() == b"x\n" * 3
