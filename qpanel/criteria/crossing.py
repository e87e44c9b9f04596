"""The crossing inequalities."""

from dataclasses import dataclass

from qpanel.criteria.base import Conditions, Screening
from qpanel.criteria.screens import all_orders
from qpanel.programs.closed_form import Pay
from qpanel.residuals.stack import Stack


@dataclass(frozen=True)
class Crossing(Screening):
    """An outer set from `P(R_s <= v < R_t) <= max(q_s, 1 - q_t)` at every threshold `v` (Sections 3.1 and 8.4).

    Its misfit is the excess of that probability over its bound, as a share of the room above the bound.
    """

    def conditions(self, stack: Stack) -> Conditions:
        return Conditions(screens=all_orders(stack, Pay.crossing), inference_pay=Pay.crossing)
