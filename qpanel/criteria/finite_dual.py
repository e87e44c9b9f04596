"""The sharp criterion."""

from dataclasses import dataclass

from qpanel.criteria.base import Conditions, Criterion
from qpanel.criteria.checks import Check, CouplingCheck, is_closed_form
from qpanel.criteria.residuals import Residuals, Stack
from qpanel.criteria.screens import all_orders
from qpanel.programs.closed_form import Tariff
from qpanel.programs.solvers import check_solver


@dataclass(frozen=True)
class FiniteDual(Criterion):
    """The finite-support dual of Sections 6.1 to 6.3, whose zero set on exact paths is the sharp set.

    Its value is `delta = min over multipliers of sum_j p_j max_p s_jp`, with the multipliers summing to at
    most one. `solver` is any linear-programming solver that CVXPY has.
    """

    solver: str = "CLARABEL"

    def __post_init__(self) -> None:
        check_solver(self.solver)

    def value(self, residuals: Residuals) -> float:
        return CouplingCheck(residuals.stack, self.solver).delta(residuals.point)

    def conditions(self, stack: Stack) -> Conditions:
        closed = is_closed_form(stack)
        screens = all_orders(stack, Tariff.pairwise, lambda s, t: closed)
        return Conditions(screens, [] if closed else [CouplingCheck(stack, self.solver)])

    def is_complete(self, stack: Stack) -> bool:
        return True

    def depends_on_order_only(self) -> bool:
        return True

    def witnesses(self, stack: Stack, conditions: Conditions) -> list[Check]:
        return [CouplingCheck(stack, self.solver)]
