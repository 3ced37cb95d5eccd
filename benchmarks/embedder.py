"""The least build tool that embeds buildcache, to set beside Dune: `embedder.py ROOT RULES.json`."""

import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from subprocess import check_call

from buildcache import Cache, hash_file, rule_hash


def main(root: str, rule_file: str) -> None:
    with open(rule_file) as file:
        rules = json.load(file)
    os.makedirs("_build/default", exist_ok=True)
    with Cache(root) as cache, ThreadPoolExecutor(2) as jobs:

        def rebuild(key: str, source: str, command: str, outputs: list[str]) -> None:
            check_call(command.format(source=f"../../{source}"), shell=True, cwd="_build/default")
            cache.store_artifacts(key, "_build/default", outputs)

        running = []
        for source, command, outputs in rules:
            key = rule_hash(command, inputs={source: hash_file(source)}, outputs=outputs)
            if not cache.restore_artifacts(key, "_build/default"):
                running.append(jobs.submit(rebuild, key, source, command, outputs))
        for job in running:
            job.result()


if __name__ == "__main__":
    main(*sys.argv[1:])
