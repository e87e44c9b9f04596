import math

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import binom

import qpanel as qp
from tests import literal
from tests.benchmarks import coverage
from tests.helpers import case_model, covers, ends, long_table, normal_panel, sample_model, wage_model


@pytest.mark.parametrize(
    ("design", "n", "q"),
    [("two points", 50, 0.5), ("two points", 200, 0.9), ("counts", 200, 0.25), ("plateau", 100, 0.5)],
)
def test_coverage_at_the_ends(design, n, q):
    found = coverage.experiment(design, n, q, 100, coverage.half_width(design, q), widths=1).set_index("method")
    assert found.loc["finite-sample", "coverage"] >= 0.95
    assert found.loc["bootstrap", "coverage"] >= 0.93


def test_the_specification_test_keeps_its_size_where_noise_empties_the_set():
    """The region is an end of the true set, which most samples exclude."""
    pvalues = []
    for seed in range(60):
        result = coverage.draw("two points", 200, 0.5, seed).fit(region={"x": 2})
        pvalues.append(result.specification_test().pvalue)
    assert np.mean(np.array(pvalues) < 1) > 0.5 and np.sum(np.array(pvalues) <= 0.05) <= binom.ppf(0.99, 60, 0.05)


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
        sample_model(long_table(y=y, x=np.arange(2)), "y ~ x").fit(q).conf_int(method="finite-sample").iloc[0]
    )
    misfits = [literal.misfit(outcomes - [0, b], counts, q) for b in (lower - 0.5, lower, upper, upper + 0.5)]
    assert [misfit <= bound for misfit in misfits] == [False, True, True, False]


def test_on_the_wage_panel_the_bootstrap_adds_at_most_three_fifths():
    result = wage_model().fit(criterion=qp.Pairwise(), cells=qp.Cells(min_size=48))  # the same cells for both
    estimate, bootstrap, finite = (
        np.ptp(ends(fit)) for fit in (result, result.confidence_set(), result.confidence_set(method="finite-sample"))
    )
    assert 0 < bootstrap - estimate <= 0.6 * (finite - estimate)
    assert list(result.conf_int().columns) == ["lower", "upper"]


def test_levels_nest_and_seeds_repeat():
    first, second = (sample_model(normal_panel(0, 500, 3)).fit() for _ in range(2))
    assert first.conf_int(seed=3).equals(second.conf_int(seed=3))
    sets = [first.confidence_set(alpha).project("x").intervals for alpha in (0.01, 0.2)]
    assert covers(sets[0], sets[1]) and covers(sets[1], first.project("x").intervals) and sets[0] != sets[1]


def test_copies_of_a_unit_add_nothing_once_clustered():
    table = normal_panel(0, 400, 2)
    copies = pd.concat([table.assign(id=table["id"] + 1000 * k, family=table["id"]) for k in range(9)])
    result, single = sample_model(copies).fit(), sample_model(table).fit()
    added = [
        np.ptp(ends(fit)) - np.ptp(ends(single))
        for fit in (result.confidence_set(), result.confidence_set(cluster="family"), single.confidence_set())
    ]
    assert added[0] < 0.6 * added[1]
    assert added[1] == pytest.approx(added[2], rel=0.3)


def test_uneven_weights_widen_the_interval():
    table = normal_panel(0, 2000, 2)
    results = [
        sample_model(table.assign(w=np.where(table["id"] % 10, 1, heavy)), weights="w").fit() for heavy in (1, 50)
    ]
    even, uneven = (np.ptp(ends(result.confidence_set())) - np.ptp(ends(result)) for result in results)
    assert uneven > 1.5 * even
    with pytest.raises(qp.QPanelError, match="equal weight"):
        results[1].conf_int(method="finite-sample")


@pytest.mark.parametrize("method", ["bootstrap", "finite-sample"])
@pytest.mark.parametrize("exogeneity", ["strict", "predetermined"])
def test_binned_cells(method, exogeneity):
    result = sample_model(normal_panel(0, 1500, 2, regressor="continuous"), "y ~ x", exogeneity=exogeneity).fit(
        tol=0.02
    )
    confidence = result.confidence_set(method=method)
    assert covers(confidence.project("x").intervals, [*result.project("x").inside, (1, 1)])
    assert ("crossing" if exogeneity == "predetermined" else "pairwise") in confidence.summary().notes[-2]


@pytest.mark.parametrize("method", ["bootstrap", "finite-sample"])
def test_the_specification_test_tells_noise_from_a_wrong_model(method):
    table = normal_panel(0, 600, 2)
    assert sample_model(table).fit().specification_test(method).pvalue == 1
    assert (
        sample_model(table.assign(y=table["y"] + 4 * table["t"]), "y ~ x").fit().specification_test(method).pvalue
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
    copies = pd.concat([law[law["weight"] * 8 > k % 3].assign(unit=law["unit"] + 10 * k) for k in range(60)])
    model = qp.PanelQuantileModel(copies, "y", ["x1"], "unit", "period")
    text = " ".join(model.fit(criterion=qp.FiniteDual(), region={"x1": 0}).summary().notes)
    assert "cannot see this one" in text and "noise can explain" not in text
