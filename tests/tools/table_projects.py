"""A small project for each row of the table of tools. A case's name starts with its row's program."""

from dataclasses import dataclass, field

from tests.support import FOLDER

PIP = ["black==24.10.0", "mypy==1.13.0", "pytest==8.3.4", "ruff==0.8.4", "uv==0.9.9"]
NPM = ["@babel/core@7.26.0", "babel-loader@9.2.1", "esbuild@0.24.2", "jest@29.7.0", "prettier@3.4.2"]
NPM += ["tsx@4.19.2", "vite@5.4.11", "vitest@2.1.8", "webpack@5.97.1", "webpack-cli@5.1.4", "yarn@1.22.22"]


@dataclass(frozen=True)
class Case:
    """The edit turns 111 into 222 in the file `source`, which holds `text`.

    `needs` are programs, where "pip" and "npm" stand for the packages above. `made` are removed before each
    run, and the first is the result. Without them, the result is what the command prints.
    """

    command: str
    source: str
    text: str
    others: dict[str, str] = field(default_factory=dict)
    needs: tuple[str, ...] = ()
    made: tuple[str, ...] = ()

    def files(self):
        texts = {self.source: self.text, **self.others}
        return {name: text if text == FOLDER else text.encode() for name, text in texts.items()}

    def edited(self):
        return self.text.replace("111", "222").encode()


def python(command, others=None, text="VALUE = 111\n", made=()):
    return Case(command, "value.py", text, others or {}, ("pip",), made)


def node(command, others=None, made=(), source="value.js", text="exports.value = 111;\n"):
    files = {
        "package.json": '{"name": "app", "license": "MIT", "scripts": {"show": "node show.js"}}',
        "show.js": 'console.log(require("./value.js").value);\n',
        "node_modules/.cache": FOLDER,
    }
    return Case(command, source, text, files | (others or {}), ("npm",), made)


def go(command, source, text, others, made=()):
    return Case(command, source, text, {"go.mod": "module app\ngo 1.19\n", **others}, ("go",), made)


def java(command, made=()):
    text = "public class Value { public static void main(String[] words) { System.out.println(111); } }"
    return Case(command, "Value.java", text, {"Main.java": "class Main { Value value; }"}, ("javac",), made)


def copying(command, others=None, made=("out",)):
    return Case(command, "in", "111", others or {}, (command.split()[0],), made)


SHOW = {"show.py": "import value\nprint(value.VALUE)\n"}
PYTEST = (
    "import pathlib, value\ndef test_it(tmp_path):\n    pathlib.Path('out').write_text(str(value.VALUE))\n"
)
MYPY = "import value\nreveal_type(value.VALUE)\n"
JEST = "test('it', () => require('fs').writeFileSync('out', `${require('./value.js').value}`));"
VITEST = """import fs from 'fs'; import {value} from './value.js';
test('it', () => fs.writeFileSync('out', `${value}`));"""
WEBPACK = """module.exports = {mode: 'development', entry: './show.js', cache: {type: 'filesystem'},
module: {rules: [{loader: 'babel-loader', options: {cacheDirectory: true}}]}};"""
GO_TEST = """package app
import ("fmt"; "os"; "testing")
func TestIt(t *testing.T) { data, _ := os.ReadFile("testdata/value"); fmt.Println(string(data)) }
"""

CASES = {
    "python": Case("python show.py", "value.py", "VALUE = 111\n", SHOW),
    "pytest": python("pytest -q", {"test_it.py": PYTEST}, made=("out",)),
    "mypy": python("mypy show.py", {"show.py": MYPY}, "from typing import Final\nVALUE: Final = 111\n"),
    "ruff": python("ruff check --exit-zero", text="import module111\n"),
    "black": python("black --check ."),
    "uv": python(
        "uv run python show.py",
        SHOW | {"pyproject.toml": '[project]\nname = "app"\nversion = "1"\nrequires-python = ">=3.9"\n'},
    ),
    "node": node("node --import tsx value.ts", source="value.ts", text="console.log(111 as number);\n"),
    "npm": node("npm run show"),
    "npx": node("npx prettier value.js"),
    "yarn": node("yarn --offline --silent run show"),
    "jest": node("jest", {"it.test.js": JEST}, ("out",)),
    "vitest": node(
        "vitest run --globals", {"it.test.js": VITEST}, ("out",), text="export const value = 111;\n"
    ),
    "prettier": node("prettier --cache --check value.js"),
    "webpack": node("webpack", {"webpack.config.js": WEBPACK}, ("dist",)),
    "go": go("go build -o out", "main.go", "package main\nfunc main() { println(111) }\n", {}, ("out",)),
    "go test": go("go test -v .", "testdata/value", "111", {"it_test.go": GO_TEST}),
    "cargo": Case(
        "cargo build --offline",
        "src/main.rs",
        'fn main() { println!("111"); }\n',
        {"Cargo.toml": '[package]\nname = "app"\nversion = "1.0.0"\n'},
        ("cargo", "cc"),
        ("target/debug/app", "target"),
    ),
    "java": java("java Value.java"),
    "javac": java("javac Main.java", ("Value.class", "Main.class")),
    "jar": java("jar --create --no-manifest --file out.jar Value.java", ("out.jar",)),
    "ccache": Case(
        "ccache cc -c main.c",
        "value.h",
        "#define VALUE 111\n",
        {"main.c": '#include "value.h"\nint value = VALUE;\n'},
        ("ccache", "cc"),
        ("main.o",),
    ),
    "make": copying("make", {"Makefile": "out: in\n\tcat in > out\n"}),
    "ninja": copying(
        "ninja",
        {"build.ninja": "rule copy\n command = cat $in > $out\nbuild out: copy in\n"},
        ("out", ".ninja_log"),
    ),
    "cp": copying("cp -u in out"),
    "rsync": copying("rsync -u in out"),
    "mv": Case("sh -c 'cp -p in new; mv -u new out; rm -f new'", "in", "111", made=("out",)),
    # Through `env`, the program runs and not the shell's built-in command.
    "test": Case("sh -c 'env test out -nt in || cat in > out'", "in", "111", made=("out",)),
    "[": Case("sh -c 'env [ out -nt in ] || cat in > out'", "in", "111", made=("out",)),
}
# The result of each of these shows the time of `in`.
TIMED = {
    "ls": Case("ls -l --full-time in", "in", "111"),
    "find": Case("find in -printf %t", "in", "111"),
    "stat": Case("stat -c %Y in", "in", "111"),
    "date": Case("date -r in", "in", "111"),
    "touch": Case("sh -c 'touch -r in stamp; stat -c %Y stamp; rm stamp'", "in", "111"),
    "tar": copying("tar cf out in"),
    "zip": copying("zip -qX out.zip in", made=("out.zip",)),
}
