"""A traced command behaves as it does untraced, whatever signals come and whoever runs it."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from buildcache.trace.kernel import paths, signals
from tests.support import COMMAND, bash, need_programs, need_root, read, sh, wait_for, write
from tests.trace.tracing import compiled, python, trace

HANDLE = "void on(int n) {} void handle(int n) { sigaction(n, &(struct sigaction){.sa_handler = on}, 0); }\n"
LOOK = """void *look(void *none) {
    struct stat s;
    for (int n = 0; n < 3000; n++) if (stat("in", &s) || close(open("in", 0))) { perror("in"); exit(1); }
}\n"""
TIMER = "handle(SIGALRM); ualarm(100, 100);"
KILLER = "handle(SIGUSR1); int k = fork(); while (!k) { kill(getppid(), SIGUSR1); usleep(100); }"
COPIES = "mkdir o; for n in $(seq 100); do if [ -f in ]; then cp in o/$n & fi; done; wait"


@pytest.fixture
def no_ptrace(monkeypatch):
    monkeypatch.setattr(signals, "_ptrace", lambda *arguments: False)


@pytest.mark.parametrize("can_hold", [True, False])
def test_a_shell_starts_all_of_its_background_jobs(request, can_hold):
    need_programs("dash")
    can_hold or request.getfixturevalue("no_ptrace")
    assert trace(["dash", "-c", COPIES]).stored and len(os.listdir("o")) == 100


@pytest.mark.parametrize(
    "main",
    [
        f"{TIMER} look(0);",
        f"pthread_t t; {TIMER} pthread_create(&t, 0, look, 0); look(0); pthread_join(t, 0);",
        "handle(SIGALRM); if (!fork()) { ualarm(100, 100); look(0); } else { int s; wait(&s); return !!s; }",
        f"{KILLER} look(0); kill(k, SIGKILL); while (wait(0) < 0);",
    ],
    ids=["a timer", "threads", "a fork", "another process"],
)
def test_no_signal_makes_a_file_operation_fail(main):
    result = trace(compiled(f"{HANDLE}{LOOK} int main(void) {{ {main} return 0; }}"))
    assert (result.returncode, result.stderr, result.stored) == (0, b"", True)


@pytest.mark.parametrize(
    "call",
    ["read(p[0], p, 1)", 'open("pipe", 0)', "pause()", "waitpid(sleeper, 0, 0)"],
    ids=lambda call: call[:4],
)
@pytest.mark.parametrize(
    "cause", ["ualarm(50000, 0);", "if (!fork()) { usleep(50000); _exit(0); }"], ids=["timer", "child"]
)
def test_a_call_that_blocks_is_still_interrupted(call, cause):
    os.mkfifo("pipe")
    main = "int p[2], sleeper = fork(); if (!sleeper) { sleep(20); _exit(0); } pipe(p);"
    main += (
        f"handle(SIGALRM); handle(SIGCHLD); {cause} int is = {call} < 0 && errno == EINTR; kill(sleeper, 9);"
    )
    assert trace(compiled(f"{HANDLE} int main(void) {{ {main} return !is; }}")).returncode == 0


def test_a_command_that_cannot_be_shielded_runs_untraced_from_then_on(no_ptrace):
    tool = compiled(f"{HANDLE}{LOOK} int main(void) {{ {TIMER} look(0); }}")
    assert not trace(tool).stored
    again = trace(tool)
    assert again.returncode == 0 and "ran untraced" in again.explanation[-1]
    assert "ran untraced" not in trace(tool, force=True).explanation[-1]


def test_a_debugger_gets_its_process():
    child = "if (!fork()) _exit(!!ptrace(PTRACE_TRACEME, 0, 0, 0)); int s; while (wait(&s) < 0); return !!s;"
    assert trace(compiled(f"{HANDLE} int main(void) {{ handle(SIGCHLD); {child} }}")).returncode == 0


def test_a_held_shell_can_be_stopped_and_continued():
    script = "sh -c 'sleep 0.01 & wait; : > ready; kill -STOP $$; echo went on' & p=$!; "
    script += "until [ -e ready ] && grep -q '^State:.[Tt]' /proc/$p/status; do :; done; "
    script += "sleep 0.2; echo stopped; kill -CONT $p; wait"
    assert trace(script).stdout == b"stopped\nwent on\n"


def test_killing_buildcache_as_the_command_starts_leaves_nothing_waiting():
    need_programs("ps")
    for attempt in range(4):
        command = [*COMMAND, "run", "--trace", "--", "sh", "-c", f"sleep 0.1{attempt} & wait"]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True) as process:
            while (
                process.poll() is None
                and not Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text()
            ):
                pass
            time.sleep(attempt * 0.002)
            process.send_signal(signal.SIGKILL)
        wait_for(lambda: set(sh(f"ps -o state= -s {process.pid}", check=False).stdout.split()) <= {"Z"}, 20)


KILLED_AT_CALL_500 = """
import os, time
from buildcache.trace.kernel.listener import Listener
from buildcache.trace.kernel.syscalls import Table

script, calls = f"for each in {'x ' * 600}; do test -e $each; done; : > done", []
listener = Listener(Table(os.uname().machine), lambda *call: calls.append(call))
listener.spawn(["/bin/sh", "-c", script], ".", {}, {}, lambda child: None)
while len(calls) < 499:
    time.sleep(0.01)
time.sleep(0.3)
os.mkdir(f"handled {len(calls)}")
os.kill(os.getpid(), 9)
"""


def test_a_call_that_a_killed_tracer_had_just_received_is_answered():
    """The listener makes one ioctl to start, and two for each call. strace holds it as it receives one."""
    need_programs("strace")
    hold = ["strace", "-fqq", "-o", "log", "-e", "ioctl", "-e", "inject=ioctl:delay_exit=60s:when=1000"]
    with subprocess.Popen([*hold, "-b", "execve", sys.executable, "-c", KILLED_AT_CALL_500]) as process:
        try:
            wait_for(Path("handled 499").exists)
            time.sleep(0.2)
        finally:
            process.kill()
    wait_for(Path("done").exists, 20)


@pytest.mark.parametrize("script", ["./id -u > out", ". ./script"])
def test_a_setuid_program_keeps_its_privileges_or_is_not_stored(script):
    need_root(), need_programs("setpriv")
    shutil.copy(shutil.which("id"), write(".", {"script": b"./id -u > out"}))
    bash("chown 65534 id; chmod u+s id")
    step = f"setpriv --bounding-set -sys_admin buildcache run --trace -- sh -c '{script}'"
    assert "not stored" in bash(step) and (script[1] == " " or read(".")["out"] == b"65534\n")
    assert "not stored" in bash(step) and read(".")["out"] == b"65534\n"


def test_memory_that_takes_a_capability_to_read_names_it():
    need_root(), need_programs("setpriv")
    step = "buildcache run --trace -- setpriv --reuid 65534 /bin/true"
    assert "CAP_SYS_PTRACE" in bash(f"setpriv --bounding-set -sys_ptrace {step}")


def test_a_proc_of_another_pid_namespace_is_not_trusted():
    need_root(), need_programs("unshare")
    assert "needs a /proc" in bash("unshare -pf buildcache run --trace -- sh -c 'cd src; cat a.txt > out'")
    assert read("src")["out"] == b"a"


def test_workers_that_race_to_make_folders_lose_no_output():
    worker = "for n in $(seq 60); do until echo $0 2> /dev/null >> o/$n/$0; do mkdir -p o/$n; done; done"
    write(".", {"worker": worker.encode()})
    for _ in range(2):
        sh("rm -rf o")
        trace("for w in a b c; do sh -c '. ./worker' $w & done; wait")
        assert len(read("o")) == 180


def test_a_folder_is_listed_once_however_it_grows(monkeypatch):
    listed, names_in = [], paths.names_in
    monkeypatch.setattr(paths, "names_in", lambda folder: (listed.append(folder), names_in(folder))[1])
    os.mkdir("o")
    assert trace("for n in $(seq 50); do echo o/* > o/$n; done").stored
    assert listed.count(os.path.abspath("o")) == 1


@pytest.mark.parametrize("call", ["os.path.exists(name)", "ctypes.CDLL(None).unlink(name)"])
def test_the_limit_on_paths_covers_every_use(monkeypatch, call):
    monkeypatch.setattr(paths, "MOST_PATHS", 1000)
    result = trace(python(f"[{call} for name in map(b'%d'.__mod__, range(1001))]"))
    assert result.returncode == 0 and "more than 1,000 paths" in result.explanation[-1]


def test_a_command_with_a_seccomp_filter_of_its_own_runs_untraced_from_then_on():
    need_programs("strace")
    command = "strace -f --seccomp-bpf -e trace=openat -o log cat in"
    assert not trace(command).stored
    assert not trace(command).stored and b'"in"' in read(".")["log"]


def test_a_venv_outside_the_checkout_may_write_its_bytecode(monkeypatch):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    monkeypatch.setenv("PYTHONPATH", str(write("../packages", {"module.py": b""}).resolve()))
    for hit in (False, True):
        shutil.rmtree("../packages/__pycache__", ignore_errors=True)
        result = trace(python("import module"))
        assert (result.hit, result.stored) == (hit, not hit)
