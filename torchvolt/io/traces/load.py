"""One entry point for every time-series format."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchvolt.errors import InputError
from torchvolt.grid.feeder import Feeder
from torchvolt.grid.sce import sce56
from torchvolt.grid.trace import Trace
from torchvolt.io.feeders.nets import is_simbench, load_net
from torchvolt.io.files import checked_path
from torchvolt.io.tables import Table, frame_table, read_table
from torchvolt.io.traces.channels import read_channels
from torchvolt.io.traces.folder import read_folder
from torchvolt.io.traces.options import TraceOptions
from torchvolt.io.traces.series import Series, align
from torchvolt.io.traces.spread import spread
from torchvolt.io.traces.stamps import DAY_S

_NET_OPTIONS = ("scale", "step_s", "resample_s", "fill", "day_first", "timezone", "overlap", "date", "days")


def load_trace(path: Any, feeder: Feeder | None = None, **options: Any) -> Trace:
    """The injections at the buses of `feeder`, by default the SCE feeder.

    `path` is a table (CSV, xlsx, Parquet or a DataFrame), the data folder of the paper's authors, or a net
    with SimBench profiles (the object, its JSON file or "simbench:CODE"). `options` are `TraceOptions`.
    """
    settings = TraceOptions.of(**options)
    feeder = feeder or sce56()
    if isinstance(path, Mapping):
        return _from_net(str(path.get("name") or "pandapower net"), path, feeder, settings)
    if hasattr(path, "select_dtypes"):
        return _from_table(frame_table(path, "DataFrame", "trace", settings.decimal), feeder, settings)
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise InputError(f"a trace comes from a path, a DataFrame or a pandapower net, not from {path!r:.40}")
    if is_simbench(path) or Path(path).suffix.lower() == ".json":
        return _from_net(str(path), path, feeder, settings)
    if os.path.isdir(folder := os.path.expanduser(path)):
        _refuse_options(settings, (), "a data folder")
        return read_folder(Path(folder), feeder)
    if checked_path(path).suffix.lower() == ".mat":
        raise InputError(
            f"{path} is one file of a data folder; set trace.path to the folder, {Path(path).parent}"
        )
    return _from_table(_table(path, settings), feeder, settings)


def _table(path: str | os.PathLike, options: TraceOptions) -> Table:
    return read_table(path, "trace", encoding=options.encoding, decimal=options.decimal, sheet=options.sheet)


def _from_table(table: Table, feeder: Feeder, options: TraceOptions) -> Trace:
    files = [read_channels(table, feeder, options)]
    if options.pv_path is not None:
        own = options.for_pv_file()
        files.append(read_channels(_table(options.pv_path, own), feeder, own, "pv_"))
    parts = align([series for series, _ in files], options)
    source = " and ".join(part.source for part in parts)
    channels = [channel for _, found in files for channel in found]
    values = np.hstack([part.values for part in parts])
    return _trace(source, parts[0], feeder, *spread(source, values, channels, feeder, options))


def _from_net(source: str, net: Any, feeder: Feeder, options: TraceOptions) -> Trace:
    from torchvolt.io.traces.profiles import read_profiles

    _refuse_options(options, _NET_OPTIONS, "the profiles of a net")
    series, *power = read_profiles(source, load_net(net), feeder, options)
    return _trace(source, series, feeder, *power)


def _refuse_options(options: TraceOptions, allowed: tuple[str, ...], kind: str) -> None:
    if idle := [f"trace.{name}" for name in options.given() if name not in allowed]:
        raise InputError(f"{', '.join(idle)} does not apply to {kind}")


def _trace(
    source: str, series: Series, feeder: Feeder, p: np.ndarray, q: np.ndarray, pv: np.ndarray | None
) -> Trace:
    def tensor(values: np.ndarray) -> Any:
        return feeder.load_mw.new_tensor(np.ascontiguousarray(values))[None]

    timeline = series.timeline
    start_s = float(timeline.clock_s[0] % DAY_S)
    return Trace(
        tensor(p), tensor(q), timeline.step_s, source, start_s=start_s, pv_mw=pv if pv is None else tensor(pv)
    )
