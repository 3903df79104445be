"""A closed-loop run as a function of its inputs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.control.registry import CONTROLLERS
from torchvolt.errors import InputError, choose
from torchvolt.grid.feeder import Feeder
from torchvolt.grid.trace import Trace
from torchvolt.studies.experiment import Experiment
from torchvolt.studies.loop import Outcome
from torchvolt.studies.memory import GB, available_memory, require_memory
from torchvolt.studies.recording import Record
from torchvolt.studies.scenario import Scenario, prepare
from torchvolt.studies.sensitivity.inputs import (
    KINDS,
    Input,
    Shifts,
    read_input,
    shifted_control,
    shifted_grid,
)
from torchvolt.studies.sensitivity.losses import Loss, evaluate, loss_name

Progress = Callable[[int], object]

# What the graph holds, measured by benchmarks/gradients.py and rounded up.
RESIDENT_BYTES = 0.6e9
STEP_BYTES = 60e3
VECTORS_A_STEP = 30
MATRICES_AN_UPDATE = 4
UPDATES_A_STEP = 0.2


@dataclass(frozen=True, eq=False)
class Study:
    """The run that `prepare(feeder, trace, experiment, guesses).run(controller)` makes, and a loss on it.

    `loss` is "cost", "violation", "model_error", or a function from an `Outcome` to one value per guess.
    𝒳, 𝒱par and the random guesses move with the true lines and trace, unless `hold_prior` is set.
    `truncate` cuts gradients every so many steps. Guesses are differentiated in groups that fit `memory_gb`.
    """

    feeder: Feeder
    trace: Trace
    experiment: Experiment = field(default_factory=Experiment)
    guesses: int | Sequence[int] = 4
    controller: str = "chase"
    loss: str | Loss = "cost"
    x_initial: Tensor | None = None
    hold_prior: bool = False
    truncate: int | None = None
    memory_gb: float = 4.0

    def __post_init__(self) -> None:
        loss_name(self.loss)
        choose("controller", self.controller, CONTROLLERS)
        if not self.memory_gb > 0:
            raise InputError(f"memory_gb must be positive, got {self.memory_gb}")
        if self.truncate is not None and self.truncate < 1:
            raise InputError(f"truncate must be at least 1 step, got {self.truncate}")

    @cached_property
    def scenario(self) -> Scenario:
        """The run as it was given. Its defaults and its scale stay fixed when inputs are shifted."""
        with torch.inference_mode(False), torch.no_grad():
            return prepare(self.feeder, self.trace, self.experiment, self.guesses, x_initial=self.x_initial)

    @cached_property
    def members(self) -> tuple[int, ...]:
        """The numbers of the guesses. A controller that uses none has one member."""
        with torch.no_grad():
            return self.scenario.controller(self.controller).briefing.guesses

    def names(self, wrt: str | Sequence[str]) -> list[str]:
        """The inputs that `wrt` names, once each. "all" stands for every one that the study has."""
        names = list(dict.fromkeys([wrt] if isinstance(wrt, str) else wrt))
        if not names:
            raise InputError(f"wrt names nothing; choose from {', '.join(KINDS)}")
        if names == ["all"]:
            return [name for name in KINDS if name != "trace.pv_mw" or self.trace.pv_mw is not None]
        return [self.input(name).name for name in names]

    def input(self, name: str) -> Input:
        found = read_input(name, self.scenario, self.trace)
        return replace(found, value=found.value[: len(self.members)])

    def run(
        self, shifts: Shifts, group: slice = slice(None), progress: Progress | None = None
    ) -> tuple[Float[Tensor, " members"], Outcome]:
        """The losses of a group of the members, each with its own shifts of the inputs."""
        guesses, start = self.members[group], self.x_initial
        if start is not None and start.ndim == 3:
            start = start[: len(self.members)][group]
        elif start is not None:
            start = start[None]
        experiment = replace(self.scenario.experiment, control=shifted_control(self.scenario, shifts))

        def prepared(feeder: Feeder, trace: Trace) -> Scenario:
            return prepare(
                feeder, trace, experiment, guesses, x_initial=start, scale=self.scenario.briefing.scale
            )

        scenario = prepared(*shifted_grid(self.feeder, self.trace, shifts))
        briefing = prepared(self.feeder, self.trace).briefing if self.hold_prior else scenario.briefing
        if (shift := shifts.get("x_initial")) is not None:
            briefing = replace(briefing, x_initial=briefing.x_initial + (shift + shift.mT) / 2)
        record = Record(runs=0 if isinstance(self.loss, str) else len(guesses), curves=False)
        outcome = replace(scenario, briefing=briefing).run(
            self.controller, record, truncate=self.truncate, progress=progress
        )
        return evaluate(self.loss, outcome), outcome

    def groups(self) -> list[slice]:
        """The largest equal groups whose graphs should fit. One member's update copies every model."""
        steps, n, count = self.scenario.trace.steps, self.feeder.n, len(self.members)

        def needs(size: int) -> float:
            updates = min(1.0, UPDATES_A_STEP * size)
            member = 8 * (VECTORS_A_STEP * n + MATRICES_AN_UPDATE * updates * n * n)
            return RESIDENT_BYTES + steps * (STEP_BYTES + size * member) + size * 80 * self.trace.steps * n

        device = self.feeder.x_ohm.device
        require_memory({"the graph": int(needs(1) - RESIDENT_BYTES)}, device, "one guess's gradient")
        if self.scenario.members_differ:
            # Days, lines or settings that differ by member come as one batch, which is not cut up.
            require_memory({"the graph": int(needs(count) - RESIDENT_BYTES)}, device, "this gradient")
            return [slice(None)]
        budget = min(GB * self.memory_gb, available_memory(device))
        most = max((size for size in range(1, count + 1) if needs(size) <= budget), default=1)
        size = math.ceil(count / math.ceil(count / most))
        return [slice(first, first + size) for first in range(0, count, size)]

    def gradients(
        self, inputs: Sequence[Input], progress: Progress | None = None
    ) -> tuple[Float[Tensor, " members"], dict[str, Tensor]]:
        """Each member's loss, and its unchecked gradients [members, ...] by input."""
        losses, parts = zip(*(self._differentiate(inputs, g, progress) for g in self.groups()), strict=True)
        return torch.cat(losses), {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def _differentiate(
        self, inputs: Sequence[Input], group: slice, progress: Progress | None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        size = len(self.members[group])
        with torch.inference_mode(False), torch.enable_grad():
            shifts = {
                each.name: each.value.new_zeros(size, *each.value.shape[1:], requires_grad=True)
                for each in inputs
            }
            losses, _ = self.run(shifts, group, progress)
            if losses.requires_grad:
                # Members do not interact, so the sum gives each one's own gradient.
                losses.sum().backward(inputs=list(shifts.values()))
        found = {name: torch.zeros_like(x) if x.grad is None else x.grad for name, x in shifts.items()}
        return losses.detach(), found
