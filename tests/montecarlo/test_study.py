from dataclasses import replace

import pytest
import torch

from tests.montecarlo.cases import WINDOW, inline, small_feeder, small_study, three_days
from torchvolt.control.settings import ControlSettings
from torchvolt.errors import InputError
from torchvolt.grid.trace import stack
from torchvolt.studies.experiment import Switching
from torchvolt.studies.montecarlo import MonteCarlo, Variation
from torchvolt.studies.montecarlo.variation import Days, varied_lines
from torchvolt.studies.scenario import prepare

NOISY = replace(WINDOW, control=ControlSettings(meter_noise=1e-3))
SWITCHED = replace(WINDOW, switching=Switching(30, [((8, 10), (7, 10))]))
BOTH = Variation(days=True, lines=0.2)


def test_a_guess_is_that_member_of_a_run(unbroken):
    scenario = prepare(small_feeder(), three_days(), WINDOW, 5)
    assert unbroken.figures == {name: scenario.run(name).figures() for name in ("known", "chase")}
    assert len(set(unbroken.figures["chase"]["cost"])) == 5
    assert min(unbroken.figures["chase"]["model_updates"]) > 0


@pytest.mark.parametrize(
    ("experiment", "vary", "n"),
    [
        (WINDOW, None, 12),
        (NOISY, None, 12),
        (WINDOW, Variation(days=True), 12),
        (SWITCHED, BOTH, 12),
        (replace(WINDOW, plant="ac"), BOTH, 12),
        (replace(WINDOW, steps=12), BOTH, 55),
    ],
    ids=["plain", "noise", "days", "switching", "ac", "55 buses"],
)
def test_chunks_change_no_bit(experiment, vary, n):
    study = small_study(("known", "li_optimal", "chase"), 3, experiment, vary, n)
    together, alone = inline(study), inline(study, chunk=1)
    assert all(runs.all() for runs in together.finished.values())
    assert together.figures == alone.figures
    assert together.conditions == alone.conditions
    assert (together.v_low_pu["chase"] == alone.v_low_pu["chase"]).all()


def test_a_controller_without_a_guess_runs_once_and_still_pairs(unbroken):
    (cost,) = unbroken.figures["known"]["cost"]
    paired = unbroken.compare("chase", "known", "cost").difference
    assert paired.count == 5
    assert paired.mean == pytest.approx(unbroken.describe("chase", "cost").mean - cost)
    assert list(unbroken.worst_guesses()) == ["chase"]


@pytest.mark.parametrize(("experiment", "vary"), [(NOISY, None), (WINDOW, Variation(lines=0.1))])
def test_it_runs_for_each_guess_where_members_differ(experiment, vary):
    assert len(set(inline(small_study(["known"], 3, experiment, vary)).figures["known"]["cost"])) == 3


def test_defaults_come_from_the_feeder_and_trace_as_given():
    base = prepare(small_feeder(), three_days(), WINDOW, 1).briefing
    varied = small_study(vary=BOTH).scenario([4]).briefing
    assert varied.scale == base.scale
    assert varied.eta == base.eta
    assert torch.equal(varied.oracle.q_max, base.oracle.q_max)
    assert not torch.equal(varied.selection.model_set.center, base.selection.model_set.center)


def test_lines_vary_within_the_spread_by_seed_and_guess():
    feeder = small_feeder()
    varied = varied_lines(feeder, 0.2, 0, range(50))
    factors = torch.stack([varied.r_ohm / feeder.r_ohm, varied.x_ohm / feeder.x_ohm])
    assert 0.8 <= factors.min() < 0.81
    assert 1.19 < factors.max() <= 1.2
    assert len(factors.unique()) == factors.numel()
    assert torch.equal(varied_lines(feeder, 0.2, 0, [7]).x_ohm[0], varied.x_ohm[7])
    assert not torch.equal(varied_lines(feeder, 0.2, 1, [7]).x_ohm[0], varied.x_ohm[7])
    plain = replace(feeder, r_ohm=varied.r_ohm, x_ohm=varied.x_ohm)
    p, q = three_days().p_mw, three_days().q_mvar
    torch.testing.assert_close(varied.X, plain.X)
    torch.testing.assert_close(varied.linear_voltage(p, q), plain.linear_voltage(p, q))


def test_days_are_drawn_from_a_long_trace_or_a_batch():
    trace = three_days()
    batch = stack([replace(trace.window(97 * k, 97), start_s=0.0) for k in range(3)])
    for source in (trace, batch):
        days = Days(small_feeder(), source, 0)
        assert {days.number(k) for k in range(20)} == {0, 1, 2}
        assert all(torch.equal(days.of(k).p_mw[0], batch.p_mw[days.number(k)]) for k in range(20))
    studies = (
        MonteCarlo(small_feeder(), t, WINDOW, ["uncontrolled"], 8, Variation(True)) for t in (trace, batch)
    )
    first, second = map(inline, studies)
    assert first.figures == second.figures
    assert len(set(first.figures["uncontrolled"]["cost"])) == len(set(first.conditions["day"])) > 1


def test_a_synthetic_day_is_replaced_by_new_ones():
    days = Days(small_feeder(), replace(three_days().window(0, 97), synthetic=True), 0)
    assert not torch.equal(days.of(0).p_mw, days.of(1).p_mw)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: small_study(batch=0), "batch must be"),
        (lambda: small_study([]), "controllers is empty"),
        (lambda: small_study(["chaser"]), "choose from"),
        (lambda: Variation(lines=1.0), "vary.lines"),
        (lambda: small_study(experiment=replace(WINDOW, steps=90), vary=BOTH), "of the 97 samples"),
        (lambda: MonteCarlo(small_feeder(), three_days().window(0, 150), vary=BOTH), "two whole days"),
        (lambda: MonteCarlo(small_feeder(), stack([three_days()] * 2)), "set vary.days"),
        (lambda: MonteCarlo(varied_lines(small_feeder(), 0.1, 0, [0, 1]), three_days()), "one set of lines"),
    ],
)
def test_a_bad_study_is_refused_before_it_runs(build, message):
    with pytest.raises(InputError, match=message):
        build()
