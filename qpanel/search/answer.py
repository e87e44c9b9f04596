"""What a search found. It holds nothing that could search further."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

from qpanel.sets.bracket import Bracket

Stop: TypeAlias = Literal["", "stalled", "time", "interrupt"]


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """The range of one objective, in standard units. Numbers are NaN where there is nothing."""

    lower: float = math.nan
    upper: float = math.nan
    lower_attained: float = math.nan
    upper_attained: float = math.nan
    end_statuses: tuple[str, str] = ("empty", "empty")  # finite, unbounded, region, undecided, empty or sampled
    status: str = "exact"  # as `Answer.status`, for this objective alone

    @property
    def values(self) -> tuple[float, float, float, float]:
        return self.lower, self.upper, self.lower_attained, self.upper_attained


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    bracket: Bracket
    bounds: tuple[Bounds, ...]  # one for each coefficient
    status: str  # exact, converged, bracketed, time_limit, undecided or sampled
    stopped: Stop  # empty if the search ran its course
    cells: tuple[int, ...] = ()  # those that bind; or, if the set is empty, those in conflict, the most often first
    lacks_finite_bound: bool = False  # some direction is undecided all the way out
    solvers: tuple[str, ...] = ()  # those that did some of the work
