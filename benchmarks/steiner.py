"""How far the model moves under the sampled Steiner point and under projection, on a small feeder."""

import argparse
from dataclasses import replace

import torch

import torchvolt as tv

FIGURES = ("model_movement", "model_updates", "model_error_initial", "model_error_final", "mistakes")


def head_of(feeder: tv.Feeder, n: int) -> tv.Feeder:
    """The first n buses of a feeder that lists parents before their children."""
    per_bus = {
        name: getattr(feeder, name)[:n] for name in ("r_ohm", "x_ohm", "load_mw", "load_mvar", "pv_mw")
    }
    return replace(
        feeder, name=f"first {n} buses", buses=feeder.buses[:n], parent=feeder.parent[:n], **per_bus
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buses", type=int, nargs="+", default=[5, 10])
    parser.add_argument("--guesses", type=int, default=8)
    parser.add_argument("--steps", type=int, default=None)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Buses | Controller | " + " | ".join(FIGURES) + " |\n" + "|---" * (len(FIGURES) + 2) + "|")
    for n in options.buses:
        feeder = head_of(tv.sce56(), n)
        scenario = tv.prepare(
            feeder, tv.synthetic_day(feeder), tv.Experiment(steps=options.steps), options.guesses
        )
        for name in ("chase", "steiner"):
            with torch.inference_mode():
                figures = scenario.run(name, tv.Record(runs=0, curves=False)).figures()
            means = (f"{sum(figures[key]) / options.guesses:.1f}" for key in FIGURES)
            print(f"| {n} | `{name}` | " + " | ".join(means) + " |", flush=True)


if __name__ == "__main__":
    main()
