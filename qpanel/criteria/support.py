"""The support-overlap bound."""

from dataclasses import dataclass

from qpanel.criteria.base import Conditions, Screening
from qpanel.criteria.residuals import Stack
from qpanel.criteria.screens import all_orders


@dataclass(frozen=True)
class SupportOverlap(Screening):
    """The ranges of all periods' residuals must share a point (Section 3.3). The loosest outer set."""

    def conditions(self, stack: Stack) -> Conditions:
        return Conditions(all_orders(stack, None, lambda s, t: True), [])
