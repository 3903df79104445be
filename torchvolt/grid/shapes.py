"""Random load, sunshine and clouds over one day, in relative units. Every figure is our own choice."""

from dataclasses import dataclass

import numpy as np

STEPS = 14_421
STEP_S = 6.0
STEPS_PER_HOUR = 3600 / STEP_S
HOURS = np.arange(STEPS) / STEPS_PER_HOUR
NOON_H = 12.75


def load_shapes(rng: np.random.Generator, n: int) -> np.ndarray:
    """[steps, n], near 1 at the peak: each bus's own mix of homes and businesses, drifting and switching."""
    homes = 0.42 + _bump(7.5, 1.3, 0.2) + _bump(13.0, 3.5, 0.38) + _bump(rng.uniform(19.3, 20.3), 2.3, 0.55)
    businesses = 0.4 + _bump(rng.uniform(10.5, 11.5), 2.8, 0.55) + _bump(16.5, 3.5, 0.45)
    mix = rng.beta(2, 1.5, n)
    shape = np.outer(homes, mix) + np.outer(businesses, 1 - mix)
    own = 0.06 * _drift(rng, 0.5, n) + 0.02 * _drift(rng, 1.0, 1)
    # Small feeders average over fewer buses, so their buses switch less for the same voltage ripple.
    own += 5e-4 * n**0.5 * _switching(rng, n)
    return shape * np.exp(own, out=own)


def sunshine(rng: np.random.Generator) -> np.ndarray:
    """[steps]: a cloudless day's generation, near 1 at noon."""
    phase = np.clip((HOURS - NOON_H - rng.uniform(-0.2, 0.2)) / rng.uniform(5.6, 6.2), -1, 1)
    haze = 0.002 * _drift(rng, 0.2, 1) + 6e-4 * _switching(rng, 1)
    return (1 - phase**2) ** 1.5 * np.exp(haze[:, 0])


@dataclass(frozen=True)
class Clouds:
    """Shadows, with their two edges and the widths of those in steps."""

    edges: np.ndarray
    widths: np.ndarray
    depths: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Clouds":
        """Three spells of broken cloud, and one deep, sharp shadow that leads the afternoon's spell."""
        lead_h = NOON_H + rng.uniform(1.6, 2.3)
        spells = [
            (rng.uniform(7.8, 9.0), 0.9, 8),
            (lead_h + 0.2, 0.7, 10),
            (rng.uniform(16.3, 17.0), 1.0, 14),
        ]
        start_h = np.concatenate([[lead_h], *(rng.uniform(h, h + span, count) for h, span, count in spells)])
        start = np.floor(start_h * STEPS_PER_HOUR) + 0.5
        edges = np.stack([start, start + rng.uniform(8, 45, len(start))])
        widths = rng.uniform(0.9, 3.0, edges.shape)
        depths = rng.uniform(0.15, 0.6, len(start))
        widths[0, 0], depths[0] = 1.0, 0.7
        return cls(edges, widths, depths)

    def light(self, blur: float) -> np.ndarray:
        """[steps]: the share of sunshine that gets through, with every edge `blur` times as wide."""
        light = np.ones(STEPS)
        for edges, widths, depth in zip(self.edges.T, self.widths.T * blur, self.depths, strict=True):
            reach = 20 * widths.max()
            near = np.arange(max(0, int(edges[0] - reach)), min(STEPS, int(edges[1] + reach) + 2))
            comes, goes = (1 + np.tanh((near - edges[:, None]) / widths[:, None])) / 2
            light[near] *= 1 - depth * comes * (1 - goes)
        return light


def _bump(hour: float, width_h: float, height: float) -> np.ndarray:
    away = (HOURS - hour + 12) % 24 - 12
    return height * np.exp(-0.5 * (away / width_h) ** 2)


def _drift(rng: np.random.Generator, every_h: float, n: int) -> np.ndarray:
    """Straight lines between bounded random levels of unit variance."""
    knot, part = np.divmod(HOURS / every_h, 1)
    levels = rng.uniform(-(3**0.5), 3**0.5, (int(knot[-1]) + 2, n))
    return levels[knot.astype(int)] + part[:, None] * np.diff(levels, axis=0)[knot.astype(int)]


def _switching(rng: np.random.Generator, n: int) -> np.ndarray:
    """Jumps at one step in ten that fade over a few minutes."""
    level = np.zeros((STEPS, n))
    count = level.size // 10
    level.flat[rng.integers(level.size, size=count)] = rng.laplace(size=count)
    # level[t] += 0.98 level[t - 1], as a scan by doubling; after 512 steps a jump has faded.
    for lag in 2 ** np.arange(9):
        level[lag:] += 0.98**lag * level[:-lag]
    return level
