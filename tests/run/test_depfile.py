import pytest

from buildcache.step import depfile
from tests.support import need_programs, sh, write


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_the_parser_reads_what_compilers_write(tmp_path, compiler, newline):
    need_programs(compiler)
    headers = ["with space.h", "two  spaces/a.h", "cost$.h", "hash#.h", "colon:.h", "é.h", f"{'long' * 30}.h"]
    source = "".join(f'#include "{name}"\n' for name in headers).encode()
    write(tmp_path, {"my main.c": source} | dict.fromkeys(headers, b""))
    sh([compiler, "-MMD", "-MP", "-MF", "a.d", "-c", "my main.c", "-o", "my main.o"])
    assert depfile.parse((tmp_path / "a.d").read_text().replace("\n", newline)) == ["my main.c", *headers]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("", []),
        ("a.o:", []),
        ("a.o b.o : x y\nc.o: y z", ["x", "y", "z"]),
        ("a.o:\\\n x\\\n y\n\nx:\n", ["x", "y"]),
        (r"a.o: back\slash x\\\ y z\\ w c\:d C:\e", [r"back\slash", r"x\ y", "z\\", "w", "c:d", r"C:\e"]),
        ("a.o: x | y\n# a comment: z\nb:| c\nCXX_IMPORTS += m.c++m\n.PHONY: p", ["x"]),
        ("u.o: m:p.c++m ./h.h.c++m\nm.c++m: gcm.cache/m.gcm", ["gcm.cache/m-p.gcm", "gcm.cache/,/h.h.gcm"]),
        ("\ufeffa.o:\tx\n", ["x"]),
    ],
)
def test_corners_of_the_syntax(text, names):
    assert depfile.parse(text) == names


@pytest.mark.parametrize("text", ["not a rule\n", "a.o: \0"])
def test_other_text_is_refused(text):
    with pytest.raises(ValueError):
        depfile.parse(text)
