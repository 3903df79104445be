"""What a sample of guesses says about all guesses. NaN marks a guess without a result, which is left out."""

from dataclasses import dataclass

import numpy as np

CONFIDENCE = 0.95
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)

# An end is None where the sample is too small to bound that side.
Interval = tuple[float | None, float | None]


@dataclass(frozen=True)
class Distribution:
    """The mean's interval is Student's. The quantiles' come from order statistics, and assume no shape."""

    count: int
    mean: float
    std: float | None
    mean_interval: Interval
    minimum: float
    maximum: float
    quantiles: dict[float, float]
    quantile_intervals: dict[float, Interval]


@dataclass(frozen=True)
class Comparison:
    """The first figure minus the second, guess by guess. `p_value` is the two-sided sign test's."""

    difference: Distribution
    lower: int
    equal: int
    higher: int
    p_value: float


def describe(values: np.ndarray, *, exact: bool = False) -> Distribution | None:
    """With `exact`, the values cannot vary, so each interval is a point however few they are."""
    from scipy import stats

    values = values[np.isfinite(values)]
    if not (count := len(values)):
        return None
    # The mean of equal numbers should be that number, without a rounding error that looks like spread.
    offsets = values - values[0]
    mean, std = float(values[0] + offsets.mean()), float(offsets.std(ddof=1)) if count > 1 else None
    quantiles = {p: float(np.quantile(values, p)) for p in QUANTILES}

    def quantile_interval(p: float) -> Interval:
        low, high = stats.quantile_test(values, q=quantiles[p], p=p).confidence_interval(CONFIDENCE)
        return float(low) if np.isfinite(low) else None, float(high) if np.isfinite(high) else None

    mean_interval: Interval = (mean, mean) if exact else (None, None)
    if std is not None:
        reach = float(stats.t.ppf((1 + CONFIDENCE) / 2, count - 1) * std / np.sqrt(count))
        mean_interval = mean - reach, mean + reach
    intervals = {p: mean_interval if exact else quantile_interval(p) for p in QUANTILES}
    low, high = float(values.min()), float(values.max())
    return Distribution(count, mean, std, mean_interval, low, high, quantiles, intervals)


def compare(first: np.ndarray, second: np.ndarray) -> Comparison | None:
    """Pair two controllers on the guesses that both finished."""
    from scipy import stats

    difference = first - second
    if (distribution := describe(difference)) is None:
        return None
    lower, higher = int((difference < 0).sum()), int((difference > 0).sum())
    p_value = float(stats.binomtest(lower, lower + higher).pvalue) if lower + higher else 1.0
    return Comparison(distribution, lower, distribution.count - lower - higher, higher, p_value)
