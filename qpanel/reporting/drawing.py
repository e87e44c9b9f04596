"""The marks that all figures share. Tones, hatches and dashes tell parts apart, so that grey print works."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from qpanel.errors import InputError, brief
from qpanel.sets.intervals import Interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK = "#1f4e79"
FILL = "#6f9fcb"
DOUBT = "#d9822b"
NOISE = "#e3e3e3"
UNDECIDED: dict[str, Any] = {"facecolor": "white", "edgecolor": DOUBT, "hatch": "/////", "linewidth": 0.6}
CONFIDENCE: dict[str, Any] = {"facecolor": NOISE, "edgecolor": "#555555", "linestyle": "--", "linewidth": 0.9}
_DASHES = ["-", "-.", ":", (0, (5, 1, 1, 1, 1, 1))]
TONES = ["#000000", "#a23b2a", "#3f7d4e", "#7a5195"]


def axes(ax: "Axes | None", height: float = 4.2) -> "Axes":
    from matplotlib.axes import Axes

    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise InputError(f"ax must be one matplotlib Axes, not {brief(ax)}. From several, pick one: ax=axes[0].")
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.6, height), layout="constrained")[1]


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics, nor leave out of a legend for its leading underscore."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def window(values: Iterable[float], unit: float = 1.0, margin: float = 0.15) -> Interval:
    """Axis limits around some values, with extra room on a side that has no bound."""
    values = [value for value in values if not math.isnan(value)]
    finite = [value for value in values if math.isfinite(value)] or [0.0]
    low, high = min(finite), max(finite)
    width = high - low if high - low > 1e-6 * unit else 4 * unit
    return low - width * (1 if -math.inf in values else margin), high + width * (1 if math.inf in values else margin)


def bar(
    ax: "Axes", inside: list[Interval], undecided: list[Interval], y: float, label: str, half: float = 0.18
) -> None:
    """A set on a line at height `y`: solid where it is proved, and hatched where it is undecided."""
    spans(ax, undecided, y, half, "Undecided", UNDECIDED)
    # A dot means an isolated point, which one proved point of an undecided stretch is not known to be.
    inside = [(a, b) for a, b in inside if a < b or not any(low <= a <= high for low, high in undecided)]
    spans(ax, inside, y, half, label, {"facecolor": INK, "edgecolor": INK, "linewidth": 0.6})


def spans(ax: "Axes", parts: list[Interval], y: float, half: float, label: str, style: dict[str, Any]) -> None:
    """Boxes for intervals, dots for isolated points, and arrows where an interval leaves the figure."""
    from matplotlib.patches import Rectangle

    left, right = ax.get_xlim()
    for low, high in parts:
        start, stop = max(low, left), min(high, right)
        if low == high:
            ax.plot([low], [y], "o", mfc=style["facecolor"], mec=style["edgecolor"], zorder=4, label=literal(label))
        elif start < stop:
            ax.add_patch(Rectangle((start, y - half), stop - start, 2 * half, zorder=3, label=literal(label), **style))
        for end, edge, marker in ((low, left, "<"), (high, right, ">")):
            if not left <= end <= right:
                ax.plot([edge], [y], marker, color=style["edgecolor"], markersize=9, clip_on=False, zorder=5)


def outline_style(number: int) -> dict[str, Any]:
    return {"facecolor": "none", "edgecolor": TONES[number % 4], "linestyle": _DASHES[number % 4], "linewidth": 1.2}


def region(ax: "Axes", inner: Any, outer: Any, label: str) -> None:
    """A set in the plane: solid where it is proved, and hatched where it is undecided."""
    if (
        outer.area > inner.area * (1 + 1e-6)
        or len(outer.geoms) > len(inner.geoms)
        or not outer.area
        and outer.length > inner.length * (1 + 1e-6)
    ):
        shapes(ax, outer, "Undecided", UNDECIDED, 2)
    shapes(ax, inner, label, {"facecolor": FILL, "edgecolor": INK, "linewidth": 1.0}, 3)


def outline(ax: "Axes", shape: Any, label: str, number: int) -> None:
    """Style -1 is that of a confidence set, which lies behind everything else."""
    shapes(ax, shape, label, CONFIDENCE if number < 0 else outline_style(number), 1 if number < 0 else 4)


def shapes(ax: "Axes", shape: Any, label: str, style: dict[str, Any], zorder: int) -> None:
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    for part in shape.geoms:
        if isinstance(part, shapely.Polygon):
            part = shapely.normalize(part)  # holes must turn the other way
            rings = [Path(np.array(ring.coords), closed=True) for ring in (part.exterior, *part.interiors)]
            ax.add_patch(PathPatch(Path.make_compound_path(*rings), zorder=zorder, label=literal(label), **style))
        else:
            x, y = shapely.get_coordinates(part).T
            ax.plot(
                x,
                y,
                "o" if len(x) == 1 else "-",
                color=style["edgecolor"],
                linewidth=2.5,
                zorder=zorder + 2,
                label=literal(label),
            )


def finish(ax: "Axes", empty: bool = False, title: str = "") -> "Axes":
    """Add the title and a legend with each label once."""
    if empty:
        ax.text(0.5, 0.55, "The set is empty", transform=ax.transAxes, ha="center", fontsize=12)
    if title:
        ax.set_title(literal(title), fontsize=11)
    handles, labels = ax.get_legend_handles_labels()
    unique = dict(zip(labels[::-1], handles[::-1], strict=True))
    if unique:
        height = ax.figure.bbox.height / ax.figure.dpi * ax.get_position().height
        names = list(dict.fromkeys(labels))
        below = (0.5, -0.55 / height)
        ax.legend(
            [unique[name] for name in names],
            names,
            loc="upper center",
            bbox_to_anchor=below,
            ncols=2,
            frameon=False,
            fontsize=9,
        )
    ax.spines[["top", "right"]].set_visible(False)
    return ax
