"""Carries out a list of steps on files, and prints all that it has learnt: `program.py JSON`.

What it writes depends on what it has read. As the manual asks of a traced command, it draws no conclusion
from merely looking for its own outputs.
"""

import contextlib
import json
import os
import sys
import threading
import zlib

TOP = os.getcwd()


def note(*fact):
    os.write(LOG, json.dumps(fact).encode() + b"\n")


def notes():
    return [json.loads(line) for line in os.pread(LOG, 2**20, 0).splitlines()]


def place(path):
    folder, name = os.path.split(path)
    return os.path.normpath(os.path.join(os.path.relpath(os.path.realpath(folder or "."), TOP), name))


def content():
    return b"%08x" % zlib.crc32(repr([each for each in notes() if each[0] == "read"]).encode())


def put(path, flags, at):
    file = os.open(path, os.O_WRONLY | os.O_CREAT | flags, 0o644, dir_fd=at)
    os.write(file, content())
    note("own", os.path.relpath(os.readlink(f"/proc/self/fd/{file}"), TOP))


def carry_out(verb, name, other, style):
    at, path = None, name if style == "relative" else f"{TOP}/{name}"
    if style == "descriptor":
        at, path = os.open(os.path.dirname(name) or ".", os.O_RDONLY | os.O_DIRECTORY), os.path.basename(name)
    if verb == "read":
        note("read", name, os.read(os.open(path, os.O_RDONLY, dir_fd=at), 99).hex())
    elif verb == "stat":
        where = os.path.relpath(os.path.realpath(name), TOP)
        note("look", where, place(name))
        status = os.stat(path, dir_fd=at)
        note(
            "look",
            where,
            place(name),
            status.st_size if os.path.isfile(name) else "folder",
            status.st_mode & 0o100,
        )
    elif verb == "readlink":
        note("look", place(name), os.readlink(path, dir_fd=at))
    elif verb == "list":
        folder = os.path.relpath(os.path.realpath(os.path.dirname(name) or "."), TOP)
        for each in sorted(os.listdir(folder)):
            note("look", os.path.normpath(f"{folder}/{each}"), "listed")
    elif verb in ("write", "append"):
        put(path, os.O_TRUNC if verb == "write" else os.O_APPEND, at)
    elif verb == "chmod":
        os.chmod(path, 0o755, dir_fd=at)
    else:
        if verb == "rename":
            os.rename(other, path, dst_dir_fd=at)
            note("own", place(other))
        elif verb == "mkdir":
            with contextlib.suppress(FileExistsError):
                os.mkdir(path, dir_fd=at)
        elif verb == "rmdir":
            with contextlib.suppress(FileNotFoundError):
                os.rmdir(path, dir_fd=at)
        else:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(path, dir_fd=at)
            if verb == "symlink":
                os.symlink(other, path, dir_fd=at)
            elif verb == "link":
                os.link(other, path, dst_dir_fd=at, follow_symlinks=False)
            elif verb == "create":
                put(path, os.O_EXCL, at)
        note("own", place(name))


def attempt(verb, name, other, style):
    try:
        carry_out(verb, name, other, style)
    except OSError as error:
        if verb == "read":
            note("read", name, error.errno)
        elif verb not in ("stat", "readlink", "list"):
            note("look", place(name), "failed", verb, error.errno)


if __name__ == "__main__":
    LOG = os.memfd_create("notes")
    for *step, by in json.loads(sys.argv[1]):
        if by == "thread":
            (thread := threading.Thread(target=attempt, args=step)).start()
            thread.join()
        elif by == "child" and (child := os.fork()):
            os.waitpid(child, 0)
        else:
            attempt(*step)
            if by == "child":
                os._exit(0)
    own = tuple(f"{each[1]}/" for each in notes() if each[0] == "own")
    for each in notes():
        if each[0] != "own" and not (
            each[0] == "look" and any(f"{path}/".startswith(own) for path in each[1:3])
        ):
            print(*each)
