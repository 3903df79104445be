"""A run's scores, accumulated block by block so that memory does not grow with time."""

import torch
from jaxtyping import Float, Shaped
from torch import Tensor

from torchvolt.control.briefing import Briefing

MISTAKE_KV2 = 0.05


class Scores:
    """A mistake is a step with some bus more than 0.05 kV² (scaled) outside its limits.

    `cost` is the mean over t of ‖v[t+1] - v_nom‖²_Pv + ‖u[t]‖²_Pu. `squared_violation`, a smooth stand-in
    for the mistakes, is the mean over those steps of the squared distance from the limits, in kV⁴.
    `effort_mvar` is the mean of ‖u[t]‖₁.
    """

    def __init__(self, briefing: Briefing) -> None:
        self._terms, self._threshold = briefing.oracle, MISTAKE_KV2 * briefing.scale.kv2
        self._sums: dict[str, Tensor] = {}
        self._worst = briefing.x_initial.new_zeros(len(briefing.x_initial))
        self._last_q: Tensor | None = None
        self._actions = 0

    def add(self, v: Float[Tensor, "batch steps n"], q: Float[Tensor, "batch steps n"]) -> None:
        terms = self._terms
        outside = torch.maximum(v - terms.v_max[:, None], terms.v_min[:, None] - v).relu()
        counted = outside.detach() * (outside > self._threshold)
        u = q.diff(dim=1, prepend=self._last_q)
        # The first sample precedes any action.
        acted = slice(v.shape[1] - u.shape[1], None)
        error = v[:, acted] - terms.v_nom[:, None]
        block = {
            "mistakes": (counted > 0).any(-1).sum(1),
            "mistakes_strict": (outside > 0).any(-1).sum(1),
            "pairs": (counted > 0).sum((1, 2)),
            "violation": counted.sum((1, 2)),
            "cost": (error @ terms.p_v * error + u @ terms.p_u * u).sum((1, 2)),
            "squared_violation": outside[:, acted].square().sum((1, 2)),
            "effort_mvar": u.abs().sum((1, 2)),
        }
        self._sums = {name: self._sums.get(name, 0) + value for name, value in block.items()}
        self._worst = torch.maximum(self._worst, counted.amax((1, 2)))
        self._last_q, self._actions = q[:, -1:], self._actions + u.shape[1]

    def totals(self) -> dict[str, Shaped[Tensor, " batch"]]:
        sums = self._sums
        return {
            "mistakes": sums["mistakes"],
            "mistakes_strict": sums["mistakes_strict"],
            "avg_violation_kv2": sums["violation"] / sums["pairs"].clamp_min(1),
            "max_violation_kv2": self._worst,
        } | {name: sums[name] / self._actions for name in ("cost", "squared_violation", "effort_mvar")}
