"""The SCons plug-in: call `buildcache.scons.enable(env)` where an SConstruct would call `CacheDir`."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any, ClassVar

from buildcache import events, storing
from buildcache.cache import Cache, session_of
from buildcache.disk import files
from buildcache.disk.hashing import LARGE
from buildcache.engine import needs
from buildcache.engine.unshare import unshare
from buildcache.errors import CacheError, Miss, missing_extra
from buildcache.keys import action_hash
from buildcache.results import NotStored
from buildcache.session import Session

try:
    import SCons.Action
    import SCons.CacheDir
    import SCons.Defaults
    import SCons.Environment
    import SCons.Errors
    import SCons.Node.FS
    import SCons.Util
except ImportError:
    raise ImportError(str(missing_extra("buildcache.scons", "scons"))) from None

if TYPE_CHECKING:
    from buildcache.keys import StrPath
    from buildcache.units import Size

__all__ = ["enable"]

_NAME = "target"  # SCons's signature covers the target's path, so the entry need not.


def enable(
    env: Any, root: StrPath | None = None, *, max_size: Size | None = None, mode: str | None = None
) -> Cache:
    """Cache the targets of `env` and of its clones. Other settings come from their usual places."""
    try:
        cache = Cache(root, mode, max_size=max_size)
    except CacheError as error:
        raise SCons.Errors.UserError(f"buildcache: {error}") from None
    # SCons makes the instances itself, one for each environment, so a class has to carry the cache.
    env.CacheDir("buildcache", custom_class=type("CacheDir", (_CacheDir,), {"session": session_of(cache)}))
    return cache


_announce = SCons.Action.Action(
    lambda target, source, env: 0,
    lambda target, source, env: f"Retrieved `{target[0].get_internal_path()}' from cache",
)


class _SignedFile(SCons.Node.FS.File):  # type: ignore[misc]
    """A file node until SCons next asks for its signature. Nodes have slots, and no hook for this."""

    __slots__ = ()

    def get_csig(self) -> str:
        self.__class__ = SCons.Node.FS.File
        signature, version = self.attributes.buildcache_signature
        if (status := files.status_of(self.get_abspath())) and files.version_of(status) == version:
            self.get_ninfo().csig = signature
        return str(self.get_csig())


class _CacheDir(SCons.CacheDir.CacheDir):  # type: ignore[misc]
    """The stock `retrieve` and `push` would touch the cached file and make it writable."""

    session: ClassVar[Session]
    _missed_at: ClassVar[dict[str, float]] = {}

    def __init__(self, path: str | None) -> None:
        super().__init__(None)  # Given a path, it would lay out a cache of its own there.
        self.path = path

    def retrieve(self, node: Any) -> bool:
        if not self.is_enabled():
            return False
        key = node.get_cachedir_bsig()
        self.requests += 1
        if not (self._restore(node, key) if SCons.Action.execute_actions else self._is_present(key)):
            self.CacheDebug("CacheRetrieve(%s):  %s not in cache\n", node, key)
            return False
        self.hits += 1
        self.CacheDebug("CacheRetrieve(%s):  retrieving from %s\n", node, key)
        if SCons.CacheDir.cache_show:
            node.build(presub=0, execute=0)
        else:
            _announce(node, [], node.get_build_env(), execute=0)
        return True

    def _restore(self, node: Any, key: str) -> bool:
        path = node.get_abspath()
        try:
            entry, _ = self.session.restore_artifacts(key, "", {_NAME: path}, None, self._mode(node))
        except Miss as miss:
            self.session.missed(key, miss)
            self._missed_at[key] = time.monotonic()
            for target in node.get_executor().get_all_targets():
                if (
                    target.precious
                ):  # SCons leaves it for the action to update, and it may once have been linked.
                    with suppress(OSError):
                        unshare(self.session.root, target.get_abspath())
            return False
        self.session.hit(entry)
        self._settle_signature(node, entry.nodes[0].digest)
        return True

    def _is_present(self, key: str) -> bool:
        return self.session.settings.enabled and (
            needs.is_present(self.session.store, key) or self._is_on_remote(key)
        )

    def _is_on_remote(self, key: str) -> bool:
        remote = self.session.remote()
        return remote is not None and remote.peek(key) is not None

    def push(self, node: Any) -> None:
        if self.is_readonly() or not self.is_enabled() or node.nocache or not SCons.Action.execute_actions:
            return
        key = node.get_cachedir_bsig()
        missed_at = self._missed_at.pop(key, None)
        cost = None if missed_at is None else time.monotonic() - missed_at
        self.CacheDebug("CachePush(%s):  pushing to %s\n", node, key)
        try:
            stored = storing.store_artifacts(
                self.session, key, {_NAME: node.get_abspath()}, self._mode(node), cost
            )
            if not isinstance(stored, NotStored):
                self._settle_signature(node, stored.artifacts[_NAME])
        except CacheError as error:
            events.warn(f"{node} was not cached: {error}")

    def _settle_signature(self, node: Any, digest: str) -> None:
        """SCons takes the MD5 of each target, which for a large one costs far more than restoring it.

        So that signature is cached too, under the content's own hash, where it cannot go stale.
        """
        # A link has the cached file's old mtime, and for an old mtime that it has seen before, SCons would
        # reuse the signature of whatever had it then.
        node.get_stored_info().ninfo.timestamp = 0
        path = node.get_abspath()
        if type(node) is not SCons.Node.FS.File or os.path.islink(path) or os.path.getsize(path) < LARGE:
            return
        key = action_hash(["SCons signature", SCons.Util.hash_signature(b"")], [digest])
        try:
            signature = self.session.restore_value(key)[1].decode()
        except Miss:
            signature = node.get_content_hash()
            if not self.is_readonly():
                storing.store_value(self.session, key, signature.encode())
        node.attributes.buildcache_signature = signature, files.version_of(os.stat(path))
        node.__class__ = _SignedFile

    def cachepath(self, node: Any) -> tuple[str | None, str | None]:
        """Under -n a retrieved target is not on disk, so SCons signs its dependants from the cached file."""
        if (
            self.is_enabled()
            and not SCons.Action.execute_actions
            and node.has_builder()
            and not node.exists()
        ):
            with suppress(Miss, OSError):
                tier, entry = needs.Finder(self.session.store).find(node.get_cachedir_bsig())
                return os.path.dirname(path := tier.path(entry.nodes[0])), path
        return None, None

    def _mode(self, node: Any) -> str:
        """A precious target is rewritten in place, and a decider that looks at times needs a fresh mtime."""
        env = node.get_build_env()
        if env.decide_target is SCons.Environment.default_decide_target:
            env = SCons.Defaults.DefaultEnvironment()
        by_content = getattr(env.decide_target, "__name__", "") == "_changed_content"
        return self.session.settings.mode if by_content and not node.precious else "copy"
