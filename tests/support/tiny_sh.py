"""As much of sh as most tests' commands use, for Windows, which has none. Usage: SCRIPT NAME ARGUMENT..."""

import glob
import os
import re
import shutil
import sys
import time
from pathlib import Path

TOKEN = r"""\$\([^()]*\)|>&2|>>|&&|[;>|&()<]|(?:'[^']*'|"[^"]*"|[^\s;>|&()<'"])+"""


def echo(*words):
    return " ".join(words).encode() + b"\n"


def cat(*paths):
    return b"".join(Path(path).read_bytes() for path in paths) if paths else sys.stdin.buffer.read()


def cp(*paths):
    copy = shutil.copy2 if paths[0] == "-p" else shutil.copyfile
    for path in (each for each in paths[:-1] if each != "-p"):
        copy(path, Path(paths[-1], Path(path).name) if os.path.isdir(paths[-1]) else paths[-1])


def each(work):
    return lambda *paths: b"" * len([work(Path(path)) for path in paths if path[0] != "-"])


COMMANDS = {
    "cat": cat,
    "cp": cp,
    "echo": echo,
    "exit": lambda status: sys.exit(int(status)),
    "mkdir": each(lambda path: path.mkdir(parents=True, exist_ok=True)),
    "mv": os.replace,
    "rm": each(lambda path: shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)),
    "seq": lambda last: b"".join(b"%d\n" % number for number in range(1, int(last) + 1)),
    "sleep": lambda seconds: time.sleep(float(seconds)),
    "touch": each(Path.touch),
    "true": lambda: None,
}


def statements(script):
    found = [[]]
    for token in re.findall(TOKEN, script):
        found.append([]) if token in (";", "&&") else found[-1].append(token)
    return list(filter(None, found))


def lacks(script):
    """The first thing in a script that this shell cannot do, or None."""
    for words in statements(script):
        for word in words[1:] if words[0] in COMMANDS else [f"|{words[0]}"]:
            if word[0] in "|&()<" or "/dev/" in word or word == "2":
                return word.removeprefix("|") or word
            if word.startswith("$(") and (inner := lacks(word[2:-1])):
                return inner
    return None


def expand(word):
    if word.startswith("$("):
        return b"".join(map(run, statements(word[2:-1]))).decode().split()
    if word[0] == "'":
        return [word.replace("'", "")]
    values = {"$": os.getpid(), "PWD": os.getcwd()} | {str(at): each for at, each in enumerate(sys.argv[2:])}
    word = re.sub(r"\$(\$|\w+)", lambda name: str(values.get(name[1], os.getenv(name[1], ""))), word)
    return (sorted(glob.glob(word)) if "*" in word else []) or [word.replace('"', "")]


def run(words):
    """Returns what is left for standard output."""
    end = next((at for at, word in enumerate(words) if word[0] == ">"), len(words))
    data = COMMANDS[words[0]](*(each for word in words[1:end] for each in expand(word))) or b""
    if words[end:] == [">&2"]:
        os.write(2, data)
    elif words[end:]:
        with open(expand(words[-1])[0], "ab" if words[end] == ">>" else "wb") as file:
            file.write(data)
    return b"" if words[end:] else data


if __name__ == "__main__":
    for statement in statements(sys.argv[1]):
        try:
            sys.stdout.buffer.write(run(statement))
            sys.stdout.flush()
        except OSError as error:
            sys.exit(str(error))
