"""A criterion applied to a panel: the set to be found, and membership in it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qpanel._typing import Floats
from qpanel.criteria.base import Conditions, Criterion
from qpanel.criteria.checks import Check, Effort
from qpanel.criteria.formulation import Formulation
from qpanel.criteria.residuals import Residuals
from qpanel.criteria.screens import misfits
from qpanel.errors import InputError, SolverError
from qpanel.programs.closed_form import PRICE_TOLERANCE
from qpanel.search.problem import Problem
from qpanel.sets.polyhedron import Polyhedron


@dataclass(frozen=True, eq=False)
class Target:
    """The points of `domain` at which each cell's misfit is within `slack`."""

    criterion: Criterion
    formulation: Formulation
    domain: Polyhedron
    slack: float = 0.0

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
        slack, sufficient = np.full(len(screens), self.slack), None
        if all(part.sufficient for part in self.conditions):
            sufficient = [screen for part in self.conditions for screen in part.sufficient or []]
        return Problem(
            self.formulation.space, self.domain, screens, slack, checks, self.slack, self.tolerance, sufficient
        )

    def inference_problem(self) -> Problem:
        """The moment inequalities behind confidence sets, before any allowance for noise."""
        screens = [screen for stack in self.formulation.stacks for screen in self.criterion.inference_screens(stack)]
        return Problem(self.formulation.space, self.domain, screens, np.zeros(len(screens)), [], 0.0, self.tolerance)

    def under(self, criterion: Criterion) -> "Target":
        """Another criterion on the same residuals."""
        return replace(self, criterion=criterion)

    def admits(self, point: Floats) -> bool:
        if self.problem is not None:
            return admits(self.problem, point)
        floor = -self.slack - PRICE_TOLERANCE
        return in_domain(self.domain, point, self.tolerance) and all(
            self.value(Residuals(stack, point)) >= floor for stack in self.formulation.stacks
        )

    def value(self, residuals: Residuals) -> float:
        """One cell's value, checked because a user's criterion may return anything."""
        value = self.criterion.value(residuals)
        if isinstance(value, bool | np.bool_) or not isinstance(value, int | float | np.number) or np.isnan(value):
            raise InputError(
                f"{self.criterion.describe()}.value must return zero where a cell fits and a negative number "
                f"where it does not, but returned {value!r}."
            )
        return min(float(value), 0.0)


def in_domain(domain: Polyhedron, point: Floats, tolerance: float) -> bool:
    return domain.depth(point) >= -tolerance


def admits(problem: Problem, point: Floats) -> bool:
    """Membership by the cheap screens first, and then by the checks."""
    return (
        in_domain(problem.domain, point, problem.tolerance)
        and bool((misfits(problem.screens, point) <= problem.screen_slack + PRICE_TOLERANCE).all())
        and failing_check(problem.checks, point, problem.slack) is None
    )


def failing_check(checks: list[Check], point: Floats, slack: float) -> Check | None:
    """A check that is proved to fail, or `None` if all are proved to hold."""
    undecided = False
    for check in checks:
        fits = check.judge(check.window(point), Effort(slack)).fits(slack)
        if fits is False:
            return check
        undecided |= fits is None
    if undecided:
        raise SolverError(
            "Membership is undecided: no solver gave an answer that passed its check, or a cell is too large for "
            "the exact program this close to the boundary. Pairwise() decides without a solver."
        )
    return None
