"""Random probes, and the room that Π leaves for them."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.control.briefing import Briefing
from torchvolt.control.oracle import SLACK_TOLERANCE
from torchvolt.grid.feeder import response
from torchvolt.seeds import stream
from torchvolt.solvers.problems import OracleProblem, OracleSolution

BLOCK = 64
# A probe scaled below this is dropped: it would teach nothing.
LEAST_SCALE = 1e-3


def reach_of(briefing: Briefing) -> Float[Tensor, "batch n"]:
    """Half of each bus's q range."""
    terms = briefing.oracle
    return ((terms.q_max - terms.q_min).detach() / 2).expand(briefing.x_initial.shape[:2])


class Dice:
    """Uniform draws on [-1, 1] that depend on the seed, the guess and the step alone."""

    def __init__(self, briefing: Briefing) -> None:
        self._briefing, self._block = briefing, -1
        self._draws = briefing.x_initial.new_empty(0)

    def at(self, t: int) -> Float[Tensor, "batch n"]:
        briefing, (block, offset) = self._briefing, divmod(t, BLOCK)
        if block != self._block:
            streams = (stream("probe", briefing.seed, guess, block) for guess in briefing.guesses)
            draws = np.stack([random.uniform(-1, 1, (BLOCK, len(briefing.buses))) for random in streams], 1)
            self._block, self._draws = block, self._draws.new_tensor(draws)
        return self._draws[offset]


def admissible(
    wish: Float[Tensor, "batch n"], problem: OracleProblem, solution: OracleSolution, briefing: Briefing
) -> tuple[Float[Tensor, "batch n"], Float[Tensor, "batch n"]]:
    """The probe p to add to Π's action u, and its instrument.

    p is `wish`, clipped to the q limits and scaled down until u + p meets Π's voltage constraints with the
    buffer η + ρ(‖u‖ + ‖p‖). Where Π needed slack, `probe.share` of the buffer that it kept is added to the
    room. No predicted voltage crosses a limit, or moves further beyond one.

    Clipping and scaling depend on the state, so p is correlated with the disturbance. Half the difference
    between p and what the opposite wish would have become is not.
    """
    terms, settings, u, slack = problem.terms, briefing.probe, solution.u, solution.slack[:, None]
    q, rho = problem.q + u, terms.rho[:, None]
    both = torch.clamp(torch.stack([wish, -wish]), (terms.q_min - q).clamp_max(0), (terms.q_max - q).relu())
    moved = response(problem.x_hat, both)

    v = problem.v + response(problem.x_hat, u)
    kept = problem.eta[:, None] + rho * u.norm(dim=-1, keepdim=True) - slack
    short = slack > SLACK_TOLERANCE * (terms.v_max - terms.v_min).amax(-1, keepdim=True)
    kept = kept - short * settings.share * (kept - briefing.noise_bound_kv2).relu()
    gap = torch.stack([terms.v_max - v, v - terms.v_min])[:, None]
    room = (gap - kept.relu()).relu()
    need = torch.stack([moved, -moved]) + rho * both.norm(dim=-1, keepdim=True)
    # A bus without a reading compares as false, and so sets no bound.
    scale = torch.where(need > room, room / need, 1.0).amin((0, -1))
    swing_kv2 = 2 * settings.swing_pu * briefing.base_kv**2
    gentle = (swing_kv2 / moved.abs().amax(-1)).clamp_max(1)
    probes = both * (torch.minimum(scale, gentle) * (scale > LEAST_SCALE * gentle))[..., None]
    return probes[0], (probes[0] - probes[1]) / 2
