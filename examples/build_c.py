"""A C build tool on `Cache.rule`: it compiles sources in parallel and links them into a shared library.

    python build_c.py -j 4 -o build/libx.so --cflags='-O2 -Iinclude' src/*.c

It keeps no state of its own. The cache knows what is up to date, in this checkout or in any other. With
`--shallow`, an object file that is in the cache is fetched only if the link has to run.
"""

import argparse
import itertools
import os
import shlex
import shutil
import sys
import threading
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

from buildcache import Cache, CacheError, EvictedError, Rule

# The compiler reads these, so they belong in every key.
VARIABLES = ["CPATH", "C_INCLUDE_PATH", "LIBRARY_PATH", "SOURCE_DATE_EPOCH", "LANG", "LC_ALL"]


class Step:
    def __init__(self, name: str, command: list[str], rule: Rule) -> None:
        self.name, self.command, self.rule = name, command, rule

    def build(self) -> bool:
        """Restore the outputs, or run the command. Returns whether they are there."""
        with self.rule as rule:
            if rule.hit:
                return True
            import subprocess  # A build that only restores starts sooner without it.

            os.makedirs(os.path.dirname(self.name) or ".", exist_ok=True)
            done = subprocess.run(self.command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
            rule.value = done.stdout  # A hit has the warnings too.
            if done.returncode:
                rule.fail()
        return not done.returncode


def plan(cache: Cache, options: argparse.Namespace) -> tuple[list[Step], Step]:
    """The compilations, and the link. A rule does not look for the program, so its hash joins the action."""
    if not (compiler := shutil.which(options.cc)):
        sys.exit(f"There is no compiler {options.cc!r}.")
    version = cache.hash_files([compiler])[compiler]

    def step(output: str, arguments: list[str], inputs: list[str], depfile: str | None = None) -> Step:
        command = [options.cc, *arguments, "-o", output]
        rule = cache.rule(
            [version, command],
            inputs=inputs,
            outputs=[output],
            depfile=depfile,
            env=VARIABLES,
            lazy=options.shallow,
        )
        return Step(output, command, rule)

    compilations, flags = [], shlex.split(options.cflags)
    for source in options.sources:
        stem = os.path.join(f"{options.output}.objects", os.path.relpath(source).replace("../", "__/"))
        arguments = [*flags, "-fPIC", "-MD", "-MF", f"{stem}.d", "-c", source]
        compilations.append(step(f"{stem}.o", arguments, [source], f"{stem}.d"))
    objects = [each.name for each in compilations]
    return compilations, step(options.output, ["-shared", *objects], objects)


def report(step: Step, is_built: bool, number: int, total: int) -> None:
    """On a terminal, each progress line takes the place of the last, unless the step had something to say."""
    verb = "restored" if step.rule.hit else "built" if is_built else "FAILED"
    end = "\n" if step.rule.value or number == total or not sys.stdout.isatty() else "\x1b[K\r"
    sys.stdout.write(f"[{number}/{total}] {verb} {step.name}{end}")
    sys.stdout.flush()
    if step.rule.value:
        sys.stderr.buffer.write(step.rule.value)
        sys.stderr.flush()


def build(compilations: list[Step], link: Step, jobs: int) -> bool:
    total, numbers, printing = len(compilations) + 1, itertools.count(1), threading.Lock()

    def run(step: Step) -> bool:
        is_built = step.build()
        with printing:
            report(step, is_built, next(numbers), total)
        return is_built

    threads = ThreadPoolExecutor(jobs)
    try:
        done, _ = wait([threads.submit(run, step) for step in compilations], return_when=FIRST_EXCEPTION)
    finally:  # After an error or Ctrl-C, no more jobs start.
        threads.shutdown(cancel_futures=True)
    results = [each.result() for each in done]  # This raises what any of them raised.
    return all(results) and run(link)


def build_shallowly(cache: Cache, compilations: list[Step], link: Step, jobs: int) -> bool:
    def one_pass() -> bool:
        cache.lookup(step.rule for step in compilations)  # One batch, in place of a round trip for each.
        if is_built := build(compilations, link, jobs):
            cache.materialize([link.name])
        return is_built

    try:
        return one_pass()
    except EvictedError as error:  # The cache now defers nothing, so this cannot happen twice.
        print(error, file=sys.stderr)
        return one_pass()


def dry_run(compilations: list[Step], link: Step) -> None:
    stale = [step for step in compilations if not step.rule.peek()]
    for step in [*stale, link] if stale or not link.rule.peek() else []:
        print(shlex.join(step.command))


def main() -> int:
    parser = argparse.ArgumentParser(description="Compile C sources, and link them into a shared library.")
    parser.add_argument("sources", nargs="+")
    parser.add_argument("-o", "--output", required=True)
    parser.add_argument("-j", "--jobs", type=int, default=os.cpu_count())
    parser.add_argument(
        "-n", "--dry-run", action="store_true", help="print the commands that may have to run"
    )
    parser.add_argument("--shallow", action="store_true", help="fetch only the files that are needed")
    parser.add_argument("--cc", default="cc")
    parser.add_argument("--cflags", default="")
    options = parser.parse_args()
    try:
        with Cache() as cache:
            compilations, link = plan(cache, options)
            if options.dry_run:
                dry_run(compilations, link)
                return 0
            if options.shallow:
                return int(not build_shallowly(cache, compilations, link, max(1, options.jobs)))
            return int(not build(compilations, link, max(1, options.jobs)))
    except CacheError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    sys.exit(main())
