"""One grid's model and tree, from its response to probes."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from torch import Tensor

from torchvolt.control.briefing import Briefing
from torchvolt.control.probing import tree
from torchvolt.control.probing.excitation import reach_of
from torchvolt.control.probing.regression import (
    Buses,
    Matrix,
    Moments,
    Series,
    instrumented,
    leaky_sum,
    symmetric_solution,
    whitening_pole,
)
from torchvolt.control.probing.samples import Steps, on_host

# A step counts less once its residual is this many times the median one.
OUTLIER = 2.0
# An action whose response is this many times the noise needs no instrument.
SELF_EVIDENT = 20.0
# A bus that gives fewer of the voltage changes than this counts as having no meter.
LEAST_READ = 0.05
DRAWS = 32
CONFIDENT = 0.98


@dataclass(frozen=True, eq=False)
class Prior:
    """`center` ± `spread_ohm` for each entry of X. A step's disturbance is taken as `step_kv2` until the
    residuals say better, and `noise_kv2` is the meters' rating.
    """

    center: Matrix
    spread_ohm: float
    step_kv2: float
    noise_kv2: float
    controlled: Buses

    @property
    def variance(self) -> float:
        return self.step_kv2**2 + 2 * self.noise_kv2**2

    def ridge(self, variance: float, gram: Matrix) -> float:
        """The weight of the prior against residuals of this variance, and enough to keep solves regular."""
        return max(variance / self.spread_ohm**2, 1e-11 * float(gram.trace()))


def prior_of(briefing: Briefing, member: int, center: Float[Tensor, "n n"]) -> Prior:
    """𝒳's radius, spread evenly over the entries, and disturbances the size of SEL's trigger."""
    batch, n, _ = briefing.x_initial.shape
    radius = float(briefing.selection.model_set.radius.detach().expand(batch)[member])
    spread_ohm, controlled = radius / (n * (n + 1) / 2) ** 0.5, on_host(reach_of(briefing)[member] > 0)
    return Prior(
        on_host(center), spread_ohm, briefing.selector.trigger or 0.0, briefing.noise_kv2, controlled
    )


@dataclass(frozen=True, eq=False)
class Fit:
    """`x` is the model to control with, and `error` its estimated relative error (1 while steps are few).

    Line i feeds bus i from `parent[i]`. Its `confidence` is the share of resampled fits that have it.
    Its reactance is NaN where the data cannot tell. `entry_ohm` is the standard error of an entry of X.
    """

    x: Matrix
    error: float
    entry_ohm: float
    parent: tree.Parents
    x_ohm: Float[np.ndarray, " n"]
    x_std_ohm: Float[np.ndarray, " n"]
    confidence: Float[np.ndarray, " n"]
    metered: Buses


class _Evidence:
    """The steps as a regression: given a model, gaps are filled, outliers weighted down, noise whitened."""

    def __init__(self, steps: Steps, prior: Prior, x: Matrix, metered: Buses) -> None:
        dv, u, z = steps
        read, predicted = np.isfinite(dv) & metered, u @ x
        residual = np.where(read, dv - predicted, 0.0)
        size = np.square(residual).sum(1) / np.maximum(read.sum(1), 1)
        usual = OUTLIER**2 * np.median(size) + 1e-12 * prior.variance
        weight = np.sqrt(usual / np.maximum(size, usual))[:, None] * read.any(1)[:, None]
        # Gaps follow the model, so the readings that are there must pull harder, as far as that is stable.
        present, leverage = read[read.any(1)].mean(0), min(1.0, 2 * len(x) / len(u))
        residual = weight * residual / (present + (1 - present) * leverage)

        large = np.square((u - z) @ x).mean(1) > SELF_EVIDENT**2 * prior.variance
        u, z = weight * u, weight * z
        pole, z = whitening_pole(residual[~large]), z[~large]
        small_r, small_u = leaky_sum(residual[~large], pole), leaky_sum(u[~large], pole)
        # Π takes back at once the part of a probe that moves voltages most, while the rest adds up.
        gram, cross = instrumented(small_r, small_u, np.hstack([z, leaky_sum(z, pole)]) if pole else z)
        gram, cross = gram + u[large].T @ u[large], cross + residual[large].T @ u[large]
        self.moments = Moments(gram, cross + x @ gram)
        self._u = np.vstack([small_u, u[large]])
        self._dv = np.vstack([small_r, residual[large]]) + self._u @ x
        self.pole = pole
        self.steps, self.excited = len(self._u), int(large.sum() + z.any(1).sum())

    def residual(self, x: Matrix) -> Series:
        return self._dv - self._u @ x.T


class _Round:
    """A free fit near the last tree, the tree nearest to that fit, and its lines."""

    def __init__(self, steps: Steps, prior: Prior, last: Matrix, metered: Buses, variance: float) -> None:
        self.prior, self.metered = prior, metered
        self.evidence = evidence = _Evidence(steps, prior, last, metered)
        moments = evidence.moments
        self.ridge = prior.ridge(variance, moments.gram)
        near_last = moments.shrunk_to(last, self.ridge)
        self.inverse = np.linalg.inv(near_last.gram)
        self.free = symmetric_solution(near_last, metered, last)
        self.fitted = float((self.inverse * moments.gram).sum())

        rows = near_last.cross @ self.inverse
        self.residual = evidence.residual(rows) * metered
        self.spare = max(evidence.steps - self.fitted, 0.0)
        self.variance = (prior.variance + np.square(self.residual).sum() / metered.sum()) / (1 + self.spare)
        self.entry_ohm = float(np.sqrt(self.variance * self.inverse.diagonal()[prior.controlled].mean()))
        self.ample = evidence.excited >= 1.5 * prior.controlled.sum() + 8

        self.measured = np.outer(metered, prior.controlled)
        # Row by row, the error of d_ij comes from w_i - w_j alone, which is small across a short line.
        # That is no help against meter noise.
        self.source = rows if self.ample and not evidence.pole else self.free
        d = tree.distances(tree.completed(self.source[None], self.measured))
        self.loose = tree.loose_ends(d[0], ~self.measured.diagonal(), 6 * self.entry_ohm)
        self.parent = self.trees(d)[0]
        lengths = d[0, np.arange(len(last)), self.parent][~self.loose]
        self.usual_ohm = max(float(np.median(lengths)) / 2, 0.0) if len(lengths) else 0.0
        self.paths = tree.paths_of(self.parent)
        self.lines = self.fit_lines(np.diag(metered.astype(float)))

    def trees(self, d: Float[np.ndarray, "draws nodes nodes"]) -> np.ndarray:
        # Moving the loose ends away from everything makes them leaves.
        away = np.append(self.loose, False) * (np.abs(d).max() + 1)
        return tree.spanning_trees(d + away + away[:, None])

    def fit_lines(self, weight: Matrix) -> tree.Lines:
        # A few steps can be matched by absurd lines on a wrong tree, so then the free fit is matched instead.
        moments = (
            self.evidence.moments.shrunk_to(self.prior.center, self.ridge)
            if self.ample
            else Moments(np.eye(len(weight)), self.free)
        )
        return tree.fit_lines(self.paths, moments, weight, self.usual_ohm)

    def misfit(self, lines: tree.Lines) -> float:
        """The share of the free fit's departure from a tree that noise does not explain."""
        apart, rows = (self.free - lines.x)[self.metered], self.metered.sum()
        found = ((apart @ self.evidence.moments.gram) * apart).sum()
        twice_measured = min(self.fitted, self.measured.diagonal().sum())
        unknowns = rows * self.fitted - twice_measured * max(twice_measured - 1, 0) / 2
        # A disturbance along one direction has only n degrees of freedom, hence the allowance.
        expected = self.variance * unknowns * (1 + 3 / np.sqrt(rows))
        return float(1 - expected / found) if found > expected else 0.0

    def line_weight(self, noise: Matrix) -> Matrix:
        """The inverse covariance of meter noise plus a disturbance of its own in each line."""
        meters, seen = self.prior.noise_kv2**2, np.ix_(self.metered, self.metered)
        per_line = tree.across_lines(tree.across_lines(noise, self.parent).T, self.parent).diagonal()
        own = np.maximum(per_line - 2 * meters, 1e-6 * self.variance)
        model = (self.paths * own) @ self.paths.T + meters * np.eye(len(own))
        weight = np.zeros_like(model)
        weight[seen] = np.linalg.inv(model[seen])
        return weight

    def confidence(self, noise: Matrix, random: np.random.Generator) -> Float[np.ndarray, " n"]:
        """A parametric bootstrap of the spanning tree."""
        left, right = (_root(matrix) for matrix in (noise, self.inverse))
        draws = self.source + left @ random.standard_normal((DRAWS, *noise.shape)) @ right.T
        trees = self.trees(tree.distances(tree.completed(draws, self.measured)))
        return tree.has_lines(trees, self.parent).mean(0) * ~self.loose


def _root(covariance: Matrix) -> Matrix:
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(variances.clip(0))


def _blend(last: _Round, lines: tree.Lines, doubt: float = 0.0) -> Matrix:
    """James-Stein: the tree, plus as much of the free fit as the tree fails to explain, or is in doubt."""
    known: Bool[np.ndarray, "n n"] = last.measured | last.measured.T
    return lines.x + max(last.misfit(lines), doubt) * known * (last.free - lines.x)


def unexplored_draw(u: Series, prior: Prior, random: np.random.Generator) -> Matrix:
    """A symmetric change of X the size of the prior's spread, which the actions `u` would not have shown."""
    n, gram = u.shape[1], u.T @ u
    ridge = prior.ridge(prior.variance, gram)
    unexplored = ridge * np.linalg.inv(gram + ridge * np.eye(n))
    upper = np.triu(random.normal(0, prior.spread_ohm, (n, n)))
    return unexplored @ (upper + np.triu(upper, 1).T) @ unexplored


def identify(steps: Steps, prior: Prior, start: Matrix, random: np.random.Generator) -> Fit | None:
    """Alternate between a free fit and the nearest tree, from `start`. None if no bus was read."""
    read = np.isfinite(steps.dv)
    if not read.any():
        return None
    metered, n = read.sum(0) >= max(1, LEAST_READ * read.any(1).sum()), len(start)
    if not metered.any():
        return None
    x, variance = start, prior.variance
    for _ in range(2 if len(read) > 2 * n else 4):
        last = _Round(steps, prior, x, metered, variance)
        x, variance = _blend(last, last.lines) if last.ample else last.lines.x, last.variance
    if not last.ample:
        x_ohm, unknown = np.where(last.loose, np.nan, last.lines.x_ohm), np.full(n, np.nan)
        return Fit(
            _blend(last, last.lines), 1.0, last.entry_ohm, last.parent, x_ohm, unknown, np.zeros(n), metered
        )

    noise = last.residual.T @ last.residual / last.spare
    sharp = last.fit_lines(last.line_weight(noise))
    # Line by line is the sharper fit, but only on the right tree.
    lines = sharp if last.misfit(sharp) == 0 else last.lines
    confidence = last.confidence(noise, random)
    doubt = 1 - confidence[~last.loose].mean() if not last.loose.all() else 1.0
    x = _blend(last, lines, doubt)
    covariance = lines.covariance(last.paths, last.evidence.moments.gram, noise)
    error_ohm = last.entry_ohm * np.sqrt(last.measured.sum() / 2)
    if confidence.mean() >= CONFIDENT:
        of_tree = 2 * np.sqrt(max((covariance * np.square(last.paths.T @ last.paths)).sum(), 0.0))
        error_ohm = min(error_ohm, of_tree + last.misfit(lines) * error_ohm)
    error = float(error_ohm / max(np.linalg.norm(x[last.measured]), error_ohm))
    x_ohm, std = (
        np.where(last.loose, np.nan, values)
        for values in (lines.x_ohm, np.sqrt(covariance.diagonal().clip(0)))
    )
    return Fit(x, error, last.entry_ohm, last.parent, x_ohm, std, confidence, metered)
