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

from qpanel import clock
from qpanel._typing import Bools, Floats, Ints
from qpanel.data.design import Design, split_columns
from qpanel.data.feedback import outcome_behind
from qpanel.data.regression import RobustRidge, huber_coefficients, mean_quantile
from qpanel.data.shuffling import shuffled_ranks
from qpanel.data.traits import standardised
from qpanel.errors import InputError
from qpanel.ties import tie_codes

N_FOLDS = 10
_TRAINING_ROWS = 50_000  # more rows sharpen a linear prediction by under 1% of the spread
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


@dataclass(frozen=True, eq=False)
class _Fold:
    held_out: Bools  # (units,)
    training: Bools  # (units,)
    slopes: Floats  # of the within-unit regression on the training units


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
    def unit_ranks(self) -> Ints:
        """A random order of the units."""
        return shuffled_ranks(self.design, np.arange(self.design.panel.n_units), np.random.default_rng(self.seed))

    @cached_property
    def fold_of_unit(self) -> Ints:
        clusters = self.design.panel.clusters
        if clusters is None:
            return self.unit_ranks % N_FOLDS
        return shuffled_ranks(self.design, clusters.codes, np.random.default_rng(self.seed))[clusters.codes] % N_FOLDS

    @cached_property
    def _unit_regressors(self) -> Floats:
        return self.design.panel.unit_means(self.design.x)

    @cached_property
    def _level_columns(self) -> Floats:
        return standardised(self._unit_regressors[:, self.design.key_columns])

    @cached_property
    def _folds(self) -> list[_Fold]:
        design, panel = self.design, self.design.panel
        k = len(panel.names)
        most_rows = min(_TRAINING_ROWS, max(_TRAINING_ENTRIES // k, _LEAST_TRAINING_ROWS_A_COEFFICIENT * k))
        sampled = self.unit_ranks < panel.n_units * most_rows / len(design.y)
        rows = np.flatnonzero(sampled[panel.unit])
        units = panel.unit[rows]
        x = (design.x[rows] - self._unit_regressors[units]) * design.independent
        y = design.y[rows] - panel.unit_means(design.y)[units]
        folds = []
        for fold in np.unique(self.fold_of_unit):
            held_out = self.fold_of_unit == fold
            kept = ~held_out[units]
            slopes = huber_coefficients(x[kept], y[kept], panel.weights[units[kept]] / panel.weights.mean())
            folds.append(_Fold(held_out, sampled & ~held_out, slopes))
        return folds

    def _predict(self, columns: Floats, sources: tuple[str, ...]) -> Prediction:
        design, panel = self.design, self.design.panel
        of_unit, offset, within = np.zeros(panel.n_units), np.zeros(panel.n_units), np.zeros(len(design.y))
        unit_outcomes = panel.unit_means(design.y)
        for number, fold in enumerate(self._folds):
            clock.tick()
            if not fold.training.any():
                continue  # zero is a valid prediction
            training, calibrating = self._training_and_calibrating(number)
            explained = self._unit_regressors @ fold.slopes
            wanted = fold.held_out | calibrating
            levels = explained.copy()
            levels[wanted] += self._effects(columns, unit_outcomes - explained, training, wanted)
            rows, held_out = (np.flatnonzero(units[panel.unit]) for units in (calibrating, fold.held_out))
            deviations, within[held_out] = (
                design.x.take(part, axis=0) @ fold.slopes - explained[panel.unit[part]] for part in (rows, held_out)
            )
            errors = design.y[rows] - levels[panel.unit[rows]] - deviations
            # Where the quantile is not unique, a single one would jump with the other folds' noise.
            reach = min(self.level, 1 - self.level) / 2
            quantile = mean_quantile(errors, panel.weights[panel.unit[rows]], self.level - reach, self.level + reach)
            of_unit[fold.held_out], offset[fold.held_out] = levels[fold.held_out], quantile
        removed = _share_removed(design.y - within, of_unit[panel.unit], panel.weights[panel.unit])
        mixture = np.hstack([columns, self._unit_regressors])
        kinds = tie_codes(mixture @ np.cos(1.0 + np.arange(mixture.shape[1])), design.x_tolerance.max())
        return Prediction(of_unit, within, offset, kinds, removed, sources)

    def _training_and_calibrating(self, number: int) -> tuple[Bools, Bools]:
        """The units that fit the effect for a fold, and those whose errors give its quantile."""
        fold = self._folds[number]
        if self.learner is None or len(self._folds) < 3:
            return fold.training, fold.training
        # A flexible learner can use every unit, and its errors on its own training units are too small.
        following = self._folds[(number + 1) % len(self._folds)].held_out
        return ~fold.held_out & ~following, following

    def _effects(self, columns: Floats, effects: Floats, training: Bools, wanted: Bools) -> Floats:
        """The effects of the `wanted` units, as predicted from those of the `training` units."""
        weights = self.design.panel.weights
        if self.learner is None or not columns.shape[1]:
            return RobustRidge(weights[training]).fit(columns[training], effects[training]).predict(columns[wanted])
        # A learner that resamples its rows must get them in an order that no label decides.
        units = np.flatnonzero(training)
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
