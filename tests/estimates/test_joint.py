"""Covariances, Wald tests and uniform bands."""

import numpy as np
import pytest
from scipy import optimize, stats

import qpanel as qp
from qpanel.estimates.errors.joint import WaldTest, pointwise_alpha
from tests.benchmarks import error_designs
from tests.benchmarks.estimates import LEADS, event_study
from tests.helpers import location_scale_panel, sample_model

pytestmark = pytest.mark.filterwarnings("ignore::qpanel.QPanelWarning")

METHODS = ["koenker", "canay", "moments", "mundlak"]
COV_TYPES = ["clustered", "two-way", "driscoll-kraay"]


@pytest.fixture(scope="module")
def table():
    """The outcome does not depend on `a` or `b`."""
    rng = np.random.default_rng(0)
    table = error_designs.plain(rng, 50, 8)
    a, noise = rng.normal(size=(2, len(table)))
    return table.assign(a=a, b=a + noise)


@pytest.fixture(scope="module")
def model(table):
    return sample_model(table, "y ~ x + z + a + b")


@pytest.mark.parametrize("method", METHODS)
def test_a_covariance_gives_the_error_of_a_sum_of_slopes(table, model, method):
    """With `b - a` in place of `b`, the slope of `a` is the sum of both."""
    keywords = {"q": 0.37, "method": method, "small_sample": False}
    covariance = model.estimate(**keywords).cov_params().loc[["a", "b"], ["a", "b"]]
    of_sum = sample_model(table, "y ~ x + z + a + I(b - a)").estimate(**keywords).bse["a"]
    assert covariance.to_numpy().sum() == pytest.approx(of_sum**2, rel=1e-3)


@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_covariances_and_tests_agree_with_the_standard_errors(model, cov_type):
    result = model.estimate(0.37, cov_type=cov_type)
    covariance = result.cov_params()
    np.testing.assert_allclose(np.diag(covariance), result.bse**2)
    assert np.linalg.eigvalsh(covariance).min() > 0
    test = result.test_zero_slopes("a")
    assert test.statistic == pytest.approx(result.tvalues["a"] ** 2)
    assert test.pvalue == pytest.approx(result.pvalues["a"])


@pytest.mark.parametrize("small_sample", [True, False])
def test_the_wald_test_has_hotellings_law_or_statas(model, small_sample):
    result = model.estimate(0.37, small_sample=small_sample)
    names = ["a", "b"]
    slopes = result.params[names]
    statistic = slopes @ np.linalg.solve(result.cov_params().loc[names, names], slopes)
    if small_sample:
        degrees = stats.hmean(result.degrees_of_freedom[names])
        pvalue = stats.f.sf(statistic * (degrees - 1) / (2 * degrees), 2, degrees - 1)
    else:
        pvalue = stats.f.sf(statistic / 2, 2, 49)
    test = result.test_zero_slopes(names)
    assert (test.statistic, test.df, test.pvalue) == pytest.approx((statistic, 2, pvalue))


def test_equal_slopes_of_moments_are_a_scale_of_zero(model):
    series = model.estimate([0.2, 0.5, 0.8], "moments")
    test = series.test_equal_slopes("x")
    result = series[0.5]
    assert test.statistic == pytest.approx((result.scale["x"] / result.scale_bse["x"]) ** 2)
    assert test.df == 1


def test_the_test_of_equal_slopes_is_that_of_the_draws_covariances(model):
    series = model.estimate([0.25, 0.5, 0.75], "canay", draws=20)
    draws = np.diff([result.draws["x"] for result in series.values()], axis=0)
    differences = np.diff(series.params["x"])
    expected = differences @ np.linalg.solve(np.cov(draws), differences)
    assert series.test_equal_slopes("x").statistic == pytest.approx(expected)


@pytest.mark.parametrize("method", METHODS)
def test_equal_slopes_are_rejected_where_the_scale_moves(method):
    model = sample_model(location_scale_panel(0, 200, 12, spread=2), "y ~ x")
    assert model.estimate([0.25, 0.5, 0.75], method).test_equal_slopes().pvalue < 1e-3


def test_leads_are_seldom_rejected_where_a_units_residuals_share_their_sign():
    """Mundlak's residuals hold the unit's effect, so few units show how two leads differ."""
    n_rejected = 0
    for seed in range(20):
        model = event_study(np.random.default_rng(seed), False, n_treated=15, effect_spread=3)
        n_rejected += model.estimate(0.5, "mundlak").test_zero_slopes(LEADS).pvalue < 0.05
    assert n_rejected <= 3


def test_a_test_with_more_restrictions_than_clusters_is_refused(table):
    series = sample_model(table.query("id < 6"), "y ~ x + z").estimate([0.2, 0.35, 0.5, 0.65, 0.8])
    with pytest.raises(qp.QPanelError, match="8 restrictions.*fewer coefficients or quantiles"):
        series.test_equal_slopes()
    assert series[0.5].test_zero_slopes("x").df == 1


@pytest.mark.parametrize("correlation", [0.0, 0.6, 0.95])
def test_the_level_of_a_band_is_that_of_the_largest_of_correlated_normals(correlation):
    """Given their common part, equally correlated normals are independent."""
    common, masses = np.polynomial.hermite_e.hermegauss(100)

    def coverage(critical_value):
        law = stats.norm(np.sqrt(correlation) * common, np.sqrt(1 - correlation))
        return np.average((law.cdf(critical_value) - law.cdf(-critical_value)) ** 5, weights=masses)

    expected = optimize.brentq(lambda value: coverage(value) - 0.95, 1, 4)
    spreads = np.array([1e-4, 1, 2, 3, 1e4])
    covariance = (correlation + (1 - correlation) * np.eye(5)) * np.outer(spreads, spreads)
    found = stats.norm.isf(pointwise_alpha(covariance, 0.05) / 2)
    assert found == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_a_band_lies_between_the_pointwise_and_bonferronis_intervals(model, method):
    series = model.estimate([0.2, 0.4, 0.6, 0.8], method)
    band = series.conf_int(0.1, uniform=True)
    assert (band["upper"] > series.conf_int(0.1)["upper"]).all()
    assert (band["upper"] < series.conf_int(0.1 / 4)["upper"]).all()
    np.testing.assert_allclose(band.mean(axis=1), series.params.to_numpy().ravel())


def test_a_band_at_one_quantile_is_the_interval(model):
    series = model.estimate([0.4])
    np.testing.assert_allclose(series.conf_int(uniform=True), series[0.4].conf_int())


def test_a_test_with_hardly_any_degrees_says_that_it_has_little_power():
    assert "little power" in repr(WaldTest("equal slopes", 0.1, 4, 0.998, 0.1))
    assert "little power" not in repr(WaldTest("equal slopes", 0.1, 4, 0.998, 30))
