"""The controllers that act through Π: on a fixed model, on the true one, or on the one that SEL chases."""

from dataclasses import replace
from typing import Any, ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.control.baselines import TrueModel
from torchvolt.control.briefing import Briefing
from torchvolt.control.controller import Controller
from torchvolt.control.oracle import solve_two_stage
from torchvolt.control.selector import Selector
from torchvolt.control.values import bus_positions
from torchvolt.errors import InputError
from torchvolt.solvers.backends import make_backend
from torchvolt.solvers.problems import OracleProblem, OracleSolution


class Fixed(Controller):
    """Π on the initial guess, for ever. A member whose solve fails holds its set-points, and is counted."""

    STATE: ClassVar[tuple[str, ...]] = ("x_hat", "buffer", "failed_actions")
    name = "fixed"
    uses_guess = True

    x_hat: Float[Tensor, "batch n n"]

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        self.backend = make_backend(briefing.backend)
        self.terms, self.buffer, self.x_hat = briefing.oracle, briefing.eta, briefing.x_initial
        self.failed_actions = torch.zeros(len(self.q), dtype=torch.int64, device=self.q.device)

    def act(self, v: Float[Tensor, "batch n"]) -> Float[Tensor, "batch n"]:
        return self.q + self.consult(OracleProblem(self.terms, self.x_hat, v, self.q, self.buffer)).u

    def consult(self, problem: OracleProblem) -> OracleSolution:
        """Π's answer, with u = 0 where it failed."""
        two_stage = self.briefing.two_stage
        solution = solve_two_stage(self.backend, problem) if two_stage else self.backend.solve_oracle(problem)
        if not solution.status.any():
            return solution
        failed = solution.status.bool()
        self.failed_actions = self.failed_actions + failed
        return replace(solution, u=torch.where(failed[:, None], 0.0, solution.u))

    def findings(self) -> dict[str, list[Any]]:
        return {"model_updates": [0] * len(self.q), "failed_actions": self.failed_actions.tolist()}


class Known(Fixed):
    """Π on the true X: the yardstick for the controllers that must learn it."""

    name = "known"
    uses_guess = False
    uses_true_model = True

    def __init__(self, briefing: Briefing, true_model: TrueModel) -> None:
        super().__init__(briefing)
        self._true_model, self._truth = true_model, true_model(0)
        self.x_hat = self._truth.expand_as(self.x_hat).contiguous()

    def act(self, v: Float[Tensor, "batch n"]) -> Float[Tensor, "batch n"]:
        if (truth := self._true_model(self.t)) is not self._truth:
            self._truth, self.x_hat = truth, truth.expand_as(self.x_hat).contiguous()
        return super().act(v)


class Chase(Fixed):
    """The paper's Algorithm 1: Π on the model that SEL keeps consistent."""

    STATE: ClassVar[tuple[str, ...]] = ("selector",)
    name = "chase"

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        self.selector = Selector(briefing, self.backend)
        self._eta_doubt: Tensor | None = None
        if (delta := briefing.selection.eta_weight) is not None:
            # The journal version's margin, which also covers an error in the learned η.
            span = (self.terms.q_max - self.terms.q_min).norm(dim=-1)
            self.terms = replace(self.terms, rho=delta * briefing.epsilon / (1 + delta * span))
            self._eta_doubt = self.terms.rho / delta
            self.adopt()

    def act(self, v: Float[Tensor, "batch n"]) -> Float[Tensor, "batch n"]:
        self.learn(v)
        return super().act(v)

    def learn(self, v: Float[Tensor, "batch n"]) -> None:
        if (contradicted := self.selector.observe(v, self.q)).any():
            self.selector.project(contradicted)
            self.adopt()

    def adopt(self) -> None:
        """Act on the selector's estimates from now on."""
        self.x_hat = self.selector.x_hat
        if self._eta_doubt is not None:
            self.buffer = self.selector.eta + self._eta_doubt

    def findings(self) -> dict[str, list[Any]]:
        return super().findings() | self.selector.findings()


class ChasePartial(Chase):
    """The paper's partial observation: SEL loses the buses in `selector.hidden`, while Π still reads them."""

    name = "chase_partial"

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        if not briefing.selector.hidden:
            raise InputError("chase_partial needs the buses to withhold from SEL: set selector.hidden=[...]")
        self._hidden = torch.zeros_like(self.q[0], dtype=torch.bool)
        self._hidden[bus_positions("selector.hidden", briefing.selector.hidden, briefing.buses)] = True

    def learn(self, v: Float[Tensor, "batch n"]) -> None:
        super().learn(v.masked_fill(self._hidden, torch.nan))
