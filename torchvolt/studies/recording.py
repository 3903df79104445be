"""What is kept of a run beside its scores."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.errors import InputError
from torchvolt.grid.feeder import triangle_norm


@dataclass(frozen=True)
class Record:
    """Trajectories of the first `runs` members and, with `models`, each of their estimates.

    `curves` keeps what the figures need, over all members.
    """

    runs: int = 4
    models: bool = False
    curves: bool = True

    def __post_init__(self) -> None:
        if self.runs < 0:
            raise InputError(f"record.runs must not be negative, got {self.runs}")


class Recorder:
    """Collects the arrays that `Outcome.arrays` describes."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._blocks: dict[str, list[Tensor]] = {}
        self._model: Tensor | None = None
        self._truth: Tensor | None = None

    def _keep(self, **blocks: Tensor) -> None:
        for name, block in blocks.items():
            self._blocks.setdefault(name, []).append(block)

    def add(self, v_pu: Float[Tensor, "batch steps n"], q: Float[Tensor, "batch steps n"]) -> None:
        # Copies, since a view would keep the whole batch's block alive.
        self._keep(v_pu=v_pu[: self._record.runs].clone(), q_mvar=q[: self._record.runs].clone())
        if self._record.curves:
            v_pu = v_pu.detach()
            self._keep(v_mean_pu=v_pu.mean(0), v_std_pu=v_pu.std(0, correction=0))
            self._keep(v_low_pu=v_pu.amin((0, 1))[None], v_high_pu=v_pu.amax((0, 1))[None])

    def add_model(
        self, t: int, x_hat: Float[Tensor, "batch n n"], truth: Float[Tensor, "*grids n n"]
    ) -> None:
        """Note the estimate on which the action of step t is based."""
        if x_hat is self._model and truth is self._truth:
            return
        before, self._model, self._truth = self._model, x_hat, truth
        x_hat, runs = x_hat.detach(), self._record.runs
        if self._record.curves:
            step = torch.tensor([t], device=x_hat.device)
            self._keep(model_error=triangle_norm(x_hat - truth.detach())[None], model_error_step=step)
        if self._record.models:
            kept = x_hat[:runs]
            changed = torch.ones_like(kept, dtype=torch.bool) if before is None else kept != before[:runs]
            members = changed.flatten(1).any(1).nonzero()[:, 0]
            self._keep(x_hat=kept[members], x_hat_run=members, x_hat_step=torch.full_like(members, t))

    def arrays(self) -> dict[str, Tensor]:
        arrays = {
            name: torch.cat(blocks, int(name in ("v_pu", "q_mvar"))) for name, blocks in self._blocks.items()
        }
        if self._record.curves:
            arrays["v_low_pu"], arrays["v_high_pu"] = arrays["v_low_pu"].amin(0), arrays["v_high_pu"].amax(0)
        if self._model is not None:
            arrays["x_hat_final"] = self._model[: self._record.runs]
        return arrays
