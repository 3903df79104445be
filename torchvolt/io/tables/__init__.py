"""The one place that decodes tables, as people and spreadsheets save them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchvolt.errors import InputError
from torchvolt.io.files import checked_path
from torchvolt.io.tables.cells import has, is_missing, kind_of, to_numbers
from torchvolt.io.tables.layout import HeaderTest, split_header
from torchvolt.io.tables.sources import Grid, from_frame, read_parquet, read_sheets, read_text

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or an encrypted one",
    b"\x1f\x8b": "compressed with gzip",
    b"MATLAB ": "a MATLAB file",
    b"%PDF": "a PDF",
}


@dataclass(frozen=True)
class Table:
    """Rows of text under a header. Messages name options as `section`.NAME."""

    source: str
    section: str
    grid: Grid
    decimal: str | None = None

    def __len__(self) -> int:
        return len(self.grid.cells)

    @property
    def names(self) -> list[str]:
        """The header, with "" for a column that has no name."""
        return list(self.grid.header or [""] * self.grid.cells.shape[1])

    def texts(self, column: int) -> list[str]:
        return self.grid.cells[:, column].tolist()

    def kind(self, column: int) -> str:
        """What the column's first entries are: "stamp", "number", "text" or "empty"."""
        cells = self.grid.cells[:, column]
        kinds = [kind_of(cell) for cell in cells[cells != ""][:50].tolist()]
        if 2 * kinds.count("stamp") > len(kinds):
            return "stamp"
        return next((kind for kind in ("number", "text") if kind in kinds), "empty")

    def row(self, row: int) -> str:
        return f"{self.grid.row_word} {self.grid.lines[row]}"

    def column(self, column: int) -> str:
        name = self.names[column]
        return f"column {name!r}" if name else f"column {column + 1}"

    def fault(self, row: int, column: int, problem: str) -> InputError:
        return InputError(f"{self.source}, {self.row(row)}, {self.column(column)}: {problem}")

    def with_first_row_as_header(self) -> "Table":
        grid = self.grid
        body = replace(grid, cells=grid.cells[1:], native=grid.native[1:], lines=grid.lines[1:])
        return replace(self, grid=replace(body, header=grid.cells[0].tolist()))

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """[rows, columns], with NaN for empty cells. The columns share one decimal mark."""
        cells, native = self.grid.cells[:, list(columns)], self.grid.native[:, list(columns)]
        filled = ~is_missing(cells)
        values = np.full(cells.shape, np.nan)
        values[filled & native] = to_numbers(cells[filled & native], ".")
        written = filled & ~native
        text = cells if written.all() else cells[written]
        values[written], doubt = self._written_numbers(text.ravel())
        if len(bad := np.argwhere(filled & np.isnan(values))):
            i, k = bad[0].tolist()
            mark = f"; is {self.section}.decimal right?" if kind_of(cells[i, k]) == "number" else ""
            raise self.fault(i, columns[k], f"{cells[i, k][:60]!r} is not a finite number{mark}")
        if doubt is not None:
            i, k = np.argwhere(written)[doubt].tolist()
            raise self.fault(
                i,
                columns[k],
                f"{cells[i, k]!r} may have a decimal mark or a thousands separator; "
                f"set {self.section}.decimal to '.' or ','",
            )
        return values

    def _written_numbers(self, text: np.ndarray) -> tuple[np.ndarray, int | None]:
        """The values, and the place of one that the other decimal mark would read as well, but otherwise."""
        if self.decimal is not None:
            return to_numbers(text, self.decimal), None
        commas, points = has(text, ","), has(text, ".")
        delimiter = self.grid.delimiter
        likely, other = ",." if commas.sum() > points.sum() else ".,"
        values = to_numbers(text, likely)
        marked = np.flatnonzero(commas | points)
        if not len(marked):
            return values, None
        if np.isnan(values).any():
            second = to_numbers(text, other)
            return (second if np.isnan(second).sum() < np.isnan(values).sum() else values), None
        if likely == ",":
            settled = delimiter == ";"
        else:
            # Points are decimal, except where semicolons or a mix like 950 and 1.050 hint otherwise.
            hundreds = ~points & (np.abs(values) >= 100)
            settled = delimiter == "," or (delimiter != ";" and not hundreds.any())
        if settled or any(np.isnan(to_numbers(text[part], other)).any() for part in (marked[:100], marked)):
            return values, None
        return values, int(marked[0])


def read_table(
    path: str | os.PathLike,
    section: str,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    is_header: HeaderTest | None = None,
) -> Table:
    """Read delimited text, xlsx or Parquet, told apart by content.

    `is_header` recognises the header row. Without it, the header is the row of names above the data.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"{section}.decimal must be '.' or ',', got {decimal!r}")
    file = checked_path(path)
    with file.open("rb") as stream:
        start = stream.read(8)
    if other := next((name for mark, name in _OTHER_FORMATS.items() if start.startswith(mark)), None):
        raise InputError(f"{file} is {other}; save the table as CSV, xlsx or Parquet")
    if start.startswith(b"PK\x03\x04"):
        grid = _one_sheet(file, section, sheet, is_header)
    elif start.startswith(b"PAR1"):
        grid = read_parquet(file)
    else:
        grid = read_text(file, section, encoding, decimal)
    return _table(str(file), section, grid, decimal, is_header)


def frame_table(frame: Any, source: str, section: str, decimal: str | None = None) -> Table:
    """A pandas DataFrame as a table."""
    return _table(source, section, from_frame(frame), decimal, None)


def _table(source: str, section: str, grid: Grid, decimal: str | None, is_header: HeaderTest | None) -> Table:
    if not grid.cells.size or not (grid := split_header(grid, is_header)).cells.size:
        raise InputError(f"{source} has no rows of data")
    return Table(source, section, grid, decimal)


def _one_sheet(path: Path, section: str, sheet: str | None, is_header: HeaderTest | None) -> Grid:
    grids = read_sheets(path, section, sheet)
    if not grids:
        raise InputError(f"{path} has no rows of data")

    def has_data(grid: Grid) -> bool:
        rows = grid.cells[:200].tolist()
        if is_header is not None:
            return any(map(is_header, rows))
        return sum(any(kind_of(cell) == "number" for cell in row) for row in rows) > 1

    titles = [title for title, grid in grids.items() if has_data(grid)] or list(grids)[:1]
    if len(titles) > 1:
        raise InputError(
            f"{path} has data on the sheets {', '.join(titles)}; choose one with {section}.sheet"
        )
    return grids[titles[0]]
