from tests.reliability.team_soak import soak
from tests.support import PROJECT, posix_only


@posix_only("process groups")
def test_a_short_soak_has_no_wrong_hit_and_brings_nothing_back(http, tmp_path, monkeypatch):
    monkeypatch.chdir(PROJECT)
    assert soak(tmp_path, http, 6)["turns"]
