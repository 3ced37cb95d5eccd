"""The setuptools front end, on tiny projects. Each build is in a new folder unless a test says otherwise."""

import itertools
import os
import re
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support import Executable, need_programs, sh, write

SETUP = """
import glob, sys
if not glob.glob("*.pyx"):
    sys.modules["Cython"] = None  # A project in plain C does not have it.
from setuptools import Extension, setup
from buildcache.setuptools import build_ext
try:
    from buildcache.setuptools import cythonize
except ImportError:
    cythonize = None
assert bool(cythonize) == bool(glob.glob("*.pyx"))
{before}
setup(name="tiny", version="1", py_modules=[], ext_modules={modules}, cmdclass={{"build_ext": build_ext}})
"""
C = "[Extension('m', ['m.c'], include_dirs=['early', 'late'])]"
RETURNS_N = '#include "n.h"\nint number(void) { return N; }\n'
PLAIN = {"m.c": RETURNS_N, "late/n.h": "#define N 1\n"}


class Build:
    """Runs `build_ext`, and sorts out what it said."""

    def __init__(self, folder, *options, check=True, **env):
        command = [sys.executable, "setup.py", "build_ext", "-i", *options]
        env = {**os.environ, "CFLAGS": "-O0 -g", "CXXFLAGS": "-O0 -g", **env}
        done = sh(command, cwd=folder, env=env, check=check)
        self.folder, self.said, self.status = folder, done.stderr, done.returncode
        self.built = sorted(re.findall(r"^buildcache: (?:compiled|cythonized) (\S+)", self.said, re.M))
        self.restored = sorted(re.findall(r"^buildcache: restored (\S+)", self.said, re.M))
        self.refusals = re.findall(r"^buildcache: not cached: (.*)", self.said, re.M)

    def ask(self, code):
        return sh([sys.executable, "-c", code], cwd=self.folder).stdout.strip()

    def number(self, module="m"):
        return int(
            self.ask(f"import ctypes, glob; print(ctypes.CDLL(*glob.glob('./{module}.*so')).number())")
        )


@pytest.fixture
def project(tmp_path):
    need_programs("gcc", "g++", "clang")
    numbers = itertools.count()

    def make(files, modules=C, before=""):
        files = {"setup.py": SETUP.format(modules=modules, before=before), **files}
        folder = tmp_path / f"checkout {'é' * next(numbers)}x"
        return write(folder, {name: text.encode() for name, text in files.items()})

    return make


def script(path, text):
    write(path.parent, {path.name: Executable(f"#!/bin/sh\n{text}\n".encode())})
    return str(path)


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_another_checkout_gets_the_object_and_its_warnings_without_the_first_ones_path(project, compiler):
    files = PLAIN | {"late/n.h": "#warning old\nconst char *file = __FILE__;\n#define N 1\n"}
    modules = "[Extension('m', [abspath('m.c')], include_dirs=[abspath('late')])]"
    first, second = (Build(project(files, modules, "from os.path import *"), CC=compiler) for _ in range(2))
    assert first.built and second.restored and not second.built and second.number() == 1
    assert re.search(rf"{second.folder}/late/n.h:1:\d+: warning", second.said)
    assert bytes(first.folder) not in next(second.folder.glob("*.so")).read_bytes()


def test_neither_the_length_of_a_checkouts_path_nor_isolation_counts(project, tmp_path):
    """One is shorter than the path of pip's build environment, and the other is longer."""
    site = write(tmp_path / "pip-build-env-of_middling_length", {})
    folders = [project(PLAIN).rename(tmp_path / name) for name in ("a", "a" * 80)]
    first, second = (Build(folder, PYTHONPATH=str(site)) for folder in folders)
    assert first.built == second.restored == Build(project(PLAIN)).restored == ["m.c"]


def test_a_path_that_is_part_of_the_program_is_not_shared(project):
    files = {"m.c": "int number(void) { return sizeof HERE; }\n"}
    modules = """[Extension('m', ['m.c'], define_macros=[('HERE', '"%s/"' % os.getcwd())])]"""
    for folder in (project(files, modules, "import os") for _ in range(2)):
        assert Build(folder).number() == len(bytes(folder)) + 2


def test_an_edited_header_recompiles_only_its_users_in_parallel_and_in_place(project):
    files = PLAIN | {"b.cpp": f'extern "C" {{\n{RETURNS_N}}}\n', "c.c": "int number(void) { return 7; }\n"}
    modules = "[Extension(name[0], [name], include_dirs=['late']) for name in ('m.c', 'b.cpp', 'c.c')]"
    assert Build(folder := project(files, modules), "-j3").built == ["b.cpp", "c.c", "m.c"]
    edited = Build(write(folder, {"late/n.h": b"#define N 2\n"}), "-j3")
    assert (edited.built, edited.restored) == (["b.cpp", "m.c"], ["c.c"])
    assert list(map(edited.number, "mbc")) == [2, 2, 7]


def test_a_header_that_shadows_another_or_is_only_asked_about_is_seen(project):
    files = PLAIN | {"late/n.h": '#if __has_include("extra.h")\n#define N 4\n#else\n#define N 1\n#endif\n'}
    changes = [{}, {"early/n.h": "#define N 2\n"}, {"n.h": "#define N 3\n"}, {"early/extra.h": ""}]
    assert [Build(project(files | change)).number() for change in changes] == [1, 2, 3, 4]


def test_a_header_that_appears_during_a_compilation_is_not_stored_as_absent(project, tmp_path):
    sneak = 'case "$*" in *" -c "*m.c*) [ -z "$SNEAK" ] || echo "#define N 2" > n.h;; esac; exec gcc "$@"'
    compiler = script(tmp_path / "cc", sneak)
    assert [Build(project(PLAIN), CC=compiler, SNEAK=each).number() for each in ("yes", "")] == [2, 1]


def test_an_object_that_another_job_overwrites_is_not_stored(project, tmp_path):
    rival = 'gcc "$@" || exit; case "$*" in *" -c "*m.c*) [ -z "$RIVAL" ] || gcc -c b.c -o t/m.o;; esac'
    compiler, files = script(tmp_path / "cc", rival), PLAIN | {"b.c": "int number(void) { return 2; }"}
    builds = [Build(project(files), "--build-temp=t", CC=compiler, RIVAL=each) for each in ("yes", "")]
    assert builds[1].restored and builds[1].number() == 1


def test_variables_count(project, tmp_path):
    for number in (1, 2):
        write(tmp_path, {f"{number}/n.h": b"#define N %d\n" % number})
        assert Build(project({"m.c": RETURNS_N}), CPATH=f"{tmp_path}/{number}").number() == number
    assert Build(project({"m.c": RETURNS_N}), CPATH=f"{tmp_path}/2", LC_MESSAGES="POSIX").built


def test_flags_count_even_if_a_wrapper_adds_them_or_they_stand_for_this_processor(project, tmp_path):
    """Neither change shows in the preprocessed source."""
    files = {"m.c": "int number(void) { return (char) 255; }\n"}
    compiler = script(tmp_path / "cc", 'exec gcc "$@" $MORE')
    builds = [Build(project(files), CC=compiler, MORE=f"-f{kind}-char") for kind in ("signed", "unsigned")]
    assert [each.number() for each in builds] == [-1, 255]
    acts = 'for word; do shift; [ "$word" = -march=native ] && word=$CPU; set -- "$@" "$word"; done'
    native = {"CC": script(tmp_path / "cc", f'{acts}; exec gcc "$@"'), "CFLAGS": "-march=native"}
    processors = ("-march=native", "-O1", "-march=native")
    assert [bool(Build(project(files), CPU=each, **native).built) for each in processors] == [
        True,
        True,
        False,
    ]


def test_a_compiler_that_is_upgraded_in_place_behind_a_wrapper_misses(project, tmp_path):
    real = sh(["gcc", "-print-prog-name=cc1"]).stdout.strip()
    compiler = script(tmp_path / "cc", f'exec gcc -B{tmp_path}/parts/ "$@"')
    for kind, number in (("signed", -1), ("unsigned", 255)):
        script(tmp_path / "parts/cc1", f'exec {real} "$@" -f{kind}-char')
        assert (
            Build(project({"m.c": "int number(void) { return (char) 255; }"}), CC=compiler).number() == number
        )


def test_the_date_is_cached_only_when_it_is_fixed(project, monkeypatch):
    monkeypatch.delenv("SOURCE_DATE_EPOCH", raising=False)
    files = {"m.c": "int number(void) { return __DATE__[10] - '0'; }\n"}
    assert "date or time" in Build(project(files)).refusals[0]
    builds = [Build(project(files), SOURCE_DATE_EPOCH=time) for time in ("0", "40000000", "0")]
    assert [each.number() for each in builds] == [0, 1, 0] and builds[2].restored


@pytest.mark.parametrize(
    ("flag", "written"),
    [
        ("@flags", "*.o"),
        ("--coverage", "*.gcno"),
        ("-gsplit-dwarf", "*.dwo"),
        ("-MD", "*.d"),
        ("-fprofile-use", "*.o"),
        ("-Wp,-MD,own.d", "own.d"),
    ],
)
def test_a_flag_that_uses_other_files_builds_uncached(project, flag, written):
    build = Build(project(PLAIN | {"flags": "-O1"}), CFLAGS=f"-g {flag}")
    assert build.refusals == [f"the flag {flag} may read or write other files"]
    assert not build.built and list(build.folder.rglob(written))


def test_so_does_one_that_a_wrapper_adds(project, tmp_path):
    build = Build(project(PLAIN), CC=script(tmp_path / "cc", 'exec gcc --coverage "$@"'))
    assert "other files" in build.refusals[0] and list(build.folder.rglob("*.gcno"))


def test_a_precompiled_header_and_a_file_that_the_assembler_reads_build_uncached(project):
    files = PLAIN | {"data.c": r'asm(".data\n.incbin \"setup.py\"\n.text");'}
    folder = project(files, "[Extension('m', ['data.c', 'm.c'], include_dirs=['late'])]")
    sh("echo '#define N 5' > five.h; gcc -g -fPIC five.h -o late/n.h.gch", cwd=folder)
    build = Build(folder)
    assert build.refusals == ["data.c has the assembler read a file", "m.c uses a precompiled header"]
    assert build.number() == 5


def test_an_unknown_compiler_builds_uncached_and_says_so_once(project, tmp_path):
    compiler = script(tmp_path / "odd", 'case "$*" in *"-###"*) exit 1;; esac; exec gcc "$@"')
    modules = "[Extension('m', ['m.c', 'b.c'], include_dirs=['late'])]"
    build = Build(project(PLAIN | {"b.c": "int b;"}, modules), CC=compiler)
    assert build.refusals == [f"{compiler} is not a gcc or clang that takes these flags"]
    assert build.number() == 1


@pytest.mark.parametrize("source", ["int number(void) { return missing; }", '#include "missing.h"'])
def test_an_error_is_reported_once_and_an_optional_extension_may_have_one(project, source):
    failed = Build(project({"m.c": source}), check=False)
    assert failed.status == 1 and len(re.findall("error: .*missing", failed.said)) == 1
    assert not Build(project({"m.c": source}, "[Extension('m', ['m.c'], optional=True)]")).restored


@pytest.mark.parametrize("trouble", [{"BUILDCACHE_ROOT": "setup.py/cache"}, {"BUILDCACHE_MODE": "nonsense"}])
def test_a_cache_in_trouble_does_not_fail_the_build(project, trouble):
    build = Build(project(PLAIN | {"p.pyx": ""}, f"{C} + cythonize('p.pyx')[:0]"), **trouble)
    assert build.number() == 1 and (build.folder / "p.c").exists()


def test_old_setuptools_and_old_cython(project, tmp_path):
    sh([sys.executable, "-m", "pip", "install", "-q", "-t", "old", "setuptools==68.0.0", "cython==3.0.12"])
    before = "import setuptools; assert setuptools.__version__ == '68.0.0'"
    folders = [project({"p.pyx": "n = 3"}, "cythonize('p.pyx')", before) for _ in range(2)]
    first, second = (Build(folder, PYTHONPATH=str(tmp_path / "old")) for folder in folders)
    assert first.built == second.restored == ["p.c", "p.pyx"] and second.ask("import p; print(p.n)") == "3"


def test_a_subclass_caches_cython_sources_and_an_editable_install_hits_too(project):
    files = {"p.pyx": "n = 3"}
    before = "class build_ext(build_ext):\n def build_extensions(self): super().build_extensions()"
    folders = [project(files, "[Extension('p', ['p.pyx'])]", before) for _ in range(2)]
    # An editable install builds in a temporary folder.
    first, second = (Build(folder, "--build-temp", f"{folder}.temp") for folder in folders)
    assert first.built == second.restored == ["p.c", "p.pyx"] and second.ask("import p; print(p.n)") == "3"


# The tests below stop at the generated C, which is slow to compile.

PYX = {
    "p.pyx": "from d cimport D\ninclude 'i.pxi'\ncdef public api int f(int a):\n"
    "    return a // D + I\n    a = 1\n",
    "late/d.pxd": "cdef enum:\n    D = 2\n",
    "i.pxi": "I = 1000\n",
    "q.pyx": "",
}


def translate(project, files, options="", before="", **env):
    modules = f"cythonize('*.pyx', include_path=['early', 'late'], {options})[:0]"
    return Build(project(files, modules, before), **env)


@pytest.mark.parametrize("options", ["", "nthreads=2"])
def test_cythonize_restores_the_c_its_headers_and_the_warnings(project, options):
    first, second = (translate(project, PYX, f"show_all_warnings=True, {options}") for _ in range(2))
    assert first.built == second.restored == ["p.pyx", "q.pyx"] and "Unreachable code" in second.said
    for name in ("p.c", "p.h", "p_api.h", "q.c"):
        assert (first.folder / name).read_bytes() == (second.folder / name).read_bytes()
    assert not (second.folder / "q.h").exists()
    made = (second.folder / "p.c").stat().st_mtime_ns
    assert Build(second.folder).restored and (second.folder / "p.c").stat().st_mtime_ns == made


def test_cythonize_sees_each_file_that_it_reads_or_would_now_read(project):
    translate(project, PYX)
    other = "cdef enum:\n    D = 2\ncdef struct Other:\n    int a\n"
    for change in ({"i.pxi": "I = 2000\n"}, {"late/d.pxd": other}, {"early/d.pxd": other}, {"p.pxd": ""}):
        assert translate(project, PYX | change).built == ["p.pyx"], change


def test_cythonize_sees_directives_options_and_cythons_version(project):
    files, head = {"q.pyx": ""}, "import Cython.Compiler.Options as o, Cython; "
    translate(project, files)
    assert translate(project, files, "compiler_directives={'cdivision': True}").built
    for line in (
        "o.get_directive_defaults()['cdivision'] = True",
        "o.docstrings = 0",
        "Cython.__version__ += '1'",
    ):
        assert translate(project, files, before=head + line).built, line
    assert "gdb_debug" in translate(project, files, "gdb_debug=True").refusals[0]
    assert translate(project, files).restored


def test_cythonize_does_not_share_what_depends_on_the_folder_or_the_machine(project):
    files = {"q.pyx": "DEF N = len(HERE)\nn = N", "u.pyx": "DEF NAME = UNAME_NODENAME"}
    for _ in range(2):
        build = translate(project, files, "compile_time_env={'HERE': os.getcwd()}", "import os")
        assert build.built == ["q.pyx", "u.pyx"] and "UNAME_" in build.refusals[0]


def test_cythonize_leaves_a_header_that_a_person_wrote(project):
    translate(project, PYX)
    before = "import sys; sys.excepthook = lambda *error: None"  # Cython would end in a traceback.
    build = translate(project, PYX | {"p.h": "int mine;"}, before=before, check=False)
    assert (build.folder / "p.h").read_text() == "int mine;" and "already exists" in build.said


def test_cythonize_renews_its_own_page_and_leaves_a_persons_page_and_a_links_target(project):
    files = {"q.pyx": "", "q.html": "<!-- Generated by Cython -->"}
    assert "q.pyx" in (translate(project, files).folder / "q.html").read_text()
    assert (translate(project, files | {"q.html": "mine"}).folder / "q.html").read_text() == "mine"
    linking = "import os; os.link('kept', 'q.c')"
    build = translate(project, {"q.pyx": "", "kept": "/* Generated by Cython 1 */"}, before=linking)
    assert build.restored and (build.folder / "kept").read_text() == "/* Generated by Cython 1 */"


def test_cythonize_sees_a_patch_to_cython(project, tmp_path):
    mine = shutil.copytree(Path(find_spec("Cython").origin).parent, tmp_path / "site/Cython")
    translate(project, {"q.pyx": ""}, PYTHONPATH=str(mine.parent))
    template = mine / "Utility/ModuleSetupCode.c"
    template.write_text(template.read_text().replace("#define CYTHON_UNUSED ", "#define CYTHON_PATCHED "))
    patched = translate(project, {"q.pyx": ""}, PYTHONPATH=str(mine.parent))
    assert "CYTHON_PATCHED" in (patched.folder / "q.c").read_text()


def test_headers_and_pxd_files_of_an_isolated_build_environment_hit_under_a_new_name(project, tmp_path):
    files = {"lib/__init__.pxd": b'cdef extern from "lib.h":\n    int size()\n'}
    files["lib/__init__.pxd"] += b"cdef inline object boxed():\n    return size()\n"
    files["lib.h"] = b"static int size(void) { return sizeof __FILE__; }\n"
    site = write(tmp_path / "pip-build-env-one/site", files)
    longer = shutil.copytree(site, tmp_path / "pip-build-env-another/site")
    modules = "cythonize([Extension('p', ['p.pyx'], include_dirs=[os.environ['PYTHONPATH']])])"
    first, second = (
        Build(project({"p.pyx": "cimport lib\nn = lib.boxed()"}, modules, "import os"), PYTHONPATH=str(each))
        for each in (site, longer)
    )
    assert first.built == second.restored == ["p.c", "p.pyx"]
    assert "pip-build-env" not in (first.folder / "p.c").read_text()
    assert int(second.ask("import p; print(p.n)")) == len("build-env/site/lib.h") + 1
