"""What a column of a time series is: load or generation, p or q, in which unit, at which bus."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torchvolt.grid.feeder import Feeder
from torchvolt.io.tables.cells import label, words
from torchvolt.io.tables.units import ENERGY, POWER, RELATIVE

_ROLES = {
    **dict.fromkeys(("load", "loads", "demand", "consumption", "last", "verbrauch", "pd", "qd"), "load"),
    **dict.fromkeys(("pload", "qload"), "load"),
    **dict.fromkeys(("pv", "solar", "gen", "sgen", "generation", "wind", "der", "erzeugung"), "pv"),
    **dict.fromkeys(("production", "pg", "qg", "ppv", "qpv", "pgen", "qgen"), "pv"),
    **dict.fromkeys(("injection", "inj", "pinj", "qinj"), "injection"),
}
_REACTIVE = {"q", "reactive", "qd", "qload", "qg", "qpv", "qgen", "qinj", "blindleistung"}
_ACTIVE = {"p", "active", "real", "pd", "pload", "pg", "ppv", "pgen", "pinj", "wirkleistung"}
_FILLERS = {
    "bus",
    "node",
    "knoten",
    "at",
    "in",
    "of",
    "net",
    "total",
    "feeder",
    "power",
    "energy",
    "leistung",
}
_FILLERS |= {"value", "values", "wert", "shape", "profile", "mult", "multiplier", "factor", "output"}
_UNITS = POWER | ENERGY | RELATIVE
_KNOWN = {*_ROLES, *_REACTIVE, *_ACTIVE, *_FILLERS, *_UNITS}


@dataclass(frozen=True)
class Meaning:
    """None is what the header leaves open; `bus` None is the whole feeder."""

    role: str | None = None
    reactive: bool = False
    unit: str | None = None
    bus: str | None = None


class Headers:
    """Reads headers such as "19", "Bus 19 (kW)", "q_load_19_kvar" and "PV [MW]" for one feeder."""

    def __init__(self, feeder: Feeder) -> None:
        self.position = feeder.position_of()
        self._by_words = defaultdict(list)
        for bus in self.position:
            self._by_words[words(bus)].append(bus)
        self._longest = max(map(len, self._by_words))

    def meaning(self, header: str, bus: str | None = None) -> Meaning | None:
        """None if the header, or the bus that a long table gives beside it, is not understood."""
        if bus is not None:
            place, rest = self.meaning(bus), describe(words(header))
            return replace(rest, bus=place.bus) if place and place.bus and rest else None
        if label(header) in self.position:
            return Meaning(bus=label(header))
        said = words(header)
        if len(said) > self._longest + 10:
            return None
        for length in range(min(self._longest, len(said)), 0, -1):
            for start in range(len(said) - length + 1):
                buses = self._by_words.get(said[start : start + length], [])
                if len(buses) > 1:
                    buses = [bus for bus in buses if bus in header]
                if len(buses) == 1 and (rest := describe(said[:start] + said[start + length :])):
                    return replace(rest, bus=buses[0])
        return describe(said)


def describe(said: Sequence[str], strict: bool = True) -> Meaning | None:
    """The meaning of words that name no bus. None if they conflict or, when strict, if one is unknown."""
    if strict and not _KNOWN.issuperset(said):
        return None
    roles = {_ROLES[word] for word in said if word in _ROLES}
    units = {word for word in said if word in _UNITS}
    reactive = {word in _REACTIVE for word in said if word in _REACTIVE | _ACTIVE}
    if roles > {"injection"}:
        roles.remove("injection")
    if len(roles) > 1 or len(units) > 1 or len(reactive) > 1:
        return None
    unit = next(iter(units), None)
    in_var = unit is not None and "var" in unit
    if in_var and reactive == {False}:
        return None
    return Meaning(next(iter(roles), None), in_var or reactive == {True}, unit)
