"""Find the initial guess inside 𝒳 that costs `chase` most on a window, by ascent, against random guesses."""

import argparse
from dataclasses import replace

import torch
from torch import Tensor

from torchvolt.control.layers import SelectorLayer
from torchvolt.grid.feeder import triangle_norm
from torchvolt.grid.sce import sce56
from torchvolt.grid.synthetic import synthetic_day
from torchvolt.studies.experiment import Experiment
from torchvolt.studies.scenario import prepare
from torchvolt.studies.sensitivity import Checking, Study, differentiate

STEP = 0.05  # of the radius of 𝒳


def ascend(study: Study, iterations: int) -> Tensor:
    """Projected ascent from each guess. A step that lowers the cost is taken back and halved."""
    briefing = study.scenario.briefing
    trial, model_set = briefing.x_initial, briefing.selection.model_set
    x, slope = trial.clone(), torch.zeros_like(trial)
    cost, length = trial.new_zeros(len(x)), STEP * model_set.radius.repeat(len(x))
    # With no reading to agree with, SEL is the projection on 𝒳.
    project, unread = SelectorLayer(model_set, eta=briefing.eta), torch.full_like(x[0, :1], torch.nan)
    for _ in range(iterations):
        result = differentiate(replace(study, x_initial=trial), "x_initial", Checking(reach=None))
        print(f"  costs {result.losses.round(1).tolist()}", *result.flags or ["(gradient checked)"])
        costs, slopes = (
            torch.from_numpy(result.losses),
            torch.from_numpy(result.gradients["x_initial"].entries),
        )
        better = costs > cost
        x[better], cost[better], slope[better] = trial[better], costs[better], slopes[better]
        length = torch.where(better, 1.3 * length, length / 2)
        step = ((length / triangle_norm(slope))[:, None, None] * slope).nan_to_num()
        trial = project(x + step, unread, torch.zeros_like(unread)).x_hat
    return x[cost.argmax()]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--start", type=int, default=500)
    parser.add_argument("--steps", type=int, default=25)
    parser.add_argument("--starts", type=int, default=2, help="random guesses to ascend from")
    parser.add_argument("--iterations", type=int, default=16)
    parser.add_argument("--random", type=int, default=128, help="random guesses to compare with")
    options = parser.parse_args(arguments)
    feeder, window = sce56(), Experiment(start=options.start, steps=options.steps)
    day = synthetic_day(feeder)

    print(f"Ascending on {options.steps} samples of the synthetic day, from sample {options.start}")
    worst = ascend(Study(feeder, day, window, options.starts), options.iterations)
    radii, least = triangle_norm(worst - feeder.X) / triangle_norm(feeder.X), torch.linalg.eigvalsh(worst)[0]
    print(
        f"Worst guess: {radii:.3f} radii from X*, least entry {worst.min():.2g}, least eigenvalue {least:.2g}"
    )
    with torch.inference_mode():
        found = prepare(feeder, day, window, x_initial=worst).run("chase").scores
        random = prepare(feeder, day, window, options.random).run("chase").scores
    for score in ("cost", "mistakes"):
        print(
            f"{score}: {found[score].item():.4g} from that guess; from {options.random} random ones, "
            f"median {random[score].median():.4g} and at most {random[score].max():.4g}"
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
