"""The pairwise outer set."""

import itertools
from dataclasses import dataclass

from qpanel.criteria.base import Conditions, Screening
from qpanel.criteria.checks import Check, CouplingCheck, is_closed_form
from qpanel.criteria.residuals import Stack
from qpanel.criteria.screens import all_orders
from qpanel.programs.closed_form import Tariff


@dataclass(frozen=True)
class Pairwise(Screening):
    """Each pair of periods must have a rationalising table of its own (Appendix B.5).

    Sharp with two periods. A closed form decides it, except for pairs at two different quantiles.
    """

    def conditions(self, stack: Stack) -> Conditions:
        screens = all_orders(stack, Tariff.pairwise, lambda s, t: stack.levels[s] == stack.levels[t])
        mixed = len(set(stack.levels)) > 1
        return Conditions(
            screens, [check for check in _pairs(stack) if not is_closed_form(check.stack)] if mixed else []
        )

    def is_complete(self, stack: Stack) -> bool:
        return stack.width == 2

    def witnesses(self, stack: Stack, conditions: Conditions) -> list[Check]:
        return _pairs(stack)


def _pairs(stack: Stack) -> list[Check]:
    return [CouplingCheck(stack.select([s, t]), "CLARABEL") for s, t in itertools.combinations(range(stack.width), 2)]
