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
# Nearly every line of a case is a row of plain numbers, which is read in one piece.
_ROW = re.compile(
    r"[ \t]*+((?:[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+"
    r"(?:[ \t]++|(?=[;%]|$)))++);?[ \t]*+(?:%.*)?",
    re.ASCII,
)


class Token(NamedTuple):
    """`kind` is number, name, text, row, newline, eof or the symbol itself. `spaced`: space comes before it."""

    kind: str
    text: str
    line: int
    spaced: bool


def tokens(lines: list[str]) -> Iterator[Token]:
    """Without comments, and with continued lines joined."""
    commented = depth = 0
    continued = False
    for number, line in enumerate(lines, 1):
        bare = line.strip()
        if bare in ("%{", "#{") or commented:
            commented += (bare in ("%{", "#{")) - (bare in ("%}", "#}"))
            continue
        if continued and bare.startswith("%"):
            continue
        if depth and not continued and (row := _ROW.fullmatch(line)):
            yield Token("row", row[1], number, True)
            yield Token("newline", "", number, True)
            continue
        at, spaced, continued, after_value = 0, True, False, False
        while match := _TOKEN.match(line, at):
            kind = str(match.lastgroup)
            if match[0] in "'\"" and (spaced or not after_value) and (text := _TEXT.match(line, at)):
                kind, match = "text", text
            at = match.end()
            if kind in ("space", "comment", "more"):
                spaced, continued = True, kind == "more"
                continue
            kind = match[0] if kind == "symbol" else kind
            depth += (kind == "[") - (kind == "]")
            yield Token(kind, match[0], number, spaced)
            spaced, after_value = False, kind in ("number", "name", ")", "]", "}", "'", ".'")
        if not continued:
            yield Token("newline", "", number, True)
    while True:
        yield Token("eof", "", len(lines), True)
