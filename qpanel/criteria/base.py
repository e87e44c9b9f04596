"""The base class of all criteria."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from qpanel._typing import Floats
from qpanel.criteria.checks import Check
from qpanel.criteria.formulation import Formulation, single_quantile
from qpanel.criteria.residuals import Residuals, Stack
from qpanel.criteria.screens import Screen, all_orders, misfits
from qpanel.data.cells import Partition
from qpanel.data.design import Design
from qpanel.errors import InputError
from qpanel.programs.closed_form import Tariff


@dataclass(frozen=True, eq=False)
class Conditions:
    """A criterion in the form that the search can certify: it holds where all screens and checks do."""

    screens: list[Screen]
    checks: list[Check]
    sufficient: list[Screen] | None = None  # screens that imply the checks, and so prove points cheaply


class Criterion(ABC):
    """A test of whether one effect can be the quantile of all of a cell's residuals.

    A subclass needs only `value`. It then works with `fit`, `project` and `plot`, and its set is sampled.
    Overriding `conditions` makes the set certified; the other methods have defaults that suit most criteria.
    """

    @abstractmethod
    def value(self, residuals: Residuals) -> float:
        """Zero if the cell fits, and negative if it does not."""

    def conditions(self, stack: Stack) -> Conditions | None:
        """The criterion as screens and checks, or `None` if it can only be evaluated point by point."""
        return None

    def is_certified(self) -> bool:
        """Whether the criterion states conditions."""
        return type(self).conditions is not Criterion.conditions

    def checked_value(self, residuals: Residuals) -> float:
        """`value`, checked because a user's criterion may return anything."""
        value = self.value(residuals)
        if isinstance(value, bool | np.bool_) or not isinstance(value, Real) or np.isnan(value):
            raise InputError(
                f"{self.describe()}.value must return zero where a cell fits and a negative number "
                f"where it does not, but returned {value!r}."
            )
        return min(float(value), 0.0)

    def is_complete(self, stack: Stack) -> bool:
        """Whether passing means that a rationalising table exists."""
        return False

    def depends_on_order_only(self) -> bool:
        """Whether the value is constant while the residuals keep their order, which makes profiles exact."""
        return False

    def allows_predetermined(self) -> bool:
        """Whether the criterion stays valid when regressors may respond to earlier errors."""
        return False

    def total(self, formulation: Formulation, point: Floats) -> float:
        """The criterion of the whole panel: the cells' values, averaged with their weights."""
        return float(formulation.shares @ [self.checked_value(Residuals(stack, point)) for stack in formulation.stacks])

    def all_conditions(self, formulation: Formulation) -> list[Conditions | None]:
        """The conditions of each stack."""
        return [self.conditions(stack) for stack in formulation.stacks]

    def witnesses(self, stack: Stack, conditions: Conditions) -> list[Check]:
        """The checks whose tables show that a cell fits."""
        return conditions.checks

    def inference_screens(self, stack: Stack) -> list[Screen]:
        """The moment inequalities on which confidence sets rest."""
        return all_orders(stack, Tariff.pairwise, lambda s, t: True)

    def levels(self, q: float | Sequence[float]) -> tuple[float, ...]:
        """The quantiles that one effect must serve."""
        if isinstance(q, list | tuple) or getattr(q, "shape", ()) != ():
            raise InputError(f"q must be one number, not {q!r}. For several quantiles use fit_quantiles([...]).")
        return (quantile_level(q),)

    def formulate(self, design: Design, partition: Partition, levels: tuple[float, ...]) -> Formulation:
        formulation = single_quantile(design, partition, levels[0], self.centres())
        return formulation.reduced() if self.centres() else formulation

    def centres(self) -> bool:
        """Whether regressors are centred within the unit."""
        return True

    def describe(self) -> str:
        """The criterion and its settings, for the summary."""
        return type(self).__name__

    def notes(self, formulation: Formulation) -> list[str]:
        """What else a reader needs in order to reproduce the set."""
        return []


class Screening(Criterion):
    """A cheap outer bound. The paper gives it no criterion function, so its value is minus its misfit."""

    @abstractmethod
    def conditions(self, stack: Stack) -> Conditions: ...

    def value(self, residuals: Residuals) -> float:
        return 0.0 - float(stack_misfits([self.conditions(residuals.stack)], residuals.point)[0])

    def total(self, formulation: Formulation, point: Floats) -> float:
        found = stack_misfits([self.conditions(stack) for stack in formulation.stacks], point)
        return 0.0 - float(formulation.shares @ found)

    def depends_on_order_only(self) -> bool:
        return True

    def allows_predetermined(self) -> bool:
        return True


def stack_misfits(conditions: Sequence[Conditions], point: Floats) -> Floats:
    """Each stack's misfit: the worst among its screens and checks."""
    found = np.array([max((check.misfit(point) for check in part.checks), default=0.0) for part in conditions])
    owners = np.repeat(np.arange(len(conditions)), np.array([len(part.screens) for part in conditions], dtype=int))
    np.maximum.at(found, owners, misfits([screen for part in conditions for screen in part.screens], point))
    return found


def quantile_level(q: object) -> float:
    if isinstance(q, bool) or not isinstance(q, Real):
        raise InputError(f"q must be a number strictly between 0 and 1, not {q!r}.")
    level = float(q)
    if not 0 < level < 1:
        hint = f" For that percentile, write q={level / 100:g}." if 1 < level < 100 else ""
        raise InputError(f"q must lie strictly between 0 and 1, not {level:g}.{hint}")
    return level
