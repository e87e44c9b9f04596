"""Instruments: their spellings, two-stage least squares, the first stage, and what refuses them."""

import numpy as np
import pyfixest
import pytest

import qpanel as qp
from tests.estimates import definitions
from tests.estimates.definitions import dummies, uneven_panel
from tests.helpers import has_note, quietly, sample_model

TABLE = uneven_panel(0, 80)


def assert_matches_pyfixest(model, formula, table, weights=None, cluster="id"):
    found = model.estimate_mean(small_sample=False)
    expected = pyfixest.feols(formula, table, {"CRV1": cluster}, weights=weights)
    expected.first_stage()
    names = ["x1", "x2"]
    np.testing.assert_allclose(found.params[names], expected.coef()[names], atol=1e-6)
    np.testing.assert_allclose(found.bse[names], expected.se()[names], rtol=1e-5)
    assert found.first_stage["x1"] == pytest.approx(expected._f_stat_1st_stage, rel=1e-5)
    assert found.nobs == expected._N


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("y ~ x2 + [x1 ~ z1]", "y ~ x2 | id | x1 ~ z1"),
        ("y ~ x2 | x1 ~ z1 + z2", "y ~ x2 | id | x1 ~ z1 + z2"),
        ("y ~ [x1 ~ z1 + z2] + x2 + TimeEffects", "y ~ x2 | id + t | x1 ~ z1 + z2"),
        ("y ~ x2 + [x1 ~ z1] | t", "y ~ x2 | id + t | x1 ~ z1"),
        ("y ~ x2 | g^t | x1 ~ z1 + z2", "y ~ x2 | id + g^t | x1 ~ z1 + z2"),
    ],
)
@pytest.mark.parametrize("weights", [None, "w"])
def test_two_stages_match_pyfixest_in_both_spellings(ours, theirs, weights):
    assert_matches_pyfixest(sample_model(TABLE, ours, weights=weights), theirs, TABLE, weights)


@pytest.mark.parametrize("regressors", [["x2"], ["x1", "x2"]], ids=str)
def test_the_constructor_takes_them_too_and_the_first_stage_follows_its_clusters(regressors):
    table = TABLE.assign(pair=TABLE["id"] // 2)
    roles = {"endogenous": "x1", "instruments": ["z1", "z2"], "absorb": "t", "cluster": "pair"}
    model = qp.PanelQuantileModel(table, "y", regressors, "id", "t", **roles)
    assert_matches_pyfixest(model, "y ~ x2 | id + t | x1 ~ z1 + z2", table, cluster="pair")


def test_a_lag_as_an_instrument_knows_units_and_gaps():
    earlier = TABLE[["id", "t", "z2"]].assign(t=TABLE["t"] + 1).rename(columns={"z2": "before"})
    lagged = TABLE.merge(earlier)
    lagged = lagged[lagged["id"].duplicated(keep=False)]
    model = sample_model(TABLE, "y ~ x2 + [x1 ~ z1 + lag(z2)] | t")
    assert_matches_pyfixest(model, "y ~ x2 | id + t | x1 ~ z1 + before", lagged)


def test_two_endogenous_regressors_give_the_two_stages_written_out():
    table = TABLE.assign(x2=TABLE["x2"] + 2 * TABLE["z2"])
    found = sample_model(table, "y ~ [x1 + x2 ~ z1 + z2]", weights="w").estimate_mean()

    first = np.hstack([table[["z1", "z2"]], dummies(table["id"])])
    second = first.copy()
    for j, name in enumerate(["x1", "x2"]):
        second[:, j] = first @ definitions.least_squares(table[name], first, table["w"])
    expected = definitions.least_squares(table["y"], second, table["w"])
    np.testing.assert_allclose(found.params, expected[:2])
    assert has_note(found.summary(), "conditional F", "for x1", "for x2")


def test_instruments_that_predict_two_regressors_alike_are_weak():
    rng = np.random.default_rng(0)
    table = TABLE.assign(x2=TABLE["x1"] + rng.normal(size=len(TABLE)))
    assert sample_model(table, "y ~ [x2 ~ z1 + z2]").estimate_mean().first_stage["x2"] > 50
    with pytest.warns(qp.QPanelWarning, match="conditional F.*weak"):
        sample_model(table, "y ~ [x1 + x2 ~ z1 + z2]").estimate_mean()


@pytest.mark.parametrize(
    ("instrument", "words"),
    [("noise", "clustered F.*weak"), ("z1 + lag(x1)", r"lag\(x1\) is built from.*biased")],
)
def test_doubtful_instruments_bring_a_warning(instrument, words):
    table = TABLE.assign(noise=np.random.default_rng(1).normal(size=len(TABLE)))
    model = sample_model(table, f"y ~ [x1 ~ {instrument}]")
    with pytest.warns(qp.QPanelWarning) as of_mean:
        model.estimate_mean()
    with pytest.warns(qp.QPanelWarning, match=words):
        found = model.estimate(0.5, "powell")
    assert has_note(quietly(found.summary), str(of_mean[0].message))


@pytest.mark.parametrize(
    "method", ["koenker", "canay", "moments", "mundlak", "unconditional", "pooled"]
)
def test_other_methods_refuse_them_and_say_what_works(method):
    with pytest.raises(qp.QPanelError, match=f"{method}.*instruments.*powell.*estimate_mean"):
        sample_model(TABLE, "y ~ [x1 ~ z1]").estimate(0.5, method)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.fit(),
        lambda model: model.fit_quantiles([0.25, 0.75]),
        lambda model: model.fit_by_periods(),
        lambda model: model.evaluate([1.0]),
        lambda model: model.diagnostics(),
    ],
)
def test_the_bounds_refuse_them_and_say_what_works(call):
    with pytest.raises(qp.QPanelError, match="instruments.*powell.*estimate_mean"):
        call(sample_model(TABLE, "y ~ [x1 ~ z1]"))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ [x1 + x2 ~ z1]", "2 endogenous regressors.*1 instrument"),
        ("y ~ z1 + [x1 ~ z1]", "0 instruments"),
        ("y ~ [x1 ~ x1]", "own instrument"),
        ("y ~ [x1 ~ g]", "do not tell x1"),
        ("y ~ [x1 ~ t] | t", "do not tell x1"),
        ("y ~ x2 + [x1 ~ I(2 * x2)]", "do not tell x1"),
        ("y ~ x2 + [x1 + I(x1 + x2) ~ g + I(g**2)]", "do not tell x1"),
        ("y ~ [x1 ~ z1 + TimeEffects]", "Time effects cannot be instruments"),
        ("y ~ [x1 ~ z1 + C(t)]", "Time effects cannot be instruments"),
        ("y ~ [x1 ~ z1] + [x2 ~ z2]", "instruments once"),
        ("y ~ x2 | t | x1 ~", "cannot be read"),
    ],
)
def test_instruments_that_cannot_serve_are_refused(formula, words):
    with pytest.raises(qp.QPanelError, match=words):
        quietly(lambda: sample_model(TABLE, formula).estimate_mean())


def test_the_constructor_needs_both_roles():
    with pytest.raises(qp.QPanelError, match="both endogenous= and instruments="):
        qp.PanelQuantileModel(TABLE, "y", "x1", "id", "t", instruments="z1")


@pytest.mark.parametrize("method", ["mean", "powell"])
def test_a_bootstrap_draw_without_the_instrument_gives_no_slope_at_all(method):
    table = TABLE.assign(z1=TABLE["z1"] * (TABLE["id"] < 2))
    model = sample_model(table, "y ~ x2 + [x1 ~ z1]")
    if method == "mean":
        found = quietly(model.estimate_mean, draws=60)
    else:
        found = quietly(model.estimate, 0.9, method, draws=60)
    is_missing = quietly(lambda: found.draws).isna()
    assert is_missing["x1"].any()
    assert is_missing["x2"].equals(is_missing["x1"])


def test_a_first_stage_without_an_f_is_not_called_weak():
    table = TABLE.assign(half=TABLE["id"] % 2)
    with pytest.warns(qp.QPanelWarning) as caught:
        sample_model(table, "y ~ [x1 ~ z1 + z2]", cluster="half").estimate_mean()
    messages = " ".join(str(warning.message) for warning in caught)
    assert "more clusters than instruments" in messages and "That is weak" not in messages


def test_quantiles_that_cross_under_a_barely_strong_instrument_bring_a_warning():
    formula = "lpassen ~ [lfare ~ concen] + TimeEffects"
    model = qp.PanelQuantileModel.from_formula(formula, qp.datasets.load_airfare(), "id", "year")
    with pytest.warns(qp.QPanelWarning, match="0.25 quantile lies above the 0.5") as caught:
        points = model.estimate([0.5, 0.25], "powell")
    share = (points[0.25].fittedvalues > points[0.5].fittedvalues).mean()
    assert f"in {share:.0%} of the rows" in str(caught[0].message)
    assert points[0.5].first_stage["lfare"] > 10
    assert has_note(points[0.5].summary(), "F is that of the mean")
