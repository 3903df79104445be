"""The one closed loop."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float, Shaped
from torch import Tensor

from torchvolt.control.controller import Controller
from torchvolt.errors import InputError
from torchvolt.grid.ac import VoltageCollapse
from torchvolt.grid.feeder import response, triangle_norm
from torchvolt.grid.plant import Plant
from torchvolt.studies.meters import Meters
from torchvolt.studies.metrics import Scores
from torchvolt.studies.recording import Record, Recorder

BLOCK = 128
# The linear plant can be driven to a negative squared voltage, which has no magnitude.
LEAST_KV2 = 1e-12


@dataclass(frozen=True, eq=False)
class Outcome:
    """One controller's run. Tensors carry gradients where the inputs asked for them.

    `scores`: one value per member, as in `Scores`, with `model_error_initial` and `model_error_final` where
    there is a model. `findings`: the controller's own report and the plant's `collapses`, one JSON value per
    member.

    `arrays`, with K recorded members: `v_pu` and `q_mvar` [K, T, n], and `x_hat_final` [K, n, n].
    With curves, over all members: `v_mean_pu` and `v_std_pu` [T, n], `v_low_pu` and `v_high_pu` [n], and
    `model_error` [changes, batch], which holds from `model_error_step` [changes] on.
    With models: `x_hat` [U, n, n], `x_hat_run` [U] and `x_hat_step` [U].
    """

    scores: dict[str, Shaped[Tensor, " batch"]]
    findings: dict[str, list[Any]]
    arrays: dict[str, Tensor]
    seconds: float

    def figures(self) -> dict[str, list[Any]]:
        """Scores and findings as plain lists, one entry per member."""
        return {name: values.tolist() for name, values in self.scores.items()} | self.findings


def _voltage(
    plant: Plant, t: int, q: Float[Tensor, "batch n"], collapses: Counter[int]
) -> Float[Tensor, "batch n"]:
    """Where set-points leave the AC flow without a solution, the linear model gives their effect."""
    try:
        return plant.voltage(t, q)
    except VoltageCollapse as collapse:
        collapses.update(collapse.members)
        excess = torch.zeros_like(q)
        excess[list(collapse.members)] = q[list(collapse.members)]
    return plant.voltage(t, q - excess) + response(plant.true_model(t), excess)


def simulate(
    plant: Plant,
    controller: Controller,
    *,
    meters: Meters | None = None,
    record: Record | None = None,
    truncate: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> Outcome:
    """Run v[t] = plant(t, q[t]) and q[t+1] = controller.step(v[t]) from q[0] = 0.

    With `truncate`, gradients are cut every so many steps. `progress` is told how many steps were just done.
    """
    if truncate is not None and truncate < 1:
        raise InputError(f"truncate must be at least 1 step, got {truncate}")
    started, base_kv = time.perf_counter(), controller.briefing.base_kv
    scores, recorder = Scores(controller.briefing), Recorder(record or Record())
    x_initial, q, block = controller.x_hat, controller.q, []
    collapses: Counter[int] = Counter()
    for t in range(plant.steps):
        v = _voltage(plant, t, q, collapses)
        v_pu = v.clamp_min(LEAST_KV2).sqrt() / base_kv
        block.append((v, v_pu, q))
        last = t == plant.steps - 1
        if last or len(block) == BLOCK:
            vs, magnitudes, qs = (torch.stack(series, 1) for series in zip(*block, strict=True))
            scores.add(vs, qs)
            recorder.add(magnitudes, qs)
            if progress:
                progress(len(block))
            block = []
        if last:
            break
        if truncate and t and t % truncate == 0:
            controller.detach()
            v_pu = v_pu.detach()
        q = controller.step(meters.read(v_pu) if meters else v_pu)
        if controller.x_hat is not None:
            recorder.add_model(t, controller.x_hat, plant.true_model(t))

    totals = scores.totals()
    if x_initial is not None and controller.x_hat is not None:
        totals["model_error_initial"] = triangle_norm(x_initial - plant.true_model(0))
        totals["model_error_final"] = triangle_norm(controller.x_hat - plant.true_model(plant.steps - 2))
    findings = controller.findings() | {"collapses": [collapses[member] for member in range(len(q))]}
    return Outcome(totals, findings, recorder.arrays(), time.perf_counter() - started)
