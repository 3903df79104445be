"""Linear regression of voltage changes on actions, for one grid."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Matrix = Float[np.ndarray, "n n"]
Series = Float[np.ndarray, "steps n"]
Buses = Bool[np.ndarray, " n"]

POLES = (0.0, 0.5, 0.75, 0.9, 0.95, 0.98)


class Moments(NamedTuple):
    """The loss tr(X H Xᵀ) - 2 tr(X Mᵀ), with `gram` H and `cross` M. In least squares, Σ u uᵀ and Σ dv uᵀ."""

    gram: Matrix
    cross: Matrix

    def shrunk_to(self, center: Matrix, ridge: float) -> "Moments":
        return Moments(self.gram + ridge * np.eye(len(center)), self.cross + ridge * center)


def instrumented(dv: Series, u: Series, z: Float[np.ndarray, "steps instruments"]) -> Moments:
    """Two-stage least squares: only the part of u that the instrument z explains is used."""
    energy, directions = np.linalg.eigh(z.T @ z)
    excited = energy > 1e-10 * energy[-1]
    basis = z @ (directions[:, excited] / np.sqrt(energy[excited]))
    explained = basis.T @ u
    return Moments(explained.T @ explained, (dv.T @ basis) @ explained)


def symmetric_solution(moments: Moments, metered: Buses, rest: Matrix) -> Matrix:
    """The symmetric X of least loss over the metered rows. Between unmetered buses it is `rest`.

    The entries towards unmetered buses are eliminated, which leaves the Lyapunov equation XH + HX = M + Mᵀ.
    """
    (gram, cross), seen, blind = moments, np.flatnonzero(metered), np.flatnonzero(~metered)
    coupling, own = gram[np.ix_(blind, seen)], gram[np.ix_(blind, blind)]
    through = np.linalg.solve(own, coupling)
    energy, basis = np.linalg.eigh(gram[np.ix_(seen, seen)] - coupling.T @ through)
    target = basis.T @ (cross[np.ix_(seen, seen)] - cross[np.ix_(seen, blind)] @ through) @ basis
    inner = basis @ ((target + target.T) / (energy[:, None] + energy)) @ basis.T
    outer = np.linalg.solve(own, cross[np.ix_(seen, blind)].T) - through @ inner
    x = rest.copy()
    x[np.ix_(seen, seen)], x[np.ix_(blind, seen)], x[np.ix_(seen, blind)] = inner, outer, outer.T
    return x


def leaky_sum(series: Series, pole: float) -> Series:
    """out[t] = series[t] + pole · out[t - 1]."""
    from scipy.linalg import solve_banded

    if not pole or len(series) < 2:
        return series
    return solve_banded((1, 0), np.outer([1.0, -pole], np.ones(len(series))), series, check_finite=False)


def whitening_pole(residual: Series) -> float:
    """Meter noise enters two consecutive changes with opposite signs, so a leaky sum cancels most of it.

    Load changes add up instead. The pole that leaves the least energy is the best trade.
    """
    best, least = 0.0, np.inf
    for pole in POLES:
        if (energy := np.square(leaky_sum(residual, pole)).sum()) >= least:
            break
        best, least = pole, energy
    return best
