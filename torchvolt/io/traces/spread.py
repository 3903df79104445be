"""From columns to each bus's load and generation."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchvolt.errors import InputError
from torchvolt.grid.build import listing
from torchvolt.grid.feeder import Feeder
from torchvolt.io.tables.cells import check_cells
from torchvolt.io.traces.channels import Channel
from torchvolt.io.traces.options import TraceOptions


def spread(
    source: str, values: np.ndarray, channels: Sequence[Channel], feeder: Feeder, options: TraceOptions
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Net p, net q and, if the columns tell it apart, generation: each [samples, n]."""
    check_cells(f"{source}, spread over {feeder.n} buses,", len(values) * feeder.n)
    columns = _Columns(source, values, _with_totals_named(values, channels), feeder, options)
    load, load_given = columns.at_buses("load", False)
    pv, pv_given = columns.at_buses("pv", False)
    net, net_given = columns.at_buses("injection", False)
    load_q, load_q_given = columns.at_buses("load", True)
    pv_q, _ = columns.at_buses("pv", True)
    net_q, net_q_given = columns.at_buses("injection", True)
    load_mw, load_mvar, pv_mw = (
        columns.nominal[key] for key in (("load", False), ("load", True), ("pv", False))
    )

    if (twice := net_given & load_given).any():
        raise InputError(
            f"{source} gives both load and net injection for bus {columns.named(twice)}; "
            "leave one out with trace.ignore"
        )
    no_load = ~(load_given | net_given)
    no_pv = ~(pv_given | net_given) & pv_given.any()
    for what, lacking in (("load", no_load & (load_mw != 0)), ("PV", no_pv & (pv_mw != 0))):
        if lacking.any() and options.missing_buses is None:
            raise InputError(
                f"{source} has no column for the {what} at bus {columns.named(lacking)}; "
                "add it, or set trace.missing_buses to zero or nominal"
            )
    no_q = ~(load_q_given | net_q_given)
    if options.power_factor is not None:
        ratio = math.tan(math.acos(options.power_factor))
        load_q[:, no_q], net_q[:, no_q] = ratio * load[:, no_q], ratio * net[:, no_q]
    else:
        drawn = no_q & (load != 0).any(0)
        if (lacking := drawn if not no_q.all() else drawn & (load_mw == 0)).any():
            raise InputError(
                f"{source} has no column for the reactive load at bus {columns.named(lacking)}; "
                "add it, or set trace.power_factor"
            )
        load_q[:, drawn] = load[:, drawn] * load_mvar[drawn] / load_mw[drawn]
    if options.missing_buses == "nominal":
        load[:, no_load], pv[:, no_pv] = load_mw[no_load], pv_mw[no_pv]
        load_q[:, no_load & no_q] = load_mvar[no_load & no_q]
    return net + pv - load, net_q + pv_q - load_q, pv if pv_given.any() else None


def _with_totals_named(values: np.ndarray, channels: Sequence[Channel]) -> list[Channel]:
    """An injection that is a shape, or a total that is never negative, is generation."""
    totals = [k for k, c in enumerate(channels) if c.role == "injection" and c.bus is None and not c.reactive]
    generated = bool(totals) and values[:, totals].min() >= 0
    return [
        replace(c, role="pv")
        if c.role == "injection" and (c.relative or (c.bus is None and generated))
        else c
        for c in channels
    ]


class _Columns:
    def __init__(
        self,
        source: str,
        values: np.ndarray,
        channels: Sequence[Channel],
        feeder: Feeder,
        options: TraceOptions,
    ) -> None:
        self._source, self._values, self._channels, self._feeder = source, values, channels, feeder
        p, q, pv = (each.detach().cpu().numpy() for each in (feeder.load_mw, feeder.load_mvar, feeder.pv_mw))
        self.nominal = {("load", False): p, ("load", True): q, ("pv", False): pv, ("pv", True): pv}
        self._shares = {"load": p.clip(0), "injection": p.clip(0), "pv": pv.clip(0)}
        if options.pv_buses is not None:
            self._shares["pv"] = np.zeros(feeder.n)
            self._shares["pv"][feeder.positions([bus.strip() for bus in options.pv_buses.split(",")])] = 1
            self.nominal["pv", False] = self.nominal["pv", True] = pv * self._shares["pv"]

    def named(self, mask: np.ndarray) -> str:
        return listing(self._feeder.buses[i] for i in np.flatnonzero(mask))

    def at_buses(self, role: str, reactive: bool) -> tuple[np.ndarray, np.ndarray]:
        """[samples, n] in MW or MVAr, and which buses the columns cover."""
        power, given = np.zeros((len(self._values), self._feeder.n)), np.zeros(self._feeder.n, bool)
        mine: dict[str | None, int] = {}
        for k, channel in enumerate(self._channels):
            if (channel.role, channel.reactive) == (role, reactive) and mine.setdefault(channel.bus, k) != k:
                raise InputError(
                    f"{self._source}: columns {self._channels[mine[channel.bus]].name!r} and "
                    f"{channel.name!r} give the same quantity for "
                    f"{f'bus {channel.bus}' if channel.bus else 'the feeder'}; "
                    "leave one out with trace.ignore"
                )
        total, position = mine.pop(None, None), self._feeder.position_of()
        for bus, k in mine.items():
            # What is drawn at a substation moves no voltage.
            if (i := position[str(bus)]) >= 0:
                power[:, i] += self._values[:, k] * self._base(k, i, given)
                given[i] = True
        if total is not None:
            channel = self._channels[total]
            if mine and not channel.relative:
                raise InputError(
                    f"{self._source}: column {channel.name!r} is a total beside columns for single buses; "
                    "leave one kind out with trace.ignore"
                )
            power[:, ~given] = np.outer(self._values[:, total], self._weights(channel)[~given])
            given[:] = True
        return power, given

    def _base(self, k: int, i: int, given: np.ndarray) -> float:
        channel = self._channels[k]
        if not channel.relative:
            return 1.0
        nominal = float(self.nominal[channel.role, channel.reactive][i])
        if given[i] or (nominal == 0 and not channel.reactive and self._values[:, k].any()):
            cause = (
                "shares its nominal power with a fused bus" if given[i] else f"has no nominal {channel.role}"
            )
            raise InputError(
                f"{self._source}: column {channel.name!r} is in per unit, but bus {channel.bus} {cause}; "
                "give it in kW or MW"
            )
        return nominal

    def _weights(self, channel: Channel) -> np.ndarray:
        """What each bus gets of a series for the whole feeder."""
        share = self._shares[channel.role]
        nominal = self.nominal.get((channel.role, channel.reactive), share)
        if not (self.nominal[channel.role, False] if channel.relative else share).any():
            fix = (
                "give it in kW or MW and set trace.pv_buses"
                if channel.role == "pv"
                else "give a column for each bus"
            )
            raise InputError(
                f"{self._source}: feeder {self._feeder.name} has no nominal {channel.role} to spread "
                f"{f'column {channel.name!r}' if channel.name else 'the series'} by; {fix}"
            )
        if channel.relative:
            return nominal
        if channel.role == "load" and channel.reactive and nominal.min() >= 0 < nominal.sum():
            share = nominal
        return share / share.sum()
