"""From the tree, once the search has stopped, to the parts of an `Answer`."""

import math

import numpy as np

from qpanel.criteria.moments import Box
from qpanel.residuals.stack import read_columns
from qpanel.search.bounding import End, Range
from qpanel.search.problem import Bounds, Stop
from qpanel.search.tree import Tree
from qpanel.search.tuning import TUNING
from qpanel.sets.polyhedron import Polyhedron
from qpanel.sets.projections import span

_NEAR_A_LIMIT = 1.02  # a divisor within this factor of an end of its range counts as there
_MOST_ASKED_UNITS = 600_000  # over the cells that vary; past it, each end would take over a second
_NEARLY_TIGHT = 0.01  # in standard units; a bin's half-space is known only roughly at an attained point


def status_of(tree: Tree, ranges: list[Range], tol: float, stopped: Stop) -> str:
    if not tree.open:
        return "exact"
    if max(one.worst_gap for one in ranges) <= tol:
        return "converged"
    return {"": "undecided", "stalled": "bracketed"}.get(stopped, "time_limit")


def bounds_of(tree: Tree, coefficient: Range, tol: float, stopped: Stop, in_focus: bool) -> Bounds:
    if not in_focus and stopped == "time" and tree.open and tree.root is not None:
        # Reading a bound off every piece is a search too, so the first piece must do.
        lower, upper = span(tree.root, coefficient.upper.goal)
        return Bounds(lower=lower, upper=upper, end_statuses=("undecided", "undecided"), status="time_limit")
    lower, upper, low, high = coefficient.values()
    statuses = [_end_status(tree, coefficient, end, tol) for end in (coefficient.lower, coefficient.upper)]
    return Bounds(
        lower=lower,
        upper=upper,
        lower_attained=low,
        upper_attained=high,
        end_statuses=(statuses[0], statuses[1]),
        status=status_of(tree, [coefficient], tol, stopped),
    )


def telling_cells(tree: Tree, ranges: list[Range], focused: list[Range]) -> tuple[int, ...]:
    """Cells that are tight at an end of some coefficient, or cut the set; those in conflict if it is empty."""
    problem = tree.problem
    if not (tree.open or tree.settled):
        return tuple(cell for cell, _ in tree.conflicts.most_common())
    cells = {program.stack.cell for program in tree.prober.programs_that_failed}
    varying = tree.moving
    units = np.array([len(problem.moments[i].stack.y) for i in varying])
    if units.sum() > _MOST_ASKED_UNITS:
        varying = varying[units <= _MOST_ASKED_UNITS / len(units)]
    ends = ((one, end) for one in (focused if len(varying) else ranges) for end in (one.lower, one.upper))
    for one, end in ends:
        if (point := end.attained_point) is not None:
            # Far from an end, a moment that a program implies is seldom tight, and slow to ask.
            asked = varying[tree.essential[varying]] if one.relative_gap(end) > TUNING.rough_tol else varying
            rows = tree.fixed_rows & tree.half_spaces(asked, Box.at(point))
            tight = rows.bounds - rows.normals @ point <= (_NEARLY_TIGHT if len(varying) else problem.margin)
            moments = np.r_[tree.fixed, asked][tight & rows.normals.any(axis=1)]
            cells |= {problem.moments[i].stack.cell for i in moments}
    return tuple(sorted(cells))


def _end_status(tree: Tree, coefficient: Range, end: End, tol: float) -> str:
    problem, outer = tree.problem, end.outer
    if outer == -math.inf:
        return "empty"
    if end.attained == math.inf:
        return "unbounded"
    if coefficient.relative_gap(end) > tol:
        return "undecided"
    if len(problem.domain.bounds):
        ((_, term),) = end.goal.terms.items()
        stacks = [moment.stack for moment in problem.moments] + [program.stack for program in problem.programs]
        read = read_columns(stacks, problem.space.dimension) | problem.cuts.normals.any(axis=0)
        at_limit = outer >= end.goal.maximize(problem.domain)[0] - problem.margin
        if at_limit or term[:-1][~read].any() or _needs_extreme_divisor(tree, end):
            return "region"
    return "finite"


def _needs_extreme_divisor(tree: Tree, end: End) -> bool:
    """Whether an end is reached only where a divisor is at a limit of its range."""
    divisors = tree.problem.space.divisor_columns
    low, high = tree.problem.domain.extent(divisors)
    low, high = low * _NEAR_A_LIMIT, high / _NEAR_A_LIMIT
    free = high > low
    if not free.any():
        return False
    inner = Polyhedron.between(np.eye(tree.dimension)[divisors[free]], low[free], high[free])
    floor = end.attained - 10 * tree.problem.margin
    near = [node.piece for node in tree.open if node.ceilings.get(end.goal.key, math.inf) >= floor] + tree.settled
    parts = ((piece & inner).settled(tree.tolerance) for piece in near)
    return not any(end.goal.maximize(part)[0] >= floor for part in parts if part)
