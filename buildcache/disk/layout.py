"""Where everything lies in a cache's root. No other module spells a path in it.

VERSION                       marks the folder as a cache, and gives its format
meta/v1/ab/ab...              entries, by key
files/v1/ab/ab...             files, by hash
values/v1/ab/ab...            values and folder listings, by hash
temp/                         files that are being written
state/                        locks, counters and notes, each named in `Layout`
pools/v1/named/<id>/          pool, owner-<id>, lapsed, data-<id of the name>, entry-<entry id>
pools/v1/processes/<id>/      lock, data-<id of the content>
pools/v1/released/            data-<id of the content>
pools/v1/trees/<folder>/      a directory laid out as links to the vault
pools/v1/vault/               the pools' own meta/, files/ and values/
"""

from __future__ import annotations

from buildcache import system

AREAS = ("meta", "files", "values")
TAG = "CACHEDIR.TAG"  # It tells backup programs to skip a folder.
TOP_NAMES = {*AREAS, "pools", "state", "temp", "VERSION", TAG}

# These lie at the same place below a root and below a remote.
NAMED_POOLS = "pools/v1/named"
VAULT = "pools/v1/vault"


def area(base: str, name: str, version: str = "v1") -> str:
    """Return the path of one of the `AREAS` below `base`, which is the cache's root or the vault."""
    return f"{base}/{name}/{version}"


class Layout:
    def __init__(self, root: str) -> None:
        self._root = root
        self.version = f"{root}/VERSION"
        self.gitignore = f"{root}/.gitignore"
        self.tag = f"{root}/{TAG}"
        self.temp = f"{root}/temp"

        self.all_pools = f"{root}/pools"  # It has a subfolder for each format.
        self.pools = f"{root}/pools/v1"
        self.named_pools = f"{root}/{NAMED_POOLS}"
        self.process_pools = f"{self.pools}/processes"
        self.released = f"{self.pools}/released"
        self.trees = f"{self.pools}/trees"
        self.vault = f"{root}/{VAULT}"

        self.state = state = f"{root}/state"
        self.counters = f"{state}/counters"
        self.growth = f"{state}/grown"  # One byte for each disk block added since the last trim.
        self.last_automatic_trim = f"{state}/trimmed"
        self.last_gc = f"{state}/collected"
        self.trim_times = f"{state}/epochs"
        self.generation = f"{state}/generation"
        self.hashes = f"{state}/hashes"
        self.pending_uploads = f"{state}/uploading"
        self.receipts = f"{state}/receipts"
        self.remotes = f"{state}/remotes"
        self.last_remote_fault = f"{state}/remotes/last-fault"
        self.runs = f"{state}/runs"
        self.rule_notes = f"{self.runs}/rules"
        self.staging = f"{state}/staging"
        self.superseded = f"{state}/superseded"

    def areas(self, version: str = "v1") -> list[str]:
        return [area(self._root, name, version) for name in AREAS]

    def versioned_folders(self) -> dict[str, str]:
        """Return, by name, the paths of the folders that have a subfolder per format, such as `v1`."""
        return {name: f"{self._root}/{name}" for name in (*AREAS, "pools")}

    def area_tags(self) -> list[str]:
        return [f"{self._root}/{name}/{TAG}" for name in AREAS]

    def command_stats(self) -> str:
        return f"{self.state}/commands-{system.user_id()}"

    def lock(self, name: str) -> str:
        return f"{self.state}/locks/{name}"
