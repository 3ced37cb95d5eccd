"""The `buildcache` command."""

import gc
import os
import sys

from buildcache.cli import start


def main() -> None:
    status = start(sys.argv[1:])
    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError:  # That has been reported, and Python would report it again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    gc.freeze()  # Python would look for cycles several times on its way out, for a tenth of a hit's time.
    sys.exit(status)


if __name__ == "__main__":
    main()
