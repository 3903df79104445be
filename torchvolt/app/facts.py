"""What every summary.json says of the feeder and the trace."""

from typing import Any

from torchvolt.grid.feeder import triangle_norm
from torchvolt.studies.assumptions import observed_eta
from torchvolt.studies.scenario import Scenario


def facts(scenario: Scenario) -> dict[str, dict[str, Any]]:
    """The `feeder` and `trace` parts of a summary. `steps` counts the window; η is of the whole trace."""
    feeder, trace = scenario.feeder, scenario.trace
    return {
        "feeder": {
            "name": feeder.name,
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
