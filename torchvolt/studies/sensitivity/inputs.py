"""What a study can be differentiated by: the value of each input, and how a shift of it enters the run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchvolt.control.settings import ControlSettings
from torchvolt.control.values import per_bus
from torchvolt.errors import InputError, choose
from torchvolt.grid.feeder import Feeder
from torchvolt.grid.trace import Trace
from torchvolt.studies.scenario import Scenario

# One member's entries: [], [n], [n], [n, n] and [steps, n].
Kind = Literal["number", "bus", "line", "matrix", "trace"]
# By input, the amount added to each member's value.
Shifts = Mapping[str, Tensor]

KINDS: dict[str, tuple[Kind, str]] = {
    "oracle.eta": ("number", "kV²"),
    "oracle.epsilon": ("number", "kV²"),
    "oracle.beta": ("number", "1/kV⁴"),
    "oracle.p_v": ("bus", "1/kV⁴"),
    "oracle.p_u": ("bus", "1/MVAr²"),
    "limits.q_max": ("bus", "MVAr"),
    "limits.q_min": ("bus", "MVAr"),
    "limits.v_min_pu": ("bus", "p.u."),
    "limits.v_max_pu": ("bus", "p.u."),
    "limits.v_nom_pu": ("bus", "p.u."),
    "x_initial": ("matrix", "ohm"),
    "feeder.r_ohm": ("line", "ohm"),
    "feeder.x_ohm": ("line", "ohm"),
    "trace.load_mw": ("trace", "MW"),
    "trace.load_mvar": ("trace", "MVAr"),
    "trace.pv_mw": ("trace", "MW"),
}
WEIGHTS = ("oracle.p_v", "oracle.p_u")


@dataclass(frozen=True, eq=False)
class Input:
    """`value` has a leading dimension of 1 or of the guesses. `single`: it was given as one number."""

    name: str
    kind: Kind
    unit: str
    value: Tensor
    single: bool


def _setting(control: ControlSettings, name: str) -> Any:
    group, key = name.split(".")
    return getattr(getattr(control, group), key)


def _trace_value(name: str, trace: Trace) -> Tensor:
    if name == "trace.load_mvar":
        return -trace.q_mvar
    if name == "trace.load_mw":
        return -trace.p_mw if trace.pv_mw is None else trace.pv_mw - trace.p_mw
    if trace.pv_mw is None:
        raise InputError(f"{trace.source} does not tell PV from load; trace.load_mw is its net load")
    return trace.pv_mw


def _setting_value(name: str, scenario: Scenario) -> Tensor:
    briefing, key = scenario.briefing, name.split(".")[1]
    if key.endswith("_pu"):
        given = _setting(scenario.experiment.control, name)
        return per_bus(name, given, briefing.buses, briefing.eta.device)
    return getattr(briefing if key in ("eta", "epsilon") else briefing.oracle, key)


def read_input(name: str, scenario: Scenario, trace: Trace) -> Input:
    """An input as the scenario has it, with its defaults filled in. `trace` is the whole trace."""
    (kind, unit), single = choose("input for wrt", name, KINDS), False
    if name == "x_initial":
        value = scenario.briefing.x_initial
    elif kind == "line":
        value = getattr(scenario.feeder, name.removeprefix("feeder.")).reshape(-1, scenario.feeder.n)
    elif kind == "trace":
        value = _trace_value(name, trace)
    else:
        value, control = _setting_value(name, scenario), scenario.experiment.control
        given = _setting(control, name)
        if name == "limits.q_min" and given is None:
            given = control.limits.q_max
        dimensions = 1 if isinstance(given, Mapping) else np.ndim(given)
        single = kind == "number" or dimensions == 0
        if name in WEIGHTS and dimensions > 1:
            kind = "matrix"
        elif name in WEIGHTS:
            value = value.diagonal(dim1=1, dim2=2)
    return Input(name, kind, unit, value.detach(), single)


def shifted_control(scenario: Scenario, shifts: Shifts) -> ControlSettings:
    """The scenario's settings plus the shifts. A `q_min` that was left to mirror `q_max` goes on doing so."""
    control = scenario.experiment.control
    changes: dict[str, dict[str, Tensor]] = {"limits": {}, "oracle": {}}
    for name, shift in shifts.items():
        group, _, key = name.partition(".")
        if group in changes:
            shift = torch.diag_embed(shift) if name in WEIGHTS and shift.ndim == 2 else shift
            changes[group][key] = _setting_value(name, scenario) + shift
    limits: dict[str, Any] = changes["limits"]
    if control.limits.q_min is None and "q_min" in limits and "q_max" in limits:
        limits["q_min"] = limits["q_min"] - shifts["limits.q_max"]
    oracle: dict[str, Any] = changes["oracle"]
    return replace(
        control, limits=replace(control.limits, **limits), oracle=replace(control.oracle, **oracle)
    )


def shifted_grid(feeder: Feeder, trace: Trace, shifts: Shifts) -> tuple[Feeder, Trace]:
    lines: dict[str, Any] = {
        key: getattr(feeder, key) + shifts[f"feeder.{key}"]
        for key in ("r_ohm", "x_ohm")
        if f"feeder.{key}" in shifts
    }
    if any(name.startswith("trace.") for name in shifts):
        load_mw, load_mvar, pv_mw = (
            shifts.get(f"trace.{key}", 0) for key in ("load_mw", "load_mvar", "pv_mw")
        )
        p_mw, q_mvar = torch.broadcast_tensors(trace.p_mw + (pv_mw - load_mw), trace.q_mvar - load_mvar)
        trace = replace(trace, p_mw=p_mw, q_mvar=q_mvar, pv_mw=None)
    return replace(feeder, **lines), trace
