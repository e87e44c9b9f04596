"""Weighted least squares on regressors, time effects and absorbed effects.

It solves `min sum w (y - x'b - effects)**2` by the theorem of Frisch, Waugh and Lovell: the effects
are taken out of the outcome and of the cross-products, and the normal equations give `b`. A method
that reweights makes one `WeightedFit` a step.

Values and weights have the rows along their last axis. Without absorbed effects the weights may
have one more axis, for several fits at once.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from qpanel._typing import Bools, Floats, Ints
from qpanel.regression.collinearity import NEARLY_SPANNED, split_loosely
from qpanel.regression.effects import Effects, Projection

_SINGULAR = 1e-13  # eigenvalues this far below the largest are rounding error
_BLOCK = 8_000  # rows; their weighted copy stays in the processor's cache
_SPANNED = 1e-6  # of a column's length; its cross-products cannot show a smaller remainder


def _no_codes() -> Ints:
    return np.zeros(0, dtype=int)


@dataclass(frozen=True, eq=False)
class Columns:
    """Regressors and then time effects, in rows sorted by unit. Without units it has no effects."""

    regressors: Floats  # (rows, regressors)
    unit: Ints = field(default_factory=_no_codes)  # (rows,) 0, 1, ...
    # Time effects are kept as codes, since their dummies would be mostly zeros. A row that has none
    # gets the code `n_time_effects`.
    time_effect: Ints = field(default_factory=_no_codes)
    n_time_effects: int = 0
    effects: Effects | None = None  # the units' and any absorbed ones, if there are such

    @property
    def n_regressors(self) -> int:
        return self.regressors.shape[1]

    @property
    def has_iterative_effects(self) -> bool:
        return self.effects is not None and self.effects.is_iterative

    def of_units(self, chosen: Ints) -> tuple["Columns", Ints]:
        """The columns of some units, given in rising order, and the positions of their rows."""
        lengths = np.diff(self._unit_edges)[chosen]
        unit = np.repeat(np.arange(len(chosen)), lengths)
        new_starts = np.cumsum(lengths) - lengths
        rows = np.arange(len(unit)) + (self._unit_edges[chosen] - new_starts)[unit]
        return self.on_rows(rows, unit), rows

    def on_rows(self, rows: Ints, unit: Ints) -> "Columns":
        """The columns on some rows, whose units `unit` numbers afresh."""
        regressors = self.regressors.T.take(rows, axis=1).T
        effects = None if self.effects is None else self.effects.on_rows(rows)
        return Columns(regressors, unit, self.time_effect[rows], self.n_time_effects, effects)

    def keeping(self, is_kept: Bools) -> "Columns":
        """Some of the regressors and time effects."""
        keeps_regressor = is_kept[: self.n_regressors]
        keeps_code = np.append(is_kept[self.n_regressors :], False)
        n_time_effects = int(keeps_code.sum())
        new_codes = np.where(keeps_code, np.cumsum(keeps_code) - 1, n_time_effects)
        return replace(
            self,
            regressors=self.regressors.T[keeps_regressor].T,
            time_effect=new_codes[self.time_effect],
            n_time_effects=n_time_effects,
        )

    def by_unit(self, values: Floats) -> Floats:
        """Each unit's sum."""
        return (self._unit_dummies @ values.T).T

    def by_time_effect(self, values: Floats) -> Floats:
        """Each time effect's sum."""
        return (self._time_dummies @ values.T)[:-1].T

    def products(self, values: Floats) -> Floats:
        """Return `values @ x`."""
        of_regressors = values @ self.regressors
        if not self.n_time_effects:
            return of_regressors
        return np.concatenate([of_regressors, self.by_time_effect(values)], axis=-1)

    def index(self, coefficients: Floats) -> Floats:
        """Return `x @ coefficients`."""
        index = coefficients[..., : self.n_regressors] @ self.regressors.T
        if self.n_time_effects:
            time_effects = coefficients[..., self.n_regressors :]
            by_code = np.insert(time_effects, self.n_time_effects, 0.0, axis=-1)
            index += by_code.take(self.time_effect, axis=-1)
        return index

    def within_gram(self, weights: Floats) -> Floats:
        """The weighted cross-products of all columns, each centred at its unit's weighted mean.

        That is the raw cross-products less those of the units' sums, so no column is copied.
        """
        n_regressors = self.n_regressors
        n_codes = self.n_time_effects + 1
        n_units = len(self._unit_edges) - 1
        raw = np.zeros((n_regressors + n_codes, n_regressors + n_codes))
        unit_sums = np.empty((n_regressors + n_codes, n_units))

        for start in range(0, len(weights), _BLOCK):
            rows = slice(start, start + _BLOCK)
            block = self.regressors[rows].T * np.sqrt(weights[rows])
            raw[:n_regressors, :n_regressors] += block @ block.T

        units = self._unit_dummies
        periods = self._time_dummies
        by_unit = sparse.csr_array((weights, units.indices, units.indptr))
        by_period = sparse.csc_array((weights, periods.indices, periods.indptr), periods.shape)
        for j, column in enumerate(self.regressors.T):
            unit_sums[j] = by_unit @ column
            if self.n_time_effects:
                raw[j, n_regressors:] = by_period @ column
        raw[n_regressors:, :n_regressors] = raw[:n_regressors, n_regressors:].T

        cell_weights = np.bincount(self._cells, weights, n_codes * n_units)
        unit_sums[n_regressors:] = cell_weights.reshape(n_codes, n_units)
        raw[n_regressors:, n_regressors:] = np.diag(unit_sums[n_regressors:].sum(axis=1))

        unit_sums /= np.sqrt(unit_sums[n_regressors:].sum(axis=0))
        # The last code stands for no time effect.
        return (raw - unit_sums @ unit_sums.T)[:-1, :-1]

    @cached_property
    def _unit_edges(self) -> Ints:
        """Each unit's first row, and then the number of rows."""
        return np.append(0, np.bincount(self.unit).cumsum())

    @cached_property
    def _unit_dummies(self) -> sparse.csr_array:
        n_rows = len(self.unit)
        return sparse.csr_array((np.ones(n_rows), np.arange(n_rows), self._unit_edges))

    @cached_property
    def _time_dummies(self) -> sparse.csc_array:
        n_rows = len(self.unit)
        shape = (self.n_time_effects + 1, n_rows)
        return sparse.csc_array((np.ones(n_rows), self.time_effect, np.arange(n_rows + 1)), shape)

    @cached_property
    def _cells(self) -> Ints:
        """Each row's place in a table of time effects by units."""
        n_units = len(self._unit_edges) - 1
        return self.time_effect * n_units + self.unit


class _Absorber(Protocol):
    """Takes a fit's effects out of values, and out of the cross-products of its columns."""

    def residuals(self, values: Floats) -> Floats: ...

    def gram(self, columns: Floats) -> Floats: ...


class _UnitMeans:
    """The absorber of unit effects alone, or of no effects where the columns have no units."""

    def __init__(self, columns: Columns, weights: Floats) -> None:
        self._columns = columns
        self._weights = weights
        self._has_units = len(columns.unit) > 0

    def residuals(self, values: Floats) -> Floats:
        if not self._has_units:
            return values
        means = self._columns.by_unit(self._weights * values) / self._unit_weights
        return values - means.take(self._columns.unit, axis=-1)

    def gram(self, columns: Floats) -> Floats:
        """Return the weighted cross-products.

        With units, those of the time effects follow those of the regressors.
        """
        grams = []
        for weights in np.atleast_2d(self._weights):
            if self._has_units:
                grams.append(self._columns.within_gram(weights))
            else:
                grams.append((columns * weights) @ columns.T)
        return grams[0] if self._weights.ndim == 1 else np.array(grams)

    @cached_property
    def _unit_weights(self) -> Floats:
        return self._columns.by_unit(self._weights)


@dataclass(frozen=True, eq=False)
class WeightedFit:
    """The regression on `columns` and their effects, for any outcome."""

    columns: Columns
    weights: Floats

    def __getstate__(self) -> dict[str, object]:
        """A factorisation cannot be pickled, and is made again when it is needed."""
        return {"columns": self.columns, "weights": self.weights}

    @cached_property
    def gram(self) -> Floats:
        """The weighted cross-products of what the effects leave of the columns."""
        if self.columns.has_iterative_effects:
            return (self._net_regressors * self.weights) @ self._net_regressors.T
        return self._absorber.gram(self.columns.regressors.T)

    @cached_property
    def inverse_gram(self) -> Floats:
        return pseudo_inverse(self.gram)

    def without_effects(self, values: Floats) -> Floats:
        """Values less their unit's weighted mean, and less any absorbed effects."""
        return self._absorber.residuals(values)

    def coefficients(self, outcomes: Floats) -> Floats:
        return self._solve(self.without_effects(outcomes))

    def regress(self, outcomes: Floats) -> tuple[Floats, Floats]:
        """The coefficients and the residuals."""
        net_outcomes = self.without_effects(outcomes)
        coefficients = self._solve(net_outcomes)
        return coefficients, net_outcomes - self.fitted(coefficients)

    def rough_residuals(self, outcomes: Floats) -> Floats:
        """The residuals, for a caller that needs only a few digits. Here they have all."""
        _, residuals = self.regress(outcomes)
        return residuals

    def fitted(self, coefficients: Floats) -> Floats:
        """What the coefficients explain beyond the effects."""
        if self.columns.has_iterative_effects:
            return coefficients @ self._net_regressors
        return self.without_effects(self.columns.index(coefficients))

    def contrast(self, target: Floats) -> Floats:
        """The row weights `h` that are orthogonal to all effects and have `h @ x == target`.

        Of all such, they have the least `sum h**2 / weights`.
        """
        return self.weights * self.fitted(self.inverse_gram @ target)

    def independent_columns(self) -> tuple[Bools, Bools]:
        """A largest independent set of columns; and those that are in no collinear combination.

        It goes by cross-products, so it is for columns that are well conditioned or collinear.
        """
        diagonal = np.diag(self.gram)
        is_left = diagonal > _SPANNED**2 * self._squares
        lengths = np.sqrt(np.where(is_left, diagonal, np.inf))
        variances, axes = np.linalg.eigh(self.gram / np.outer(lengths, lengths))
        if (variances > _SPANNED**2).all():
            return np.ones(len(lengths), dtype=bool), np.ones(len(lengths), dtype=bool)

        root = np.sqrt(np.maximum(variances, 0))[:, None] * axes.T * is_left
        split = split_loosely(root, np.arange(len(lengths)), _SPANNED)
        return split.independent, np.count_nonzero(split.null, axis=1) == 0

    @property
    def is_well_conditioned(self) -> bool:
        """Whether the effects and the other columns leave a good part of every column."""
        lengths = np.sqrt(np.where(self._squares > 0, self._squares, np.inf))
        shares_left = np.linalg.eigvalsh(self.gram / np.outer(lengths, lengths))
        return bool((shares_left > NEARLY_SPANNED**2).all())

    @cached_property
    def _absorber(self) -> _Absorber:
        if self.columns.effects is None:
            return _UnitMeans(self.columns, self.weights)
        return Projection(self.columns.effects, self.weights)

    @cached_property
    def _net_regressors(self) -> Floats:
        """(regressors, rows), less the effects. Keeping them saves iterations for each outcome."""
        return self.without_effects(self.columns.regressors.T)

    @cached_property
    def _squares(self) -> Floats:
        """Each column's weighted sum of squares."""
        of_regressors = self.weights @ self.columns.regressors**2
        if not self.columns.n_time_effects:
            return of_regressors
        return np.concatenate([of_regressors, self.columns.by_time_effect(self.weights)])

    def _solve(self, net_outcomes: Floats) -> Floats:
        """The normal equations. Net outcomes have the same products with raw and net columns."""
        weighted = self.weights * net_outcomes
        if self.columns.has_iterative_effects:
            # The raw columns would pick up the error that the iterations left in the outcomes.
            products = weighted @ self._net_regressors.T
        else:
            products = self.columns.products(weighted)
        return (self.inverse_gram @ products[..., None])[..., 0]


def pseudo_inverse(gram: Floats) -> Floats:
    """The inverse of a Gram matrix, or of several, on the columns that vary, at any scales."""
    diagonal = np.diagonal(gram, axis1=-2, axis2=-1)
    lengths = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    scales = lengths[..., :, None] * lengths[..., None, :]
    variances, axes = np.linalg.eigh(gram / scales)
    is_real = variances > _SINGULAR * variances.max(axis=-1, keepdims=True, initial=0)
    divisors = np.where(is_real, variances, np.inf)
    return (axes / divisors[..., None, :]) @ axes.swapaxes(-1, -2) / scales
