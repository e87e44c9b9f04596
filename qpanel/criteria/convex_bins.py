"""Bins of one continuous regressor as half-spaces, in a fixed amount of work and with no search.

A bin's screen bounds `normal @ x` by a jagged function of the binned coefficient. Envelopes bound that function on each
step of the coefficient's range, and the least concave function above those bounds is a few straight lines.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from qpanel._typing import Floats
from qpanel.criteria.screens import Box, Screen
from qpanel.programs.closed_form import Order, least_shifts
from qpanel.sets.polyhedron import Polyhedron

_MOST_ROUNDS = 6  # each narrows the range, and so the next one's lines
_SETTLED = 0.02  # a round that takes less than this share off the range is the last
_STEPS = np.array([0, 1, 4, 12, 32, 52, 60, 63, 64]) / 64  # short near the ends, where the bounds are set


def relaxed_rows(
    screens: Sequence[Screen], slack: Floats, start: Polyhedron, tolerance: float, rounds: int = _MOST_ROUNDS
) -> Polyhedron:
    """Half-spaces that hold wherever a point of `start` passes priced screens that all vary with one coefficient."""
    if not screens:
        return Polyhedron.whole(start.dimension)
    (column,) = {int(column) for screen in screens for column in screen.varying}
    axis, rows = np.eye(start.dimension)[column], Polyhedron.whole(start.dimension)
    width = np.inf
    for _ in range(rounds):
        piece = (start & rows).settled(tolerance)
        if piece is None:
            break
        (low,), (high,) = piece.extent(np.array([column]))
        if not high - low < (1 - _SETTLED) * width:
            break
        width = high - low
        edges = (low - tolerance) + _STEPS * (width + 2 * tolerance)
        parts = [Polyhedron.between(axis, edges[0], edges[-1])]  # the lines say nothing outside this range
        for screen, bounds in zip(screens, _step_bounds(screens, slack, axis, edges, tolerance), strict=True):
            if np.isfinite(bounds).all():
                slopes, intercepts = _concave_cover(edges, bounds)
                parts.append(Polyhedron(-screen.normal - np.outer(slopes, axis), intercepts))
        rows = Polyhedron(np.vstack([part.normals for part in parts]), np.concatenate([part.bounds for part in parts]))
    return rows


def _step_bounds(screens: Sequence[Screen], slack: Floats, axis: Floats, edges: Floats, tolerance: float) -> Floats:
    """(screens, steps): the most that `-normal @ x` can be where the coefficient lies in each step."""
    boxes = [Box(axis * (low + high) / 2, axis * (high - low) / 2) for low, high in itertools.pairwise(edges)]
    orders = [
        Order(*screen.order(box, 1), screen.stack.weights, screen.pay)
        for screen in screens
        for box in boxes
        if screen.pay is not None
    ]
    return -least_shifts(orders, np.repeat(slack, len(boxes)), tolerance).reshape(len(screens), len(boxes))


def _concave_cover(edges: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """Slopes and intercepts of the least concave function above a step function."""
    tops = np.maximum(np.r_[heights[0], heights], np.r_[heights, heights[-1]])
    slopes, intercepts, corner = [], [], 0
    while corner < len(edges) - 1:
        rises = (tops[corner + 1 :] - tops[corner]) / (edges[corner + 1 :] - edges[corner])
        slopes.append(rises.max())
        intercepts.append(tops[corner] - rises.max() * edges[corner])
        corner += len(rises) - int(rises[::-1].argmax())
    return np.array(slopes), np.array(intercepts)
