"""Linked effects by iterations, against their dummies and against the factorisation."""

import numpy as np
import pandas as pd
import pytest

import qpanel as qp
from qpanel import limits
from qpanel.errors import SolverError
from qpanel.regression import effects, iterative
from qpanel.regression.effects import Effect, Effects, Projection
from qpanel.regression.least_squares import Columns
from qpanel.regression.refinement import RefinedFit
from tests.helpers import grouped_panel, quietly, sample_model

THIRD_EFFECTS = ["none", "years", "occupations", "industries", "trends", "firm slopes"]


def always_iterate(monkeypatch, most_factorised_in_need=0):
    monkeypatch.setattr(effects, "_MOST_FACTORISED_IN_NEED", most_factorised_in_need)
    monkeypatch.setattr(effects, "_MOST_FACTORISED", 0)
    monkeypatch.setattr(effects, "_MOST_FACTORISED_IN_A_GRAPH", 0)


def labour_markets(seed, n_workers=240):
    """Three markets that nobody crosses, in which some firms are never left."""
    rng = np.random.default_rng(seed)
    table = grouped_panel(seed, n_workers, 5, n_workers // 12)
    firm = 3 * table["firm"] + table["id"] % 3
    stays = table["id"] < n_workers // 10
    table["firm"] = np.where(stays, -1 - table["id"] // 4, firm)
    table["occupation"] = rng.integers(25, size=len(table))
    table["weight"] = rng.lognormal(size=n_workers)[table["id"]]
    return table


def effects_and_dummies(table, third):
    def factor(values):
        return Effect.of_factor(pd.factorize(values)[0])

    worker = factor(table["id"])
    firm = factor(table["firm"])
    more = {
        "none": [],
        "years": [factor(table["t"])],
        "occupations": [factor(table["occupation"])],
        "industries": [factor(table["firm"] // 6)],
        "trends": [Effect(worker.codes, table["t"].to_numpy(float)[None])],
        "firm slopes": [Effect(firm.codes, table["x1"].to_numpy()[None])],
    }
    parts = [worker, firm, *more[third]]
    dummies = [np.eye(part.n_levels)[part.codes] * part.columns.T for part in parts]
    return Effects(parts), np.hstack(dummies)


@pytest.mark.parametrize("third", THIRD_EFFECTS)
@pytest.mark.parametrize("spread", [0, 1, 3])
def test_residuals_are_those_of_the_dummies(monkeypatch, third, spread):
    always_iterate(monkeypatch)
    rng = np.random.default_rng(spread)
    absorbed, dummies = effects_and_dummies(labour_markets(spread, 120), third)
    weights = rng.lognormal(0, spread, len(dummies))
    values = rng.normal(size=(2, len(dummies)))
    roots = np.sqrt(weights)[:, None]
    coefficients = np.linalg.lstsq(roots * dummies, roots * values.T, rcond=1e-12)[0]

    assert absorbed.is_iterative
    residuals = Projection(absorbed, weights).residuals(values)
    np.testing.assert_allclose(residuals, values - (dummies @ coefficients).T, atol=1e-7)


@pytest.mark.parametrize("third", THIRD_EFFECTS)
def test_rough_regressors_give_the_exact_regression(monkeypatch, third):
    always_iterate(monkeypatch)
    rng = np.random.default_rng(4)
    table = labour_markets(4, 120)
    absorbed, dummies = effects_and_dummies(table, third)
    # The effects explain nearly all of these regressors.
    x = rng.normal(size=(len(table), 2)) + 100 * dummies @ rng.normal(size=(dummies.shape[1], 2))
    y = x @ [1.0, -2.0] + rng.normal(size=len(table))
    weights = rng.lognormal(0, 2, len(table))
    roots = np.sqrt(weights)
    columns = np.hstack([x, dummies])
    expected = np.linalg.lstsq(roots[:, None] * columns, roots * y, rcond=1e-12)[0]

    slopes, residuals = RefinedFit(Columns(x, effects=absorbed), weights).regress(y)
    np.testing.assert_allclose(slopes, expected[:2], atol=1e-8)
    np.testing.assert_allclose(residuals, y - columns @ expected, atol=1e-6)


@pytest.mark.parametrize("third", THIRD_EFFECTS)
def test_effects_carry_over_to_rows_without_weight(monkeypatch, third):
    always_iterate(monkeypatch)
    rng = np.random.default_rng(0)
    absorbed, dummies = effects_and_dummies(labour_markets(0, 120), third)
    is_fitted = rng.random(len(dummies)) < 0.7
    values = dummies @ rng.normal(size=dummies.shape[1])
    spanned = dummies @ np.linalg.pinv(dummies[is_fitted], 1e-10) @ dummies[is_fitted]
    is_determined = np.abs(spanned - dummies).max(axis=1) < 1e-8

    residuals = Projection(absorbed, is_fitted.astype(float)).exact_residuals(values)
    assert is_determined[~is_fitted].any()
    assert np.abs(residuals[is_determined]).max() < 1e-9
    assert np.abs(residuals[~is_determined]).min() > 1e-6


def test_a_long_chain_of_firms_is_solved():
    """Each mover joins two neighbours, so the graph is a tree, and effects fit any outcome."""
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(20_000), 2)
    firm = worker + np.tile([0, 1], 20_000)
    absorbed = Effects([Effect.of_factor(worker), Effect.of_factor(firm)])
    projection = Projection(absorbed, np.ones(len(worker)))

    assert absorbed.is_iterative
    assert np.abs(projection.exact_residuals(rng.normal(size=len(worker)))).max() < 1e-10


def test_the_rounding_of_a_year_of_many_rows_does_no_harm(monkeypatch):
    always_iterate(monkeypatch)
    table = grouped_panel(0, 100_000, 5, 20)
    absorbed = Effects([Effect.of_factor(table[name].to_numpy()) for name in ("id", "firm", "t")])
    residuals = Projection(absorbed, np.ones(len(table))).residuals(table["x1"].to_numpy())
    assert absorbed.imbalance(residuals) < 1e-10


@pytest.mark.parametrize(
    "absorbed, keywords",
    [
        ("firm", {"method": "koenker", "q": 0.3}),
        ("firm + t", {"method": "koenker"}),
        ("firm + occupation", {"method": "koenker"}),
        ("firm + t", {"method": "koenker", "penalty": 0.3}),
        ("firm + t", {"method": "koenker", "q": [0.3, 0.6], "shared_effects": True}),
        ("firm + t", {"method": "canay"}),
        ("firm + t", {"method": "pooled"}),
        ("firm + occupation", {"method": "moments", "q": 0.7}),
        ("firm + id[t]", {"method": "moments"}),
    ],
)
def test_estimates_are_those_of_the_factorisation(monkeypatch, absorbed, keywords):
    def estimate():
        model = sample_model(labour_markets(1), f"y ~ x1 + x2 | {absorbed}", weights="weight")
        result = model.estimate(**keywords)
        return np.array([result.params, result.bse])

    direct = quietly(estimate)
    always_iterate(monkeypatch)
    iterated = quietly(estimate)
    np.testing.assert_allclose(iterated[0], direct[0], atol=1e-6)
    np.testing.assert_allclose(iterated[1], direct[1], rtol=1e-3)
    np.testing.assert_array_equal(quietly(estimate), iterated)


@pytest.mark.parametrize("regressors", ["x1 + x2", "lag(y) + x1"])
def test_bounds_are_those_of_the_factorisation(monkeypatch, regressors):
    def bounds():
        model = sample_model(labour_markets(2), f"y ~ {regressors} | firm + t")
        return quietly(model.fit).bounds().iloc[:, :2]

    direct = bounds()
    always_iterate(monkeypatch)
    assert np.isfinite(direct.to_numpy()).any()
    np.testing.assert_allclose(bounds(), direct, atol=1e-6)


def test_collinear_columns_and_predictions_are_those_of_the_factorisation(monkeypatch):
    table = labour_markets(3)
    table["x3"] = table["x2"] + np.sin(table["firm"])

    def estimate():
        result = sample_model(table, "y ~ x1 + x2 + x3 | firm + t").estimate(method="moments")
        return result.params, result.predict(table.assign(x1=0.0))

    _, direct = quietly(estimate)
    always_iterate(monkeypatch)
    slopes, predictions = quietly(estimate)
    assert list(slopes.isna()) == [False, True, True]
    np.testing.assert_allclose(predictions, direct, atol=1e-8)


def test_iterations_that_do_not_converge_give_no_answer(monkeypatch):
    always_iterate(monkeypatch)
    monkeypatch.setattr(iterative, "_MOST_STEPS", 3)
    with pytest.raises(SolverError, match="did not converge"):
        sample_model(labour_markets(0), "y ~ x1 | firm").estimate()


@pytest.mark.parametrize("absorbed", ["firm + occupation", "firm + id[t]", "firm[x3]"])
def test_slow_iterations_turn_to_the_factorisation(monkeypatch, absorbed):
    def estimate():
        table = labour_markets(1).assign(x3=lambda rows: rows["t"] ** 2)
        result = sample_model(table, f"y ~ x1 + x2 | {absorbed}").estimate()
        return result.params, result.bse

    slopes, errors = quietly(estimate)
    always_iterate(monkeypatch, most_factorised_in_need=1000)
    monkeypatch.setattr(iterative, "_CUBES_A_NONZERO", 1)
    monkeypatch.setattr(iterative, "_MOST_STEPS", 8)
    iterated_slopes, iterated_errors = quietly(estimate)
    np.testing.assert_allclose(iterated_slopes, slopes, atol=1e-6)
    np.testing.assert_allclose(iterated_errors, errors, rtol=1e-3)


def test_only_large_linked_systems_are_iterated():
    table = grouped_panel(0, 6000, 5, 3000)
    few_firms, _ = pd.factorize(table["firm"] // 2)
    firms, _ = pd.factorize(table["firm"])
    groups_by_year, _ = pd.factorize(table["g"] // 3 * 10 + table["t"])

    def is_iterative(*codes):
        factors = [table["id"].to_numpy(), *codes]
        return Effects([Effect.of_factor(factor) for factor in factors]).is_iterative

    assert is_iterative(firms)
    assert not is_iterative(few_firms)
    assert not is_iterative(groups_by_year)
    assert not is_iterative(firms, np.arange(len(table)) % 499)


def test_too_many_links_are_refused(monkeypatch):
    always_iterate(monkeypatch)
    table = labour_markets(0)
    n_links = (table.groupby("id")["firm"].nunique() ** 2).sum()
    monkeypatch.setattr(limits, "MAX_LINKS", n_links - 1)
    with pytest.raises(qp.QPanelError, match=f"{n_links:,} links"):
        sample_model(table, "y ~ x1 | firm")

    monkeypatch.setattr(limits, "MAX_LINKS", n_links)
    monkeypatch.setattr(limits, "BYTES_A_LINK", 1e9)
    monkeypatch.setattr(limits, "usable_bytes", lambda: 1e9)
    with pytest.raises(qp.QPanelError, match="links of the absorbed effects"):
        sample_model(table, "y ~ x1 | firm")


@pytest.mark.parametrize("progress", [True, False])
def test_iterations_show_progress(monkeypatch, capsys, progress):
    always_iterate(monkeypatch)
    result = sample_model(labour_markets(0), "y ~ x1 | firm").estimate(progress=progress)
    result.summary()
    shown = capsys.readouterr().err
    assert ("Estimating" in shown) == progress
    assert ("Standard errors" in shown) == progress
