"""The built-in Southern California Edison 56-bus feeder.

Lines and peak loads: Farivar, Neal, Clarke and Low, 2012, as used by Yeh, Yu, Shi and Wierman, 2022.
Line 23-25 has x = 0.680 ohm, which reproduces the paper's norm; another transcription has 0.687.
Relative PV sizes: Qu and Li, 2020.
"""

from importlib.resources import files

import numpy as np
import torch

from torchvolt.grid.feeder import Feeder

NAME = "SCE 56-bus"
# The table gives apparent power and relative PV sizes; these two figures are our own nominal values.
POWER_FACTOR = 0.9
PV_TOTAL_MW = 5.0


def sce56(device: torch.device | str = "cpu") -> Feeder:
    """The feeder of the paper's case study, at 12 kV. Bus 1 is the substation."""
    with files("torchvolt.grid").joinpath("sce56.csv").open() as file:
        table = np.loadtxt(file, delimiter=",", skiprows=1)
    r_ohm, x_ohm, peak_mva, pv_weight = torch.tensor(table[:, 2:].T.copy(), device=device)
    return Feeder(
        name=NAME,
        buses=tuple(int(bus) for bus in table[:, 0]),
        substation=1,
        parent=tuple(int(bus) - 2 for bus in table[:, 1]),
        base_kv=12.0,
        r_ohm=r_ohm,
        x_ohm=x_ohm,
        load_mw=peak_mva * POWER_FACTOR,
        load_mvar=peak_mva * (1 - POWER_FACTOR**2) ** 0.5,
        pv_mw=pv_weight / pv_weight.sum() * PV_TOTAL_MW,
    )
