"""Each row's influence on a quantile regression with effects.

To first order the coefficients err by `inverse(H) sum w x score`, where `w` is a row's weight and
`x` its regressors net of the effects. The scores are the solver's own. The *window* is the range
of residuals within a bandwidth of zero.

The curvature `H` is that of the loss once the effects are refitted, as Powell's kernel estimate
would be if they were known. It comes from a second fit with a smoothed loss: a row that an effect
fits exactly is then absorbed by that effect, and adds nothing. See "Standard errors" in
docs/methods-of-estimates.md.
"""

import numpy as np
from scipy import special

from qpanel._typing import Floats, Ints
from qpanel.estimates.interior_point import QuantileFit, kernel_weights
from qpanel.estimates.regression import Regression
from qpanel.regression.effects import ROWS_AN_EFFECT
from qpanel.regression.least_squares import WeightedFit
from qpanel.ties import weighted_quantile

ON_THE_FIT = 1e-6  # in standard units; the solver leaves the residuals that are zero this small
_WIDEST_SHARE = 0.5  # of the rows within the bandwidth, however few they are
_LEAST_BANDWIDTH = 1e-5  # in standard units; a perfect fit has no residuals to measure it by


def hall_sheather(n_rows: float, quantile: float) -> float:
    """Hall and Sheather's (1988) bandwidth for a 95% interval, as a distance between quantiles."""
    normal_quantile = special.ndtri(quantile)
    density = np.exp(-(normal_quantile**2) / 2) / np.sqrt(2 * np.pi)
    shape = 1.5 * density**2 / (2 * normal_quantile**2 + 1)
    return float((special.ndtri(0.975) ** 2 * shape / n_rows) ** (1 / 3))


class Sandwich:
    """The curvature of one quantile regression's loss, and the influence that follows from it."""

    def __init__(
        self,
        regression: Regression,
        fit: QuantileFit,
        quantile: float,
        row_quantiles: Floats | float,
    ) -> None:
        """Measure the curvature of the loss at `fit`, with the bandwidth for `quantile`.

        An array of `row_quantiles` gives each row's quantile, and is used as it is. A single number
        is moved inwards where a unit is too short for it.
        """
        self._regression = regression
        self._fit = fit
        base_fit = regression.fit
        loss_multiples: Floats | float = 1.0
        has_unit_effects = base_fit.columns.unit.any()
        if has_unit_effects and np.ndim(row_quantiles) == 0:
            row_quantiles, loss_multiples = _equivalent_quantiles(base_fit.columns.unit, quantile)
            quantile = float(np.median(row_quantiles))
        # Where a unit's residuals all have one sign, its whole window lies on that side of zero.
        distances = np.where(loss_multiples < 1, fit.residuals / 2, fit.residuals)
        bandwidths = _bandwidths(regression, distances, quantile)
        same_loss = base_fit
        if np.any(loss_multiples != 1):
            same_loss = WeightedFit(base_fit.columns, base_fit.weights * loss_multiples)
        kernel = kernel_weights(same_loss, fit.residuals, row_quantiles, bandwidths)
        self._kernel = kernel * loss_multiples
        self._rows_in_window = float(2 * bandwidths @ kernel)
        self.smoothed = WeightedFit(base_fit.columns, base_fit.weights * self._kernel)

    def shares(self) -> Floats:
        """(rows, columns of the regression's fit): each row's term in each coefficient's error."""
        regression = self._regression
        inverse_curvature = self.smoothed.inverse_gram
        n_shared_effects = _count_shared_effects(regression.fit)
        if n_shared_effects:
            shares = self._net_of_shared_effects(inverse_curvature, n_shared_effects)
        else:
            shares = regression.net_columns @ inverse_curvature
        return shares * (regression.fit.weights * self._fit.scores)[:, None]

    def _net_of_shared_effects(self, combinations: Floats, n_shared_effects: int) -> Floats:
        """Return (rows, combinations): the combined columns, less their fit on the effects.

        That fit has the kernel's weights. With few rows in the window for each effect, those would
        be mostly noise, so they shade into even ones.
        """
        base_fit = self._regression.fit
        evenness = ROWS_AN_EFFECT * n_shared_effects / self._rows_in_window
        weights = base_fit.weights * (self._kernel + evenness * self._kernel.mean())
        net = WeightedFit(base_fit.columns, weights).fitted(combinations)
        columns = base_fit.columns
        has_unit_effects = columns.unit[-1] > 0
        if has_unit_effects:
            # A unit's scores sum to zero, so this changes no cluster's sum. It keeps the kernel's
            # noise out of the periods' sums.
            means = columns.by_unit(base_fit.weights * net) / columns.by_unit(base_fit.weights)
            net = net - means[:, columns.unit]
        return net.T


def _equivalent_quantiles(unit: Ints, quantile: float) -> tuple[Floats, Floats]:
    """For each row, a quantile from `1 / T` to `1 - 1 / T`, and a multiple of its loss.

    `T` is the number of rows in the row's unit. Below `1 / T`, a unit's effect is its least
    residual, and its loss is `q T` times that at `1 / T`. Smoothed at `q` itself, it would have a
    window that closes as `q` falls.
    """
    lengths = np.bincount(unit)[unit]
    tail = min(quantile, 1 - quantile)
    reached_tails = np.clip(1 / lengths, tail, 0.5)
    row_quantiles = reached_tails if quantile < 0.5 else 1 - reached_tails
    return row_quantiles, tail / reached_tails


def _count_shared_effects(fit: WeightedFit) -> int:
    """The absorbed coefficients that several units share. A pooled regression's constant is one."""
    columns = fit.columns
    is_pooled = len(columns.unit) > 0 and columns.unit[-1] == 0
    if columns.effects is None:
        return int(is_pooled)
    shared = [effect for effect in columns.effects.all if not effect.has_codes(columns.unit)]
    return int(is_pooled) + sum(effect.size for effect in shared)


def _bandwidths(regression: Regression, residuals: Floats, quantile: float) -> Floats:
    """Each row's half-width of the kernel.

    The window holds Hall and Sheather's share of the residuals that are not zero, for as many rows
    as there are for each coefficient. It widens on the rows of a coefficient that rests on fewer.
    """
    weights = regression.fit.weights
    is_off_the_fit = np.abs(residuals) > ON_THE_FIT
    if not is_off_the_fit.any():
        return np.full(len(residuals), _LEAST_BANDWIDTH)
    hat_values = regression.hat_values
    # Hat values sum to the number of coefficients, so their mean is one over the rows for each.
    typical_hat_value = max(hat_values.mean(), 1 / len(residuals))
    share = min(2 * hall_sheather(1 / typical_hat_value, quantile), _WIDEST_SHARE)
    sizes = np.abs(residuals[is_off_the_fit])
    bandwidth = weighted_quantile(sizes, weights[is_off_the_fit], share)
    # Hall and Sheather's bandwidth falls with the cube root of the number of rows.
    widening = np.maximum(hat_values / typical_hat_value, 1) ** (1 / 3)
    return bandwidth * widening
