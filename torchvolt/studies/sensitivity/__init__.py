"""Gradients of a loss through the closed loop, each checked against finite differences."""

from torchvolt.studies.sensitivity.analysis import differentiate
from torchvolt.studies.sensitivity.check import Checking
from torchvolt.studies.sensitivity.result import Check, Gradient, Sensitivity
from torchvolt.studies.sensitivity.study import Study

__all__ = ["Check", "Checking", "Gradient", "Sensitivity", "Study", "differentiate"]
