"""A criterion applied to a panel: the set to be found, and membership in it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qpanel._typing import Floats
from qpanel.criteria.base import Conditions, Criterion, stack_misfits
from qpanel.criteria.checks import Check, Effort
from qpanel.criteria.formulation import Formulation
from qpanel.criteria.residuals import Residuals
from qpanel.criteria.screens import Box, Screen, half_spaces, misfits
from qpanel.errors import InputError, SolverError
from qpanel.programs.closed_form import PRICE_TOLERANCE
from qpanel.search.problem import Problem
from qpanel.sets.polyhedron import Polyhedron

VALUE_TOLERANCE = 1e-10  # a value of a user's criterion this close to zero is zero


@dataclass(frozen=True, eq=False)
class Target:
    """The points of `domain` at which each cell's misfit is within `slack`."""

    criterion: Criterion
    formulation: Formulation
    domain: Polyhedron
    slack: float = 0.0
    region: str = ""  # the domain in words
    convex_bins: bool = False  # see `Problem`

    @property
    def tolerance(self) -> float:
        return self.formulation.design.scale.tolerance

    @cached_property
    def conditions(self) -> list[Conditions] | None:
        """One entry a stack, or `None` if the criterion can only be evaluated point by point."""
        found = self.criterion.all_conditions(self.formulation)
        return None if None in found else [part for part in found if part is not None]

    @cached_property
    def problem(self) -> Problem | None:
        if self.conditions is None:
            return None
        screens = [screen for part in self.conditions for screen in part.screens]
        checks = [check for part in self.conditions for check in part.checks]
        sufficient = None
        if self.conditions and all(part.sufficient for part in self.conditions):
            sufficient = [screen for part in self.conditions for screen in part.sufficient or []]
        return replace(self._problem_on(screens), checks=checks, sufficient=sufficient).with_slack(self.slack)

    def inference_problem(self) -> Problem:
        """The moment inequalities behind confidence sets, before any allowance for noise."""
        screens = [screen for stack in self.formulation.stacks for screen in self.criterion.inference_screens(stack)]
        return self._problem_on(screens).with_slack(0.0)

    def under(self, criterion: Criterion) -> "Target":
        """Another criterion of cells, on the same residuals."""
        formulation = replace(self.formulation, inequalities=())
        return replace(self, criterion=criterion, formulation=formulation, convex_bins=False)

    def refuse_out_of_reach(self, point: Floats | None = None) -> None:
        """Refuse a point, or a set that extends, where the outcome's largest values round by more than a tie."""
        design = self.formulation.design
        if design.scale.reach == np.inf:
            return
        problem = self.problem or self.inference_problem()
        fixed = np.flatnonzero([not len(screen.varying) for screen in problem.screens])
        screens, origin = [problem.screens[i] for i in fixed], Box.at(np.zeros(problem.space.dimension))
        rows = (problem.start & half_spaces(screens, problem.screen_slack[fixed], origin)).merged()
        if point is not None:
            shifts = rows.normals @ point
        elif (piece := rows.settled(self.tolerance)) is None:
            shifts = rows.normals @ rows.deepest()[1]
        else:
            shifts = np.array([piece.maximize(normal)[0] for normal in piece.normals])
        if np.abs(shifts[np.isfinite(shifts)]).max(initial=0) > design.scale.reach:
            size = design.scale.reach * design.scale.unit
            raise InputError(
                f"The answer depends on values of {design.panel.outcome!r} past {size:.1e}, "
                "where floating point cannot tell ties from its finest differences. Correct or drop the extreme "
                "values, take logs, or keep the coefficients smaller with region=."
            )

    def admits(self, point: Floats) -> bool:
        if self.problem is not None:
            return admits(self.problem, point)
        floor = -self.slack - VALUE_TOLERANCE
        return in_domain(self._without_cells.start, point, self.tolerance) and all(
            self.criterion.checked_value(Residuals(stack, point)) >= floor for stack in self.formulation.stacks
        )

    def total(self, point: Floats) -> float:
        """The criterion of the whole panel. A small cell counts only where it exceeds its own slack."""
        stacks = self.formulation.stacks
        small = [i for i, stack in enumerate(stacks) if stack.slack]
        if small and self.conditions:
            found = stack_misfits([self.conditions[i] for i in small], point)
            within = {i for i, misfit in zip(small, found, strict=True) if misfit <= stacks[i].slack}
            stacks = [stack for i, stack in enumerate(stacks) if i not in within]
        return self.criterion.total(replace(self.formulation, stacks=stacks), point)

    @cached_property
    def _without_cells(self) -> Problem:
        return self._problem_on([]).with_slack(self.slack)

    def _problem_on(self, screens: list[Screen]) -> Problem:
        return Problem(
            space=self.formulation.space,
            domain=self.domain,
            screens=screens,
            screen_slack=np.zeros(len(screens)),
            checks=[],
            slack=0.0,
            tolerance=self.tolerance,
            inequalities=self.formulation.inequalities,
            convex_bins=self.convex_bins,
        )


def in_domain(domain: Polyhedron, point: Floats, tolerance: float) -> bool:
    return domain.depth(point) >= -tolerance


def admits(problem: Problem, point: Floats) -> bool:
    """Membership by the cheap screens first, and then by the checks."""
    allowed = np.where(problem.relaxed, 1.0, problem.screen_slack) + PRICE_TOLERANCE
    return (
        in_domain(problem.start, point, problem.tolerance)
        and bool((misfits(problem.screens, point) <= allowed).all())
        and failing_check(problem.checks, point, problem.slack) is None
    )


def failing_check(checks: list[Check], point: Floats, slack: float) -> Check | None:
    """A check that is proved to fail, or `None` if all are proved to hold."""
    undecided = False
    for check in checks:
        allowed = check.stack.allowed(slack)
        fits = check.judge(check.window(point), Effort(allowed)).fits(allowed)
        if fits is False:
            return check
        undecided |= fits is None
    if undecided:
        raise SolverError(
            "Membership is undecided: no solver gave an answer that passed its check, or a cell is too large for "
            "the exact program this close to the boundary. Pairwise() decides without a solver."
        )
    return None
