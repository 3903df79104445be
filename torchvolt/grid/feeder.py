"""A radial feeder and its linear voltage model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import torch
from jaxtyping import Float
from torch import Tensor

from torchvolt.errors import InputError, refuse

Label = int | str


def triangle_norm(matrix: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch"]:
    """The paper's ‖·‖△: the Euclidean norm of the upper triangle."""
    return torch.linalg.matrix_norm(matrix.triu())


def path_matrix(parent: Sequence[int], like: Tensor) -> Float[Tensor, "n n"]:
    """Entry (i, k) is 1 where the line into bus k lies on the path from the substation to bus i."""
    n = len(parent)
    paths = like.new_zeros(n + 1, n + 1)
    buses = torch.arange(n, device=like.device)
    above = torch.tensor([*parent, -1], device=like.device)
    ancestor = buses
    for _ in range(n):
        paths[buses, ancestor] = 1
        ancestor = above[ancestor]
        if bool((ancestor < 0).all()):
            return paths[:n, :n].contiguous()
    raise InputError("the lines form a loop, so the feeder is not a tree")


def sensitivity(parent: Sequence[int], ohm: Float[Tensor, "*batch n"]) -> Float[Tensor, "*batch n n"]:
    """R or X of a tree: twice the impedance that the paths to two buses share."""
    paths = path_matrix(parent, ohm)
    return 2 * (paths * ohm.unsqueeze(-2)) @ paths.T


@dataclass(frozen=True, eq=False)
class Feeder:
    """A tree of n buses below a substation. Line i is the one that feeds bus i.

    Impedances and squared voltages are referred to `base_kv`, so v = (base_kv · v_pu)² at every bus.
    `parent` holds positions in `buses`, in any order, with -1 for the substation.
    """

    name: str
    buses: tuple[Label, ...]
    substation: Label
    parent: tuple[int, ...]
    base_kv: float
    r_ohm: Float[Tensor, "*#batch n"]
    x_ohm: Float[Tensor, "*#batch n"]
    load_mw: Float[Tensor, " n"]
    load_mvar: Float[Tensor, " n"]
    pv_mw: Float[Tensor, " n"]

    def __post_init__(self) -> None:
        refuse(f"feeder {self.name}", self._faults())

    def _faults(self) -> Iterator[str]:
        if not self.base_kv > 0:
            yield f"the base voltage must be positive, got {self.base_kv} kV"
        if len(set(self.buses)) != self.n:
            yield "bus labels repeat"
        if len(self.parent) != self.n or not all(-1 <= p < self.n for p in self.parent):
            yield f"parent must hold {self.n} positions from -1 to {self.n - 1}"
        for name, values in self._tensors().items():
            if values.shape[-1:] != (self.n,):
                yield f"{name} has shape {tuple(values.shape)}, but there are {self.n} buses"
            elif not bool(values.isfinite().all()):
                yield f"{name} is not finite at bus {self.buses[int((~values.isfinite()).nonzero()[0, -1])]}"

    def _tensors(self) -> dict[str, Tensor]:
        return {f.name: value for f in fields(self) if isinstance(value := getattr(self, f.name), Tensor)}

    @property
    def n(self) -> int:
        return len(self.buses)

    @property
    def R(self) -> Float[Tensor, "*batch n n"]:
        """∂v/∂p in ohm, built anew at each access so that gradients reach the lines."""
        return sensitivity(self.parent, self.r_ohm)

    @property
    def X(self) -> Float[Tensor, "*batch n n"]:
        """∂v/∂q in ohm."""
        return sensitivity(self.parent, self.x_ohm)

    def linear_voltage(
        self, p_mw: Float[Tensor, "#batch steps n"], q_mvar: Float[Tensor, "#batch steps n"]
    ) -> Float[Tensor, "batch steps n"]:
        """Squared voltages in kV² under simplified DistFlow, for net injections."""
        return p_mw @ self.R + q_mvar @ self.X + self.base_kv**2

    def positions(self, labels: Sequence[Label]) -> list[int]:
        """Where the named buses stand in every per-bus tensor."""
        known = {str(label): i for i, label in enumerate(self.buses)}
        if missing := [str(label) for label in labels if str(label) not in known]:
            raise InputError(f"feeder {self.name} has no bus {', '.join(missing)} below its substation")
        return [known[str(label)] for label in labels]

    def to(self, device: torch.device | str) -> "Feeder":
        moved: dict = {name: values.to(device) for name, values in self._tensors().items()}
        return replace(self, **moved)
