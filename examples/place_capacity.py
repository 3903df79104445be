"""Place a fixed budget of reactive capacity over the buses by gradient, against an even split.

The gradient is that of `known` on a thinned day: it does not oscillate, so its gradient reaches far.
Ordinary runs of another day, at the full rate, then score both splits.
"""

import argparse
from dataclasses import replace

import numpy as np
import torch

from torchvolt.control.settings import ControlSettings, LimitSettings
from torchvolt.grid.sce import sce56
from torchvolt.grid.synthetic import synthetic_day
from torchvolt.grid.trace import Trace
from torchvolt.studies.experiment import Experiment
from torchvolt.studies.scenario import prepare
from torchvolt.studies.sensitivity import Checking, Study, differentiate

RATE = 0.3


def experiment(q_max: np.ndarray, steps: int | None = None) -> Experiment:
    return Experiment(ControlSettings(LimitSettings(q_max=q_max)), steps=steps)


def thinned(trace: Trace, every: int) -> Trace:
    return Trace(trace.p_mw[:, ::every], trace.q_mvar[:, ::every], every * trace.step_s, trace.source)


def place(study: Study, q_max: np.ndarray, iterations: int) -> np.ndarray:
    """Exponentiated gradient descent, which keeps every share positive and the total fixed."""
    budget, rate, visited = q_max.sum(), RATE, []
    for _ in range(iterations):
        study = replace(study, experiment=experiment(q_max))
        result = differentiate(study, "limits.q_max", Checking(reach=None))
        print(f"  loss {result.loss:.4g}", *result.flags or ["(gradient checked)"])
        if visited and result.loss > visited[-1][0]:
            rate /= 2
        visited.append((result.loss, q_max))
        slope = result.gradient["limits.q_max"]
        if not result.verified or not slope.std():
            break
        q_max = q_max * np.exp(-rate * (slope - slope.mean()) / np.abs(slope - slope.mean()).max())
        q_max *= budget / q_max.sum()
    return min(visited, key=lambda visit: visit[0])[1]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget-mvar", type=float, default=11.0, help="the paper's limits add up to 13.2")
    parser.add_argument("--every", type=int, default=60, help="keep one sample in so many for the gradient")
    parser.add_argument("--iterations", type=int, default=8)
    parser.add_argument("--guesses", type=int, default=2, help="for the score of chase")
    parser.add_argument("--steps", type=int, help="score on the first samples alone")
    options = parser.parse_args(arguments)
    feeder = sce56()
    even = np.full(feeder.n, options.budget_mvar / feeder.n)

    print(f"Placing {options.budget_mvar:g} MVAr on every {options.every}th sample of synthetic day 0")
    study = Study(
        feeder, thinned(synthetic_day(feeder, 0), options.every), controller="known", loss="violation"
    )
    placed = place(study, even, options.iterations)
    order = np.argsort(-placed)
    for title, buses in (("Most", order[:5]), ("Least", order[-5:])):
        print(f"{title}:", ", ".join(f"bus {feeder.buses[i]} {placed[i]:.3f} MVAr" for i in buses))

    other_day = synthetic_day(feeder, 1)
    for controller in ("known", "chase") if options.guesses else ("known",):
        for name, q_max in (("even", even), ("placed", placed)):
            with torch.inference_mode():
                scenario = prepare(feeder, other_day, experiment(q_max, options.steps), options.guesses or 1)
                scores = scenario.run(controller).scores
            print(
                f"{controller} on day 1, {name}: violation {scores['squared_violation'].mean():.4g} kV⁴, "
                f"mistakes {scores['mistakes'].tolist()}"
            )


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
