"""The rows on which an estimator works, and the regressions that the methods make of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qpanel._typing import Bools, Floats, Ints
from qpanel.effects import Effect, Effects
from qpanel.estimators.interior_point import quantile_regression
from qpanel.regression.least_squares import Columns, WeightedFit
from qpanel.tables.design import Design

_ROUNDING = 1e-13  # of a column's largest value


class Solution(NamedTuple):
    """In standard units. A coefficient that the rows do not determine is NaN."""

    coefficients: Floats  # (quantiles, coefficients); the method of moments adds rows for location and scale
    gap: float = 0.0  # the largest of the solver's
    bad_scales: float = 0.0  # the share of rows whose fitted scale is not positive


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """Rows in standard units, sorted by unit and period. Its coefficients are the regressors and the time effects."""

    y: Floats
    x: Floats  # (rows, regressors)
    unit: Ints
    period: Ints
    weights: Floats  # (rows,)
    n_time_effects: int
    effects: tuple[Effect, ...]  # absorbed beside the unit's
    tolerances: Floats  # a regressor that moves no further has not moved

    @classmethod
    def of(cls, design: Design) -> "Sample":
        panel, k = design.panel, design.panel.n_regressors
        return cls(
            y=design.y,
            x=np.asfortranarray(design.x[:, :k]),
            unit=panel.unit,
            period=panel.period,
            weights=(panel.weights / panel.weights.mean())[panel.unit],
            n_time_effects=len(panel.names) - k,
            effects=panel.effects,
            tolerances=design.x_tolerance[:k],
        )

    @cached_property
    def lengths(self) -> Ints:
        return np.bincount(self.unit)

    def on_rows(self, keep: Bools, times: Floats | float = 1.0) -> "Sample":
        """Some rows, each counted so many `times`."""
        rows = np.flatnonzero(keep)
        unit = self.unit[rows]
        return replace(
            self,
            y=self.y[rows],
            x=np.asfortranarray(self.x[rows]),
            unit=np.r_[0, np.cumsum(unit[1:] != unit[:-1])],
            period=self.period[rows],
            weights=(self.weights * times)[rows],
            effects=tuple(effect.on_rows(rows) for effect in self.effects),
        )

    def unit_means(self, values: Floats) -> Floats:
        """For each row, its unit's mean of a vector."""
        return (np.bincount(self.unit, values) / self.lengths)[self.unit]

    @cached_property
    def centred(self) -> Floats:
        """The regressors less their units' means."""
        centred = np.empty_like(self.x, order="F")
        for j, column in enumerate(self.x.T):
            centred[:, j] = self._centred(column, self.tolerances[j])
        return centred

    @cached_property
    def absorbed(self) -> list[Effect]:
        """`effects`, with a unit's own slopes about its mean. A trend in years would otherwise act as its level too."""
        return [
            Effect(effect.codes, np.array([self._centred(z, _ROUNDING * np.abs(z).max()) for z in effect.columns]))
            if np.array_equal(effect.codes, self.unit)
            else effect
            for effect in self.effects
        ]

    def _centred(self, column: Floats, tolerance: float) -> Floats:
        moves = column - self.unit_means(column)
        return np.where(np.abs(moves) > tolerance, moves, 0.0)

    def regression(self, regressors: Floats, *, by_unit: bool, also: Sequence[Effect] = ()) -> "Regression":
        """On `regressors`, the time effects and the absorbed effects; with unit effects, or else with a constant."""
        group = self.unit if by_unit else np.zeros_like(self.unit)
        time_effect = (self.period - 1) % (self.n_time_effects + 1) if self.n_time_effects else np.zeros_like(group)
        effects = Effects([Effect.of_factor(group), *self.absorbed, *also]) if self.effects else None
        columns = Columns(regressors, group, time_effect, self.n_time_effects, effects)
        return Regression(WeightedFit(columns, self.weights), self.x.shape[1])


class Regression:
    """A fit on its independent columns. Of its regressors, only the first `n_reported` are the model's."""

    def __init__(self, whole: WeightedFit, n_reported: int) -> None:
        self._is_kept, self._is_determined = whole.independent_columns()
        self._reported = np.r_[:n_reported, whole.columns.regressors.shape[1] : len(self._is_kept)].astype(int)
        self.fit = whole if self._is_kept.all() else WeightedFit(whole.columns.keeping(self._is_kept), whole.weights)

    def least_squares(self, y: Floats) -> tuple[Floats, Floats]:
        """The model's coefficients, and the residuals."""
        coefficients, residuals = self.fit.regress(y)
        return self._in_full(coefficients), residuals

    def at_quantiles(self, y: Floats, levels: Sequence[float | Floats], accuracy: float) -> Solution:
        fits = [quantile_regression(self.fit, y, level, accuracy) for level in levels]
        return Solution(np.array([self._in_full(fit.coefficients) for fit in fits]), max(fit.gap for fit in fits))

    def _in_full(self, coefficients: Floats) -> Floats:
        full = np.zeros(len(self._is_kept))
        full[self._is_kept] = coefficients
        return np.where(self._is_determined, full, np.nan)[self._reported]
