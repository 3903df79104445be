"""Batched Anderson acceleration of a fixed-point iteration z ← g(z)."""

import torch
from jaxtyping import Float
from torch import Tensor

DEPTH = 8


class Anderson:
    """A member whose residual doubles goes back to its best plain step, and forgets its past."""

    def __init__(self) -> None:
        self._past: list[tuple[Tensor, Tensor]] = []
        self._last: tuple[Tensor, Tensor] | None = None

    def step(
        self, image: Float[Tensor, "batch size"], residual: Float[Tensor, "batch size"]
    ) -> Float[Tensor, "batch size"]:
        """The next z, from g(z) and g(z) - z."""
        error = residual.norm(dim=-1, keepdim=True)
        if self._last is None:
            self._last, self._best, self._fallback = (image, residual), error, image
            return image
        astray, fresh = error > 2 * self._best, self._best.isinf()
        self._past = [*self._past[1 - DEPTH :], (image - self._last[0], residual - self._last[1])]
        if bool(fresh.any()):
            self._past = [(dg * ~fresh, df * ~fresh) for dg, df in self._past]
        self._last, self._fallback = (image, residual), torch.where(error < self._best, image, self._fallback)
        self._best = torch.where(astray, torch.inf, torch.minimum(error, self._best))
        d_image, d_residual = (torch.stack(series, 1) for series in zip(*self._past, strict=True))
        gram = d_residual @ d_residual.mT
        gram.diagonal(0, 1, 2).mul_(1 + 1e-10).add_(1e-10 * error**2 + 1e-300)
        weights = torch.linalg.solve_ex(gram, d_residual @ residual[..., None]).result
        return torch.where(astray, self._fallback, image - (weights.mT @ d_image)[:, 0])
