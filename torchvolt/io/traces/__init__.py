"""Readers of time series."""

from torchvolt.io.traces.load import load_trace
from torchvolt.io.traces.options import TraceOptions

__all__ = ["TraceOptions", "load_trace"]
