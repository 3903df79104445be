"""The controllers by name."""

from torchvolt.control.baselines import Droop, LiFeasible, LiOptimal, TrueModel, Uncontrolled
from torchvolt.control.briefing import Briefing
from torchvolt.control.controller import Controller
from torchvolt.control.probing.least_squares import LeastSquares
from torchvolt.control.probing.probe import Probe
from torchvolt.control.robust import Chase, ChasePartial, Fixed, Known
from torchvolt.control.steiner import Steiner
from torchvolt.errors import InputError, choose

CONTROLLERS: dict[str, type[Controller]] = {
    kind.name: kind
    for kind in (
        Uncontrolled,
        Known,
        Fixed,
        Chase,
        ChasePartial,
        LiFeasible,
        LiOptimal,
        Droop,
        LeastSquares,
        Probe,
        Steiner,
    )
}


def build_controller(name: str, briefing: Briefing, true_model: TrueModel | None = None) -> Controller:
    """`true_model` reaches only the yardsticks that declare `uses_true_model`."""
    kind = choose("controller", name, CONTROLLERS)
    if not kind.uses_true_model:
        return kind(briefing)
    if true_model is None:
        raise InputError(f"{name} is a yardstick that is told the true X, so it runs in simulation only")
    return kind(briefing, true_model)  # type: ignore[call-arg]
