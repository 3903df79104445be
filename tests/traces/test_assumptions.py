import math

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from tests.traces.helpers import random_feeder
from torchvolt.errors import InputError
from torchvolt.grid.sce import sce56
from torchvolt.io.traces import load_trace
from torchvolt.studies.assumptions import check_assumptions, log10_mistake_bound, observed_eta, q_needed

X = torch.tensor([[2.0, 2.0], [2.0, 4.0]], dtype=torch.float64)
VPAR = torch.tensor([[144.0, 144.0], [146.0, 153.0]], dtype=torch.float64)


def test_figures_of_the_measured_day(measured_folder):
    feeder, day = sce56(), load_trace(measured_folder)
    vpar = feeder.linear_voltage(day.p_mw, day.q_mvar)
    report = check_assumptions(
        feeder.X, vpar, v_min=11.4**2, v_max=12.6**2, q_min=-0.24, q_max=0.24, eta=8.65, epsilon=0.1
    )
    assert report.x_norm_ohm == pytest.approx(166.73697, abs=5e-6)
    assert report.rho == pytest.approx(0.0140458, abs=5e-8)
    assert report.eta_observed == pytest.approx(8.6265, abs=5e-5)
    assert report.q_needed_mvar == pytest.approx(0.23692, abs=5e-6)
    assert report.q_needed_padded_mvar == pytest.approx(0.46424, abs=5e-6)
    assert report.log10_bound == pytest.approx(2463.05, abs=5e-3)
    assert (report.noise_holds, report.model_holds, report.q_suffices) == (True, True, True)
    assert (report.q_suffices_padded, report.holds) == (False, False)
    low, high = vpar[0].amin(0).sqrt(), vpar[0].amax(0).sqrt()
    assert (round(float(low.min()), 4), feeder.buses[low.argmin()]) == (10.8117, 52)
    assert (round(float(high.max()), 4), feeder.buses[high.argmax()]) == (13.2454, 19)


def need_of_one_step(x, least, most, controlled):
    n = len(x)
    eye, column = np.eye(n), np.ones((n, 1))
    a = np.block([[x, 0 * column], [-x, 0 * column], [eye, -column], [-eye, -column]])
    bounds = [(None, None) if free else (0, 0) for free in controlled] + [(0, None)]
    result = linprog([0] * n + [1], a, np.concatenate([most, -least, np.zeros(2 * n)]), bounds=bounds)
    return result.fun if result.success else math.inf


@pytest.mark.parametrize("seed", range(12))
def test_q_needed_equals_a_program_for_every_step(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 14))
    feeder = random_feeder(n, seed)
    vpar = torch.tensor(144 + rng.normal(size=(25, n)).cumsum(0) @ feeder.R.numpy() * 0.5)
    v_min, v_max = torch.tensor(rng.uniform(138, 142, n)), torch.tensor(rng.uniform(146, 150, n))
    controlled = torch.tensor(rng.random(n) < (1 if seed % 2 else 0.7))
    expected = max(
        need_of_one_step(feeder.X.numpy(), (v_min + 0.5 - v).numpy(), (v_max - 0.5 - v).numpy(), controlled)
        for v in vpar
    )
    assert q_needed(feeder.X, vpar, v_min, v_max, 0.5, controlled) == pytest.approx(expected, rel=1e-7)


def test_q_needed_by_hand():
    assert observed_eta(VPAR) == 9
    assert q_needed(X, VPAR, 140.0, 160.0) == 0
    assert q_needed(X, VPAR, 140.0, 150.0) == pytest.approx(0.5)
    assert q_needed(X, VPAR, -math.inf, 150.0) == pytest.approx(0.5)
    assert q_needed(X, VPAR, 140.0, 150.0, controlled=torch.tensor([True, False])) == pytest.approx(1.5)
    assert q_needed(X, VPAR, 144.0, 150.0, controlled=torch.tensor([True, False])) == math.inf
    assert q_needed(X, VPAR, 140.0, 150.0, controlled=torch.tensor([False, False])) == math.inf
    assert q_needed(X, VPAR, 140.0, 150.0, padding=5.1) == math.inf
    assert q_needed(X * 1e-4, VPAR * 1e-3, 0.14, 0.15) == pytest.approx(5)


@pytest.mark.parametrize(("q_min", "suffices"), [([-0.1, -0.71], True), ([-0.1, -0.69], False)])
def test_limits_that_differ_by_bus_and_sign(q_min, suffices):
    q_min = torch.tensor(q_min, dtype=torch.float64)
    report = check_assumptions(
        X, VPAR, v_min=140.0, v_max=150.0, q_min=q_min, q_max=0.0, eta=1.0, epsilon=0.1
    )
    assert report.q_suffices == suffices
    assert not report.noise_holds


def test_bound_where_a_float_can_hold_it():
    assert 10 ** log10_mistake_bound(2, 0.5, 3.0) == pytest.approx(4 * math.pi * 2 * 3**1.5 / 0.5 * 3 + 1)
    assert log10_mistake_bound(1, 0.5, 3.0) == 0


def test_bad_input_is_named():
    with pytest.raises(InputError, match="v_min must be one number or 2"):
        q_needed(X, VPAR, torch.zeros(3), 150.0)
    with pytest.raises(InputError, match="finite"):
        q_needed(X, VPAR * math.nan, 140.0, 150.0)
