import os
import shutil
import sys
import time

import pytest

from buildcache import hash_file
from tests.support import Link, cached, delete, need_programs, posix_only, read, sh, stored, write

SCONSTRUCT = b"""
import os
import buildcache.scons

env = Environment(tools=["gcc", "gnulink"], ENV=os.environ)
buildcache.scons.enable(env, max_size=ARGUMENTS.get("max_size"))
env.Program("hello", ["main.c", "util.c"])
large = env.Clone().Command("large", "seed", "yes `cat $SOURCE` | head -c 2000000 > $TARGET")
env.Command("size", large, "cksum < $SOURCE > $TARGET")
env.Precious(env.Command("precious", "seed", "cat $SOURCE >> $TARGET"))
env.NoCache(env.Command("uncached", "seed", "cp $SOURCE $TARGET"))
"""
SOURCES = {
    "SConstruct": SCONSTRUCT,
    "main.c": b"int util(void); int main(void) { return util(); }",
    "util.c": b"int util(void) { return 7; }",
    "seed": b"one",
}
CACHED = {"main.o", "util.o", "hello", "large", "size", "precious"}


@pytest.fixture
def project(fresh):
    need_programs("gcc")
    return fresh(SOURCES)


def scons(folder, *options):
    result = sh([sys.executable, "-m", "SCons", "-Q", *options], cwd=folder)
    assert not result.stderr
    return result.stdout


def retrieved(output):
    return {line.split("`")[1].split("'")[0] for line in output.splitlines() if line.startswith("Retrieved")}


def test_build_clean_rebuild_from_the_cache_and_then_nothing_to_do(project, cache):
    assert not retrieved(scons(project, "-j4"))
    scons(project, "-c"), (project / "precious").unlink(missing_ok=True)
    output = scons(project, "-j4")
    assert retrieved(output) == CACHED and "gcc" not in output and "cp seed uncached" in output
    assert "is up to date" in scons(project)
    assert sh([project / "hello"], check=False).returncode == 7
    assert {name: (project / name).stat().st_nlink for name in ("hello", "precious")} == {
        "hello": 2,
        "precious": 1,
    }
    assert not any(path.stat().st_mode & 0o222 for path in stored(cache.root))
    assert cache.stats().hits == len(CACHED) and cache.stats().seconds_saved > 0


def test_a_change_rebuilds_without_harming_the_cache_and_going_back_hits(project, cache, fresh):
    scons(project)
    first = (project / "size").read_bytes()
    assert not retrieved(scons(write(project, {"seed": b"two"})))
    assert (project / "precious").read_bytes() == b"onetwo" and (project / "size").read_bytes() != first
    assert retrieved(scons(write(project, {"seed": b"one"}))) == {"large", "size", "precious"}
    assert (project / "size").read_bytes() == first and not cache.verify().damaged


def test_a_large_target_gets_its_true_signature_without_being_read(project, fresh):
    def signature(folder):
        code = "import SCons.Script.Main, pickle; data = pickle.load(open('.sconsign.dblite', 'rb'));"
        code += "print(pickle.loads(data['.'])['large'].ninfo.csig)"
        return sh([sys.executable, "-c", code], cwd=folder).stdout.strip()

    scons(project)
    refuse = b"""
import sys
sys.addaudithook(lambda event, call: event == "open" and str(call[0]).endswith("/large") and os._exit(9))
"""
    assert "large" in retrieved(scons(second := fresh(SOURCES | {"SConstruct": SCONSTRUCT + refuse})))
    assert signature(project) == signature(second) == sh(["md5sum", second / "large"]).stdout.split()[0]


def test_a_dry_run_says_what_would_be_retrieved_and_writes_nothing(project, fresh, cache):
    assert "gcc" in scons(project, "-n") and cache.stats().entries == 0
    scons(project)
    assert retrieved(scons(second := fresh(SOURCES), "-n")) == CACHED
    assert not CACHED & set(os.listdir(second))


def test_the_cache_flags(project, fresh, cache):
    for flag in ("--cache-readonly", "--cache-disable"):
        scons(fresh(SOURCES), flag)
    scons(project, "--cache-disable")
    assert cache.stats().entries == 0
    scons(project, "--cache-force")
    assert retrieved(scons(fresh(SOURCES), "--cache-readonly")) == CACHED
    assert not retrieved(scons(fresh(SOURCES), "--cache-disable"))
    shown = scons(second := fresh(SOURCES), "--cache-show")
    assert "gcc -o hello" in shown and not retrieved(shown) and (second / "hello").stat().st_nlink > 1
    assert "CacheRetrieve(hello):  retrieving from" in scons(fresh(SOURCES), "--cache-debug=-")
    assert scons(fresh(SOURCES), "-s") == ""


def test_the_size_limit(project, cache, fresh):
    scons(project)
    shutil.rmtree(project)
    limited = sh([sys.executable, "-m", "SCons", "max_size=100kB"], cwd=fresh(SOURCES | {"seed": b"two"}))
    assert "max_size leaves room" in limited.stderr and cache.stats().reclaimable_bytes <= 100_000


@pytest.mark.parametrize("decider", ["content", "content-timestamp", "timestamp-match"])
def test_a_target_that_takes_on_cached_content_is_seen_to_change(fresh, decider):
    script = f"""
import buildcache.scons
SetOption("max_drift", 1)
env = Environment(tools=[])
env.Decider("{decider}")
buildcache.scons.enable(env)
both = [env.Command(name, [], f"echo {{name}} > $TARGET") for name in "ab"]
show = "type" if env["PLATFORM"] == "win32" else "cat"
chosen = env.Command("chosen", both, "%s %s > $TARGET" % (show, ARGUMENTS["pick"]))
env.Command("out", chosen, show + " $SOURCE > $TARGET")
"""
    folder = fresh({"SConstruct": script.encode()})
    for pick in "ab":
        scons(folder, f"pick={pick}")
        assert (folder / "out").read_text().strip() == pick
        time.sleep(1.1 * (pick == "a"))  # SCons compares whole seconds.


LIBRARIES = b"""
import os
import buildcache.scons

if ARGUMENTS.get("cached"):
    buildcache.scons.enable(DefaultEnvironment(tools=[]))
env = Environment(tools=["gcc", "gnulink", "install"], ENV=os.environ)
library = env.SharedLibrary("util", "util.c", SHLIBVERSION="1.2.3")
program = env.Program("hello", "main.c", LIBS=["util"], LIBPATH=".")
env.InstallVersionedLib("prefix/lib", library)
env.Install("prefix/bin", program)
env.InstallAs("prefix/share/data", "seed")
"""


def test_versioned_libraries_and_installs_leave_the_tree_of_an_uncached_build(project, fresh):
    trees, said = [], ""
    for options in ([], ["cached=1"], ["cached=1"]):
        said = scons(folder := fresh(SOURCES | {"SConstruct": LIBRARIES}), "-j2", *options)
        (folder / ".sconsign.dblite").unlink()
        installed = {name: (folder / "prefix" / name).lstat() for name in read(folder / "prefix")}
        trees.append(
            (read(folder), {name: (each.st_mode, each.st_nlink) for name, each in installed.items()})
        )
    assert trees[0] == trees[1] == trees[2] and trees[0][0]["libutil.so"] == Link("libutil.so.1.2.3")
    assert retrieved(said) == {"util.os", "libutil.so.1.2.3", "main.o", "hello"}


@posix_only("a umask")
def test_a_private_target_stays_private(fresh):
    script = b"""
import buildcache.scons
env = Environment(tools=[])
buildcache.scons.enable(env)
env.Command("key", [], "umask 077; echo secret > $TARGET")
"""
    for hits in (set(), {"key"}):
        assert retrieved(scons(folder := fresh({"SConstruct": script}))) == hits
        assert (folder / "key").stat().st_mode & 0o777 == 0o600


PAIR = b"""
import buildcache.scons
env = Environment(tools=[])
buildcache.scons.enable(env)
def make(target, source, env):
    import os, pathlib
    text = "".join(each.get_text_contents() for each in source) or os.urandom(8).hex()
    for each, more in zip(target, ("", "again")):
        pathlib.Path(str(each)).write_text(text + more)
env.Command("both", env.Command(["first", "second"], [], make), make)
"""


@pytest.mark.parametrize("lost", ["first", "second"])
def test_the_targets_of_one_action_are_of_one_run_after_a_trim_took_one(cache, fresh, lost):
    scons(one := fresh({"SConstruct": PAIR}))
    delete(cached(cache.root, hash_file(one / lost)))
    assert not retrieved(scons(two := fresh({"SConstruct": PAIR})))
    assert retrieved(scons(three := fresh({"SConstruct": PAIR}), "-n")) == {"first", "second", "both"}
    assert retrieved(scons(three)) == {"first", "second", "both"}
    assert (three / "both").read_bytes() == (two / "both").read_bytes()
    assert (three / "second").read_text() == (three / "first").read_text() + "again"


def test_a_clone_can_have_a_stock_cachedir_or_none(cache, fresh):
    script = b"""
import buildcache.scons
env = Environment(tools=[])
buildcache.scons.enable(env)
for name, path in (("own", "stock"), ("none", None)):
    (clone := env.Clone()).CacheDir(path)
    clone.Command(name, [], "echo $TARGET > $TARGET")
env.Command("ours", [], "echo $TARGET > $TARGET")
"""
    scons(folder := fresh({"SConstruct": script}))
    assert cache.stats().entries == 1 and any(b"own" in each for each in read(folder / "stock").values())
