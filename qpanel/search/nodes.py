"""The undecided parts of the coefficient space."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from qpanel._typing import Floats, Ints
from qpanel.criteria.screens import Box
from qpanel.sets.objective import Objective
from qpanel.sets.polyhedron import Polyhedron
from qpanel.ties import SEAM


@dataclass(frozen=True, eq=False)
class Horizon:
    """The points with `sign * x[axis] >= distance`, and `x[columns] / (sign * x[axis])` between two ends."""

    axis: int
    sign: int
    distance: float
    columns: Ints
    low: Floats
    high: Floats

    def divisor(self, dimension: int) -> Floats:
        return self.sign * np.eye(dimension)[self.axis]

    def rows(self, dimension: int) -> Polyhedron:
        divisor, axes = self.divisor(dimension), np.eye(dimension)[self.columns]
        normals = np.vstack([-divisor, axes - np.outer(self.high, divisor), np.outer(self.low, divisor) - axes])
        return Polyhedron(normals, np.r_[-self.distance, np.zeros(2 * len(axes))])

    def box(self, piece: Polyhedron, varying: Ints) -> Box:
        """The ranges of the ratios. Those of coefficients that are bounded anyway shrink towards zero."""
        low, high = np.zeros((2, piece.dimension))
        bounded = np.setdiff1d(varying, [self.axis, *self.columns])
        least, greatest = piece.extent(bounded)
        low[bounded], high[bounded] = (np.minimum(least / self.distance, 0), np.maximum(greatest / self.distance, 0))
        low[self.columns], high[self.columns] = self.low, self.high
        low[self.axis] = high[self.axis] = self.sign
        return Box((low + high) / 2, (high - low) / 2, self.divisor(piece.dimension), 1 / self.distance)


@dataclass(eq=False)
class Node:
    """A nonempty polyhedron that may hold points of the set."""

    piece: Polyhedron
    screens: Ints  # those whose half-space depends on the box, and which are not known to hold throughout
    horizon: Horizon | None = None
    tightened_at: float = math.inf  # the size of the box over which the screens were last applied
    core: Polyhedron | None = None  # where all screens are proved
    stuck: bool = False
    tops: dict[bytes, tuple[float, Floats | None]] = field(default_factory=dict)
    ceilings: dict[bytes, float] = field(default_factory=dict)  # upper bounds inherited from ancestors

    def child(self, piece: Polyhedron) -> "Node":
        ceilings = {**self.ceilings, **{key: value for key, (value, _) in self.tops.items()}}
        tops = {key: top for key, top in self.tops.items() if top[1] is not None and piece.depth(top[1]) >= -1e-12}
        return replace(self, piece=piece, stuck=False, tops=tops, ceilings=ceilings)

    def top(self, goal: Objective) -> tuple[float, Floats | None]:
        key = goal.key
        if key not in self.tops:
            self.tops[key] = goal.maximize(self.piece)
            self.ceilings[key] = self.tops[key][0]
        return self.tops[key]


def highest(nodes: list[Node], goal: Objective) -> Node | None:
    """The node that reaches furthest, solving only for those whose inherited bound could."""
    key = goal.key
    while nodes:
        # Among equals a stuck node comes first, since it ends the matter, and then the newest.
        node = max(reversed(nodes), key=lambda node: (node.ceilings.get(key, math.inf), node.stuck))
        if key in node.tops:
            return node
        node.top(goal)
    return None


def subtract(
    piece: Polyhedron, region: Polyhedron, closed: bool, tolerance: float
) -> tuple[list[Polyhedron], Polyhedron | None]:
    """The disjoint parts of `piece` outside `region`, and the part inside.

    A face belongs to the region if it is `closed`, and otherwise to the outside: isolated points live there.
    The other side starts a few ties further on, so that no face is searched twice.
    """
    step = (SEAM - 1) * tolerance
    outside, rest = [], piece
    margin = -(step + tolerance) if closed else tolerance / 2
    for row in np.flatnonzero(piece.touched(region, margin)):
        normal, bound = region.normals[row], region.bounds[row]
        beyond = rest.cut(-normal, -bound - (step + tolerance) * closed).settled(tolerance)
        if beyond is not None:
            outside.append(beyond)
            within = rest.cut(normal, bound - step * (not closed)).settled(tolerance)
            if within is None:
                return outside, None
            rest = within
    return outside, rest
