"""The tokens of a MATLAB file."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_NUMBER = r"(?:\d+(?:\.(?!\.\.|[*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
_TOKEN = re.compile(
    rf"(?P<space>\s+)|(?P<comment>[%#].*)|(?P<more>\.\.\..*)|(?P<number>{_NUMBER}(?![\w]))"
    r"|(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)|(?P<symbol>\.[*/^']|.)",
    re.ASCII,
)
_TEXT = re.compile(r"'(?:[^']|'')*+'|\"(?:[^\"]|\"\")*+\"")
# Nearly all of a case is runs of plain numbers with no operator beside them, which are read in one piece.
_CELLS = re.compile(
    r"(?:[ \t]*+[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+(?=[ \t]++[-+]?\.?\d|[ \t]*+(?:[;%]|$)))++",
    re.ASCII,
)


class Token(NamedTuple):
    """`kind` is number, name, text, cells, newline, eof or the symbol itself. `spaced`: after a space."""

    kind: str
    text: str
    line: int
    spaced: bool


def tokens(lines: list[str]) -> Iterator[Token]:
    """Without comments, and with continued lines joined."""
    brackets: list[str] = []
    commented, continued = 0, False
    for number, line in enumerate(lines, 1):
        bare = line.strip()
        if bare in ("%{", "#{") or commented:
            commented += (bare in ("%{", "#{")) - (bare in ("%}", "#}"))
            continue
        if continued and bare.startswith("%"):
            continue
        at, spaced, after_value, row_start, continued = 0, True, False, not continued, False
        while match := _TOKEN.match(line, at):
            kind = str(match.lastgroup)
            cell_start = brackets[-1:] == ["["] and spaced and (after_value or row_start)
            if cell_start and (cells := _CELLS.match(line, at)):
                kind, match = "cells", cells
            elif match[0] in "'\"" and (spaced or not after_value) and (text := _TEXT.match(line, at)):
                kind, match = "text", text
            at = match.end()
            if kind in ("space", "comment", "more"):
                spaced, continued = True, kind == "more"
                continue
            kind = match[0] if kind == "symbol" else kind
            if kind in ("(", "[", "{"):
                brackets.append(kind)
            elif kind in (")", "]", "}"):
                del brackets[-1:]
            yield Token(kind, match[0], number, spaced)
            spaced = row_start = False
            after_value = kind in ("number", "name", ")", "]", "}", "'", ".'")
        if not continued:
            yield Token("newline", "", number, True)
    while True:
        yield Token("eof", "", len(lines), True)
