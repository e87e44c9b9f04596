"""Statements on several estimates at once: Wald tests, and bands that hold across quantiles."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from qpanel._typing import Floats
from qpanel.errors import InputError
from qpanel.estimates.errors.uncertainty import Uncertainty
from qpanel.output.numbers import format_degrees

_SINGULAR = 1e-10  # of the largest standard deviation, among restrictions of standard deviation one
_POWERLESS_DEGREES = 2  # in the denominator; up to here the statistic has no mean under the null
_BAND_DRAWS = 20_000  # they give a critical value to about 0.01


@dataclass(frozen=True)
class WaldTest:
    """A joint test on point estimates.

    Attributes
    ----------
    hypothesis
        What was tested, in words.
    statistic, df
        The Wald statistic, and the number of restrictions.
    pvalue
        From Hotelling's distribution, which allows for the noise in the covariances.
    fvalue, df_num, df_denom
        The statistic over `df`; `df` again; and the degrees of freedom of the covariances.
    """

    hypothesis: str
    statistic: float
    df: int
    pvalue: float
    df_denom: float

    @property
    def fvalue(self) -> float:
        return self.statistic / self.df

    @property
    def df_num(self) -> int:
        return self.df

    def __repr__(self) -> str:
        text = (
            f"Wald test of {self.hypothesis}: {self.statistic:.3g} on {self.df} df, "
            f"p = {self.pvalue:.3g} (with {format_degrees(self.df_denom)} df in the denominator)"
        )
        if self.df_denom <= _POWERLESS_DEGREES:
            text += ". So few clusters leave it little power, and a large p-value shows nothing."
        return text


def wald_test(
    hypothesis: str, combinations: Floats, departures: Floats, uncertainty: Uncertainty
) -> WaldTest:
    """Test that some combinations of the estimates are off their values only by chance.

    `combinations` has a row for each restriction, and `departures` its estimate less its value.
    """
    each_degrees = uncertainty.degrees_of(combinations)
    if np.isnan(each_degrees).any():
        raise InputError(
            "A coefficient in this test has no standard error. Name only those that have one."
        )
    harmonic_mean = 1 / np.mean(1 / each_degrees)
    degrees = min(harmonic_mean, uncertainty.most_degrees)
    if degrees + 1 <= len(combinations):
        remedy = "Test fewer coefficients or quantiles"
        if degrees == uncertainty.most_degrees:
            remedy += ", or raise draws"
        raise InputError(
            f"The test has {len(combinations)} restrictions, and needs more clusters or draws "
            f"behind them than that; it has {degrees + 1:.3g}. {remedy}."
        )

    whitening = _whitening(combinations, uncertainty)
    df = len(whitening)
    covariance = uncertainty.joint_covariance(whitening @ combinations)
    whitened = whitening @ departures
    statistic = float(whitened @ np.linalg.solve(covariance, whitened))
    # Hotelling's statistic is a multiple of an F with `degrees - df + 1` in the denominator.
    # Without that allowance, `statistic / df` is itself taken to be an F.
    df_denom = degrees - df + 1 if uncertainty.tests_allow_for_noise else degrees
    pvalue = special.fdtrc(df, df_denom, statistic / df * df_denom / degrees)
    return WaldTest(hypothesis, statistic, df, float(pvalue), float(df_denom))


def _whitening(combinations: Floats, uncertainty: Uncertainty) -> Floats:
    """Return mixtures of the combinations whose covariance by cluster is the identity.

    Those that do not vary or that repeat others are left out, so there may be fewer rows.
    """
    root = uncertainty.by_cluster @ combinations.T
    spreads = np.linalg.norm(root, axis=0)
    resolutions = np.abs(combinations * uncertainty.resolution).max(axis=1)
    # An infinite spread gives no weight to a combination that varies only by solver error.
    spreads = np.where(spreads > resolutions, spreads, np.inf)
    if np.isinf(spreads).all():
        raise InputError("What is tested does not vary between samples, so it has no test.")
    _, sizes, axes = np.linalg.svd(root / spreads, full_matrices=False)
    is_real = sizes > _SINGULAR * sizes[0]
    return axes[is_real] / sizes[is_real, None] / spreads


def pointwise_alpha(covariance: Floats, alpha: float) -> float:
    """The `alpha` for each interval at which normal estimates all fall in theirs together.

    It comes from the largest absolute value in a fixed set of normal draws, so it needs no seed.
    """
    spreads = np.sqrt(np.diag(covariance))
    varies = spreads > 0
    if varies.sum() < 2:
        return alpha
    spreads = spreads[varies]
    correlation = covariance[np.ix_(varies, varies)] / np.outer(spreads, spreads)
    variances, axes = np.linalg.eigh(correlation)
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(root))) @ root
    critical_value = np.quantile(np.abs(draws).max(axis=1), 1 - alpha)
    simulated_alpha = 2 * special.ndtr(-critical_value)
    bonferroni_alpha = alpha / len(root)
    return float(np.clip(simulated_alpha, bonferroni_alpha, alpha))
