"""Other processes, other users, real file systems, and strace."""

import importlib
import logging
import os
import pickle
import re
import signal
import subprocess
import tempfile
import traceback
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import buildcache
from tests.support import need, need_linux, need_posix, need_programs, need_root, sh, wait_for

ALICE, BOB, TEAM = 61001, 61002, 61000


@cache
def load_everything(*more_folders):
    """Another user may be unable to read this checkout or this Python, and a trace should show no import."""
    need_posix("fork")
    for name in ("concurrent.futures.thread", "ctypes", "fcntl", "graphlib", "pathlib", "portalocker"):
        importlib.import_module(name)
    folders = ("disk", "engine", "format", "fs", "state", "step", "system", "upkeep", "vault")
    for folder in (*folders, *more_folders):
        for path in sorted(Path(buildcache.__path__[0], folder).glob("[!_]*.py")):
            importlib.import_module(f"buildcache.{folder}.{path.stem}")


class Child:
    """`work` in a forked process. One that a failed test leaves running is killed after it."""

    running = set()  # noqa: RUF012

    def __init__(self, work):
        need_posix("fork")
        self._result = tempfile.TemporaryFile()  # noqa: SIM115 - closed by `result`
        self.pid = os.fork()
        if not self.pid:
            try:
                try:
                    outcome = (True, work())
                except BaseException:
                    outcome = (False, traceback.format_exc())
                os.write(self._result.fileno(), pickle.dumps(outcome))
            finally:
                os._exit(0)
        self.running.add(self.pid)

    def result(self):
        os.waitpid(self.pid, 0)
        self.running.discard(self.pid)
        with self._result:
            self._result.seek(0)
            succeeded, value = pickle.load(self._result)
        assert succeeded, value
        return value

    def kill(self):
        """A child that had failed by then fails its test."""
        os.kill(self.pid, signal.SIGKILL)
        os.waitpid(self.pid, 0)
        self.running.discard(self.pid)
        with self._result:
            self._result.seek(0)
            succeeded, value = pickle.loads(data) if (data := self._result.read()) else (True, None)
        assert succeeded, value


def as_user(work, user=ALICE, umask=0o022):
    """Root ignores permissions, so root becomes `user` first. Anyone else stays who they are."""
    load_everything()

    def become():
        if os.geteuid() == 0:
            os.setgroups([TEAM])
            os.setgid(user)
            os.setuid(user)
        os.umask(umask)
        return work()

    return Child(become).result()


class Disk:
    """A loop-mounted image."""

    def __init__(self, folder, kind, megabytes):
        self.image, self.path = folder / f"{kind}.img", folder / kind
        self.path.mkdir()
        with self.image.open("wb") as image:
            image.truncate(megabytes * 2**20)
        sh([f"mkfs.{kind}", "-q", self.image])

    def mount(self):
        result = sh(["mount", "-o", "loop", self.image, self.path], check=False)
        need(result.returncode == 0, f"loop mounts ({result.stderr.strip()})")

    def cut_power(self):
        sh(["xfs_io", "-x", "-c", "shutdown -f", self.path])
        wait_for(self._comes_back)

    def _comes_back(self):
        """While another process still refers to the dead file system, mounting gives that one again."""
        sh(["umount", self.path])
        self.mount()
        return not sh(["touch", self.path], check=False).returncode


@contextmanager
def disk(folder, kind="ext4", megabytes=320):
    need_root()
    need_programs(f"mkfs.{kind}", "xfs_io")
    mounted = Disk(folder, kind, megabytes)
    mounted.mount()
    try:
        yield mounted
    finally:
        sh(["umount", "--lazy", mounted.path])
        mounted.image.unlink()


@contextmanager
def mounted(target, *arguments):
    need_root()
    target.mkdir(exist_ok=True)
    result = sh(["mount", *arguments, target], check=False)
    need(result.returncode == 0, f"mounts ({result.stderr.strip()})")
    try:
        yield target
    finally:
        sh(["umount", "--lazy", target])


def share_a_core(*pids):
    """A tracer and its tracee take turns, and in a virtual machine it is slow to wake another core.

    The engine then sees one core and starts no thread, so each run makes its calls in the same order.
    """
    cores = sorted(os.sched_getaffinity(0))
    for pid in pids:
        os.sched_setaffinity(pid, [cores[os.getpid() % len(cores)]])


def traced(work, *options):
    """Run `work` in a child under strace. Returns its status, which is what `work` returns, and the calls."""
    need_linux("a tracer"), need_programs("strace")
    load_everything()
    gate, release = os.pipe()
    pid = os.fork()
    if not pid:
        status = 99
        try:
            logging.disable()
            os.read(gate, 1)
            status = int(work())
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(status)
    with tempfile.NamedTemporaryFile() as log:
        command = ["strace", "-f", "-o", log.name, *options, "-p", str(pid)]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as tracer:
            greeting = tracer.stderr.readline()
            share_a_core(pid, tracer.pid)
            os.write(release, b"!")
            tracer.stderr.read()
            status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        os.close(gate)
        os.close(release)
        need("attached" in greeting, f"leave to trace a process ({greeting.strip()})")
        return status, re.findall(r"^\d+ +(\w+)\((.*)$", Path(log.name).read_text(), re.MULTILINE)


def open_terminal():
    need_posix("pseudo-terminals")
    return os.openpty()
