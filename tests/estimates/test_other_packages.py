"""The calls in docs/stata-and-r.md, against what R computed and what Stata printed.

R had quantreg 5.94, and rqpd's fitting functions from its source on R-Forge. Its slopes are those
of `lprbarr`, `lprbconv` and `lpolpc` in the crime panel, with a row for each quantile.
"""

import numpy as np
import pytest

import qpanel as qp

QUARTILES = [0.25, 0.5, 0.75]
TOLERANCE = 1e-5  # R's slopes are rounded to six decimals, and both solvers stop near the optimum

# From `panel(tauw = rep(1, 3), lambda = ...)`, by lambda and by whether there are year dummies.
RQPD_WITH_EQUAL_WEIGHTS = {
    (1, False): [
        [-0.486264, -0.418366, 0.458339],
        [-0.480042, -0.402289, 0.457732],
        [-0.443700, -0.374221, 0.475229],
    ],
    (1, True): [
        [-0.470595, -0.392771, 0.468993],
        [-0.440937, -0.363329, 0.485656],
        [-0.398339, -0.336759, 0.492276],
    ],
    (0.5, False): [
        [-0.439474, -0.369303, 0.433695],
        [-0.418910, -0.348442, 0.427622],
        [-0.392521, -0.327633, 0.446050],
    ],
}
# The same with `lambda = 1e-4`. At zero, rqpd would drop the intercepts.
RQPD_WITH_A_TINY_LAMBDA = {
    False: [
        [-0.365503, -0.291897, 0.345401],
        [-0.327245, -0.261746, 0.336483],
        [-0.296451, -0.254602, 0.346703],
    ],
    True: [
        [-0.335896, -0.247823, 0.336561],
        [-0.302846, -0.227539, 0.330773],
        [-0.264475, -0.197233, 0.339156],
    ],
}
RQPD_BY_DEFAULT = [
    [-0.488611, -0.414924, 0.456654],
    [-0.476616, -0.394246, 0.451956],
    [-0.442932, -0.374073, 0.473145],
]
REGRESSORS = ["lprbarr", "lprbconv", "lpolpc"]


def crime_model(has_years=False):
    formula = "lcrmrte ~ " + " + ".join(REGRESSORS)
    if has_years:
        formula += " + TimeEffects"
    return qp.PanelQuantileModel.from_formula(formula, qp.datasets.load_crime(), "county", "year")


@pytest.mark.parametrize(("lambda_", "has_years"), RQPD_WITH_EQUAL_WEIGHTS)
def test_the_penalty_is_half_of_rqpds_lambda(lambda_, has_years):
    found = crime_model(has_years).estimate(QUARTILES, shared_effects=True, penalty=lambda_ / 2)
    expected = RQPD_WITH_EQUAL_WEIGHTS[lambda_, has_years]
    np.testing.assert_allclose(found.params[REGRESSORS], expected, atol=TOLERANCE)


@pytest.mark.parametrize("has_years", [False, True])
def test_no_penalty_is_rqpd_with_a_tiny_lambda(has_years):
    found = crime_model(has_years).estimate(QUARTILES, shared_effects=True)
    expected = RQPD_WITH_A_TINY_LAMBDA[has_years]
    np.testing.assert_allclose(found.params[REGRESSORS], expected, atol=TOLERANCE)


def test_a_second_median_gives_rqpds_default_weights():
    found = crime_model().estimate([0.25, 0.5, 0.500001, 0.75], shared_effects=True, penalty=0.5)
    np.testing.assert_allclose(found.params.loc[QUARTILES], RQPD_BY_DEFAULT, atol=TOLERANCE)


def test_the_pooled_coefficients_are_those_of_rq():
    found = crime_model().estimate([0.25, 0.75], "pooled").params
    expected = [
        [-3.433066, -0.818364, -0.725117, 0.297312],
        [-1.042915, -0.589443, -0.515293, 0.528973],
    ]
    np.testing.assert_allclose(found[["Intercept", *REGRESSORS]], expected, atol=TOLERANCE)


def test_the_uncorrected_mean_has_the_digits_of_xtreg():
    """The log is of `xtreg lwage union married d81-d87, fe cluster(nr)`, with seven decimals."""
    wages = qp.datasets.load_wage_panel()
    formula = "lwage ~ union + married | year"
    model = qp.PanelQuantileModel.from_formula(formula, wages, "nr", "year")
    found = model.estimate_mean(small_sample=False)
    intervals = [[0.0380715, 0.1286679], [0.0164234, 0.1002510]]
    np.testing.assert_allclose(found.params, [0.0833697, 0.0583372], atol=1e-7)
    np.testing.assert_allclose(found.bse, [0.0230603, 0.0213374], atol=1e-7)
    np.testing.assert_allclose(found.conf_int(), intervals, atol=1e-7)
