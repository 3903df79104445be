"""Voltage control for distribution grids whose topology is unknown."""

import importlib
from typing import Any

# The public API. Each name is imported when first used, so that `torchvolt --help` need not load torch.
_HOMES = {
    "errors": "InputError",
    "grid.feeder": "Feeder",
    "grid.trace": "Trace",
    "grid.sce": "sce56",
    "grid.synthetic": "synthetic_day",
    "control.controller": "Controller",
    "control.settings": "ControlSettings LimitSettings OracleSettings SelectorSettings",
    "control.probing.settings": "ProbeSettings",
    "control.live": "controller_from_buses controller_from_feeder",
    "control.layers": "OracleLayer SelectorLayer",
    "studies.experiment": "Experiment PriorSettings Switching",
    "studies.recording": "Record",
    "studies.scenario": "prepare",
    "io.feeders": "load_feeder",
    "io.traces": "load_trace",
    "io.controller_state": "load_controller save_controller",
    "io.run_folder_results": "load_run",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'torchvolt' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchvolt.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
