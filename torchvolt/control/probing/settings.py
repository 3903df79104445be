"""The settings of the `probe` controller."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

from torchvolt.errors import refuse


@dataclass(frozen=True)
class ProbeSettings:
    """Plain numbers, strings and None only: they are saved as JSON with the controller's state.

    amplitude, max_amplitude: a probe's size, as a share of half of each bus's q range. It starts at the
        first, and grows towards the second while the fit is not good enough.
    swing_pu: the most by which a probe may move a predicted voltage.
    share: where Π itself cannot keep its buffer, the part of what is left of it that a probe may use.
    accuracy: probing stops at this estimated relative error of the fit.
    max_steps: or after this many full-sized probes. It is also the number of samples kept.
    false_alarm: the chance that one test reports a change in a grid that the fit describes.
    refits: how many fits may be adopted while the consistent set is not empty.
    """

    amplitude: float = 0.04
    max_amplitude: float = 0.25
    swing_pu: float = 0.005
    share: float = 0.25
    accuracy: float = 0.005
    max_steps: int = 2048
    false_alarm: float = 1e-5
    refits: int = 10_000

    def __post_init__(self) -> None:
        refuse("probe", self._faults())

    def _faults(self) -> Iterator[str]:
        def number(name: str) -> float:
            value = getattr(self, name)
            return float(value) if isinstance(value, Real) and not isinstance(value, bool) else float("nan")

        for name in ("amplitude", "max_amplitude", "swing_pu", "accuracy", "false_alarm"):
            if not 0 < number(name) <= 1:
                yield f"probe.{name} must be above 0 and at most 1, got {getattr(self, name)!r}"
        if not 0 <= number("share") <= 1:
            yield f"probe.share must lie between 0 and 1, got {self.share!r}"
        for name, least in (("max_steps", 8), ("refits", 0)):
            if not (isinstance(getattr(self, name), int) and number(name) >= least):
                yield f"probe.{name} must be a whole number of at least {least}, got {getattr(self, name)!r}"
