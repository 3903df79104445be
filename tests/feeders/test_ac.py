from dataclasses import replace

import pytest
import torch

from tests.feeders.cases import MATPOWER, network, run
from torchvolt.errors import InputError
from torchvolt.grid import ac
from torchvolt.grid.ac import AcPlant, VoltageCollapse, ac_flow, nominal_flow
from torchvolt.grid.build import Bus, Line, build_feeder
from torchvolt.grid.plant import Plant
from torchvolt.grid.sce import sce56
from torchvolt.grid.trace import Trace
from torchvolt.io.feeders import load_feeder


def uniform(*shape, seed=0):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def day(feeder, steps=5, days=1):
    p = (
        uniform(days, steps, feeder.n, seed=1) * feeder.pv_mw
        - uniform(days, steps, feeder.n) * feeder.load_mw
    )
    return Trace(p, -uniform(days, steps, feeder.n) * feeder.load_mvar, 6.0, "a test day")


def two_buses(load_mw):
    return build_feeder("two", [Line(0, 1, 3.0, 4.0)], {0: 1.0}, 10.0, [Bus(1, load_mw)])


@pytest.mark.parametrize("load_mw", [0.0, 1.0, -8.0, 6.2])
def test_two_buses_have_their_closed_form_up_to_the_nose_at_6_25_mw(load_mw):
    half = 50 - 3 * load_mw
    v = half + (half**2 - 25 * load_mw**2) ** 0.5
    flow = nominal_flow(two_buses(load_mw))
    assert float(flow.v_pu) == pytest.approx(v**0.5 / 10, abs=1e-8)
    assert flow.loss_kw == pytest.approx(3e3 * load_mw**2 / v, rel=1e-7)


@pytest.mark.parametrize("load_mw", [6.26, 100.0, 1e200, -1e6])
def test_past_the_nose_there_is_no_solution(load_mw):
    with pytest.raises(VoltageCollapse, match="no solution"):
        nominal_flow(two_buses(load_mw))


def test_twenty_times_the_load_suggests_the_units():
    feeder = load_feeder(MATPOWER / "case33bw.m")
    with pytest.raises(InputError, match=r"no solution at the nominal load of 74\.3 MW.*units.*kW"):
        nominal_flow(replace(feeder, load_mw=20 * feeder.load_mw, load_mvar=20 * feeder.load_mvar))


def test_the_plant_equals_pandapower_under_control():
    net = network("create_cigre_network_mv")
    feeder = load_feeder(net)
    trace, q = day(replace(feeder, pv_mw=feeder.pv_mw + 0.8)), uniform(2, feeder.n) - 0.5
    plant = AcPlant(feeder, trace)
    assert isinstance(plant, Plant)
    net.load = net.load.iloc[: feeder.n].assign(bus=feeder.buses, p_mw=-trace.p_mw[0, 3].numpy())
    for v, control in zip(plant.voltage(3, q), q, strict=True):
        net.load["q_mvar"] = -(trace.q_mvar[0, 3] + control).numpy()
        expected = run(net).res_bus.vm_pu[list(feeder.buses)].to_numpy()
        assert (v.sqrt() / feeder.base_kv).numpy() == pytest.approx(expected, abs=1e-9)


def test_a_member_is_bitwise_independent_of_its_batch():
    feeder = sce56()
    trace = day(feeder, days=7)
    q = (uniform(7, feeder.n) - 0.6) * torch.logspace(-4, -0.3, 7, dtype=torch.float64)[:, None]
    together = AcPlant(feeder, trace).voltage(2, q)
    for k in range(7):
        alone = AcPlant(feeder, replace(trace, p_mw=trace.p_mw[k : k + 1], q_mvar=trace.q_mvar[k : k + 1]))
        assert torch.equal(alone.voltage(2, q[k : k + 1])[0], together[k])


def test_chunks_and_batched_lines_change_nothing(monkeypatch):
    feeder = sce56()
    trace, factors = day(feeder, steps=7), 0.5 + uniform(3, feeder.n)
    expected = torch.cat(
        [AcPlant(replace(feeder, x_ohm=feeder.x_ohm * f), trace).uncontrolled() for f in factors]
    )
    monkeypatch.setattr(ac, "CHUNK", 2 * 3 * feeder.n)
    plant = AcPlant(replace(feeder, x_ohm=feeder.x_ohm * factors), trace)
    assert torch.equal(plant.uncontrolled(), expected)
    at_rest = plant.voltage(6, torch.zeros(1, feeder.n, dtype=torch.float64))
    assert torch.allclose(at_rest, expected[:, 6], rtol=1e-10, atol=0)
    assert plant.true_model(0).shape == (3, 55, 55)


def test_a_collapse_names_its_members_and_step(monkeypatch):
    feeder = sce56()
    trace, q = day(feeder), torch.zeros(4, feeder.n, dtype=torch.float64)
    q[1], q[3, 5] = -5, torch.nan
    with pytest.raises(VoltageCollapse, match=r"step 2 .*member 1, 3") as caught:
        AcPlant(feeder, trace).voltage(2, q)
    assert (caught.value.members, caught.value.step) == ((1, 3), 2)
    monkeypatch.setattr(ac, "CHUNK", 2 * feeder.n)
    trace.p_mw[0, 3] = -10
    with pytest.raises(VoltageCollapse, match="at step 3 of a test day"):
        AcPlant(feeder, trace)


def test_a_trace_of_another_feeder_is_refused():
    with pytest.raises(InputError, match="55 buses and the feeder 1"):
        AcPlant(two_buses(1.0), day(sce56()))


def rich_feeder():
    lines = [
        Line("a", 1, 0.5, 2.0, 1.03, 1e-4 - 1e-3j, 1e-4 - 1e-3j),
        Line(1, 2, 1.0, 1.0, 1.0, 2e-3j, 2e-3j),
        Line(3, 1, 2.0, 1.0, 0.98),
        Line("b", 4, 1.0, 3.0),
    ]
    buses = [Bus(k, 1.0, 0.4, 0.5, 3e-3j) for k in (3, 1, 4, 2)]
    return build_feeder("rich", lines, {"a": 1.02, "b": 0.99}, 10.0, buses)


@pytest.mark.parametrize("shunts", [True, False])
def test_gradients_reach_injections_lines_and_taps(shunts):
    feeder = rich_feeder() if shunts else replace(rich_feeder(), shunt_s=None, line_shunt_s=None)
    trace = day(feeder, steps=2)

    def outputs(p, q, control, r, x, ratio):
        grid = replace(feeder, r_ohm=r, x_ohm=x, ratio=ratio)
        plant = AcPlant(grid, replace(trace, p_mw=p, q_mvar=q))
        return plant.voltage(1, control), plant.uncontrolled(), ac_flow(grid, p, q).loss_mw

    x = feeder.x_ohm * (1 + uniform(2, 4))
    inputs = trace.p_mw, trace.q_mvar, uniform(2, 4), feeder.r_ohm, x, feeder.ratio
    inputs = [value.clone().requires_grad_() for value in inputs]
    assert torch.autograd.gradcheck(outputs, inputs, eps=1e-5, atol=1e-6, rtol=1e-6, fast_mode=True)


def test_the_linear_model_is_the_ac_flow_at_light_load():
    feeder = sce56()
    p, q = -1e-4 * feeder.load_mw[None, None], -1e-4 * feeder.load_mvar[None, None]
    assert torch.equal(feeder.linear_voltage(p, q), p @ feeder.R + q @ feeder.X + 144.0)
    assert torch.allclose(ac_flow(feeder, p, q).v_kv2 - 144, feeder.linear_voltage(p, q) - 144, rtol=1e-4)


def test_the_linear_model_follows_sources_taps_and_shunts():
    feeder = rich_feeder()
    idle = torch.zeros(1, 1, 4, dtype=torch.float64)
    exact = ac_flow(feeder, idle, idle).v_kv2
    assert (feeder.linear_voltage(idle, idle) - exact).abs().max() < 0.05 * (exact - 100).abs().max()
    bare = replace(feeder, shunt_s=None, line_shunt_s=None)
    v_pu = bare.linear_voltage(idle, idle).flatten().sqrt() / 10
    assert v_pu.tolist() == pytest.approx([1.02 * 1.03 / 0.98, 1.02 * 1.03, 0.99, 1.02 * 1.03])
