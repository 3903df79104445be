"""`least_squares`: Π on a regression of the closed loop's own steps, without probes or consistency."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.control.briefing import Briefing
from torchvolt.control.probing.fit import prior_of
from torchvolt.control.probing.regression import Moments, symmetric_solution
from torchvolt.control.probing.samples import on_host
from torchvolt.control.probing.survey import GROWTH
from torchvolt.control.robust import Fixed
from torchvolt.control.selector import Selector
from torchvolt.grid.feeder import response

LONGEST_WAIT = 600


class LeastSquares(Fixed):
    """The symmetric X that minimises Σ‖Δv - X u‖², shrunk to the initial guess and projected on 𝒳.

    It is refitted whenever the steps have grown by a quarter, or by `LONGEST_WAIT`. A missing reading is
    replaced by the model's prediction. The fit is a constant to autograd.
    """

    STATE = ("projector", "last", "gram", "cross", "energy", "readings", "next_fit")
    name = "least_squares"

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        # A selector that has seen nothing projects on 𝒳 alone.
        self.projector = Selector(briefing, self.backend)
        zeros = torch.zeros_like(self.q.detach())
        self.projector.observe(zeros + torch.nan, zeros)
        self.last: Tensor | None = None
        self.gram = self.cross = torch.zeros_like(self.x_hat.detach())
        self.energy = self.readings = zeros
        self.next_fit = 1

    def act(self, v: Float[Tensor, "batch n"]) -> Float[Tensor, "batch n"]:
        with torch.no_grad():
            last, self.last = self.last, torch.stack([v, self.q])
            if last is not None:
                dv, u = self.last - last
                if not (read := dv.isfinite()).all():
                    dv = torch.where(read, dv, response(self.x_hat, u))
                self.gram = torch.addcmul(self.gram, u[:, :, None], u[:, None])
                self.cross = torch.addcmul(self.cross, dv[:, :, None], u[:, None])
                self.energy, self.readings = self.energy + dv * dv, self.readings + read
        if self.t >= self.next_fit:
            self.next_fit = min(int(GROWTH * self.t), self.t + LONGEST_WAIT)
            fits = np.stack([self._fit(member) for member in range(len(self.q))])
            self.projector.project(self.readings.any(-1), self.gram.new_tensor(fits))
            self.x_hat = self.projector.x_hat
        return super().act(v)

    def findings(self) -> dict[str, list[Any]]:
        return super().findings() | {"model_updates": self.projector.updates.tolist()}

    def _fit(self, member: int) -> np.ndarray:
        prior = prior_of(self.briefing, member, self.briefing.x_initial[member])
        moments = Moments(on_host(self.gram[member]), on_host(self.cross[member]))
        metered, energy = on_host(self.readings[member] > 0), on_host(self.energy[member])
        x, variance = prior.center, prior.variance
        # The first fit's residual is the second one's noise level.
        for _ in range(2 if metered.any() else 0):
            ridge = prior.ridge(variance, moments.gram)
            x = symmetric_solution(moments.shrunk_to(prior.center, ridge), metered, prior.center)
            left = energy + ((x @ moments.gram - 2 * moments.cross) * x).sum(1)
            variance = (prior.variance + max(left[metered].mean(), 0.0)) / (1 + self.t)
        return x
