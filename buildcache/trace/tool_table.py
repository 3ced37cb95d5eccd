"""The built-in tracing rules: one tested `Row` for each tool, taken from the tool's manual or source.

A trace ignores a row's caches, so they may affect only the tool's speed, and hold no code or settings.
"""

import os

from buildcache.trace.tools import Row


def _in_base_36(number: int) -> str:
    rest, digit = divmod(number, 36)
    return (_in_base_36(rest) if rest else "") + "0123456789abcdefghijklmnopqrstuvwxyz"[digit]


def _within(folders: list[str], names: list[str]) -> list[str]:
    return [f"{folder}/{name}" for folder in folders for name in names]


_RERUNS = ["--lf", "--last-failed", "--ff", "--failed-first", "--nf", "--new-first", "--cache-show"]
_RERUNS += ["--sw", "--stepwise", "--sw-skip", "--stepwise-skip", "--sw-reset", "--stepwise-reset"]
_NODE_CACHES = ["$TMPDIR/node-compile-cache", "$NODE_COMPILE_CACHE"]
# Any script may load the libraries tsx and v8-compile-cache. Both key their caches by a source's content.
_NODE_CACHES += [f"$TMPDIR/tsx-{os.geteuid()}", f"$TMPDIR/v8-compile-cache-{os.getuid()}"]
_NPM_HOMES = ["~/.npm", "$npm_config_cache", "$NPM_CONFIG_CACHE"]
_NPM_LOGS = _within(_NPM_HOMES, ["_logs", "_update-notifier-last-checked"])  # `_npx` there holds code.
_WEBPACK_CACHES = _within(["**/node_modules/.cache"], ["webpack", "babel-loader"])
# These folders hold what uv has learnt about each Python. Its other cache folders hold packages.
_UV_CACHES = _within(["$XDG_CACHE_HOME/uv", "$UV_CACHE_DIR"], ["interpreter-v*"])
_CARGO_FILES = [".package-cache", ".package-cache-mutate", ".global-cache", ".global-cache-journal"]
# ccache keeps results in folders named by one hex digit. `ccache.conf`, beside them, holds settings.
_CCACHE_FILES = [*"0123456789abcdef", "tmp", "lock"]
_CCACHE_CACHES = _within(["$XDG_CACHE_HOME/ccache", "~/.ccache", "$CCACHE_DIR"], _CCACHE_FILES)
_CCACHE_CACHES += ["$XDG_RUNTIME_DIR/ccache-tmp"]
_CCACHE_LETTERS = ["s", "sv", "svv", "vs", "sz", "zs", "z", "c", "C", "Cz", "zC", "X"]
_CCACHE_UPKEEP = [*(f"^-{letters}" for letters in _CCACHE_LETTERS), "--cleanup", "--clear"]
_CCACHE_UPKEEP += ["--show-stats", "--print-stats", "--zero-stats", "--show-compression", "--recompress"]
_CCACHE_UPKEEP += ["--evict-namespace", "--evict-older-than", "--inspect", "--extract-result"]
_JVM_COUNTERS = ["/tmp/hsperfdata_*"]  # The JVM ignores TMPDIR.

ROWS = [
    # Python
    Row("python", ["/**/__pycache__", "$PYTHONPYCACHEPREFIX"]),
    Row("pytest", ["**/.pytest_cache", "**/pytest-cache-files-*", "$TMPDIR/pytest-of-*"], unless=_RERUNS),
    Row("mypy", ["**/.mypy_cache", "$MYPY_CACHE_DIR"], by_time=True),
    Row("ruff", ["**/.ruff_cache", "$RUFF_CACHE_DIR"], unless=["^clean"], by_time=True),
    Row("black", ["$XDG_CACHE_HOME/black", "$BLACK_CACHE_DIR"], by_time=True),
    Row("uv", [*_UV_CACHES, "$TMPDIR/uv-*.lock"], unless=["cache"]),
    # Node. ESLint has no row: its cache hides what an edit to one file does to the findings in another.
    Row("node", _NODE_CACHES),
    *(Row(name, _NPM_LOGS) for name in ("npm", "npx")),
    Row("yarn", ["$TMPDIR/yarn--*"]),  # Each run leaves a new folder of launchers, and reads no older one.
    Row(
        "jest",
        [f"$TMPDIR/jest_{_in_base_36(os.getuid())}"],  # A wildcard would take in a `jest_report.json` too.
        unless=["-f", "--onlyFailures", "--clearCache", "--shard"],
        by_time=True,
    ),
    Row("vitest", ["**/node_modules/.vite/vitest"]),
    # `--cache-strategy` can make Prettier trust mtimes. It still reads each source, so a trace cannot tell.
    Row("prettier", ["**/node_modules/.cache/prettier"], unless=["--cache-strategy"]),
    # Webpack overlooks an edit to an installed package.
    Row("webpack", _WEBPACK_CACHES, by_time=True, overlooks=True),
    # Go. It trusts the mtimes of files that a test opens. Its cache also holds what fuzzing has found, and
    # some options print paths that lead into it.
    Row(
        "go",
        ["$XDG_CACHE_HOME/go-build", "$GOCACHE", "$XDG_CONFIG_HOME/go/telemetry/local"],
        unless=["^clean", "-fuzz", "--fuzz", "-test.fuzz", "-export", "-compiled", "-n"],
        by_time=True,
        overlooks=True,  # It misses edits to C headers outside the package's folder.
    ),
    # Rust
    Row("cargo", _within(["~/.cargo", "$CARGO_HOME"], _CARGO_FILES), unless=["gc"], compares_times=True),
    # Java. For a class that is not on its command line, javac uses the newer of the source and class files.
    *(Row(name, _JVM_COUNTERS) for name in ("java", "jar")),
    Row("javac", _JVM_COUNTERS, compares_times=True),
    # C, and tools for any language
    Row("ccache", _CCACHE_CACHES, unless=_CCACHE_UPKEEP, overlooks=True),  # It misses a shadowing header.
    *(Row(name, compares_times=True) for name in ("make", "ninja", "cp", "mv", "rsync", "test", "[")),
    *(Row(name, reads_times=True) for name in ("ls", "find", "stat", "date", "tar", "zip", "touch")),
]
