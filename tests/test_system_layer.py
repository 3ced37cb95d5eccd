"""Only `system/` and `trace/` know which operating system this is."""

import ast
import re

import pytest

from tests.support import PROJECT

PACKAGE = PROJECT / "buildcache"
MODULES = {
    "fcntl",
    "grp",
    "msvcrt",
    "platform",
    "pty",
    "pwd",
    "resource",
    "select",
    "termios",
    "tty",
}
# A name of these modules is allowed only if it is there on Linux, macOS and Windows alike.
PORTABLE = {
    "os": """
        DirEntry F_OK O_APPEND O_CREAT O_EXCL O_RDONLY O_RDWR O_TRUNC O_WRONLY PathLike R_OK SEEK_CUR
        SEEK_END SEEK_SET W_OK X_OK access chmod close devnull dup dup2 environ fsdecode fsencode
        fspath fstat ftruncate getcwd getenv getpid isatty link listdir lseek lstat makedirs mkdir open path
        pathsep putenv read readlink rename rmdir scandir stat stat_result symlink unlink unsetenv
        urandom utime walk write
    """,
    "signal": "SIGINT SIGTERM raise_signal",
    "time": "gmtime mktime monotonic monotonic_ns process_time sleep strftime time time_ns timezone",
}
FIELDS = {"st_blocks", "st_blksize", "st_rdev", "platform", "CDLL", "cdll", "windll"}
KEYWORDS = {"dir_fd", "src_dir_fd", "dst_dir_fd", "preexec_fn"}


def knowledge_in(source):
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import(names=names):
                yield from (each.name for each in names if each.name in MODULES)
            case ast.ImportFrom(module=module) if module in MODULES:
                yield module
            case ast.ImportFrom(module=module, names=names) if module in PORTABLE:
                yield from (each.name for each in names if each.name not in PORTABLE[module].split())
            case ast.Attribute(value=ast.Name(id=module), attr=name) if module in PORTABLE:
                if name not in PORTABLE[module].split():
                    yield f"{module}.{name}"
            case ast.Attribute(attr=name) if name in FIELDS:
                yield name
            case ast.keyword(arg=name) if name in KEYWORDS:
                yield name
            case ast.Constant(value=str(text)) if re.match("/(proc|sys|dev)/", text):
                yield text


def test_no_other_module_knows_the_system():
    found = [
        f"{path.relative_to(PACKAGE)}: {name}"
        for path in sorted(PACKAGE.rglob("*.py"))
        if path.relative_to(PACKAGE).parts[0] not in ("system", "trace")
        for name in knowledge_in(path.read_text("utf-8"))
    ]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    "line",
    ["import fcntl", "from os import fork", "os.geteuid()", "sys.platform", "f(dir_fd=1)", "open('/proc/1')"],
)
def test_the_check_sees_each_kind_of_knowledge(line):
    assert list(knowledge_in(line))


def offered_by(*modules):
    """The modules' public names, with each function's parameters. They are read, as few can be imported."""
    found = {}
    for module in modules:
        for node in ast.parse((PACKAGE / "system" / module).read_text("utf-8")).body:
            match node:
                case ast.FunctionDef(name=name, args=parameters):
                    found[name] = ast.unparse(parameters)
                case ast.ClassDef(name=name) | ast.AnnAssign(target=ast.Name(id=name)):
                    found[name] = None
                case ast.Assign(targets=targets):
                    found |= dict.fromkeys(re.findall(r"\w+", " ".join(map(ast.unparse, targets))))
                case ast.ImportFrom(names=names):
                    found |= {each.asname: None for each in names if each.asname}
    return {name: parameters for name, parameters in found.items() if not name.startswith("_")}


def test_each_system_has_the_same_functions():
    assert offered_by("posix/linux.py") == offered_by("fallbacks.py", "posix/macos.py")
    posix = offered_by("posix/__init__.py", "posix/linux.py")
    windows = offered_by("fallbacks.py", "windows/__init__.py")
    helpers = {
        "copy_range",
        "copy_with_holes",
        "fsync",
        "may_have_holes",
        "read_umask",
        "rename_unless_taken",
    }
    assert posix.keys() - helpers == windows.keys() - {"BATCH_FILES"}
    assert all(posix[name].startswith(windows[name]) for name in posix if posix[name] and windows.get(name))
    assert offered_by("posix/descriptors.py").keys() == offered_by("windows/descriptors.py").keys()


def test_the_package_takes_os_from_the_system_layer():
    """The plug-ins may use only public names."""
    plain = [
        path
        for path in PACKAGE.rglob("*.py")
        if re.search(r"^\s*(import|from) os\b", path.read_text("utf-8"), re.M)
    ]
    users = {path.relative_to(PACKAGE).parts[0] for path in plain}
    assert users == {"scons.py", "setuptools", "system", "trace"}


def test_windows_has_each_name_of_os_that_the_package_may_use():
    tree = ast.parse((PACKAGE / "system/windows/os.py").read_text("utf-8"))
    names = {each.name for each in tree.body if isinstance(each, ast.FunctionDef | ast.ClassDef)}
    names |= {each.name for node in tree.body if isinstance(node, ast.ImportFrom) for each in node.names}
    assert not set(PORTABLE["os"].split()) - names


def test_only_the_layout_spells_the_roots_state_and_pools():
    spelling = re.compile(r"""(root|layout)\.(path|state|pools)\}/[a-zA-Z]""")
    others = (path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "disk/layout.py")
    assert not [path.name for path in others if spelling.search(path.read_text("utf-8"))]
