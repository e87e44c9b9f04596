"""What the search is asked to find, and with what means."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real

import numpy as np

from qpanel import clock
from qpanel._typing import Bools, Floats, Ints
from qpanel.criteria.checks import Check, Effort
from qpanel.criteria.convex_bins import relaxed_rows
from qpanel.criteria.linear import Inequalities
from qpanel.criteria.screens import Box, Screen, half_spaces, misfits
from qpanel.errors import InputError, SolverError
from qpanel.programs.closed_form import PRICE_TOLERANCE
from qpanel.sets.polyhedron import Polyhedron
from qpanel.sets.space import Space
from qpanel.ties import MARGIN


@dataclass(frozen=True, eq=False)
class Problem:
    """The points of `domain` and `cuts` at which every screen's and every check's misfit is within its slack."""

    space: Space
    domain: Polyhedron
    screens: list[Screen]
    screen_slack: Floats
    checks: list[Check]
    slack: float
    tolerance: float
    sufficient: list[Screen] | None = None  # screens that imply everything above
    inequalities: tuple[Inequalities, ...] = ()
    eased_rows: tuple[Polyhedron, Polyhedron] | None = None  # a confidence set's `_row_families`
    convex_bins: bool = False  # screens that vary with a coefficient only lend their convex relaxation to `cuts`

    @cached_property
    def _row_families(self) -> tuple[Polyhedron, Polyhedron]:
        """The half-spaces of the inequalities, and those that a bound on serial dependence adds."""
        if self.eased_rows is not None:
            return self.eased_rows
        rows = pair_rows = Polyhedron.whole(self.space.dimension)
        for part in self.inequalities:
            rows, pair_rows = rows & part.rows(self.slack), pair_rows & part.pair_rows(self.slack)
        return rows, pair_rows

    @cached_property
    def linear_rows(self) -> Polyhedron:
        return self._row_families[0] & self._row_families[1]

    @cached_property
    def varying(self) -> Ints:
        """The coefficients on which some screen's half-space depends."""
        return np.unique(np.concatenate([np.zeros(0, int), *(screen.varying for screen in self.screens)]))

    @cached_property
    def relaxed(self) -> Bools:
        """The screens that count only through `cuts`."""
        return np.array([self.convex_bins and len(screen.varying) > 0 for screen in self.screens], dtype=bool)

    @cached_property
    def cuts(self) -> Polyhedron:
        """The half-spaces that are known before any search. They do not depend on the domain."""
        if not self.relaxed.any():
            return self.linear_rows
        by_order = np.array([screen.by_order for screen in self.screens])

        def chosen(mask: Bools) -> tuple[list[Screen], Floats]:
            return [self.screens[i] for i in np.flatnonzero(mask)], self.screen_slack[mask]

        # The ranges come from what holds under any dependence, so that the sets of different bounds nest.
        origin = Box.at(np.zeros(self.space.dimension))
        start = self._row_families[0] & half_spaces(*chosen(~self.relaxed & ~by_order), origin)
        rows = relaxed_rows(*chosen(self.relaxed & ~by_order), start, self.tolerance)
        ordered = relaxed_rows(*chosen(self.relaxed & by_order), start & rows, self.tolerance, rounds=1)
        return self.linear_rows & rows & ordered

    @cached_property
    def start(self) -> Polyhedron:
        """Where the search starts. It may be empty."""
        return self.domain & self.cuts.merged()

    @property
    def margin(self) -> float:
        """Ends this close are one."""
        return MARGIN * self.tolerance

    def admits(self, point: Floats) -> bool:
        """Membership by the cheap screens first, and then by the checks."""
        allowed = np.where(self.relaxed, 1.0, self.screen_slack) + PRICE_TOLERANCE
        return (
            self.start.depth(point) >= -self.tolerance
            and bool((misfits(self.screens, point) <= allowed).all())
            and self.failing_check(point) is None
        )

    def failing_check(self, point: Floats) -> Check | None:
        """A check that is proved to fail, or `None` if all are proved to hold."""
        undecided = False
        for check in self.checks:
            allowed = check.stack.allowed(self.slack)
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

    def closed_form_misfit(self, point: Floats) -> float:
        """The slack at which a point passes the screens and the inequalities."""
        of_screens = zip(self.screens, misfits(self.screens, point), strict=True)
        found = [screen.stack.excess(misfit) for screen, misfit in of_screens if misfit]
        return max([0.0, *found, *(part.misfit(point) for part in self.inequalities)])

    def without_checks(self) -> "Problem | None":
        """A problem without checks whose set lies within this one's."""
        if self.sufficient is None:
            return None
        return replace(self, screens=self.sufficient, checks=[], sufficient=None).with_slack(self.slack)

    def with_slack(self, slack: float) -> "Problem":
        return replace(self, slack=slack, screen_slack=np.array([s.stack.allowed(slack) for s in self.screens]))


@dataclass(frozen=True)
class Settings:
    """How hard to search."""

    tol: float = 1e-3
    time_limit: float | None = 60
    n_jobs: int = 1
    progress: bool | str = "auto"
    focus: tuple[int, ...] = ()  # the coefficients on which to spend time; by default, all but the time effects
    survives_interrupt: bool = True  # Ctrl-C ends the search with what it has; otherwise it ends the caller too

    def __post_init__(self) -> None:
        if not isinstance(self.tol, Real) or not 0 <= self.tol < 1:
            raise InputError(f"tol is a share of each coefficient's width, from 0 to below 1, not {self.tol!r}.")
        if self.time_limit is not None and not (isinstance(self.time_limit, Real) and self.time_limit >= 0):
            raise InputError(f"time_limit must be a number of seconds, or None, not {self.time_limit!r}.")
        if not isinstance(self.n_jobs, Integral) or self.n_jobs == 0:
            raise InputError(f"n_jobs must be a whole number other than 0 (-1 uses all cores), not {self.n_jobs!r}.")
        if not isinstance(self.progress, Integral | np.bool_ | str) or self.progress not in (True, False, "auto"):
            raise InputError(f"progress must be True, False or 'auto', not {self.progress!r}.")

    def as_one_step(self) -> "Settings":
        """For a search that is one of several, which must not carry on after Ctrl-C."""
        return replace(self, survives_interrupt=False)

    def running(self) -> AbstractContextManager[None]:
        """Start the clock of one call."""
        return clock.running(self.seconds, self.progress)

    def focused(self, space: Space) -> list[int]:
        return list(self.focus) or space.main

    @property
    def seconds(self) -> float:
        return math.inf if self.time_limit is None else self.time_limit
