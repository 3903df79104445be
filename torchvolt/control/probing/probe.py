"""`probe`: excite the grid, fit a tree to the response, and act on the consistent model nearest to the fit."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchvolt.control.briefing import Briefing
from torchvolt.control.probing.audit import LOOKS, SUSPECT, audit_direction, judge, suspects
from torchvolt.control.probing.belief import Belief
from torchvolt.control.probing.excitation import Dice, admissible, response
from torchvolt.control.probing.fit import SELF_EVIDENT, Prior, identify
from torchvolt.control.probing.samples import StepLog, on_host, with_member
from torchvolt.control.probing.watch import HALF_LIFE, Watch
from torchvolt.control.robust import Chase
from torchvolt.control.sets import into_ball
from torchvolt.seeds import stream
from torchvolt.solvers.problems import OracleProblem

# Each fit waits for this many times the steps of the last, and then raises the amplitude alike.
GROWTH = 1.25
LONGEST_PAUSE = 8


def prior_of(briefing: Briefing, member: int, center: Float[Tensor, "n n"]) -> Prior:
    """𝒳's radius, spread evenly over the entries, and disturbances the size of SEL's trigger."""
    batch, n, _ = briefing.x_initial.shape
    radius = briefing.selection.model_set.radius.detach().expand(batch)[member]
    controlled = (briefing.oracle.q_max > briefing.oracle.q_min).expand(batch, n)[member]
    spread_ohm = float(radius) / (n * (n + 1) / 2) ** 0.5
    step_kv2 = briefing.selector.trigger or 0.0
    return Prior(on_host(center), spread_ohm, step_kv2, briefing.noise_kv2, on_host(controlled))


def _numbers(members: Bool[Tensor, " batch"]) -> list[int]:
    return members.nonzero()[:, 0].tolist()


class Probe(Chase):
    """Each member is `learning` (probes at every bus), `auditing` (probes along one direction) or at rest.

    Probes and fits are constants to autograd.
    """

    STATE = (
        *("belief", "log", "audit", "watch", "learning", "auditing", "center", "amplitude", "direction"),
        *("last", "instrument", "next_fit", "spent", "onset", "rested", "refits_left", "probe_steps"),
        *("probe_mvar", "audits", "cause", "cornered", "redraws", "paused"),
    )
    name = "probe"

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        self.settings = briefing.probe
        zeros = torch.zeros_like(self.q.detach())
        self.belief, self.watch = Belief(briefing.x_initial), Watch(briefing)
        self.log = StepLog(zeros, max(self.settings.max_steps, 4 * zeros.shape[1]))
        self.audit = StepLog(zeros, LOOKS[-1])
        self.center = self.belief.x
        self.direction = self.instrument = self.cause = zeros
        self.last: Tensor | None = None
        self.spent = self.probe_mvar = zeros[:, 0].clone()
        self.amplitude = self.spent + self.settings.amplitude
        self.onset = self.rested = self.redraws = self.paused = self.probe_steps = self.audits = (
            self.spent.long()
        )
        self.next_fit, self.refits_left = self.onset + 1, self.onset + self.settings.refits
        self.learning = self.refits_left > 0
        self.auditing = self.cornered = self.onset.bool()

        self._dice, self._reach = Dice(briefing), (self.terms.q_max - self.terms.q_min).detach() / 2
        self._longest_pause = LONGEST_PAUSE if briefing.noise_kv2 else 0
        self._looks = self.onset.new_tensor(LOOKS)
        self._margin_kv2 = (briefing.selector.trigger or 0.0) + briefing.noise_bound_kv2

    def act(self, v: Float[Tensor, "batch n"]) -> Float[Tensor, "batch n"]:
        self.learn(v)
        problem = OracleProblem(self.terms, self.x_hat, v, self.q, self.buffer)
        solution = self.consult(problem)
        if not (active := self.learning | self.auditing).any():
            return self.q + solution.u
        with torch.no_grad():
            draws = self._dice.at(self.t)
            along = self.settings.max_amplitude * draws[:, :1] * self.direction
            wish = torch.where(self.auditing[:, None], along, self.amplitude[:, None] * draws.sign())
            # Without a reading nothing is learned, and nothing is known to be safe.
            active = active & (solution.status == 0) & v.isfinite().any(-1)
            probe, self.instrument = admissible(
                wish * self._reach * active[:, None], problem, solution, self.briefing
            )
            size = probe.abs().sum(-1)
            # A wrong model can call a violation unavoidable, and so forbid the probes that would correct it.
            # The way out is another model that explains the same steps.
            hopeless = active & (solution.slack > self.buffer + self._margin_kv2) & (self.belief.error >= 1)
            self.cornered = hopeless & (size == 0) & (self.redraws < v.shape[1])
            self.probe_steps, self.probe_mvar = self.probe_steps + (size > 0), self.probe_mvar + size
        return self.q + solution.u + probe

    def learn(self, v: Float[Tensor, "batch n"]) -> None:
        stale = self.selector.observe(v, self.q)
        with torch.no_grad():
            now, last = torch.stack([v, self.q], 1), self.last
            self.last = now
            if last is not None:
                stale = stale | self._study(now - last, v, stale)
        if stale.any():
            self._select(stale)

    def findings(self) -> dict[str, list[Any]]:
        counts = {
            "probing": self.learning | self.auditing,
            "probe_steps": self.probe_steps,
            "probe_effort_mvar": self.probe_mvar / max(self.t, 1),
            "audits": self.audits,
            "refits_left": self.refits_left,
        }
        own = {name: values.tolist() for name, values in counts.items()}
        return super().findings() | own | self.belief.findings(self.briefing.buses)

    def _select(self, members: Bool[Tensor, " batch"]) -> None:
        """The consistent model nearest to the fit. If there is none, the history is at fault and is dropped."""
        ball = self.briefing.selection.model_set
        anchor = into_ball(self.belief.x, ball.center, ball.radius)
        self.selector.project(members, anchor)
        if (empty := members & self.selector.empty).any():
            self.selector.forget(empty)
            self.selector.project(empty, anchor)
            self.refits_left = torch.where(empty, self.settings.refits, self.refits_left)
        self.adopt()

    def _study(
        self,
        change: Float[Tensor, "batch 2 n"],
        v: Float[Tensor, "batch n"],
        contradicted: Bool[Tensor, " batch"],
    ) -> Bool[Tensor, " batch"]:
        """Take in one step, and return the members that have a new fit."""
        predicted = response(self.belief.x, change[:, 1])
        renewed = torch.zeros_like(contradicted)
        watched = ~self.learning
        suspect = self.watch.unusual(change[:, 0] - predicted, watched)
        outside = torch.maximum(v - self.terms.v_max, self.terms.v_min - v) > self._margin_kv2
        suspect = suspect | ((contradicted | outside.any(-1)) & (self.rested <= self.t) & watched)

        if (self.learning | self.auditing).any():
            step = torch.cat([change, self.instrument[:, None]], 1)
            large = predicted.abs().amax(-1) > SELF_EVIDENT * self._margin_kv2
            useful = (self.instrument.any(-1) | large) & change[:, 0].isfinite().any(-1)
            self.audit.append(judged := self.auditing & useful, step)
            # Meter noise cancels only between consecutive steps, so short pauses are logged too.
            self.paused = (self.paused + 1) * ~useful
            self.log.append(self.learning & (self.paused <= self._longest_pause), step)
            full = self.settings.amplitude * self._reach.norm(dim=-1)
            self.spent = self.spent + self.learning * (
                self.instrument.norm(dim=-1) / full
            ).square().clamp_max(1)
            for member in _numbers(judged & torch.isin(self.audit.count, self._looks)):
                self._judge(member)
            renewed = self.learning & ((self.log.count >= self.next_fit) | self.cornered)
            for member in _numbers(renewed):
                self._refit(member)
        if suspect.any():
            # An audit under way yields only to a larger jump, at a line that it is not aimed at.
            (size, line), largest = self.watch.jump.max(-1), self.cause.amax(-1)
            aimed = SUSPECT * self.cause.gather(1, line[:, None])[:, 0] >= largest
            busy = self.auditing & (aimed | (size <= largest))
            self._start_audits(suspect & ~busy & ~self.learning & (self.refits_left > 0))
        return renewed

    def _refit(self, member: int) -> None:
        steps, count = self.log.of(member), int(self.log.count[member])
        random = stream("topology bootstrap", self.briefing.seed, self.briefing.guesses[member], self.t)
        prior = prior_of(self.briefing, member, self.center[member])
        start = on_host(self.belief.x[member])
        if self.cornered[member]:
            order = random.permutation(len(start))
            start = start[order][:, order]
            self.redraws = with_member(self.redraws, member, self.redraws[member] + 1)
        if (fit := identify(steps, prior, start, random)) is not None:
            self.belief.adopt(member, fit)
            self.watch.aim(member, fit.parent, np.isfinite(steps.dv).any(0))
        self.refits_left = with_member(self.refits_left, member, self.refits_left[member] - 1)
        error, settings = float(self.belief.error[member]), self.settings
        left = settings.max_steps - float(self.spent[member])
        wait = max(1, min((GROWTH - 1) * len(steps.u), left))
        self.next_fit = with_member(self.next_fit, member, float(count + int(wait)))
        if error <= settings.accuracy or left <= 0 or self.refits_left[member] <= 0:
            self.learning = with_member(self.learning, member, 0.0)
        elif error < 1:
            largest = max(settings.amplitude, settings.max_amplitude)
            self.amplitude = with_member(
                self.amplitude, member, min(GROWTH * float(self.amplitude[member]), largest)
            )

    def _start_audits(self, members: Bool[Tensor, " batch"]) -> None:
        self.audit.clear(members)
        self.auditing, self.audits = self.auditing | members, self.audits + members
        self.onset = torch.where(members, self.t, self.onset)
        self.cause = torch.where(members[:, None], self.watch.jump, self.cause)
        self.rested = torch.where(members, self.t + HALF_LIFE, self.rested)
        for member in _numbers(members):
            random = stream("audit", self.briefing.seed, self.briefing.guesses[member], self.t)
            jump, parent = on_host(self.watch.jump[member]), on_host(self.belief.parent[member])
            controlled = on_host(self._reach.expand_as(self.q)[member] > 0)
            direction = audit_direction(jump, parent, controlled, random.uniform(-1, 1, len(jump)))
            self.direction = with_member(self.direction, member, direction)

    def _judge(self, member: int) -> None:
        steps, belief = self.audit.of(member), self.belief
        above = on_host(self.watch.above[member])
        above = np.where(above == len(above), -1, above)
        verdict = judge(
            steps,
            on_host(belief.x[member]),
            above,
            float(belief.entry_ohm[member]),
            self.settings.false_alarm,
        )
        if verdict.refuted or verdict.cleared or len(steps.u) == LOOKS[-1]:
            self.auditing = with_member(self.auditing, member, 0.0)
        if not verdict.refuted:
            return
        onset = int(self.onset[member])
        evidence = np.maximum(on_host(self.cause[member]), verdict.surprise)
        belief.note_change(member, self.t, onset, suspects(evidence), above)
        self.selector.forget(with_member(torch.zeros_like(self.learning), member, 1.0), self.t - onset + 1)
        self.log.restart(member, steps)
        self.redraws = with_member(self.redraws, member, 0.0)
        self.center = with_member(self.center, member, belief.x[member])
        self.amplitude = with_member(self.amplitude, member, float(self.settings.amplitude))
        self.learning = with_member(self.learning, member, 1.0)
        self.next_fit, self.spent = (
            with_member(self.next_fit, member, 0.0),
            with_member(self.spent, member, 0.0),
        )
