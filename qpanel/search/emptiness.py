"""How far a problem must be eased before its set has a point."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from qpanel._typing import Floats
from qpanel.search.anytime import Search
from qpanel.search.problem import Problem, Settings


def threshold(
    eased: Callable[[float], Problem], high: float, steps: int, settings: Settings
) -> tuple[float, float, Floats | None, bool]:
    """Bisect a growing family of sets: the one at the first value is empty, and the second holds the point.

    Only what was proved moves either end, so the bracket is valid when time runs out; the last value says if it did.
    """
    deadline, low, floor, point = time.time() + settings.seconds, 0.0, 0.0, None
    for step in range(steps):
        middle = (floor + high) / 2
        seconds = max(deadline - time.time(), 0) / min(steps - step, 3)
        search = Search(eased(middle), replace(settings, time_limit=seconds, progress=False))
        found = search.find_point()
        if found:
            high, point = middle, search.tree.proved[0].centre
        else:
            floor, low = middle, low if found is None else middle
    return low, high, point, floor > low


def least_slack(problem: Problem, settings: Settings) -> tuple[float, Floats | None]:
    """A slack at which the set has a point, within 0.2% of a cell's mass of the least if time allows."""
    _, slack, point, _ = threshold(problem.with_slack, 1.0, 9, settings)
    if point is not None and not problem.checks:
        slack = min(slack, problem.closed_form_misfit(point))
    return min(math.ceil(slack * 1e9 - 0.01) / 1e9, 1.0), point
