"""What the tests of tracing share."""

import subprocess
import sys

from buildcache.run import run
from tests.support import COMMAND, need_programs, sh, write


def trace(command, **options):
    argv = ["sh", "-c", command] if isinstance(command, str) else command
    return run(argv, trace=True, explain=True, **options)


def start(script, **options):
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE} | options
    return subprocess.Popen([*COMMAND, "run", "--trace", "--", "sh", "-c", script], **options)


def python(code):
    return [sys.executable, "-S", "-c", f"import ctypes, os, socket; {code}"]


def compiled(body):
    need_programs("gcc")
    headers = "errno fcntl signal stdio stdlib unistd sys/stat sys/time sys/wait sys/ptrace pthread"
    source = "#define _GNU_SOURCE\n" + "".join(f"#include <{name}.h>\n" for name in headers.split()) + body
    sh("gcc -pthread tool.c -o tool", cwd=write(".", {"tool.c": source.encode()}))
    return ["./tool"]
