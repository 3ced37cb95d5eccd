"""Each cause for which a result is not stored. A mutant takes out its `raise`, and runs the case by name."""

import os
import signal
from pathlib import Path

import pytest

from buildcache.run import recorder, run
from buildcache.step import refusals
from tests.support import Link, bash, need_linux, posix_only, read, shell, write

pytestmark = pytest.mark.usefixtures("runs", "project")

DEPFILE = "--depfile dep"
# The refusal, the options, the script, the shell around it, and what the user is told.
CASES = [
    ("Failed", "", "exit 1", "{} || true", "the command failed"),
    ("Failed", "", "trap '' USR1; kill -USR1 $PPID; sleep 0.1", "{}", "was interrupted"),
    ("Failed", "", "trap '' PIPE; sleep 0.2; echo late; true", "{} | true", "could not be passed on"),
    ("Undeclared", "", "touch made", "{} made", "no file is declared"),
    ("InputIsOutput", "-i in -o in", "echo new > in", "{}", "both an input and an output"),
    ("InputIsOutput", "-i in --depfile in", "echo out: > in", "{}", "both an input and an output"),
    ("InputIsOutput", "-i ./src/../in -o 'i*'", "echo new > in", "{}", "both an input and an output"),
    ("OutputAmongInputs", "-i src -o src/a.txt", "echo new > src/a.txt", "{}", "lay among the inputs"),
    ("InputChanged", "-i in", "echo new > in", "{}", "input in changed while"),
    ("DiscoveredInputChanged", DEPFILE, "echo out: in > dep; echo new > in", "{}", "/in' changed while"),
    ("DiscoveredInputChanged", DEPFILE, "echo out: lib/c.md > dep; mv src lib", "{}", "/lib' changed while"),
    ("OutputMissing", "-o out", "true", "{}", "did not write its output"),
    ("StaleOutput", "-o in", "true", "{}", "older than the command"),
    ("StaleLink", "-o link", "touch link/x", "{}", "symlink that the command did not make"),
    ("NotCleaned", "--clean -o 'i[no]'", "echo new >> in", "{}", "delete it yourself"),
    ("MoreThanBytes", "-o out", "echo > out; chmod u+s out", "{}", "a set-id bit"),
    ("OutputOpen", "-o out", "exec > out 2>&1; setsid sleep 5 &", "{}", "still open for writing"),
    ("LeftRunning", "", "sleep 5 &", "{}", "left a process running"),
    ("StdinChanged", "", "cp in was; echo > in; cp was in", "{} < in", "standard input changed"),
    ("ReadPipe", "", "cat", "{} < <(echo text)", "read the pipe"),
    ("ReadTerminal", "", "read line", 'echo text | script -qec "{}" /dev/null', "read its terminal"),
    ("UsedDescriptor", "", "cat <&3", "{} 3< <(echo text)", "inherited descriptor 3"),
    ("WroteItsRedirection", "-o log", "echo more >> log", "{} >> log", "use two files"),
    ("DepfileNotWritten", DEPFILE, "true", "{}", "did not write its depfile"),
    ("NotADepfile", DEPFILE, "echo junk > dep", "{}", "is not a depfile"),
    ("NoFile", DEPFILE, "echo out: src > dep", "{}", "which is a directory"),
]


@pytest.mark.parametrize(
    ("options", "script", "around", "said"), [pytest.param(*case[1:], id=case[0]) for case in CASES]
)
def test_nothing_is_stored_and_a_line_says_why(cache, options, script, around, said):
    if said == "still open for writing":
        need_linux("leases")
    write(".", {"link": Link("src"), "script": script.encode()})
    command = f"buildcache run --explain {options} -- sh -c '. ./script'"
    assert said in bash(around.format(command)) and not cache.stats().entries


def test_LogNotKept(cache, monkeypatch):
    monkeypatch.setattr(recorder, "MOST_BYTES", 10)
    result = run(shell("seq 100"), explain=True)
    assert "printed more than" in result.explanation[-1] and len(result.stdout.split()) == 100


@posix_only("SIGCHLD")
def test_StatusLost():
    from concurrent.futures import ThreadPoolExecutor

    before = signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    try:
        with ThreadPoolExecutor() as threads:
            result = threads.submit(run, shell("exit 1"), explain=True).result()
    finally:
        signal.signal(signal.SIGCHLD, before)
    assert "exit status was lost" in result.explanation[-1]


def test_NotReproducible_beside_a_stored_result_keeps_the_text_of_that_one():
    """An open pipe that the first run never had forces a second."""
    need_linux("inotify")
    step = "buildcache run --explain -o out -- sh -c 'echo $$ | tee out' > printed"
    assert "not reproducible" in bash(f"mkfifo pipe; {step}; {step} 0<> pipe")
    bash(f"rm out; {step}")
    assert Path("printed").read_bytes() == read(".")["out"]


def test_NotReproducible_when_another_process_stores_meanwhile(cache, fresh, monkeypatch):
    from buildcache.session import writes

    def build(folder):
        with cache.rule("step", outputs=["out"], cwd=folder) as rule:
            write(folder, {"out": os.urandom(8)})
        return rule

    def raced(*arguments):
        monkeypatch.undo()
        build(fresh())
        return writes.store_artifacts(*arguments)

    monkeypatch.setattr(writes, "store_artifacts", raced)
    assert "came out differently" in build(fresh()).reason


def test_OutputAmongInputs_that_are_added_as_it_runs(cache):
    with cache.rule("step", outputs=["src/deep"], discover=True) as rule:
        write(".", {"src/deep/b.txt": b"new"}), rule.add_inputs(["src"])
    assert "lay among the inputs" in rule.reason


def test_every_refusal_has_a_case():
    tested = "".join(path.read_text("utf-8") for path in Path(__file__).parent.glob("test_*.py"))
    kinds = {each.__name__ for each in refusals.Refusal.__subclasses__()} - {"Untraceable"}
    assert not [kind for kind in kinds if f'("{kind}"' not in tested and f"test_{kind}" not in tested]


def test_DiscoveredInputChanged_by_a_file_that_left_an_added_folder(cache):
    with cache.rule("step", outputs=["out"], discover=True) as rule:
        write(".", {"out": b"built"}), rule.add_inputs(["src"])
        os.unlink("src/a.txt")
    assert "/src' changed while" in rule.reason
