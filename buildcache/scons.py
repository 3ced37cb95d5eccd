"""The SCons plug-in: call `buildcache.scons.enable(env)` where an SConstruct would call `CacheDir`.

It uses the public API alone, and so is also an example of embedding buildcache in a large tool.
"""

from __future__ import annotations

import logging
import os
import time
from typing import Any, ClassVar

from buildcache import Cache, CacheError, NotStored, Restored, RestoredValue, action_hash, hash_file

try:
    import SCons.Action
    import SCons.CacheDir
    import SCons.Defaults
    import SCons.Environment
    import SCons.Errors
    import SCons.Node.FS
    import SCons.Util
except ImportError:
    raise ImportError("buildcache.scons needs an extra: install buildcache-engine[scons]") from None

__all__ = ["enable"]

_LARGE = 2**20  # From this size on, a target's MD5 costs more than a second entry does.
_INSTALLERS = ("InstallBuilder", "InstallVersionedBuilder")
_OUR_PATH = "(buildcache)"  # Stands in for a CacheDir's path.

_stock_class_of = SCons.Environment.Base.validate_CacheDir_class


def enable(
    env: Any,
    root: str | os.PathLike[str] | None = None,
    *,
    max_size: int | float | str | None = None,
    mode: str | None = None,
) -> Cache:
    """Cache the targets of `env` and of its clones, or of every environment if it is the default one.

    Other settings come from their usual places.
    """
    try:
        cache = Cache(root, mode, max_size=max_size)
    except CacheError as error:
        raise SCons.Errors.UserError(f"buildcache: {error}") from None
    SCons.Environment.Base.validate_CacheDir_class = _class_of
    # SCons makes the instances itself, one for each environment, so a class has to carry the cache.
    env.CacheDir(_OUR_PATH, custom_class=type("CacheDir", (_CacheDir,), {"cache": cache}))
    return cache


def _class_of(env: Any, custom_class: type | None = None) -> Any:
    """Return the CacheDir class for `env`, which is ours only if its CacheDir path is `_OUR_PATH`.

    SCons lets path and class disagree. An environment with no CacheDir takes the default environment's path
    but not its class, and a clone that is given its own CacheDir keeps its parent's class.
    """
    owner = env if hasattr(env, "_CacheDir_path") else SCons.Defaults.DefaultEnvironment()
    if custom_class is None and issubclass(inherited := owner.get("CACHEDIR_CLASS", object), _CacheDir):
        custom_class = inherited if owner._CacheDir_path == _OUR_PATH else SCons.CacheDir.CacheDir
    return _stock_class_of(env, custom_class)


_announce = SCons.Action.Action(
    lambda target, source, env: 0,
    lambda target, source, env: f"Retrieved `{target[0].get_internal_path()}' from cache",
)


def _version(path: str) -> tuple[int, ...]:
    status = os.lstat(path)
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_mode


class _SignedFile(SCons.Node.FS.File):  # type: ignore[misc]
    """A SCons file node that supplies a cached signature once, then becomes an ordinary `File` again."""

    __slots__ = ()  # We swap a node's class, since SCons's nodes have slots and no hook for the signature.

    def get_csig(self) -> str:
        self.__class__ = SCons.Node.FS.File
        signature, version = self.attributes.buildcache_signature
        if os.path.lexists(path := self.get_abspath()) and _version(path) == version:
            self.get_ninfo().csig = signature
        return str(self.get_csig())


class _CacheDir(SCons.CacheDir.CacheDir):  # type: ignore[misc]
    """A CacheDir that uses buildcache. SCons's own methods would touch a cached file and make it writable.

    SCons asks for targets one by one, but an action's targets must all come from one run. So each target's
    key includes a hash of all that run's files, and that hash is stored as a value under `_action_key`.
    """

    cache: ClassVar[Cache]
    _missed_at: ClassVar[dict[str, float]] = {}

    def __init__(self, path: str | None) -> None:
        super().__init__(None)  # Given a path, it would lay out a cache of its own there.
        self.path = path

    def retrieve(self, node: Any) -> bool:
        if not self.is_enabled() or _is_installed(node):
            return False
        if len(targets := _made_with(node)) > 1 and node is targets[0]:
            self._choose_run(targets)
        key = _key_of(node)
        self.requests += 1
        if not (self._restore(node, key) if SCons.Action.execute_actions else self.cache.has(key)):
            self.CacheDebug("CacheRetrieve(%s):  %s not in cache\n", node, key)
            return False
        self.hits += 1
        self.CacheDebug("CacheRetrieve(%s):  retrieving from %s\n", node, key)
        if SCons.CacheDir.cache_show:
            node.build(presub=0, execute=0)
        elif SCons.Action.print_actions:
            _announce(node, [], node.get_build_env(), execute=0)
        return True

    def _choose_run(self, targets: list[Any]) -> None:
        """Set the keys of an action's targets, so that all are restored from the same cached run."""
        found = self.cache.restore_value(_action_key(targets), count=False)
        run = found.value if isinstance(found, RestoredValue) else b""
        for each in targets:
            each.attributes.buildcache_key = _target_key(each, run) if _is_file(each) else None

    def _restore(self, node: Any, key: str) -> bool:
        restored = self.cache.restore_file(key, node.get_abspath(), copy=_needs_a_copy(node))
        if not isinstance(restored, Restored):
            self._missed_at[node.get_cachedir_bsig()] = time.monotonic()
            # SCons leaves a precious target for the action to update, and it may once have been linked.
            if kept := [
                each.get_abspath() for each in node.get_executor().get_all_targets() if each.precious
            ]:
                self.cache.unshare(kept)
            return False
        if links := getattr(node.attributes, "shliblinks", None):  # The linker's action would have made them.
            from SCons.Tool.linkCommon import CreateLibSymlinks

            CreateLibSymlinks(node.get_build_env(), links)
        self._settle_signature(node, *restored.artifacts.values())
        return True

    def push(self, node: Any) -> None:
        if not self.is_enabled() or self.is_readonly() or not SCons.Action.execute_actions:
            return
        targets = _made_with(node)
        if node is not targets[0] or not all(map(_can_be_cached, targets)):
            return
        missed_at = self._missed_at.pop(node.get_cachedir_bsig(), None)
        cost = None if missed_at is None else (time.monotonic() - missed_at) / len(targets)
        try:
            if len(targets) == 1:
                self._store(node, node.get_cachedir_bsig(), cost)
                return
            run = action_hash([hash_file(each.get_abspath()) for each in targets]).encode()
            keys = [_target_key(each, run) for each in targets]
            if all(self._store(each, key, cost) for each, key in zip(targets, keys, strict=True)):
                self.cache.store_value(_action_key(targets), run, needs=keys)
        except CacheError as error:
            logging.getLogger("buildcache").warning("buildcache: %r was not cached: %s", str(node), error)

    def _store(self, node: Any, key: str, cost: float | None) -> bool:
        self.CacheDebug("CachePush(%s):  pushing to %s\n", node, key)
        stored = self.cache.store_file(key, node.get_abspath(), cost=cost, copy=_needs_a_copy(node))
        if not isinstance(stored, NotStored):
            self._settle_signature(node, *stored.artifacts.values())
        return bool(stored)

    def _settle_signature(self, node: Any, digest: str) -> None:
        """Stop SCons from reusing a stale signature (MD5) for a target, and cache a large target's signature.

        Computing it costs far more than a restore. Its key is the content's `digest`, so it cannot go stale.
        """
        # A hard link has the cached file's old mtime, and for an mtime that it has seen before, SCons would
        # reuse the signature of whatever had it then.
        node.get_stored_info().ninfo.timestamp = 0
        path = node.get_abspath()
        if type(node) is not SCons.Node.FS.File or os.lstat(path).st_size < _LARGE:
            return
        key = action_hash(["SCons signature", SCons.Util.hash_signature(b"")], [digest])
        if isinstance(found := self.cache.restore_value(key, count=False), RestoredValue):
            signature = found.value.decode()
        else:
            signature = node.get_content_hash()
            if not self.is_readonly():
                self.cache.store_value(key, signature.encode())
        node.attributes.buildcache_signature = signature, _version(path)
        node.__class__ = _SignedFile

    def cachepath(self, node: Any) -> tuple[str | None, str | None]:
        """Return the cached file's folder and path to `scons -n`, which hashes it for an unbuilt target."""
        is_dry = self.is_enabled() and not SCons.Action.execute_actions
        is_unmade = is_dry and node.has_builder() and not node.exists()
        if is_unmade and (path := self.cache.peek_file(_key_of(node))):
            return str(path.parent), str(path)
        return None, None


def _made_with(node: Any) -> list[Any]:
    """Return the targets that one run of a SCons node's action makes, including the node itself."""
    batches = node.get_executor().batches
    return next((list(batch.targets) for batch in batches if node in batch.targets), [node])


def _is_file(node: Any) -> bool:
    return isinstance(node, SCons.Node.FS.File)


def _can_be_cached(node: Any) -> bool:
    return _is_file(node) and os.path.exists(node.get_abspath()) and not (node.nocache or _is_installed(node))


def _key_of(node: Any) -> str:
    """Return a target's key: the one that `_choose_run` set, or SCons's own signature for a sole target."""
    if getattr(node.attributes, "buildcache_key", None):
        return str(node.attributes.buildcache_key)
    return str(node.get_cachedir_bsig())


def _action_key(targets: list[Any]) -> str:
    return action_hash(["SCons action", *(each.get_cachedir_bsig() for each in targets if _is_file(each))])


def _target_key(node: Any, run: bytes) -> str:
    return action_hash(["SCons target", node.get_cachedir_bsig(), run])


def _is_installed(node: Any) -> bool:
    """Whether `Install` makes the target. Such a copy should be writable and share nothing with the cache."""
    return getattr(node.builder, "name", None) in _INSTALLERS


def _needs_a_copy(node: Any) -> bool:
    """Whether to copy a target, not link it: it is `Precious` (edited in place), or `Decider` uses mtimes."""
    env = node.get_build_env()
    if env.decide_target is SCons.Environment.default_decide_target:
        env = SCons.Defaults.DefaultEnvironment()
    return bool(node.precious) or getattr(env.decide_target, "__name__", "") != "_changed_content"
