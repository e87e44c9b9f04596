"""Weighted least squares for weights that are used once, where effects need iterations.

`WeightedFit` takes the effects out of every regressor to the last digits, and each costs a solve.
A step of the interior point needs only the residuals of two outcomes, so rough regressors will do.

Say that the effects still explain a share `e` of each net regressor. A *pass* takes the effects out
of the outcome, and then the net regressors, which brings back `e` times their fitted part. After a
first pass, the second has only `e**2` left for the regressors to fit. So it leaves an error of
`e**3`.
"""

from qpanel._typing import Floats
from qpanel.regression.effects import Projection
from qpanel.regression.least_squares import Columns, WeightedFit, pseudo_inverse

# With 1e-8 the steps lose their balance, and end at other effects with the same loss. That moves
# the standard errors.
_ACCURACY = 1e-11
_ROUGH_ACCURACY = 1e-4  # the `e` above, whose cube is below `_ACCURACY`


class RefinedFit:
    """The regression on independent `columns` and their effects, in a rough and a fine pass."""

    def __init__(self, columns: Columns, weights: Floats) -> None:
        assert columns.effects is not None
        self._weights = weights
        self._projection = Projection(columns.effects, weights)
        # Accuracy is a share of what goes in, and the effects may explain nearly all of that.
        net = self._projection.residuals_to(columns.regressors.T, _ROUGH_ACCURACY)
        self._net_regressors = self._projection.residuals_to(net, _ROUGH_ACCURACY)
        gram = (self._net_regressors * weights) @ self._net_regressors.T
        self._inverse_gram = pseudo_inverse(gram)

    def rough_residuals(self, outcomes: Floats) -> Floats:
        """The residuals to a few digits."""
        _, residuals = self._one_pass(outcomes, _ROUGH_ACCURACY)
        return residuals

    def regress(self, outcomes: Floats) -> tuple[Floats, Floats]:
        """The coefficients and the residuals."""
        coefficients, residuals = self._one_pass(outcomes, _ROUGH_ACCURACY)
        correction, residuals = self._one_pass(residuals, _ACCURACY)
        return coefficients + correction, residuals

    def _one_pass(self, outcomes: Floats, accuracy: float) -> tuple[Floats, Floats]:
        net_outcomes = self._projection.residuals_to(outcomes, accuracy)
        products = self._net_regressors @ (self._weights * net_outcomes)
        coefficients = self._inverse_gram @ products
        return coefficients, net_outcomes - coefficients @ self._net_regressors


def reweighted(base_fit: WeightedFit, multiples: Floats) -> WeightedFit | RefinedFit:
    """The cheapest fit with the columns of `base_fit`, and with multiples of its weights."""
    weights = base_fit.weights * multiples
    if base_fit.columns.has_iterative_effects:
        return RefinedFit(base_fit.columns, weights)
    return WeightedFit(base_fit.columns, weights)
