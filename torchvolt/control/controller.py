"""The one controller interface, for the simulator and for a live grid."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.control.briefing import Briefing
from torchvolt.control.state import Stateful
from torchvolt.control.values import as_float64
from torchvolt.errors import InputError

# Readings from here up are not voltages in per unit, whatever the state of the grid.
IMPLAUSIBLE_PU = 10.0


class Controller(Stateful, ABC):
    """Turns voltage readings into reactive set-points, for a batch of grids. Subclasses write `act`."""

    STATE: ClassVar[tuple[str, ...]] = ("t", "q")
    name: ClassVar[str]
    # Whether the result depends on the initial guess, so that a study must run it once per guess.
    uses_guess: ClassVar[bool] = False
    # Whether it is a yardstick that is told the true X, as the second argument of its constructor.
    uses_true_model: ClassVar[bool] = False

    x_hat: Float[Tensor, "batch n n"] | None = None

    def __init__(self, briefing: Briefing) -> None:
        self.briefing = briefing
        self.t = 0
        self.q = self._within_limits(briefing.x_initial.new_zeros(briefing.x_initial.shape[:2]))

    def step(self, v_pu: Any, applied_q_mvar: Any = None) -> Any:
        """The next set-points in MVAr, never outside their limits, from voltage magnitudes in per unit.

        Takes [n] or [batch, n] values in the order of the buses, or a dict by bus label, and answers in kind.
        A reading is missing if it is None, NaN, infinite or not positive, or if a dict leaves it out.
        `applied_q_mvar` are the set-points under which `v_pu` was measured, where they are not those last
        asked for; missing entries were applied as asked. A refused call changes nothing.
        """
        v = self._read("v_pu", v_pu)
        kv = self.briefing.base_kv * v
        v_kv2 = kv * kv if self._plausible(v) else _square_where_read(kv)
        if applied_q_mvar is not None:
            applied = self._read("applied_q_mvar", applied_q_mvar)
            self.q = torch.where(applied.isfinite(), applied, self.q)
        asked = self.act(v_kv2)
        # Each operation that is skipped here saves the backward pass a node per step.
        if asked.shape != self.q.shape or asked.isnan().any():
            asked = torch.where(asked.isnan(), self.q, asked)
        self.q = self._within_limits(asked)
        self.t += 1
        return self._answer(v_pu)

    @abstractmethod
    def act(self, v: Float[Tensor, "batch n"]) -> Float[Tensor, "batch n"]:
        """q[t+1], from v[t] in kV² (NaN where missing) and `self.q`, under which it was measured."""

    def findings(self) -> dict[str, list[Any]]:
        """What the controller has to report so far: one JSON value per batch member under each name."""
        return {}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if "q" in state and state["q"].shape != self.q.shape:
            raise InputError(
                f"the state is for (members, buses) = {tuple(state['q'].shape)}, not {tuple(self.q.shape)}"
            )
        super().load_state_dict(state)

    def _within_limits(self, q: Tensor) -> Tensor:
        return torch.clamp(q, self.briefing.oracle.q_min, self.briefing.oracle.q_max)

    def _plausible(self, v: Tensor) -> bool:
        low, high = (float(end) for end in v.detach().aminmax())
        if low > 0 and high < IMPLAUSIBLE_PU:
            return True
        if (high := float(v.detach().nan_to_num(0, 0, 0).max())) >= IMPLAUSIBLE_PU:
            raise InputError(f"v_pu holds {high:.4g}, which is no voltage magnitude in per unit")
        return False

    def _read(self, name: str, values: Any) -> Tensor:
        if isinstance(values, dict):
            by_label = {str(label): value for label, value in values.items()}
            values = [by_label.pop(str(bus), None) for bus in self.briefing.buses]
            if by_label:
                raise InputError(
                    f"{name} names bus {', '.join(by_label)}, which the controller does not have"
                )
        tensor = as_float64(name, values, self.q.device)
        if tensor.shape == self.q.shape:
            return tensor
        batch, n = self.q.shape
        if tensor.shape != (n,) or batch != 1:
            wanted = f"({n},) or (1, {n})" if batch == 1 else f"({batch}, {n})"
            raise InputError(f"{name} has the shape {tuple(tensor.shape)}, where {wanted} is needed")
        return tensor[None]

    def _answer(self, like: Any) -> Any:
        # A copy, so that the caller cannot change the controller's state through it.
        q = self.q.clone()
        if isinstance(like, Tensor):
            return q if like.ndim == 2 else q[0]
        array = q.detach().cpu().numpy()
        if isinstance(like, dict):
            return dict(zip(self.briefing.buses, array[0].tolist(), strict=True))
        return array if np.ndim(like) == 2 else array[0]


def _square_where_read(kv: Tensor) -> Tensor:
    # A missing reading must not turn the gradient of the others into NaN.
    read = (kv > 0) & (kv < torch.inf)
    return torch.where(read, kv.where(read, 0.0).square(), torch.nan)
