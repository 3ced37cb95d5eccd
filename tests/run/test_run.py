"""Each command appends to a beacon file outside its outputs, which shows whether it really ran."""

import json
import os
import select
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from buildcache import Cache, UsageError
from buildcache.run import run
from tests.support import (
    COMMAND,
    Executable,
    Link,
    cli,
    need_linux,
    need_programs,
    portable,
    posix_only,
    read,
    sh,
    shell,
    wait_for,
    write,
)

pytestmark = pytest.mark.usefixtures("runs", "project")


def copy(**options):
    return run(shell("cp in out"), **{"inputs": ["in"], "outputs": ["out"]} | options)


def start(*arguments, **options):
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE} | options
    return subprocess.Popen([*COMMAND, "run", *arguments], **options)


def test_a_hit_restores_private_fresh_outputs_and_replays_both_streams(runs):
    command = ["run", "-i", "in", "-o", "out", "--", *shell("echo made; echo warning $$ >&2; cp in out")]
    first = cli(*command)
    os.unlink("out")
    started = time.time()
    second = cli(*command)
    assert (second.stdout, second.stderr) == ("made\n", first.stderr) and runs() == 1
    status = os.stat("out")
    assert Path("out").read_bytes() == b"input"
    assert status.st_nlink == 1 and status.st_mode & 0o200 and status.st_mtime > started
    stats = json.loads(cli("stats", "--json").stdout)
    assert (stats["hits"], stats["misses"]) == (1, 1) and stats["seconds_saved"] > 0


def test_what_a_command_prints_is_not_non_determinism(cache, caplog):
    command = shell("echo $$ >&2; cp in out")
    run(command, outputs=["out"])
    assert run(command, outputs=["out"], recheck=1).reproducible is True and not caplog.messages


def test_without_outputs_it_is_a_value_entry(runs, cache):
    results = [run(shell(r"printf '\377\0binary'")) for _ in range(2)]
    assert [(result.hit, result.stdout) for result in results] == [
        (hit, b"\xff\0binary") for hit in (False, True)
    ]
    assert cache.stats().files == 0 and cache.restore_value(results[0].key)


def test_output_streams_live_on_a_miss():
    with start("--", *shell("echo early; while [ ! -e go ]; do sleep 0.01; done")) as process:
        assert process.stdout.readline() == b"early\n"
        Path("go").touch()
    assert process.returncode == 0


@posix_only("scripts with a #! line")
@pytest.mark.parametrize(
    ("change", "explanation"),
    [
        (lambda patch: write(".", {"in": b"other"}), "input in changed"),
        (lambda patch: os.chmod("in", 0o755), "input in changed"),
        (lambda patch: write(".", {"src/deep/b.txt": b"other"}), "input src/deep/b.txt changed"),
        (lambda patch: write(".", {"src/new.txt": b""}), "input src/new.txt is new"),
        (lambda patch: os.unlink("src/a.txt"), "input src/a.txt is gone"),
        (lambda patch: patch.setenv("FLAVOUR", "secret"), "variable FLAVOUR changed"),
        (
            lambda patch: write(".", {"tool": Executable(b"#!./shell\ncp in out # 2\n")}),
            "executable tool changed",
        ),
        (lambda patch: write(".", {"shell": Link("/bin/bash")}), "interpreter shell changed"),
    ],
)
@pytest.mark.parametrize("sources", ["src", "src/**/*.txt"])
def test_any_change_is_a_miss_that_explain_names(monkeypatch, sources, change, explanation):
    write(
        ".",
        {
            "tool": Executable(b"#!./shell\ncp in out\n"),
            "shell": Executable(Path("/bin/sh").read_bytes() + b"!"),
        },
    )

    def attempt():
        return run(["./tool"], inputs=["in", sources], outputs=["out"], env=["FLAVOUR"], explain=True)

    assert attempt().explanation == ["miss: this command has not run here before"]
    write(".", {"undeclared": b"x"})
    monkeypatch.setenv("UNDECLARED", "x")
    assert attempt().explanation == ["hit"]
    change(monkeypatch)
    assert attempt().explanation == [f"miss: {explanation}"]


def test_explain_names_a_changed_argument():
    cli("run", "-o", "out", "--", *shell("touch out", "-O1", "x"))
    result = cli("run", "--explain", "-o", "out", "--", *shell("touch out", "-O2", "x", "\x1b[2J"))
    assert "argument '-O1' became '-O2'" in result.stderr and r"'\x1b[2J' is new" in result.stderr


def test_a_change_behind_a_symlinked_input_is_a_miss(fresh):
    outside = fresh({"lib/h": b"1"})
    write(".", {"src/outside": Link(str(outside / "lib")), "src/loop": Link(".")})
    assert copy(inputs=["src"]).stored and copy(inputs=["src"]).hit
    write(outside, {"lib/h": b"2"})
    assert not copy(inputs=["src"]).hit


def test_a_dangling_symlink_among_the_inputs_counts_by_its_target():
    for target, hit in (("one", False), ("one", True), ("two", False)):
        write(".", {"src/link": Link(target)})
        assert run(shell("readlink src/link > out"), inputs=["src"], outputs=["out"]).hit == hit
        assert Path("out").read_text() == f"{target}\n"


def test_an_input_directory_may_hold_the_outputs_and_the_cache():
    command = shell("mkdir -p build/gen; cp in build/gen/x")
    for text, hit in ((b"1", False), (b"1", True), (b"2", False), (b"1", True), (b"2", True)):
        write(".", {"in": text})
        assert run(command, inputs=["."], outputs=["build/gen"], cache=Cache("local-cache")).hit == hit
        assert read("build") == {"gen/x": text}


@pytest.mark.parametrize("spelling", ["{}/", "../"])
def test_two_checkouts_share_hits_whether_paths_are_absolute_or_climb(tmp_path, runs, spelling):
    for checkout in (tmp_path / "one", tmp_path / "else where/two"):
        write(checkout, {"src/in": b"input", "build/.keep": b""})
        source, near, far = (spelling.format(checkout) + name for name in ("src/in", "build/out", "gen/out"))
        command = shell('mkdir -p ../gen; cp "$1" "$2"; cp "$1" "$3"', source, near, far)
        run(command, inputs=[source], outputs=[near, far], cwd=checkout / "build")
        assert (checkout / "build/out").read_bytes() == (checkout / "gen/out").read_bytes() == b"input"
    assert runs() == 1


@pytest.mark.parametrize(
    ("script", "outputs"), [("pwd | tee out", ["out"]), ("pwd; ln -sf $PWD out", ["out"])]
)
def test_a_result_with_the_checkouts_path_in_it_stays_with_that_checkout(fresh, runs, script, outputs):
    for folder in [fresh(), fresh()] * 2:
        assert run(shell(script), outputs=outputs, cwd=folder).stdout.decode() == f"{folder}\n"
        assert str(folder) in str(read(folder))
    assert runs() == 2


@pytest.mark.parametrize("source", ["its own", "an input", "standard input"])
def test_a_printed_path_is_rewritten_for_another_checkout_unless_it_was_passed_on(fresh, runs, source):
    first, second = fresh(), fresh()
    for folder in (first, second):
        write(folder, {"in": b"" if source == "its own" else b"%b\n" % bytes(first)})
        script = "pwd" if source == "its own" else "cat in" if source == "an input" else "cat"
        with open(folder / "in" if source == "standard input" else os.devnull) as stdin:
            declared = ["-i", "in"] if source == "an input" else []
            said = cli("run", *declared, "--", *shell(script), cwd=folder, stdin=stdin).stdout
        assert said == f"{folder if source == 'its own' else first}\n"
    assert runs() == (1 if source == "its own" else 2)


def test_replayed_warnings_name_this_checkout(fresh, runs):
    for folder in (fresh(), fresh()):
        result = run(
            shell('echo "$1:3: warning" >&2; touch out', folder / "a.c"), outputs=["out"], cwd=folder
        )
        assert result.stderr.decode() == f"{folder / 'a.c'}:3: warning\n"
    assert runs() == 1


def test_a_path_that_only_ends_like_the_checkouts_is_not_made_relative(fresh, runs):
    for folder in (fresh(), fresh()):
        run(shell("true", f"/mnt{folder}/f"), cwd=folder)
    assert runs() == 2


@pytest.mark.parametrize(
    ("inputs", "output"), [("src", "src"), ("src/*.txt", "src/a.txt"), (".", "src/a.txt")]
)
def test_a_formatter_never_undoes_an_edit(inputs, output):
    for text in (b"one", b"ONE", b"new work", b"ONE", b"newer"):
        write(".", {"src/a.txt": text})
        run(shell("sed -i 's/.*/\\U&/' src/a.txt"), inputs=[inputs], outputs=[output])
        assert Path("src/a.txt").read_bytes() == text.upper()


@pytest.mark.parametrize("enabled", "10")
@pytest.mark.parametrize(
    ("inputs", "output"),
    [
        ("src/*.txt", "src/*.txt"),
        ("src", "src/*.txt"),
        ("src", "src/a.txt"),
        ("**/*.txt", "src/deep"),
        ("link", "src/a.txt"),
        ("links", "src"),
    ],
)
def test_clean_spares_an_input_however_it_reaches_the_output(monkeypatch, inputs, output, enabled):
    write(".", {"link": Link("src"), "links/a": Link("../src/a.txt")})
    command, declared = shell("sed -i s/a/A/ src/a.txt"), {"inputs": [inputs], "outputs": [output]}
    run(command, **declared)
    sources = read(".")
    monkeypatch.setenv("BUILDCACHE_ENABLED", enabled)
    result = run(command, clean=True, **declared)
    assert (result.returncode, result.stored) == (0, False)
    assert read(".").items() >= {name: sources[name] for name in ("src/a.txt", "links/a", "link")}.items()
    assert inputs == "links" or read(".") == sources


def test_clean_removes_what_the_step_itself_left_among_its_inputs():
    for text in (b"1", b"2"):
        write(".", {"in": text})
        assert run(shell("cat in >> out"), inputs=["."], outputs=["out"], clean=True).stored
        assert Path("out").read_bytes() == text


def test_a_pattern_that_is_both_input_and_output_is_edited_in_place():
    command = shell("touch src/a.py; sed -i s/1/2/ src/a.py")
    for text in (None, b"1", b"11", b"1"):
        write("src", {"a.py": text} if text else {})
        result = run(command, inputs=["src/*.py"], outputs=["src/*.py"], explain=True)
        assert Path("src/a.py").read_bytes() == (text or b"").replace(b"1", b"2", 1)
        assert "both an input and an output" in result.explanation[-1]


@pytest.mark.parametrize("mishap", ["fails", "fails halfway", "trimmed", "trimmed after a hit"])
def test_a_step_whose_output_lies_among_its_inputs_goes_on_storing(cache, mishap):
    def build(text):
        write(".", {"in": text.encode()})
        script = "! grep -qx fails in && cp in out && ! grep -q fails in"
        return run(shell(script), inputs=["."], outputs=["out"])

    assert build("trimmed after a hit").stored and build("other").stored
    build(mishap)
    if "trimmed" in mishap:
        cache.trim(0)
    assert build("mended").stored


@pytest.mark.parametrize(("script", "output"), [("true", "in"), ("echo new > src/a.txt", "src")])
def test_what_an_earlier_build_left_is_not_stored_as_this_ones_output(script, output):
    result = run(shell(script), outputs=[output], explain=True)
    assert not result.stored and "older than the command" in result.explanation[-1]


def test_output_that_cannot_be_written_fails_the_run():
    command = f"{sys.executable} -m buildcache run -- echo text"
    for _ in ("miss", "hit"):
        result = sh(f"{command} > /dev/full", check=False)
        assert result.returncode == 3 and len(result.stderr.splitlines()) == 1 and "No space" in result.stderr
        sh(command)


def test_a_child_left_running_does_not_hold_the_run_open():
    result = run(shell("(for n in $(seq 150); do echo x; sleep 0.02; done) &"), explain=True)
    assert "left a process running" in result.explanation[-1]


def test_a_script_with_no_interpreter_line_runs_as_under_a_shell():
    write(".", {"script": Executable(b"echo $1")})
    assert run(["./script", "a b"]).stdout == b"a b\n"


def test_a_hit_leaves_a_file_on_standard_input_where_the_command_would(runs):
    write(".", {"list": b"a\nb\n"})
    for _ in range(2):
        command = ["sh", "-c", '("$@"; cat) < list', "sh", *COMMAND, "run", "--", *shell("read line")]
        assert sh(command).stdout == "b\n"
    assert runs() == 1


def test_outputs_are_copied_even_if_the_settings_spell_out_the_default_mode(monkeypatch):
    monkeypatch.setenv("BUILDCACHE_MODE", "auto")
    assert copy().stored and copy().hit and os.stat("out").st_nlink == 1


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_a_depfile_adds_headers_and_going_back_hits_again(tmp_path, compiler):
    need_programs(compiler)
    first, second = (
        {"inc dir/h.h": b"#define N 1\n"},
        {"inc dir/h.h": b'#include "n.h"\n', "inc dir/n.h": b"#define N 2\n"},
    )

    def build(checkout, headers):
        folder = write(
            tmp_path / checkout, {"a.c": b'#include <stdio.h>\n#include "h.h"\nint n = N;\n'} | headers
        )
        command = [compiler, "-MD", "-MP", f"-I{folder}/inc dir", "-c", "a.c"]
        result = run(command, inputs=["a.c"], outputs=["a.o"], depfile="a.d", cwd=folder, explain=True)
        made = [(folder / name).read_bytes() for name in ("a.o", "a.d")]
        sh(command, cwd=folder)
        assert made[0] == (folder / "a.o").read_bytes()
        assert (
            made[1].replace(b"\\\n", b"").split()
            == (folder / "a.d").read_bytes().replace(b"\\\n", b"").split()
        )
        return result.explanation

    assert build("one", first) == ["miss: this command has not run here before"]
    assert build("one", second) == ["miss: input inc dir/h.h changed"]
    assert build("one", first) == build("one", second) == build("other $ place", first) == ["hit"]
    assert build("one", {"inc dir/n.h": b"#define N 3\n"}) == ["miss: input inc dir/n.h changed"]


@pytest.mark.parametrize(
    ("script", "options"),
    [
        ("cp in out; echo edited > in", {}),
        ("cp in old; echo edited > in; cp in out; cp old in", {}),
        ("cp in out; touch src/new", {"inputs": ["src"]}),
        ("echo 'out: src/a.txt' > dep; cp in out; echo edited > src/a.txt", {"depfile": "dep"}),
    ],
)
def test_an_input_edited_while_the_command_runs_is_not_stored(cache, script, options):
    result = run(shell(script), **{"inputs": ["in"], "outputs": ["out"], "explain": True} | options)
    assert not result.stored and "the command ran" in result.explanation[-1] and cache.stats().entries == 0


@pytest.mark.parametrize(
    ("script", "options", "warning"),
    [
        ("true", {}, "did not write its output"),
        ("touch out", {"depfile": "in"}, "did not write its depfile"),
        ("touch out; echo junk > dep", {"depfile": "dep"}, "is not a depfile"),
        ("touch link/x", {"outputs": ["link"]}, "symlink that the command did not make"),
    ],
)
def test_a_command_that_does_not_do_as_declared_is_not_stored(caplog, script, options, warning):
    write(".", {"link": Link("src")})
    result = run(shell(script), **{"outputs": ["out"]} | options)
    assert (result.returncode, result.stored) == (0, False) and warning in caplog.text


def test_a_failure_is_not_stored_and_its_status_is_ours(runs):
    for _ in range(2):
        assert (
            cli("run", "-o", "out", "--", *shell("touch out; echo no >&2; exit 42"), status=42).stderr
            == "no\n"
        )
    assert runs() == 2
    cli("run", "--", *shell("kill -SEGV $$"), status=-signal.SIGSEGV)
    assert "cannot run 'no-such-tool'" in cli("run", "--", "no-such-tool", status=127).stderr
    cli("run", "--", "./in", status=126)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGHUP"])
def test_signals_reach_the_command_and_an_interrupted_one_is_not_stored(cache, name):
    script = "trap 'echo caught; touch out; exit 0' TERM INT HUP; echo ready; while :; do sleep 0.01; done"

    def reset():
        signal.signal(signal.Signals[name], signal.SIG_DFL)

    with start("-o", "out", "--", *shell(script), start_new_session=True, preexec_fn=reset) as process:
        assert process.stdout.readline() == b"ready\n"
        process.send_signal(signal.Signals[name])
        assert process.stdout.read() == b"caught\n"
    assert process.returncode == 0 and cache.stats().entries == 0


def test_a_linked_output_is_unshared_before_an_incremental_tool_rewrites_it():
    cache, command = Cache(mode="hardlink"), shell("mkdir -p dir; cat in >> out; cat in >> dir/log")
    run(command, inputs=["in"], outputs=["out", "dir"], cache=cache)
    assert os.stat("out").st_nlink > 1
    write(".", {"in": b"+more"})
    run(command, inputs=["in"], outputs=["out", "dir"], cache=cache)
    assert Path("out").read_bytes() == read("dir")["log"] == b"input+more" and not cache.verify().damaged


def test_identical_commands_started_together_run_once(fresh, runs):
    folders = [fresh({"in": b"input"}) for _ in range(5)]
    command = ["-i", "in", "-o", "out", "--", *shell("sleep 0.5; cp in out; echo done")]
    processes = [start(*command, cwd=folder) for folder in folders]
    assert [process.communicate()[0] for process in processes] == [b"done\n"] * 5 and runs() == 1
    assert all((folder / "out").read_bytes() == b"input" for folder in folders)
    assert not os.listdir(Cache().root / "state/locks")


def test_a_holder_that_dies_frees_the_others(runs):
    command = ["--", *shell("mkdir first 2>/dev/null && sleep 60; echo done")]
    with start(*command, start_new_session=True) as holder:
        wait_for(Path("first").exists)
        waiter = start(*command)
        time.sleep(0.5)
        assert runs() == 1
        holder.kill()
        assert waiter.communicate(timeout=30)[0] == b"done\n"
        os.killpg(holder.pid, signal.SIGKILL)


@pytest.mark.parametrize(("script", "outputs"), [("echo $$ > out", ["out"]), ("echo $$", [])])
def test_recheck_reports_a_rule_that_is_not_reproducible(runs, caplog, script, outputs):
    run(shell(script), outputs=outputs)
    assert run(shell(script), outputs=outputs, recheck=0).hit and runs() == 1
    result = run(shell(script), outputs=outputs, recheck=1)
    assert (result.returncode, result.reproducible, runs()) == (
        0,
        False,
        2,
    ) and "not reproducible" in caplog.text


def test_one_variable_turns_caching_off(runs, monkeypatch):
    copy()
    monkeypatch.setenv("BUILDCACHE_ENABLED", "false")
    assert not copy().hit and runs() == 2


def test_standard_input_is_never_the_cause_of_a_wrong_hit(runs):
    assert [cli("run", "--", *shell("head -1"), input=text).stdout for text in ("a\n", "b\n")] == [
        "a\n",
        "b\n",
    ]
    assert cli("run", "--", *shell("head -1")).stdout == ""
    with start("--", *shell("head -1"), stdin=subprocess.PIPE) as slow:
        wait_for(lambda: runs() == 4)
        slow.stdin.write(b"late\n"), slow.stdin.flush()
        assert slow.stdout.read() == b"late\n"
        slow.wait()
    for name, expected in (("in", "input"), ("src/a.txt", "a"), ("in", "input")):
        with open(name) as file:
            assert cli("run", "--", *shell("head -1"), stdin=file).stdout == expected
    assert runs() == 6


@pytest.mark.parametrize("undone", [False, True])
def test_a_file_on_standard_input_that_is_edited_meanwhile_is_not_stored(cache, undone):
    script = "printf other > in; cat" + "; printf input > in" * undone
    with open("in") as file:
        said = cli("run", "--", *shell(script), stdin=file)
    assert said.stdout == "other" and "standard input changed" in said.stderr and not cache.stats().entries


def test_a_command_that_ignores_an_open_pipe_is_cached_and_leaves_its_data(runs):
    need_linux("inotify")
    script = 'printf "1\\n2\\n3\\n" | while read n; do "$@"; done'
    assert sh(["sh", "-c", script, "sh", *COMMAND, "run", "--", *shell("echo x")]).stdout == "x\n" * 3
    assert runs() == 1


def test_a_reader_that_leaves_early_ends_the_command_quietly(cache):
    result = sh(f"{sys.executable} -m buildcache run -- yes | head -1")
    assert (result.stdout, result.stderr) == ("y\n", "") and cache.stats().entries == 0


def test_a_cache_that_cannot_be_written_does_not_fail_the_command():
    result = cli("--root", "in/below-a-file", "run", "-o", "out", "--", *shell("touch out; echo ran"))
    assert result.stdout == "ran\n" and len(result.stderr.splitlines()) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"inputs": ["typo"]},
        {"inputs": "in"},
        {"outputs": ["."]},
        {"outputs": ["a", "a/b"]},
        {"recheck": 2},
        {"env": ["A=1"]},
        {"env": ["A,B"]},
    ],
)
def test_a_callers_mistake_runs_nothing(runs, options):
    with pytest.raises(UsageError):
        copy(**options)
    assert runs() == 0


def test_every_spelling_of_the_options_gives_the_same_key(runs):
    for options in (
        ["-i", "in", "-o", "out", "--"],
        ["--input=./in", "--output", "out", "--"],
        ["-iin", "-oout"],
    ):
        cli("run", *options, *shell("cp in out"))
    assert runs() == 1


@pytest.mark.parametrize("mode", ["copy", "hardlink"])
def test_an_output_that_standard_output_is_redirected_to_is_filled_and_never_replaced(runs, mode):
    command = [*COMMAND, "run", "--mode", mode, "-i", "in", "-o", "out", "--", *shell("cat in")]
    for text in ("1", "2", "1"):
        write(".", {"in": text.encode()})
        sh(["sh", "-c", '{ printf "<"; "$@"; printf ">"; } > out', "sh", *command])
        assert Path("out").read_text() == f"<{text}>"
    assert runs() == 2


@pytest.mark.parametrize("base_dir", [None, ".."])
def test_a_file_that_the_command_finds_above_the_base_is_never_another_checkouts(fresh, runs, base_dir):
    command = shell('header=$(cd ..; pwd)/include/n.h; cp "$header" out; echo "out: $header" > dep')
    for text in (b"1", b"2", b"1"):
        folder = fresh({"include/n.h": text, "docs/.keep": b""}) / "docs"
        run(command, outputs=["out"], depfile="dep", cwd=folder, base_dir=base_dir)
        assert (folder / "out").read_bytes() == text and str(folder.parent) in (folder / "dep").read_text()
    assert runs() == (2 if base_dir else 3)


def test_a_folder_that_several_symlinks_lead_to_is_walked_once():
    write(".", {f"libs/{a}/deps/{b}": Link(f"../../{b}") for a in range(14) for b in range(14)})
    assert copy(inputs=["libs"]).stored and copy(inputs=["libs"]).hit
    write(".", {"libs/3/deps/4": Link("../../5")})
    assert not copy(inputs=["libs"]).hit


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows the original environment")
@pytest.mark.parametrize("option", ["--env=LC_CTYPE", "--trace"])
def test_the_command_gets_the_locale_that_was_given(option):
    need_linux("/proc")
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("LC_", "LANG"))}
    for given in ({"LC_CTYPE": "C.UTF-8"}, {}, {"LANG": "C"}, {"LC_CTYPE": "C"}, {"LC_CTYPE": ""}):
        said = cli("run", option, "--", "sh", "-c", "echo ${LC_CTYPE-unset}", env=plain | given)
        assert said.stdout == given.get("LC_CTYPE", "unset") + "\n"


@pytest.mark.parametrize("options", [{"outputs": ["out"]}, {"trace": True}])
def test_explain_says_that_a_result_serves_another_directory_alone(fresh, options):
    for folder in (fresh(), fresh()):
        result = run(portable("echo $PWD > out"), cwd=folder, explain=True, **options)
    for line in (result.explanation[0], *(each for each in result.explanation if "alone" in each)):
        assert "since 'out' holds that path: have the tool write relative paths" in line


@posix_only("pipes that do not block")
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_full_pipe_that_does_not_block_loses_nothing(unbuffered):
    for _ in ("miss", "hit"):
        reading, writing = os.pipe()
        os.set_blocking(writing, False)
        command = [*COMMAND, "run", "--", *shell("head -c 1000000 /dev/zero")]
        env = os.environ | {"PYTHONUNBUFFERED": unbuffered}
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=writing, env=env) as process:
            wait_for(lambda: not select.select([], [writing], [], 0)[1])  # noqa: B023
            os.close(writing)
            with open(reading, "rb") as file:
                assert len(file.read()) == 1_000_000
        assert process.returncode == 0
