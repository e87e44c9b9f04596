import math

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import binom

import qpanel as qp
from qpanel.bounds.criteria import moments
from qpanel.bounds.inference import procedures
from qpanel.bounds.inference.multiplier_bootstrap import MultiplierBootstrap
from tests import literal
from tests.benchmarks import coverage, designs
from tests.helpers import (
    case_model,
    covers,
    ends,
    has_note,
    long_table,
    normal_panel,
    quietly,
    sample_model,
    slow,
    wage_model,
)


@pytest.mark.parametrize(
    ("design", "n", "q"),
    [
        ("two points", 50, 0.5),
        slow("two points", 200, 0.9),
        slow("counts", 200, 0.25),
        slow("plateau", 100, 0.5),
    ],
)
def test_coverage_at_the_ends(design, n, q):
    found = coverage.experiment(designs.plain(design, n, q), 100, extra_draws=3)
    assert found["finite_sample_coverage"] == 1 and found["coverage"] >= 0.93


@pytest.mark.slow
def test_the_specification_test_keeps_its_size_where_noise_empties_the_set():
    """The region is an end of the true set, which most samples exclude."""
    pvalues = []
    for seed in range(60):
        result = designs.plain("two points", 200, 0.5).draw(seed).fit(region={"x": 2})
        pvalues.append(result.specification_test().pvalue)
    assert np.mean(np.array(pvalues) < 1) > 0.5 and np.sum(np.array(pvalues) <= 0.05) <= binom.ppf(
        0.99, 60, 0.05
    )


@pytest.mark.parametrize("q", [0.5, 0.3])
def test_the_finite_sample_set_is_the_literal_misfit_within_the_bound(q):
    rng, n, c = np.random.default_rng(0), 400, min(q, 1 - q)
    y = rng.integers(0, 8, (n, 2))

    def excess(e):
        mean = (1 - e) * c
        divergence = mean * math.log(mean / c) + (1 - mean) * math.log((1 - mean) / (1 - c))
        return (n + 1) * (n + 2) / 2 * math.exp(-n * divergence) - 0.05 / 2

    bound, (outcomes, counts) = brentq(excess, 1e-6, 0.99), np.unique(y, axis=0, return_counts=True)
    lower, upper = (
        sample_model(long_table(y=y, x=np.arange(2)), "y ~ x")
        .fit(q)
        .conf_int(method="finite-sample")
        .iloc[0]
    )
    misfits = [
        literal.misfit(outcomes - [0, b], counts, q)
        for b in (lower - 0.5, lower, upper, upper + 0.5)
    ]
    assert [misfit <= bound for misfit in misfits] == [False, True, True, False]


def test_on_the_wage_panel_the_bootstrap_adds_at_most_three_fifths():
    result = wage_model().fit(
        criterion=qp.Pairwise(), cells=qp.Cells(min_size=48)
    )  # the same cells for both
    estimate, bootstrap, finite = (
        np.ptp(ends(fit))
        for fit in (result, result.confidence_set(), result.confidence_set(method="finite-sample"))
    )
    assert 0 < bootstrap - estimate <= 0.6 * (finite - estimate)
    assert list(result.conf_int().columns) == ["lower", "upper"]


def test_levels_nest_and_seeds_repeat():
    first, second = (sample_model(normal_panel(0, 500, 3)).fit() for _ in range(2))
    assert first.conf_int(seed=3).equals(second.conf_int(seed=3))
    sets = [first.confidence_set(alpha).project("x").intervals for alpha in (0.01, 0.2)]
    assert (
        covers(sets[0], sets[1])
        and covers(sets[1], first.project("x").intervals)
        and sets[0] != sets[1]
    )


def test_the_draws_are_kept_between_calls(monkeypatch):
    result = sample_model(normal_panel(0, 400, 2).assign(g=lambda d: d["id"] // 2)).fit()
    made = []
    make = MultiplierBootstrap.of
    monkeypatch.setattr(
        MultiplierBootstrap, "of", lambda *arguments: made.append(arguments[-1]) or make(*arguments)
    )
    for alpha in (0.05, 0.1):
        result.summary(alpha=alpha)
        result.conf_int(alpha, cluster="g")
        result.conf_int(alpha, seed=5)
    assert made == [0, 0, 5]


def test_a_level_that_the_draws_cannot_resolve_restricts_nothing():
    """A new draw exceeds the largest of 1,999 with a chance of 1 in 2,000, and never with less."""
    draws = np.linspace(-3, 3, 1999)[:, None]
    errors = np.array([0.01])
    bootstrap = MultiplierBootstrap(draws, errors, errors, np.array([1e4]), np.array([0.5]))
    assert bootstrap.allowances(1 / 2000) == pytest.approx(0.03)
    assert bootstrap.allowances(1 / 2100) == 1


def test_the_summary_and_the_figures_take_a_level():
    model = sample_model(normal_panel(0, 400, 2))
    result, series = model.fit(), model.fit_quantiles([0.4, 0.5])
    lower, upper = result.conf_int(alpha=0.2).loc["x"]
    assert result.summary(alpha=0.2).table.loc["x", "80% interval"] == f"[{lower:.3f}, {upper:.3f}]"
    assert "95%" not in str(result.summary(alpha=0.2)) and "80% interval" in str(
        series.summary(alpha=0.2)
    )
    for ax in (result.plot(alpha=0.2), result.plot("b1", "b2", alpha=0.2), series.plot(alpha=0.2)):
        assert "80% confidence set" in ax.get_legend_handles_labels()[1]
    with pytest.raises(qp.QPanelError, match="write alpha=0.05"):
        result.summary(alpha=0.95)


@pytest.mark.parametrize(
    ("keywords", "method"),
    [
        ({"criterion": qp.SupportOverlap()}, "bootstrap"),
        ({"criterion": qp.Histogram(1, loc=-9)}, "finite-sample"),
        ({"slack": 0.6}, "bootstrap"),
        ({"slack": 0.8, "criterion": qp.Shortfall()}, "finite-sample"),
    ],
    ids=repr,
)
def test_an_interval_holds_a_looser_estimate(keywords, method, tmp_path):
    table = normal_panel(0, 2000, 2).assign(twice=lambda d: 2 * d["t"])
    result = quietly(sample_model(table, "y ~ x + twice + TimeEffects").fit, **keywords)
    confidence = result.confidence_set(method=method)
    bounds, interval = result.bounds(), confidence.bounds()
    assert (interval["lower"] <= bounds["lower"]).all() and (
        bounds["upper"] <= interval["upper"]
    ).all()
    assert covers(confidence.project("x").intervals, result.project("x").intervals)
    combination = {"x": 1, "twice": 2, "t[T.1]": 1}
    assert covers(
        *([tuple(shown.bounds(combination).iloc[0, :2])] for shown in (confidence, result))
    )
    assert has_note(confidence.summary(), "widened", "estimate of x")
    confidence.save(tmp_path / "set.json")
    for b in np.random.default_rng(0).uniform(-8, 8, (10, 3)):
        assert (
            confidence.contains(b)
            == qp.load(tmp_path / "set.json").contains(b)
            >= result.contains(b)
        )


def test_an_interval_that_was_cut_short_is_marked():
    model = sample_model(normal_panel(0, 600, 2, regressor="continuous"))
    series = quietly(model.fit_quantiles, [0.4, 0.5], criterion=qp.Pairwise(), time_limit=0)
    for summary in (quietly(series[0.5].summary), quietly(series.summary)):
        assert summary.table["95% interval"].str.endswith("*").all()
        assert any(note.startswith("* ") for note in summary.notes)
    assert "95% confidence set (search cut short)" in series.plot().get_legend_handles_labels()[1]


def test_a_cell_that_is_small_for_the_estimate_bounds_the_interval():
    """Fifteen movers are all that there is."""
    rng, x = np.random.default_rng(0), (np.arange(400) < 15)[:, None] * np.arange(2)
    result = sample_model(long_table(y=x + rng.normal(size=(400, 2)), x=x)).fit(
        criterion=qp.Pairwise()
    )
    lower, upper = result.conf_int().loc["x"]
    assert -6 < lower < 1 < upper < 8


@pytest.mark.parametrize("q", [slow(0.5), 0.8])
def test_large_cells_give_nearly_the_interval_of_every_threshold(q, monkeypatch):
    table = normal_panel(0, 30_000, 2)
    everywhere = sample_model(table).fit(q)
    expected = everywhere.conf_int()
    monkeypatch.setattr(moments, "_LARGE_CELL", 5000)
    monkeypatch.setattr(procedures, "_SMALL_ALLOWANCE", 0.1)
    result = sample_model(table).fit(q)
    assert result.bounds().equals(everywhere.bounds())
    assert not result.confidence_set()._fit.problem.moments
    for found, exact in zip(result.conf_int().to_numpy(), expected.to_numpy(), strict=True):
        assert covers([found], [exact]) and np.ptp(found) < 1.03 * np.ptp(exact)


@pytest.mark.slow
def test_the_specification_test_sees_a_bend_in_a_continuous_regressor():
    case = designs.plain("continuous", 5000, 0.5)
    assert (
        case.wrong(0).fit().specification_test().pvalue
        < 0.05
        < case.draw(0).fit().specification_test().pvalue
    )


def test_a_drift_that_the_regressor_does_not_mark_satisfies_the_model():
    """Half of each path's units drift by one and a half times the reach, which mixing allows."""
    z = designs.residuals("continuous", np.random.default_rng(0), 100_000, 2, 0.5)
    z[::2, 1] += 1.5 * designs.half_width("continuous", 0.5)
    outcomes, counts = np.unique(np.round(4 * z), axis=0, return_counts=True)
    assert literal.feasible(outcomes.tolist(), counts, 0.5)
    assert sample_model(long_table(y=z, x=np.arange(2)), "y ~ x").fit().contains([0])


def test_uneven_weights_widen_the_interval():
    table = normal_panel(0, 2000, 2)
    results = [
        sample_model(table.assign(w=np.where(table["id"] % 10, 1, heavy)), weights="w").fit()
        for heavy in (1, 50)
    ]
    even, uneven = (
        np.ptp(ends(result.confidence_set())) - np.ptp(ends(result)) for result in results
    )
    assert uneven > 1.5 * even
    with pytest.raises(qp.QPanelError, match="equal weight"):
        results[1].conf_int(method="finite-sample")


@pytest.mark.parametrize("method", ["bootstrap", slow("finite-sample")])
@pytest.mark.parametrize("exogeneity", ["strict", "predetermined"])
def test_binned_cells(method, exogeneity):
    result = sample_model(
        normal_panel(0, 1500, 2, regressor="continuous"), "y ~ x", exogeneity=exogeneity
    ).fit(criterion=qp.Pairwise() if exogeneity == "strict" else qp.Crossing(), tol=0.02)
    confidence = result.confidence_set(method=method)
    assert covers(confidence.project("x").intervals, [*result.project("x").inside, (1, 1)])
    assert ("crossing" if exogeneity == "predetermined" else "pairwise") in confidence.summary(
        details=True
    ).notes[-2]


@pytest.mark.parametrize("method", ["bootstrap", "finite-sample"])
def test_the_specification_test_tells_noise_from_a_wrong_model(method):
    table = normal_panel(0, 600, 2)
    assert sample_model(table).fit().specification_test(method).pvalue == 1
    assert (
        sample_model(table.assign(y=table["y"] + 4 * table["t"]), "y ~ x")
        .fit()
        .specification_test(method)
        .pvalue
        < 0.01
    )
    noisy = qp.simulation.binary().model(2000, seed=0).fit(region={"x1": 1.5})
    assert noisy.is_empty and noisy.specification_test(method).pvalue > 0.05
    assert "noise can explain" in " ".join(noisy.summary().notes)


@pytest.mark.parametrize("call", ["conf_int", "confidence_set", "specification_test"])
def test_a_population_refuses(call):
    with pytest.raises(qp.QPanelError, match="no sampling noise"):
        getattr(case_model("two points").fit(), call)()


def test_a_conflict_beyond_pairs_is_not_put_down_to_noise():
    law = qp.simulation.pairwise_counterexample().law()
    copies = pd.concat(
        [law[law["weight"] * 8 > k % 3].assign(unit=law["unit"] + 10 * k) for k in range(60)]
    )
    model = qp.PanelQuantileModel(copies, "y", ["x1"], "unit", "period")
    text = " ".join(model.fit(criterion=qp.FiniteDual(), region={"x1": 0}).summary().notes)
    assert "cannot see this one" in text and "noise can explain" not in text


def test_cells_that_cannot_bound_a_slope_leave_all_of_alpha_to_shortfall():
    """Only units whose regressor stands still share a change, and a test still needs them."""
    table = normal_panel(0, 600, 2, regressor="continuous")
    table["x"] = table["x"].where(table["id"] < 400, 0.0)
    model = sample_model(table)
    result = model.fit()
    assert len(result.cells) == 1 and "bootstrap" not in " ".join(
        result.summary(details=True).notes
    )
    assert result.conf_int().equals(model.fit(criterion=qp.Shortfall()).conf_int())
    drifting = table.assign(y=table["y"] + 4 * table["t"] * (table["id"] >= 400))
    assert sample_model(drifting, "y ~ x").fit().specification_test().pvalue < 0.01


@pytest.mark.parametrize("trend", [0, 4])
def test_a_large_cell_in_which_nothing_moves_is_only_checked(trend, monkeypatch):
    table = normal_panel(0, 4000, 2).assign(y=lambda d: d["y"] + trend * d["t"])
    solved = sample_model(table, "y ~ x").fit()
    monkeypatch.setattr(moments, "_LARGE_CELL", 500)
    checked = sample_model(table, "y ~ x").fit()
    assert checked.bounds().equals(solved.bounds())
    assert checked.is_empty == checked.confidence_set().is_empty == bool(trend)
