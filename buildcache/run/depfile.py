"""Make-style dependency files, as gcc and clang write them."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

_TOKEN = r"""
    (?P<continuation> \\\r?\n )
  | (?P<slashes> \\+ ) (?P<blank> [ \t] )
  | \\ (?P<escaped> [#:] )
  | \$ (?P<dollar> \$ )
  | (?P<colon> : ) (?= [ \t\r\n] | \\\r?\n | \Z )
  | (?P<end> \r?\n | \Z )
  | (?P<space> [ \t]+ )
  | (?P<text> [^\\$:\r\n \t]+ | \\+ (?= \\\r?\n ) | \\+ (?= \\[#:] ) | \\+ | . )
"""


def escape(path: str) -> str:
    """A folder's name as a compiler writes it."""
    return path.replace("$", "$$").replace("#", "\\#").replace(" ", "\\ ")


def parse(text: str) -> list[str]:
    """Every prerequisite, once, in order. Raises ValueError for a line that is not a rule."""
    if "\0" in text:
        raise ValueError("it holds a NUL byte")
    found: dict[str, None] = {}
    targets: list[str] = []
    past_colon = False
    for kind, word in _words(text.removeprefix("\ufeff")):
        if word and past_colon:
            found[word] = None
        elif word:
            targets.append(word)
        if kind == "colon":
            past_colon = True
        elif kind == "end":
            if targets and not past_colon and not targets[0].startswith("#"):
                raise ValueError(f"the line that starts with {targets[0][:60]!r} has no colon")
            targets, past_colon = [], False
    found.pop("|", None)
    return list(found)


def _words(text: str) -> Iterator[tuple[str | None, str]]:
    """Each word, with the kind of token that ends it."""
    import re

    word: list[str] = []
    for token in re.finditer(_TOKEN, text, re.VERBOSE | re.DOTALL):
        kind = token.lastgroup
        if kind == "blank":  # Backslashes before a blank are doubled, and one more makes the blank literal.
            pairs, literal = divmod(len(token["slashes"]), 2)
            word.append("\\" * pairs + token["blank"] * literal)
            if literal:
                continue
        elif kind in ("escaped", "dollar", "text"):
            word.append(token[kind])
            continue
        yield kind, "".join(word)
        word = []
