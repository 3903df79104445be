"""A short experiment that tells a changed grid from an unusual load."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torchvolt.control.probing.regression import Buses, Matrix
from torchvolt.control.probing.samples import Steps
from torchvolt.control.probing.tree import Parents, Tree, across_lines, has_lines, paths_of

# After how many steps an audit is evaluated. The last one ends it.
LOOKS = (8, 10, 12, 14, 16, 18, 20, 26, 32, 40, 48)
# Losses make the AC sensitivity depart from X. A line's response may be off by this share of itself,
LINE_TOLERANCE = 0.5
# plus this share of the largest response at any bus,
GRID_TOLERANCE = 0.05
# plus this many standard errors of the fit.
FIT_TOLERANCE = 4.0
# Rerouted power disturbs many lines, but an open one most. The suspects are within this factor of the worst.
SUSPECT = 3.0


class Verdict(NamedTuple):
    """`refuted`: some line does not respond as the fit says. `cleared`: all lines do. Neither: too early.

    `surprise` is the part of each line's response that the fit misses, in kV² for a typical probe.
    """

    refuted: bool
    cleared: bool
    surprise: Float[np.ndarray, " n"]


def suspects(evidence: Float[np.ndarray, " n"]) -> Buses:
    return SUSPECT * evidence >= evidence.max()


def switched_out(tree: Tree, other: Tree) -> Buses:
    """The lines of one tree that the other replaces by a way that is longer beyond an audit's tolerance.

    Two fits of one grid may hang a bus from either end of a short line, which lengthens no way much.
    """
    own_ohm, other_ohm, paths = np.nan_to_num(tree.x_ohm), np.nan_to_num(other.x_ohm), paths_of(other.parent)
    way_ohm = other_ohm @ np.abs(across_lines(paths.T, tree.parent))
    longer = way_ohm - own_ohm > LINE_TOLERANCE * own_ohm + GRID_TOLERANCE * (paths @ other_ohm).max()
    return longer & ~has_lines(other.parent[None], tree.parent)[0]


def audit_direction(
    jump: Float[np.ndarray, " n"], parent: Parents, controlled: Buses, noise: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Injections, of at most 1, that send power through the lines whose voltage drop jumped most.

    If such a line is open, the power takes a longer way and the drop responds more. `noise` covers the rest.
    """
    below = paths_of(parent) * controlled[:, None]
    beside = np.where(parent >= 0, below[:, parent] - below, 0.0)
    loops = below / np.maximum(below.sum(0), 1) - beside / np.maximum(beside.sum(0), 1)
    aimed = loops @ np.square(jump)
    direction = controlled * (aimed / (np.abs(aimed).max() or 1.0) + noise / 4)
    return direction / np.abs(direction).max()


def judge(steps: Steps, x: Matrix, above: Parents, entry_ohm: float, false_alarm: float) -> Verdict:
    """Test, line by line, whether what the model fails to predict follows the probes' random amplitudes.

    No load can follow them, so a t-test holds whatever the disturbance. The main directions of Π's own
    actions are regressed out, since a wrong model mispredicts those too.
    """
    from scipy.special import stdtrit

    dv, u, z = steps
    if not z.any():
        return Verdict(False, False, np.zeros(len(x)))
    left, strengths, right = np.linalg.svd(z, full_matrices=False)
    amplitude, direction = left[:, 0], strengths[0] * right[0]
    lines = across_lines(x.T, above).T
    residual = across_lines(dv, above) - u @ lines.T
    others = np.linalg.svd((u - np.outer(amplitude, direction)) @ x, full_matrices=False)[0]
    design = others[:, : min(len(u), len(x)) // 2]

    effect, spread, spare = np.zeros(len(x)), np.full(len(x), np.inf), np.ones(len(x))
    read = np.isfinite(residual)
    patterns, which = np.unique(read, axis=1, return_inverse=True)
    for k, rows in enumerate(patterns.T):
        if (free := rows.sum() - design.shape[1] - 1) < 2:
            continue
        group, basis = which.ravel() == k, np.linalg.qr(design[rows])[0]
        cause, rest = (
            part - basis @ (basis.T @ part) for part in (amplitude[rows], residual[rows][:, group])
        )
        if (energy := cause @ cause) > 1e-9:
            effect[group], spare[group] = cause @ rest / energy, free
            spread[group] = np.sqrt(np.square(rest - np.outer(cause, effect[group])).sum(0) / free / energy)

    own = np.maximum(np.abs(lines @ direction), np.linalg.norm(lines * direction, axis=1))
    tolerance = (
        LINE_TOLERANCE * own
        + GRID_TOLERANCE * np.abs(x @ direction).max()
        + FIT_TOLERANCE * entry_ohm * np.linalg.norm(direction)
    )
    effect, critical = np.abs(effect), -stdtrit(spare, false_alarm / len(x) / 2)
    refuted = (effect > tolerance) & (effect > critical * spread)
    cleared = (effect + 3 * spread < tolerance)[read.any(0)]
    return Verdict(bool(refuted.any()), bool(cleared.all()), effect / np.sqrt(len(u)))
