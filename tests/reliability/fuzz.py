"""Coverage-guided fuzzing of the decoders: `python -m tests.reliability.fuzz [LIBFUZZER OPTIONS]`."""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["buildcache"]):
    from buildcache.disk import entries, records, trees
    from buildcache.disk.hashing import FILE, SYMLINK, TREE, VALUE
    from buildcache.disk.nodes import Node
    from tests.support import KEY, OTHER
    from tests.support.decoders import decode_all

NODES = [Node.of("a", FILE, b"x"), Node.of("link", SYMLINK, b"a"), Node.of("tree", TREE, b"y")]
SEEDS = [
    trees.encode(NODES),
    entries.encode(entries.Entry(KEY, [*NODES, NODES[0].named("b/c")], 1.0, {OTHER: KEY}))[:-4],
    entries.encode(entries.Entry(KEY, [Node.of("value", VALUE, b"v")], None, {}))[:-4],
    records.encode(records.Record("name", 1, NODES[2]), "data-0")[:-4],
]

if __name__ == "__main__":
    corpus = tempfile.mkdtemp(prefix="buildcache-fuzz-")
    for number, seed in enumerate(SEEDS):
        Path(corpus, str(number)).write_bytes(seed)
    atheris.Setup([sys.argv[0], corpus, f"-artifact_prefix={corpus}/", *sys.argv[1:]], decode_all)
    atheris.Fuzz()
