"""The paper's outer bounds from pairs of periods: the pairwise set, the crossing inequalities and support overlap."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qpanel.criteria.base import Conditions, Screening
from qpanel.criteria.checks import Check, CouplingCheck, is_closed_form
from qpanel.criteria.screens import all_orders, order_screens
from qpanel.programs.closed_form import Pay
from qpanel.residuals.stack import Stack


@dataclass(frozen=True)
class Pairwise(Screening):
    """Each pair of periods must have a rationalising table of its own (Appendix B.5).

    Sharp with two periods. A closed form decides it, except for pairs at two different quantiles.
    """

    def conditions(self, stack: Stack) -> Conditions:
        levels = stack.levels
        # Across two levels the prices only save work, and a program decides.
        screens = [
            replace(screen, essential=levels[screen.first] == levels[screen.second])
            for screen in all_orders(stack, Pay.pairwise)
        ]
        if stack.straddle:  # the screen stands in for the pairs' programs, so no table shows a fit
            return Conditions(screens=screens + order_screens(stack))
        checks = [check for check in _pairs(stack) if not is_closed_form(check.stack)] if np.ptp(levels) else []
        return Conditions(
            screens=screens, checks=checks, is_complete=stack.width == 2, witnesses=partial(_pairs, stack)
        )


def _pairs(stack: Stack) -> list[Check]:
    return [CouplingCheck(stack.select([s, t]), "CLARABEL") for s, t in itertools.combinations(range(stack.width), 2)]


@dataclass(frozen=True)
class Crossing(Screening):
    """An outer set from `P(R_s <= v < R_t) <= max(q_s, 1 - q_t)` at every threshold `v` (Sections 3.1 and 8.4).

    Its misfit is the excess of that probability over its bound, as a share of the room above the bound.
    """

    def conditions(self, stack: Stack) -> Conditions:
        return Conditions(screens=all_orders(stack, Pay.crossing), inference_pay=Pay.crossing)


@dataclass(frozen=True)
class SupportOverlap(Screening):
    """The ranges of all periods' residuals must share a point (Section 3.3). The loosest outer set."""

    def conditions(self, stack: Stack) -> Conditions:
        return Conditions(screens=all_orders(stack, None))
