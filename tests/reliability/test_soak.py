import ast
import sys

from tests.support import PROJECT, posix_only, sh


@posix_only("fork, to be quick")
def test_a_short_soak_has_no_wrong_hit_no_error_and_no_deadlock():
    totals = ast.literal_eval(sh([sys.executable, "-m", "tests.reliability.soak", 2000], cwd=PROJECT).stdout)
    assert totals["hits"] > 500 and totals["kills"] > 0
    assert all(operations for operations, _ in totals["kinds"].values()), totals
