"""`buildcache go-cache`, the cache of the `go` command. It uses the public API alone.

Go sends a line of JSON for each request, and reads each result from a file whose path we give it.
`go doc cmd/go/internal/cacheprog` has the protocol. A result is an entry of one file. The file's name holds
the OutputID, size and time that Go asks for, so that a hit is a single restore.
"""

from __future__ import annotations

import json
import re
import time
from binascii import a2b_base64, b2a_base64
from contextlib import suppress
from io import BufferedReader, BufferedWriter
from itertools import count
from pathlib import Path
from threading import Event, Lock, Thread

from buildcache import Cache, CacheError, NonDeterminismError, Restored

Message = dict[str, object]

_THREADS = 32  # The most requests that wait for the remote at once.
_PATIENCE = 0.01  # Seconds that a request may block the next before more threads start.
_CHUNK = 2**18  # The most that is read at once. Base64 needs a multiple of four.
_PREFIX = "buildcache-go-"
_ENDED = "ended"  # An empty file that marks the folder of a command that is over.
_MINUTE, _HOUR, _DAY = 60, 3600, 86400
# The start of the key, the output's id, its size, and the second and nanosecond at which Go put it.
_NAME = re.compile(r"[0-9a-f]{8}-((?:[0-9a-f]{2})+)-([0-9]+)-([0-9]{1,10})-([0-9]{9})")


def serve(
    cache: Cache, requests: BufferedReader, responses: BufferedWriter, parent: str, max_size: int | None
) -> None:
    """Answer the requests of one `go` command, and close the cache. `max_size` is the cache's size limit.

    Go gets hard links or copies in a new folder in `parent`, so no change to the cache can take them away.
    """
    _sweep(Path(parent))
    folder = _new_folder(Path(parent).absolute())
    command = _Command(cache, requests, responses, folder)
    command.run()
    # `go list` never says "close", and prints paths for its caller to read. On Windows, Go has some files
    # mapped until it exits. In both cases a later sweep removes the folder.
    if command.close_id is None or not _remove(folder):
        with suppress(OSError):
            (folder / _ENDED).touch()
    cache.close()
    # Any trim during the build skipped the files that Go had hard links to. If those are large, trim again.
    if max_size is not None and command.has_stored and sum(command.sizes.values()) > max_size / 10:
        with suppress(CacheError):
            cache.trim()
    if command.close_id is not None:
        command.send({"ID": command.close_id})


class _Command:
    """Serves one `go` command. Each thread reads the next request from its stream, and answers it."""

    def __init__(
        self, cache: Cache, requests: BufferedReader, responses: BufferedWriter, folder: Path
    ) -> None:
        self._cache, self._requests, self._responses, self._folder = cache, requests, responses, folder
        self._reading, self._writing, self._has_read, self._ended = Lock(), Lock(), Event(), Event()
        self._threads: list[Thread] = []
        self._serial = count()
        self._empty = folder / "empty"  # Go's file for every empty result.
        self._empty.touch()
        self.sizes: dict[str, int] = {}  # The size of each result that Go was given, by key.
        self.has_stored = False
        self.close_id: int | None = None

    def run(self) -> None:
        self.send({"ID": 0, "KnownCommands": ["get", "put", "close"]})
        while not self._ended.is_set():
            # Ctrl-C reaches Go too, which may wait for a test or a program to stop, and fails if we go first.
            with suppress(KeyboardInterrupt, OSError):
                self._watch()
        for thread in self._threads:
            thread.join()

    def _watch(self) -> None:
        """Add threads if all are stuck, as on the remote, then wait. Local hits are fastest on one thread."""
        if not self._threads or (not self._has_read.is_set() and not self._reading.locked()):
            for _ in range(min(len(self._threads) or 1, _THREADS - len(self._threads))):
                (thread := Thread(target=self._work, daemon=True)).start()
                self._threads.append(thread)
        if not self._ended.is_set() and self._has_read.wait(_MINUTE):
            self._has_read.clear()
            self._ended.wait(_PATIENCE)
        elif self._folder.is_dir():
            self._folder.touch()  # A fresh mtime keeps another process's `_sweep` from removing it.

    def send(self, response: Message) -> None:
        line = json.dumps(response).encode() + b"\n"
        with self._writing, suppress(OSError):  # If Go has died, its requests end too.
            self._responses.write(line)
            self._responses.flush()

    def _work(self) -> None:
        while not self._ended.is_set():
            number = 0
            try:
                with self._reading:
                    if (request := self._read_request()) is None:
                        return
                    number = _number(request, "ID")
                    if (command := request.get("Command")) == "close":
                        self.close_id = number
                        self._end()
                        return
                    body = self._receive(request) if command == "put" else None
                    if not self._has_read.is_set():  # Setting it takes a lock.
                        self._has_read.set()
                if body:
                    response = self._put(_key(request), body)
                elif command == "get":
                    response = self._get(_key(request))
                else:
                    raise ValueError("Command must be get, put or close")
            except Exception as error:  # Whatever it is, Go would wait for ever if it had no answer.
                response = {"Err": f"buildcache: {error}"}
            self.send({"ID": number, **response})

    def _end(self) -> None:
        self._ended.set()
        self._has_read.set()

    def _read_request(self) -> Message | None:
        if self._ended.is_set() or not self._next_byte():
            self._end()
            return None
        line = self._requests.readline(_CHUNK)
        self._skip_rest(line)
        with suppress(ValueError, RecursionError):
            if isinstance(request := json.loads(line.decode()), dict):
                return request
        raise ValueError("a request must be a JSON object on a line of its own")

    def _next_byte(self) -> bytes:
        """Skip whitespace, and return the next byte without consuming it, or b"" at the end of the input."""
        with suppress(OSError):
            while (byte := self._requests.peek(1)[:1]).isspace():
                self._requests.read(1)
            return byte
        return b""

    def _skip_rest(self, line: bytes) -> None:
        while line and not line.endswith(b"\n"):
            line = self._requests.readline(_CHUNK)

    def _receive(self, request: Message) -> Path:
        """Decode a put's body into a new file, in bounded memory. On an error, skip to the next request."""
        size = _number(request, "BodySize")
        if size and self._next_byte() != b'"':
            raise ValueError("a body must follow, as a string of base64")
        chunk = self._requests.read(1) if size else b""
        try:
            # Record the time, which `go clean -testcache` needs. An empty result gets none: Go puts the
            # linker's empty log after every link step, and a time would make it a new result each time.
            second, nanosecond = divmod(time.time_ns() if size else 0, 10**9)
            name = f"{_key(request)[:8]}-{_id(request, 'OutputID').hex()}-{size}-{second}-{nanosecond:09}"
            path = self._subfolder() / name
            with path.open("xb") as file:
                while chunk and not chunk.endswith(b"\n") and file.tell() <= size:
                    chunk = self._requests.readline(_CHUNK)
                    file.write(a2b_base64(chunk.rstrip(b'"\r\n'), strict_mode=True))
                if file.tell() != size:
                    raise ValueError(f"the body does not have the {size} bytes of BodySize")
            return path
        finally:
            self._skip_rest(chunk)

    def _subfolder(self) -> Path:
        (folder := self._folder / str(next(self._serial))).mkdir(parents=True)
        return folder

    def _put(self, key: str, path: Path) -> Message:
        """Store a file, and return the response to Go's put. Go gets its file even if it cannot be stored."""
        # A third of results are empty. Store a byte, since the cache links that but creates empty files anew.
        if not (size := path.stat().st_size):
            path.write_bytes(b"-")
        try:
            self._cache.store_artifacts(key, path.parent, [path.name])
        except NonDeterminismError:  # As when a test is run again.
            self._cache.store_artifacts(key, path.parent, [path.name], replace=True)
        self.sizes[key], self.has_stored = size, True
        return {"DiskPath": str(path if size else self._empty)}

    def _get(self, key: str) -> Message:
        # A second restore must not disturb the file of the first, which Go may have open.
        folder = str(self._subfolder() if key in self.sizes else self._folder)
        self.sizes.setdefault(key, 0)
        found = self._cache.restore_artifacts(key, folder)
        names = list(found.artifacts) if isinstance(found, Restored) else []
        if len(names) != 1 or not (parts := _NAME.fullmatch(names[0])):
            return {"Miss": True}
        output, size, second, nanosecond = parts.groups()
        self.sizes[key] = int(size)
        return {
            "OutputID": b2a_base64(bytes.fromhex(output), newline=False).decode(),
            "Size": int(size),
            "Time": time.strftime(f"%Y-%m-%dT%H:%M:%S.{nanosecond}Z", time.gmtime(int(second))),
            "DiskPath": f"{folder}/{names[0]}" if int(size) else str(self._empty),
        }


def _number(request: Message, field: str) -> int:
    if type(value := request.get(field, 0)) is not int or value < 0:
        raise ValueError(f"{field} must be a whole number")
    return value


def _id(request: Message, field: str) -> bytes:
    if isinstance(text := request.get(field), str):
        with suppress(ValueError):
            if 0 < len(value := a2b_base64(text, strict_mode=True)) <= 32:
                return value
    raise ValueError(f"{field} must be 1 to 32 bytes, in base64")


def _key(request: Message) -> str:
    """Return a request's key: Go's ActionID and then "go", in hex, padded to the minimum of 16 digits."""
    return (_id(request, "ActionID") + b"go").hex().ljust(16, "0")


def _new_folder(parent: Path) -> Path:
    parent.mkdir(parents=True, exist_ok=True)
    while True:
        with suppress(FileExistsError):
            (folder := parent / f"{_PREFIX}{time.time_ns():x}").mkdir(0o700)
            return folder


def _sweep(parent: Path) -> None:
    """Remove the folders of commands that ended an hour ago, or that were killed a day ago."""
    for folder in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            if time.time() - folder.lstat().st_mtime > (_HOUR if (folder / _ENDED).exists() else _DAY):
                _remove(folder)


def _remove(path: Path) -> bool:
    """Remove all that can be removed of a file or a folder, and say whether it is gone."""
    with suppress(OSError):
        path.unlink()
        return True
    with suppress(OSError):
        if path.is_symlink():
            return False
        if path.is_dir():
            for child in path.iterdir():
                _remove(child)
            path.rmdir()
        else:
            path.chmod(0o600)  # Windows keeps a read-only file.
            path.unlink()
        return True
    return False
