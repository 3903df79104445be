"""The settings of the `probe` controller."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ProbeSettings:
    """Plain numbers, strings and None only: they are saved as JSON with the controller's state."""
