"""Π's derivative by the implicit function theorem. Only the solution is stored; the rest is rebuilt."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchvolt.solvers.certificates import VoltagePrices
from torchvolt.solvers.native.oracle_kkt import Conditions, times
from torchvolt.solvers.problems import OracleProblem, OracleSolution, OracleTerms, Status


def oracle_inputs(problem: OracleProblem) -> tuple[Tensor, ...]:
    return problem.x_hat, problem.v, problem.q, problem.eta, *vars(problem.terms).values()


def oracle_problem(*inputs: Tensor) -> OracleProblem:
    return OracleProblem(OracleTerms(*inputs[4:]), *inputs[:4])


def _outer(a: Tensor, b: Tensor) -> Tensor:
    """a bᵀ + b aᵀ"""
    product = a[:, :, None] * b[:, None]
    return product + product.mT


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solution: OracleSolution, prices: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(solution.u, prices, solution.status, *inputs)
        return solution.u.clone(), solution.slack.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, on_u: Tensor, on_slack: Tensor) -> tuple[Tensor | None, ...]:
        u, prices, status, *inputs = ctx.saved_tensors
        problem, n = oracle_problem(*inputs), u.shape[1]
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
        gradients = [
            f() if needed else None for f, needed in zip(formulas, ctx.needs_input_grad[2:], strict=True)
        ]
        if bool((failed := status == Status.FAILED).any()):
            for gradient in filter(torch.is_tensor, gradients):
                gradient[failed] = 0
        return None, None, *gradients


def with_oracle_gradient(
    problem: OracleProblem, solution: OracleSolution, prices: VoltagePrices
) -> OracleSolution:
    u, slack = _Implicit.apply(solution, prices, *oracle_inputs(problem))
    return OracleSolution(u, slack, solution.status)
