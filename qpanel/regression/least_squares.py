"""Weighted least squares with unit effects, which are taken out in closed form and so cost nothing.

Values and weights have the rows along their last axis, and may have one more axis for several fits at once. Further
effects would be taken out in `without_effects` and `gram`, and a method that reweights makes one fit a step.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from qpanel._typing import Floats, Ints
from qpanel.tables.design import Design

_SINGULAR = 1e-13  # eigenvalues this far below the largest are rounding error


@dataclass(frozen=True, eq=False)
class Columns:
    """Regressors and then time effects, in rows sorted by unit. Without units there are no effects of any kind."""

    regressors: Floats  # (rows, regressors)
    unit: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))  # (rows,) 0, 1, ...
    time_effect: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))  # `n_time_effects` where none applies
    n_time_effects: int = 0  # they are kept as codes, since their dummies would be mostly zeros

    @classmethod
    def of(cls, design: Design) -> "Columns":
        """The design's independent columns. Regressors are centred within the unit, so that no level rounds a move."""
        panel = design.panel
        x = design.x.take(design.key_columns, axis=1)
        x -= np.repeat(panel.unit_means(x), panel.lengths, axis=0)
        x[np.repeat(design.moves[:, design.key_columns] == 0, panel.lengths, axis=0)] = 0.0
        has_effect = np.zeros(len(panel.periods), dtype=bool)
        has_effect[1 : 1 + sum(panel.is_time_effect)] = design.independent[panel.n_regressors :]
        n_effects = int(has_effect.sum())
        return cls(x, panel.unit, np.where(has_effect, np.cumsum(has_effect) - 1, n_effects)[panel.period], n_effects)

    @cached_property
    def _edges(self) -> Ints:
        """Each unit's first row, and then the number of rows."""
        return np.r_[0, np.bincount(self.unit).cumsum()]

    @cached_property
    def _units(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(self.unit)), np.arange(len(self.unit)), self._edges))

    @cached_property
    def _periods(self) -> sparse.csc_array:
        n_rows = len(self.unit)
        shape = (self.n_time_effects + 1, n_rows)
        return sparse.csc_array((np.ones(n_rows), self.time_effect, np.arange(n_rows + 1)), shape)

    def of_units(self, chosen: Ints) -> tuple["Columns", Ints]:
        """The rows of some units, given in rising order, and their positions here."""
        lengths = np.diff(self._edges)[chosen]
        unit = np.repeat(np.arange(len(chosen)), lengths)
        rows = np.arange(len(unit)) + (self._edges[chosen] - np.cumsum(lengths) + lengths)[unit]
        return Columns(self.regressors.take(rows, axis=0), unit, self.time_effect[rows], self.n_time_effects), rows

    def by_unit(self, values: Floats) -> Floats:
        """Each unit's sum."""
        return (self._units @ values.T).T

    def by_time_effect(self, values: Floats) -> Floats:
        return (self._periods @ values.T)[:-1].T

    def products(self, values: Floats) -> Floats:
        """`values @ x`."""
        found = values @ self.regressors
        return np.concatenate([found, self.by_time_effect(values)], axis=-1) if self.n_time_effects else found

    def index(self, coefficients: Floats) -> Floats:
        """`x @ coefficients`."""
        k = self.regressors.shape[1]
        found = coefficients[..., :k] @ self.regressors.T
        if self.n_time_effects:
            found += np.insert(coefficients[..., k:], self.n_time_effects, 0.0, axis=-1).take(self.time_effect, axis=-1)
        return found

    def gram(self, weights: Floats) -> Floats:
        """The weighted cross-products of all columns, once each is centred at its unit's weighted mean."""
        k, width = self.regressors.shape[1], self.regressors.shape[1] + self.n_time_effects
        weighted = self.regressors.T * weights
        if not len(self.unit):
            return weighted @ self.regressors
        products = np.zeros((width, width))
        products[:k] = self.products(weighted)
        products[k:, :k], products[k:, k:] = products[:k, k:].T, np.diag(self.by_time_effect(weights))
        unit_sums = np.zeros((len(self._edges) - 1, width + 1))
        unit_sums[:, :k], unit_sums[self.unit, k + self.time_effect] = self.by_unit(weighted).T, weights
        unit_sums /= np.sqrt(self.by_unit(weights))[:, None]
        return products - (unit_sums.T @ unit_sums)[:-1, :-1]


@dataclass(frozen=True, eq=False)
class WeightedFit:
    """The regression on `columns` and unit effects, for any outcome."""

    columns: Columns
    weights: Floats

    @cached_property
    def gram(self) -> Floats:
        columns, weights = self.columns, self.weights
        return columns.gram(weights) if weights.ndim == 1 else np.array([columns.gram(row) for row in weights])

    @cached_property
    def inverse_gram(self) -> Floats:
        return pseudo_inverse(self.gram)

    def without_effects(self, values: Floats) -> Floats:
        """Values less their unit's weighted mean."""
        columns = self.columns
        if not len(columns.unit):
            return values
        means = columns.by_unit(self.weights * values) / columns.by_unit(self.weights)
        return values - means.take(columns.unit, axis=-1)

    def coefficients(self, outcomes: Floats) -> Floats:
        products = self.columns.products(self.weights * self.without_effects(outcomes))
        return (self.inverse_gram @ products[..., None])[..., 0]

    def fitted(self, coefficients: Floats) -> Floats:
        """What the coefficients explain within units."""
        return self.without_effects(self.columns.index(coefficients))

    def contrast(self, target: Floats) -> Floats:
        """The `h` with `h @ x == target` and the least `sum h**2 / weights` that sums to zero within each unit."""
        return self.weights * self.fitted(self.inverse_gram @ target)


def pseudo_inverse(gram: Floats) -> Floats:
    """The inverse of a Gram matrix on the columns that vary, whatever their scales."""
    diagonal = np.diagonal(gram, axis1=-2, axis2=-1)
    sizes = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    scales = sizes[..., :, None] * sizes[..., None, :]
    return np.linalg.pinv(gram / scales, _SINGULAR, hermitian=True) / scales
