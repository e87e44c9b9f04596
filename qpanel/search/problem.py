"""What the search is asked to find, and with what means."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np

from qpanel._typing import Floats
from qpanel.criteria.checks import Check
from qpanel.criteria.screens import Screen
from qpanel.errors import InputError
from qpanel.sets.polyhedron import Polyhedron
from qpanel.sets.space import Space


@dataclass(frozen=True, eq=False)
class Problem:
    """The points of `domain` at which every screen's and every check's misfit is within its slack."""

    space: Space
    domain: Polyhedron
    screens: list[Screen]
    screen_slack: Floats
    checks: list[Check]
    slack: float
    tolerance: float
    sufficient: list[Screen] | None = None  # screens that imply everything above

    def core(self) -> "Problem | None":
        """A problem without checks whose set lies within this one's."""
        if self.sufficient is None:
            return None
        return replace(self, screens=self.sufficient, checks=[], sufficient=None).with_slack(self.slack)

    def with_slack(self, slack: float) -> "Problem":
        return replace(self, slack=slack, screen_slack=np.full(len(self.screens), slack))


@dataclass(frozen=True)
class Settings:
    """How hard to search."""

    tol: float = 1e-3
    time_limit: float | None = 60
    n_jobs: int = 1
    progress: bool | str = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.tol, Real) or not 0 <= self.tol < 1:
            raise InputError(f"tol is a share of each coefficient's width, from 0 to below 1, not {self.tol!r}.")
        if self.time_limit is not None and not (isinstance(self.time_limit, Real) and self.time_limit >= 0):
            raise InputError(f"time_limit must be a number of seconds, or None, not {self.time_limit!r}.")
        if not isinstance(self.n_jobs, Integral) or self.n_jobs == 0:
            raise InputError(f"n_jobs must be a whole number other than 0 (-1 uses all cores), not {self.n_jobs!r}.")
        if self.progress not in (True, False, "auto"):
            raise InputError(f"progress must be True, False or 'auto', not {self.progress!r}.")

    @property
    def seconds(self) -> float:
        return math.inf if self.time_limit is None else self.time_limit
