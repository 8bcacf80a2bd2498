"""Puts short labels beside a panel's points, where they cover neither each other nor the lines."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ppoison.reporting.canvas import PANEL_POINTS

_FONT = 7
_LETTER, _LINE = 0.62 * _FONT, 1.2 * _FONT  # in points, about
_DIRECTIONS = ((1, -1), (1, 1), (-1, -1), (-1, 1), (0, -1), (0, 1), (1, 0), (-1, 0))
_MARKER = 5  # points around a marker's centre that a label leaves free
_DISTANCES = (6, 14, 24, 36)  # in points. Beyond the first, a thin line leads to the label.


@dataclass(frozen=True)
class Label:
    text: str
    x: float
    y: float
    colour: Any


def place(axes: Axes, labels: Sequence[Label]) -> None:
    """Call it once the axes have their limits. Sizes are estimated, since measuring text takes a drawing of its own."""
    size = np.array(PANEL_POINTS)

    def in_points(data: Any) -> np.ndarray:
        return axes.transLimits.transform(np.reshape(data, (-1, 2))) * size

    paths = [in_points(line.get_xydata()) for line in axes.lines]
    markers = np.concatenate(paths)
    lines = np.concatenate([np.linspace(path[:-1], path[1:], 40).reshape(-1, 2) for path in paths])
    taken = np.empty((0, 2, 2))  # each label's lower left and upper right corner
    places = np.array([(distance, *direction) for distance in _DISTANCES for direction in _DIRECTIONS])
    for label in labels:
        (point,) = in_points((label.x, label.y))
        half = np.array([_LETTER * len(label.text), _LINE]) / 2
        offsets = places[:, 1:] * (places[:, :1] + half)
        low, high = (point + offsets - half)[:, None], (point + offsets + half)[:, None]
        outside = ((low < 0) | (high > size)).any((1, 2))
        on_labels = ((low < taken[:, 1]) & (high > taken[:, 0])).all(2).sum(1)
        on_markers = ((low - _MARKER < markers) & (markers < high + _MARKER)).all(2).any(1)
        on_lines = ((low - 1 < lines) & (lines < high + 1)).all(2).any(1)
        best = int(np.argmin(100 * (outside + on_labels) + 30 * on_markers + 15 * on_lines + places[:, 0]))
        taken = np.concatenate([taken, [[low[best, 0], high[best, 0]]]])
        style: dict[str, Any] = {"color": label.colour, "fontsize": _FONT, "ha": "center", "va": "center"}
        axes.annotate(label.text, (label.x, label.y), tuple(offsets[best]), textcoords="offset points", **style)
        if places[best, 0] > _DISTANCES[0]:
            end = axes.transLimits.inverted().transform((point + places[best, 1:] * places[best, 0]) / size)
            axes.add_collection(_leader((label.x, label.y), end, label.colour), autolim=False)


def _leader(start: Any, end: Any, colour: Any) -> LineCollection:
    return LineCollection([[start, end]], colors=[colour], linewidths=0.4, alpha=0.7)
