"""How far a problem must be eased before its set has a point."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from qpanel._typing import Floats
from qpanel.search.problem import Problem, Settings
from qpanel.search.run import find_point

_BISECTIONS = 9  # to within 0.2% of the range
_TIME_SHARES = 3  # a step may take a third of the time left, as most take far less


def threshold(
    eased: Callable[[float], Problem], high: float, settings: Settings
) -> tuple[float, float, Floats | None, bool]:
    """Bisect a growing family of sets: the one at the first value is empty, and the second holds the point.

    Only what was proved moves either end, so the bracket is valid when time runs out; the last value says if it did.
    """
    deadline, low, floor, point = time.time() + settings.seconds, 0.0, 0.0, None
    for step in range(_BISECTIONS):
        middle = (floor + high) / 2
        seconds = max(deadline - time.time(), 0) / min(_BISECTIONS - step, _TIME_SHARES)
        found = find_point(eased(middle), replace(settings, time_limit=seconds, progress=False))
        if found.point is not None:
            high, point = middle, found.point
        else:
            floor, low = middle, middle if found.is_empty else low
    return low, high, point, floor > low


def least_slack(problem: Problem, settings: Settings) -> tuple[float, Floats | None]:
    """A slack at which the set has a point, within 0.2% of a cell's mass of the least if time allows."""
    _, slack, point, _ = threshold(problem.with_slack, 1.0, settings)
    if point is not None and not problem.checks:
        slack = min(slack, problem.closed_form_misfit(point))
    return min(math.ceil(slack * 1e9 - 0.01) / 1e9, 1.0), point
