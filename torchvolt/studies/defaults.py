"""The settings that are taken from the data."""

import math
from dataclasses import replace

from jaxtyping import Float
from torch import Tensor

from torchvolt.control.briefing import limit_tensors
from torchvolt.control.settings import ControlSettings, Values
from torchvolt.grid import sce
from torchvolt.grid.feeder import Feeder
from torchvolt.grid.scale import Scale
from torchvolt.studies.assumptions import observed_eta, q_needed

# The paper's own headroom: η = 8.65 over 8.625 observed, and q = 0.24 over 0.237 needed.
ETA_HEADROOM = 1.003
Q_HEADROOM = 1.013
PAPER_HIDDEN = (9, 19, 22, 31, 40, 46, 55)


def _from_data(value: Values, builtin: bool) -> bool:
    return value == "auto" if isinstance(value, str) else value is None and not builtin


def with_data_defaults(
    control: ControlSettings, feeder: Feeder, vpar: Float[Tensor, "days steps n"], scale: Scale
) -> ControlSettings:
    """Fill in η, the q limit and the hidden buses, where the user left them to the data."""
    builtin = feeder.name == sce.NAME
    limits, oracle, selector = control.limits, control.oracle, control.selector
    auto_q = _from_data(limits.q_max, builtin)
    given = limit_tensors(
        replace(limits, q_max=None) if auto_q else limits, feeder.buses, feeder.base_kv, scale, vpar.device
    )
    v_min, v_max = given["v_min"][0].detach(), given["v_max"][0].detach()
    if _from_data(oracle.eta, builtin):
        # No buffer can be wider than half the band; larger steps then show as an empty consistent set.
        oracle = replace(oracle, eta=min(ETA_HEADROOM * observed_eta(vpar), float((v_max - v_min).min()) / 2))
    if auto_q:
        x = feeder.X.detach().reshape(-1, feeder.n, feeder.n)[0]
        needed = q_needed(x, vpar, v_min, v_max, controlled=(given["q_max"] > given["q_min"])[0])
        # A trace that needs no control, or that none can save, says nothing about the limit.
        limits = replace(limits, q_max=Q_HEADROOM * needed if 0 < needed < math.inf else 0.24 * scale.mvar)
    if selector.hidden is None:
        # As in the paper, about one bus in eight.
        selector = replace(selector, hidden=PAPER_HIDDEN if builtin else feeder.buses[::-8])
    return replace(control, limits=limits, oracle=oracle, selector=selector)
