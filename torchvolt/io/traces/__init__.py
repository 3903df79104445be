"""Readers of time series."""

from pathlib import Path
from typing import Any

from torchvolt.grid.feeder import Feeder
from torchvolt.grid.sce import sce56
from torchvolt.grid.trace import Trace
from torchvolt.io.files import checked_path
from torchvolt.io.traces.folder import read_folder
from torchvolt.io.traces.options import TraceOptions

__all__ = ["TraceOptions", "load_trace"]


def load_trace(path: Any, feeder: Feeder | None = None, **options: Any) -> Trace:
    """Read the injections at the buses of `feeder`, by default the SCE feeder."""
    TraceOptions.of(**options)
    if not Path(path).is_dir():
        checked_path(path)
    return read_folder(Path(path), feeder or sce56())
