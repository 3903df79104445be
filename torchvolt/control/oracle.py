"""Π, the robust oracle, on any back end."""

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.solvers.problems import Backend, OracleProblem, OracleSolution, Status

STIFFENING = 1e4
MULTIPLIER_ROUNDS = 8
SLACK_TOLERANCE = 1e-8  # of the voltage band


def _choose(first: Tensor, a: OracleSolution, b: OracleSolution) -> OracleSolution:
    return OracleSolution(
        torch.where(first[:, None], a.u, b.u),
        torch.where(first, a.slack, b.slack),
        torch.where(first, a.status, b.status),
    )


def solve_two_stage(backend: Backend, problem: OracleProblem) -> OracleSolution:
    """The theorem's Π: the solution with ξ = 0 where there is one, else the one with slack.

    The problem without slack is solved by the method of multipliers: a stiff β, and a buffer widened by the
    last slack. The true violation then falls by orders of magnitude a round, unless it is unavoidable.
    """
    best = backend.solve_oracle(problem)
    terms = problem.terms
    tolerance = SLACK_TOLERANCE * (terms.v_max - terms.v_min).amax(-1)
    stiff = replace(problem, terms=replace(terms, beta=STIFFENING * terms.beta))
    widening: Float[Tensor, " batch"] = torch.zeros_like(best.slack)
    violation = best.slack
    trying = violation > tolerance
    for _ in range(MULTIPLIER_ROUNDS):
        if not bool(trying.any()):
            break
        attempt = backend.solve_oracle(replace(stiff, eta=problem.eta + widening))
        previous, violation = violation, attempt.slack - widening
        trying = trying & (attempt.status == Status.SOLVED)
        best = _choose(trying & (violation <= tolerance), replace(attempt, slack=0 * violation), best)
        trying = trying & (violation > tolerance) & (violation < previous / 2)
        widening = torch.where(trying, attempt.slack, 0.0)
    return best
