"""A table's columns with nothing left open: each has its role, its sign and its unit."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchvolt.errors import InputError, refuse
from torchvolt.grid.build import listing
from torchvolt.grid.feeder import Feeder
from torchvolt.io.tables import Table
from torchvolt.io.tables.cells import words
from torchvolt.io.tables.units import ENERGY, POWER, RELATIVE, unit_name
from torchvolt.io.traces.headers import Headers, Meaning, describe
from torchvolt.io.traces.options import TraceOptions
from torchvolt.io.traces.series import Series, read_series

_SIMBENCH_LOAD = re.compile(r"(.+)_[pq]load", re.IGNORECASE)
_SIMBENCH_GENERATION = ("resprofile", "powerplantprofile")
_METER_READINGS = 24


@dataclass(frozen=True)
class Channel:
    """A column whose values are MW or MVAr, or if `relative` shares of nominal, positive as `role` is."""

    name: str
    role: str
    reactive: bool
    relative: bool
    bus: str | None


def read_channels(
    table: Table, feeder: Feeder, options: TraceOptions, prefix: str = ""
) -> tuple[Series, list[Channel]]:
    """`prefix` is "pv_" for the second file, whose columns are generation unless they say otherwise."""
    headers = Headers(feeder)
    if table.grid.header is None and _names_buses(table.grid.cells[0].tolist(), headers):
        table = table.with_first_row_as_header()
    library = Path(table.source).stem.casefold() in _SIMBENCH_GENERATION
    if options.column is None:
        _refuse_library(table, headers, library, prefix)

    def wanted(name: str, kind: str) -> bool:
        if options.column is not None:
            profile = _SIMBENCH_LOAD.fullmatch(name)
            return options.column.casefold() in (name.casefold(), profile and profile[1].casefold())
        if kind == "number":
            return True
        meaning = headers.meaning(name)
        return bool(name) and meaning is not None and meaning != Meaning()

    series = read_series(table, options, wanted, prefix, headers.position)
    meanings = _meanings(table, series, headers, options)
    meanings = [
        replace(meaning, unit=meaning.unit or "pu", role=meaning.role or "pv")
        if options.unit is None and (library or (_SIMBENCH_LOAD.fullmatch(name) and meaning.bus is None))
        else meaning
        for name, meaning in zip(series.names, meanings, strict=True)
    ]
    meanings = [replace(m, role=m.role or _role(m, meanings, options, prefix)) for m in meanings]
    refuse(table.source, _open_questions(series, meanings, options, prefix))

    channels, factors = [], []
    for name, meaning, values in zip(series.names, meanings, series.values.T, strict=True):
        unit = meaning.unit or unit_name(options.unit or "") or ""
        if unit in ENERGY and len(values) >= _METER_READINGS and np.diff(values).min() >= 0 < np.ptp(values):
            raise InputError(
                f"{table.source}: column {name!r} never falls, like a meter's register; "
                "give the energy of each step"
            )
        hours = series.timeline.step_s / 3600 if unit in ENERGY else 1.0
        factors.append(options.scale * (RELATIVE.get(unit) or (POWER | ENERGY)[unit][1] / hours))
        channels.append(Channel(name, meaning.role or "", meaning.reactive, unit in RELATIVE, meaning.bus))
    with np.errstate(over="ignore"):
        values = series.values * factors
    if (huge := np.abs(values).max(0) > 1e9).any():
        raise InputError(f"{table.source}: column {series.names[huge.argmax()]!r} is too large to be a power")
    _turn_signs(table.source, values, channels, options)
    return replace(series, values=values), channels


def _names_buses(row: list[str], headers: Headers) -> bool:
    """A header of bus numbers with no time column looks like data."""
    meanings = {headers.meaning(cell) for cell in row}
    return 1 < len(row) == len(meanings) and all(meaning and meaning.bus for meaning in meanings)


def _refuse_library(table: Table, headers: Headers, library: bool, prefix: str) -> None:
    """A SimBench profile file lists shapes by name, and says nothing of buses."""
    matches = [_SIMBENCH_LOAD.fullmatch(name) for name in table.names if headers.meaning(name) is None]
    profiles = table.names[1:] if library else list(dict.fromkeys(match[1] for match in matches if match))
    if len(profiles) > 1:
        raise InputError(
            f"{table.source} holds SimBench profiles; set trace.{prefix}column to one of "
            f"{listing(profiles)}, or give a net that assigns them to buses, as in trace.path=simbench:CODE"
        )


def _meanings(table: Table, series: Series, headers: Headers, options: TraceOptions) -> list[Meaning]:
    meanings, unknown = [], []
    for name, bus in zip(series.names, series.buses, strict=True):
        meaning = headers.meaning(name, bus)
        # The one column of a file, or one that the user named, may be called anything but a strange bus.
        alone = len(set(series.names)) == 1 and not any(word.isdigit() for word in words(name))
        shape = bus is None and (options.column is not None or _SIMBENCH_LOAD.fullmatch(name))
        if (meaning is None and (alone or shape)) or (bus is None and options.column is not None):
            meaning = describe(words(name), strict=False)
            if meaning is not None and bus is not None:
                place = headers.meaning("", bus)
                meaning = replace(meaning, bus=place.bus) if place else None
        if meaning is None:
            unknown.append(f"bus {bus}" if bus and not headers.meaning("", bus) else f"column {name!r}")
        else:
            meanings.append(meaning)
    if unknown:
        guessed = table.grid.code_page_unknown and not "".join(unknown).isascii()
        raise InputError(
            f"{table.source}: {listing(dict.fromkeys(unknown))} matches no bus of the feeder "
            f"({listing(headers.position, 6)}) and no known quantity; write headers like load_kw or "
            "pv_19_kw, leave it out with trace.ignore, or make it the whole feeder's with trace.column"
            + ("; the file is not UTF-8, so check trace.encoding" if guessed else "")
        )
    return meanings


def _role(meaning: Meaning, others: list[Meaning], options: TraceOptions, prefix: str) -> str | None:
    """For a header that gives none: a q column follows its p column, and any other follows trace.sign."""
    if prefix:
        return "pv"
    if meaning.reactive:
        beside = {other.role for other in others if other.bus == meaning.bus and not other.reactive}
        if None not in beside and (
            role := next((r for r in ("load", "injection", "pv") if r in beside), None)
        ):
            return role
    return options.sign


def _open_questions(
    series: Series, meanings: list[Meaning], options: TraceOptions, prefix: str
) -> Iterator[str]:
    def subject(lacking: list[bool]) -> str:
        names = dict.fromkeys(name for name, lacks in zip(series.names, lacking, strict=True) if lacks)
        return f"column {listing(map(repr, names), 4)}" if any(names) else "its one column"

    no_unit = [meaning.unit is None for meaning in meanings]
    if options.unit is None and any(no_unit):
        yield f"no unit is stated for {subject(no_unit)}: set trace.{prefix}unit to W, kW, MW or pu"
    if options.unit is not None and not any(no_unit):
        stated = {meaning.unit for meaning in meanings}
        if unit_name(options.unit) not in stated:
            said = listing(sorted(map(str, stated)))
            yield f"trace.{prefix}unit={options.unit} contradicts the header's {said}"
    if any(no_role := [meaning.role is None for meaning in meanings]):
        yield (
            f"nothing says whether positive values of {subject(no_role)} are drawn or fed in: "
            "set trace.sign to load or injection"
        )


def _turn_signs(source: str, values: np.ndarray, channels: list[Channel], options: TraceOptions) -> None:
    """Load or PV that is never positive was written in the other's sign, which trace.sign must confirm."""
    for role, opposite in (("load", "injection"), ("pv", "load")):
        mine = np.array([channel.role == role for channel in channels])
        active = mine & [not channel.reactive for channel in channels]
        if active.any() and values[:, active].max() <= 0 > values[:, active].min():
            if options.sign is None:
                raise InputError(
                    f"{source}: the {role} in column {channels[int(active.argmax())].name!r} is never "
                    f"positive; set trace.sign={opposite} if the file counts it as negative"
                )
            if options.sign == opposite:
                values[:, mine] *= -1
