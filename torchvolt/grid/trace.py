"""What happens to the feeder without control: net injections over time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.errors import InputError, refuse


@dataclass(frozen=True, eq=False)
class Trace:
    """Net injections, generation positive. A leading dimension of 1 is shared by the whole batch.

    `pv_mw` is the part of `p_mw` that is generation, where the source tells it apart.
    `start_s` is the first sample's time after midnight.
    """

    p_mw: Float[Tensor, "days steps n"]
    q_mvar: Float[Tensor, "days steps n"]
    step_s: float
    source: str
    synthetic: bool = False
    start_s: float = 0.0
    pv_mw: Float[Tensor, "days steps n"] | None = None

    def __post_init__(self) -> None:
        refuse(f"trace {self.source}", self._faults())

    def _faults(self) -> Iterator[str]:
        if self.p_mw.ndim != 3 or self.p_mw.shape != self.q_mvar.shape:
            yield (
                "p and q must both have the shape [days, steps, buses], "
                f"got {tuple(self.p_mw.shape)} and {tuple(self.q_mvar.shape)}"
            )
            return
        if self.steps < 2:
            yield f"at least 2 samples are needed, got {self.steps}"
        if not self.step_s > 0:
            yield f"the time step must be positive, got {self.step_s} s"
        for name, values in (("p", self.p_mw), ("q", self.q_mvar)):
            if not bool(values.isfinite().all()):
                yield f"{name} is NaN or infinite at step {int((~values.isfinite()).nonzero()[0, 1])}"

    @property
    def steps(self) -> int:
        return self.p_mw.shape[1]

    def window(self, start: int = 0, steps: int | None = None) -> "Trace":
        """`steps` samples from `start` on; by default all that remain."""
        steps = self.steps - start if steps is None else steps
        if start < 0 or steps < 2 or start + steps > self.steps:
            raise InputError(
                f"trace.start={start} with steps={steps} is no window of at least 2 "
                f"of the {self.steps} samples in {self.source}"
            )
        span = slice(start, start + steps)
        return replace(
            self,
            p_mw=self.p_mw[:, span],
            q_mvar=self.q_mvar[:, span],
            pv_mw=None if self.pv_mw is None else self.pv_mw[:, span],
            start_s=self.start_s + start * self.step_s,
        )

    def to(self, device: torch.device | str) -> "Trace":
        pv_mw = None if self.pv_mw is None else self.pv_mw.to(device)
        return replace(self, p_mw=self.p_mw.to(device), q_mvar=self.q_mvar.to(device), pv_mw=pv_mw)


def stack(traces: Sequence[Trace]) -> Trace:
    """The days of several traces as one batch. It counts as synthetic if any of them is."""
    if not traces:
        raise InputError("there are no traces to stack")
    first = traces[0]
    if len({(trace.p_mw.shape[1:], trace.step_s, trace.start_s) for trace in traces}) > 1:
        raise InputError("traces in one batch must share their buses, length, time step and start time")
    pv = [trace.pv_mw for trace in traces if trace.pv_mw is not None]
    return replace(
        first,
        p_mw=torch.cat([trace.p_mw for trace in traces]),
        q_mvar=torch.cat([trace.q_mvar for trace in traces]),
        pv_mw=torch.cat(pv) if len(pv) == len(traces) else None,
        source=first.source if len(traces) == 1 else f"{first.source} and {len(traces) - 1} more",
        synthetic=any(trace.synthetic for trace in traces),
    )
