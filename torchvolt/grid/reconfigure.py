"""A feeder after its lines have been switched."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from torchvolt.errors import InputError
from torchvolt.grid.build import orient
from torchvolt.grid.feeder import Feeder, Label


def _is_pair(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str) and len(value) == 2


def reconfigure(feeder: Feeder, moves: Sequence[Any]) -> Feeder:
    """Reconnect lines: the move ((34, 41), (2, 41)) turns line 34-41 into 2-41.

    A line keeps its impedance and charging, and gradients still reach it. The buses keep their positions.
    The moves take effect together, and must leave a tree.
    """
    subject = f"feeder {feeder.name} after switching"
    labels = {str(label): label for label in (*feeder.substations, *feeder.buses)}
    labels |= {str(alias): label for alias, label in feeder.aliases.items()}
    ends = list(zip(feeder.upstream, feeder.buses, strict=True))
    unmoved = {frozenset(pair): i for i, pair in enumerate(ends)}
    for move in moves:
        if not _is_pair(move) or not all(map(_is_pair, move)):
            raise InputError(f"a move is an old and a new pair of buses, as ((34, 41), (2, 41)); got {move}")
        if missing := [str(label) for pair in move for label in pair if str(label) not in labels]:
            raise InputError(f"feeder {feeder.name} has no bus {', '.join(dict.fromkeys(missing))}")
        old, new = ([labels[str(label)] for label in pair] for pair in move)
        if (i := unmoved.pop(frozenset(old), None)) is None:
            raise InputError(f"feeder {feeder.name} has no line {old[0]}-{old[1]}, or it is moved twice")
        # An end that stays keeps its side of a transformer, however the pairs are written.
        upper, lower = ends[i]
        swap = new[0] == lower or new[1] == upper or (old[0] == lower and not {upper, lower} & set(new))
        ends[i] = (new[1], new[0]) if swap else (new[0], new[1])

    between: dict[Label, dict[Label, int]] = {label: {} for label in (*feeder.substations, *feeder.buses)}
    for i, (start, end) in enumerate(ends):
        if start == end or end in between[start]:
            raise InputError(f"{subject} is not radial (not a tree): line {start}-{end} forms a loop")
        between[start][end] = between[end][start] = i
    above, supply = orient(subject, between, list(feeder.substations))

    feeding = [between[bus][above[bus]] for bus in feeder.buses]
    turned = torch.tensor(
        [ends[i][0] == bus for i, bus in zip(feeding, feeder.buses, strict=True)], device=feeder.x_ohm.device
    )
    r_ohm, x_ohm = feeder.r_ohm[..., feeding], feeder.x_ohm[..., feeding]
    ratio, shunt = feeder.ratio, feeder.line_shunt_s
    if ratio is not None:
        referred = torch.where(turned, ratio[feeding] ** -2, 1.0)
        r_ohm, x_ohm, ratio = r_ohm * referred, x_ohm * referred, ratio[feeding] * referred
    if shunt is not None:
        shunt = torch.where(turned, shunt.flip(0)[:, feeding], shunt[:, feeding])
    position = {label: i for i, label in enumerate(feeder.buses)}
    return replace(
        feeder,
        parent=tuple(position.get(above[bus], -1) for bus in feeder.buses),
        fed_by=tuple(supply[bus] for bus in feeder.buses) if feeder.fed_by else (),
        r_ohm=r_ohm,
        x_ohm=x_ohm,
        ratio=ratio,
        line_shunt_s=shunt,
    )
