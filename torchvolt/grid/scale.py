"""How the paper's constants carry over to another feeder."""

from dataclasses import dataclass

from torchvolt.grid.feeder import Feeder, triangle_norm

SCE_BASE_KV = 12.0
SCE_X_NORM_OHM = 166.73697


@dataclass(frozen=True)
class Scale:
    """What one kV², one ohm and one MVAr of the SCE feeder amount to on this one; all 1 on that feeder."""

    kv2: float = 1.0
    ohm: float = 1.0

    @property
    def mvar(self) -> float:
        return self.kv2 / self.ohm

    @classmethod
    def of(cls, base_kv: float, x_norm_ohm: float) -> "Scale":
        ohm = x_norm_ohm / SCE_X_NORM_OHM
        # The reference norm is rounded, and the paper's constants must hold exactly on its own feeder.
        return cls((base_kv / SCE_BASE_KV) ** 2, 1.0 if abs(ohm - 1) < 1e-7 else ohm)

    @classmethod
    def of_feeder(cls, feeder: Feeder) -> "Scale":
        return cls.of(feeder.base_kv, float(triangle_norm(feeder.X.detach()).mean()))
