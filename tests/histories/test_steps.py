"""A history gives the same files, text and status with the cache as without. `STEPS=20000` plays longer."""

import os

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.histories.model import histories, recipes
from tests.histories.world import play
from tests.support import posix_only

EXAMPLES = int(os.environ.get("STEPS", 300)) // 16
PHASES = [Phase.generate] if os.environ.get("CI") else list(Phase)  # Shrinking takes minutes.


@posix_only("a POSIX shell")
@pytest.mark.parametrize("front", ["run", "rule"])
def test_a_history_plays_the_same_with_and_without_the_cache(tmp_path, front):
    counts = []

    @settings(max_examples=EXAMPLES, phases=PHASES)
    @given(recipes, histories, st.sampled_from([False, False, True]))
    def check(recipe, history, remote):
        counts.append(play(tmp_path / "world", recipe, front, history, remote=remote))

    check()
    hits, steps = map(sum, zip(*counts, strict=True))
    print(f"{hits} hits in {steps} steps")
    assert hits > steps / 5
