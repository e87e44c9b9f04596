"""The predicted effect: what the regressors' levels and the traits say about a unit's outcomes.

Subtracting any function of regressors and traits from all of a unit's residuals only redefines its effect, and a good
one leaves less spread for a wrong slope to hide in. Each fold of units or clusters is predicted from the other
folds, so that no unit's outcomes enter its own prediction.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from qpanel._typing import Bools, Floats, Ints
from qpanel.errors import InputError
from qpanel.regression.least_squares import Columns, WeightedFit
from qpanel.regression.robust import huber_coefficients, mean_quantiles, ridge_coefficients
from qpanel.tables.design import Design, split_columns
from qpanel.tables.misuse import outcome_behind
from qpanel.tables.shuffling import shuffled_ranks
from qpanel.tables.traits import fenced, standardised
from qpanel.ties import tie_codes

_FEWEST_FOLDS = 10  # and all that a user's learner gets, since it may be slow
_FOLD_ROWS = 60_000  # folds times rows; a small table leaves out one cluster at a time, and then no seed matters
_TRAINING_ROWS = 20_000  # more rows sharpen a linear prediction by under 1% of the spread
_TRAINING_ENTRIES = 2_500_000  # rows times coefficients
_LEAST_TRAINING_ROWS_A_COEFFICIENT = 40


class Learner(Protocol):
    """A regressor in the style of scikit-learn."""

    def fit(self, x: Any, y: Any, /) -> Any: ...

    def predict(self, x: Any, /) -> Any: ...


@dataclass(frozen=True, eq=False)
class Prediction:
    """Predicted outcomes in standard units. `of_unit[unit] + within` is a row's."""

    of_unit: Floats  # (units,) the mean outcome
    within: Floats  # (rows,) the outcome less its unit's mean
    offset: Floats  # (units,) from the prediction to the quantile of its errors
    kind_of_unit: Ints  # (units,) equal where the predictors are, so that only the folds tell predictions apart
    spread_removed: float  # by `of_unit`, as a share of the mean absolute residual without it
    sources: tuple[str, ...]  # the traits and absorbed regressors that it draws on


class Predictor:
    """Cross-fitted predictions of one design at one quantile, each computed when it is first asked for."""

    def __init__(self, design: Design, level: float, learner: Learner | None = None, seed: int = 0) -> None:
        self.design, self.level, self.learner, self.seed = design, level, learner, seed

    @cached_property
    def from_levels(self) -> Prediction:
        """From the unit means of the regressors that move."""
        return self._predict(self._level_columns, ())

    @cached_property
    def from_everything(self) -> Prediction:
        """From those, the absorbed regressors and the traits."""
        if not self.extra_columns:
            return self.from_levels
        return self._predict(np.hstack([self._level_columns, *self.extra_columns.values()]), tuple(self.extra_columns))

    @cached_property
    def extra_columns(self) -> dict[str, Floats]:
        """Predictors from each trait, and from each absorbed regressor that adds to the regressors' levels."""
        design, panel = self.design, self.design.panel
        found = {trait.name: trait.predictors() for trait in panel.traits}
        for j in np.flatnonzero(~design.independent[: panel.n_regressors]):
            means = self._unit_regressors[:, j]
            # The user did not ask to condition on it, so one that was computed from an outcome is left out.
            if not outcome_behind(design, tie_codes(means, design.x_tolerance[j])):
                columns = np.hstack([self._level_columns, standardised(means[:, None])])
                is_new = split_columns(columns, np.arange(columns.shape[1]))[0][self._level_columns.shape[1] :]
                if is_new.any():
                    found.setdefault(panel.names[j], columns[:, -1:])
        return {name: columns for name, columns in found.items() if columns.shape[1]}

    @cached_property
    def columns(self) -> Columns:
        return Columns.of(self.design)

    @cached_property
    def unit_ranks(self) -> Ints:
        """A random order of the units."""
        return shuffled_ranks(self.design, np.arange(self.design.panel.n_units), np.random.default_rng(self.seed))

    @cached_property
    def fold_of_unit(self) -> Ints:
        clusters = self.design.panel.clusters
        n_folds = _FEWEST_FOLDS if self.learner is not None else max(_FOLD_ROWS // len(self.design.y), _FEWEST_FOLDS)
        if clusters is None:
            return self.unit_ranks % n_folds
        return shuffled_ranks(self.design, clusters.codes, np.random.default_rng(self.seed))[clusters.codes] % n_folds

    @cached_property
    def _unit_regressors(self) -> Floats:
        return self.design.panel.unit_means(self.design.x)

    @cached_property
    def _level_columns(self) -> Floats:
        return standardised(self._unit_regressors[:, self.design.key_columns])

    @cached_property
    def _sample(self) -> Ints:
        """The units on which the regressions are fitted."""
        k, n_rows = len(self.design.panel.names), len(self.design.y)
        most_rows = min(_TRAINING_ROWS, max(_TRAINING_ENTRIES // k, _LEAST_TRAINING_ROWS_A_COEFFICIENT * k))
        return np.flatnonzero(self.unit_ranks < self.design.panel.n_units * most_rows / n_rows)

    @cached_property
    def _sample_rows(self) -> tuple[Ints, Ints]:
        """The sample's rows, and the position of each one's unit in the sample."""
        part, rows = self.columns.of_units(self._sample)
        return rows, part.unit

    @cached_property
    def _training_weights(self) -> Floats:
        """(folds, sample): zero for a fold's own units."""
        weights, folds = self.design.panel.weights, np.arange(self.fold_of_unit.max() + 1)
        return (self.fold_of_unit[self._sample] != folds[:, None]) * weights[self._sample] / weights.mean()

    @cached_property
    def _slopes(self) -> Floats:
        """(folds, coefficients) of the regression within units."""
        design, (rows, positions) = self.design, self._sample_rows
        within = WeightedFit(self.columns.of_units(self._sample)[0], np.ones(len(rows)))
        x, y = within.fitted(np.eye(design.independent.sum())).T, within.without_effects(design.y[rows])
        # Huber's regression resists stray outcomes, but follows a stray regressor unless it weighs less.
        regressors = x[:, : len(design.key_columns)]
        stray = np.abs(regressors - fenced(regressors)).max(axis=1, initial=0)
        weights = self._training_weights[:, positions] / (1 + stray**2)
        slopes = np.zeros((len(weights), len(design.independent)))
        slopes[:, design.independent] = huber_coefficients(x, y, weights)
        return slopes

    def _predict(self, columns: Floats, sources: tuple[str, ...]) -> Prediction:
        design, panel, folds = self.design, self.design.panel, self.fold_of_unit
        explained, fold_of_row = np.zeros(len(design.y)), folds[panel.unit]
        for fold, slopes in enumerate(self._slopes):
            rows = np.flatnonzero(fold_of_row == fold)
            explained[rows] = design.x.take(rows, axis=0) @ slopes
        uses_learner = self.learner is not None and columns.shape[1] > 0 and len(self._slopes) > 2
        effects, offsets = self._by_learner(columns) if uses_learner else self._by_ridge(columns)
        unit_explained = panel.unit_means(explained)
        of_unit, within = unit_explained + effects, explained - unit_explained[panel.unit]
        removed = _share_removed(design.y - within, of_unit[panel.unit], panel.weights[panel.unit])
        mixture = np.hstack([columns, self._unit_regressors])
        kinds = tie_codes(mixture @ np.cos(1.0 + np.arange(mixture.shape[1])), design.x_tolerance.max())
        return Prediction(of_unit, within, offsets[folds], kinds, removed, sources)

    def _by_ridge(self, columns: Floats) -> tuple[Floats, Floats]:
        """Each unit's predicted effect, and each fold's quantile of the errors."""
        design, sample, (rows, positions) = self.design, self._sample, self._sample_rows
        coefficients, offsets = np.zeros((len(self._slopes), 1 + columns.shape[1])), np.zeros(len(self._slopes))
        trained = self._training_weights.any(axis=1)  # for any other fold, zero is a valid prediction
        slopes, weights = self._slopes[trained], self._training_weights[trained]
        effects = design.panel.unit_means(design.y)[sample] - slopes @ self._unit_regressors[sample].T
        coefficients[trained] = ridge_coefficients(columns[sample], effects, weights)
        columns = np.column_stack([np.ones(len(columns)), columns])
        errors = design.y[rows] - slopes @ design.x[rows].T - coefficients[trained] @ columns[sample[positions]].T
        offsets[trained] = self._quantiles(errors, weights[:, positions])
        return (columns * coefficients[self.fold_of_unit]).sum(axis=1), offsets

    def _by_learner(self, columns: Floats) -> tuple[Floats, Floats]:
        """A flexible learner's errors on its own training units are too small, so the next fold gives the quantile."""
        design, panel, n_folds = self.design, self.design.panel, len(self._slopes)
        found, offsets = np.zeros(panel.n_units), np.zeros(n_folds)
        for fold, slopes in enumerate(self._slopes):
            held_out, following = (self.fold_of_unit == number for number in (fold, (fold + 1) % n_folds))
            residuals, predicted = design.y - design.x @ slopes, np.zeros(panel.n_units)
            wanted = held_out | following
            predicted[wanted] = self._learned(columns, panel.unit_means(residuals), wanted)
            errors, weights = residuals - predicted[panel.unit], (following * panel.weights)[panel.unit]
            found[held_out], offsets[fold] = predicted[held_out], self._quantiles(errors[None], weights[None])[0]
        return found, offsets

    def _quantiles(self, errors: Floats, weights: Floats) -> Floats:
        """Where the quantile is not unique, a single one would jump with the other folds' noise."""
        reach = min(self.level, 1 - self.level) / 2
        return mean_quantiles(errors, weights, self.level - reach, self.level + reach)

    def _learned(self, columns: Floats, effects: Floats, wanted: Bools) -> Floats:
        """The effects of the `wanted` units, as the learner predicts them from those of the others."""
        # A learner that resamples its rows must get them in an order that no label decides.
        units = np.flatnonzero(~wanted)
        units = units[np.argsort(self.unit_ranks[units])]
        name = type(self.learner).__name__
        try:
            learner: Any = copy.deepcopy(self.learner)
            if getattr(learner, "random_state", 0) is None:  # or `fit` and `evaluate` would disagree
                learner.random_state = self.seed
            learner.fit(columns[units], effects[units])
            predicted = np.asarray(learner.predict(columns[wanted]), dtype=float).ravel()
        except Exception as error:
            raise InputError(f"The learner {name} failed on a fold of {len(units):,} units: {error}") from error
        if predicted.shape != (wanted.sum(),) or not np.isfinite(predicted).all():
            raise InputError(f"The learner {name} must predict one finite number for each row that it is given.")
        return predicted


def _share_removed(residuals: Floats, predicted: Floats, weights: Floats) -> float:
    """The fall in the mean absolute deviation, with the largest 1% of deviations capped."""
    before, after = (np.abs(values - np.median(values)) for values in (residuals, residuals - predicted))
    cap = np.quantile(before, 0.99)
    total = weights @ np.minimum(before, cap)
    return float(1 - weights @ np.minimum(after, cap) / total) if total > 0 else 0.0
