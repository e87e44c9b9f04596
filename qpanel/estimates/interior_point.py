"""Quantile regression by the interior-point method of Portnoy and Koenker (1997).

The letters are theirs. The least weighted check loss at the quantile `q` has the dual program

    max y'a   subject to   X'a = (1 - q) X'1,   a + s = 1,   a >= 0,   s >= 0,

in which the weights multiply every sum. A row's `a` is its regression rank score: one above the
fitted quantile, and zero below it. The multipliers `z` of `a >= 0` and `w` of `s >= 0` are the
negative and the positive part of its residual, so `y - Xb = w - z`. The duality gap is `a'z + s'w`.

Each of Mehrotra's steps is a predictor and a corrector. Both are least-squares fits with the
weights `d = 1 / (z / a + w / s)`, so effects that such a fit absorbs cost nothing here either.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qpanel._typing import Floats
from qpanel.regression.least_squares import WeightedFit
from qpanel.regression.refinement import reweighted

MOST_STEPS = 100  # ordinary tables take 10 to 20, and extreme quantiles of long ones twice that
_TO_THE_BOUNDARY = 0.9995  # of the way that a step could go, so that the point stays inside
_LEAST_WEIGHT = 1e-6  # keeps the regression that balances the scores well conditioned
_LEAST_LOSS = 1e-4  # a row, in standard units; a perfect fit has no loss to measure a gap against
_OUTLIER = 1.0  # in standard units; larger residuals would end the work before the others fit
_SMOOTHED_GAP = 2e-3  # of a row's bandwidth; the kernel's edges are then blurred by a few percent


class QuantileFit(NamedTuple):
    coefficients: Floats
    residuals: Floats
    scores: Floats  # `a - (1 - q)`: `q` above the fit, `q - 1` below, and in between on it
    gap: float  # the share by which the loss may exceed the least one


def quantile_regression(
    base_fit: WeightedFit, y: Floats, quantile: float | Floats, accuracy: float
) -> QuantileFit:
    """Minimise the check loss, on the columns and with the weights of `base_fit`.

    `base_fit` is the least-squares fit of the same model, and its columns must be independent.
    `quantile` may differ by row. Where the least loss is reached in several ways, the answer is a
    middle one.
    """
    coefficients, residuals = base_fit.regress(y)
    a = 1 - np.broadcast_to(quantile, len(y))
    point = _Point.start(a, residuals)
    for _ in range(MOST_STEPS):
        # `w + z` is about the size of a residual, and the loss at the median is half of that.
        loss_scale = base_fit.weights @ np.clip(point.w + point.z, _LEAST_LOSS, _OUTLIER) / 2
        if point.gap(base_fit.weights) <= accuracy * loss_scale:
            break
        point, change = point.step(base_fit)
        coefficients = coefficients + change

    # Late steps are badly conditioned, so `w - z` has drifted from the coefficients' residuals.
    # The effects are not stored, so only the part of the drift that they cannot hold is undone.
    residuals = point.w - point.z
    drift = y - base_fit.columns.index(coefficients) - residuals
    residuals = residuals + base_fit.without_effects(drift)

    scores = _feasible_scores(base_fit, point, quantile)
    loss = base_fit.weights @ (residuals * (quantile - (residuals < 0)))
    lower_bound = base_fit.weights @ (scores * residuals)
    gap = (loss - lower_bound) / max(loss, _LEAST_LOSS * base_fit.weights.sum())
    return QuantileFit(coefficients, residuals, scores, float(gap))


def kernel_weights(
    base_fit: WeightedFit, residuals: Floats, quantile: float | Floats, bandwidths: Floats
) -> Floats:
    """Refit a quantile regression with a smoothed loss, and return each row's kernel weight.

    The smoothed loss is quadratic within a row's bandwidth `h` of zero, so its dual objective loses
    `h (a - 1/2)**2`. At the solution, `d` is the loss's second derivative: `1 / (2 h)` within the
    bandwidth, and zero beyond it.
    """
    a = 1 - np.broadcast_to(quantile, len(residuals))
    widths = 2 * bandwidths
    # With smoothing, `w - z` is only the part of a residual that the quadratic term leaves.
    point = _Point.start(a, residuals - widths * (a - 0.5), smoothing=widths)
    tolerated_gap = _SMOOTHED_GAP * (base_fit.weights @ (bandwidths * a * (1 - a)))
    for _ in range(MOST_STEPS):
        if point.gap(base_fit.weights) <= tolerated_gap:
            break
        point, _ = point.step(base_fit)
    return point.d()


class _Direction(NamedTuple):
    """How a step changes `a`, `z` and `w`, and how far along it each may go."""

    da: Floats
    dz: Floats
    dw: Floats
    length_for_a: float
    length_for_multipliers: float


@dataclass(frozen=True)
class _Point:
    """An interior point: `a`, `s`, `z` and `w` are all positive."""

    a: Floats
    s: Floats
    z: Floats
    w: Floats
    smoothing: Floats | None = None  # twice each row's bandwidth

    @classmethod
    def start(cls, a: Floats, residuals: Floats, smoothing: Floats | None = None) -> "_Point":
        """A feasible start, with both parts of every residual raised by half of a typical one."""
        margin = max(float(np.abs(residuals).mean()), _LEAST_LOSS) / 2
        z = np.maximum(-residuals, 0) + margin
        w = np.maximum(residuals, 0) + margin
        return cls(a, 1 - a, z, w, smoothing)

    def gap(self, weights: Floats) -> float:
        return float(weights @ (self.a * self.z + self.s * self.w))

    def d(self) -> Floats:
        """The weights of a step's least-squares fits."""
        inverse = self.z / self.a + self.w / self.s
        if self.smoothing is not None:
            inverse += self.smoothing
        return 1 / inverse

    def step(self, base_fit: WeightedFit) -> tuple["_Point", Floats]:
        """The next point, and the change in the coefficients."""
        d = self.d()
        fit = reweighted(base_fit, d)
        residuals = self.w - self.z

        # The predictor aims at a gap of zero. How far it gets sets the barrier parameter `mu`.
        # No step is taken along it, so its errors do not add up.
        predictor = self._direction(d * fit.rough_residuals(residuals), 0.0, 0.0)
        gap = self.gap(base_fit.weights)
        predicted_gap = self._moved(predictor).gap(base_fit.weights)
        # The cube is Mehrotra's rule. The gap is shared among two products a row, `a z` and `s w`.
        mu = (predicted_gap / gap) ** 3 * gap / (2 * base_fit.weights.sum())

        # The corrector aims at `a z = s w = mu`, and allows for the predictor's second-order term.
        z_target = (mu - predictor.da * predictor.dz) / self.a
        w_target = (mu + predictor.da * predictor.dw) / self.s
        change, unexplained = fit.regress(residuals + z_target - w_target)
        corrector = self._direction(d * unexplained, z_target, w_target)
        return self._moved(corrector), corrector.length_for_multipliers * change

    def _direction(
        self, da: Floats, z_target: Floats | float, w_target: Floats | float
    ) -> _Direction:
        """Newton's changes in `z` and `w` that go with a change in `a`."""
        growth_of_a = da / self.a
        fall_of_s = da / self.s
        dz = z_target - self.z * (1 + growth_of_a)
        dw = w_target + self.w * (fall_of_s - 1)
        length_for_a = _step_length(max(-growth_of_a.min(), fall_of_s.max()))
        length_for_multipliers = _step_length(-min((dz / self.z).min(), (dw / self.w).min()))
        if self.smoothing is not None:  # `a` then enters the residual, so all must move together
            length_for_a = length_for_multipliers = min(length_for_a, length_for_multipliers)
        return _Direction(da, dz, dw, length_for_a, length_for_multipliers)

    def _moved(self, direction: _Direction) -> "_Point":
        da = direction.length_for_a * direction.da
        z = self.z + direction.length_for_multipliers * direction.dz
        w = self.w + direction.length_for_multipliers * direction.dw
        return _Point(self.a + da, self.s - da, z, w, self.smoothing)


def _step_length(steepest_fall: float) -> float:
    """Return the share of a full step, at most one, that keeps every variable positive.

    `steepest_fall` is the largest share of its value that a full step would take off any variable.
    """
    return _TO_THE_BOUNDARY / max(steepest_fall, _TO_THE_BOUNDARY)


def _feasible_scores(base_fit: WeightedFit, point: _Point, quantile: float | Floats) -> Floats:
    """Scores from `q - 1` to `q` that no column explains. Such scores bound every loss from below.

    Rounding has left the point's own a little out of balance. The rows that are far from both
    limits take up most of that.
    """
    scores = point.a - (1 - quantile)
    leeway = point.a * point.s + _LEAST_WEIGHT
    _, unexplained = reweighted(base_fit, leeway).regress(scores / leeway)
    _, scores = base_fit.regress(leeway * unexplained)

    # Shrinking all scores alike keeps them balanced, and brings them within their limits.
    overshoot = max((scores / quantile).max(), (scores / (quantile - 1)).max(), 1.0)
    return scores / overshoot
