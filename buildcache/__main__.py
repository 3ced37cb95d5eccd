"""The `buildcache` command."""

import sys

from buildcache.cli import start


def main() -> None:
    sys.exit(start(sys.argv[1:]))


if __name__ == "__main__":
    main()
