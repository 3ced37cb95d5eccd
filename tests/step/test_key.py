"""Each part of a step's key, changed alone. The mutants take each part out, and run the case by its name."""

import pytest

from tests.support import Executable, bash, need_linux, write

pytestmark = pytest.mark.usefixtures("runs", "project")

# The part, and two command lines that differ in nothing else. `R` is `buildcache run`.
PARTS = [
    ("arguments", "R -- ./tool 1", "R -- ./tool 2"),
    ("inputs", "R -i in -- ./tool", "echo new > in; R -i in -- ./tool"),
    ("outputs", "R -o 'ou*' -- ./tool", "R -o 'out*' -- ./tool"),
    ("excluded_outputs", "R -o 'ou*' -o '!a' -- ./tool", "R -o 'ou*' -o '!b' -- ./tool"),
    ("variables", "V=1 R --env V -- ./tool", "V=2 R --env V -- ./tool"),
    ("colour", "R -- ./tool", "FORCE_COLOR=1 R -- ./tool"),
    ("depfile", "R --depfile a.d -- ./tool", "R --depfile b.d -- ./tool"),
    ("discovered_inputs", "R --depfile a.d -- ./tool", "echo new > in; R --depfile a.d -- ./tool"),
    ("executable", "R -- ./tool", "echo >> tool; R -- ./tool"),
    ("packages", "R -- python -c 'P'", "mkdir lib/x-1.dist-info; R -- python -c 'P'"),
    ("standard_input", "R -- ./tool < in", "R -- ./tool < src/a.txt"),
    ("descriptors", "R -- ./tool 3< in", "R -- ./tool 3< src/a.txt"),
    ("place", "R -- sh -c 'pwd | gzip; echo >> $BEACON'", "cd src; R -- sh -c 'pwd | gzip; echo >> $BEACON'"),
]


@pytest.mark.parametrize(("first", "second"), [pytest.param(*part[1:], id=part[0]) for part in PARTS])
def test_a_change_to_one_part_is_a_miss(request, runs, first, second):
    if "descriptors" in request.node.name:
        need_linux("inotify")
    write(
        ".", {"tool": Executable(b"#!/bin/sh\necho >> $BEACON; echo > out; echo out: in | tee a.d > b.d\n")}
    )
    beacon = 'import os; open(os.environ["BEACON"], "a").write("\\n")'
    start = 'R() { buildcache run "$@"; }; mkdir -p lib; export PYTHONPATH=$PWD/lib:${PYTHONPATH-}; '
    for line, expected in ((f"{first}; {first}", 1), (second, 2)):
        bash(start + line.replace("'P'", f"'{beacon}'"))
        assert runs() == expected
