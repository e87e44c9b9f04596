import numpy as np
import pandas as pd
import pytest

import qpanel as qp
from tests import literal
from tests.benchmarks.cell_size import holds_true_slope
from tests.helpers import CASES, covers, ends, law_table, normal_panel, quietly, sample_model, wage_model


@pytest.mark.parametrize(("q", "known"), [(0.5, (-0.310, 0.389)), (0.25, (-0.248, 0.360))])
def test_the_wage_panel_is_no_wider_than_pooling_alone(q, known):
    result = wage_model().fit(q, cells=qp.Cells(min_size=20))
    assert covers([known], result.project("union").intervals, tolerance=5e-4)
    assert np.ptp(ends(result)) > 0.95 * np.ptp(known)
    assert (result.kind, result.law) == ("outer", "empirical")


def test_exact_paths_empty_the_wage_panels_set():
    result = wage_model().fit(cells="paths")
    assert result.is_empty
    assert (len(result.cells), (result.cells["size"] == 1).sum()) == (95, 53)


def test_pooled_cells_are_units_with_the_same_change():
    table = normal_panel(0, 80, 3).round(1)
    y, x = (table[name].to_numpy().reshape(80, 3) for name in ("y", "x"))
    law = []
    for s, t in ((0, 1), (0, 2), (1, 2)):
        for change in (-1, 0, 1):
            units = x[:, t] - x[:, s] == change
            law += [{"x": [[0], [change]], "y": y[units][:, [s, t]].tolist(), "w": [1] * units.sum()}] * int(
                units.sum() >= 18
            )
    result = sample_model(table, "y ~ x").fit(cells=qp.Cells(min_size=18))
    assert len(result.cells) == len(law)
    lower, upper = ends(result)
    assert [literal.member(law, [round(b, 6)], 0.5) for b in (lower - 0.01, lower, upper, upper + 0.01)] == [
        False,
        True,
        True,
        False,
    ]


def test_large_paths_are_sharp_and_small_ones_are_counted():
    table = normal_panel(0, 400, 2)
    assert sample_model(table).fit().kind == "sharp"
    table.loc[0, "x"] = 5
    result = sample_model(table).fit()
    assert result.kind == "outer"
    assert "1 unit only in Shortfall" in " ".join(result.summary().notes)


def test_a_toy_table_uses_exact_paths_and_warns():
    table = law_table(CASES["two isolated points"]["law"])
    with pytest.warns(qp.QPanelWarning, match="exact paths"):
        result = sample_model(table, "y ~ x1").fit()
    assert result.project("b1").intervals == [(-2, -2), (-1, -1)]


def test_the_least_size_is_lowered_to_move_a_coefficient():
    result = sample_model(normal_panel(0, 160, 2, 0.9)).fit(0.9)
    assert np.isfinite(ends(result)).all()
    assert "eased for having under" in " ".join(result.summary(conf_int=False).notes)


def test_traits_and_own_cells_split_the_units():
    table = normal_panel(0, 1000, 2)
    table["rich"] = table["id"] % 2
    table["y"] += 20 * table["rich"]
    result = sample_model(table, condition_on="rich").fit()
    halves = [sample_model(part).fit().project("x").intervals for _, part in table.groupby("rich")]
    assert len(result.cells) == 8 and all(covers(half, result.project("x").intervals) for half in halves)
    labels = table.groupby("id").agg(path=("x", lambda x: str(list(x))), rich=("rich", "first")).astype(str).sum(axis=1)
    own = sample_model(table).fit(cells=qp.Cells(by=pd.Series(labels, name="group").iloc[::-1]))
    assert own.bounds().equals(result.bounds())


def test_an_unbalanced_panel_uses_each_pattern_of_periods():
    table = normal_panel(0, 3000, 3).sample(frac=0.8, random_state=0)
    result = sample_model(table).fit()
    assert set(result.cells["periods"]) == {"0, 1", "0, 2", "1, 2", "0, 1, 2"}
    assert result.contains([1, 0.2, 0.4])


@pytest.mark.parametrize(("n", "periods", "q"), [(300, 2, 0.1), (300, 8, 0.9), (300, 5, 0.5), (2000, 6, 0.25)])
def test_the_default_set_holds_the_true_slope(n, periods, q):
    assert sum(holds_true_slope(seed, n, periods, q) for seed in range(20)) >= 19


def test_uneven_weights_count_as_fewer_units():
    hits = 0
    for seed in range(20):
        weights = np.repeat(np.random.default_rng(seed).lognormal(0, 1.5, 400), 3)
        result = quietly(sample_model(normal_panel(seed, 400, 3).assign(w=weights), weights="w").fit)
        hits += covers(result.project("x").intervals, [(1, 1)])
    assert hits >= 18


def test_regressors_too_varied_together_are_binned():
    model = wage_model("lwage ~ union + married + I(exper ** 2) + TimeEffects")
    result = quietly(model.fit, region={"married": 0.05, "I(exper ** 2)": -0.004})
    assert np.isfinite(ends(result)).all() and "bin" in set(result.cells["kind"])
