"""The support-overlap bound."""

from dataclasses import dataclass

from qpanel.criteria.base import Conditions, Screening
from qpanel.criteria.screens import all_orders
from qpanel.residuals.stack import Stack


@dataclass(frozen=True)
class SupportOverlap(Screening):
    """The ranges of all periods' residuals must share a point (Section 3.3). The loosest outer set."""

    def conditions(self, stack: Stack) -> Conditions:
        return Conditions(screens=all_orders(stack, None))
