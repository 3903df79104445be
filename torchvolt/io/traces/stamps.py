"""The time of each row of a table."""

import datetime
import re
from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from torchvolt.io.tables import Table
from torchvolt.io.tables.cells import words

DAY_S = 86_400.0
EPOCH = datetime.date(1970, 1, 1)

_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    "ms": 1e-3,
}
_TIME_WORDS = {"time", "timestamp", "stamp", "datetime", "date", "t", "ts", "unix", "epoch", "utc", "local"}
_TIME_WORDS |= {"zeit", "zeitstempel", "uhrzeit", "datum", "elapsed", "of", "day", "in"}
_COUNTER_WORDS = {
    "step",
    "timestep",
    "index",
    "idx",
    "sample",
    "interval",
    "period",
    "no",
    "k",
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SPREADSHEET_EPOCH_DAYS = 25_569

_STAMP = re.compile(
    r"(?P<date>.*?)(?:(?:^|,?\s+|(?<=\d)T|_)"
    r"(?P<h>\d{1,2}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<zone>(?:Z|UTC|GMT)?(?:[-+][01]\d(?::?[0-5]\d)?)?))?",
    re.IGNORECASE | re.ASCII,
)


@dataclass(frozen=True)
class Stamps:
    """Each row's clock time in seconds: from 1970 if `dated`, or else from the first midnight.

    `offset_s` is the clock's lead over UTC, where the stamps state it.
    """

    column: int
    clock_s: np.ndarray
    dated: bool
    offset_s: np.ndarray | None = None
    wraps: bool = False


def time_columns(table: Table, buses: Container[str]) -> list[int]:
    """The columns that hold stamps, elapsed time or a row count. A bus may be called "T" or "K"."""
    found = []
    for k, name in enumerate(table.names):
        said = set(words(re.sub(r"^Unnamed: \d+$", "index", name)))
        named = (
            name not in buses
            and said - {"in", "of"}
            and said <= _TIME_WORDS | _COUNTER_WORDS | _SECONDS.keys()
        )
        if named or table.kind(k) == "stamp" or (k == 0 and not name and _is_index(table)):
            found.append(k)
    return found


def read_stamps(
    table: Table, columns: list[int], day_first: bool | None, date_matters: bool
) -> Stamps | None:
    """None where the table only counts its rows, or gives time in no known unit."""
    if written := [k for k in columns if table.kind(k) == "stamp"]:
        cells = table.texts(written[0])
        if len(written) > 1:
            # The date and the time of day may have a column each; an interval's end adds nothing.
            parts = {k: [_STAMP.fullmatch(cell) for cell in table.texts(k)[:200]] for k in written}
            clocks = [k for k in written if all(m and not m["date"] for m in parts[k])]
            dates = [k for k in written if k not in clocks]
            timed = [k for k in dates if any(m and int(m["h"] or 0) + int(m["m"] or 0) for m in parts[k])]
            if timed:
                written, cells = timed, table.texts(timed[0])
            elif clocks and dates:
                days = [re.sub(r"[ T]00:00(:00)?$", "", cell) for cell in table.texts(dates[0])]
                cells = [f"{day} {clock}" for day, clock in zip(days, table.texts(clocks[0]), strict=True)]
        return _written(table, written[0], cells, day_first, date_matters)
    for k in columns:
        if (stamps := _numeric(table, k)) is not None:
            return stamps
    return None


def _is_index(table: Table) -> bool:
    """Whether the first column is the row count that pandas writes without a name."""
    if table.grid.header is None or len(table.names) < 2:
        return False
    return all(cell.isdigit() for cell in table.texts(0))


def _numeric(table: Table, column: int) -> Stamps | None:
    said = words(table.names[column])
    if said[:1] == ("unnamed",):
        return None
    values = table.numbers([column])[:, 0]
    if np.isnan(values).any():
        raise table.fault(int(np.isnan(values).argmax()), column, "the time is missing")
    if np.abs(values).max() > 1e19:
        raise table.fault(int(np.abs(values).argmax()), column, "this is no time")
    unit = next((_SECONDS[word] for word in said if word in _SECONDS), None)
    if not said or (unit is None and set(said) & _COUNTER_WORDS):
        return None
    for per_second in (1, 1e3, 1e6, 1e9):
        if 5e8 < values.min() / per_second <= values.max() / per_second < 5e9:
            return Stamps(column, values / per_second, True, np.zeros(len(values)))
    if unit is not None:
        return Stamps(column, values * unit, False)
    if (
        30_000 < values.min() <= values.max() < 70_000
        and 0 < np.median(np.diff(np.unique(values)), axis=0) < 0.1
    ):
        return Stamps(column, np.round((values - _SPREADSHEET_EPOCH_DAYS) * DAY_S, 3), True)
    return None


def _written(
    table: Table, column: int, cells: list[str], day_first: bool | None, date_matters: bool
) -> Stamps:
    first_row: dict[str, int] = {}
    parts = {}
    for row, cell in enumerate(cells):
        if cell not in parts:
            text = re.sub(r"^(\d{8})T(\d\d)(\d\d)(\d\d)", r"\1T\2:\3:\4", cell) if cell[8:9] == "T" else cell
            match = _STAMP.fullmatch(text) if 0 < len(text) < 80 else None
            if match is None or (match["date"] and int(match["h"] or 0) > 24):
                raise table.fault(row, column, f"{cell[:60]!r} is not a time stamp")
            parts[cell] = match["date"], _time_of_day(match), _offset(match["zone"])
            first_row.setdefault(match["date"], row)
    dates, clock, offsets = zip(*(parts[cell] for cell in cells), strict=True)
    clock_s, offset_s = np.array(clock), np.array(offsets)
    for lacking, what in (
        (np.isnan(offset_s), "UTC offset"),
        (np.array([not date for date in dates]), "date"),
    ):
        if lacking.any() and not lacking.all():
            row = int((lacking != lacking[0]).argmax())
            raise table.fault(
                row, column, f"{cells[row][:60]!r}: some stamps have a {what} and some have none"
            )
    if not dates[0]:
        return Stamps(column, clock_s, False, wraps=True)

    readings, faults = [], []
    for order in (True, False) if day_first is None else (day_first,):
        days = {date: _day(date, order, day_first is None) for date in first_row}
        if bad := [first_row[date] for date, day in days.items() if day is None]:
            faults.append(bad[0])
        else:
            readings.append(np.array([days[date] for date in dates], float) * DAY_S + clock_s)
    if not readings:
        hint = "" if day_first is None else f" with trace.day_first={str(day_first).lower()}"
        raise table.fault(max(faults), column, f"{cells[max(faults)][:60]!r} is not a time stamp{hint}")
    if len(readings) == 2 and (differs := readings[0] != readings[1]).any():
        # Over several days, the wrong order leaps a month each midnight.
        leaps = [np.diff(np.unique(reading)).max(initial=0) for reading in readings]
        if min(leaps) <= DAY_S and max(leaps) > 25 * DAY_S:
            readings = [readings[int(np.argmin(leaps))]]
        elif date_matters or len(first_row) > 1:
            row = int(differs.argmax())
            problem = f"{cells[row]!r} may have the day or the month first; set trace.day_first=true or false"
            raise table.fault(row, column, problem)
    return Stamps(column, readings[0], True, None if np.isnan(offset_s[0]) else offset_s)


def _time_of_day(match: re.Match) -> float:
    hour = int(match["h"] or 0)
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    return 3600 * hour + 60 * int(match["m"] or 0) + float((match["s"] or "0").replace(",", "."))


def _offset(zone: str | None) -> float:
    if not zone:
        return np.nan
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (-1.0 if "-" in zone else 1.0) * (3600 * int(digits[:2]) + 60 * int(digits[2:]))


def _day(text: str, day_first: bool, by_custom: bool) -> int | None:
    """Days since 1970. `by_custom` reads dotted dates day first, as everyone who writes them does."""
    fields = re.findall(r"[0-9]+|[a-z]+", re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", "", text.lower()))
    if len(fields) == 1 and len(text) == 8:
        fields = [text[:4], text[4:6], text[6:]]
    if len(fields) != 3:
        return None
    if named := [field for field in fields[:2] if field[:3] in _MONTHS]:
        fields.remove(named[0])
        fields.insert(1, str(_MONTHS.index(named[0][:3]) + 1))
    elif len(fields[0]) != 4 and not (day_first or (by_custom and "." in text)):
        fields[:2] = fields[1], fields[0]
    year, month, day = fields if len(fields[0]) == 4 else fields[::-1]
    try:
        return (datetime.date(int(year) + 2000 * (len(year) == 2), int(month), int(day)) - EPOCH).days
    except (ValueError, OverflowError):
        return None


def written(clock_s: float, dated: bool) -> str:
    """A clock time for a message."""
    moment = np.datetime64(round(clock_s), "s")
    return str(moment).replace("T", " ") if dated else str(datetime.timedelta(seconds=round(clock_s)))
