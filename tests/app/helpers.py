import json
import math
from pathlib import Path

from torchvolt.app.cli import main

LINES = """\
from,to,r_ohm,x_ohm,load_kw,load_kvar,pv_kw
S,a,1.0,2.0,300,100,0
a,b,2.0,3.0,200,60,900
a,c,1.5,2.5,500,150,0
c,d,2.0,3.0,600,200,0
"""
SMALL = ("feeder.path=lines.csv", "feeder.base_kv=12", "trace.path=day.csv")


def write_inputs(folder):
    """A feeder of 4 buses, and 24 minutes of totals that break both of its voltage limits."""
    Path(folder, "lines.csv").write_text(LINES)
    rows = [
        f"2024-06-01 11:{t:02}:00,{1500 + 300 * math.cos(t / 4):.1f},{4200 * math.sin(t / 15) ** 2:.1f}"
        for t in range(24)
    ]
    Path(folder, "day.csv").write_text("\n".join(["time,load_kw,pv_kw", *rows, ""]))


def command(name, *overrides, inputs=SMALL):
    """The exit status of a command that writes to `out`, without figures unless they are asked for."""
    return main([name, *inputs, "hydra.run.dir=out", "report=false", *overrides])


def summary(folder="out"):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads(Path(folder, "summary.json").read_text(), parse_constant=refuse)


def contents(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
