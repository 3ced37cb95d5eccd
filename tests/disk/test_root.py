import pytest

from buildcache import Cache, CacheError, UsageError
from buildcache.fs import temp
from tests.support import KEY, read, sh, write
from tests.support.machine import as_user


def test_a_new_root_has_the_documented_layout(cache):
    for name in ("meta/v1", "files/v1", "values/v1", "temp"):
        assert (cache.root / name).is_dir()
    assert (cache.root / "VERSION").read_text() == "buildcache 1\n"
    assert (cache.root / "CACHEDIR.TAG").read_text().startswith("Signature: 8a477f597d28d172789f06886806bc55")


@pytest.mark.parametrize(
    "tree",
    [{"thesis.tex": b"x"}, {"VERSION": b"1\n"}, {"VERSION": b"7\n", "src/a": b"x"}, {"files/v1/a": b"x"}],
)
def test_a_folder_of_other_files_is_never_adopted(fresh, tree):
    folder = fresh(tree)
    with pytest.raises(UsageError, match="not a buildcache root"):
        Cache(folder)
    assert read(folder) == tree


def test_a_file_is_not_a_root(fresh):
    with pytest.raises(UsageError, match="not a directory"):
        Cache(fresh({"f": b"x"}) / "f")


def test_a_new_file_systems_top_folder_counts_as_empty(fresh):
    assert Cache(fresh({"lost+found/x": b""})).store_value(KEY, b"v")


@pytest.mark.parametrize("text", [b"buildcache 2\n", b"99\n"])
def test_a_newer_version_is_refused(cache, text):
    write(cache.root, {"VERSION": text})
    with pytest.raises(UsageError, match="newer"):
        Cache(cache.root)


@pytest.mark.parametrize("text", [None, b"", bytes(13), b"x" * 1000])
def test_a_lost_or_damaged_version_file_is_mended(cache, text):
    cache.store_value(KEY, b"v")
    (cache.root / "VERSION").unlink()
    write(cache.root, {} if text is None else {"VERSION": text})
    assert Cache(cache.root).restore_value(KEY)
    assert (cache.root / "VERSION").read_text() == "buildcache 1\n"


@pytest.mark.parametrize("gone", [["files"], ["files", "meta", "state"], ["files", "meta", "values"]])
def test_a_root_that_is_half_deleted_under_a_build_recovers(cache, put, gone):
    for name in ("VERSION", *gone):
        temp.remove(str(cache.root / name))
    assert put(cache, KEY, {"a": b"data"}) and Cache(cache.root).peek(KEY)


def test_a_root_that_becomes_someone_elses_does_not_fail_the_build(cache):
    temp.remove(str(cache.root))
    write(cache.root, {"thesis.tex": b"x"})
    assert "not a buildcache root" in cache.store_value(KEY, b"v").reason
    cache.close()
    assert read(cache.root) == {"thesis.tex": b"x"}


def test_upkeep_on_a_root_that_cannot_be_opened_is_an_error(fresh):
    cache = Cache(fresh({"file": b""}) / "file/cache")
    for call in (cache.stats, cache.verify, cache.clear, cache.gc, lambda: cache.trim(0)):
        with pytest.raises(CacheError, match=r"Not a directory|Path not found|cannot find the path"):
            call()


@pytest.mark.parametrize("tree", [{}, {".gitkeep": b"", ".DS_Store": b""}, {".gitignore": b"*\n# Mine.\n"}])
def test_a_root_may_start_with_placeholders_and_git_sees_none_of_it(tree):
    sh(["git", "init", "-q", "checkout"])
    with Cache(root := write("checkout/.cache", tree)) as cache:
        assert cache.store_value(KEY, b"v")
    assert read(root).items() >= tree.items()
    assert not sh(["git", "-C", "checkout", "status", "--porcelain"]).stdout


def test_what_rm_rf_leaves_of_a_root_with_a_pooled_tree_is_a_root(public):
    def work():
        with Cache(public / "cache") as cache:
            cache.pool("p").add("data", write(public / "data", {"sub/a": b"1"}))
        assert sh(["rm", "-rf", cache.root], check=False).returncode
        with Cache(public / "cache") as cache:
            assert cache.store_value(KEY, b"v") and not cache.pools()
            cache.gc()
        return list(cache.root.glob("pools/v1/trees/*"))

    assert as_user(work) == []
