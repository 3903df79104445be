"""What a user may have to say about a time series."""

import datetime
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from torchvolt.errors import choose, refuse
from torchvolt.io.tables.units import unit_name

CHOICES = {
    "sign": ("load", "injection"),
    "fill": ("zero", "previous", "linear", "skip"),
    "missing_buses": ("zero", "nominal"),
    "decimal": (".", ","),
}


@dataclass(frozen=True)
class TraceOptions:
    """The keys `trace.NAME`. None leaves it to the file, which is refused if it does not say."""

    unit: str | None = None  # W, kW, MW or pu (of each bus's nominal power), where the header has none
    sign: str | None = None  # positive numbers are "load" or "injection", where the header does not tell
    scale: float = 1.0  # multiplies every value of the file
    power_factor: float | None = None  # of loads with no q column; by default the feeder's own
    step_s: float | None = None  # the sample period of a file with no time stamps
    resample_s: float | None = None  # a new period: longer averages, shorter interpolates
    fill: str | None = (
        None  # for empty cells and gaps in time: zero, previous or linear; skip drops blank rows
    )
    missing_buses: str | None = None  # for loaded buses with no column: zero or nominal
    ignore: str | None = None  # columns to leave out, separated by commas; * is a wildcard
    column: str | None = None  # the one column, or SimBench profile, to use as the whole feeder's series
    day_first: bool | None = None  # whether 01/02/2024 is 1 February
    timezone: str | None = None  # of local time stamps, such as Europe/Berlin
    encoding: str | None = None
    decimal: str | None = None  # "." or ","
    sheet: str | None = None
    pv_path: str | None = None  # a second file, of generation
    pv_unit: str | None = None
    pv_scale: float = 1.0
    pv_step_s: float | None = None
    pv_column: str | None = None
    pv_sheet: str | None = None
    pv_buses: str | None = None  # buses that share a PV total equally, separated by commas
    overlap: bool = False  # keep the span that both files cover, if they differ
    date: str | None = None  # the first day to keep, as YYYY-MM-DD
    days: float | None = None  # how many days to keep; 1 if a date is given

    def __post_init__(self) -> None:
        refuse("trace options", self._faults())

    def _faults(self) -> Iterator[str]:
        for name, allowed in CHOICES.items():
            if (value := getattr(self, name)) not in (None, *allowed):
                yield f"trace.{name} must be {' or '.join(map(repr, allowed))}, got {value!r}"
        for name in ("scale", "pv_scale", "power_factor", "step_s", "pv_step_s", "resample_s", "days"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, float) and 0 < value < math.inf):
                yield f"trace.{name} must be a positive number, got {value!r}"
        if isinstance(self.power_factor, float) and self.power_factor > 1:
            yield f"trace.power_factor must be at most 1, got {self.power_factor}"
        for name in ("day_first", "overlap"):
            if getattr(self, name) not in (None, True, False):
                yield f"trace.{name} must be true or false, got {getattr(self, name)!r}"
        for name in ("unit", "pv_unit"):
            if (value := getattr(self, name)) is not None and unit_name(value) is None:
                yield f"trace.{name} must be W, kW, MW, Wh, kWh, MWh or pu, got {value!r}"
        if self.date is not None:
            try:
                datetime.date.fromisoformat(self.date)
            except ValueError:
                yield f"trace.date must be written YYYY-MM-DD, got {self.date!r}"
        if self.pv_path is None:
            for name in self.given():
                if name.startswith("pv_") and name != "pv_buses":
                    yield f"trace.{name} describes the file trace.pv_path, which is not set"

    @property
    def fills(self) -> bool:
        return self.fill not in (None, "skip")

    def for_pv_file(self) -> "TraceOptions":
        """The options as they apply to `pv_path`."""
        own = {name: getattr(self, f"pv_{name}") for name in ("unit", "scale", "step_s", "column", "sheet")}
        return replace(self, **own)

    @classmethod
    def of(cls, **given: Any) -> "TraceOptions":
        """From loosely typed values, as a command line gives them: 60 for 60.0, 2024 for a sheet's name."""
        known = {field.name: field.type for field in fields(cls)}
        typed: dict[str, Any] = {}
        for name, value in given.items():
            kind = choose("trace option", name, known)
            if value is not None:
                typed[name] = _converted(value, kind)
        return cls(**typed)

    def given(self) -> list[str]:
        """The names of the options that differ from their defaults."""
        return [field.name for field in fields(self) if getattr(self, field.name) != field.default]


def _converted(value: Any, kind: Any) -> Any:
    if kind == str | None:
        is_list = isinstance(value, Sequence) and not isinstance(value, str)
        return ",".join(map(str, value)) if is_list else str(value)
    if kind in (float, float | None) and isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    return value
