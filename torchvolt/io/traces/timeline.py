"""From stamped rows to evenly spaced samples: summer time, order, repeats and gaps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from torchvolt.errors import InputError
from torchvolt.io.tables import Table
from torchvolt.io.tables.cells import check_cells
from torchvolt.io.traces.options import TraceOptions
from torchvolt.io.traces.stamps import DAY_S, Stamps, read_stamps, written

# One zone for each widespread rule of summer time. Only the hours at which they change matter.
_SUMMER_TIME_RULES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
)
_JITTER = 0.2
_ZONE_RANGE_S = (-2e9, 1e10)


@dataclass(frozen=True)
class Timeline:
    """Evenly spaced samples, each of which stands for the step that it begins.

    `clock_s` is each sample's local time, and so jumps with summer time. `origin` says what it counts from:
    "date" (1970), "midnight", or "none" for a table with no stamps. `utc_s` is the first sample's, if known.
    """

    step_s: float
    clock_s: np.ndarray
    origin: str
    utc_s: float | None = None

    def __len__(self) -> int:
        return len(self.clock_s)

    def when(self, sample: int) -> str:
        return written(float(self.clock_s[sample]), self.origin == "date")

    def cut(self, start: int, stop: int) -> "Timeline":
        utc_s = None if self.utc_s is None else self.utc_s + start * self.step_s
        return replace(self, clock_s=self.clock_s[start:stop], utc_s=utc_s)


def place_rows(
    table: Table, columns: list[int], groups: Sequence[np.ndarray], options: TraceOptions, prefix: str = ""
) -> tuple[Timeline, np.ndarray]:
    """The timeline, and each row's sample on it. Each of `groups` holds the rows of one series."""
    date_matters = any(value is not None for value in (options.date, options.timezone, options.pv_path))
    stamps = read_stamps(table, columns, options.day_first, date_matters)
    if stamps is None:
        return _counted(table, columns, groups, options, prefix)
    instant, offset_s, zoned = _instants(table, stamps, groups, options.timezone)
    _refuse_repeats(table, stamps.column, instant, groups)
    step_s, sample = _even_steps(table, stamps.column, instant)
    if options.step_s is not None and abs(options.step_s - step_s) > 1e-3 * step_s:
        raise InputError(
            f"{table.source} has stamps every {step_s:g} s, but trace.{prefix}step_s is {options.step_s:g}; "
            "use trace.resample_s to change the rate"
        )
    check_cells(table.source, (sample.max() + 1) * len(groups))
    known, row = np.unique(sample, return_index=True)
    every = np.arange(known[-1] + 1)
    start = float(instant.min())
    clock_s = start + every * step_s + offset_s[row][np.searchsorted(known, every, side="right") - 1]
    timeline = Timeline(step_s, clock_s, "date" if stamps.dated else "midnight", start if zoned else None)
    if not options.fills and len(gaps := np.flatnonzero(np.diff(known) > 1)):
        k = gaps[0]
        raise table.fault(
            int(row[k + 1]),
            stamps.column,
            f"a gap of {known[k + 1] - known[k] - 1} steps of {step_s:g} s follows "
            f"{timeline.when(int(known[k]))}; set trace.fill to zero, previous or linear, "
            "or trace.timezone if the clocks changed",
        )
    return timeline, sample


def _counted(
    table: Table, columns: list[int], groups: Sequence[np.ndarray], options: TraceOptions, prefix: str
) -> tuple[Timeline, np.ndarray]:
    if options.step_s is None:
        raise InputError(
            f"{table.source} has no time stamps, nor a time column with a unit such as time_s; "
            f"set trace.{prefix}step_s to the seconds between samples"
        )
    if columns:
        count = table.numbers(columns[:1])[:, 0]
        _refuse_repeats(table, columns[0], count, groups)
        sample = _even_steps(table, columns[0], count)[1]
    elif len(groups) == 1 and options.fill != "skip":
        # With nothing to count by, a blank row may be a lost sample, unless every row is followed by one.
        lines = table.grid.lines - table.grid.lines[0]
        sample = lines // max(1, int(np.gcd.reduce(lines)))
    else:
        sample = np.zeros(len(table), int)
        for rows in groups:
            sample[rows] = np.arange(len(rows))
    check_cells(table.source, (sample.max() + 1) * len(groups))
    known, row = np.unique(sample, return_index=True)
    if not options.fills and len(gaps := np.flatnonzero(np.diff(known) > 1)):
        raise InputError(
            f"{table.source}: a row is empty or missing after {table.row(int(row[gaps[0]]))}; "
            "set trace.fill to zero, previous or linear if a sample was lost"
            + ("" if columns else ", or to skip if the row is only blank")
        )
    return Timeline(options.step_s, np.arange(known[-1] + 1) * options.step_s, "none"), sample


def _instants(
    table: Table, stamps: Stamps, groups: Sequence[np.ndarray], timezone: str | None
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each row's time on a clock that never jumps, the local clock's lead, and whether the first is UTC."""
    clock, zone = stamps.clock_s, _zone(timezone)
    if stamps.wraps:
        clock = clock.copy()
        for rows in groups:
            clock[rows[1:]] += DAY_S * np.cumsum(np.diff(clock[rows]) < -DAY_S / 2)
    if not stamps.dated:
        return clock, np.zeros(len(clock)), False
    if stamps.offset_s is not None:
        utc = clock - stamps.offset_s
        if zone is None:
            return utc, stamps.offset_s, True
        return utc, _offsets(utc, lambda moment: moment.replace(tzinfo=UTC).astimezone(zone)), True
    if zone is not None:
        utc = _localised(clock, groups, zone)
        if np.isnan(utc).any():
            row = int(np.isnan(utc).argmax())
            problem = f"{written(float(clock[row]), True)} does not exist in trace.timezone={timezone}"
            raise table.fault(row, stamps.column, problem)
        return utc, np.round(clock - utc), True
    # An hour that is skipped or repeated just when a summer-time rule says so is summer time.
    best, flaws = clock, _flaws(clock, groups)
    for name in _SUMMER_TIME_RULES:
        if not flaws:
            break
        utc = _localised(clock, groups, ZoneInfo(name))
        if not np.isnan(utc).any() and (left := _flaws(utc, groups)) < flaws:
            best, flaws = utc, left
    return best, np.round(clock - best), False


def _zone(name: str | None) -> ZoneInfo | None:
    try:
        return None if name is None else ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(f"trace.timezone={name} is unknown; use a name such as Europe/Berlin") from error


def _offsets(seconds: np.ndarray, locate: Callable[[datetime], datetime]) -> np.ndarray:
    """Each time's lead over UTC once `locate` puts it in a zone. On most days one look-up serves all."""

    def lead(second: float) -> float:
        return (
            locate(datetime(1970, 1, 1) + timedelta(seconds=second)).utcoffset() or timedelta()
        ).total_seconds()

    seconds = seconds.clip(*_ZONE_RANGE_S)
    days, which = np.unique(seconds // DAY_S, return_inverse=True)
    starts, ends = (np.array([lead(day * DAY_S) for day in edge.tolist()]) for edge in (days, days + 1))
    offsets, changing = starts[which], (starts != ends)[which]
    offsets[changing] = [lead(second) for second in seconds[changing].tolist()]
    return offsets


def _localised(clock: np.ndarray, groups: Sequence[np.ndarray], zone: ZoneInfo) -> np.ndarray:
    """UTC, with NaN for a time that the zone skips. Of two equal stamps the first is in summer time."""
    first = np.zeros(len(clock), bool)
    for rows in groups:
        first[rows[np.unique(clock[rows], return_index=True)[1]]] = True
        if clock[rows[0]] > clock[rows[-1]]:
            first[rows] = ~first[rows]
    before = _offsets(clock, lambda local: local.replace(tzinfo=zone))
    after = _offsets(clock, lambda local: local.replace(tzinfo=zone, fold=1))
    return np.where(before < after, np.nan, clock - np.where(first, before, after))


def _flaws(instant: np.ndarray, groups: Sequence[np.ndarray]) -> int:
    """How many steps of the longest series are not the usual one."""
    steps = np.diff(np.sort(instant[max(groups, key=len)]))
    return int((np.abs(steps - np.median(steps)) > _JITTER * np.median(steps)).sum()) if len(steps) else 0


def _refuse_repeats(table: Table, column: int, instant: np.ndarray, groups: Sequence[np.ndarray]) -> None:
    for rows in groups:
        rows = rows[np.argsort(instant[rows], kind="stable")]
        if len(same := np.flatnonzero(np.diff(instant[rows]) < 1e-6)):
            first, again = int(rows[same[0]]), int(rows[same[0] + 1])
            raise table.fault(
                again,
                column,
                f"{table.texts(column)[again]!r} repeats {table.row(first)}; remove one, restore the seconds "
                "if a spreadsheet dropped them, or set trace.timezone if the clocks changed",
            )


def _even_steps(table: Table, column: int, instant: np.ndarray) -> tuple[float, np.ndarray]:
    times, first, which = np.unique(instant, return_index=True, return_inverse=True)
    if len(times) < 2:
        raise InputError(f"{table.source} has one sample, and at least 2 are needed")
    steps = np.diff(times)
    usual = np.quantile(steps, 0.5, method="lower")
    if usual < 1e-3 or (times[-1] - times[0]) / usual > 1e9:
        raise table.fault(int(first[steps.argmax() + 1]), column, "the time leaps, or its step is under 1 ms")
    usual = steps[np.abs(steps - usual) <= 2 * _JITTER * usual].mean()
    counts = np.round(steps / usual)
    sample = np.concatenate([[0], counts.cumsum()])
    step = (times[-1] - times[0]) / sample[-1]
    # Rounded stamps must not turn 6 s into 6.0001 s.
    nearest = round(step) if step > 0.9 else round(step, 3)
    step = nearest if np.abs(times - times[0] - sample * nearest).max() <= _JITTER * step else step
    off = np.abs(times - times[0] - sample * step)[1:] > 2 * _JITTER * step
    if (uneven := (counts == 0) | (np.abs(steps - counts * usual) > 2 * _JITTER * usual)).any() or off.any():
        k = int(uneven.argmax() if uneven.any() else off.argmax())
        raise table.fault(
            int(first[k + 1]),
            column,
            f"the samples are unevenly spaced: this one comes {steps[k]:g} after the last, "
            f"and most come {usual:g}",
        )
    return float(step), sample.astype(int)[which]
