"""The residuals `y_t - x_t'b` of the model with one quantile: one coordinate a period."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from qpanel.data.cells import Partition
from qpanel.data.design import Design
from qpanel.errors import InputError
from qpanel.residuals.formulation import Formulation, cell_arrays
from qpanel.residuals.stack import Stack, split_regressors
from qpanel.sets.space import Space


def quantile_level(q: object) -> float:
    if isinstance(q, bool) or not isinstance(q, Real):
        raise InputError(f"q must be a number strictly between 0 and 1, not {q!r}.")
    level = float(q)
    if not 0 < level < 1:
        hint = f" For that percentile, write q={level / 100:g}." if 1 < level < 100 else ""
        raise InputError(f"q must lie strictly between 0 and 1, not {level:g}.{hint}")
    return level


@dataclass(frozen=True)
class OneQuantile:
    """A `Stacking`."""

    levels: tuple[float]

    @classmethod
    def at(cls, q: float | Sequence[float]) -> "OneQuantile":
        if isinstance(q, list | tuple) or getattr(q, "shape", ()) != ():
            raise InputError(f"q must be one number, not {q!r}. For several quantiles use fit_quantiles([...]).")
        return cls((quantile_level(q),))

    def describe(self, criteria: str) -> str:
        return criteria

    def formulate(self, design: Design, partition: Partition, centrings: Sequence[bool]) -> Formulation:
        panel, numbers = design.panel, range(len(partition.cells))
        stacks = [self._stack(design, partition, number, centred) for centred in centrings for number in numbers]
        space = Space.plain(panel.names, panel.is_time_effect, design.coefficient_units)
        return Formulation(design=design, partition=partition, levels=self.levels, space=space, stacks=stacks)

    def _stack(self, design: Design, partition: Partition, number: int, centred: bool) -> Stack:
        """Any function of what is conditioned on may be added to all of a unit's residuals.

        Centring its regressors and subtracting its predicted effect keep their level from spreading a pooled cell's
        residuals. A predetermined pair may use only the earlier regressors.
        """
        cell, k = partition.cells[number], design.panel.n_regressors
        y, x, dummies, weights = cell_arrays(design, cell)
        if centred and cell.predicted_effect is not None:
            y = y - cell.predicted_effect[:, None]
        if not centred:
            x = x + design.x_origin[:k] / design.x_unit[:k]
        elif partition.predetermined:
            x, dummies = x - x[:, :1], dummies - dummies[:1]
        else:
            x, dummies = x - x.mean(axis=1, keepdims=True), dummies - dummies.mean(axis=0)
        slopes, deviations, varying = split_regressors(x, weights, design.x_tolerance[:k])
        return Stack(
            cell=number,
            y=y,
            slopes=np.hstack([slopes, dummies]),
            deviations=deviations,
            varying=varying,
            weights=weights,
            levels=np.full(y.shape[1], self.levels[0]),
            periods=np.arange(y.shape[1]),
            scale=design.scale,
            allowance=cell.allowance,
            centred=centred,
        )
