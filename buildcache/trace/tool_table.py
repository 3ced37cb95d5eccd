"""The built-in rows. Each has been checked against its tool's manual or source, and has a test on that tool.

A row may name only what changes how fast the tool is. A place that holds code or settings is an input.
"""

from buildcache.trace.tools import Row

_RERUNS = ["--lf", "--last-failed", "--ff", "--failed-first", "--nf", "--new-first", "--cache-show"]
_RERUNS += ["--sw", "--stepwise", "--sw-skip", "--stepwise-skip"]
_CONFIGS_ABOVE = ["package.json", "tsconfig.json", "jsconfig.json", "node_modules", ".pnp.cjs", ".pnp.js"]

ROWS = [
    # Python
    Row("python", ["**/__pycache__", "$PYTHONPYCACHEPREFIX"]),
    Row("pytest", ["**/.pytest_cache", "**/pytest-cache-files-*", "$TMPDIR/pytest-of-*"], unless=_RERUNS),
    Row("mypy", ["**/.mypy_cache", "$MYPY_CACHE_DIR"], by_time=True),
    Row("ruff", ["**/.ruff_cache", "$RUFF_CACHE_DIR"], unless=["clean"], by_time=True, skims=[".git"]),
    # Node
    Row("node", ["$TMPDIR/node-compile-cache", "$NODE_COMPILE_CACHE"]),
    *(Row(name, ["~/.npm/_logs", "~/.npm/_update-notifier-last-checked"]) for name in ("npm", "npx")),
    Row(
        "jest",
        ["$TMPDIR/jest_*"],
        unless=["-f", "--onlyFailures", "--clearCache", "--shard"],
        by_time=True,
        skims=[".git"],
    ),
    Row("esbuild", looks_for=[*_CONFIGS_ABOVE, ".pnp.data.json"]),
    # Java
    Row("java", ["/tmp/hsperfdata_*"]),
    # C, and tools for any language
    Row("make", skims=["$TMPDIR"], compares_times=True),
    *(Row(name, compares_times=True) for name in ("ninja", "cp", "rsync")),
    Row("git", unless=["diff-index", "diff-files", "--debug"]),  # Its index counts without its times.
]
