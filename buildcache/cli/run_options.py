"""The table of `buildcache run`'s options, from which both `fast_run.py` and `run.py` build their parsers."""

ONE, MANY, SWITCH = "one value", "any number of values", "no value"

# By flag: what it takes, its placeholder and its help.
OPTIONS = {
    "--input": (MANY, "PATH", "A file, directory or pattern that it reads."),
    "--output": (MANY, "PATH", "A file, directory or pattern that it writes."),
    "--env": (MANY, "NAME", "A variable that it depends on, or a pattern."),
    "--depfile": (ONE, "FILE", "Where it lists the inputs it found."),
    "--base-dir": (ONE, "DIR", "Paths below this count as relative."),
    "--explain": (SWITCH, None, "Say what changed since it last ran."),
    "--recheck": (ONE, "PROBABILITY", "Rerun this share of hits, and compare."),
    "--mode": (ONE, "MODE", "auto, hardlink or copy."),
    "--exclude": (MANY, "PATTERN", "What is no input, though it lies in one."),
    "--force": (SWITCH, None, "Run it, and replace its result."),
    "--clean": (SWITCH, None, "Remove the old outputs before it runs: with --trace, all that it made."),
    "--trace": (SWITCH, None, "Find its inputs and outputs by watching it."),
    "--ignore-env": (MANY, "NAME", "With --trace, a variable that does not matter."),
    "--strict-env": (SWITCH, None, "Pass on only PATH, HOME, TMPDIR, --env and --ignore-env."),
}
SHORT = {"-i": "--input", "-o": "--output"}
