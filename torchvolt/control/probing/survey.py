"""The spell of probing at every bus, from which a member's grid is fitted."""

from dataclasses import replace

from jaxtyping import Bool, Float
from torch import Tensor

from torchvolt.control.briefing import Briefing
from torchvolt.control.probing.excitation import reach_of
from torchvolt.control.probing.fit import Fit, identify, prior_of, unexplored_draw
from torchvolt.control.probing.samples import StepLog, Steps, on_host, with_member
from torchvolt.control.state import Stateful
from torchvolt.seeds import stream

# Each fit waits for this many times the steps of the last, and raises the amplitude alike.
GROWTH = 1.25
LONGEST_PAUSE = 8


class Survey(Stateful):
    """The `active` members probe until their fit is good enough, or `spent` reaches `probe.max_steps`.

    A wrong model can call a violation unavoidable, and so forbid the probes that would correct it. A member
    so `cornered` draws another model that explains the same steps, at most n times a survey.
    """

    STATE = ("active", "log", "center", "amplitude", "spent", "next_fit", "paused", "cornered", "redraws")

    def __init__(self, briefing: Briefing) -> None:
        self._briefing, self._settings = briefing, briefing.probe
        self.center = briefing.x_initial.detach()
        batch, n, _ = self.center.shape
        self.log = StepLog(self.center[:, 0], max(self._settings.max_steps, 4 * n))
        self.spent = self.center.new_zeros(batch)
        self.amplitude = self.spent + self._settings.amplitude
        self.next_fit = self.paused = self.redraws = self.spent.long()
        self.cornered = self.spent.bool()
        self.active = self.cornered | (self._settings.refits > 0)
        self._full_mvar = self._settings.amplitude * reach_of(briefing).norm(dim=-1)
        # Meter noise cancels only between consecutive steps, so with it short pauses are logged too.
        self._longest_pause = LONGEST_PAUSE if briefing.noise_kv2 else 0

    def corner(self, members: Bool[Tensor, " batch"]) -> None:
        self.cornered = members & self.active & (self.redraws < self.center.shape[1])

    def record(
        self, step: Float[Tensor, "batch 3 n"], useful: Bool[Tensor, " batch"]
    ) -> Bool[Tensor, " batch"]:
        """Log a step, and return the members that are due for a fit."""
        self.paused = (self.paused + self.active) * ~(useful & self.active)
        self.log.append(self.active & (self.paused <= self._longest_pause), step)
        self.spent = self.spent + self.active * (
            step[:, 2].norm(dim=-1) / self._full_mvar
        ).square().clamp_max(1)
        return self.active & ((self.log.count > self.next_fit) | self.cornered)

    def fit(self, member: int, start: Float[Tensor, "n n"], t: int) -> Fit | None:
        """Fit one member from `start`, and decide how it goes on."""
        briefing, settings, steps, x = self._briefing, self._settings, self.log.of(member), on_host(start)
        random = stream("survey", briefing.seed, briefing.guesses[member], t)
        prior = prior_of(briefing, member, self.center[member])
        fit = identify(steps, prior, x, random)
        if fit is not None and self.cornered[member]:
            fit = replace(fit, x=fit.x + unexplored_draw(steps.u, prior, random))
            self.redraws = with_member(self.redraws, member, self.redraws[member] + 1)

        error, left = 1.0 if fit is None else fit.error, settings.max_steps - float(self.spent[member])
        wait = max(1, int(min((GROWTH - 1) * len(steps.u), left)))
        self.next_fit = with_member(self.next_fit, member, self.log.count[member] + wait - 1)
        if error <= settings.accuracy or left <= 0:
            self.active = with_member(self.active, member, False)
        elif error < 1:
            raised = (GROWTH * self.amplitude[member]).clamp_max(
                max(settings.amplitude, settings.max_amplitude)
            )
            self.amplitude = with_member(self.amplitude, member, raised)
        return fit

    def restart(self, member: int, steps: Steps, center: Float[Tensor, "n n"]) -> None:
        """Begin again from these steps alone, expecting a grid near `center`."""
        self.log.restart(member, steps)
        fresh = {"active": True, "center": center, "amplitude": self._settings.amplitude, "cornered": False}
        for name, value in (fresh | dict.fromkeys(("spent", "next_fit", "paused", "redraws"), 0)).items():
            setattr(self, name, with_member(getattr(self, name), member, value))
