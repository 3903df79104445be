"""Instances of Π and SEL drawn from a run, each with one member."""

from dataclasses import replace

import torch

from torchvolt.seeds import stream
from torchvolt.solvers.problems import OracleProblem, SelectionProblem
from torchvolt.solvers.samples import Samples

RECENT, RANDOM = 20, 80


class Sampler:
    """Watches a run, and keeps uniform draws of its steps and of its updates with enough observations."""

    def __init__(self, steps: int, oracles: int, selections: int, observations: int) -> None:
        self.oracles: list[OracleProblem] = []
        self._random = stream("benchmark instances", 0)
        self._chosen = set(self._random.choice(steps, min(oracles, steps), replace=False).tolist())
        self._size, self._observations = selections, observations
        self._step = self._updates = 0
        self._kept: list[tuple[SelectionProblem, int, int]] = []

    def __call__(self, problem: OracleProblem | SelectionProblem) -> None:
        if isinstance(problem, OracleProblem):
            if self._step in self._chosen:
                own = [len(self.oracles) % len(problem.v)]
                self.oracles.append(
                    replace(problem, x_hat=problem.x_hat[own], v=problem.v[own], q=problem.q[own])
                )
            self._step += 1
        elif self._step >= self._observations:
            # A reservoir, since the number of updates is not known beforehand.
            for member in problem.wanted.nonzero()[:, 0].tolist():
                self._updates += 1
                if len(self._kept) < self._size:
                    self._kept.append((problem, member, self._step + 1))
                elif (place := self._random.integers(self._updates)) < self._size:
                    self._kept[place] = problem, member, self._step + 1

    def selections(self) -> list[SelectionProblem]:
        """Each with the whole history up to its step, and the solver's hint from the update before."""
        problems = []
        for problem, member, length in self._kept:
            own, seen = [member], problem.observations
            parts = ("x_start", "eta", "wanted", "was_empty", "support")
            changes = {name: x[own] for name in parts if (x := getattr(problem, name)) is not None}
            history = Samples(seen.v[own, :length], seen.q[own, :length])
            problems.append(replace(problem, observations=history, **changes))
        return problems


def as_the_paper_samples(problem: SelectionProblem) -> SelectionProblem:
    """With only the 20 newest observations and 80 of the others, each after the sample that precedes it."""
    seen = problem.observations
    older = max(seen.v.shape[1] - 1 - RECENT, 0)
    drawn = stream("benchmark observations", older).choice(older, min(RANDOM, older), replace=False)
    steps = 1 + torch.cat([torch.as_tensor(drawn), torch.arange(older, seen.v.shape[1] - 1)])
    pairs = torch.stack([steps - 1, steps], 1).flatten()
    counted = torch.arange(len(pairs)) % 2 == 1
    return replace(problem, observations=Samples(seen.v[:, pairs], seen.q[:, pairs], counted), support=None)
