"""Resolves a traced process's paths as the kernel will, and records each name on the way."""

import os

from buildcache.step.refusals import Untraceable
from buildcache.trace.history import CHANGES, LOOK, PASS, READ, PathHistory, PathState, state_of
from buildcache.trace.kernel_files import hash_kernel_file

MOST_PATHS = 200_000

_MOST_HOPS = 40
_OF_THE_KERNEL = ("/proc/", "/sys/", "/dev/")
_MEMORY = "/dev/shm/"  # Ordinary files, though they lie in /dev.
# What runtimes read to size their threads and heaps, or to learn of their own process.
_OF_THE_MACHINE = (
    *("/proc/cpuinfo", "/proc/meminfo", "/proc/stat", "/proc/loadavg", "/proc/cgroups", "/proc/filesystems"),
    *("/proc/sys/vm/", "/proc/sys/crypto/", "/proc/sys/fs/", "/proc/sys/net/", "/proc/sys/kernel/random/"),
    *("/proc/sys/kernel/ngroups_max", "/proc/sys/kernel/pid_max", "/proc/sys/kernel/threads-max"),
    *("/sys/devices/system/", "/sys/fs/cgroup/", "/sys/fs/selinux/", "/sys/kernel/mm/"),
)
_PLAIN_DEVICES = ("null", "zero", "full", "random", "urandom", "tty", "ptmx", "pts", "fd")


def is_of_the_kernel(path: str) -> bool:
    return f"{path}/".startswith(_OF_THE_KERNEL) and not path.startswith(_MEMORY)


class Paths:
    """The histories of all the paths that a command has used.

    Before each call, the tracer sets `thread` to the caller and `program` to the bit of the caller's program.
    `climbed` has the paths that were reached by `..` out of the checkout, and `kernel_files` the hash of
    each file of /proc and /sys that may have told the command something.
    """

    def __init__(self, base: str) -> None:
        self.histories: dict[str, PathHistory] = {}
        self.climbed: set[str] = set()
        self.kernel_files: dict[str, str] = {}
        self.has_read_variables = False
        self.thread = self.program = 0
        self._base = base
        self._folders: dict[str, str] = {}  # The resolved path of each folder, by the path as given.
        self._unsure: set[str] = set()  # Paths through a name that another process may be changing.

    def state(self, path: str) -> PathState | None:
        history = self.histories.get(path)
        return history.before if history and not history.first_change else state_of(path)

    def note(self, action: str, path: str) -> PathHistory:
        if history := self.histories.get(path):
            state = state_of(path) if history.first_change else history.before
        elif is_of_the_kernel(path):
            self._note_of_the_kernel(action, path)
            return PathHistory(None)
        else:
            history = self.histories[path] = PathHistory(state := state_of(path))
            self._check_limit()
        history.add(action, state)
        if action is LOOK or action is PASS:
            history.lookers |= self.program
        else:
            history.users |= self.program
            if action in CHANGES and state and not state.is_file:  # Other paths may have led through it.
                self._folders.clear()
        return history

    def _check_limit(self) -> None:
        if len(self.histories) + len(self._unsure) + len(self.kernel_files) > MOST_PATHS:
            raise Untraceable(
                f"it used more than {MOST_PATHS:,} paths: declare its files with -i and -o instead"
            )

    def _note_of_the_kernel(self, action: str, path: str) -> None:
        _, top, name, *rest = *path.split("/"), ""
        if action is LOOK or action is PASS or not name:
            return
        if top == "proc" and name.isdigit():
            self.has_read_variables |= "environ" in rest
        elif top == "dev" and (name in _PLAIN_DEVICES or not state_of(path)):
            return
        elif top == "dev" or action is not READ:
            raise Untraceable(f"it {'opened' if action is READ else 'wrote'} {path!r}, which is the kernel's")
        elif not path.startswith(_OF_THE_MACHINE) and path not in self.kernel_files:
            self.kernel_files[path] = hash_kernel_file(path)
            self._check_limit()

    def note_listing(self, folder: str) -> None:
        history = self.note(LOOK, folder)
        if history.names is None and history.before:
            history.names = frozenset(names_in(folder))

    def resolve(self, path: str, *, follow: bool, purpose: str = LOOK) -> str | None:
        """Resolve an absolute path, or return None at a dead end. Records each component but the last.

        If a folder on the way is missing and `purpose` is READ, its absence is recorded as an input. If
        `purpose` is a change, the full path is still returned, since another process may create the folder
        before the call runs.
        """
        folder, _, name = path.rpartition("/")
        if (known := self._folders.get(folder)) is None:
            return self._walk(path, "", path.split("/")[::-1], follow, purpose)
        return self._walk(path, known, [name], follow, purpose)

    def _walk(self, given: str, here: str, ahead: list[str], follow: bool, purpose: str) -> str | None:
        hops, has_climbed, is_steady = 0, False, len(ahead) > 1
        while ahead:
            if is_steady and len(ahead) == 1:
                self._folders[given.rpartition("/")[0]], is_steady = here, False
            name = ahead.pop()
            if name in ("", ".", ".."):
                if name == "..":
                    has_climbed, here = has_climbed or here == self._base, here.rpartition("/")[0]
                    is_steady &= not has_climbed
                continue
            if here == "/proc":  # /proc/self differs for each process, so never cache this walk.
                name, is_steady = str(self.thread) if name in ("self", "thread-self") else name, False
            path = f"{here}/{name}"
            if has_climbed:
                self.climbed.add(path)
            if not (ahead or follow):
                return path
            if not (history := self.histories.get(path)) and not is_of_the_kernel(path):
                history = self.histories[path] = PathHistory(state_of(path))
                self._check_limit()
            state = history.before if history and not history.first_change else state_of(path)
            if history and history.first_change and (state is None or state.is_link):
                self._unsure.add(given)
                is_steady = False
            if not ahead and not (state and state.is_link):
                return path
            self.note(LOOK if state and state.is_folder else PASS, path)
            if state and state.is_folder:
                here = path
            elif state and state.is_link and (hops := hops + 1) <= _MOST_HOPS:
                names_no_file = state.target[0] != "/" or state.target.endswith(" (deleted)")
                if here.startswith("/proc/") and names_no_file:
                    return None
                ahead += state.target.split("/")[::-1]
                here = "" if state.target[0] == "/" else here
            else:
                return None if state else self._past_a_gap(path, ahead, purpose)
        return here or "/"

    def _past_a_gap(self, gap: str, ahead: list[str], purpose: str) -> str | None:
        if purpose in CHANGES and ".." not in ahead:
            self.note(LOOK, whole := os.path.normpath("/".join([gap, *ahead[::-1]])))
            return whole
        if purpose is not LOOK:
            self.note(READ, gap)
        return None

    def settle(self) -> None:
        """Resolve again, once the command has ended, each path that led through a name which was changing.

        If that name has become a symlink, the call may have read its target, so record that as read.
        """
        self._folders.clear()
        self.program = 1
        for given in list(self._unsure):
            path = os.path.realpath(given)
            if path not in self.histories and os.path.isfile(path) and not is_of_the_kernel(path):
                self.note(READ, path)


def names_in(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []
