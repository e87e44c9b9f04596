"""Projections of a set on one or two coefficients, in the user's units."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from qpanel._typing import Floats
from qpanel.records import Record
from qpanel.reporting import drawing
from qpanel.sets import intervals
from qpanel.sets.intervals import Interval
from qpanel.sets.polyhedron import Polyhedron
from qpanel.sets.space import in_units
from qpanel.wording import count

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class LineProjection:
    """The values of one coefficient that occur in a set, as closed intervals with their gaps kept.

    Nothing outside `intervals` is in the set. All of `inside` is, and `undecided` is the rest.
    """

    name: str
    label: str
    intervals: list[Interval]
    inside: list[Interval]
    undecided: list[Interval]

    @classmethod
    def of(cls, record: Record, j: int) -> "LineProjection":
        bracket, space = record.bracket, record.bracket.space
        outer, inner = bracket.intervals(space.coordinate(j))
        parts = (outer, inner, intervals.difference(outer, inner, bracket.margin))
        unit = space.units[j]
        outer, inner, undecided = (
            [(in_units(low, unit), in_units(high, unit)) for low, high in part] for part in parts
        )
        return cls(space.names[j], record.facts.set_name, outer, inner, undecided)

    @property
    def ends(self) -> list[float]:
        return [end for interval in self.intervals for end in interval]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the intervals, and return the Axes."""
        ax = drawing.axes(ax, height=1.8)
        ax.set_xlim(drawing.window(self.ends))
        drawing.bar(ax, self.inside, self.undecided, 0.0, self.label)
        ax.set(yticks=[], ylim=(-1, 1), xlabel=drawing.literal(self.name))
        return drawing.finish(ax, empty=not self.intervals)

    def __repr__(self) -> str:
        text = f"{self.name}: {format_intervals(self.intervals)}"
        return f"{text}; proved inside: {format_intervals(self.inside)}" if self.undecided else text


@dataclass(frozen=True, eq=False)
class PlaneProjection:
    """The pairs of two coefficients that occur in a set.

    Each of `polygons` is an array of corners: two for a segment, and one for an isolated point. Nothing outside
    them, or in `holes`, is in the set. An unbounded projection has infinite `area` unless it is flat, and is
    cut off at `window`.
    """

    names: tuple[str, str]
    label: str
    window: Floats
    is_bounded: bool
    _outer: Any
    _inner: Any

    @classmethod
    def of(cls, record: Record, i: int, j: int, window: Floats | None = None) -> "PlaneProjection":
        bracket, space = record.bracket, record.bracket.space
        ends, units = record.ends.iloc[[i, j]][["lower", "upper"]].to_numpy(dtype=float), space.units[[i, j]]
        if window is None:
            attained = record.ends.iloc[[i, j]][["lower_attained", "upper_attained"]].to_numpy(dtype=float)
            window = np.array(
                [drawing.window([*pair, *seen], unit) for pair, seen, unit in zip(ends, attained, units, strict=True)]
            )
        across, up = space.coordinate(i), space.coordinate(j)
        clip = Polyhedron.whole(space.dimension)
        if np.isinf(ends).any():
            clip = across.within(*window[0] / units[0]) & up.within(*window[1] / units[1])

        def scale(corners: Floats) -> Floats:
            return np.array(
                [[in_units(*pair) for pair in zip(corner, units, strict=True)] for corner in corners]
            ).reshape(-1, 2)

        outer, inner = (shapely.transform(shape, scale) for shape in bracket.shapes(across, up, clip))
        return cls(
            (space.names[i], space.names[j]), record.facts.set_name, window, not np.isinf(ends).any(), outer, inner
        )

    @property
    def polygons(self) -> list[Floats]:
        return _outlines(self._outer)

    @property
    def holes(self) -> list[Floats]:
        rings = [ring for part in self._outer.geoms if isinstance(part, shapely.Polygon) for ring in part.interiors]
        return [shapely.get_coordinates(ring)[:-1] for ring in rings]

    @property
    def inside(self) -> list[Floats]:
        """The outlines of what is proved to be in the set."""
        return _outlines(self._inner)

    @property
    def area(self) -> float:
        """The area of `polygons`, less their holes: an upper bound while something is undecided."""
        return self._area(self._outer)

    @property
    def area_inside(self) -> float:
        """The area that is proved to be in the set; for an unbounded one, within `window`."""
        return float(self._inner.area)

    def draw(self, ax: "Axes", outline: int | None = None, label: str | None = None) -> None:
        """Add the projection to `ax`: filled, or as the `outline`-th style of outline."""
        if outline is None:
            drawing.region(ax, self._inner, self._outer, label or self.label)
        else:
            drawing.outline(ax, self._outer, label or self.label, outline)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the region, and return the Axes."""
        ax = drawing.axes(ax)
        self.draw(ax)
        ax.set(
            xlim=self.window[0],
            ylim=self.window[1],
            xlabel=drawing.literal(self.names[0]),
            ylabel=drawing.literal(self.names[1]),
        )
        return drawing.finish(ax, empty=not self.polygons)

    def _area(self, shape: Any) -> float:
        return float(f"{shape.area:.10g}") if self.is_bounded or not shape.area else math.inf

    def __repr__(self) -> str:
        sizes = [min(len(polygon), 3) for polygon in self.polygons]
        parts = [
            count(sizes.count(n), noun) for n, noun in ((3, "polygon"), (2, "segment"), (1, "point")) if n in sizes
        ]
        if not parts:
            return f"({', '.join(self.names)}): empty"
        proved = (
            f", of which {self.area_inside:.4g} is proved" if self.area_inside < self._outer.area * (1 - 1e-6) else ""
        )
        return f"({', '.join(self.names)}): {', '.join(parts)}; area {self.area:.4g}{proved}"


def format_intervals(parts: list[Interval], most: int = 6) -> str:
    words = [f"{{{low:.4g}}}" if low == high else f"[{low:.4g}, {high:.4g}]" for low, high in parts]
    words = list(dict.fromkeys(words))
    return " U ".join(words if len(words) <= most else [*words[: most - 2], "...", words[-1]]) or "empty"


def _outlines(shape: Any) -> list[Floats]:
    return [
        shapely.get_coordinates(part.exterior)[:-1]
        if isinstance(part, shapely.Polygon)
        else shapely.get_coordinates(part)
        for part in shape.geoms
    ]
