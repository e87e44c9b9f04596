"""The first step of the predicted effect: provisional slopes, from a regression within units.

Each fold's slopes `b` come from a Huber regression on the other folds. A row's *index* is `x'b`
plus any predicted absorbed effects, and its residual is the outcome less that. See step 1 under
"The predicted effect" in docs/methods.md.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qpanel._typing import Floats, Ints
from qpanel.bounds.prediction.folds import Training
from qpanel.bounds.prediction.robust import huber_coefficients
from qpanel.bounds.prediction.shocks import Shocks
from qpanel.data.design import Design
from qpanel.data.traits import with_outliers_clipped
from qpanel.regression.least_squares import Columns, WeightedFit


class CrossFit(NamedTuple):
    """What the provisional slopes explain, and what they leave."""

    row_indices: Floats  # (rows,) each by the slopes for its own fold
    row_residuals: Floats  # (folds, training rows)
    unit_residuals: Floats  # (folds, training units) their means


class WithinRegression:
    """The regression within units, fitted once for each fold without that fold's outcomes."""

    def __init__(
        self, design: Design, columns: Columns, training: Training, fold_of_unit: Ints
    ) -> None:
        self._design = design
        self._panel = design.panel
        self._columns = columns
        self._training = training
        self._fold_of_unit = fold_of_unit

    @cached_property
    def cross_fit(self) -> CrossFit:
        """Each row's index by the slopes of its own fold, and each fold's training residuals."""
        panel = self._panel
        y = self._design.y
        rows = self._training.rows
        units = self._training.units
        row_residuals = y[rows] - self._slopes @ self._x[rows].T
        unit_indices = self._slopes @ panel.unit_means(self._x)[units].T
        unit_residuals = panel.unit_means(y)[units] - unit_indices

        index = np.zeros(len(y))
        fold_of_row = self._fold_of_unit[panel.unit]
        for fold, slopes in enumerate(self._slopes):
            own_rows = np.flatnonzero(fold_of_row == fold)
            index[own_rows] = self._x[own_rows] @ slopes
            if panel.effects:
                shocks = self._predicted_shocks(fold)
                index[own_rows] += shocks[own_rows]
                row_residuals[fold] -= shocks[rows]
                unit_residuals[fold] -= panel.unit_means(shocks)[units]
        return CrossFit(index, row_residuals, unit_residuals)

    def residuals(self, fold: int) -> Floats:
        """The residuals of all rows, by the fit that leaves out `fold`."""
        residuals = self._design.y - self._x @ self._slopes[fold]
        if self._panel.effects:
            residuals -= self._predicted_shocks(fold)
        return residuals

    @cached_property
    def _x(self) -> Floats:
        """The columns that the slopes multiply.

        Nearly collinear ones are centred. Their slopes are large, and cancel in the moves but not
        in the unit means.
        """
        design = self._design
        is_entangled = design.entangled_columns()
        if not is_entangled.any():
            return design.x
        x = design.x.copy()
        x[:, is_entangled] -= self._panel.row_unit_means(x[:, is_entangled])
        return x

    @cached_property
    def _slopes(self) -> Floats:
        """The slopes, as (folds, coefficients)."""
        independent = self._design.independent
        rows = self._training.rows
        positions = self._training.positions
        weights = self._training.row_weights
        slopes = np.zeros((len(weights), len(independent)))
        if not self._panel.effects:
            slopes[:, independent] = self._fit(rows, positions, weights)
            return slopes

        # A fold's outcomes would reach the others through the effects that they share, so each
        # fold takes those out afresh, without its own rows.
        for fold, fold_weights in enumerate(weights):
            is_used = fold_weights > 0
            if is_used.any():
                _, unit = np.unique(positions[is_used], return_inverse=True)
                used_weights = fold_weights[None, is_used]
                slopes[fold, independent] = self._fit(rows[is_used], unit, used_weights)
        return slopes

    def _fit(self, rows: Ints, unit: Ints, weights: Floats) -> Floats:
        """Huber's slopes on `rows`, for each row of `weights`. `unit` numbers units afresh."""
        design = self._design
        within = WeightedFit(self._columns.on_rows(rows, unit), np.ones(len(rows)))
        # These are the columns themselves, less the effects.
        x = within.fitted(np.eye(design.independent.sum())).T
        y = within.without_effects(design.y[rows])
        if self._panel.effects:
            # The effects leave only rounding error of a regressor that moves in the fold alone.
            is_independent, _ = within.independent_columns()
            x = x * is_independent

        # Huber's regression resists stray outcomes, but follows a stray regressor unless its row
        # weighs less. The fences are the values at which outliers are clipped.
        regressors = x[:, : len(design.key_columns)]
        beyond_fences = np.abs(regressors - with_outliers_clipped(regressors)).max(
            axis=1, initial=0
        )
        return huber_coefficients(x, y, weights / (1 + beyond_fences**2))

    def _predicted_shocks(self, fold: int) -> Floats:
        """Each row's absorbed effects, as the folds other than `fold` predict them."""
        panel = self._panel
        weights = (self._fold_of_unit != fold) * panel.weights / panel.weights.mean()
        residuals = self._design.y - self._x @ self._slopes[fold]
        return self._shocks.predicted(residuals, weights[panel.unit])

    @cached_property
    def _shocks(self) -> Shocks:
        return Shocks(self._panel)
