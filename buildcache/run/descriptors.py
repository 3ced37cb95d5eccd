"""The open files that a command inherits, which are inputs and outputs that nobody declares.

A regular file that the command can read is hashed into the key. /dev/null and an empty, closed pipe are
ignored. Any other descriptor is passed on and watched, and the run is stored only if nothing used it.
"""

import stat

from buildcache import system
from buildcache.errors import Miss, suppress
from buildcache.format import hashing
from buildcache.format.step_records import StepRecord
from buildcache.fs import files
from buildcache.step.model import Facts
from buildcache.step.spec import job_server
from buildcache.system import descriptors, os

_LAST_OF_A_SHELL = 9  # The highest descriptor that a POSIX shell can redirect.


class Descriptors:
    """The descriptors that a command will inherit.

    `live` lists those that may carry data, including 0 if standard input is a stream. `in_reach` lists the
    live ones that the command may know of: 0 to 9, and any that an argument or variable names as `/fd/N`.
    `stdin_start` is the offset of standard input, if that is a file.
    """

    def __init__(self, arguments: str) -> None:
        try:
            status, is_null = os.fstat(0), descriptors.is_null(0)
        except OSError:
            status, is_null = os.stat(os.devnull), True
        self.stdin_start = os.lseek(0, 0, os.SEEK_CUR) if stat.S_ISREG(status.st_mode) else None
        self.stdin_version = files.version_of(status)
        is_stream = self.stdin_start is None and not (is_null or os.isatty(0) or descriptors.is_drained(0))
        self.live = [0, *_inherited()] if is_stream else _inherited()
        # CI runners leak descriptors with high numbers. No command reaches for one unless it is told to.
        has_high_ones = max(self.live, default=0) > _LAST_OF_A_SHELL
        told = "\0".join([arguments, *os.environ.values()]) if has_high_ones else ""
        self.in_reach = [each for each in self.live if each <= _LAST_OF_A_SHELL or f"/fd/{each}" in told]

    def facts(self) -> Facts:
        facts = {} if self.stdin_start is None else {"standard input": _hash_from(0, self.stdin_start)}
        for each in filter(None, self.in_reach):  # Hash files, since a read through mmap raises no event.
            status = os.fstat(each)
            if stat.S_ISREG(status.st_mode) and status.st_size and descriptors.is_read_only(each):
                facts[f"descriptor {each}"] = _hash_from(each, 0)
        return facts

    def admit(self, record: StepRecord) -> None:
        for each in self.in_reach:
            if str(each) not in record.notes.get("unused", ()):
                what = f"the descriptor {each} is open" if each else "standard input is a pipe"
                raise Miss("stdin", f"{what}, and the command may {'use' if each else 'read'} it")

    def stdin_taken(self) -> int:
        return 0 if self.stdin_start is None else max(0, os.lseek(0, 0, os.SEEK_CUR) - self.stdin_start)

    def skip_stdin(self, taken: int) -> None:
        """On a hit, seek standard input past what the command would have read, for its next reader."""
        if self.stdin_start is not None and 0 < taken < 2**62:
            os.lseek(0, self.stdin_start + taken, os.SEEK_SET)


def _inherited() -> list[int]:
    """Return the inherited descriptors above 2, except those of make's job server."""
    found = descriptors.inherited()
    tokens = job_server().split(",") if found else []
    return [each for each in found if str(each) not in tokens]


def is_redirected_to(path: str) -> bool:
    """Whether our stdout or stderr is the file at `path`, as in `run -o out -- tool > out`."""
    with suppress(OSError):
        return stream_of(os.stat(path)) is not None
    return False


def stream_of(status: os.stat_result) -> int | None:
    """Return 1 or 2 if our standard output or error is the file with this status, or else None."""
    for stream in (1, 2):
        with suppress(OSError):
            if os.path.samestat(os.fstat(stream), status):
                return stream
    return None


def _hash_from(descriptor: int, offset: int) -> str:
    state = hashing.hasher(hashing.FILE)
    try:
        while chunk := system.read_at(descriptor, 2**20, offset):
            state.update(chunk)
            offset += len(chunk)
    except OSError:  # Opened for writing only, as nohup leaves it.
        return "unreadable"
    return state.hexdigest()
