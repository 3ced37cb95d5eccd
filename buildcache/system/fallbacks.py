"""The cautious answers that macOS and Windows share, for the functions of posix/linux.py that both lack."""

import errno

CAN_TRACE = False


def _unsupported() -> OSError:
    return OSError(errno.ENOTSUP, "Not supported on this system")


def has_own_proc() -> bool:
    return False


def initial_environment() -> dict[str, str] | None:
    return None


def open_unnamed(folder: str, mode: int) -> int:
    raise _unsupported()


def link_unnamed(descriptor: int, path: str) -> None:
    raise _unsupported()


def clone_into(source: int, target: int, device: int) -> bool:
    return False


def needs_write_back(file_system: int) -> bool:
    return False


def tracks_changes(descriptor: int, file_system: int) -> bool:
    """Whether a write will change the file's ctime. `file_system` is 0 if its times cannot be trusted.

    A write through mmap changes the file's times only when its pages are flushed.
    """
    return bool(file_system)


def attributes(descriptor: int) -> dict[str, bytes]:
    return {}


def get_attribute(path: str, name: str) -> bytes:
    raise _unsupported()


def set_attribute(path: str, name: str, value: bytes) -> None:
    raise _unsupported()
