"""Controllers without a model."""

import math
from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.control.briefing import Briefing
from torchvolt.control.controller import Controller

TrueModel = Callable[[int], Tensor]


class Uncontrolled(Controller):
    name = "uncontrolled"

    def act(self, v: Float[Tensor, "batch n"]) -> Float[Tensor, "batch n"]:
        return torch.zeros_like(v)


def _extreme_eigenvalues(true_model: TrueModel) -> tuple[Tensor, Tensor]:
    eigenvalues = torch.linalg.eigvalsh(true_model(0))
    return eigenvalues[..., :1].clamp_min(0), eigenvalues[..., -1:]


class LiFeasible(Controller):
    """Li, Qu and Dahleh, 2014, section IV. Its step size comes from the eigenvalues of the true X."""

    STATE = ("gain",)
    name = "li_feasible"
    uses_true_model = True

    def __init__(self, briefing: Briefing, true_model: TrueModel) -> None:
        super().__init__(briefing)
        least, largest = _extreme_eigenvalues(true_model)
        self.gain = 2 * least / largest**2

    def act(self, v: Float[Tensor, "batch n"]) -> Float[Tensor, "batch n"]:
        terms = self.briefing.oracle
        return self.q - self.gain * (v - v.clamp(terms.v_min, terms.v_max)).nan_to_num()


class LiOptimal(Controller):
    """Li, Qu and Dahleh, 2014, section V: dual ascent, with a step size from the true X."""

    STATE = ("gain", "price_high", "price_low")
    name = "li_optimal"
    uses_true_model = True

    def __init__(self, briefing: Briefing, true_model: TrueModel) -> None:
        super().__init__(briefing)
        self.gain = 1 / _extreme_eigenvalues(true_model)[1]
        self.price_high, self.price_low = torch.zeros_like(self.q), torch.zeros_like(self.q)

    def act(self, v: Float[Tensor, "batch n"]) -> Float[Tensor, "batch n"]:
        terms = self.briefing.oracle
        self.price_high = (self.price_high + self.gain * (v - terms.v_max).nan_to_num()).relu()
        self.price_low = (self.price_low + self.gain * (terms.v_min - v).nan_to_num()).relu()
        return self.price_low - self.price_high


class Droop(Controller):
    """The IEEE 1547-2018 category B volt-var curve, with each q limit taken as 0.44 of the rating.

    Full injection at 0.92 p.u., none from 0.98 to 1.02, full absorption at 1.08. The standard's response
    time is that to 90% of a step. A bus without a reading holds its set-point.
    """

    name = "droop"
    RESPONSE_S = 5.0

    def act(self, v: Float[Tensor, "batch n"]) -> Float[Tensor, "batch n"]:
        terms, v_pu = self.briefing.oracle, v.nan_to_num(1.0).sqrt() / self.briefing.base_kv
        target = terms.q_max * ((0.98 - v_pu) / 0.06).clamp(0, 1) + terms.q_min * (
            (v_pu - 1.02) / 0.06
        ).clamp(0, 1)
        reached = 1 - math.pow(0.1, self.briefing.step_s / self.RESPONSE_S)
        return torch.where(v.isnan(), self.q, self.q + reached * (target - self.q))
