"""A small project for each tool: its files, an edit of the same size that matters, and what it builds."""

PROJECTS = {
    "tsc": (
        {
            "package.json": b'{"name": "app"}',
            "tsconfig.json": b'{"compilerOptions": {"rootDir": "src", "outDir": "dist"}, "include": ["src"]}',
            "src/main.ts": b'import { n } from "./lib/n";\nconsole.log(n);\n',
            "src/lib/n.ts": b"export const n: number = 1;\n",
        },
        {"src/lib/n.ts": b"export const n: number = 2;\n"},
        "dist",
    ),
    "sphinx": (
        {
            "docs/conf.py": b"project = 'app'\n",
            "docs/index.rst": b"App\n===\n\n.. toctree::\n\n   page\n",
            "docs/page.rst": b"Page\n====\n\nOne.\n",
        },
        {"docs/page.rst": b"Page\n====\n\nTwo.\n"},
        "html",
    ),
    "pytest": (
        {
            "pyproject.toml": b'[tool.pytest.ini_options]\npythonpath = ["src"]\n',
            "src/n.py": b"N = 1\n",
            "tests/test_n.py": b"from n import N\n\ndef test_n():\n    assert N\n",
        },
        {"src/n.py": b"N = 2\n"},
        None,
    ),
    "cython": (
        {"src/fast.pyx": b'include "n.pxi"\ndef f():\n    return N\n', "src/n.pxi": b"N = 1\n"},
        {"src/n.pxi": b"N = 2\n"},
        "fast.c",
    ),
    "rustc": (
        {
            "src/main.rs": b'mod n;\nfn main() { println!("{}", n::N); }\n',
            "src/n.rs": b"pub const N: u8 = 1;\n",
        },
        {"src/n.rs": b"pub const N: u8 = 2;\n"},
        "app",
    ),
}
