"""What MATPOWER and pandapower networks have in common: voltage levels and parts that are switched off."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from torchvolt.errors import InputError
from torchvolt.grid.build import Bus, Line, build_feeder, connected
from torchvolt.grid.feeder import Feeder, Label


def choose_base(
    name: str, level_kv: Mapping[Label, float], roots: Iterable[Label], asked: float | None
) -> float:
    """The voltage that everything is referred to: by default the level of most buses below the substation."""
    if unknown := [bus for bus, kv in level_kv.items() if not 1e-6 < kv < 1e6]:
        raise InputError(
            f"{name}: bus {unknown[0]} has the base voltage {level_kv[unknown[0]]:g} kV; "
            "state it in the file, or where it is 0 in a MATPOWER case give base_kv (feeder.base_kv=12.66)"
        )
    roots = set(roots)
    levels = Counter(kv for bus, kv in level_kv.items() if bus not in roots)
    if not levels:
        raise InputError(f"{name} has no bus below its substation")
    if asked is None:
        return min(levels, key=lambda kv: (-levels[kv], kv))
    stated = sorted(set(level_kv.values()))
    nearest = min(stated, key=lambda kv: abs(kv - asked))
    if abs(nearest - asked) > 1e-3 * asked:
        found = ", ".join(f"{kv:g}" for kv in stated)
        raise InputError(f"{name}: base_kv={asked:g} contradicts the file, whose buses are at {found} kV")
    return nearest


@dataclass
class Parts:
    """A network as it is being read. `opened` holds the ends of whatever is switched off."""

    name: str
    base_kv: float
    buses: list[Bus] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    fused: list[tuple[Label, Label]] = field(default_factory=list)
    opened: list[tuple[Label, Label]] = field(default_factory=list)
    substations: dict[Label, float] = field(default_factory=dict)

    def add_source(self, bus: Label, v_pu: float) -> None:
        if bus in self.substations and self.substations[bus] != v_pu:
            raise InputError(
                f"{self.name}: sources at bus {bus} ask for {self.substations[bus]:g} and {v_pu:g} p.u."
            )
        self.substations[bus] = v_pu

    def add_line(self, line: Line, start_closed: bool = True, end_closed: bool = True) -> None:
        """A line that is open at one end still draws its charging from the other."""
        if start_closed and end_closed:
            self.lines.append(line)
            return
        self.opened.append((line.start, line.end))
        if start_closed or end_closed:
            stub = line if start_closed else line.reversed()
            beyond = stub.ratio**2 * stub.end_shunt_s / (1 + stub.z_ohm * stub.end_shunt_s)
            self.buses.append(Bus(stub.start, shunt_s=stub.start_shunt_s + beyond))

    def feeder(self) -> Feeder:
        """A switched-off section without load or generation is left out; other islands are faults."""
        closed = [*self.fused, *((line.start, line.end) for line in self.lines)]
        powered = [bus.label for bus in self.buses if bus.load_mw or bus.load_mvar or bus.pv_mw]
        spare = connected(self.substations, closed + self.opened).keys() - connected(
            [*self.substations, *powered], closed
        )
        return build_feeder(
            self.name,
            [line for line in self.lines if line.start not in spare],
            self.substations,
            self.base_kv,
            [bus for bus in self.buses if bus.label not in spare],
            [pair for pair in self.fused if pair[0] not in spare],
        )
