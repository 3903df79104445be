"""Small grids with quiet traces, on which a survey takes a few dozen steps."""

import torch

from tests.small import draws, experiment, small_feeder
from torchvolt.control.settings import LimitSettings, OracleSettings
from torchvolt.grid.feeder import triangle_norm
from torchvolt.grid.trace import Trace
from torchvolt.studies.experiment import Switching
from torchvolt.studies.scenario import prepare

FEEDER = small_feeder(3, 9)


def quiet_trace(feeder, steps, level_kv2=-9.0, seed=0):
    """A load that takes the far end `level_kv2` from nominal, and wanders a little at each bus."""
    rand = draws(seed + 500)
    p = (0.5 + rand(feeder.n)) * (1 + 0.002 * (rand(steps, feeder.n) - 0.5).cumsum(0))
    p = (p * level_kv2 / (p @ feeder.R).max())[None]
    return Trace(p, 0.3 * p, 6.0, "a test")


def scenario(feeder=FEEDER, steps=60, guesses=2, trace=None, **changes):
    changes = {"limits": LimitSettings(q_max=0.5), "oracle": OracleSettings(eta=4.0)} | changes
    return prepare(feeder, trace or quiet_trace(feeder, steps), experiment(**changes), guesses)


def switching(step):
    """The deepest bus moves to the substation."""
    bus = int(FEEDER.X.diagonal().argmax())
    label = FEEDER.buses[bus]
    return Switching(step, [((FEEDER.upstream[bus], label), (FEEDER.substation, label))])


def relative_error(outcome, feeder=FEEDER):
    return float((outcome.scores["model_error_final"] / triangle_norm(feeder.X)).max())


def drive(controller, plant, steps, read=lambda t, v_pu: v_pu):
    """The set-points of a run by hand, in which `read` may tamper with the readings."""
    asked = []
    for t in steps:
        v_pu = plant.voltage(t, controller.q).sqrt() / controller.briefing.base_kv
        asked.append(controller.step(read(t, v_pu)))
    return torch.stack(asked, 1)
