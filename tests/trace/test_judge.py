"""The judge alone, on events from a small model of a file system."""

import stat
from itertools import count

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from buildcache.step.refusals import Refusal
from buildcache.trace.events import Action, Event, PathState
from buildcache.trace.judge import judge

PATHS = ["/base/a", "/base/b", "/base/c", "/outside/d"]
ACTIONS = [
    Action.LOOK,
    Action.READ,
    Action.UPDATE,
    Action.WRITE,
    Action.CREATE,
    Action.REPLACE,
    Action.DELETE,
]

trees = st.sets(st.sampled_from(PATHS))
scripts = st.lists(st.tuples(st.sampled_from(ACTIONS), st.sampled_from(PATHS)), max_size=7)


def play(present, script):
    """The events, each path's state before and after, and the paths whose old content the script has used."""
    clock = count(1)

    def new():
        return PathState(stat.S_IFREG | 0o644, 1, 1, now := next(clock), now)

    before = {path: new() if path in present else None for path in PATHS}
    now, events, used = dict(before), [], set()
    for action, path in script:
        events.append(Event(action, path, now[path]))
        if action in (Action.READ, Action.UPDATE) and now[path] and now[path] == before[path]:
            used.add(path)
        if action is Action.DELETE:
            now[path] = None
        elif action not in (Action.LOOK, Action.READ) and not (action is Action.CREATE and now[path]):
            now[path] = new()
    return events, before, now, used


@given(trees, scripts)
@example({"/base/a"}, [(Action.READ, "/base/a"), (Action.WRITE, "/base/a")])
@example(set(), [(Action.WRITE, "/outside/d")])
def test_it_refuses_just_what_a_hit_could_not_reproduce_and_accounts_for_the_rest(present, script):
    events, before, after, used = play(present, script)
    changed = {path for path in PATHS if before[path] != after[path]}
    if any(path in used or after[path] is None or path.startswith("/outside") for path in changed):
        with pytest.raises(Refusal, match="|".join(changed)):
            judge(events, after, "/base", lambda path: False)
        return
    verdict = judge(events, after, "/base", lambda path: False)
    assert verdict.outputs.keys() == changed and used <= verdict.inputs.keys()
    assert all(state == before[path] for path, state in (verdict.inputs | verdict.looks).items())
    touched = {path for _, path in script if path.startswith("/base")}
    assert sorted([*verdict.inputs, *verdict.looks, *verdict.outputs]) == sorted(
        touched | verdict.inputs.keys() | verdict.looks.keys()
    )


@given(trees, scripts, st.data())
def test_the_order_of_events_on_different_paths_does_not_matter(present, script, data):
    events, _, after, _ = play(present, script)
    order = data.draw(st.permutations(PATHS))

    def outcome(events):
        try:
            return judge(events, after, "/base", lambda path: True)
        except Refusal:
            return None

    assert outcome(events) == outcome(sorted(events, key=lambda event: order.index(event.path)))


@given(trees, scripts)
def test_a_change_that_no_event_explains_is_refused(present, script):
    events, _, after, _ = play(
        present, [(Action.READ, "/base/a"), *((a, p) for a, p in script if p != "/base/a")]
    )
    with pytest.raises(Refusal, match="changed while"):
        judge(events, after | {"/base/a": PathState(stat.S_IFREG, 9)}, "/base", lambda path: True)


@pytest.mark.parametrize(
    ("actions", "condition"),
    [
        ([Action.WRITE], "written"),
        ([Action.LOOK, Action.CREATE], "sought"),
        ([Action.LOOK, Action.WRITE], "sought"),
        ([Action.LOOK, Action.REPLACE], "sought"),
        ([Action.CREATE], "new"),
        ([Action.READ, Action.WRITE], "new"),
        ([Action.UPDATE], "new"),
        ([Action.DELETE, Action.CREATE], "replaced"),
        ([Action.REPLACE, Action.READ], "replaced"),
    ],
)
def test_what_an_output_must_be_beforehand(actions, condition):
    events, _, after, _ = play((), [(action, "/base/a") for action in actions])
    assert judge(events, after, "/base", lambda path: False).outputs == {"/base/a": condition}
