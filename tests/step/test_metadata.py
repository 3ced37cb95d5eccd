"""A hit gives outputs the permissions, the order in time and the hard links that a run would."""

import os
from pathlib import Path

import pytest

from buildcache import Cache
from buildcache.run import run
from tests.support import need_linux, portable, posix_only, sh

pytestmark = pytest.mark.usefixtures("project")

SCRIPT = (
    "mkdir d; for n in d/m d/z a; do echo > $n; sleep 0.02; done; ln d/z d/twin; chmod 444 d/m; chmod 664 a; "
    "chmod 775 d; touch -d @1000000 d/old"
)
LOOK = "stat -c '%a %h' d d/m d/z a; ls -tr d/m d/z a; stat -c %Y d/old; rm -rf a d"


@pytest.mark.parametrize("how", ["declared", "traced", "a rule that copies"])
def test_modes_times_and_links_come_back(how):
    if how == "traced":
        need_linux("a tracer")
    sh(SCRIPT)
    expected = sh(LOOK).stdout
    for hit in (False, True):
        if how == "a rule that copies":
            with Cache(mode="copy") as cache, cache.rule("step", outputs=["a", "d"]) as result:
                assert result.hit or not sh(SCRIPT).returncode
        else:
            declared = {"trace": True} if how == "traced" else {"outputs": ["a", "d"]}
            result = run(portable(SCRIPT), **declared)
        assert (result.hit, sh(LOOK).stdout) == (hit, expected)


@posix_only("permissions for others")
@pytest.mark.parametrize("output", ["d", "d/key", "d/*"])
def test_a_mode_that_the_user_gave_an_output_lasts_as_long_as_without_the_cache(output):
    def build():
        result = run(portable("mkdir -p d; cat in > d/key"), inputs=["in"], outputs=[output])
        return result.hit, Path("d/key").stat().st_mode & 0o777

    usual = build()[1]
    os.chmod("d/key", 0o600)
    assert [build(), build()] == [(False, 0o600), (True, 0o600)]
    os.unlink("d/key")
    assert build() == (False, usual)
