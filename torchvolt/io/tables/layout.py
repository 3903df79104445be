"""Where the header and the data lie among a sheet's titles, units and notes."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from torchvolt.io.tables.cells import kind_of
from torchvolt.io.tables.sources import Grid

HeaderTest = Callable[[Sequence[str]], bool]

_SAMPLE_ROWS = 200
_SUMMARY = re.compile(r"(?:(?:grand )?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[km]?(?:w|va|var|v)h?|p\.?u\.?|%|m?(?:ohms?|ω)(?:/\w+)?|k?m|k?ft|mi|s|min|h|units?|-|",
    re.IGNORECASE,
)


def split_header(grid: Grid, is_header: HeaderTest | None) -> Grid:
    """The data rows under their header, which is None if the table has none."""
    if grid.header is not None:
        return grid
    rows = grid.cells[:_SAMPLE_ROWS].tolist()
    if is_header is None:
        at = _row_above_data(rows)
    else:
        at = next((i for i, row in enumerate(rows) if is_header(row)), None)
    keep = ~_is_comment(grid.cells)
    header = None
    if at is not None:
        header = [rows[at][0].lstrip("#% "), *rows[at][1:]]
        # Files joined end to end repeat their header.
        again = np.flatnonzero(grid.cells[:, 0] == rows[at][0])
        keep[again[(grid.cells[again] == grid.cells[at]).all(1)]] = False
        keep[: at + 1] = False
        if at + 1 < len(rows) and _is_units(rows[at + 1]):
            header = [f"{name} {unit}".strip(" -") for name, unit in zip(header, rows[at + 1], strict=True)]
            keep[at + 1] = False
    if grid.cells.shape[1] > 1:
        for i in range(len(keep) - 1, -1, -1):
            if keep[i] and not _is_footer(grid.cells[i].tolist()):
                break
            keep[i] = False
    return replace(
        grid, cells=grid.cells[keep], native=grid.native[keep], lines=grid.lines[keep], header=header
    )


def _row_above_data(rows: list[list[str]]) -> int | None:
    """Bus labels may be numbers, so one key column tells header from data: the time's, or else the first."""
    kinds = [[kind_of(cell) for cell in row[:50]] for row in rows]
    usual = [_commonest(column) for column in zip(*kinds[len(kinds) // 2 :], strict=True)]
    key = next((usual.index(kind) for kind in ("stamp", "number") if kind in usual), None)
    if key is None:
        return 0
    width = sum(kind != "empty" for kind in usual)
    filled = [sum(cell != "" for cell in row[:50]) for row in rows]
    fits = [row[key] == usual[key] for row in kinds]
    first = next((i for i, fit in enumerate(fits) if fit and filled[i] >= min(2, width)), len(rows))
    named = [
        i
        for i in range(first)
        if not fits[i]
        and (2 * filled[i] > width or (not rows[i][key] and filled[i] == width - 1))
        and any(kind != "empty" for kind in kinds[i])
    ]
    # Under a row of names, a row of units or one with only numbers is no header.
    while len(named) > 1 and named[-2] == named[-1] - 1:
        if not (_is_units(rows[named[-1]]) or "text" not in kinds[named[-1]]):
            break
        named.pop()
    plain = [i for i in named if not rows[i][0].startswith(("#", "//"))]
    return max(plain or named, default=None)


def _commonest(kinds: Sequence[str]) -> str:
    counts = Counter(kind for kind in kinds if kind != "empty")
    return max(("stamp", "number", "text"), key=counts.__getitem__) if counts else "empty"


def _is_units(row: Sequence[str]) -> bool:
    """A lone "-" under a lone name is an empty cell."""
    return list(row) != ["-"] and all(_UNIT.fullmatch(cell) for cell in row)


def _is_comment(cells: np.ndarray) -> np.ndarray:
    """A comment needs its space, as "#3" may be a label and "#N/A" a value."""
    first = cells[:, 0]
    return np.any(
        [first == "#", *(np.strings.startswith(first, mark) for mark in ("# ", "//", "```"))], axis=0
    )


def _is_footer(row: Sequence[str]) -> bool:
    """A note, or a row of sums or means."""
    if _SUMMARY.fullmatch(row[0]):
        return True
    return not any(row[1:]) and kind_of(row[0]) == "text" and (" " in row[0] or row[0].startswith("#"))
