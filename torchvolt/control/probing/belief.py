"""What `probe` has learned of each member's grid, and how it changed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.control.probing.audit import switched_out
from torchvolt.control.probing.fit import Fit
from torchvolt.control.probing.regression import Buses
from torchvolt.control.probing.samples import on_host, with_member
from torchvolt.control.probing.tree import Parents, Tree
from torchvolt.control.state import Stateful
from torchvolt.grid.feeder import Label

CHANGES_KEPT = 16


def _finite(value: float) -> float | None:
    return value if np.isfinite(value) else None


class Belief(Stateful):
    """The newest `Fit` of each member as tensors, and its last `CHANGES_KEPT` changes, oldest first.

    `error` is infinite until there is a fit. A change holds the step of its detection and that of its
    onset, then the tree before it, then the suspected lines' upper ends (-2 for the others).
    `outdated_ohm` holds that tree's reactances.
    """

    STATE = (
        "x",
        "error",
        "entry_ohm",
        "parent",
        "x_ohm",
        "x_std_ohm",
        "confidence",
        "metered",
        "changes",
        "outdated_ohm",
        "changed",
    )

    def __init__(self, x_initial: Float[Tensor, "batch n n"]) -> None:
        self.x = x_initial.detach()
        batch, n, _ = self.x.shape
        self.error, self.entry_ohm = self.x.new_full((batch,), torch.inf), self.x.new_zeros(batch)
        self.x_ohm, self.x_std_ohm, self.confidence = (self.x.new_zeros(batch, n) for _ in range(3))
        self.parent = self.x.new_full((batch, n), -1, dtype=torch.int64)
        self.metered = self.confidence.bool()
        self.changes = self.parent.new_zeros(batch, CHANGES_KEPT, 2 + 2 * n)
        self.outdated_ohm = self.x.new_zeros(batch, CHANGES_KEPT, n)
        self.changed = self.parent.new_zeros(batch)

    def adopt(self, member: int, fit: Fit) -> None:
        for name, value in vars(fit).items():
            setattr(self, name, with_member(getattr(self, name), member, value))

    def note_change(self, member: int, step: int, onset: int, suspected: Buses, above: Parents) -> None:
        tree = self._tree(member)
        newest = {
            "changes": np.concatenate([[step, onset], tree.parent, np.where(suspected, above, -2)]),
            "outdated_ohm": tree.x_ohm,
        }
        for name, row in newest.items():
            kept = getattr(self, name)
            setattr(self, name, with_member(kept, member, np.vstack([on_host(kept[member, 1:]), row])))
        self.changed = with_member(self.changed, member, self.changed[member] + 1)

    def findings(self, buses: Sequence[Label]) -> dict[str, list[Any]]:
        # The controller is not told the substation's label.
        labels, members = [*buses, None], range(len(self.x))
        return {
            "fit_error": [_finite(error) for error in self.error.tolist()],
            "topology": [self._topology(member, labels) for member in members],
            "changes_detected": self.changed.tolist(),
            "changes": [self._changes(member, labels) for member in members],
        }

    def _tree(self, member: int) -> Tree:
        return Tree(on_host(self.parent[member]), on_host(self.x_ohm[member]))

    def _topology(self, member: int, labels: Sequence[Label | None]) -> list[dict[str, Any]]:
        if self.error[member].isinf():
            return []
        columns = (
            values[member].tolist() for values in (self.parent, self.x_ohm, self.x_std_ohm, self.confidence)
        )
        return [
            {
                "from": labels[above],
                "to": labels[bus],
                "x_ohm": _finite(x_ohm),
                "x_std_ohm": _finite(std),
                "confidence": confidence,
            }
            for bus, (above, x_ohm, std, confidence) in enumerate(zip(*columns, strict=True))
        ]

    def _changes(self, member: int, labels: Sequence[Label | None]) -> list[dict[str, Any]]:
        def lines(above: np.ndarray, chosen: np.ndarray) -> list[list[Label | None]]:
            return [[labels[above[bus]], labels[bus]] for bus in np.flatnonzero(chosen).tolist()]

        n, found = len(labels) - 1, []
        after, count = self._tree(member), int(self.changed[member])
        newest_first = (on_host(kept[member])[::-1][:count] for kept in (self.changes, self.outdated_ohm))
        for change, ohm in zip(*newest_first, strict=True):
            before, suspected = Tree(change[2 : 2 + n], ohm), change[2 + n :]
            found.append(
                {
                    "step": int(change[0]),
                    "onset": int(change[1]),
                    "suspected": lines(suspected, suspected > -2),
                    "opened": lines(before.parent, switched_out(before, after)),
                    "closed": lines(after.parent, switched_out(after, before)),
                }
            )
            after = before
        return found[::-1]
