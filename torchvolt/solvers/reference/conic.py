"""The cone program under a CvxpyLayer: solved, checked, and differentiated by diffcp.

No setting of the stock route is safe here. SCS alone misses saturated steps of Π by the whole control range.
Clarabel leaves an error near the root of its tolerance, its status is dropped, and diffcp 1.1.9 returns its
semidefinite multipliers in the wrong order. So Clarabel finds the answer and SCS polishes it, and a layer
either meets the optimality conditions or raises `Unsolved`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import diffcp
import numpy as np
import psutil
import scs
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from cvxpylayers.interfaces.base import SolverInterface
from cvxpylayers.torch import CvxpyLayer
from scipy import sparse
from torch import Tensor

from torchvolt.errors import InputError

# Relative residuals: what the solvers aim for, and the most that an answer may have.
TARGET, TARGET_SCS_ALONE, ACCEPTED = 1e-11, 1e-8, 1e-6
POLISH_ITERATIONS, SCS_ALONE_ITERATIONS = 500, 20_000
# Clarabel's time grows with the sixth power of the semidefinite matrix's side.
LARGEST_CLARABEL_SIDE = 24
# The dense derivative holds several square matrices with a row per variable and constraint.
LARGEST_DENSE_SYSTEM = 2000
# CVXPY compiles a sparse matrix with a row for each pair of a variable's entry and a parameter's.
BYTES_PER_PAIR = 16


class Unsolved(Exception):
    """No answer passed the check."""


class Infeasible(Unsolved):
    """The constraints have no point in common."""


class _Point(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    s: np.ndarray


@dataclass(frozen=True, eq=False)
class _Program:
    """Minimise cᵀx subject to Ax + s = b, with s in the cones, of which at most one is semidefinite."""

    a: sparse.csc_matrix
    b: np.ndarray
    c: np.ndarray
    cones: dict[str, Any]

    @property
    def side(self) -> int:
        return sum(self.cones["s"])

    def error(self, point: _Point) -> float:
        """The largest relative residual of the optimality conditions. Both solvers stay inside the cones."""
        x, y, s = point
        if not np.isfinite(np.concatenate(point)).all():
            return np.inf
        sums = ((self.a @ x, s, -self.b), (self.a.T @ y, self.c), (self.c @ x, self.b @ y))
        return max(np.abs(sum(terms)).max() / (1 + np.abs(terms).max()) for terms in sums)

    def clarabel(self) -> _Point:
        # SCS lists the lower triangle by columns, and Clarabel by rows.
        by_rows = np.lexsort(np.triu_indices(self.side))
        first = len(self.b) - len(by_rows)
        order = np.concatenate([np.arange(first), first + by_rows])
        cones = [
            clarabel.ZeroConeT(self.cones["z"]),
            clarabel.NonnegativeConeT(self.cones["l"]),
            *map(clarabel.SecondOrderConeT, self.cones["q"]),
            *map(clarabel.PSDTriangleConeT, self.cones["s"]),
        ]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TARGET
        linear = sparse.csc_matrix((len(self.c), len(self.c)))
        found = clarabel.DefaultSolver(linear, self.c, self.a[order], self.b[order], cones, settings).solve()
        if "PrimalInfeasible" in str(found.status):
            raise Infeasible
        back = np.argsort(order)
        return _Point(np.array(found.x), np.array(found.z)[back], np.array(found.s)[back])

    def scs(self, target: float, iterations: int, start: _Point | None = None) -> _Point:
        data = {"A": self.a, "b": self.b, "c": self.c} | (start._asdict() if start else {})
        found = scs.solve(
            data, self.cones, eps_abs=target, eps_rel=target, max_iters=iterations, verbose=False
        )
        if start is None and found["info"]["status_val"] == scs.INFEASIBLE:
            raise Infeasible
        return _Point(found["x"], found["y"], found["s"])

    def solve(self) -> _Point:
        if self.side > LARGEST_CLARABEL_SIDE:
            point = self.scs(TARGET_SCS_ALONE, SCS_ALONE_ITERATIONS)
        else:
            point = self.clarabel()
            polished = self.scs(TARGET, POLISH_ITERATIONS, point)
            # At equal residuals SCS is nearer, since its s and y are exactly complementary.
            point = polished if self.error(polished) <= 100 * self.error(point) else point
        if self.error(point) > ACCEPTED:
            raise Unsolved
        return point

    def gradient(self, point: _Point, of_x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient by b and by c. diffcp insists on solving, so it starts at the answer."""
        derivative = diffcp.solve_and_derivative(
            self.a.copy(),
            self.b,
            self.c,
            self.cones,
            warm_start=point,
            eps=1.0,
            mode="dense" if sum(self.a.shape) <= LARGEST_DENSE_SYSTEM else "lsmr",
        )[-1]
        # diffcp takes anything below 1e-8 for zero.
        size = np.abs(of_x).max() or 1.0
        _, of_b, of_c = derivative(of_x / size, np.zeros_like(self.b), np.zeros_like(self.b))
        return size * of_b, size * of_c


class _CheckedSolver(SolverInterface):
    """CVXPY passes c with a constant after it, and the entries of the sparse matrix [-A b]."""

    canon_solver = "DIFFCP"

    def setup(self, ctx: Any) -> None:
        self._rows, self._starts, self._shape = ctx.reduced_A.problem_data_index

    def solve_numpy(
        self, P: Any, q: np.ndarray, A: np.ndarray, dims: Any, solver_args: Any, needs_grad: bool
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        if not (np.isfinite(A).all() and np.isfinite(q).all()):
            raise Unsolved
        both = sparse.csc_matrix((A, self._rows, self._starts), shape=self._shape)
        a = -both[:, :-1]
        a.eliminate_zeros()
        program = _Program(a, both[:, -1].toarray().ravel(), q[:-1], dims_to_solver_dict(dims))
        point = program.solve()
        return point.x, point.y, (program, point)

    def derivative_numpy(
        self, dprimal: np.ndarray, ddual: np.ndarray, saved_state: Any
    ) -> tuple[None, np.ndarray, np.ndarray]:
        program, point = saved_state
        of_b, of_c = program.gradient(point, dprimal)
        # Entries that happen to be zero have a gradient too. It follows from those by b and c.
        rows, columns = self._rows, np.repeat(np.arange(self._shape[1]), np.diff(self._starts))
        of_c = np.append(of_c, 0)
        return None, of_c, of_b[rows] * np.append(point.x, 1)[columns] - point.y[rows] * of_c[columns]


class Layer:
    """A problem compiled once, and called with its parameters by name."""

    def __init__(self, problem: cp.Problem, variables: list[cp.Variable]) -> None:
        sizes = problem.size_metrics.num_scalar_variables, sum(p.size for p in problem.parameters())
        if (needed := BYTES_PER_PAIR * sizes[0] * sizes[1]) > psutil.virtual_memory().available:
            raise InputError(
                f"backend=cvxpylayers would need about {needed / 1e9:.0f} GB of memory to compile "
                "for a feeder of this size; use backend=native"
            )
        self._names = [parameter.name() for parameter in problem.parameters()]
        self._layer = CvxpyLayer(
            problem, problem.parameters(), variables, solver=_CheckedSolver(), canon_backend="COO"
        )

    def __call__(self, **values: Tensor) -> tuple[Tensor, ...]:
        return self._layer(*(values[name] for name in self._names))
