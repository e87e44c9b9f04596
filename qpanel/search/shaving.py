"""Lower an outer bound where the screens are loose, by excluding all that lies beyond some level.

A slice is tiled with the regions of a few multipliers and then dropped whole, so it leaves no pieces behind.
"""

import math

import numpy as np

from qpanel._typing import Floats
from qpanel.criteria import coarse
from qpanel.search.bounding import End
from qpanel.search.nodes import subtract
from qpanel.search.tree import Tree
from qpanel.search.tuning import TUNING
from qpanel.sets.polyhedron import Polyhedron


def can_shave(tree: Tree) -> bool:
    return all(coarse.can_exclude(check) for check in tree.problem.checks)


class Shave:
    """Takes one slice after another off an end."""

    def __init__(self, end: End) -> None:
        self.end, self.tree, self.goal = end, end.tree, end.goal
        self.is_possible = can_shave(self.tree) and len(self.goal.terms) == 1  # a sum of ratios has curved levels
        self.share = TUNING.first_slice  # of the gap
        self.level = math.inf
        self.pieces: list[Polyhedron] = []  # what is left of the slice

    @property
    def is_over(self) -> bool:
        return not self.is_possible or self.share < TUNING.least_slice or not 0 < self.end.gap < math.inf

    def step(self) -> None:
        if not self.pieces:
            self.tree.narrow_roughly(TUNING.rough_parts)
            self.level = self.end.outer - self.share * self.end.gap
            self.pieces = self._beyond_level([node.piece for node in self.tree.open])
        elif (level := self.end.outer - self.share * self.end.gap) > self.level:  # more has been attained meanwhile
            self.level = level
            self.pieces = self._beyond_level(self.pieces)
        if self.pieces:
            self._exclude_from_oldest_piece()
        if not self.pieces:
            self.tree.confine(self.goal.within(-math.inf, self.level))

    def _exclude_from_oldest_piece(self) -> None:
        """It is among the largest, so a region found at its centre serves most of the others too."""
        tree, piece = self.tree, self.pieces[0]
        # This point takes one program, and the centre many.
        inside = piece.deepest(np.linalg.norm(piece.normals, axis=1))[1]
        known = tree.prober.known_failure(inside) or tree.prober.known_failure(piece.centre)
        region = known.region if known else tree.prober.exclude_coarsely(piece.centre, tree.effort)
        if region is not None:
            self.pieces = self.pieces[1:] + subtract(piece, _nearest_first(region, inside), False, tree.tolerance)[0]
            return
        # That point may well fit, so keep only the part of the slice that lies beyond it.
        self.share /= 2
        self.level = max(self.level, (self.goal(piece.centre) + self.end.outer) / 2)
        self.pieces = self._beyond_level(self.pieces)

    def _beyond_level(self, pieces: list[Polyhedron]) -> list[Polyhedron]:
        beyond = self.goal.within(self.level, math.inf)
        return [part for piece in pieces if (part := (piece & beyond).settled(self.tree.tolerance))]


def _nearest_first(region: Polyhedron, point: Floats) -> Polyhedron:
    """The same region. Taking it off a piece then leaves the largest parts whole."""
    order = np.argsort((region.bounds - region.normals @ point) / np.linalg.norm(region.normals, axis=1))
    return Polyhedron(region.normals[order], region.bounds[order])
