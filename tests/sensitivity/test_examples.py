"""Each worked study, cut down to a few steps, improves on its starting point."""

import runpy
from pathlib import Path

import numpy as np
import torch

from tests.sensitivity import cases
from torchvolt.grid.feeder import triangle_norm
from torchvolt.studies.scenario import prepare


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))


def cost(study, experiment, **options):
    scenario = prepare(study.feeder, study.trace, experiment, study.guesses, **options)
    return scenario.run(study.controller).scores["cost"]


def test_tuning_lowers_the_loss():
    script, study = example("tune_weights"), cases.study()
    tuned, paper = (script["experiment"](weights) for weights in (script["tune"](study, 2), script["PAPER"]))
    assert cost(study, tuned).mean() < cost(study, paper).mean()


def test_placing_keeps_the_budget_and_lowers_the_loss():
    script, study, even = example("place_capacity"), cases.study(controller="known"), np.full(6, 0.06)
    placed = script["place"](study, even, 2)
    np.testing.assert_allclose(placed.sum(), even.sum())
    assert cost(study, script["experiment"](placed)) < cost(study, script["experiment"](even))


def test_ascent_stays_in_the_model_set_and_raises_the_cost():
    study = cases.study()
    worst, x = example("worst_guess")["ascend"](study, 3), study.feeder.X
    assert min(worst.min(), torch.linalg.eigvalsh(worst).min()) > -1e-4
    assert triangle_norm(worst - x) < triangle_norm(x) + 1e-4
    assert cost(study, study.experiment, x_initial=worst) > cost(study, study.experiment).max()
