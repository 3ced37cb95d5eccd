"""`run --trace` on real commands: what it sees, what it refuses, and that it never breaks one."""

import ctypes
import os
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from buildcache import Cache
from buildcache.cache import session_of
from buildcache.format.entries import Entry
from buildcache.format.hashing import FILE
from buildcache.format.nodes import Node
from buildcache.step import manifests
from buildcache.trace.analysis import findings
from tests.support import (
    COMMAND,
    FOLDER,
    Executable,
    Link,
    cli,
    need_programs,
    read,
    sh,
    wait_for,
    write,
)
from tests.support.machine import as_user
from tests.support.machine import traced as straced
from tests.trace.tracing import python, start, trace


@pytest.mark.parametrize(
    "script",
    [
        "cp in out",
        "cat src/* > tmp; mv tmp out",
        "mkdir -p o/p; cp in o/p",
        "rm -rf o; mkdir o; ls . > o/names",
    ],
)
def test_a_command_hits_over_its_own_outputs_after_a_clean_and_in_another_checkout(project, fresh, script):
    sources = read(project)
    assert trace(script).stored and trace(script).returncode == 0
    built = read(project)
    for folder in (project, fresh(sources), write(fresh() / "deeper/still", sources)):
        assert trace(script, cwd=folder).hit and read(folder) == built


@pytest.mark.parametrize(
    ("script", "mine"),
    [
        ("[ -e out ] || cp in out", {"out": b"mine"}),
        ("set -C; echo new > out", {"out": b"mine"}),
        ("cp -b in out", {"out": b"mine"}),
        ("cp in tmp; mv -n tmp out", {"out": b"mine"}),
        ("if [ -e out ]; then old=$(cat out); fi; echo $old new > out", {"out": b"mine"}),
        ("old=$(cat i* o*); echo $old > out", {"out": b"mine"}),
        ("[ -e stamp ] || { echo > stamp; echo new > out; }", {"stamp": b"\n", "out": b"mine"}),
        ("[ -e d/out ] || { mkdir -p d; echo new > d/out; }", {"d/out": b"mine"}),
        ("mkdir d && echo new > d/out", {"d/out": b"mine"}),
        ("mkdir d && echo new > out", {"d": FOLDER, "out": b"mine"}),
        ("mkdir d && echo new > d/out", {"d": FOLDER}),
    ],
)
def test_a_command_that_saw_no_output_runs_again_when_something_else_is_there(project, fresh, script, mine):
    sources = read(project)
    assert trace(script).stored and trace(script, cwd=fresh(sources)).hit
    real, cached = fresh(sources | mine), fresh(sources | mine)
    status = sh(script, cwd=real, check=False).returncode
    result = trace(script, cwd=cached)
    assert (result.hit, result.returncode, read(cached)) == (False, status, read(real))


def test_a_hit_only_creates_a_folder_that_the_command_made():
    script = "mkdir -p logs; echo > logs/run.log"
    options = {"exclude": ["**/*.log"], "outputs": ["!**/*.log"]}
    assert trace(script, **options).stored and trace(script, **options).stored
    write(".", {"logs/other.log": b"mine"})
    assert trace(script, **options).hit and Path("logs/other.log").read_bytes() == b"mine"


def test_a_file_that_another_step_puts_in_a_new_folder_is_not_stored():
    script = "mkdir -p o/gen; echo ready; until [ -e ../go ]; do sleep 0.01; done"
    command = ["run", "--trace", "--explain", "--exclude", "../go", "--", "sh", "-c", script]
    with subprocess.Popen([*COMMAND, *command], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        write(".", {"o/gen/theirs": b"stale", "../go": b""})
    sh("rm -r o")
    assert "buildcache: hit" in cli(*command).stderr and read("o") == {"gen": FOLDER}


@pytest.mark.parametrize("exclude", ["**/*.js", "build", "build/**"])
def test_an_exclusion_never_drops_an_output(exclude):
    for _ in range(2):
        result = trace("mkdir -p build; cp in build/a.js", exclude=[exclude])
        assert read("build") == {"a.js": b"input"}
        sh("rm -r build")
    assert result.hit


def test_a_log_in_the_base_is_left_out_only_as_an_output():
    script = "echo src/* > out; echo ran >> src/run.log"
    write(".", {"src/run.log": b"old"})
    assert not trace(script, exclude=["**/*.log"]).stored
    assert trace(script, outputs=["!**/*.log"]).stored
    write(".", {"src/run.log": b"mine"})
    assert trace(script, outputs=["!**/*.log"]).hit and Path("src/run.log").read_bytes() == b"mine"


@pytest.mark.parametrize(
    ("script", "output"),
    [
        ("cat in >> o.log", "o.log"),
        ("ls > names; cat in >> o.log", "*.log"),
        ("cat html/state; mkdir html; cp in html/state", "html"),
    ],
)
def test_what_clean_would_remove_counts_as_absent(project, script, output):
    assert trace(script, outputs=[output], clean=True).stored
    built = read(project)
    write(".", {"html/state": b"old", "html/x": b""} if output == "html" else {"o.log": b"old"})
    assert trace(script, outputs=[output], clean=True).hit and read(project) == built
    assert not trace(script, outputs=[output]).hit


def test_an_archive_keeps_its_other_members():
    need_programs("ar")
    assert trace("ar rcs l.a in").stored
    os.unlink("l.a")
    trace("ar rcs l.a src/a.txt"), trace("ar rcs l.a in")
    assert sh("ar t l.a").stdout.split() == ["a.txt", "in"]


def test_filling_an_empty_file_does_not_show_that_a_full_one_is_replaced():
    for text, expected in ((b"", b"input"), (b"mine", b"mine")):
        write(".", {"out": text})
        trace("[ -s out ] || cp in out")
        assert Path("out").read_bytes() == expected


def test_a_result_that_found_its_folder_there_misses_once_without_it():
    script, hits = "mkdir -p o; echo > o/a", []
    os.mkdir("o")
    for _ in range(3):
        hits.append(trace(script).hit)
        sh("rm -r o")
    assert hits == [False, False, True]


@pytest.mark.parametrize(
    ("script", "change", "explanation"),
    [
        ("cat in", lambda: write(".", {"in": b"INPUT"}), "input in changed"),
        ("test -x in; echo $?", lambda: os.chmod("in", 0o755), "input in changed"),
        ("test -e no; echo $?", lambda: write(".", {"no": b""}), "path no is new"),
        ("echo src/*", lambda: write("src", {"b": b""}), "listing src changed"),
        ("cat link", lambda: write(".", {"link": Link("src/a.txt")}), "path link changed"),
        (
            "./tool",
            lambda: write(".", {"shell": Executable(Path("/bin/sh").read_bytes() + b"!")}),
            "input shell changed",
        ),
        ("echo $FLAVOUR", lambda: os.environ.update(FLAVOUR="b"), "variable FLAVOUR changed"),
        ("test -e ../near; echo $?", lambda: write("..", {"near": b""}), "path ../near is new"),
    ],
)
def test_any_change_is_a_miss_that_explain_names(monkeypatch, script, change, explanation):
    monkeypatch.setenv("FLAVOUR", "a")
    write(
        ".",
        {
            "link": Link("in"),
            "tool": Executable(b"#!./shell\n"),
            "shell": Executable(Path("/bin/sh").read_bytes()),
        },
    )
    trace(script)
    write(".", {"unrelated": b""}), os.utime("in")
    assert trace(script).hit
    change()
    assert f"miss: {explanation}" in trace(script).explanation


def test_a_search_through_every_folder_above_is_made_again_from_a_deeper_checkout(tmp_path):
    script = 'd=$PWD; while [ "$d" ]; do d=${d%/*}; [ ! -e "$d/wanted.cfg" ] || echo found; done'
    assert trace(script).stored
    deep = write(tmp_path / "far" / "/".join("x" * len(tmp_path.parts)) / "y/z", {".git/HEAD": b""})
    assert trace(script, cwd=deep).hit
    write(tmp_path, {"far/wanted.cfg": b""})
    assert trace(script, cwd=deep).stdout == b"found\n"


def test_a_file_beside_the_checkout_counts_by_its_place_from_there(tmp_path):
    for text in (b"1", b"2"):
        folder = write(tmp_path / text.decode(), {"shared/h": text, "co/.git/HEAD": b""})
        assert trace('cat "$(dirname "$PWD")/shared/h"', cwd=folder / "co").stdout == text


def test_a_module_counts_by_its_source_though_python_reads_only_its_bytecode(monkeypatch):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    outside = write("../library", {"m.py": b"print(1)"})
    command = [sys.executable, "-S", "-c", f"import sys; sys.path.append('{outside.resolve()}'); import m"]
    sh(command)
    assert trace(command).stored and trace(command).hit
    os.utime(write(outside, {"m.py": b"print(2)"}) / "m.py", (1, 1))
    assert trace(command).stdout == b"2\n"


def test_what_stale_bytecode_printed_is_not_stored(monkeypatch):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    command, second = [sys.executable, "-S", "-c", "import m"], 10**18
    os.utime(write(".", {"m.py": b"print(1)"}) / "m.py", ns=(second, second))
    sh(command)
    os.utime(next(Path("__pycache__").iterdir()), ns=(second, second + 10**8))
    os.utime(write(".", {"m.py": b"print(2)"}) / "m.py", ns=(second, second + 2 * 10**8))
    stale = trace(command)
    assert stale.stdout == b"1\n" and "has changed since" in stale.explanation[-1]
    sh("rm -r __pycache__")
    assert trace(command).stdout == b"2\n" and trace(command).hit


def test_a_tool_that_goes_by_times_is_not_served_a_stale_result():
    need_programs("make")
    write(".", {"Makefile": b"out: in\n\tcp in out\n"})
    sh("make")
    assert trace(["make"]).stored
    os.utime(write(".", {"in": b"INPUT"}) / "out", (1, 1))
    assert not trace(["make"]).hit and Path("out").read_bytes() == b"INPUT"


def test_a_static_program_is_seen_and_a_header_that_shadows_another_is_a_miss():
    need_programs("gcc")
    source = (
        b'#include <stdio.h>\n#include "n.h"\nint main(void) { return N + getc(fopen("in", "r")) < 0; }\n'
    )
    write(".", {"a.c": source, "first/.keep": b"", "second/n.h": b"#define N 1\n"})
    command = ["gcc", "-static", "-Ifirst", "-Isecond", "a.c", "-o", "a"]
    assert trace(command).stored and trace(command).stored and trace(command).hit
    write(".", {"first/n.h": b"#define N 2\n"})
    assert "miss: path first/n.h is new" in trace(command).explanation
    assert trace(["./a"]).stored and trace(["./a"]).hit
    write(".", {"in": b"INPUT"})
    assert not trace(["./a"]).hit


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("sed -i s/i/I/ in", "in' in place"),
        ("echo more >> in", "in' in place"),
        ("rm in", "deleted"),
        ("echo > ../outside", "outside"),
        ("mkfifo left", "left"),
        ("ln in twin; echo > twin", "in' changed"),
        (python("socket.socket().connect_ex(('127.0.0.1', PORT))"), "connect"),
        (python("socket.socket(socket.AF_UNIX).bind(b'\\0own'); socket.socket().listen()"), "listen"),
        (python("socket.socket(type=socket.SOCK_DGRAM)"), "datagram"),
        (python("socket.socket(socket.AF_UNIX).connect('../live')"), "live"),
        (python("ctypes.CDLL(None).syscall(1000)"), "number 1000"),
        (python("ctypes.CDLL(None).chroot(None)"), "chroot"),
        ([*COMMAND, "run", "--trace", "--", "cp", "in", "out"], "the cache itself"),
    ],
)
def test_what_cannot_be_explained_still_runs_and_is_refused_in_one_line(cache, command, named):
    with socket.create_server(("127.0.0.1", 0)) as server, socket.socket(socket.AF_UNIX) as live:
        live.bind("../live"), live.listen()
        words = ["sh", "-c", command] if isinstance(command, str) else command
        said = cli(
            "run", "--trace", "--", *(word.replace("PORT", str(server.getsockname()[1])) for word in words)
        )
    lines = said.stderr.splitlines()
    assert (
        lines[-1].startswith("buildcache: not stored: ") and named in lines[-1] and cache.stats().entries == 0
    )
    if "--trace" in words:
        assert "being traced already" in lines.pop(0) and Path("out").exists()
    assert len(lines) == 1


@pytest.mark.parametrize(
    "script", ["{} cat <(echo 1)", "{} sh -c 'cat <&3' 3< <(echo 1)", "{} sh -c 'cat <&3' 3< one"]
)
def test_data_that_comes_through_an_inherited_descriptor_is_refused(script):
    write(".", {"one": b"1\n"})
    result = sh(["bash", "-c", script.format(" ".join([*COMMAND, "run", "--trace", "--"]))])
    assert result.stdout == "1\n" and "inherited" in result.stderr


def test_a_program_for_another_system_call_table_is_refused():
    need_programs("gcc")
    write(".", {"a.c": b"#include <unistd.h>\nint main(void) { syscall(0x40000000 + 39); return 0; }"})
    sh("gcc a.c -o a")
    assert "cannot follow" in trace(["./a"]).explanation[-1]


def test_memory_that_cannot_be_read_is_refused(public):
    def work():
        # A process that has changed its user is sealed too, until it says otherwise.
        ctypes.CDLL(None).prctl(4, 1)
        os.chdir(write(public, {"sealed": Executable(Path("/bin/cat").read_bytes()), "in": b""}))
        os.chmod("sealed", 0o111)  # The kernel lets nobody look into such a program.
        with Cache(public / "cache") as cache:
            return [
                trace([program, "in"], cache=cache).explanation[-1] for program in ("/bin/cat", "./sealed")
            ]

    trace("true")  # It loads the modules while they can be read.
    plain, sealed = as_user(work)
    assert plain.startswith("declare it") and "cannot be read" in sealed


@pytest.mark.parametrize(
    "command",
    [
        python("socket.socket(socket.AF_UNIX).connect_ex('absent')"),
        python(
            "assert ctypes.CDLL(None, use_errno=True).syscall(425, 1, 0) < 0 and ctypes.get_errno() == 38"
        ),
        "t=$(mktemp -d); cp in $t/x; cat $t/x /proc/self/stat /dev/null > /dev/null; rm -r $t",
        "echo >> ../log",
    ],
)
def test_what_does_not_count_is_stored(command):
    assert trace(command, exclude=["../log"]).stored and trace(command, exclude=["../log"]).hit


def test_explain_audits_a_declared_step():
    for _ in ("miss", "hit"):
        lines = trace("cat in src/a.txt > out; echo > extra", inputs=["src"], outputs=["out"]).explanation
        assert lines[1:3] == ["undeclared input in", "undeclared output extra"]
    assert trace("cat in > out", inputs=["in"], outputs=["out"]).explanation[1:] == []


def test_explain_prints_a_declaration_that_can_be_pasted_and_leaves_out_installed_files():
    write(".", {"a b": b"1", "-x": b"2", "env/pyvenv.cfg": b"", "env/lib/m": b"", "node_modules/p/i.js": b""})
    script = "mkdir -p site/sub; cat src/* 'a b' ./-x env/lib/* node_modules/p/* > site/sub/all; echo > log"
    lines = {trace(script).explanation[-1] for _ in range(3)}
    assert lines == {"declare it with -i ./-x -i 'a b' -i src -o log -o site"}
    line = f"buildcache run --explain {lines.pop().partition('with ')[2]} -- sh -c {shlex.quote(script)}"
    assert "buildcache: hit" in sh(f"{line}; rm -r site log; {line}").stderr
    assert "buildcache: hit" not in sh(f"touch src/new; {line}").stderr


def test_a_declaration_names_the_symlinks_that_were_followed_and_warns_of_absent_files():
    write(".", {"current": Link("in")})
    absent, declaration = trace("cat current local.cfg > out; true").explanation[-2:]
    assert "local.cfg" in absent and declaration == "declare it with -i current -i in -o out"
    assert "undeclared input current" in trace("cat current > o", inputs=["in"], outputs=["o"]).explanation
    assert trace("cat current > p", inputs=["current"], outputs=["p"]).explanation[1:] == []


def test_the_time_that_touch_copies_from_a_file_counts():
    script = "cat in > new; touch -r in new; mv -u new out; rm -f new"
    for year, expected in ((30, b"old"), (40, Path("in").read_bytes())):
        write(".", {"out": b"old"})
        os.utime("out", (35 * 365 * 86400,) * 2)
        os.utime("in", (year * 365 * 86400,) * 2)
        trace(script)
        assert Path("out").read_bytes() == expected


@pytest.mark.parametrize("name", ["%up/escaped", "%root/tmp/escaped", "link/escaped"])
def test_a_hit_writes_only_below_the_base(cache, name):
    write(".", {"link": Link("..")})
    key = trace("echo > out").key
    session_of(cache).storage.write_entry(Entry(key, [Node.of(name, FILE, b"")], None, {}), replace=True)
    assert not trace("echo > out").hit and not Path("../escaped").exists()


@pytest.mark.parametrize("probe", ["junk", "input ", "input " + "x" * 5000, "path a\0"], ids=len)
def test_a_recorded_list_of_paths_is_untrusted(cache, monkeypatch, probe):
    monkeypatch.setattr(manifests, "read", lambda step, key: iter([[probe]]))
    assert trace("echo ran").stdout == b"ran\n"


def test_traced_results_travel_to_a_remote_and_stay_in_pools(tmp_path):
    with Cache(tmp_path / "ci", remote=f"file://{tmp_path}/remote", remote_write=True) as ci:
        trace("cat in > out", cache=ci)
    with Cache(remote=f"file://{tmp_path}/remote") as laptop, laptop.pool("kept"):
        assert trace("cat in > out", cache=laptop).hit
    Cache().clear()
    assert trace("cat in > out").hit


def test_status_and_signals_are_the_commands():
    cli("run", "--trace", "--", "sh", "-c", "exit 7", status=7)
    cli("run", "--trace", "--", "sh", "-c", "kill -SEGV $$", status=-signal.SIGSEGV)
    cli("run", "--trace", "--", "no-such-tool", status=127)
    with start("trap 'cat in; exit 0' TERM; echo ready; while :; do sleep 0.01; done") as process:
        assert process.stdout.readline() == b"ready\n"
        process.terminate()
        assert process.stdout.read() == b"input"


def test_makes_job_server_reaches_the_command():
    need_programs("make")
    inner = "all: a b\na:\n\ttouch a.on; until [ -e b.on ]; do sleep 0.01; done\nb:\n\ttouch b.on\n"
    write(
        ".",
        {"inner.mk": inner.encode(), "Makefile": b"all:\n\t+buildcache run --trace -- $(MAKE) -f inner.mk\n"},
    )
    assert sh("timeout 20 make -j3").stderr == ""


@pytest.mark.parametrize("how", ["setsid", ""])
def test_a_process_that_is_left_running_goes_on_working_and_printing(how):
    with start(f"{how} sh -c 'until [ -e go ]; do sleep 0.02; done; cat in' &") as process:
        process.wait()
        Path("go").touch()
        assert process.stdout.read() == b"input"


def test_the_command_outlives_a_tracer_that_is_killed():
    with start("echo ready; until [ -e go ]; do :; done; cp in out") as process:
        process.stdout.readline()
        wait_for(
            lambda: len(Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()) == 2
        )
        process.kill()
    Path("go").touch()
    wait_for(Path("out").exists, 20)


def test_where_tracing_cannot_start_the_command_still_runs():
    trace("true")
    status, _ = straced(
        lambda: "cannot start" not in trace("cp in out").explanation[-1], "-e", "inject=seccomp:error=ENOSYS"
    )
    assert status == 0 and Path("out").exists()


def test_an_output_that_is_in_the_way_of_a_hit_is_named():
    command = ("run", "--trace", "--explain", "--", "sh", "-c", "echo >> log")
    cli(*command)
    assert "miss: output log is not as the stored run found it" in cli(*command).stderr


def test_a_result_that_encodes_a_file_with_the_checkouts_path_serves_that_checkout(fresh):
    for folder in (fresh({".git/HEAD": b""}), fresh({".git/HEAD": b""})):
        write(folder, {"config": os.fsencode(f"root={folder}/data")})
        assert (
            trace("base64 config > out", cwd=folder).stored and trace("base64 config > out", cwd=folder).hit
        )


def test_a_file_outside_that_leads_into_one_checkout_does_not_serve_another(fresh):
    first, second = (fresh({".git/HEAD": b"", "value": b"1"}) for _ in range(2))
    pointer = fresh({"pointer": os.fsencode(first / "value")}) / "pointer"
    assert trace(script := f'cat "$(cat {pointer})" > out', cwd=first).stored
    write(first, {"value": b"2"})
    assert not trace(script, cwd=second).hit and (second / "out").read_text() == "2"


@pytest.mark.parametrize(("script", "path"), [("cp in out", "in"), ("ls src > out", "src/new")])
def test_what_another_process_changes_before_it_is_hashed_is_not_stored(monkeypatch, script, path):
    judge = findings.judge
    monkeypatch.setattr(findings, "judge", lambda *call: (judge(*call), Path(path).write_text("other"))[0])
    result = trace(script)
    assert not result.stored and "changed while the command ran" in result.explanation[-1]


def test_a_write_through_a_second_hard_link_is_not_stored():
    os.link(write(".", {"out": b"old"}) / "out", "twin")
    assert "another hard link" in trace("echo new > out").explanation[-1]
