"""Coverage-guided fuzzing of each parser in turn: `python -m tests.reliability.fuzz [SECONDS [PARSER]]`."""

import subprocess
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["buildcache"]):
    from tests.support.decoders import PARSERS

if __name__ == "__main__":
    seconds, by_name = (*sys.argv, "60")[1], {parser.__name__: parser for parser in PARSERS}
    if len(sys.argv) < 3:  # libFuzzer ends the process.
        sys.exit(
            any(subprocess.call([sys.executable, "-m", __spec__.name, seconds, name]) for name in by_name)
        )
    corpus, parser = tempfile.mkdtemp(prefix="buildcache-fuzz-"), by_name[sys.argv[2]]
    for number, seed in enumerate(PARSERS[parser]):
        Path(corpus, str(number)).write_bytes(seed)
    atheris.Setup([sys.argv[0], corpus, f"-artifact_prefix={corpus}/", f"-max_total_time={seconds}"], parser)
    atheris.Fuzz()
