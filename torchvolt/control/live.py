"""Controllers for a real grid, built from what an operator knows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvolt.control.briefing import brief
from torchvolt.control.controller import Controller
from torchvolt.control.registry import build_controller
from torchvolt.control.sets import ball, model_set_around
from torchvolt.control.settings import ControlSettings, Values
from torchvolt.control.values import as_float64
from torchvolt.errors import InputError
from torchvolt.grid.feeder import Feeder, Label, triangle_norm
from torchvolt.grid.scale import Scale


def _logged_box(
    logged_v_pu: Values, n: int, base_kv: float, device: torch.device
) -> tuple[Tensor, Tensor] | None:
    if logged_v_pu is None:
        return None
    log = as_float64("logged_v_pu", logged_v_pu, device)
    if log.ndim != 2 or log.shape[1] != n or len(log) < 2:
        raise InputError(
            f"logged_v_pu needs the shape [steps, {n}] with 2 steps or more, got {tuple(log.shape)}"
        )
    read, squared = log.isfinite() & (log > 0), (base_kv * log) ** 2
    low, high = squared.where(read, torch.inf).amin(0), squared.where(read, -torch.inf).amax(0)
    return low.where(read.any(0), -torch.inf), high.where(read.any(0), torch.inf)


def controller_from_feeder(
    nominal: Feeder,
    name: str = "chase",
    settings: ControlSettings | None = None,
    *,
    alpha: float = 1.0,
    logged_v_pu: Values = None,
    step_s: float = 6.0,
) -> Controller:
    """Start from the operator's nominal feeder, and trust that the true X is within α‖X‖△ of it.

    𝒱par is the range of `logged_v_pu` ([steps, n], measured without control), or else left out.
    """
    model_set = model_set_around(nominal, float(alpha))
    briefing = brief(
        settings or ControlSettings(),
        buses=nominal.buses,
        base_kv=nominal.base_kv,
        scale=Scale.of_feeder(nominal),
        model_set=model_set,
        x_initial=model_set.center,
        vpar=_logged_box(logged_v_pu, nominal.n, nominal.base_kv, model_set.center.device),
        step_s=float(step_s),
    )
    return build_controller(name, briefing)


def controller_from_buses(
    buses: Sequence[Label],
    base_kv: float,
    x_max_ohm: float,
    name: str = "chase",
    settings: ControlSettings | None = None,
    *,
    logged_v_pu: Values = None,
    step_s: float = 6.0,
    device: torch.device | str = "cpu",
) -> Controller:
    """Know only the buses, and that no path from the substation has more reactance than `x_max_ohm`.

    Every entry of X then lies between 0 and 2·`x_max_ohm`, and 𝒳 is the ball around that box. The first
    estimate errs on the high side, since overrating X makes the actions too small and not too large.
    """
    n = len(buses)
    if n == 0 or len({str(bus) for bus in buses}) != n:
        raise InputError("buses must list at least one bus, and each only once")
    if not (0 < x_max_ohm < torch.inf and 0 < base_kv < torch.inf):
        raise InputError(f"x_max_ohm and base_kv must be positive, got {x_max_ohm} and {base_kv}")
    center = torch.full((1, n, n), x_max_ohm, dtype=torch.float64, device=device)
    briefing = brief(
        settings or ControlSettings(),
        buses=buses,
        base_kv=float(base_kv),
        scale=Scale.of(float(base_kv), float(triangle_norm(center))),
        model_set=ball(center, triangle_norm(center)),
        x_initial=center + center.tril().triu(),
        vpar=_logged_box(logged_v_pu, n, float(base_kv), center.device),
        step_s=float(step_s),
    )
    return build_controller(name, briefing)
