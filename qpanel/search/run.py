"""What a caller can ask of the search."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from qpanel import clock
from qpanel._typing import Floats
from qpanel.errors import SolverError
from qpanel.programs import solvers
from qpanel.search import reading
from qpanel.search.bounding import Range
from qpanel.search.plan import Plan
from qpanel.search.problem import Answer, Bounds, Problem, Settings, Stop
from qpanel.search.tree import Tree
from qpanel.sets.bracket import Bracket
from qpanel.sets.objective import Objective

_BISECTIONS = 9  # to within 0.2% of the range


class Existence(NamedTuple):
    is_decided: bool
    point: Floats | None  # of the set

    @property
    def is_empty(self) -> bool:
        return self.is_decided and self.point is None


def search(problem: Problem, settings: Settings, *, outside_only: bool = False) -> Answer:
    """Bracket every coefficient, those in focus first. With `outside_only`, the inside stays rough."""
    with settings.running():
        plan = _plan(problem, settings)
        stopped = _drive(plan, plan.outside() if outside_only else plan.everything())
        tree, focus = plan.tree, settings.focused(problem.space)
        bounds = [reading.bounds_of(tree, one, settings.tol, stopped, j in focus) for j, one in enumerate(plan.ranges)]
        return Answer(
            bracket=tree.bracket(),
            bounds=tuple(bounds),
            status=reading.status_of(tree, plan.focused, settings.tol, stopped),
            stopped=stopped,
            cells=reading.telling_cells(tree, plan.ranges, plan.focused),
            lacks_finite_bound=any(node.cone is not None for node in tree.open),
            solvers=tuple(sorted(tree.prober.solvers)),
        )


def bound(problem: Problem, objective: Objective, known: Bracket, settings: Settings) -> tuple[Bounds, Stop]:
    """Bracket one more objective, from what an earlier search of the same problem left."""
    with settings.running():
        plan = _plan(problem, settings, known)
        ends = Range(plan.tree, objective)
        stopped = _drive(plan, plan.close([ends]))
        lower, upper, low, high = ends.values()
        status = reading.status_of(plan.tree, [ends], settings.tol, stopped)
    return Bounds(lower=lower, upper=upper, lower_attained=low, upper_attained=high, status=status), stopped


def find_point(problem: Problem, settings: Settings) -> Existence:
    """A point of the set, or the proof that it has none, unless that takes too much work or time."""
    with settings.running():
        plan = _plan(problem, settings)
        _drive(plan, plan.first_point())
    if plan.tree.proved:
        return Existence(True, plan.tree.proved[0].centre)
    return Existence(not plan.tree.open, None)


def threshold(
    relaxed: Callable[[float], Problem], high: float, settings: Settings
) -> tuple[float, float, Floats | None, bool]:
    """Bisect a growing family of sets: the one at the first value is empty, and the second holds the point.

    Only what was proved moves either end, so an undecided step leaves a valid bracket; the last value tells of one.
    """
    low, floor, point = 0.0, 0.0, None
    for _ in range(_BISECTIONS):
        middle = (floor + high) / 2
        found = find_point(relaxed(middle), settings)
        if found.point is not None:
            high, point = middle, found.point
        else:
            floor, low = middle, middle if found.is_empty else low
    return low, high, point, floor > low


def least_slack(problem: Problem, settings: Settings) -> tuple[float, Floats | None]:
    """A slack at which the set has a point, within 0.2% of a cell's mass of the least if every step is decided."""
    _, slack, point, _ = threshold(problem.with_slack, 1.0, settings)
    if point is not None and not problem.programs:
        slack = min(slack, problem.closed_form_misfit(point))
    return min(math.ceil(slack * 1e9 - 0.01) / 1e9, 1.0), point


def _plan(problem: Problem, settings: Settings, known: Bracket | None = None) -> Plan:
    return (problem.plan or Plan)(Tree(problem, settings.n_jobs, known), settings)


def _drive(plan: Plan, steps: Iterator[None]) -> Stop:
    """Take the steps. The tree is a valid bracket between any two, so stopping is always safe."""
    if not plan.tree.open:
        return ""
    solvers.forget()
    try:
        with clock.searching():
            clock.checkpoint()
            for _ in steps:
                clock.checkpoint()
    except clock.OutOfTime:
        return "time"
    except KeyboardInterrupt:
        if not plan.settings.survives_interrupt:
            raise
        return "interrupt"
    except SolverError:  # the parts that it concerned are still open, and are reported as undecided
        return ""
    finally:
        solvers.forget()
    return "stalled" if plan.has_stalled else ""
