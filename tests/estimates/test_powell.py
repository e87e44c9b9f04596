"""Powell's estimator, against its equations."""

import numpy as np
import pytest

import qpanel as qp
from tests.benchmarks.estimates import LEADS, event_study
from tests.estimates import definitions
from tests.estimates.definitions import dummies, uneven_panel
from tests.helpers import has_note, long_table, quietly, sample_model, wage_model

QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]
pytestmark = pytest.mark.filterwarnings("error::qpanel.QPanelWarning")


def instruments_of(table, weights, excluded):
    """Those of `x1` and `x2`, less their units' means. With several, the first stage mixes them."""
    for_x1 = table["x1"]
    if excluded:
        names = [*excluded, "x2"]
        columns = np.hstack([definitions.with_time_dummies(table, names), dummies(table["id"])])
        first_stage = definitions.least_squares(table["x1"], columns, weights)
        for_x1 = table[names] @ first_stage[: len(names)]
    return definitions.less_unit_means(np.column_stack([for_x1, table["x2"]]), table["id"], weights)


def largest_moment(table, index, instruments, weights, q, bandwidth):
    """The constant is not reported, so it is solved for."""
    y = table["y"].to_numpy()
    fitted = index + definitions.powell_constant(y, index, weights, q, bandwidth)
    moments = definitions.powell_equations(y, fitted, instruments, weights, q, bandwidth)
    return np.abs(moments).max()


@pytest.mark.parametrize("excluded", [[], ["z1"], ["z1", "z2"]], ids=str)
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_smoothed_equations_hold_at_the_answer(excluded, weights):
    table = uneven_panel(0, 100)
    table = table[(table["id"] > 5) | ~table["id"].duplicated()]  # some units are seen once
    x1 = f"[x1 ~ {' + '.join(excluded)}]" if excluded else "x1"
    model = sample_model(table, f"y ~ {x1} + x2 + TimeEffects", weights=weights)
    found = model.estimate([0.15, 0.5, 0.8], "powell", bandwidth=0.25).params

    row_weights = table["w"].to_numpy() if weights else np.ones(len(table))
    instruments = np.hstack([instruments_of(table, row_weights, excluded), dummies(table["t"])])
    for q in found.index:
        index = definitions.with_time_dummies(table) @ found.loc[q].to_numpy()
        assert largest_moment(table, index, instruments, row_weights, q, 0.25) < 1e-8


def test_without_time_effects_it_has_one_constant_and_aims_at_the_default_bandwidth():
    table = uneven_panel(1, 100)
    weights = table["w"].to_numpy()
    found = sample_model(table, "y ~ x1 + x2", weights="w").estimate(0.3, "powell").params

    x = table[["x1", "x2"]].to_numpy()
    within = definitions.least_squares(table["y"], np.hstack([x, dummies(table["id"])]), weights)
    bandwidth = definitions.spread(table["y"] - x @ within[:2], weights) * len(table) ** (-1 / 3)
    instruments = instruments_of(table, weights, [])
    assert largest_moment(table, x @ found, instruments, weights, 0.3, bandwidth) < 1e-8


def test_a_wide_bandwidth_gives_the_within_regression_of_a_balanced_panel():
    model = sample_model(uneven_panel(2, is_balanced=True), "y ~ [x1 ~ z1 + z2] + x2 + TimeEffects")
    found = model.estimate(0.5, "powell", bandwidth=1e4, small_sample=False)
    mean = model.estimate_mean(small_sample=False)
    np.testing.assert_allclose(found.params, mean.params, atol=1e-5)
    np.testing.assert_allclose(found.bse[:2], mean.bse[:2], rtol=1e-4)


def test_the_answer_depends_on_no_order_unit_spelling_or_other_quantile():
    table = uneven_panel(3, 100)
    expected = sample_model(table, "y ~ x2 + [x1 ~ z1] + TimeEffects").estimate(QUANTILES, "powell")

    changed = table.sample(frac=1, random_state=0)
    changed = changed.assign(
        id=-changed["id"],
        y=1e4 * changed["y"] - 3e6,
        x1=changed["x1"] / 100 + 50,
        z1=7 - 1e3 * changed["z1"],
    )
    found = sample_model(changed, "y ~ x2 | t | x1 ~ z1").estimate(0.75, "powell", seed=5)
    units = np.array([1e4, 1e6])
    np.testing.assert_allclose(found.params / units, expected[0.75].params[:2], rtol=1e-7)
    np.testing.assert_allclose(found.bse / units, expected[0.75].bse[:2], rtol=0.02)


def test_one_wild_outcome_hardly_moves_it():
    table = uneven_panel(4, 100)
    wild = table.copy()
    wild.loc[table.eval("y - x1 + x2").idxmax(), "y"] = 1e7  # it lay above both quantiles already
    expected = sample_model(table, "y ~ x1 + x2 | t").estimate([0.25, 0.75], "powell")
    found = sample_model(wild, "y ~ x1 + x2 | t").estimate([0.25, 0.75], "powell")
    assert (np.abs(found.params - expected.params) < expected.bse / 10).all(axis=None)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=0.2)


def test_the_summary_says_what_an_unbalanced_panel_adds_to_the_assumptions():
    for is_balanced in (False, True):
        model = sample_model(uneven_panel(4, is_balanced=is_balanced), "y ~ x1 | t")
        summary = model.estimate(0.5, "powell").summary(conf_int=False)
        assert has_note(summary, "unbalanced", "units' levels") != is_balanced


def test_a_perfect_fit_is_found_without_a_warning():
    table = uneven_panel(4).eval("y = 2 * x1 + t")
    found = sample_model(table, "y ~ x1 | t").estimate(0.8, "powell")
    assert found.params["x1"] == pytest.approx(2)


def test_the_wage_panel_gives_the_numbers_of_a_separate_implementation():
    slopes = np.array([0.050, 0.048, 0.099, 0.075, 0.127])
    errors = np.array([0.036, 0.028, 0.025, 0.032, 0.044])
    found = wage_model("lwage ~ union + married + TimeEffects").estimate(QUANTILES, "powell")
    assert (np.abs(found.params["union"] - slopes) < errors / 4).all()
    np.testing.assert_allclose(found.bse["union"], errors, rtol=0.1)


@pytest.mark.parametrize("effects", ["g^t", "t + id[t]", "t + w"])
def test_other_absorbed_effects_are_refused_with_a_remedy_that_works(effects):
    model = sample_model(uneven_panel(5), f"y ~ x1 | {effects}")
    with pytest.raises(qp.QPanelError, match="cannot absorb.*method='unconditional'"):
        model.estimate(0.5, "powell")
    assert np.isfinite(model.estimate(0.5, "unconditional").params["x1"])


def test_the_remedy_for_other_effects_takes_the_instruments():
    model = sample_model(uneven_panel(5), "y ~ [x1 ~ z1] | g^t")
    with pytest.raises(qp.QPanelError, match="cannot absorb.*estimate_mean"):
        model.estimate(0.5, "powell")
    assert np.isfinite(model.estimate_mean().params["x1"])


def test_a_heap_brings_a_warning_only_at_its_own_quantile():
    model = qp.PanelQuantileModel.from_formula(
        "hrsemp ~ grant | year", qp.datasets.load_training(), "fcode", "year"
    )
    with pytest.warns(qp.QPanelWarning, match="hrsemp is heaped at q = 0.1:"):
        model.estimate([0.1, 0.9], "powell")


def test_a_path_that_ends_early_is_reported_and_raises_no_error():
    """Regressors that differ far more between units than within them make paths turn."""
    n_ended_early = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = 10 * rng.normal(size=(4, 15, 1)) + rng.normal(size=(4, 15, 4))
        y = 5 * rng.normal(size=(15, 1)) + rng.normal(size=(15, 4))
        table = long_table(y=y, x1=x[0], x2=x[1], x3=x[2], x4=x[3])
        model = sample_model(table, "y ~ x1 + x2 + x3 + x4 | t")
        found = quietly(model.estimate, [0.1, 0.9], "powell")
        summary = quietly(found.summary)
        assert np.isfinite(found.params + found.bse).all(axis=None)
        n_ended_early += has_note(summary, "only to a bandwidth", "blurred")
    assert n_ended_early > 0


@pytest.mark.filterwarnings("ignore::qpanel.QPanelWarning")
@pytest.mark.slow
def test_leads_that_rest_on_few_rows_are_seldom_rejected():
    """Each lead has 25 rows, of which few lie within the usual bandwidth of the fit."""
    pvalues = []
    for seed in range(40):
        model = event_study(np.random.default_rng(seed), is_clustered=False, n_treated=25)
        pvalues.append(model.estimate(0.5, "powell").test_zero_slopes(LEADS).pvalue)
    assert np.sum(np.less(pvalues, 0.05)) <= 5
