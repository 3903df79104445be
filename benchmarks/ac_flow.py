"""Time per AC power flow, against a loop of pandapower.runpp on the same injections."""

import logging
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandapower
import pandapower.networks
import torch

from torchvolt.grid.ac import AcPlant, ac_flow
from torchvolt.grid.trace import Trace
from torchvolt.io.feeders import load_feeder
from torchvolt.seeds import stream

FLOWS, PANDAPOWER_FLOWS, CALLS = 2048, 40, 200
NUMBA = find_spec("numba") is not None


def seconds_each(run: Callable[[int], Any], times: int) -> float:
    run(0)
    start = time.process_time()
    for k in range(times):
        run(k)
    return (time.process_time() - start) / times


def compare(name: str) -> None:
    net = getattr(pandapower.networks, name)()
    feeder = load_feeder(net)
    generator = stream("benchmark", 0)
    factor = torch.tensor(generator.uniform(0.2, 1.2, (1, FLOWS, feeder.n)))
    p, q = -factor * feeder.load_mw, -factor * feeder.load_mvar
    scaling = factor[0][:, feeder.positions(net.load.bus.tolist())].numpy() * net.load.scaling.to_numpy()
    theirs = {}

    def run_pandapower(k: int, **options: Any) -> None:
        net.load["scaling"] = scaling[k]
        pandapower.runpp(net, numba=NUMBA, **options)
        theirs[k] = net.res_bus.vm_pu.to_numpy(copy=True)

    baseline = seconds_each(run_pandapower, PANDAPOWER_FLOWS)
    ours = ac_flow(feeder, p, q).v_kv2[0, :PANDAPOWER_FLOWS].sqrt().numpy() / feeder.base_kv
    error = abs(np.stack(list(theirs.values()))[:, net.bus.index.get_indexer(feeder.buses)] - ours).max()
    print(f"{name}: {feeder.n} buses, largest difference {error:.0e} p.u.")

    recycle = {"bus_pq": True, "trafo": False, "gen": False}
    plant = AcPlant(feeder, Trace(p, q, 6.0, name))
    control = torch.tensor(generator.uniform(-0.1, 0.1, (64, feeder.n)))
    timings = {
        "pandapower.runpp": baseline,
        "pandapower.runpp, recycled": seconds_each(
            lambda k: run_pandapower(k, recycle=recycle), PANDAPOWER_FLOWS
        ),
        f"ac_flow, {FLOWS} flows": seconds_each(lambda _: ac_flow(feeder, p, q), 5) / FLOWS,
        "AcPlant.voltage, batch 64": seconds_each(lambda t: plant.voltage(t, control), CALLS) / 64,
        "AcPlant.voltage, batch 1": seconds_each(lambda t: plant.voltage(t, control[:1]), CALLS),
    }
    for method, seconds in timings.items():
        print(f"  {method:28}{seconds * 1e6:10.1f} µs per flow {baseline / seconds:8.1f}×")


if __name__ == "__main__":
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    print(
        f"CPU time on one thread; pandapower {pandapower.__version__} {'with' if NUMBA else 'without'} numba"
    )
    for network in ("case33bw", "mv_oberrhein"):
        compare(network)
