"""When to audit a fit, and the audits under way."""

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchvolt.control.briefing import Briefing
from torchvolt.control.probing.audit import LOOKS, SUSPECT, Verdict, audit_direction, judge
from torchvolt.control.probing.belief import Belief
from torchvolt.control.probing.excitation import reach_of
from torchvolt.control.probing.regression import Buses
from torchvolt.control.probing.samples import StepLog, numbers, on_host, with_member
from torchvolt.control.probing.tree import Parents
from torchvolt.control.state import Stateful
from torchvolt.seeds import stream

# A jump is unusual at this multiple of the line's recent largest, which halves in HALF_LIFE steps.
UNUSUAL = 2.0
HALF_LIFE = 600


class Watch(Stateful):
    """Follows the unpredicted jump in the voltage drop to each bus from the metered bus `above` it.

    An unusual jump starts an audit, of which it is the `cause`. So does any other doubt, from step `rested`.
    """

    STATE = ("active", "above", "peak", "log", "direction", "cause", "onset", "rested", "audits")

    def __init__(self, briefing: Briefing) -> None:
        self._briefing = briefing
        zeros = briefing.x_initial.detach().new_zeros(briefing.x_initial.shape[:2])
        self.peak = self.direction = self.cause = zeros
        # The substation is the extra column n.
        self.above = zeros.long() + zeros.shape[1]
        self.onset = self.rested = self.audits = zeros[:, 0].long()
        self.active, self.log = self.audits.bool(), StepLog(zeros, LOOKS[-1])
        self._looks = self.audits.new_tensor(LOOKS)
        # A change in a drop is made of four readings, which doubles the noise.
        self._floor = (briefing.selector.trigger or 0.0) + 2 * briefing.noise_bound_kv2

    def aim(self, member: int, parent: Parents, metered: Buses) -> None:
        above = parent
        while (blind := (above >= 0) & ~metered[above]).any():
            above = np.where(blind, parent[above], above)
        self.above = with_member(self.above, member, above % (len(parent) + 1))

    def upper_ends(self, member: int) -> Parents:
        above = on_host(self.above[member])
        return np.where(above == len(above), -1, above)

    def look(
        self,
        residual: Float[Tensor, "batch n"],
        watched: Bool[Tensor, " batch"],
        doubted: Bool[Tensor, " batch"],
        belief: Belief,
        t: int,
    ) -> None:
        """Start an audit for each watched member that deserves one."""
        upstream = torch.nn.functional.pad(residual, (0, 1)).gather(1, self.above)
        jump = (residual - upstream).abs_().nan_to_num_()
        unusual = jump.sub(self.peak, alpha=UNUSUAL).amax(-1) > self._floor
        self.peak = torch.maximum(0.5 ** (1 / HALF_LIFE) * self.peak, jump) * watched[:, None]
        if not (members := watched & (unusual | (doubted & (self.rested <= t)))).any():
            return
        # An audit under way yields only to a larger jump, at a line that it is not aimed at.
        (size, line), largest = jump.max(-1), self.cause.amax(-1)
        aimed = SUSPECT * self.cause.gather(1, line[:, None])[:, 0] >= largest
        members = members & ~(self.active & (aimed | (size <= largest)))
        # So soon after the first, a second jump is Π's answer to it, and part of the same event.
        fresh = members & ~(self.active & (t - self.onset < LOOKS[0]))
        self.log.clear(members)
        self.active, self.audits = self.active | members, self.audits + fresh
        self.onset = self.onset.masked_fill(fresh, t)
        self.rested = self.rested.masked_fill(members, t + HALF_LIFE)
        self.cause = torch.where(
            members[:, None], torch.maximum(jump, self.cause * ~fresh[:, None]), self.cause
        )
        for member in numbers(members):
            random = stream("audit", self._briefing.seed, self._briefing.guesses[member], t)
            controlled = on_host(reach_of(self._briefing)[member] > 0)
            noise = random.uniform(-1, 1, len(controlled))
            direction = audit_direction(
                on_host(self.cause[member]), on_host(belief.parent[member]), controlled, noise
            )
            self.direction = with_member(self.direction, member, direction)

    def record(
        self, step: Float[Tensor, "batch 3 n"], useful: Bool[Tensor, " batch"]
    ) -> Bool[Tensor, " batch"]:
        """Log a step, and return the members that are due for a verdict."""
        self.log.append(members := self.active & useful, step)
        return members & torch.isin(self.log.count, self._looks)

    def verdict(self, member: int, belief: Belief) -> Verdict:
        """Judge one member's audit, and end it if that is decisive or the last look."""
        steps, x, entry_ohm = self.log.of(member), on_host(belief.x[member]), float(belief.entry_ohm[member])
        verdict = judge(steps, x, self.upper_ends(member), entry_ohm, self._briefing.probe.false_alarm)
        if verdict.refuted or verdict.cleared or len(steps.u) == LOOKS[-1]:
            self.active = with_member(self.active, member, False)
        return verdict
