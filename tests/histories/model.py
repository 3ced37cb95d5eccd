"""Small projects, steps and histories, for Hypothesis to generate. They use the public interface alone."""

from dataclasses import dataclass

from hypothesis import strategies as st

SOURCES = ["src/a.txt", "src/b.txt", "src/deep/c.txt", "src/sp ace.txt", "src/[id].txt", "src/é.txt", "in"]
SOURCES += ["{a,b}/page.txt", "h/one.h", "h/two.h", "i.js"]
TEXTS = ["1", "2", "three"]
START = dict.fromkeys(["src/a.txt", "in", "{a,b}/page.txt", "h/one.h", "h/two.h", "i.js"], "1") | {
    "use": "one"
}


@dataclass(frozen=True)
class Recipe:
    """A script that reads only what is declared. `places` are where its outputs may lie."""

    script: str
    inputs: tuple[str, ...] = ("in",)
    outputs: tuple[str, ...] = ("out",)
    places: tuple[str, ...] = ("out",)
    depfile: str | None = None
    clean: bool = False
    exclude: tuple[str, ...] = ()


_HEADER = "h/$(cat use).h"
_SITE = 'mkdir -p site; for f in src/*.txt; do cat "$f" > "site/${f#src/}"; done'
RECIPES = [
    Recipe("cat in > out; echo made; echo warning >&2"),
    Recipe('exec > out; find src -type f | sort | while read f; do echo $f; cat "$f"; done', ("src",)),
    Recipe("cat src/*.txt", ("src/*.txt",), (), ()),
    Recipe("cat '{a,b}/page.txt' > out", ("{a,b}/*.txt",)),
    Recipe("cat in >> out", clean=True),
    Recipe("cat in > '[id].js'", outputs=("[id].js",), places=("[id].js",), clean=True),
    Recipe(_SITE, ("src",), ("site",), ("site",), clean=True),
    Recipe(_SITE, ("src",), ("site/*.txt",), ("site",)),
    Recipe("mkdir -p site; cat in > site/$(cat in).js", outputs=("site/*.js",), places=("site",)),
    Recipe("cat in > out; grep -q 1 in"),
    Recipe("cat in > out; chmod +x out; ln -sf out link", outputs=("out", "link"), places=("out", "link")),
    Recipe("pwd > out"),
    Recipe("echo $PWD/in:3: warning >&2; cat in > out"),
    Recipe("cat in > out; printf '%s\\0' $PWD"),
    Recipe("pwd | gzip -n", (), (), ()),
    Recipe(
        f"cat {_HEADER} > out; echo out: use {_HEADER} > out.d", (), places=("out", "out.d"), depfile="out.d"
    ),
    Recipe(f"cat {_HEADER} > out; printf '# made\\rout: use %s\\r' {_HEADER} > out.d", (), depfile="out.d"),
    Recipe("tr 12 21 < in > tmp; mv tmp in", outputs=("in",), places=()),
    Recipe("cat in - > out"),
    Recipe("cat in > out; { cat <&3; } 2> /dev/null >> out; true"),
    Recipe("cat in > out; { echo side >&4; } 2> /dev/null; true"),
    Recipe("echo printed; cat in >> out", clean=True),
    Recipe(f"rm -f site/*.txt; {_SITE}", ("src",), ("site",), ("site",)),
    Recipe(f"rm -f site/*.txt; {_SITE}; grep -q 1 in", ("src", "in"), ("site",), ("site",)),
    Recipe(_SITE, ("src",), ("site",), ("site",), clean=True, exclude=("**/*.log",)),
    Recipe("mkdir -p site; cat in > 'site/[id].log'", outputs=("site/[[]id].log",), places=("site",)),
    Recipe("cat in > '[id].js'", outputs=("[id].js",), places=("[id].js",)),
    Recipe("grep -q 1 in && cat in > out"),
    Recipe("rm -f out; cat in > out; chmod 640 out"),
    Recipe("mkdir -p site; cat in > site/a; chmod 750 site", outputs=("site",), places=("site",)),
]
# No recipe's script reads, writes or removes one of these.
USERS_FILES = ["site/CNAME", "site/.git/HEAD", "site/notes/a.log", "site/i.log", "d.js"]

# `{}` stands for the command, with or without the cache.
PLUMBING = ["{}"] * 6 + [
    "{} > ../log",
    "{} < i.js",
    "echo piped | {}",
    "{} | cat",
    "{} 3< i.js",
    "{} 3< <(cat i.js 2> /dev/null)",
    "{} 4>&1",
    "{} 4>> ../log",
]

_sources, _texts = st.sampled_from(SOURCES), st.sampled_from(TEXTS)
_runs = st.tuples(st.sampled_from(["run", "run_twice"]), st.sampled_from(PLUMBING))
_changes = st.one_of(
    st.tuples(
        st.just("edit"), st.sampled_from(["in", "i.js", "{a,b}/page.txt", "h/one.h", "src/a.txt"]), _texts
    ),
    st.tuples(st.just("edit"), _sources, _texts),
    st.tuples(st.just("edit"), st.just("use"), st.sampled_from(["one", "two"])),
    st.tuples(st.just("rename"), st.sampled_from(SOURCES[1:6]), st.sampled_from(SOURCES[1:6])),
    st.tuples(st.just("go_back")),
    st.tuples(st.just("wipe")),
    st.tuples(st.just("obstruct"), st.sampled_from(["file", "folder", "symlink", "linked folder"])),
    st.tuples(st.just("plant"), st.sampled_from(USERS_FILES)),
    st.tuples(st.just("chmod"), st.sampled_from([0o600, 0o660])),
    st.tuples(st.just("switch_checkout")),
    st.tuples(st.just("switch_machine")),
    st.tuples(st.just("clear")),
)
recipes = st.sampled_from(RECIPES)
histories = st.lists(st.tuples(st.lists(_changes, max_size=2), _runs), min_size=4, max_size=8)
