"""What a controller gets to read of the true voltages."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.seeds import stream

BLOCK = 64


class Meters:
    """Gaussian noise relative to the magnitude, and buses (by position) that have no meter.

    Each guess has its own noise, which is the same for every controller. Read the steps in order.
    """

    def __init__(self, noise: float, unobserved: Sequence[int], seed: int, guesses: Sequence[int]) -> None:
        self._noise, self._unobserved = noise, list(unobserved)
        self._streams = [stream("meter noise", seed, guess) for guess in guesses] if noise else []
        self._factors: list[Tensor] = []

    def read(self, v_pu: Float[Tensor, "batch n"]) -> Float[Tensor, "batch n"]:
        if self._noise:
            if not self._factors:
                draws = np.stack(
                    [random.standard_normal((BLOCK, v_pu.shape[1])) for random in self._streams], 1
                )
                self._factors = list(torch.as_tensor(1 + self._noise * draws, device=v_pu.device))
            v_pu = v_pu * self._factors.pop()
        if self._unobserved:
            v_pu = v_pu.index_fill(1, torch.tensor(self._unobserved, device=v_pu.device), torch.nan)
        return v_pu
