"""Runs a study on a local Ray cluster in which a worker is killed, and saves what it saw as JSON."""

import json
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from tests.montecarlo.cases import DyingOnce, small_study
from torchvolt.control.registry import CONTROLLERS
from torchvolt.studies.montecarlo import Execution, run_study

seen = {"addresses": set(), "commands": set(), "pids": set()}


def look(_piece):
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with suppress(psutil.Error):
            seen["pids"].add(process.pid)
            seen["commands"].update(Path(word).name for word in process.cmdline()[:3])
            for connection in process.net_connections():
                seen["addresses"].update(end.ip for end in (connection.laddr, connection.raddr) if end)


if __name__ == "__main__":
    CONTROLLERS["chase"] = DyingOnce
    results = run_study(small_study(), Execution(workers=1, chunk=2, ray_address="local"), on_piece=look)
    found = {"figures": results.figures, "failures": results.failures} | seen
    Path(sys.argv[1]).write_text(json.dumps(found, default=list))
