"""Named columns of numbers on one timeline, from a wide or a long table; and their rates and spans."""

import datetime
import math
from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np

from torchvolt.errors import InputError
from torchvolt.grid.build import listing
from torchvolt.io.tables import Table
from torchvolt.io.tables.cells import check_cells, label, words
from torchvolt.io.traces.options import TraceOptions
from torchvolt.io.traces.stamps import DAY_S, EPOCH, time_columns
from torchvolt.io.traces.timeline import Timeline, place_rows

_BUS_COLUMNS = {
    (a, *b) for a in ("bus", "node", "knoten") for b in ((), ("id",), ("name",), ("no",), ("number",))
}
_BUS_COLUMNS |= {("busid",), ("nodeid",), ("busname",)}
_KIND_COLUMNS = {
    (name,) for name in ("type", "kind", "variable", "quantity", "element", "unit", "measurement")
}


@dataclass(frozen=True)
class Series:
    """`values` is [samples, names]. `buses` holds each column's bus where a long table gave it apart."""

    source: str
    timeline: Timeline
    names: Sequence[str]
    buses: Sequence[str | None]
    values: np.ndarray

    @property
    def span_s(self) -> float:
        return len(self.timeline) * self.timeline.step_s

    def cut(self, start: int, stop: int) -> "Series":
        return replace(self, timeline=self.timeline.cut(start, stop), values=self.values[start:stop])


def read_series(
    table: Table,
    options: TraceOptions,
    wanted: Callable[[str, str], bool],
    prefix: str = "",
    buses: Container[str] = (),
) -> Series:
    """The days that the options ask for, with nothing missing. `wanted(name, kind)` picks the columns."""
    patterns = [
        pattern.strip().casefold() for pattern in (options.ignore or "").split(",") if pattern.strip()
    ]

    def ignored(name: str) -> bool:
        return any(name.casefold() == p or fnmatchcase(name.casefold(), p) for p in patterns)

    names = table.names
    times = [
        k for k in time_columns(table, buses) if not ignored(names[k]) and words(names[k]) not in _BUS_COLUMNS
    ]
    rest = [k for k, name in enumerate(names) if k not in times and not ignored(name)]
    bus_column = next((k for k in rest if words(names[k]) in _BUS_COLUMNS), None)
    keys = [k for k in rest if words(names[k]) in _KIND_COLUMNS and table.kind(k) == "text"]
    columns = [k for k in rest if k != bus_column and k not in keys and wanted(names[k], table.kind(k))]
    if options.column is not None and not columns:
        found = listing(repr(names[k]) for k in rest)
        raise InputError(f"{table.source} has no trace.{prefix}column {options.column!r}; it has {found}")
    if not columns:
        raise InputError(f"{table.source} has no column of numbers besides the time; it has {listing(names)}")
    if unnamed := [k for k in columns if not names[k] and len(columns) > 1]:
        if table.grid.header is None:
            raise InputError(
                f"{table.source} has {len(columns)} columns of numbers and no header; name them, "
                "or set trace.decimal=',' if its commas are decimal marks"
            )
        row = next(i for i, cell in enumerate(table.texts(unnamed[0])) if cell)
        raise table.fault(row, unnamed[0], "a value stands under no header")
    groups = {
        key: rows for key, rows in _groups(table, bus_column, keys).items() if not ignored(key[0] or "")
    }
    if not groups:
        raise InputError(f"trace.ignore leaves nothing of {table.source}")
    numbers = table.numbers(columns)
    timeline, sample = place_rows(table, times, list(groups.values()), options, prefix)

    picked = [(key, j) for key, rows in groups.items() for j in range(len(columns))]
    if len(groups) > 1:
        # A bus of a long table may leave a whole column blank, as one without PV does.
        blank = np.isnan(numbers)
        unused = blank.all(0)
        picked = [(key, j) for key, j in picked if unused[j] or not blank[groups[key], j].all()]
    check_cells(table.source, len(timeline) * len(picked))
    values = np.full((len(timeline), len(picked)), np.nan)
    for i, (key, j) in enumerate(picked):
        values[sample[groups[key]], i] = numbers[groups[key], j]
    start, stop = _days(table.source, timeline, options)
    for i in np.flatnonzero(np.isnan(values[start:stop]).any(0)).tolist():
        (key, j), hole = picked[i], start + int(np.isnan(values[start:stop, i]).argmax())
        if not options.fills or not _fill(values[:, i], options.fill):
            rows = groups[key][sample[groups[key]] == hole]
            fix = (
                "set trace.fill to zero, previous or linear"
                if not options.fills
                else "there is no value to fill it from"
            )
            if len(rows):
                raise table.fault(int(rows[0]), columns[j], f"the cell is empty; {fix}")
            what = f"bus {key[0]}" if key[0] else key[1] or table.column(columns[j])
            raise InputError(f"{table.source}: {what} has no row for {timeline.when(hole)}; {fix}")
    headers = [f"{names[columns[j]]} {key[1]}".strip() for key, j in picked]
    return Series(table.source, timeline, headers, [key[0] for key, _ in picked], values).cut(start, stop)


def _groups(
    table: Table, bus_column: int | None, keys: list[int]
) -> dict[tuple[str | None, str], np.ndarray]:
    """The rows of each bus and kind of value. A wide table is one group."""
    if bus_column is None and not keys:
        return {(None, ""): np.arange(len(table))}
    buses: Sequence[str | None] = [None] * len(table)
    if bus_column is not None:
        cells = table.texts(bus_column)
        labels = {cell: label(cell) for cell in set(cells)}
        if "" in labels:
            raise table.fault(cells.index(""), bus_column, "the bus is missing")
        buses = [labels[cell] for cell in cells]
    rows = defaultdict(list)
    for i, (bus, *kinds) in enumerate(zip(buses, *map(table.texts, keys), strict=True)):
        rows[bus, " ".join(kinds).casefold()].append(i)
    return {key: np.array(found) for key, found in rows.items()}


def _fill(values: np.ndarray, policy: str | None) -> bool:
    """Fill NaN in place, if there is anything to fill it from. Gaps at either end take the nearest value."""
    missing = np.isnan(values)
    known, holes = np.flatnonzero(~missing), np.flatnonzero(missing)
    if policy == "zero":
        values[holes] = 0
    elif not len(known):
        return False
    elif policy == "linear":
        values[holes] = np.interp(holes, known, values[known])
    else:
        values[holes] = values[known[(np.searchsorted(known, holes) - 1).clip(0)]]
    return True


def _days(source: str, timeline: Timeline, options: TraceOptions) -> tuple[int, int]:
    """The samples that trace.date and trace.days keep."""
    clock = timeline.clock_s
    if options.date is None and options.days is None:
        return 0, len(clock)
    start = clock[0]
    if options.date is not None and timeline.origin == "date":
        start = (datetime.date.fromisoformat(options.date) - EPOCH).days * DAY_S
    elif options.date is not None and options.pv_path is None:
        raise InputError(f"{source} has no dates for trace.date to choose from; use trace.start and steps")
    kept = np.flatnonzero((clock > start - 1e-4) & (clock < start + (options.days or 1.0) * DAY_S - 1e-4))
    if len(kept) < 2:
        raise InputError(
            f"{source} runs from {timeline.when(0)} to {timeline.when(-1)}, "
            "so trace.date and trace.days keep fewer than 2 samples"
        )
    return int(kept[0]), int(kept[-1]) + 1


def align(parts: Sequence[Series], options: TraceOptions) -> list[Series]:
    """The same samples for all: over their common span, at trace.resample_s or else the finest rate."""
    lead = max(parts, key=lambda part: ("none", "midnight", "date").index(part.timeline.origin))
    starts = [_lag(lead, part) for part in parts]
    ends = [start + part.span_s for start, part in zip(starts, parts, strict=True)]
    begin, end = max(starts), min(ends)
    steps = [part.timeline.step_s for part in parts]
    differ = max(begin - min(starts), max(ends) - end) > max(steps) + 1e-6
    if end <= begin or (differ and not options.overlap):
        spans = " and ".join(
            f"{part.source} covers {part.span_s / 3600:g} h from {part.timeline.when(0)}" for part in parts
        )
        raise InputError(
            spans
            + (
                "; they do not overlap"
                if end <= begin
                else "; set trace.overlap=true to keep the common span"
            )
        )
    step_s = options.resample_s or min(steps)
    count = math.floor((end - begin) / step_s + 1e-6)
    if count < 2:
        raise InputError(
            f"{lead.source}: {end - begin:g} s of data give fewer than 2 samples of {step_s:g} s"
        )
    check_cells(f"{lead.source} at steps of {step_s:g} s", count * sum(len(part.names) for part in parts))
    first = lead.timeline
    clock_s = first.clock_s[min(int(begin / first.step_s), len(first) - 1)] + begin % first.step_s
    timeline = Timeline(step_s, clock_s + np.arange(count) * step_s, first.origin)
    return [
        replace(part, timeline=timeline, values=_resampled(part, begin - start, step_s, count))
        for part, start in zip(parts, starts, strict=True)
    ]


def _lag(lead: Series, other: Series) -> float:
    """Seconds from the first sample of `lead` to that of `other`."""
    a, b = lead.timeline, other.timeline
    if b.origin == "none" or other is lead:
        return 0.0
    lag = float(b.clock_s[0] - a.clock_s[0])
    if a.origin != b.origin:
        return lag + float(a.clock_s[0] // DAY_S * DAY_S)
    if a.utc_s is not None and b.utc_s is not None:
        return b.utc_s - a.utc_s
    jumps = any(np.ptp(np.diff(timeline.clock_s)) > 1 for timeline in (a, b))
    if (a.utc_s is None) != (b.utc_s is None) or (jumps and abs(lag) > max(a.step_s, b.step_s)):
        raise InputError(
            f"{lead.source} and {other.source} cannot be lined up without the zone of their local times; "
            "set trace.timezone"
        )
    return lag


def _resampled(part: Series, skip_s: float, step_s: float, count: int) -> np.ndarray:
    """Longer steps take the mean, which keeps the energy; shorter ones interpolate between samples."""
    values, ratio = part.values, step_s / part.timeline.step_s
    edges = skip_s / part.timeline.step_s + np.arange(count + 1) * ratio
    if ratio <= 1 + 1e-9:
        return _interpolated(values, edges[:-1])
    energy = np.concatenate([np.zeros_like(values[:1]), values.cumsum(0)])
    return np.diff(_interpolated(energy, edges), axis=0) / ratio


def _interpolated(values: np.ndarray, at: np.ndarray) -> np.ndarray:
    before = at.astype(int).clip(0, len(values) - 1)
    after = (before + 1).clip(0, len(values) - 1)
    return values[before] + (at - before)[:, None] * (values[after] - values[before])
