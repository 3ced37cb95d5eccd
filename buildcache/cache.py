"""`Cache`, the library's main class. It checks its callers' arguments and passes the work to a `Session`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

from buildcache import keys, system
from buildcache.base.config import Settings
from buildcache.base.units import parse_duration, parse_size
from buildcache.engine import content, restore
from buildcache.errors import Miss, UsageError, reporting, suppress
from buildcache.format.entries import ACTION, Entry, artifacts, ids_of, key_of
from buildcache.format.hashing import EXECUTABLE, FILE, SYMLINK
from buildcache.results import EntryInfo, NotFoundInCache, Restored, RestoredValue
from buildcache.rules import Rule, look_up
from buildcache.session import Session, writes
from buildcache.step.receipts import real
from buildcache.step.spec import Spec, check_values, choose_variables, working_directory
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from pathlib import Path
    from types import ModuleType
    from typing import Literal, Self, TypeVar

    from buildcache.base.events import Progress
    from buildcache.base.units import Duration, Size
    from buildcache.engine.scan import Scan
    from buildcache.keys import StrPath
    from buildcache.pool import Pool
    from buildcache.reports import GcReport, Hold, PoolInfo, Stats, TransferReport, TrimReport, VerifyReport
    from buildcache.results import AlreadyPresent, NotStored, Stored

    P = TypeVar("P", bound=StrPath)
    K = TypeVar("K", bound=str | Rule)

_BATCH = 4096  # How many rules `lookup` handles at once.
_FILE = "target"  # What `store_file` calls its one output.

_unpickled: dict[str, Session] = {}  # A worker that is sent one cache with each of its tasks opens it once.


class Cache:
    """A build cache in one folder, which any number of threads and processes may use at once.

    An argument left as None comes from the environment, then the config file, then its default.
    `remote=False` does without any remote. `progress(task, done, total)` is called during long work.
    """

    _is_open_copy = False  # True of an unpickled cache until it is closed.

    def __init__(
        self,
        root: StrPath | None = None,
        mode: str | None = None,
        *,
        verify: str | None = None,
        max_size: Size | None = None,
        remote: str | Literal[False] | None = None,
        remote_write: bool | None = None,
        remote_auth: str | None = None,
        remote_token: str | None = None,
        signing_key: str | None = None,
        progress: Progress | None = None,
        remote_headers: Mapping[str, str] | None = None,
        remote_renew: Duration | None = None,
        ignore_env: Iterable[str] | None = None,
        enabled: bool | None = None,
        base_dir: StrPath | None = None,
        grace: Duration | None = None,
    ) -> None:
        settings = Settings(
            root=root,
            mode=mode,
            verify=verify,
            max_size=max_size,
            remote_url=remote,
            remote_write=remote_write,
            remote_auth=remote_auth,
            remote_token=remote_token,
            signing_key=signing_key,
            remote_headers=remote_headers,
            remote_renew=remote_renew,
            ignore_env=ignore_env,
            enabled=enabled,
            base_dir=base_dir,
            grace=grace,
        )
        if progress is not None and not callable(progress):
            raise UsageError("progress must be a function")
        self._session = Session(settings, progress)

    @property
    def root(self) -> Path:
        from pathlib import Path

        return Path(self._session.root.path)

    def close(self) -> None:
        """Finish uploads and upkeep, save the counters, and release loaded data. Exit does this too."""
        if self._is_open_copy:
            self._is_open_copy = False
            self._session.open_copies = max(0, self._session.open_copies - 1)
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Cache({self._session.root.path!r}, mode={self._session.settings.mode!r})"

    def __reduce__(self) -> tuple[Callable[[Settings], Cache], tuple[Settings]]:
        return _unpickle, (self._session.settings,)

    def rule(
        self,
        action: object,
        *,
        inputs: Iterable[StrPath] = (),
        outputs: Iterable[StrPath] = (),
        env: Iterable[str] | Mapping[str, str | None] = (),
        exclude: Iterable[StrPath] = (),
        cwd: StrPath | None = None,
        clean: bool = False,
        depfile: StrPath | None = None,
        discover: bool = False,
        force: bool = False,
        needs: Iterable[str] = (),
        lazy: bool = False,
        copy: bool = False,
        roots: Mapping[str, StrPath] | None = None,
    ) -> Rule:
        """Make one cached step, for a `with` or `async with` block.

        Entering it restores the outputs if it can, and leaving it without an exception stores them if the
        block had to build them.

        `action` is whatever describes the step, as for `rule_hash`. `inputs`, `outputs` and `exclude` are
        paths or patterns from `cwd`. `env` names the variables that matter, or maps them to the values that
        the step will get. The step lists further inputs in its `depfile` or, with `discover`, through
        `add_inputs`. A miss sets old output files aside, and with `clean` removes them, folders and patterns'
        matches too. `force` replaces the stored result, and `needs` is as for `store_artifacts`.
        A `lazy` hit places no output: later rules know it by its hash, and `materialize` places it. `copy`
        makes the outputs ordinary, writable files. `roots` names more folders whose paths count as relative.
        """
        given = check_values(env) if env != () and isinstance(env, Mapping) else None
        if cwd is not None and self._session.deferred:
            with reporting("make the working directory"):
                self._session.deferred.file_at(os.path.abspath(keys.check_path(cwd)))
        variables = choose_variables(env, "env") if given is None else given
        folder, base_dir = working_directory(cwd), self._session.settings.base_dir
        spec = Spec(folder, inputs, outputs, variables, given, exclude, depfile, base_dir, roots)
        needs = keys.check_keys(needs)
        return Rule(self._session, action, spec, clean, force, discover, needs, lazy, copy, inputs)

    def materialize(self, paths: Iterable[StrPath]) -> None:
        """Place the deferred outputs at or below `paths`. Raises EvictedError if their content has gone."""
        self._session.materialize(keys.check_paths(paths, "paths"))

    def lookup(self, items: Iterable[K]) -> dict[K, EntryInfo]:
        """Map each key or rule that has an entry to its `EntryInfo`, asking the remote for all at once.

        It downloads no output. The entries are kept, so entering a lazy rule then asks for nothing more.
        """
        from buildcache.session import lookup

        if isinstance(items, str) or not isinstance(items, Iterable):
            raise UsageError("lookup takes a list of keys or rules")
        given = list(items)
        found: dict[K, EntryInfo] = {}
        for batch in (given[start : start + _BATCH] for start in range(0, len(given), _BATCH)):
            checked = [each if isinstance(each, Rule) else keys.check_key(each) for each in batch]
            entries = dict[object, Entry](
                look_up(self._session, [each for each in checked if isinstance(each, Rule)])
            )
            entries.update(
                lookup.entries(self._session, [each for each in checked if isinstance(each, str)]).items()
            )
            found |= {
                each: _info(entries[same])
                for each, same in zip(batch, checked, strict=True)
                if same in entries
            }
        return found

    def hash_files(self, paths: Iterable[P]) -> dict[P, str]:
        """Map each path to its content hash, as from `hash_file`, without reading unchanged files."""
        given = list(paths) if isinstance(paths, Iterator) else paths
        self._session.materialize(checked := keys.check_paths(given, "paths"))
        return dict(zip(given, content.hash_paths(checked, self._session.hashes), strict=True))

    # Entries

    def store_artifacts(
        self,
        key: str,
        build_dir: StrPath,
        names: Iterable[StrPath] | Mapping[str, str],
        *,
        cost: float | None = None,
        needs: Iterable[str] = (),
        replace: bool = False,
    ) -> Stored | AlreadyPresent | NotStored:
        """Store files, symlinks and directories of `build_dir`. Nothing may write to them meanwhile.

        `names` may map to the hashes that the caller expects. Unless the mode is `copy`, the files become
        read-only links to the cache. Raises NonDeterminismError if the key has other content, unless
        `replace` lets the new content win, here and for the team.
        """
        key, session = keys.check_key(key), self._session
        paths = keys.check_names(names, keys.check_path(build_dir))
        check = _hash_check(names, paths) if type(names) is not list and isinstance(names, Mapping) else None
        mode, cost, needs = session.settings.effective_mode, keys.check_cost(cost), keys.check_keys(needs)
        session.materialize(paths.values())
        return writes.store_artifacts(session, key, paths, mode, cost, needs, check, force=replace)

    def restore_artifacts(
        self,
        key: str,
        build_dir: StrPath,
        *,
        only: Iterable[StrPath] | None = None,
        expect: Iterable[StrPath] | None = None,
    ) -> Restored | NotFoundInCache:
        """Put every output of the entry in `build_dir`, or change nothing and say why.

        `only` picks paths or content hashes out of the entry. `expect` names the rule's declared outputs:
        an entry with any others is a miss, and symlinked folders above them are followed.
        """
        key, folder = keys.check_key(key), keys.check_path(build_dir)
        declared = None if expect is None else keys.check_names(expect, folder)
        return self._restore(key, folder, declared, None if only is None else keys.check_slice(only))

    def _restore(
        self, key: str, folder: str, paths: dict[str, str] | None, only: list[str] | None, copy: bool = False
    ) -> Restored | NotFoundInCache:
        session = self._session
        mode = "copy" if copy else session.settings.effective_mode
        found = session.find(key, restore.restore_artifacts, (folder, paths, only, mode), only)
        if isinstance(found, Miss):
            return NotFoundInCache(session.missed(key, found))
        session.hit(found[0])
        if session.deferred:
            for node in found[1]:
                session.deferred.forget(real((paths or {}).get(node.name) or f"{folder}/{node.name}"))
        return Restored(artifacts(found[1]))

    def store_file(
        self, key: str, path: StrPath, *, cost: float | None = None, copy: bool = False, replace: bool = False
    ) -> Stored | AlreadyPresent | NotStored:
        """Store one output, which `restore_file` can put at any path. `copy` overrides the cache's mode."""
        key, paths = keys.check_key(key), {_FILE: keys.check_path(path)}
        mode = "copy" if copy else self._session.settings.effective_mode
        self._session.materialize(paths.values())
        return writes.store_artifacts(self._session, key, paths, mode, keys.check_cost(cost), force=replace)

    def restore_file(self, key: str, path: StrPath, *, copy: bool = False) -> Restored | NotFoundInCache:
        """Put what `store_file` stored at `path`, or change nothing and say why."""
        key, paths = keys.check_key(key), {_FILE: os.path.join(".", keys.check_path(path))}
        return self._restore(key, "", paths, None, copy or not system.may_link(paths[_FILE]))

    def peek_file(self, key: str) -> Path | None:
        """Return the path at which this machine's cache keeps what `store_file` stored, or None.

        This is for a dry run. The file is not verified, and it may go at any time.
        """
        from pathlib import Path

        from buildcache.engine import needs

        with suppress(Miss, OSError):
            storage, entry = needs.Finder(self._session.storage).find(keys.check_key(key))
            if self._session.settings.enabled and [node.name for node in entry.nodes] == [_FILE]:
                return (
                    Path(storage.path(entry.nodes[0])) if entry.nodes[0].kind in (FILE, EXECUTABLE) else None
                )
        return None

    def unshare(self, paths: Iterable[StrPath]) -> None:
        """Replace each link to the cache, at or below `paths`, with a writable copy.

        Call this before a tool rewrites an output in place.
        """
        from buildcache.engine.unshare import unshare_all

        self._session.materialize(checked := keys.check_paths(paths, "paths"))
        unshare_all(self._session.storage, checked)

    def store_value(
        self,
        key: str,
        data: bytes,
        *,
        cost: float | None = None,
        needs: Iterable[str] = (),
        replace: bool = False,
    ) -> Stored | AlreadyPresent | NotStored:
        """Store bytes that an action produced. Other bytes under the key are an error, unless `replace`."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise UsageError(f"a value must be bytes, not {type(data).__name__}")
        key, cost, needs = keys.check_key(key), keys.check_cost(cost), keys.check_keys(needs)
        return writes.store_value(self._session, key, data, cost, needs, force=replace)

    def restore_value(self, key: str, *, count: bool = True) -> RestoredValue | NotFoundInCache:
        """Return the bytes stored under `key`, or say why not. They are hashed again on every read.

        Without `count` it is neither a hit nor a miss in `stats`, which suits a tool's own bookkeeping.
        """
        key, session = keys.check_key(key), self._session
        found = session.find(key + ACTION, restore.restore_value)
        if isinstance(found, Miss):
            return NotFoundInCache(session.missed(key, found) if count else found.reason)
        if count:
            session.hit(found[0])
        return RestoredValue(found[1])

    def has(self, key: str) -> bool:
        """Whether a restore is likely to hit: all of the entry is here, or the remote lists it."""
        from buildcache.engine import needs

        key, session = keys.check_key(key), self._session
        if session.settings.enabled:
            for entry_id in ids_of(key):
                with suppress(Miss, OSError):
                    if needs.is_present(session.storage, entry_id):
                        return True
        return (remote := session.remote()) is not None and remote.peek(key) is not None

    def peek(self, key: str) -> EntryInfo | None:
        """Describe the key's entry of files, or else of a value. Places nothing, and needs no content."""
        return _info(entry) if (entry := self._session.peek(keys.check_key(key))) else None

    def discard(self, key: str, *more_keys: str, from_remote: bool = False) -> bool:
        """Drop obsolete entries, and their content where nothing else uses it. False if there were none.

        A pool that holds an entry keeps it. So does the remote, unless `from_remote` withdraws it from the
        team. Each call may read every entry, to see what is shared, so give many keys at once.
        """
        from buildcache.upkeep.discard import discard

        chosen = keys.check_keys([key, *more_keys])
        with self._session.maintenance("discard the entry"):
            if from_remote:
                from buildcache.session import transfers

                found = transfers.withdraw(self._session, chosen)
                return bool(discard(self._session.vault(), chosen) or found)
            return bool(discard(self._session.vault(), chosen))

    # Upkeep

    def trim(
        self,
        goal: Size | None = None,
        *,
        free: Size | None = None,
        older_than: Duration | None = None,
        generation: bool = False,
        policy: str = "age",
        keep_metadata: bool = False,
        dry_run: bool = False,
    ) -> TrimReport:
        """Evict content that no build links and no pool holds, until every bound given is met.

        `goal` is the most reclaimable bytes to leave, and `free` the fewest to delete. `generation` evicts
        what has not been used since the previous such call. With no bound, it trims to `max_size`.
        """
        from contextlib import nullcontext

        from buildcache.disk import locks
        from buildcache.upkeep import order, trim

        is_unbounded = goal is None and free is None and older_than is None and not generation
        if is_unbounded and self._session.settings.max_size is None:
            raise UsageError("say how much to trim: give a goal, free, older_than or generation")
        wanted = trim.Wanted(
            max_size=self._session.settings.max_size if is_unbounded else None,
            goal=None if goal is None else parse_size(goal),
            free=None if free is None else parse_size(free),
            older_than=None if older_than is None else parse_duration(older_than),
            generation=generation,
            policy=order.check_policy(policy),
            keep_metadata=keep_metadata,
            dry_run=dry_run,
        )
        root = self._session.root
        with (
            self._session.maintenance("trim the cache"),
            nullcontext() if dry_run else locks.trim(root),
        ):
            return trim.trim(root, wanted, self._session.progress).finish()

    def clear(self) -> TrimReport:
        """Drop all that can be rebuilt. Pools keep what they hold, and builds keep their files."""
        from buildcache.upkeep.trim import clear

        with self._session.maintenance("clear the cache"):
            return clear(self._session.root, self._session.progress)

    def gc(self, *, grace: Duration | None = None) -> GcReport:
        """Delete what nothing has referred to for `grace` (7 days by default), and say who holds the rest."""
        from buildcache.upkeep.gc import gc

        seconds = self._session.settings.grace if grace is None else parse_duration(grace)
        with self._session.maintenance("collect garbage"):
            return gc(self._session.vault(), seconds, self._session.progress)

    def verify(self, *, repair: bool = False) -> VerifyReport:
        """Hash everything again. `repair` deletes damaged items that can be rebuilt."""
        from buildcache.upkeep.verify import verify

        with self._session.maintenance("verify the cache"):
            return verify(self._session.root, repair, self._session.progress)

    def stats(self, *, quick: bool = False, commands: bool = False) -> Stats:
        """Return the disk usage, from a survey of the root, and the hit counters, which are best effort.

        `quick` makes no survey, and leaves all but the counters at zero. `commands` adds what the cache has
        done for each command that this user has given to `run`.
        """
        from buildcache.upkeep.stats import stats

        with self._session.maintenance("survey the cache"):
            return stats(self._session.root, self._session.progress, quick=quick, commands=commands)

    # Pools

    def pool(self, name: str, *, owner: StrPath | ModuleType | None = None) -> Pool:
        """Return the pool of that name.

        `owner` is a path, a module or a package's name. The pool's data is released once every owner that it
        was ever given is gone from the disk. A pool that never had an owner lives until it is deleted.
        """
        from buildcache.pool import Pool

        with self._session.maintenance("open the pool"):
            pool = Pool(self._session, name, owner)
            self._session.start_upkeep()
        return pool

    def pools(self) -> list[PoolInfo]:
        """List every named pool, in order of name."""
        from buildcache.vault import holders

        with self._session.maintenance("list the pools"):
            return [holder.info() for holder in holders.named(self._session.root)]

    def why(self, hash: str) -> list[Hold]:
        """List the pools and processes that hold a content hash or a key, and when each last used it."""
        from buildcache.upkeep.pooled import why

        with self._session.maintenance("read the pools"):
            return why(self._session.root, keys.check_key(hash), self._session.settings.grace)

    # The remote

    def prefetch(self, keys: Iterable[str] | None = None, *, pools: Iterable[str] = ()) -> TransferReport:
        """Fetch many entries, and whole pools, at once. With neither given, fetch every entry.

        Fetching every entry or a whole pool takes a remote that can list its objects.
        """
        from buildcache.session import transfers

        chosen, names = _check_selection(keys, pools)
        with reporting("pull"):
            return transfers.pull(self._session, chosen, names)

    def push(
        self, keys: Iterable[str] | None = None, *, pools: Iterable[str] = (), force: bool = False
    ) -> TransferReport:
        """Upload entries and pools now, even without `remote_write`. By default, every entry.

        `force` also sends content that the remote has, which mends a damaged copy.
        """
        from buildcache.session import transfers

        chosen, names = _check_selection(keys, pools)
        with reporting("push"):
            return transfers.push(self._session, chosen, names, force)


def _info(entry: Entry) -> EntryInfo:
    needs = [key_of(needed) for needed in entry.needs if key_of(needed) != entry.id]  # Not its own log.
    return EntryInfo(artifacts(entry.nodes), entry.cost, tuple(dict.fromkeys(needs)))


def _unpickle(settings: Settings) -> Cache:
    """Rebuild a pickled cache from its resolved settings, ignoring this process's folder and environment."""
    if (session := _unpickled.get(name := repr(vars(settings)))) is None:
        session = _unpickled[name] = Session(settings)
    session.open_copies += 1
    session.may_defer = False  # No other process would know of the outputs.
    session.close_at_exit()
    cache = Cache.__new__(Cache)
    cache._session, cache._is_open_copy = session, True
    return cache


def session_of(cache: Cache) -> Session:
    """Return a cache's `Session`, for the package's own front ends. Raises UsageError for anything else."""
    if not isinstance(cache, Cache):
        raise UsageError(f"expected a Cache, not {cache!r}")
    return cache._session


def _check_selection(given: Iterable[str] | None, pools: Iterable[str]) -> tuple[list[str] | None, list[str]]:
    names = keys.check_words(pools, "pools")
    return ([] if names else None) if given is None else keys.check_keys(given), names


def _hash_check(expected: Mapping[str, str], paths: dict[str, str]) -> Callable[[Scan], None]:
    hashes = {keys.check_name(name): str(digest).lower() for name, digest in expected.items()}

    def check(scan: Scan) -> None:
        for node in scan.hash().nodes:
            path, digest = paths[node.name], hashes[node.name]
            # `hash_file` follows a symlink, so that hash is right for one too.
            followed = node.kind == SYMLINK and os.path.exists(path) and content.hash_file(path) == digest
            if digest != node.digest and not followed:
                raise UsageError(f"{path!r} has the hash {node.digest}, not the expected {digest}")

    return check
