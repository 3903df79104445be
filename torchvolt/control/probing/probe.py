"""`probe`: excite the grid, fit a tree to the response, and act on the consistent model nearest to it."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchvolt.control.briefing import Briefing
from torchvolt.control.probing.audit import suspects
from torchvolt.control.probing.belief import Belief
from torchvolt.control.probing.excitation import Dice, admissible, reach_of
from torchvolt.control.probing.fit import SELF_EVIDENT
from torchvolt.control.probing.samples import numbers, on_host, with_member
from torchvolt.control.probing.survey import Survey
from torchvolt.control.probing.watch import Watch
from torchvolt.control.robust import Chase
from torchvolt.control.sets import into_ball
from torchvolt.grid.feeder import response, triangle_norm
from torchvolt.solvers.problems import OracleProblem, OracleSolution

# A history that holds the model this many times the fit's error away from a confirmed fit has a bad sample.
DISTORTED = 10.0


class Probe(Chase):
    """Each member is in a survey, in an audit, or at rest, where it acts as Π alone does.

    Whatever changes the fit or drops history costs one of `refits_left`, which keeps the mistakes finite.
    Probes and fits are constants to autograd.
    """

    STATE = ("belief", "survey", "watch", "last", "instrument", "refits_left", "probe_steps", "probe_mvar")
    name = "probe"

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        self.belief, self.survey, self.watch = Belief(briefing.x_initial), Survey(briefing), Watch(briefing)
        self.last: Tensor | None = None
        self.instrument = torch.zeros_like(self.q.detach())
        self.probe_mvar = self.instrument.sum(-1)
        self.probe_steps = self.probe_mvar.long()
        self.refits_left = self.probe_steps + briefing.probe.refits
        self._dice, self._reach = Dice(briefing), reach_of(briefing)
        self._margin_kv2 = (briefing.selector.trigger or 0.0) + briefing.noise_bound_kv2

    def act(self, v: Float[Tensor, "batch n"]) -> Float[Tensor, "batch n"]:
        self.learn(v)
        problem = OracleProblem(self.terms, self.x_hat, v, self.q, self.buffer)
        solution = self.consult(problem)
        q = self.q + solution.u
        return q + self._probe(problem, solution) if self._probing().any() else q

    def learn(self, v: Float[Tensor, "batch n"]) -> None:
        contradicted = self.selector.observe(v, self.q)
        if (stale := contradicted | self._study(v, contradicted)).any():
            self._select(stale)

    def findings(self) -> dict[str, list[Any]]:
        counts = {
            "probing": self._probing(),
            "probe_steps": self.probe_steps,
            "probe_effort_mvar": self.probe_mvar / max(self.t, 1),
            "audits": self.watch.audits,
            "refits_left": self.refits_left,
        }
        own = {name: values.tolist() for name, values in counts.items()}
        return super().findings() | own | self.belief.findings(self.briefing.buses)

    def _probing(self) -> Bool[Tensor, " batch"]:
        return self.survey.active | self.watch.active

    @torch.no_grad()
    def _probe(self, problem: OracleProblem, solution: OracleSolution) -> Float[Tensor, "batch n"]:
        draws = self._dice.at(self.t)
        along = self.briefing.probe.max_amplitude * draws[:, :1] * self.watch.direction
        wish = torch.where(self.watch.active[:, None], along, self.survey.amplitude[:, None] * draws.sign())
        # Without a reading nothing is learned, and nothing is known to be safe.
        active = self._probing() & (solution.status == 0) & problem.v.isfinite().any(-1)
        probe, self.instrument = admissible(
            wish * self._reach * active[:, None], problem, solution, self.briefing
        )
        size = probe.abs().sum(-1)
        hopeless = (solution.slack > self.buffer + self._margin_kv2) & (self.belief.error >= 1)
        self.survey.corner(active & hopeless & (size == 0))
        self.probe_steps, self.probe_mvar = self.probe_steps + (size > 0), self.probe_mvar + size
        return probe

    def _select(self, members: Bool[Tensor, " batch"]) -> None:
        """The consistent model nearest to the fit. If there is none, the history is dropped."""
        ball = self.briefing.selection.model_set
        anchor = into_ball(self.belief.x, ball.center, ball.radius)
        self.selector.project(members, anchor)
        if (empty := members & self.selector.empty).any():
            self.selector.forget(empty)
            self.selector.project(empty, anchor)
            self.refits_left = self.refits_left.masked_fill(empty, self.briefing.probe.refits)
        self.adopt()

    @torch.no_grad()
    def _study(
        self, v: Float[Tensor, "batch n"], contradicted: Bool[Tensor, " batch"]
    ) -> Bool[Tensor, " batch"]:
        """Take in one step, and return the members whose model must be selected anew."""
        last, self.last = self.last, torch.stack([v, self.q], 1)
        renewed = torch.zeros_like(contradicted)
        if last is None:
            return renewed
        change = self.last - last
        dv, u = change.unbind(1)
        predicted = response(self.belief.x, u)
        watched = ~self.survey.active
        if self._probing().any():
            step = torch.cat([change, self.instrument[:, None]], 1)
            large = predicted.abs().amax(-1) > SELF_EVIDENT * self._margin_kv2
            useful = (self.instrument.any(-1) | large) & dv.isfinite().any(-1)
            due = self.survey.record(step, useful)
            for member in numbers(self.watch.record(step, useful)):
                renewed[member] = self._conclude_audit(member)
            renewed |= due
            for member in numbers(renewed & self.survey.active):
                self._refit(member)
            self.refits_left = self.refits_left - renewed.long()
            self.survey.active = self.survey.active & (self.refits_left > 0)
            watched = watched & ~self.survey.active
        outside = ((v - v.clamp(self.terms.v_min, self.terms.v_max)).abs() > self._margin_kv2).any(-1)
        self.watch.look(
            dv - predicted, watched & (self.refits_left > 0), contradicted | outside, self.belief, self.t
        )
        return renewed

    def _refit(self, member: int) -> None:
        if (fit := self.survey.fit(member, self.belief.x[member], self.t)) is not None:
            self.belief.adopt(member, fit)
            self.watch.aim(member, fit.parent, fit.metered)

    def _conclude_audit(self, member: int) -> bool:
        """Act on a verdict, and return whether history was dropped for it."""
        belief, watch = self.belief, self.watch
        verdict, x, onset = watch.verdict(member, belief), belief.x[member], int(watch.onset[member])
        if verdict.refuted:
            suspected = suspects(np.maximum(on_host(watch.cause[member]), verdict.surprise))
            # A meter that comes on line refutes what was guessed of its bus, but the grid is the same.
            if (suspected & on_host(belief.metered[member])).any():
                belief.note_change(member, self.t, onset, suspected, watch.upper_ends(member))
            self.survey.restart(member, watch.log.of(member), x)
        else:
            error = max(float(belief.error[member]), self.briefing.probe.accuracy)
            if not (
                verdict.cleared
                and triangle_norm(self.x_hat[member] - x) > DISTORTED * error * triangle_norm(x)
            ):
                return False
        # The sample of the onset may be the bad one, and the step into it spans the change.
        self.selector.forget(with_member(torch.zeros_like(watch.active), member, True), self.t - onset)
        return True
