from dataclasses import replace

import pytest
import torch

from tests.traces.helpers import close, random_feeder
from torchvolt.errors import InputError
from torchvolt.grid.ac import ac_flow
from torchvolt.grid.sce import sce56
from torchvolt.grid.synthetic import synthetic_day, synthetic_days
from torchvolt.grid.trace import stack
from torchvolt.studies.assumptions import observed_eta, q_needed


def in_sce_units(feeder, trace):
    return feeder.linear_voltage(trace.p_mw, trace.q_mvar) * (12 / feeder.base_kv) ** 2


@pytest.mark.parametrize("seed", [0, 123_456_789])
def test_poses_the_papers_problem(seed):
    feeder = sce56()
    day = synthetic_day(feeder, seed)
    assert (day.steps, day.step_s, day.synthetic) == (14_421, 6.0, True)
    assert "synthetic" in day.source
    v = in_sce_units(feeder, day)
    assert v.min() < 11**2
    assert v.max() > 13**2
    assert 8.6 < observed_eta(v) < 8.65
    assert q_needed(feeder.X, v, 11.4**2, 12.6**2) == pytest.approx(0.237, abs=1e-5)
    w = v[0].diff(dim=0).abs().amax(-1)
    assert 0.005 < w.median() < 0.02
    assert 40 < (w > 1).sum() < 400
    load = (day.pv_mw - day.p_mw)[0][:, feeder.load_mw > 0]
    assert torch.linalg.matrix_rank(load[::20], rtol=1e-4) == load.shape[1]


@pytest.mark.parametrize(
    "traits",
    [
        {"n": 1},
        {"n": 2, "pv": True},
        {"n": 12, "loads": False, "base_kv": 0.4},
        {"n": 12, "source_pu": 1.05, "pv": True},
        {"n": 12, "source_pu": 0.96},
        {"n": 12, "r_over_x": 0.0},
        {"n": 12, "r_over_x": 0.2, "pv": True},
        {"n": 12, "r_over_x": 8.0},
        {"n": 120, "pv": True},
    ],
    ids=str,
)
def test_fits_any_feeder(traits):
    feeder = random_feeder(**traits)
    day = synthetic_day(feeder, 3)
    v = in_sce_units(feeder, day)
    assert observed_eta(v) == pytest.approx(8.62, abs=1e-6)
    assert 0 < q_needed(feeder.X * (12 / feeder.base_kv) ** 2, v, 11.4**2, 12.6**2) < float("inf")
    v_pu = ac_flow(feeder, day.p_mw[:, ::40], day.q_mvar[:, ::40])[0].sqrt() / feeder.base_kv
    assert 0.85 < v_pu.min() < 0.94
    assert 1.055 < v_pu.max() < 1.15


def test_the_fit_counts_capacitors():
    feeder = replace(random_feeder(5), shunt_s=torch.full((5,), 0.01j, dtype=torch.complex128))
    assert in_sce_units(feeder, synthetic_day(feeder)).min() < 11**2


def test_per_unit_day_is_the_same_at_any_base_voltage():
    high, low = random_feeder(9, pv=True), random_feeder(9, pv=True, base_kv=0.4)
    low = replace(low, r_ohm=low.r_ohm * 50, x_ohm=low.x_ohm * 50)
    close(in_sce_units(low, synthetic_day(low)), in_sce_units(high, synthetic_day(high)), 1e-6)


def test_a_batch_holds_each_seeds_own_day():
    feeder = random_feeder(3)
    days, alone = synthetic_days(feeder, [4, 5]), synthetic_day(feeder, 5)
    assert days.synthetic
    assert "synthetic" in days.source
    assert torch.equal(days.p_mw[1:], alone.p_mw)
    assert torch.equal(days.pv_mw[1:], alone.pv_mw)
    assert not torch.equal(days.p_mw[0], days.p_mw[1])
    with pytest.raises(InputError, match="must share"):
        stack([alone, alone.window(0, 10)])


def test_a_feeder_without_reactance_is_refused():
    feeder = random_feeder(3)
    with pytest.raises(InputError, match="no reactance"):
        synthetic_day(replace(feeder, x_ohm=0 * feeder.x_ohm))
