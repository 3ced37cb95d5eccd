"""Carries out a list of steps on files, and prints all that it has learnt: `program.py calm|signals JSON`.

What it writes depends on what it has read, and it prints what it saw of its own earlier outputs too.
"""

import contextlib
import json
import os
import signal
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


def fill():
    """Three processes race to make the same folders, and each writes in all of them."""
    workers, data = [], content()
    for worker in "abc":
        if not (child := os.fork()):
            for folder in ("filled", "filled/1", "filled/1/2"):
                while not has_written(f"{folder}/{worker}", data):
                    with contextlib.suppress(FileExistsError):
                        os.mkdir(folder)
            os._exit(0)
        workers.append(child)
    note("own", "filled", [os.waitpid(child, 0)[1] for child in workers])
    assert not any(notes()[-1][2])


def has_written(path, data):
    with contextlib.suppress(FileNotFoundError), open(path, "wb") as file:
        return file.write(data)
    return False


def start_the_timer():
    """These handlers do not restart calls, and Python retries neither `stat` nor `mkdir`."""
    if sys.argv[1] == "signals":
        for number in (signal.SIGALRM, signal.SIGCHLD):
            signal.signal(number, lambda *_: None)
        signal.setitimer(signal.ITIMER_REAL, 0.0003, 0.0003)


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
    elif verb == "truncate":
        os.ftruncate(file := os.open(path, os.O_WRONLY | os.O_CREAT, 0o644, dir_fd=at), 0)
        os.write(file, content())
        note("own", os.path.relpath(os.readlink(f"/proc/self/fd/{file}"), TOP))
    elif verb == "sweep":
        with contextlib.suppress(FileExistsError):
            os.mkdir("swept")
        for each in os.listdir("swept"):
            os.unlink(f"swept/{each}")
        put(f"swept/{content().decode()}", os.O_TRUNC, None)
        note("own", "swept")
    elif verb == "fill":
        fill()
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
    os.register_at_fork(after_in_child=start_the_timer), start_the_timer()
    for *step, by in json.loads(sys.argv[2]):
        if by == "thread":
            (thread := threading.Thread(target=attempt, args=step)).start()
            thread.join()
        elif by == "child" and (child := os.fork()):
            os.waitpid(child, 0)
        else:
            attempt(*step)
            if by == "child":
                os._exit(0)
    signal.setitimer(signal.ITIMER_REAL, 0)
    for each in notes():
        print(*each)
