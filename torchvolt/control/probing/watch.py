"""The lookout for steps that deserve an audit."""

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchvolt.control.briefing import Briefing
from torchvolt.control.probing.regression import Buses
from torchvolt.control.probing.samples import with_member
from torchvolt.control.probing.tree import Parents
from torchvolt.control.state import Stateful

# A jump is unusual at this multiple of the line's recent largest, which halves in HALF_LIFE steps.
UNUSUAL = 2.0
HALF_LIFE = 600


class Watch(Stateful):
    """Follows the unpredicted change in the voltage drop from each bus to the metered bus `above` it."""

    STATE = ("above", "peak", "jump")

    def __init__(self, briefing: Briefing) -> None:
        self.peak = briefing.x_initial.detach().new_zeros(briefing.x_initial.shape[:2])
        self.jump = self.peak
        # The substation is the extra column n.
        self.above = torch.full_like(self.peak, self.peak.shape[1], dtype=torch.int64)
        # A change in a drop is made of four readings, which doubles the noise.
        self._floor = (briefing.selector.trigger or 0.0) + 2 * briefing.noise_bound_kv2

    def aim(self, member: int, parent: Parents, metered: Buses) -> None:
        above = parent
        while (blind := (above >= 0) & ~metered[above]).any():
            above = np.where(blind, parent[above], above)
        self.above = with_member(self.above, member, np.where(above < 0, len(parent), above))

    def unusual(
        self, residual: Float[Tensor, "batch n"], watched: Bool[Tensor, " batch"]
    ) -> Bool[Tensor, " batch"]:
        upstream = torch.nn.functional.pad(residual, (0, 1)).gather(1, self.above)
        self.jump = (residual - upstream).abs_().nan_to_num_()
        unusual = (self.jump.sub(self.peak, alpha=UNUSUAL).amax(-1) > self._floor) & watched
        self.peak = torch.maximum(0.5 ** (1 / HALF_LIFE) * self.peak, self.jump) * watched[:, None]
        return unusual
