"""What a summary.json says of the scenario, whichever controllers run in it."""

from dataclasses import asdict
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.grid import sce
from torchvolt.grid.feeder import triangle_norm
from torchvolt.studies.assumptions import check_assumptions, observed_eta
from torchvolt.studies.metrics import MISTAKE_KV2
from torchvolt.studies.scenario import Scenario

PAPER_BUSES = (19, 31)


def facts(scenario: Scenario) -> dict[str, dict[str, Any]]:
    """The `feeder` and `trace` parts of a summary. `steps` counts the window; η is of the whole trace."""
    feeder, trace = scenario.feeder, scenario.trace
    return {
        "feeder": {
            "name": feeder.name,
            "plant": scenario.experiment.plant,
            "buses": feeder.n,
            "base_kv": feeder.base_kv,
            "x_norm_ohm": float(triangle_norm(feeder.X.detach()).mean()),
        },
        "trace": {
            "source": trace.source,
            "synthetic": trace.synthetic,
            "steps": trace.steps,
            "step_s": trace.step_s,
            "start_s": trace.start_s,
            "eta_observed": observed_eta(scenario.vpar),
        },
    }


def assumptions(scenario: Scenario) -> dict[str, Any]:
    """The theorem's assumptions over the whole trace, for the first member's grid and parameters."""
    briefing, terms, n = scenario.briefing, scenario.briefing.oracle, scenario.feeder.n
    q_min, q_max = terms.q_min[0].detach(), terms.q_max[0].detach()
    report = check_assumptions(
        scenario.feeder.X.detach().reshape(-1, n, n)[0],
        scenario.vpar.detach(),
        v_min=terms.v_min[0],
        v_max=terms.v_max[0],
        # The test needs a range that holds 0. One that does not is widened, and named as a fault of its own.
        q_min=q_min.clamp_max(0),
        q_max=q_max.clamp_min(0),
        eta=float(briefing.eta.detach()[0]),
        epsilon=float(briefing.epsilon.detach()[0]),
        alpha=float(scenario.experiment.prior.alpha),
    )
    return asdict(report) | {
        "noise_holds": report.noise_holds,
        "holds": report.holds,
        "q_max_mvar": float(torch.maximum(q_max, -q_min).max()),
        "q_holds_zero": bool(((q_min <= 0) & (q_max >= 0)).all()),
        "switching_step": scenario.experiment.switching.step,
    }


def outside_share(scenario: Scenario, v: Float[Tensor, "runs steps n"]) -> Float[Tensor, " n"]:
    """For squared voltages, the share of the steps at which each bus is far enough out to be a mistake."""
    terms, slack = scenario.briefing.oracle, MISTAKE_KV2 * scenario.briefing.scale.kv2
    return ((v > terms.v_max[0] + slack) | (v < terms.v_min[0] - slack)).double().mean((0, 1))


def bus_facts(scenario: Scenario) -> dict[str, Any]:
    """Each bus's limits and how it fares without control, and the positions of the buses to plot."""
    feeder, terms, v = scenario.feeder, scenario.briefing.oracle, scenario.plant.uncontrolled()
    extremes = [int(v.amax((0, 1)).argmax()), int(v.amin((0, 1)).argmin())]
    return {
        "v_min_pu": terms.v_min[0].sqrt() / feeder.base_kv,
        "v_max_pu": terms.v_max[0].sqrt() / feeder.base_kv,
        "q_min_mvar": terms.q_min[0],
        "q_max_mvar": terms.q_max[0],
        "uncontrolled_outside_share": outside_share(scenario, v),
        "plotted": feeder.positions(PAPER_BUSES) if feeder.name == sce.NAME else [*dict.fromkeys(extremes)],
    }
