"""A six-bus feeder on which SEL updates, limits bind and a run takes milliseconds."""

from dataclasses import replace
from functools import cache

import torch

from torchvolt.control.settings import ControlSettings, LimitSettings, OracleSettings
from torchvolt.grid.feeder import Feeder
from torchvolt.grid.sce import sce56
from torchvolt.grid.synthetic import synthetic_day
from torchvolt.grid.trace import Trace
from torchvolt.io.traces import load_trace
from torchvolt.seeds import stream
from torchvolt.studies.experiment import Experiment
from torchvolt.studies.sensitivity import Checking, Study

QUICK = Checking(each=False, reach=None)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@cache
def sce_day(folder=None):
    return synthetic_day(sce56()) if folder is None else load_trace(folder, sce56())


def abridged(day, start):
    """25 samples, and then enough of the day to span 𝒱par. Copying all of it would take most of each run."""
    kept = [*range(start, start + 25), *range(0, day.steps, 50)]
    return replace(day, **{name: getattr(day, name)[:, kept] for name in ("p_mw", "q_mvar", "pv_mw")})


def feeder():
    x_ohm, load = tensor([2.0, 3.0, 1.5, 4.0, 2.5, 3.5]), torch.full((6,), 0.3, dtype=torch.float64)
    buses, parent = (2, 3, 4, 5, 6, 7), (-1, 0, 1, 0, 3, -1)
    return Feeder("six", buses, 1, parent, 12.0, 0.8 * x_ohm, x_ohm, load, 0.3 * load, load)


def trace(steps=14):
    random = stream("test trace", 0)
    load = 0.25 + 0.004 * tensor(random.standard_normal((1, steps, 6))).cumsum(1)
    pv = 0.02 + 0.004 * tensor(random.random((1, steps, 6)))
    return Trace(pv - load, -0.3 * load, 6.0, "test trace", pv_mw=pv)


def experiment(limits=None, oracle=None, **changes):
    control = ControlSettings(
        LimitSettings(**{"q_max": 0.06, "v_min_pu": 0.98} | (limits or {})),
        OracleSettings(**{"eta": 1.5, "beta": 20.0, "p_v": 0.1, "p_u": 10.0} | (oracle or {})),
    )
    return Experiment(control, **changes)


def study(limits=None, oracle=None, **changes):
    return replace(Study(feeder(), trace(), experiment(limits, oracle), guesses=2), **changes)
