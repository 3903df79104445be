"""An experiment made ready to run: the plant on one side, the controllers' briefing on the other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.control.briefing import Briefing, brief
from torchvolt.control.controller import Controller
from torchvolt.control.registry import CONTROLLERS, build_controller
from torchvolt.control.selector import nearest_admissible
from torchvolt.control.sets import model_set_around, random_guesses
from torchvolt.errors import InputError, choose
from torchvolt.grid.ac import AcPlant
from torchvolt.grid.feeder import Feeder
from torchvolt.grid.plant import LinearPlant, Plant
from torchvolt.grid.reconfigure import reconfigure
from torchvolt.grid.scale import Scale
from torchvolt.grid.switched import SwitchedPlant
from torchvolt.grid.trace import Trace
from torchvolt.studies.defaults import with_data_defaults
from torchvolt.studies.experiment import Experiment
from torchvolt.studies.loop import Outcome, simulate
from torchvolt.studies.meters import Meters
from torchvolt.studies.recording import Record

PLANTS: dict[str, Callable[[Feeder, Trace], Plant]] = {"linear": LinearPlant, "ac": AcPlant}
AC_VPAR_MARGIN_KV2 = 0.5


@dataclass(frozen=True, eq=False)
class Scenario:
    """`experiment` has its data defaults filled in. `trace` is the window; `vpar` covers the whole trace."""

    experiment: Experiment
    feeder: Feeder
    trace: Trace
    vpar: Float[Tensor, "days steps n"]
    plant: Plant
    briefing: Briefing

    @property
    def members_differ(self) -> bool:
        """Whether the members have days, lines or settings of their own, beside their guesses."""
        return any(len(x) > 1 for x in (self.vpar, self.briefing.eta, *vars(self.briefing.oracle).values()))

    def controller(self, name: str) -> Controller:
        """A fresh controller. One that uses no guess has one member, unless the members differ otherwise."""
        briefing = self.briefing
        if not choose("controller", name, CONTROLLERS).uses_guess and not self.members_differ:
            briefing = replace(briefing, x_initial=briefing.x_initial[:1], guesses=briefing.guesses[:1])
        return build_controller(name, briefing, self.plant.true_model)

    def run(
        self,
        controller: str | Controller,
        record: Record | None = None,
        *,
        truncate: int | None = None,
        progress: Callable[[int], object] | None = None,
    ) -> Outcome:
        controller = self.controller(controller) if isinstance(controller, str) else controller
        control, unobserved = self.experiment.control, self.feeder.positions(self.experiment.unobserved)
        meters = Meters(float(control.meter_noise), unobserved, control.seed, controller.briefing.guesses)
        return simulate(
            self.plant, controller, meters=meters, record=record, truncate=truncate, progress=progress
        )


def _plants(feeder: Feeder, trace: Trace, experiment: Experiment) -> tuple[Plant, list[Plant]]:
    """The plant over the whole trace, and each of the grids that it passes through."""
    build, switching = choose("plant", experiment.plant, PLANTS), experiment.switching
    if (switching.step is None) != (not switching.moves):
        raise InputError("switching.step and switching.moves go together")
    before = build(feeder, trace)
    if switching.step is None:
        return before, [before]
    after = build(reconfigure(feeder, switching.moves), trace)
    return SwitchedPlant(before, after, switching.step), [before, after]


def _check_batch(feeder: Feeder, trace: Trace, guesses: Sequence[int]) -> None:
    if not guesses or min(guesses) < 0:
        raise InputError("batch must be at least 1, and no guess's number may be negative")
    sizes = {
        "traces": len(trace.p_mw),
        "line sets": max(x.numel() for x in (feeder.r_ohm, feeder.x_ohm)) // feeder.n,
    }
    for kind, size in sizes.items():
        if size not in (1, len(guesses)):
            raise InputError(f"there are {size} {kind} for {len(guesses)} guesses; give one, or one for each")


def prepare(
    feeder: Feeder,
    trace: Trace,
    experiment: Experiment | None = None,
    guesses: int | Sequence[int] = 4,
    *,
    x_initial: Tensor | None = None,
    scale: Scale | None = None,
) -> Scenario:
    """Check everything and build the scenario, for a number of guesses or for the guesses with these numbers.

    `x_initial` [batch, n, n] replaces the random guesses, and `scale` the feeder's own. Any tensor in the
    arguments may ask for gradients; they pass through 𝒳, 𝒱par and the guesses, but not through defaults.
    """
    experiment, scale = experiment or Experiment(), scale or Scale.of_feeder(feeder)
    prior, switching = experiment.prior, experiment.switching
    guesses = range(guesses) if isinstance(guesses, int) else guesses
    if x_initial is not None and x_initial.ndim == 3 and len(x_initial) != len(guesses):
        guesses = range(len(x_initial))
    _check_batch(feeder, trace, guesses)
    feeder.positions(experiment.unobserved)
    window = trace.window(experiment.start, experiment.steps)
    if switching.step is not None and not 0 < switching.step < trace.steps:
        raise InputError(f"switching.step={switching.step} is not inside the trace's {trace.steps} samples")

    plant, grids = _plants(feeder, trace, experiment)
    vpar = plant.uncontrolled()
    if window.steps < trace.steps:
        step = None if switching.step is None else switching.step - experiment.start
        plant, _ = _plants(feeder, window, replace(experiment, switching=replace(switching, step=step)))
    control = with_data_defaults(experiment.control, feeder, vpar, scale)

    margin = prior.vpar_margin
    if margin is None:
        margin = 0.0 if experiment.plant == "linear" else AC_VPAR_MARGIN_KV2 * scale.kv2
    ranges = [
        (day.amin(1), day.amax(1))
        for day in ([vpar] if len(grids) == 1 else [g.uncontrolled() for g in grids])
    ]
    lows, highs = (torch.stack(side) for side in zip(*ranges, strict=True))
    guess_alpha = prior.alpha if prior.guess_alpha is None else prior.guess_alpha
    model_set = model_set_around(
        feeder,
        float(prior.alpha),
        known_lines=prior.known_lines,
        known_topology=prior.known_topology,
        dominant_diagonal=prior.dominant_diagonal,
    )
    if not 0 < guess_alpha <= prior.alpha:
        raise InputError(f"prior.guess_alpha must be positive and at most prior.alpha, got {guess_alpha}")
    if not margin >= 0:
        raise InputError(f"prior.vpar_margin must not be negative, got {margin}")
    if x_initial is None:
        x_initial = random_guesses(
            feeder, guesses, seed=control.seed, sigma=float(prior.sigma), alpha=float(guess_alpha)
        )
    briefing = brief(
        control,
        buses=feeder.buses,
        base_kv=feeder.base_kv,
        scale=scale,
        model_set=model_set,
        x_initial=x_initial,
        vpar=(lows.amin(0) - margin, highs.amax(0) + margin) if prior.vpar else None,
        step_s=trace.step_s,
        guesses=guesses if x_initial.ndim == 3 else guesses[:1],
    )
    if prior.known_lines or prior.known_topology or prior.dominant_diagonal:
        briefing = replace(briefing, x_initial=nearest_admissible(briefing))
    return Scenario(replace(experiment, control=control), feeder, window, vpar, plant, briefing)
