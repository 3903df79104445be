"""The steps that a fit or an audit is made from."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchvolt.control.state import Stateful


def on_host(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def numbers(members: Bool[Tensor, " batch"]) -> list[int]:
    return members.nonzero()[:, 0].tolist()


def with_member(values: Tensor, member: int, value: object) -> Tensor:
    """A copy with one member replaced. State is not written in place, since others may hold it."""
    values = values.clone()
    values[member] = torch.as_tensor(value, dtype=values.dtype, device=values.device)
    return values


class Steps(NamedTuple):
    """One member's steps, oldest first: dv = X u + w, with NaN where a reading is missing.

    `z` is the part of `u` whose sign was drawn at random, so it is uncorrelated with w and the meters.
    """

    dv: Float[np.ndarray, "steps n"]
    u: Float[np.ndarray, "steps n"]
    z: Float[np.ndarray, "steps n"]


class StepLog(Stateful):
    """Each member's newest `capacity` steps. `count` is how many it was given since it was last cleared."""

    STATE = ("rows", "count")

    def __init__(self, like: Float[Tensor, "batch n"], capacity: int) -> None:
        self.capacity = capacity
        self.rows = like.new_zeros(len(like), 0, 3, like.shape[1])
        self.count = like.new_zeros(len(like), dtype=torch.int64)

    def append(self, members: Bool[Tensor, " batch"], step: Float[Tensor, "batch 3 n"]) -> None:
        which = members.nonzero()[:, 0]
        self._reserve(int(self.count.max()) + 1)
        self.rows[which, self.count[which] % self.capacity] = step[which]
        self.count = self.count + members

    def restart(self, member: int, steps: Steps) -> None:
        rows = self.rows.new_tensor(np.stack(steps, 1)[-self.capacity :])
        self._reserve(len(rows))
        self.rows[member, : len(rows)] = rows
        self.count = with_member(self.count, member, len(rows))

    def clear(self, members: Bool[Tensor, " batch"]) -> None:
        self.count = self.count * ~members

    def of(self, member: int) -> Steps:
        count = int(self.count[member])
        rows = np.roll(on_host(self.rows[member, :count]), -count, 0)
        return Steps(*np.ascontiguousarray(rows.swapaxes(0, 1)))

    def _reserve(self, length: int) -> None:
        held = self.rows.shape[1]
        # A buffer made in inference mode cannot be written outside it.
        frozen = self.rows.is_inference() and not torch.is_inference_mode_enabled()
        if frozen or held < min(length, self.capacity):
            grown = max(held, min(2 * length, self.capacity))
            self.rows = torch.nn.functional.pad(self.rows, (0, 0, 0, 0, 0, grown - held)).clone()
