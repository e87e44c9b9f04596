"""The three things that a caller can ask of the search."""

from collections.abc import Iterator
from typing import NamedTuple

from qpanel._typing import Floats
from qpanel.search import plan, reading
from qpanel.search.answer import Answer, Bounds, Stop
from qpanel.search.bounding import Range
from qpanel.search.clock import Clock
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
    """Bracket every coefficient. With `outside_only`, the inside and the time effects stay rough."""
    clock, tree = Clock(settings), Tree(problem, settings.n_jobs)
    ranges = plan.coefficient_ranges(tree)
    steps = plan.outside(tree, ranges, settings.tol) if outside_only else plan.everything(tree, ranges, settings.tol)
    stopped = clock.drive(tree, steps, ranges)
    judged = [ranges[j] for j in problem.space.main] if outside_only else ranges
    return Answer(
        bracket=tree.bracket(),
        bounds=tuple(reading.bounds_of(tree, one, settings.tol, stopped) for one in ranges),
        status=reading.status_of(tree, judged, settings.tol, stopped),
        stopped=stopped,
        cells=reading.telling_cells(tree, ranges),
        lacks_finite_bound=any(node.cone is not None for node in tree.open),
        solvers=tuple(sorted(tree.prober.solvers)),
    )


def bound(problem: Problem, objective: Objective, known: Bracket, settings: Settings) -> tuple[Bounds, Stop]:
    """Bracket one more objective, from what an earlier search of the same problem left."""
    clock, tree = Clock(settings), Tree(problem, settings.n_jobs, known)
    ends = Range(tree, objective)
    stopped = clock.drive(tree, plan.persist(tree, [ends], settings.tol), [ends])
    lower, upper, low, high = ends.values()
    status = reading.status_of(tree, [ends], settings.tol, stopped)
    return Bounds(lower=lower, upper=upper, lower_attained=low, upper_attained=high, status=status), stopped


def find_point(problem: Problem, settings: Settings) -> Existence:
    """A point of the set, or the proof that it has none, unless time runs out first."""
    clock, tree = Clock(settings), Tree(problem, settings.n_jobs)

    def until_proved() -> Iterator[None]:
        for _ in plan.persist(tree, plan.coefficient_ranges(tree)[:1], 0.0):
            if tree.proved:
                return
            yield

    if not tree.proved:
        clock.drive(tree, until_proved(), [])
    if tree.proved:
        return Existence(True, tree.proved[0].centre)
    return Existence(not tree.open, None)
