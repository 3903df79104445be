"""Seeded small feeders with short, lively traces."""

from dataclasses import replace

import torch

from torchvolt.control.settings import ControlSettings
from torchvolt.grid.feeder import Feeder
from torchvolt.grid.trace import Trace
from torchvolt.studies.experiment import Experiment


def draws(seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape: torch.rand(*shape, generator=generator, dtype=torch.float64)


def small_feeder(seed, n=7):
    rand = draws(seed)
    parent = tuple(int(rand(1) * (i + 1)) - 1 for i in range(n))
    return Feeder("small", tuple(range(2, n + 2)), 1, parent, 12.0, 1 + rand(n), 1 + 3 * rand(n), *rand(3, n))


def small_trace(feeder, seed, steps=80):
    """One swing through both voltage limits, with jitter."""
    rand = draws(seed + 1000)
    swing = torch.sin(torch.linspace(0, 6.3, steps, dtype=torch.float64))[:, None]
    p = (swing * (0.5 + rand(feeder.n)) + 0.05 * rand(steps, feeder.n))[None]
    return Trace(p * 20 / (p @ feeder.R).abs().max(), torch.zeros_like(p), 6.0, "a test")


def experiment(**changes):
    """An experiment, from any mix of its own fields and those of its control settings."""
    control = {key: changes.pop(key) for key in list(changes) if key in ControlSettings.__dataclass_fields__}
    return replace(Experiment(ControlSettings(**control)), **changes)
