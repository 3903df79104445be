"""The page of a run."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from torchvolt.io.run_folder_results import Run, load_run
from torchvolt.report.curves import Curves
from torchvolt.report.findings import assumption_warnings, counted, finding_warnings
from torchvolt.report.page import Page, Picture, Table, cell, subtitle
from torchvolt.report.topology import sections

SCORES = {
    "mistakes": "mistakes",
    "mistakes_strict": "strict count",
    "avg_violation_kv2": "mean viol. (kV²)",
    "max_violation_kv2": "worst viol. (kV²)",
    "cost": "cost",
    "squared_violation": "squared violation (kV⁴)",
    "effort_mvar": "effort (MVAr)",
    "model_error_initial": "initial error (ohm)",
    "model_error_final": "final error (ohm)",
    "model_updates": "updates",
}
YARDSTICKS = {"uncontrolled": "without control", "known": "with the true model"}
_DRAWN = (
    "v_range_pu",
    "plotted_mean_pu",
    "plotted_std_pu",
    "outside_share",
    "model_error",
    "model_error_step",
)


def lead(names: Sequence[str]) -> str:
    """The controller that a run is about."""
    return next((name for name in ("probe", "chase") if name in names), names[-1])


def page(folder: Path) -> Page:
    run = load_run(folder)
    summary = run.summary
    warnings = [f"{name} failed, and has no results: {why}" for name, why in summary["failures"].items()]
    if summary["unfinished"]:
        warnings.append(f"The run was stopped before {', '.join(summary['unfinished'])} had finished.")
    warnings += finding_warnings(run.controllers) + assumption_warnings(summary["assumptions"])
    tables, pictures = [_comparison(run.controllers), _by_guess(run)], list(_pictures(run))
    for name, figures in run.controllers.items():
        changes, learned, trees = sections(name, figures, run.study)
        warnings, tables, pictures = warnings + changes, tables + learned, pictures + trees
    return Page(
        title="Voltage control run",
        subtitle=subtitle(summary),
        verdict=_verdict(run),
        warnings=warnings,
        tables=tables,
        pictures=pictures,
        synthetic=summary["trace"]["synthetic"],
    )


def _mean(values: Sequence[Any] | None) -> float | None:
    """None stands for a value that was not finite."""
    return None if not values or None in values else fmean(values)


def verdict(name: str, means: Mapping[str, float | None], spread: str, trace: Mapping[str, Any]) -> str:
    """One controller's mean mistakes, beside those of the yardsticks that `means` has."""
    others = [
        f"{cell(means[other])} {words}"
        for other, words in YARDSTICKS.items()
        if other in means and other != name
    ]
    return (
        f"With {name}, some bus was outside its voltage limits at {cell(means[name])} of "
        f"{trace['steps']:,} {'synthetic ' if trace['synthetic'] else ''}steps{spread}"
        f"{', against ' + ' and '.join(others) if others else ''}."
    )


def _verdict(run: Run) -> str:
    name = lead(list(run.controllers))
    guesses = len(run.controllers[name]["mistakes"])
    spread = f" on average over {counted(guesses, 'guess')}" if guesses > 1 else ""
    means = {other: _mean(figures["mistakes"]) for other, figures in run.controllers.items()}
    return verdict(name, means, spread, run.summary["trace"])


def _comparison(controllers: Mapping[str, Mapping[str, Any]]) -> Table:
    shown = ("avg_violation_kv2", "max_violation_kv2", "cost", "model_error_final")
    rows = []
    for name, figures in controllers.items():
        mistakes = figures["mistakes"]
        spread = f"{min(mistakes):,}–{max(mistakes):,}" if len(mistakes) > 1 else None
        means = [_mean(figures.get(key)) for key in ("mistakes_strict", *shown)]
        rows.append([name, fmean(mistakes), spread, *means, f"{figures['seconds']:.1f}"])
    return Table(
        "Controllers (means over the guesses)",
        ["controller", "mistakes", "range", "strict", *(SCORES[key] for key in shown), "time (s)"],
        rows,
        note="A mistake is a step at which some bus is outside its limits by more than 0.05 kV² at "
        "12 kV, scaled with the base voltage; the strict count has no such allowance. Violations are "
        "measured from the limit. The final error is ‖X̂ − X*‖△ at the end.",
    )


def _by_guess(run: Run) -> Table:
    keys = (
        "mistakes",
        "max_violation_kv2",
        "cost",
        "effort_mvar",
        "model_error_initial",
        "model_error_final",
    )
    rows = []
    for name, figures in run.controllers.items():
        members = range(len(figures["mistakes"]))
        for k in sorted(sorted(members, key=figures["mistakes"].__getitem__)[-8:]):
            guess = run.summary["guesses"][k] if name in run.summary["guessing"] else None
            rows.append([name, guess, *(figures[key][k] if key in figures else None for key in keys)])
    note = "At most the 8 guesses with the most mistakes. The effort is the mean ‖u‖₁ of a step."
    return Table("Each guess", ["controller", "guess", *(SCORES[key] for key in keys)], rows, note, False)


def _pictures(run: Run) -> Iterator[Picture]:
    curves = Curves(run.summary, run.study)
    arrays = {name: run.arrays(name, *_DRAWN) for name in run.controllers}
    guessing = {name: saved for name, saved in arrays.items() if name in run.summary["guessing"]}
    if baselines := {name: saved for name, saved in arrays.items() if name not in guessing}:
        yield curves.baselines(baselines)
    if guessing:
        yield curves.buses(guessing)
    if modelled := {name: saved for name, saved in guessing.items() if "model_error" in saved}:
        yield curves.model_error(modelled)
    name = lead(list(arrays))
    yield curves.trees({name: arrays[name]["outside_share"]})
