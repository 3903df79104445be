"""Tune β, P_u and P_v of `chase` by gradient on a window of one day, and score them on another day.

The loss is the squared violation. The cost would not do, since P_u and P_v define it.
"""

import argparse
from dataclasses import replace

import numpy as np
import torch

from torchvolt.control.settings import ControlSettings, OracleSettings
from torchvolt.grid.sce import sce56
from torchvolt.grid.synthetic import synthetic_day
from torchvolt.studies.experiment import Experiment
from torchvolt.studies.scenario import prepare
from torchvolt.studies.sensitivity import Checking, Study, differentiate

PAPER = {"beta": 100.0, "p_u": 10.0, "p_v": 0.1}
FACTOR = 1.6


def experiment(weights: dict[str, float], start: int = 0, steps: int | None = None) -> Experiment:
    return Experiment(ControlSettings(oracle=OracleSettings(**weights)), start=start, steps=steps)


def tune(study: Study, iterations: int) -> dict[str, float]:
    """Move each weight by a fixed factor against the median guess's slope, which one outlier cannot turn."""
    weights, visited = PAPER, []
    for _ in range(iterations):
        study = replace(study, experiment=experiment(weights, study.experiment.start, study.experiment.steps))
        result = differentiate(study, [f"oracle.{key}" for key in PAPER], Checking(each=False, reach=None))
        print(f"  {rounded(weights)}: loss {result.loss:.4g}", *result.flags or ["(gradient checked)"])
        visited.append((result.loss, weights))
        slopes = {key: np.median(result.gradients[f"oracle.{key}"].total) for key in PAPER}
        weights = {key: float(value * FACTOR ** -np.sign(slopes[key])) for key, value in weights.items()}
    return min(visited, key=lambda visit: visit[0])[1]


def rounded(weights: dict[str, float]) -> str:
    return " ".join(f"oracle.{key}={value:.4g}" for key, value in weights.items())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--start", type=int, default=500)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--guesses", type=int, default=4)
    parser.add_argument("--iterations", type=int, default=8)
    parser.add_argument("--day-guesses", type=int, default=2, help="for the score over the whole other day")
    options = parser.parse_args(arguments)
    feeder, window, count = sce56(), (options.start, options.steps), options.guesses

    print(f"Tuning on samples {options.start} to {sum(window) - 1} of synthetic day 0")
    study = Study(feeder, synthetic_day(feeder, 0), experiment(PAPER, *window), count, loss="violation")
    tuned = tune(study, options.iterations)
    print(f"Tuned: {rounded(tuned)}")

    other_day = synthetic_day(feeder, 1)
    for title, span, guesses in (
        ("the same window", window, 4 * count),
        ("the whole", (), options.day_guesses),
    ):
        for name, weights in (("paper", PAPER), ("tuned", tuned)) if guesses else ():
            with torch.inference_mode():
                scenario = prepare(
                    feeder, other_day, experiment(weights, *span), range(count, count + guesses)
                )
                scores = scenario.run("chase").scores
            print(
                f"{name} weights, {title} of day 1, {guesses} new guesses: "
                f"violation {scores['squared_violation'].mean():.4g} kV⁴, "
                f"mistakes {scores['mistakes'].tolist()}"
            )


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
