from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchvolt.errors import InputError
from torchvolt.grid.ac import nominal_flow
from torchvolt.grid.build import Bus, Line, build_feeder
from torchvolt.grid.reconfigure import reconfigure
from torchvolt.grid.sce import sce56
from torchvolt.io.feeders import load_feeder


def plain(*pairs):
    return [Line(start, end, 1.0, 2.0) for start, end in pairs]


@st.composite
def trees(draw):
    ohm, ratio = st.floats(0, 1), st.sampled_from([1.0, 0.95, 1.04])
    return [
        Line(draw(st.integers(0, k - 1)), k, draw(ohm), draw(ohm), draw(ratio), 1e-4j, 2e-4j)
        for k in range(1, draw(st.integers(2, 9)))
    ]


@settings(max_examples=30, deadline=None, database=None)
@given(trees(), st.randoms(use_true_random=False))
def test_order_and_direction_of_lines_do_not_matter(lines, random):
    shuffled = [
        line.reversed() if random.random() < 0.5 else line for line in random.sample(lines, len(lines))
    ]
    one, other = (build_feeder("tree", these, {0: 1.0}, 10.0) for these in (lines, shuffled))
    assert (one.buses, one.parent) == (other.buses, other.parent)
    assert torch.allclose(nominal_flow(one).v_pu, nominal_flow(other).v_pu, rtol=0, atol=1e-9)
    assert torch.allclose(one.X, other.X)
    assert torch.allclose(one.X, one.X.T)
    assert torch.linalg.eigvalsh(one.X).min() > -1e-12


def test_labels_may_be_text_and_sort_as_people_would():
    feeder = build_feeder("f", plain(("n10", "n2"), ("n2", "sub"), (7, "sub")), {"sub": 1.0}, 10.0)
    assert (feeder.buses, feeder.upstream) == ((7, "n2", "n10"), ("sub", "sub", "n2"))
    assert feeder.X.tolist() == [[4, 0, 0], [0, 4, 4], [0, 4, 8]]


def test_parallel_lines_halve_the_impedance():
    feeder = build_feeder("f", plain((0, 1), (1, 0)), {0: 1.0}, 10.0)
    assert (float(feeder.r_ohm), float(feeder.x_ohm)) == pytest.approx((0.5, 1.0))


def test_a_line_without_impedance_gives_both_buses_one_voltage():
    lines = [*plain((0, 1), (1, 2)), Line(2, 1, 0.0, 0.0)]
    v_pu = nominal_flow(build_feeder("f", lines, {0: 1.0}, 10.0, [Bus(2, 1.0)])).v_pu
    assert v_pu[0] == v_pu[1] < 1


def test_fused_buses_add_their_loads_and_keep_their_labels():
    buses = [Bus(1, 1.0), Bus(2, 2.0), Bus(9, 5.0)]
    feeder = build_feeder("f", plain((9, 2), (1, 3)), {0: 1.0}, 10.0, buses, [(2, 1), (9, 0)])
    assert (feeder.buses, feeder.load_mw.tolist()) == ((1, 3), [3, 0])
    assert feeder.position_of() == {"0": -1, "9": -1, "1": 0, "2": 0, "3": 1}
    assert feeder.positions([2, "3"]) == [0, 1]
    with pytest.raises(InputError, match="no bus 9 below"):
        feeder.positions([9])


@pytest.mark.parametrize(
    ("lines", "substations", "message"),
    [
        (
            plain((1, 2), (2, 3), (3, 1)),
            {1: 1.0},
            "buses 1, 2, 3 form a loop; no line connects bus 4 .*island",
        ),
        (plain((1, 4), (5, 6), (6, 7), (7, 5)), {1: 1.0}, "buses 5, 6, 7 form a loop.*bus 5, 6, 7"),
        (plain((1, 4), (4, 2)), {1: 1.0, 2: 1.0}, "buses 2, 4, 1 join substations 2 and 1"),
        (plain((1, 4), (4, 4)), {1: 1.0}, "line 4-4 joins a bus to itself"),
        (plain((1, 4), (1, "4")), {1: 1.0}, "same number as text"),
        ([Line(1, 4, 1.0, -1.0, name="row 2")], {1: 1.0}, r"1-4 \(row 2\) has a negative"),
        ([Line(1, 4, float("nan"), 1.0)], {1: 1.0}, "not finite"),
        ([*plain((1, 4)), Line(1, 4, 1.0, 1.0, shift_deg=30.0)], {1: 1.0}, "differ in phase shift"),
        (plain((1, 4)), {1: 0.0}, "voltage of substation 1"),
        (plain((1, 4)), {}, "no substation"),
        ([], {4: 1.0}, "no bus below"),
    ],
)
def test_faults_are_named(lines, substations, message):
    with pytest.raises(InputError, match=message):
        build_feeder("f", lines, substations, 10.0, [Bus(4)])


def test_switching_keeps_impedances_positions_and_gradients():
    feeder = sce56()
    feeder.x_ohm.requires_grad_()
    after = reconfigure(feeder, [((34, 41), (2, 41)), (["49", "47"], ["49", "11"])])
    pairs = zip(feeder.buses, feeder.upstream, after.upstream, strict=True)
    assert {bus: new for bus, old, new in pairs if old != new} == {41: 2, 49: 11}
    assert after.buses == feeder.buses
    assert torch.equal(after.x_ohm, feeder.x_ohm)
    assert after.X.requires_grad


def test_switching_may_turn_lines_round_and_change_the_substation():
    moved, kept = (
        Line("a", 1, 1.0, 2.0, 1.02, 1e-3j),
        [Line(1, 2, 0.3, 0.4, 1.05, 2e-3j), Line("b", 3, 1.0, 1.0)],
    )
    rest = {"a": 1.0, "b": 1.03}, 10.0, [Bus(k, 0.5, 0.1) for k in (1, 2, 3)]
    after = reconfigure(build_feeder("f", [moved, *kept], *rest), [(("a", 1), (3, 2))])
    expected = build_feeder("f", [replace(moved, start=3, end=2), *kept], *rest)
    assert (after.upstream, after.supply) == ((2, 3, "b"), ("b", "b", "b"))
    assert torch.allclose(nominal_flow(after).v_pu, nominal_flow(expected).v_pu, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("moves", "message"),
    [
        ([((34, 41), (2, 34))], "form a loop.*bus 41.*island"),
        ([((34, 41), (1, 2))], "line 1-2 forms a loop"),
        ([((2, 41), (3, 41))], "no line 2-41"),
        ([((34, 41), (99, 41))], "no bus 99"),
        ([((34, 41), (2, 41))] * 2, "moved twice"),
        ([(34, 41)], "an old and a new pair"),
    ],
)
def test_bad_switching_is_refused(moves, message):
    with pytest.raises(InputError, match=message):
        reconfigure(sce56(), moves)


def test_load_feeder_passes_line_tables_on(tmp_path):
    (tmp_path / "lines.CSV").write_text("from,to,r_ohm,x_ohm\n1,2,1.0,2.0\n2,3,1.0,0.5\n")
    feeder = load_feeder(tmp_path / "lines.CSV", base_kv=11)
    assert (feeder.base_kv, feeder.X.tolist()) == (11, [[4, 4], [4, 5]])
