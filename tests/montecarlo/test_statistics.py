import numpy as np
import pytest

from torchvolt.studies.montecarlo import Results
from torchvolt.studies.montecarlo.chunks import Piece
from torchvolt.studies.montecarlo.statistics import compare, describe


def test_textbook_values():
    found = describe(np.array([*range(1, 11), np.nan]))
    assert (found.count, found.mean, found.minimum, found.maximum) == (10, 5.5, 1, 10)
    # t(0.975, 9) = 2.2622 and s = 3.0277. Of ten values, the 2nd and the 9th bound the median.
    assert found.mean_interval == pytest.approx((3.3341, 7.6659), abs=1e-4)
    assert found.quantiles[0.25] == 3.25
    assert found.quantile_intervals[0.5] == (2, 9)
    assert found.quantile_intervals[0.95][1] is None


def test_too_few_values_give_no_interval():
    assert describe(np.array([np.nan])) is None
    assert describe(np.array([3.0])).mean_interval == (None, None)
    assert describe(np.array([3.0]), exact=True).mean_interval == (3, 3)
    assert describe(np.full(7, 0.1)).mean_interval == (0.1, 0.1)


def test_pairing_finds_a_small_shift_under_a_large_spread():
    base = 1000.0 * np.arange(8)
    found = compare(base - np.array([1, 2, 1, 2, 1, 2, 0, np.nan]), base)
    assert (found.lower, found.equal, found.higher) == (6, 1, 0)
    assert found.p_value == pytest.approx(2 / 2**6)
    assert -2 < found.difference.mean_interval[0] < found.difference.mean_interval[1] < 0
    assert compare(base, base).p_value == 1


def test_the_worst_guess_is_one_that_finished_and_ties_go_to_the_larger_violation():
    figures = {"mistakes": [9, 9, 3], "max_violation_kv2": [1.0, 2.0, 5.0], "topology": [[], [], []]}
    results = Results(
        4, {"chase": False}, [Piece("chase", [1, 2, 3], figures), Piece("chase", [0], error="x")]
    )
    assert results.worst_guesses() == {"chase": 2}
    assert results.numeric("chase") == ["mistakes", "max_violation_kv2"]
