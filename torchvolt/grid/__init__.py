"""Feeders, traces and plants: tensors and physics, with no control."""
