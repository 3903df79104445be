"""Everything that a controller is told before its first step."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.control.probing.settings import ProbeSettings
from torchvolt.control.settings import ControlSettings, LimitSettings, SelectorSettings, Values
from torchvolt.control.values import as_float64, bus_positions, finite, per_bus, per_member, weight
from torchvolt.errors import InputError, choose, refuse
from torchvolt.grid.feeder import Label
from torchvolt.grid.scale import Scale
from torchvolt.solvers.backends import BACKENDS
from torchvolt.solvers.problems import ModelSet, OracleTerms, SelectionTerms

# Gaussian noise passes five standard deviations about once in two million readings.
NOISE_DEVIATIONS = 5.0


@dataclass(frozen=True, eq=False)
class Briefing:
    """The inputs of Algorithm 1 as tensors. Build one with `brief`.

    Whatever a controller knows of the grid is here: `x_initial`, and 𝒳 and 𝒱par in `selection`.
    `guesses` numbers the batch members, for their random streams.
    """

    buses: tuple[Label, ...]
    base_kv: float
    scale: Scale
    step_s: float
    oracle: OracleTerms
    eta: Float[Tensor, " #batch"]
    epsilon: Float[Tensor, " #batch"]
    two_stage: bool
    x_initial: Float[Tensor, "batch n n"]
    selection: SelectionTerms
    selector: SelectorSettings
    probe: ProbeSettings
    noise_kv2: float
    backend: str
    seed: int
    guesses: tuple[int, ...]

    @property
    def noise_bound_kv2(self) -> float:
        return NOISE_DEVIATIONS * self.noise_kv2


def _or(value: Values, default: Values) -> Values:
    return default if value is None else value


def limit_tensors(
    limits: LimitSettings, buses: Sequence[Label], base_kv: float, scale: Scale, device: torch.device
) -> dict[str, Float[Tensor, "#batch n"]]:
    """The checked limits in kV² and MVAr, under their names in `OracleTerms`."""
    v_min, v_nom, v_max = (
        per_bus(f"limits.{name}", getattr(limits, name), buses, device)
        for name in ("v_min_pu", "v_nom_pu", "v_max_pu")
    )
    q_max = per_bus("limits.q_max", _or(limits.q_max, 0.24 * scale.mvar), buses, device)
    q_min = per_bus("limits.q_min", _or(limits.q_min, -q_max), buses, device)
    checks = {
        "limits.v_min_pu is not positive": v_min <= 0,
        "the voltage limits are upside down (limits.v_min_pu ≥ limits.v_max_pu)": v_min >= v_max,
        "limits.v_nom_pu lies outside the voltage limits": ((v_nom < v_min) | (v_nom > v_max))
        & (v_min < v_max),
        "the q limits are upside down (limits.q_min > limits.q_max)": q_min > q_max,
    }
    refuse(
        "limits",
        (f"{fault} at bus {buses[int(at.nonzero()[0, 1])]}" for fault, at in checks.items() if at.any()),
    )
    controlled = q_max.new_ones(len(buses))
    controlled[bus_positions("limits.no_control", limits.no_control, buses)] = 0
    if not bool(((q_max - q_min) * controlled).any(-1).all()):
        raise InputError(
            "no bus can be controlled: limits.q_max equals limits.q_min, or the bus is in no_control"
        )
    squared = {name: (base_kv * v) ** 2 for name, v in (("v_min", v_min), ("v_nom", v_nom), ("v_max", v_max))}
    return squared | {"q_min": q_min * controlled, "q_max": q_max * controlled}


def _selector(given: SelectorSettings, buses: Sequence[Label], scale: Scale) -> SelectorSettings:
    selector = replace(
        given,
        trigger=float(_or(given.trigger, 0.05 * scale.kv2)),
        delta=float(_or(given.delta, 20 / scale.mvar)),
        eta_max=float(_or(given.eta_max, 10 * scale.kv2)),
        hidden=tuple(_or(given.hidden, ())),
    )
    bus_positions("selector.hidden", _or(selector.hidden, ()), buses)

    def faults() -> Iterator[str]:
        for name, least in (("recent", 1), ("sampled", 0), ("memory", 8), ("directions", 2)):
            if (value := getattr(selector, name)) is not None and not (
                isinstance(value, int) and value >= least
            ):
                yield f"selector.{name} must be a whole number of at least {least}, got {value}"
        for name in ("trigger", "delta", "eta_max"):
            if not 0 < (value := getattr(selector, name)) < float("inf"):
                yield f"selector.{name} must be positive, got {value}"
        if (selector.recent is None) != (selector.sampled is None):
            yield "selector.recent and selector.sampled go together"

    refuse("selector", faults())
    return selector


def _oracle_faults(terms: OracleTerms, eta: Tensor, epsilon: Tensor) -> Iterator[str]:
    half_band = (terms.v_max - terms.v_min).amin(-1) / 2
    if bool((eta < 0).any()):
        yield "oracle.eta must not be negative"
    if bool((eta > half_band).any()):
        yield f"oracle.eta = {eta.max():.4g} kV² is above half the voltage band, {half_band.min():.4g} kV²"
    if bool((epsilon < 0).any()):
        yield "oracle.epsilon must not be negative"
    if bool((terms.beta <= 0).any()):
        yield "oracle.beta must be positive"


def _vpar_box(
    vpar: tuple[Values, Values] | None, n: int, margin: float, device: torch.device
) -> tuple[Float[Tensor, "#batch n"], Float[Tensor, "#batch n"]]:
    low, high = (as_float64("vpar", side, device) for side in _or(vpar, (-torch.inf, torch.inf)))
    if any(side.ndim > 2 or side.shape[-1:] not in ((), (n,)) for side in (low, high)):
        raise InputError(f"each side of vpar needs one value for each of {n} buses")
    if not bool((low <= high).all()):
        raise InputError("vpar is upside down or holds NaN")
    return torch.atleast_2d(low - margin).expand(-1, n).contiguous(), torch.atleast_2d(high + margin).expand(
        -1, n
    ).contiguous()


def brief(
    settings: ControlSettings,
    *,
    buses: Sequence[Label],
    base_kv: float,
    scale: Scale,
    model_set: ModelSet,
    x_initial: Tensor,
    vpar: tuple[Values, Values] | None = None,
    step_s: float = 6.0,
    guesses: Sequence[int] | None = None,
) -> Briefing:
    """Check the settings and fill in their defaults. `vpar` is the box 𝒱par in kV², if one is known."""
    n, device = len(buses), model_set.center.device
    x_initial = finite("the initial model", x_initial, device)
    if x_initial.ndim not in (2, 3) or x_initial.shape[-2:] != (n, n):
        raise InputError(f"the initial model must be {n} by {n}, got {tuple(x_initial.shape)}")
    x_initial = ((x_initial + x_initial.mT) / 2).reshape(-1, n, n).contiguous()
    if not 0 <= settings.meter_noise < 0.1:
        raise InputError(
            f"the meter noise is a fraction from 0 to 0.1 (0.001 is 0.1%), got {settings.meter_noise}"
        )
    choose("backend", settings.backend, BACKENDS)

    oracle, selector = settings.oracle, _selector(settings.selector, buses, scale)
    limits = limit_tensors(settings.limits, buses, base_kv, scale, device)
    eta = per_member("oracle.eta", _or(oracle.eta, 8.65 * scale.kv2), device)
    epsilon = per_member("oracle.epsilon", _or(oracle.epsilon, 0.1 * scale.kv2), device)
    terms = OracleTerms(
        p_v=weight("oracle.p_v", _or(oracle.p_v, 0.1 / scale.kv2**2), buses, device),
        p_u=weight("oracle.p_u", _or(oracle.p_u, 10 / scale.mvar**2), buses, device),
        beta=per_member("oracle.beta", _or(oracle.beta, 100 / scale.kv2**2), device),
        rho=epsilon / (2 * (limits["q_max"] - limits["q_min"]).norm(dim=-1)),
        **limits,
    )
    refuse("oracle", _oracle_faults(terms, eta, epsilon))

    noise_kv2 = 2.0 * settings.meter_noise * base_kv**2
    vpar_min, vpar_max = _vpar_box(vpar, n, NOISE_DEVIATIONS * noise_kv2, device)
    return Briefing(
        buses=tuple(buses),
        base_kv=float(base_kv),
        scale=scale,
        step_s=float(step_s),
        oracle=terms,
        eta=eta,
        epsilon=epsilon,
        two_stage=oracle.two_stage,
        x_initial=x_initial,
        selection=SelectionTerms(
            model_set,
            vpar_min,
            vpar_max,
            eta_weight=selector.delta if selector.learn_eta else None,
            eta_max=_or(selector.eta_max, 0.0) if selector.learn_eta else float("inf"),
            unit_kv2=scale.kv2,
            unit_ohm=scale.ohm,
        ),
        selector=selector,
        probe=settings.probe,
        noise_kv2=noise_kv2,
        backend=settings.backend,
        seed=settings.seed,
        guesses=tuple(_or(guesses, range(len(x_initial)))),
    )
