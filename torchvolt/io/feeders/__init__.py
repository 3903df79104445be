"""Readers of users' feeders."""

from torchvolt.io.feeders.load import load_feeder

__all__ = ["load_feeder"]
