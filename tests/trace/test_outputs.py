"""What a hit leaves, and over which earlier outputs it may."""

import os
import shlex
import sys
from pathlib import Path

import pytest

from tests.support import bash, need_programs, read, sh, tick, write
from tests.trace.tracing import trace


def hits(script, *sources, **options):
    found = []
    for text in sources:
        write(".", {"in": text.encode()})
        found.append(trace(script, **options).hit)
    return found


@pytest.mark.parametrize(
    "script",
    [
        "cp in out",
        "sort -o out in",
        "rm -f out; cat in > out",
        "mkdir -p o/p; cp in o/p/out",
        "rm -rf o; mkdir -p o/p; cp in o/p/$(cat in)",
        "mkdir -p o; rm -f o/*; cp in o/$(cat in)",
    ],
)
@pytest.mark.parametrize("clean", [False, True])
def test_going_back_leaves_what_a_run_would_and_hits_with_clean(project, fresh, script, clean):
    hits(script, "1", "2", clean=clean)
    real = fresh({"in": b"1", "src/a.txt": b"a", ".git/HEAD": b""} if clean else read(project) | {"in": b"1"})
    sh(script, cwd=real)
    assert hits(script, "1", clean=clean) == [True] or not clean
    assert read(project) == read(real) and hits(script, "1", "1", clean=clean)[1]


def test_a_blind_write_hits_over_anything_and_a_look_only_over_what_it_saw():
    assert hits("cat in > out", "1", "22", "1") == [False, False, True]
    script = "stat --printf %s size > seen; cat in > size; true"
    for text in ("1", "22", "1", "333", "1"):
        before = len(read(".").get("size", b""))
        hits(script, text)
        assert int(read(".")["seen"] or 0) == before


def test_a_hit_does_not_sweep_because_a_run_with_other_inputs_did():
    script = (
        "if grep -q sweep in; then rm -f d/*; fi; mkdir -p d; for name in $(cat in); do echo > d/$name; done"
    )
    hits(script, "a", "sweep", "a")
    assert sorted(os.listdir("d")) == ["a", "sweep"]


@pytest.mark.parametrize(
    "script",
    [
        "find src -type f -mtime +7",
        "ls -Alt --time-style=+%Y src",
        "stat -c %y src/a.txt",
        "date -r src/a.txt +%Y",
        "bash -c 'exec -a find ls src'; ls -l --time-style=+%Y src",  # The first `ls` matches two rows.
    ],
)
def test_a_program_that_reads_times_follows_them_whatever_its_flags(script):
    assert trace(script).stored and trace(script).hit
    os.utime("src/a.txt", (10**9, 10**9))
    assert trace(script).stdout.decode() == sh(script).stdout


def test_a_listing_by_time_follows_the_order_of_folders():
    for newest in ("one", "two"):
        write(".", {"one/a": b"", "two/a": b""}), tick(), os.utime(newest)
        assert trace("ls -dt one two").stdout.split()[0].decode() == newest


def test_the_advice_to_clean_names_what_that_would_delete():
    said = [trace("echo row >> history.csv; echo > other").explanation[-1] for _ in range(2)]
    assert "--clean, which deletes history.csv, other before each run" in said[1]


def test_touching_a_stamp_hits_over_that_stamp():
    assert hits("cat in > out; touch stamp", "1", "1", "1") == [False, False, True]


@pytest.mark.parametrize(
    "script", ["cp in out", "rm -rf o; mkdir o; cp in o/out", "mkdir -p o; rm -f o/*; cp in o/out"]
)
@pytest.mark.parametrize("mine", ["out", "o/out", "o/notes"])
def test_a_hit_never_takes_a_file_that_is_not_the_commands_own(script, mine):
    hits(script, "1", "1")
    write(".", {mine: b"mine"})
    assert not trace(script).hit or Path(mine).read_bytes() == b"mine"


def test_a_command_that_minds_its_output_is_never_given_the_other_result():
    script = "if [ -e out ]; then echo again; else echo first; fi > tmp; cat tmp in > out; rm tmp"
    hits(script, "1", "1")
    os.unlink("out")
    assert hits(script, "2", "2", "2") == [False, False, True] and read(".")["out"] == b"again\n2"


def test_a_command_that_leaves_an_output_unwritten_gets_no_clean_result_over_it():
    assert hits("[ -d o ] || { mkdir o; cp in o/a; }; cp in b", "1", "2", "3") == [False] * 3
    sh("rm -r o b")
    hits("[ -d o ] || { mkdir o; cp in o/a; }; cp in b", "4", "1")
    assert read("o") == {"a": b"4"}


def test_cp_u_keeps_a_newer_file_and_replaces_an_older_one():
    write(".", {"out": b"earlier"}), os.utime("out", (1, 1))
    trace("cp -u in out")
    tick(), write(".", {"out": b"by hand"})
    assert trace("cp -u in out").stored and read(".")["out"] == b"by hand"
    tick(), os.utime("in")
    assert not trace("cp -u in out").returncode and read(".")["out"] == b"input"


@pytest.mark.parametrize("script", ["make", "if [ in -nt out ]; then cp in out; fi"])
def test_a_run_that_found_all_up_to_date_does_not_stand_in_once_a_source_is_touched(script):
    need_programs("make")
    write(".", {"Makefile": b"out: in\n\tcp in out\n"}), tick(), write(".", {"out": b"stale"})
    assert trace(script).stored and trace(script).hit
    tick(), os.utime("in")
    assert not trace(script).hit and read(".")["out"] == b"input"


@pytest.mark.parametrize(
    "script",
    [
        "ls -t in other | head -1",
        "cat in other >/dev/null; ls -t in other | head -1",
        f'{sys.executable} -Sc \'import os; print(max("in", "other", key=lambda n: os.path.getmtime(n)))\'',
    ],
    ids=["ls", "ls of files that are read", "python"],
)
def test_a_script_that_picks_the_newest_file_follows_their_order(script):
    tick(), write(".", {"other": b""})
    assert trace(script).stdout == b"other\n" and trace(script).hit
    tick(), os.utime("in")
    assert trace(script).stdout == b"in\n"


def test_a_script_that_asks_whether_two_names_are_one_file_gets_a_true_answer():
    script = "if [ in -ef other ]; then echo one; else echo two; fi"
    sh("cp -p in other")
    assert trace(script).stdout == b"two\n" and trace(script).hit
    sh("ln -f in other")
    assert trace(script).stdout == b"one\n"


@pytest.mark.parametrize(("script", "change"), [("ulimit -n", "ulimit -n 99;"), ("nproc", "taskset -c 0")])
def test_a_script_that_asks_about_the_machine_follows_the_answer(script, change):
    ours = f"{sys.executable} -m buildcache run --trace --explain -- sh -c '{script}'"
    assert sh(ours).stdout == sh(script).stdout and "hit" in sh(ours).stderr
    assert sh(f"{change} {ours}").stdout == sh(f"{change} {script}").stdout


def test_outputs_that_were_one_file_come_back_as_one():
    for _ in range(2):
        result = trace("cp in a; mkdir d; ln a d/b; cp a c")
        assert os.path.samefile("a", "d/b") and not os.path.samefile("a", "c") and os.stat("a").st_nlink == 2
        sh("rm -r a c d")
    assert result.hit


def test_a_hit_keeps_modes_and_the_order_of_times():
    script = (
        "for n in m z a; do echo > $n; sleep 0.02; done; mkdir d; chmod 400 m; chmod 664 z; chmod 775 d; "
    )
    script += "echo > t; chmod 444 t; mv t fixed; touch -d @1000000 old; (umask 077; echo > private)"
    seen = []
    for _ in range(2):
        result = trace(script)
        seen.append(sh("stat -c %a m z a d fixed private; ls -tr m z a; stat -c %Y old").stdout.split())
        sh("rm -r m z a d fixed old private")
    assert result.hit and seen == [["400", "664", "644", "775", "444", "600", "m", "z", "a", "1000000"]] * 2


def test_an_input_counts_by_its_mode_if_that_is_unusual():
    for mode, hit in ((0o644, False), (0o664, False), (0o644, True), (0o600, False)):
        os.chmod("in", mode), sh("rm -f k")
        assert trace("cp -p in k").hit == hit
    assert os.stat("k").st_mode & 0o777 == 0o600


@pytest.mark.parametrize("how", ["-m compileall -q src", "build.py"])
def test_bytecode_that_was_the_purpose_is_an_output(how):
    write(".", {"src/m.py": b"", "build.py": b"import py_compile; py_compile.compile('src/m.py')"})
    for _ in range(2):
        sh("rm -rf src/__pycache__")
        result = trace([sys.executable, "-S", *how.split()])
    assert result.hit and os.listdir("src/__pycache__")


def test_bytecode_that_another_program_reads_is_an_input():
    for text in (b"1", b"2"):
        write(".", {"src/__pycache__/m.pyc": text})
        assert trace(f"{sys.executable} -Sc pass; cat src/*/*").stdout == text


def test_clean_starts_from_none_of_what_the_command_left_and_from_all_of_the_users():
    script = "mkdir -p o; cat in >> o/log; cp in o/$(cat in); echo >> o/edited"
    assert hits(script, "1", "2", "1", clean=True) == [False, False, True]
    assert read("o") == {"log": b"1", "1": b"1", "edited": b"\n"}
    write("o", {"edited": b"mine", "notes": b"mine"})
    hits(script, "2", "2", clean=True)
    assert read("o").items() >= {"edited": b"mine\n\n", "notes": b"mine"}.items()


@pytest.mark.parametrize("script", ["mv in moved", "gzip in", "sed -i s/i/I/ in"])
def test_clean_never_deletes_what_became_of_the_users_file(script):
    trace(script, clean=True)
    left = read(".")
    trace(script, clean=True)
    assert read(".") == left


def test_excluding_what_lies_above_the_checkout_hides_none_of_it(tmp_path):
    script, options = "cat in > out; echo >> ../log", {"exclude": [str(tmp_path.parent)]}
    assert hits(script, "1", "2", "1", **options) == [False, False, True]
    for text in "12":
        bash(
            f"echo {text} > src/a.txt; buildcache run -i src --exclude {tmp_path} -o out -- cp src/a.txt out"
        )
    assert read(".")["out"] == b"2\n"


@pytest.mark.parametrize(
    ("script", "prepare", "option"),
    [
        ("cat in >> out", "true", "--clean"),
        ("cp in out; echo ran >> run.log", "echo old > run.log", "-o"),
        ("cp in out; echo > ../logs/$$", "mkdir ../logs", "--exclude"),
        ("cp in out; mkdir -p ../new/$$", "true", "--exclude"),
        ("cp in out; [ -e fifo ] || mkfifo fifo", "true", "-o"),
        ("rm -f stale; cp in out", "touch stale", "again"),
    ],
)
def test_the_remedy_of_a_refusal_works_and_loses_nothing(script, prepare, option):
    def attempt(*options):
        return bash(
            shlex.join(["buildcache", "run", "--trace", "--explain", *options, "--", "sh", "-c", script])
        )

    sh(prepare)
    while "not stored: " not in (said := attempt()):
        assert "hit" not in said
    remedy = said.rpartition("not stored: ")[2].splitlines()[0].rpartition("add ")[2].partition(", ")[0]
    options = [] if option == "again" else shlex.split(remedy)
    assert option in said and "buildcache: hit" in [attempt(*options) for _ in range(3)][-1]
    assert read(".")["in"] == b"input"


def test_no_remedy_touches_the_repository():
    write(".", {".git/index": b"staged"})
    assert trace("echo more >> .git/index").explanation[-1].endswith("run that part outside the cache")


@pytest.mark.parametrize("script", ["git tag $(cat in)", "git hash-object -w in", "git stash create"])
def test_what_a_command_adds_to_a_repository_is_never_its_own(script, monkeypatch):
    for name in ("AUTHOR_NAME", "AUTHOR_EMAIL", "COMMITTER_NAME", "COMMITTER_EMAIL"):
        monkeypatch.setenv(f"GIT_{name}", "x")
    sh("rm -r .git && git init -q && git add in && git commit -qm first")
    for text in "ab":
        before = set(Path(".git").rglob("*"))
        assert hits(script, text, clean=True) == [False]
        assert before <= set(Path(".git").rglob("*"))
        sh("git commit -qam next && git fsck")


@pytest.mark.parametrize(("pattern", "other"), [("*.js", "k.css"), ("*", ".hidden")])
def test_a_hit_sweeps_only_what_its_run_swept(pattern, other):
    script = f"mkdir -p d; rm -f d/{pattern}; for name in $(cat in); do echo > d/$name; done"
    hits(script, "a.js", "b.js", f"a.js {other}", "b.js")
    assert sorted(os.listdir("d")) == sorted(["b.js", other])


@pytest.mark.parametrize(
    ("script", "left"),
    [
        ("[ -e flag ] || rm -rf d; mkdir -p d; cp in d/$(cat in)", {"a": b"a", "b": b"b"}),
        ("mkdir -p d; [ -e flag -a -e d/out ] || cat in > d/out", {"out": b"b"}),
    ],
)
def test_a_run_that_took_another_branch_does_not_stand_in(script, left):
    for text, change in (("a", "touch flag"), ("b", "rm flag"), ("a", "touch flag")):
        sh(change), hits(script, text)
    assert read("d") == left


def test_the_name_of_the_home_folder_counts_where_the_result_has_it(monkeypatch, tmp_path):
    for name in ("first", "second"):
        monkeypatch.setenv("HOME", str(write(tmp_path / name, {"file": b""})))
        trace("basename $HOME > out", strict_env=True)
        assert Path("out").read_text() == f"{name}\n"


def test_the_kind_of_terminal_counts_for_a_program_that_looks_it_up(monkeypatch):
    need_programs("tput")
    for terminal, colours in (("xterm", 8), ("xterm-256color", 256)):
        monkeypatch.setenv("TERM", terminal), trace("tput colors > out")
        assert int(Path("out").read_text()) == colours


def test_a_hit_deletes_no_file_of_the_users_that_lies_in_place_of_its_own():
    script = "rm -f d/*; mkdir -p d; cat in > d/$(cat in)"
    assert hits(script, "a", "b", "a", "b") == [False, False, False, True]
    write("d", {"b": b"!"})
    assert hits(script, "a") == [False] and os.listdir("d") == ["a"]
