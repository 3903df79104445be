"""What the paper proves, on seeded random trees."""

import itertools
from dataclasses import replace

import pytest
import torch

from tests.small import draws, experiment, small_feeder, small_trace
from torchvolt.control.oracle import solve_two_stage
from torchvolt.control.settings import LimitSettings, OracleSettings, SelectorSettings
from torchvolt.grid.feeder import triangle_norm
from torchvolt.grid.trace import Trace
from torchvolt.solvers.backends import make_backend
from torchvolt.solvers.problems import OracleProblem, Status
from torchvolt.studies.experiment import PriorSettings, Switching
from torchvolt.studies.recording import Record
from torchvolt.studies.scenario import prepare


def scenario(seed, guesses=3, **changes):
    feeder = small_feeder(seed, 3 + seed % 8)
    return prepare(feeder, small_trace(feeder, seed), experiment(**changes), guesses)


def worst_miss(run, arrays, member, steps):
    v, q = (12 * arrays["v_pu"][member, :steps]) ** 2, arrays["q_mvar"][member, :steps]
    mine = (arrays["x_hat_run"] == member) & (arrays["x_hat_step"] < steps)
    vpar, box = v - q @ arrays["x_hat"][mine][-1], run.briefing.selection
    level = (vpar - vpar.clamp(box.vpar_min, box.vpar_max)).abs().max()
    return max(level, vpar.diff(dim=0).abs().max() - run.briefing.eta)


VARIANTS = {
    "paper": {},
    "sampled": {"selector": SelectorSettings(recent=3, sampled=4)},
    "capped": {"selector": SelectorSettings(memory=16)},
    "two_stage": {"oracle": OracleSettings(two_stage=True)},
    "partial_control": {"limits": LimitSettings(no_control=[3])},
    "unobserved": {"unobserved": [2]},
    "noisy": {"meter_noise": 1e-4},
    "priors": {"prior": PriorSettings(known_topology=[2, 3, 4], known_lines=[2], dominant_diagonal=True)},
}


@pytest.mark.parametrize(
    ("seed", "variant"), [*((seed, "paper") for seed in range(8)), *enumerate(VARIANTS, 12)]
)
def test_the_model_error_never_rises(seed, variant):
    outcome = scenario(seed, **VARIANTS[variant]).run("chase")
    assert outcome.arrays["model_error"].diff(dim=0).max() <= 1e-5
    assert (outcome.scores["model_error_final"] < outcome.scores["model_error_initial"]).any()
    for trouble in ("empty_sets", "failed_updates", "failed_actions"):
        assert outcome.findings[trouble] == [0, 0, 0]


@pytest.mark.parametrize("seed", range(3, 6))
def test_each_update_agrees_with_the_whole_history(seed):
    run = scenario(seed)
    arrays = run.run("chase", Record(models=True)).arrays
    assert torch.linalg.eigvalsh(arrays["x_hat"]).min() >= -1e-4
    assert arrays["x_hat"].min() >= -1e-7
    for member, step in zip(arrays["x_hat_run"].tolist(), arrays["x_hat_step"].tolist(), strict=True):
        assert step == 0 or worst_miss(run, arrays, member, step + 1) <= 1e-6
    assert worst_miss(run, arrays, 0, 79) <= 0.05


@pytest.mark.parametrize("seed", range(8))
def test_an_action_without_slack_is_safe_for_every_model_within_rho(seed):
    # A dear action does no more than the limits demand, so that the margin is put to the test.
    oracle = OracleSettings(eta=6.0, epsilon=2.0, p_v=0.0, p_u=1e3)
    briefing = scenario(seed, 20, oracle=oracle, limits=LimitSettings(q_max=1.0)).briefing
    terms, x_hat, n = briefing.oracle, briefing.x_initial, len(briefing.buses)
    v = 144 + (9 + 2 * draws(seed)(20, n)) * torch.tensor([[1], [-1]]).repeat(10, 1)
    solution = solve_two_stage(make_backend("native"), OracleProblem(terms, x_hat, v, 0 * v, briefing.eta))
    safe = (solution.slack == 0) & (solution.status == Status.SOLVED)
    margins = []
    for v_now, model, u in zip(v[safe], x_hat[safe], solution.u[safe], strict=True):
        for bus, sign in itertools.product(range(n), (1, -1)):
            # The worst model for a bus moves its row and column along u.
            error = torch.zeros_like(model)
            error[bus] = error[:, bus] = sign * terms.rho * u / u.norm()
            assert float(triangle_norm(error)) == pytest.approx(float(terms.rho))
            v_next = v_now + (model + error) @ u + sign * briefing.eta
            margins.append(torch.minimum(terms.v_max - v_next, v_next - terms.v_min).min())
    assert abs(min(margins)) < 1e-6


@pytest.mark.parametrize("name", ["chase", "fixed", "chase_partial"])
@pytest.mark.parametrize("seed", [4, 6])
def test_a_batch_equals_its_members_run_alone(seed, name):
    together = scenario(seed, meter_noise=1e-4).run(name)
    for guess in (0, 2):
        alone = scenario(seed, [guess], meter_noise=1e-4).run(name)
        assert torch.equal(alone.arrays["q_mvar"][0], together.arrays["q_mvar"][guess])
        assert alone.scores["mistakes"] == together.scores["mistakes"][guess]


def test_each_member_may_live_through_its_own_day():
    feeder = small_feeder(1)
    days = [small_trace(feeder, seed) for seed in (1, 2)]
    both = Trace(torch.cat([day.p_mw for day in days]), torch.cat([day.q_mvar for day in days]), 6.0, "two")
    fixed = experiment(oracle=OracleSettings(eta=5.0), limits=LimitSettings(q_max=0.3))
    together, alone = (
        prepare(feeder, both, fixed, 2).run("known"),
        prepare(feeder, days[1], fixed, 2).run("known"),
    )
    assert len(alone.scores["cost"]) == 1
    assert together.scores["cost"][1] == pytest.approx(float(alone.scores["cost"]), rel=1e-9)
    assert together.scores["cost"][0] != together.scores["cost"][1]


def test_scores_follow_their_definitions_across_blocks():
    feeder = small_feeder(2)
    run = prepare(feeder, small_trace(feeder, 2, 257), experiment(limits=LimitSettings(q_max=0.02)), 1)
    outcome, terms = run.run("fixed"), run.briefing.oracle
    v, q = (12 * outcome.arrays["v_pu"][0]) ** 2, outcome.arrays["q_mvar"][0]
    outside = torch.maximum(v - 12.6**2, 11.4**2 - v)
    cost = 0.1 * ((v[1:] - 144) ** 2).sum(1) + terms.p_u[0, 0, 0] * (q.diff(dim=0) ** 2).sum(1)
    torch.testing.assert_close(v, q @ feeder.X + run.vpar[0])
    assert outcome.scores["mistakes"] == (outside.amax(1) > 0.05).sum() > 0
    assert outcome.scores["mistakes_strict"] == (outside.amax(1) > 0).sum()
    assert float(outcome.scores["avg_violation_kv2"]) == pytest.approx(float(outside[outside > 0.05].mean()))
    assert float(outcome.scores["max_violation_kv2"]) == pytest.approx(float(outside.max()))
    assert float(outcome.scores["cost"]) == pytest.approx(float(cost.mean()))


def test_an_empty_set_is_counted_and_the_run_goes_on():
    outcome = scenario(4, oracle=OracleSettings(eta=0.01)).run("chase")
    assert min(outcome.findings["empty_sets"]) > 0
    assert outcome.findings["failed_updates"] == [0, 0, 0]
    assert outcome.arrays["q_mvar"].isfinite().all()


def test_learning_eta_brings_the_pair_closer_to_the_truth():
    run = scenario(5, selector=SelectorSettings(learn_eta=True))
    outcome, eta, delta = run.run("chase"), run.briefing.eta, run.briefing.selector.delta
    learned = eta.new_tensor(outcome.findings["eta_final"])
    before = torch.hypot(outcome.scores["model_error_initial"], delta * eta)
    assert (learned > 0).all()
    assert (torch.hypot(outcome.scores["model_error_final"], delta * (eta - learned)) < before).all()


def test_known_follows_a_switched_grid():
    feeder = replace(small_feeder(0, 4), parent=(-1, 0, 1, 2))
    switching = Switching(40, [((4, 5), (2, 5))])
    run = prepare(feeder, small_trace(feeder, 0), experiment(switching=switching, start=10), 1)
    arrays = run.run("known", Record(models=True)).arrays
    assert arrays["x_hat_step"].tolist() == [0, 30]
    assert triangle_norm(arrays["x_hat"][1] - replace(feeder, parent=(-1, 0, 1, 0)).X) < 1e-12


@pytest.mark.parametrize("name", ["chase", "known", "droop"])
def test_the_per_unit_result_does_not_depend_on_the_base_values(name):
    feeder = small_feeder(3)
    trace, shrink = small_trace(feeder, 3, 40), (0.4 / 12) ** 2
    low = replace(feeder, base_kv=0.4, r_ohm=feeder.r_ohm * shrink * 50, x_ohm=feeder.x_ohm * shrink * 50)
    medium = prepare(feeder, trace, guesses=1).run(name).arrays
    scaled = prepare(low, replace(trace, p_mw=trace.p_mw / 50), guesses=1).run(name).arrays
    torch.testing.assert_close(scaled["v_pu"], medium["v_pu"], atol=1e-6, rtol=0)
    torch.testing.assert_close(scaled["q_mvar"] * 50, medium["q_mvar"], atol=1e-5, rtol=0)
