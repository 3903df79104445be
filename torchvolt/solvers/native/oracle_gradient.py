"""Π's derivative by the implicit function theorem. Only the solution is stored; the rest is rebuilt."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchvolt.solvers.certificates import VoltagePrices
from torchvolt.solvers.native.oracle_kkt import Conditions, times
from torchvolt.solvers.problems import OracleProblem, OracleSolution, Status, oracle_inputs


def _outer(a: Tensor, b: Tensor) -> Tensor:
    """a bᵀ + b aᵀ"""
    product = a[:, :, None] * b[:, None]
    return product + product.mT


def oracle_adjoint(
    problem: OracleProblem,
    solution: OracleSolution,
    prices: VoltagePrices,
    seeds: tuple[Tensor, Tensor],
    wanted: Sequence[bool],
) -> list[Tensor | None]:
    """Each member's gradients by the wanted inputs, given those by u and by the slack."""
    (on_u, on_slack), u, n = seeds, solution.u, solution.u.shape[1]
    at = Conditions(problem, u, prices)
    a, b, reaction = at.solve(on_u, (at.compliance * on_slack[:, None]).expand_as(prices))
    xa, total, price = times(at.x, a), b.sum(-1), at.price[:, 0]
    tracking = 2 * times(problem.terms.p_v, xa) * at.read
    on_voltage, on_limit = tracking + b[:, :n] - b[:, n:], (on_u - reaction) * ~at.free
    # In the order of oracle_inputs; each is computed only if it is asked for.
    formulas = (
        lambda: -(_outer(at.voltage_force, a) + _outer(on_voltage, u)) / 2,
        lambda: -on_voltage,
        lambda: -on_limit,
        lambda: -total,
        lambda: tracking,
        lambda: -b[:, n:],
        lambda: b[:, :n],
        lambda: on_limit * at.at_low,
        lambda: on_limit * ~at.at_low,
        lambda: -_outer(xa, at.error),
        lambda: -_outer(a, u),
        lambda: -price * (a * at.direction).sum(-1) - total * at.length[:, 0],
        lambda: -(total + on_slack) * price / (2 * problem.terms.beta**2),
    )
    gradients = [f() if needed else None for f, needed in zip(formulas, wanted, strict=True)]
    if bool((failed := solution.status == Status.FAILED).any()):
        for gradient in (g for g in gradients if g is not None):
            gradient[failed] = 0
    return gradients


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        adjoint: Any,
        problem: OracleProblem,
        solution: OracleSolution,
        prices: Tensor,
        *inputs: Tensor,
    ) -> tuple[Tensor, Tensor]:
        # The terms are kept as they are, since the kernel knows them by identity.
        ctx.adjoint, ctx.terms = adjoint, problem.terms
        ctx.save_for_backward(*vars(solution).values(), prices, *inputs)
        return solution.u.clone(), solution.slack.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, on_u: Tensor, on_slack: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        problem, solution = OracleProblem(ctx.terms, *saved[4:8]), OracleSolution(*saved[:3])
        return *[None] * 4, *ctx.adjoint(
            problem, solution, saved[3], (on_u, on_slack), ctx.needs_input_grad[4:]
        )


def with_oracle_gradient(
    problem: OracleProblem, solution: OracleSolution, prices: VoltagePrices, adjoint: Callable[..., Any]
) -> OracleSolution:
    u, slack = _Implicit.apply(adjoint, problem, solution, prices, *oracle_inputs(problem))
    return OracleSolution(u, slack, solution.status)
