"""The three things that a caller can ask of the search."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from qpanel import clock
from qpanel._typing import Floats
from qpanel.errors import SolverError
from qpanel.programs import solvers
from qpanel.search import reading
from qpanel.search.answer import Answer, Bounds, Stop
from qpanel.search.bounding import Range
from qpanel.search.plan import Plan
from qpanel.search.problem import Problem, Settings
from qpanel.search.tree import Tree
from qpanel.sets.bracket import Bracket
from qpanel.sets.objective import Objective


class Existence(NamedTuple):
    is_decided: bool
    point: Floats | None  # of the set

    @property
    def is_empty(self) -> bool:
        return self.is_decided and self.point is None


def search(problem: Problem, settings: Settings, *, outside_only: bool = False) -> Answer:
    """Bracket every coefficient, those in focus first. With `outside_only`, the inside stays rough."""
    with settings.running():
        plan = Plan(Tree(problem, settings.n_jobs), settings)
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
        plan = Plan(Tree(problem, settings.n_jobs, known), settings)
        ends = Range(plan.tree, objective)
        stopped = _drive(plan, plan.close([ends]))
        lower, upper, low, high = ends.values()
        status = reading.status_of(plan.tree, [ends], settings.tol, stopped)
    return Bounds(lower=lower, upper=upper, lower_attained=low, upper_attained=high, status=status), stopped


def find_point(problem: Problem, settings: Settings) -> Existence:
    """A point of the set, or the proof that it has none, unless time runs out first."""
    with settings.running():
        plan = Plan(Tree(problem, settings.n_jobs), settings)
        _drive(plan, plan.first_point())
    if plan.tree.proved:
        return Existence(True, plan.tree.proved[0].centre)
    return Existence(not plan.tree.open, None)


def _drive(plan: Plan, steps: Iterator[None]) -> Stop:
    """Take the steps. The tree is a valid bracket between any two, so stopping is always safe."""
    tree = plan.tree
    if not tree.open:
        return ""
    solvers.forget()
    tree.effort = replace(tree.effort, deadline=clock.deadline())
    try:
        if clock.is_up() or any(clock.is_up() for _ in steps):
            return "time"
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
