"""Regressions that shrug off outliers, for the predicted effect. A poor fit costs width, never validity."""

import numpy as np

from qpanel import clock
from qpanel._typing import Floats

_HUBER_CLIP = 2.0  # median absolute residuals; 1.345 standard deviations of normal errors
_LEAST_CLIP_RATIO = 0.7  # the clip falls no faster a step, so that a majority of exact zeros cannot stall the fit
_MOST_STEPS, _FEWEST_STEPS = 40, 4  # when time is short; by then most of the way is made
_SECONDS_AN_ENTRY = 6e-7  # of the regressors, for the rest of a fit's set-up
_SETTLED = 1e-3  # of the clip; a step that moves no fitted value further is the last
_PENALTIES = np.array([1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, np.inf])  # for predictors of spread one


def huber_coefficients(x: Floats, y: Floats, weights: Floats) -> Floats:
    """Huber's regression, by repeated least squares on clipped residuals."""
    coefficients, residuals = np.zeros(x.shape[1]), y.copy()
    sizes = np.abs(y)
    visible = sizes[sizes > 1e-9]
    if not len(visible) or not x.shape[1]:
        return coefficients
    gram = (x.T * weights) @ x
    norms = np.sqrt(np.where(np.diag(gram) > 1e-18, np.diag(gram), np.inf))
    inverse = np.linalg.pinv(gram / np.outer(norms, norms), 1e-10, hermitian=True) / np.outer(norms, norms)
    clip = _HUBER_CLIP * np.median(visible)
    for number in range(_MOST_STEPS):
        if number >= _FEWEST_STEPS and clock.must_hurry(_SECONDS_AN_ENTRY * x.size):
            break
        step = inverse @ ((weights * np.clip(residuals, -clip, clip)) @ x)
        moved = x @ step
        coefficients, residuals = coefficients + step, residuals - moved
        wanted = _HUBER_CLIP * np.median(np.abs(residuals))
        if np.abs(moved).max() <= _SETTLED * clip and wanted >= _LEAST_CLIP_RATIO * clip:
            break
        clip = max(wanted, _LEAST_CLIP_RATIO * clip)
    return coefficients


class RobustRidge:
    """Ridge regression on outcomes whose outliers are pulled in, with the penalty chosen by leaving one out."""

    def __init__(self, weights: Floats) -> None:
        self._weights = weights / weights.sum()

    def fit(self, x: Floats, y: Floats) -> "RobustRidge":
        weights = self._weights
        self._x_mean = weights @ x
        x = x - self._x_mean
        y = _without_outliers(x, y, weights)
        self._y_mean = weights @ y
        y = y - self._y_mean
        variances, axes = np.linalg.eigh((x.T * weights) @ x)
        scores = x @ axes
        gains = 1 / (np.maximum(variances, 0)[:, None] + _PENALTIES)
        candidates = gains * ((weights * y) @ scores)[:, None]
        leverage = weights[:, None] * (1 + scores**2 @ gains)
        left_out = (y[:, None] - scores @ candidates) / np.maximum(1 - leverage, 1e-9)
        self._coefficients = axes @ candidates[:, np.argmin(weights @ np.abs(left_out))]
        return self

    def predict(self, x: Floats) -> Floats:
        return self._y_mean + (x - self._x_mean) @ self._coefficients


def _without_outliers(x: Floats, y: Floats, weights: Floats) -> Floats:
    """Outcomes moved to within a few typical residuals of a Huber fit."""
    centre = np.median(y)
    columns = np.column_stack([np.ones(len(y)), x])
    fitted = centre + columns @ huber_coefficients(columns, y - centre, weights)
    clip = 2 * _HUBER_CLIP * np.median(np.abs(y - fitted))
    return fitted + np.clip(y - fitted, -clip, clip)


def mean_quantile(values: Floats, weights: Floats, low: float, high: float) -> float:
    """The average of the weighted quantiles at the levels from `low` to `high`."""
    order = np.argsort(values)
    reached = np.clip(np.cumsum(weights[order]) / weights.sum(), low, high)
    return float(np.diff(reached, prepend=low) @ values[order] / (high - low))
