"""A grid that is switched in mid-run."""

import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.grid.plant import Plant


class SwitchedPlant:
    """`before` until step `at`, and `after` from then on."""

    def __init__(self, before: Plant, after: Plant, at: int) -> None:
        self.steps, self._before, self._after, self._at = before.steps, before, after, max(at, 0)

    def _during(self, t: int) -> Plant:
        return self._before if t < self._at else self._after

    def voltage(self, t: int, q_mvar: Float[Tensor, "batch n"]) -> Float[Tensor, "batch n"]:
        return self._during(t).voltage(t, q_mvar)

    def uncontrolled(self) -> Float[Tensor, "days steps n"]:
        return torch.cat(
            [self._before.uncontrolled()[:, : self._at], self._after.uncontrolled()[:, self._at :]], 1
        )

    def true_model(self, t: int) -> Float[Tensor, "*batch n n"]:
        return self._during(t).true_model(t)
