"""The criterion at one value of the coefficients."""

from functools import cached_property

import numpy as np
import pandas as pd

from qpanel._typing import Floats
from qpanel.criteria.base import Criterion, stack_misfits
from qpanel.criteria.checks import Check
from qpanel.criteria.crossing import Crossing
from qpanel.criteria.pairwise import Pairwise
from qpanel.criteria.residuals import Residuals
from qpanel.criteria.screens import misfits
from qpanel.criteria.support import SupportOverlap
from qpanel.results.certificate import Certificate, certify, screen_proof
from qpanel.search.target import Target, failing_check

CASCADE: dict[str, Criterion] = {"support": SupportOverlap(), "crossing": Crossing(), "pairwise": Pairwise()}
_TINY = 200
_SMALL = 600  # residuals; up to here a program is cheap enough to solve unasked


class Evaluation:
    """What `PanelQuantileModel.evaluate` returns. All but `feasible` is computed when it is first read."""

    def __init__(self, target: Target, point: Floats) -> None:
        self._target, self._point = target, point
        self._feasible = target.admits(point)
        # That passing the closed form is enough is checked but not proved, so a program confirms it where cheap.
        if self._feasible and self._size <= _TINY:
            self._feasible = not any(check.refutes(point) for checks in self._witnesses for check in checks)

    @property
    def _size(self) -> int:
        return sum(stack.y.size for stack in self._target.formulation.stacks)

    @cached_property
    def _witnesses(self) -> list[list[Check]]:
        pairs = zip(self._target.formulation.stacks, self._target.conditions or [], strict=False)
        return [self._target.criterion.witnesses(*pair) for pair in pairs]

    @property
    def feasible(self) -> bool:
        """Whether every cell fits."""
        return self._feasible

    @cached_property
    def value(self) -> float:
        """The criterion, at most zero: the paper's `delta` for `FiniteDual`, and minus the misfit for a screen."""
        return 0.0 if self.feasible else self._target.criterion.total(self._target.formulation, self._point)

    @property
    def misfit(self) -> float:
        """The share of mass that no table can place, averaged over cells. `cells` has each one's."""
        return float(self._target.formulation.shares @ self._misfits)

    @cached_property
    def _misfits(self) -> Floats:
        target, stacks = self._target, self._target.formulation.stacks
        if self.feasible:
            return np.zeros(len(stacks))
        if target.conditions is None:
            return -np.array([target.value(Residuals(stack, self._point)) for stack in stacks])
        return stack_misfits(target.conditions, self._point)

    @property
    def cells(self) -> pd.DataFrame:
        """One row a cell, with its size and misfit."""
        formulation = self._target.formulation
        cells, worst = formulation.partition.cells, np.zeros(len(formulation.partition.cells))
        np.maximum.at(worst, [stack.cell for stack in formulation.stacks], self._misfits)
        return pd.DataFrame(
            {"cell": [cell.label for cell in cells], "size": [len(cell.rows) for cell in cells], "misfit": worst}
        )

    @cached_property
    def stage(self) -> str | None:
        """The first of `"support"`, `"crossing"`, `"pairwise"` and `"full"` that rejects the point."""
        if self.feasible:
            return None
        return next(
            (name for name, screen in CASCADE.items() if not self._target.under(screen).admits(self._point)), "full"
        )

    @cached_property
    def certificate(self) -> Certificate | None:
        """The evidence. There is none for a criterion without programs that passes, or for a user's own."""
        target, point, problem = self._target, self._point, self._target.problem
        if problem is None:
            return None
        stacks, witnesses = target.formulation.stacks, self._witnesses
        if self.feasible:
            proofs = [check.proof(point, True) for checks in witnesses for check in checks]
            return certify(proofs, target.formulation, point) if proofs else None
        failures = misfits(problem.screens, point)
        if not failures.any():
            check = failing_check(problem.checks, point, 0.0)
        else:
            screen = problem.screens[int(failures.argmax())]
            checks = witnesses[stacks.index(screen.stack)]
            # A program's multipliers are the paper's optimal ones; a screen's are valid, and free.
            is_plain = screen.tariff is not None and screen.edges is None
            if len(checks) != 1 or (is_plain and screen.stack.y.size > _SMALL):
                return certify([screen_proof(screen, point)], target.formulation, point)
            check = checks[0]
        return None if check is None else certify([check.proof(point, False)], target.formulation, point)

    def __repr__(self) -> str:
        if self.feasible:
            return "Evaluation(feasible=True, value=0, misfit=0)"
        numbers = f", value={self.value:.6g}, misfit={self.misfit:.6g}" if self._size <= _SMALL else ""
        return f"Evaluation(feasible=False{numbers}, stage={self.stage!r})"
