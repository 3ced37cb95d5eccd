"""The judge alone, on histories from a small model of a file system."""

import stat
from itertools import count
from types import SimpleNamespace

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from buildcache.step.refusals import Refusal
from buildcache.trace.analysis.judge import judge
from buildcache.trace.history import (
    AMEND,
    CREATE,
    DELETE,
    LOOK,
    READ,
    REPLACE,
    UPDATE,
    WRITE,
    PathHistory,
    PathState,
)

PATHS = ["/base/a", "/base/b", "/base/c", "/outside/d"]
ACTIONS = [LOOK, READ, UPDATE, AMEND, WRITE, CREATE, REPLACE, DELETE]

trees = st.sets(st.sampled_from(PATHS))
scripts = st.lists(st.tuples(st.sampled_from(ACTIONS), st.sampled_from(PATHS)), max_size=7)


def file_of(time):
    times = {"st_mtime_ns": time, "st_ctime_ns": time, "st_uid": 0}
    return PathState(SimpleNamespace(st_mode=stat.S_IFREG | 0o644, st_size=1, st_nlink=1, st_ino=1, **times))


def play(present, script):
    """Run a script on the model. Return histories, states before and after, and paths that were used."""
    clock = count(1)
    before = {path: file_of(next(clock)) if path in present else None for path in PATHS}
    now, histories, used, with_old_bytes = dict(before), {}, set(), set(present)
    for action, path in script:
        histories.setdefault(path, PathHistory(before[path])).add(action, now[path])
        if action in (READ, UPDATE) and path in with_old_bytes:
            used.add(path)
        if action in (WRITE, REPLACE, DELETE):
            with_old_bytes.discard(path)
        if action is DELETE:
            now[path] = None
        elif action not in (LOOK, READ) and not (action is CREATE and now[path]):
            now[path] = file_of(next(clock))
    return histories, before, now, used | {path for path in with_old_bytes if now[path] != before[path]}


@given(trees, scripts)
@example({"/base/a"}, [(READ, "/base/a"), (WRITE, "/base/a")])
@example({"/base/a"}, [(AMEND, "/base/a"), (READ, "/base/a"), (WRITE, "/base/a")])
@example({"/base/a"}, [(DELETE, "/base/a")])
@example(set(), [(WRITE, "/outside/d")])
def test_it_refuses_just_what_a_hit_could_not_reproduce_and_accounts_for_the_rest(present, script):
    histories, before, after, used = play(present, script)
    changed = {path for path in PATHS if before[path] != after[path]}
    if any(path in used or after[path] is None or path.startswith("/outside") for path in changed):
        with pytest.raises(Refusal, match="|".join(changed)):
            judge(histories, after, "/base", lambda path: False, ())
        return
    verdict = judge(histories, after, "/base", lambda path: False, ())
    assert verdict.outputs.keys() == changed and used <= verdict.inputs.keys()
    assert all(state == before[path] for path, state in (verdict.inputs | verdict.looks).items())
    assert {path for path in histories if path.startswith("/base")} <= {
        *verdict.inputs,
        *verdict.looks,
        *changed,
    }


def test_a_change_that_no_call_explains_is_refused():
    histories, _, after, _ = play({"/base/a"}, [(LOOK, "/base/a")])
    with pytest.raises(Refusal, match="changed while"):
        judge(histories, after | {"/base/a": file_of(99)}, "/base", lambda path: True, ())


@pytest.mark.parametrize(
    ("is_there", "actions", "conditions"),
    [
        (False, [WRITE], "written"),
        (False, [LOOK, CREATE], "examined written"),
        (False, [LOOK, REPLACE], "examined replaced"),
        (False, [CREATE], "found written"),
        (False, [READ, WRITE], "examined written"),
        (False, [AMEND], "examined written"),
        (False, [REPLACE, READ], "replaced"),
        (True, [WRITE], "written"),
        (True, [AMEND, WRITE], "examined written"),
        (True, [DELETE, CREATE], "found replaced"),
        (True, [DELETE], "deleted found"),
    ],
)
def test_what_an_output_must_be_beforehand(is_there, actions, conditions):
    histories, _, after, _ = play(PATHS * is_there, [(action, "/base/a") for action in actions])
    verdict = judge(histories, after, "/base", lambda path: False, PATHS)
    assert sorted(kind for kind, _ in verdict.conditions) == conditions.split()
