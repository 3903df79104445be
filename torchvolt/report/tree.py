"""A feeder's tree, with a value on each bus or line."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchvolt.errors import InputError

Label = int | str
Values = Sequence[float] | np.ndarray
NEUTRAL = "#b8c0c9"
MOST_LABELS = 160


def layout(buses: Sequence[Label], upstream: Sequence[Label]) -> dict[Label, tuple[int, int]]:
    """(column, row) of every bus and substation. The longest branch goes straight on, the others below."""
    below, fed = defaultdict(list), set(buses)
    for bus, above in zip(buses, upstream, strict=True):
        below[above].append(bus)
    roots = [label for label in below if label not in fed]
    order = list(roots)
    for label in order:
        order += below[label]
    if len(order) != len(roots) + len(fed):
        raise InputError("the lines form a loop, so they cannot be drawn as a tree")
    reach: dict[Label, int] = {}
    for label in reversed(order):
        reach[label] = 1 + max((reach[bus] for bus in below[label]), default=0)

    place: dict[Label, tuple[int, int]] = {}
    # The last row in use in each column. A branch takes the first row that is free along its whole length.
    lowest: dict[int, int] = defaultdict(lambda: -1)
    waiting = [(root, 0) for root in reversed(roots)]
    while waiting:
        label, start = waiting.pop()
        columns = range(start, start + reach[label])
        row = 1 + max(lowest[column] for column in (max(start - 1, 0), *columns))
        lowest[start - 1] = row
        for column in columns:
            place[label], lowest[column] = (column, row), row
            if branches := sorted(below[label], key=reach.__getitem__):
                label = branches.pop()
                waiting += [(bus, column + 1) for bus in branches]
    return place


def tree_size(buses: Sequence[Label], upstream: Sequence[Label], width: float = 10.0) -> tuple[float, float]:
    """A size in inches for one drawing of this tree."""
    rows = 1 + max(row for _, row in layout(buses, upstream).values())
    return width, min(max(0.22 * rows + 0.8, 2.4), 9.0)


def draw_tree(
    axes: Any,
    buses: Sequence[Label],
    upstream: Sequence[Label],
    *,
    bus_values: Values | None = None,
    line_values: Values | None = None,
    label: str = "",
    limits: tuple[float, float] | None = None,
    cmap: str | None = None,
) -> dict[Label, tuple[int, int]]:
    """Draw on matplotlib axes, and return each label's position. Line i joins `upstream[i]` to `buses[i]`.

    Values share one colour scale, which diverges around 0 if any is negative. NaN is grey.
    A `label` adds the colour bar.
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import LineCollection
    from matplotlib.colors import Normalize
    from matplotlib.transforms import ScaledTranslation

    place = layout(buses, upstream)
    given = [np.asarray(values, float) for values in (bus_values, line_values) if values is not None]
    known = np.concatenate([[0.0], *(values[np.isfinite(values)] for values in given)])
    top = np.abs(known).max() or 1.0
    low, high = limits or (-top if known.min() < 0 else 0.0, top)
    scale = ScalarMappable(Normalize(low, high), cmap or ("coolwarm" if low < 0 else "YlOrRd"))
    scale.set_cmap(scale.get_cmap().with_extremes(bad=NEUTRAL))

    def colours(values: Values | None, default: str) -> Any:
        return default if values is None else scale.to_rgba(np.ma.masked_invalid(np.asarray(values, float)))

    ends = [(place[above], place[bus]) for bus, above in zip(buses, upstream, strict=True)]
    # The upright is shared by the branches of a bus, so only the level part shows a line's value.
    axes.add_collection(LineCollection([(a, (a[0], b[1]), b) for a, b in ends], colors=NEUTRAL, lw=1.2))
    if line_values is not None:
        levels = [((a[0], b[1]), b) for a, b in ends]
        axes.add_collection(LineCollection(levels, colors="0.45", lw=4.6))
        axes.add_collection(LineCollection(levels, colors=colours(line_values, NEUTRAL), lw=3.6))
    size = np.clip(4000 / len(buses), 8, 70) * (1 if bus_values is not None else 0.35)
    points = np.array([place[bus] for bus in buses])
    axes.scatter(*points.T, s=size, c=colours(bus_values, "white"), edgecolors="0.3", lw=0.6, zorder=3)
    sources = np.array([place[source] for source in set(place) - set(buses)])
    axes.scatter(*sources.T, s=70, c="0.15", marker="s", zorder=3)
    if len(place) <= MOST_LABELS:
        beside = axes.transData + ScaledTranslation(0.05, 0.06, axes.figure.dpi_scale_trans)
        for name, point in place.items():
            text = str(name) if len(str(name)) <= 12 else f"{str(name)[:5]}…{str(name)[-6:]}"
            axes.text(*point, text, transform=beside, size=6.5, color="0.25", in_layout=False)
    columns, rows = np.max(list(place.values()), 0)
    axes.set(xlim=(-0.5, columns + 0.8), ylim=(rows + 0.6, -0.9))
    axes.set_axis_off()
    if label and given:
        axes.figure.colorbar(scale, ax=axes, label=label, fraction=0.025, pad=0.01)
    return place
