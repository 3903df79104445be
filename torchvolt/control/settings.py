"""The controllers' settings as a user states them. None means the paper's value, scaled to the feeder."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torchvolt.control.probing.settings import ProbeSettings
from torchvolt.grid.feeder import Label

# A number, a nested list, an array or a tensor (which may ask for gradients). Per-bus values may also be
# a mapping from bus labels, with the key "default" for the buses left out.
Values = Any


@dataclass(frozen=True)
class LimitSettings:
    """`q_max` is in MVAr, and `q_min` defaults to its negative. Buses in `no_control` stay at q = 0."""

    v_min_pu: Values = 0.95
    v_max_pu: Values = 1.05
    v_nom_pu: Values = 1.0
    q_max: Values = None
    q_min: Values = None
    no_control: Sequence[Label] = ()


@dataclass(frozen=True)
class OracleSettings:
    """η and ε in kV². A weight is a number, a diagonal or a matrix. `two_stage` tries without slack first."""

    eta: Values = None
    epsilon: Values = None
    beta: Values = None
    p_v: Values = None
    p_u: Values = None
    two_stage: bool = False


@dataclass(frozen=True)
class SelectorSettings:
    """SEL runs when the newest sample contradicts the estimate by more than `trigger` kV².

    It uses the whole history unless `recent` and `sampled` are given (20 and 80 in the paper), and keeps
    at most `memory` samples. `learn_eta` starts from η = 0, with the weight `delta` and the cap `eta_max`.
    `hidden` are the buses whose readings `chase_partial` withholds from SEL, and `directions` is the
    number of samples behind `steiner`'s estimate.
    """

    trigger: float | None = None
    recent: int | None = None
    sampled: int | None = None
    memory: int | None = None
    learn_eta: bool = False
    delta: float | None = None
    eta_max: float | None = None
    hidden: Sequence[Label] | None = None
    directions: int = 32


@dataclass(frozen=True)
class ControlSettings:
    """`meter_noise` is the meters' rated standard deviation, as a fraction of the voltage magnitude."""

    limits: LimitSettings = field(default_factory=LimitSettings)
    oracle: OracleSettings = field(default_factory=OracleSettings)
    selector: SelectorSettings = field(default_factory=SelectorSettings)
    probe: ProbeSettings = field(default_factory=ProbeSettings)
    meter_noise: float = 0.0
    backend: str = "native"
    seed: int = 0
