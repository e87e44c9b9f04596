"""Prove that a set is unbounded where no half-space can."""

import numpy as np
from scipy.linalg import null_space

from qpanel._typing import Floats
from qpanel.criteria.screens import Screen
from qpanel.sets.polyhedron import Polyhedron
from qpanel.ties import tie_codes


def proved_ray(screens: list[Screen], domain: Polyhedron, start: Floats) -> Polyhedron | None:
    """A ray from a far point that passes all screens, if no two residuals change order along it."""
    # Rounding recovers the exact direction in which residuals that move together stay tied.
    direction = np.round(start / np.abs(start).max(), 3)
    if (domain.normals @ direction > 1e-12).any() or any(screen.edges is not None for screen in screens):
        return None
    for screen in screens:
        stack, pair = screen.stack, [screen.first, screen.second]
        values = stack.at(start)[:, pair] - [0, screen.allowance]
        rates = (stack.at(direction) - stack.y)[:, pair]
        places, speeds = tie_codes(values.ravel(), stack.scale.tolerance), tie_codes(rates.ravel(), 1e-12)
        order = np.lexsort((speeds, places))
        gains, parted = np.diff(speeds[order]), np.diff(places[order]) > 0
        if (gains < 0).any() or (gains[~parted] > 0).any():
            return None
    across = null_space(direction[None]).T
    return Polyhedron.between(across, across @ start, across @ start).cut(-direction, -direction @ start)
