"""A search ends by itself where it stops gaining, and at its time limit otherwise."""

import itertools
import re
import types
from dataclasses import replace

import numpy as np
import pytest

import qpanel as qp
from qpanel import clock
from qpanel.search import plan, tree
from qpanel.search.tuning import TUNING
from tests.helpers import (
    case_model,
    controls_formula,
    controls_panel,
    covers,
    ends,
    law_model,
    normal_panel,
    quietly,
    random_law,
    sample_model,
    wage_model,
)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(plan, "TUNING", replace(TUNING, patience=0.15))


@pytest.fixture
def slow_machine(monkeypatch):
    """A clock on which each look takes a fifth of a second. It lists the times that it has shown."""
    shown, ticks = [], itertools.count(1e12, 0.2)
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(time=lambda: shown.append(next(ticks)) or shown[-1]))
    return shown


def three_coefficients():
    return law_model(random_law(np.random.default_rng(0), 3, k=3, paths=2, outcomes=9, spread=3, fits=True))


def test_the_status_speaks_of_the_focus(impatient):
    model = sample_model(normal_panel(0, 120, 3))
    result = model.fit(criterion=qp.FiniteDual(), cells="paths", focus="x", tol=0.5, slack=0.3)
    table = result.tidy().set_index("coefficient")
    assert result.status == "converged" and set(table.loc["x", ["lower_status", "upper_status"]]) == {"finite"}
    assert (table["lower"] <= table["lower_attained"]).all() and (table["upper_attained"] <= table["upper"]).all()


def test_coefficients_out_of_focus_keep_valid_bounds(monkeypatch):
    whole = three_coefficients().fit(tol=0.01).bounds()
    monkeypatch.setattr(plan, "TUNING", replace(TUNING, side_patience=0.0))
    result = three_coefficients().fit(tol=0.01, focus=["b2"])
    bounds = result.bounds()
    assert result.status in ("converged", "exact") and "undecided" in result.tidy().iloc[:, 5:7].to_numpy()
    assert (bounds["lower"] <= whole["lower_attained"]).all() and (whole["upper_attained"] <= bounds["upper"]).all()
    np.testing.assert_allclose(bounds.loc["x2"], whole.loc["x2"], atol=0.02 * np.ptp(whole.loc["x2"]))
    with pytest.raises(qp.QPanelError, match="no coefficient 'x9'"):
        three_coefficients().fit(focus="x9")


def test_a_search_that_stops_gaining_says_how_much_is_attained(impatient, tmp_path):
    model = sample_model(normal_panel(0, 400, 3))
    result, again = (model.fit(criterion=qp.FiniteDual()) for _ in range(2))
    lower, upper, low, high = result.bounds().loc["x"]
    assert result.status == "bracketed" and result.tidy().equals(again.tidy())
    share = np.floor(1000 * np.nan_to_num(high - low) / (upper - lower)) / 10
    assert f"stopped gaining, for x ({share:g}% attained). The bounds are valid" in " ".join(result.summary().notes)
    result.save(tmp_path / "set.json")
    assert qp.load(tmp_path / "set.json").status == "bracketed"


def test_a_loading_fit_with_controls_ends_by_itself(impatient):
    result = wage_model("lwage ~ union + hours + TimeEffects").fit(0.75, criterion=qp.LoadingDual(intercept=True))
    assert result.status == "bracketed"


def test_without_a_time_limit_it_goes_on(impatient):
    assert three_coefficients().fit(tol=0.02, time_limit=None).status in ("converged", "exact")


CALLS = {
    "bounds": lambda result, path: result.bounds([1, 1]),
    "interval": lambda result, path: result.conf_int(),
    "summary": lambda result, path: result.summary(),
    "plot": lambda result, path: result.plot(),
    "save": lambda result, path: result.save(path),
}


@pytest.mark.parametrize("call", CALLS)
def test_each_call_has_one_time_limit(call, slow_machine, tmp_path):
    model = sample_model(normal_panel(0, 600, 2, regressor="continuous"))
    result = quietly(model.fit, criterion=qp.Pairwise(), time_limit=3)
    assert result.status == "time_limit" and np.ptp(slow_machine) < 5
    slow_machine.clear()
    quietly(CALLS[call], result, tmp_path / "set.json")
    assert 3 <= np.ptp(slow_machine) < 6


def test_a_set_up_that_is_cut_short_proves_nothing_and_excludes_nothing_wrongly(slow_machine):
    model = sample_model(normal_panel(0, 12_000, 6))
    with pytest.warns(qp.QPanelWarning, match="time limit"):
        result = model.fit(criterion=qp.Pairwise(), time_limit=0)
    assert result.status == "time_limit" and result.project("x").inside == []
    assert covers([ends(result)], [ends(model.fit(criterion=qp.Pairwise(), time_limit=None))])


@pytest.mark.parametrize("regressor", ["binary", "continuous"])
def test_a_later_call_finishes_a_set_up_that_was_cut_short(regressor, slow_machine, monkeypatch):
    model = sample_model(normal_panel(0, 300, 4, regressor=regressor))
    monkeypatch.setattr(tree, "_UNITS_A_LOOK", 100)
    result = quietly(model.fit, criterion=qp.Pairwise(), time_limit=1, tol=0.05)
    monkeypatch.undo()
    whole = model.fit(criterion=qp.Pairwise(), tol=0.05)
    assert result.status == "time_limit" and np.ptp(ends(result)) > np.ptp(ends(whole))
    lower, upper, low, high = quietly(result.bounds, {"x": 1}).iloc[0]
    assert covers([(lower, upper)], whole.project("x").inside) and np.isfinite([lower, upper]).all()
    assert np.isnan(low) or covers([ends(whole)], [(low, high)])


def test_a_hurried_set_up_gives_wider_bounds_and_says_so(slow_machine):
    model = sample_model(controls_panel(0, 25_000, 4), controls_formula())
    with pytest.warns(qp.QPanelWarning, match="part of the set-up was left out"):
        result = model.fit(time_limit=1)
    whole = model.fit(time_limit=None)
    assert (result.status, whole.status) == ("time_limit", "exact")
    assert "For the confidence set: To keep to time_limit" in " ".join(quietly(result.summary).notes)
    assert covers([ends(result)], [(1, 1)]) and 1.2 * np.ptp(ends(whole)) < np.ptp(ends(result)) < np.inf


def test_a_profile_that_was_given_up_is_not_kept(slow_machine, monkeypatch):
    result = quietly(case_model("two points").fit, time_limit=0.5)
    assert "Profile" not in [line.get_label() for line in result.plot().lines]
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(time=lambda: 2e12))
    assert "Profile" in [line.get_label() for line in result.plot().lines]


def test_a_sum_of_ratios_is_bracketed_in_time(slow_machine):
    model, weights = case_model("loading"), {"b0": 1, "b1": -1, "r": 0.5}
    whole, result = (model.fit(0.75, criterion=qp.LoadingDual(qp.Shortfall()), time_limit=limit) for limit in (None, 0))
    slow_machine.clear()
    with pytest.warns(qp.QPanelWarning, match="time limit"):
        lower, upper, low, high = result.bounds(weights).iloc[0]
    assert np.ptp(slow_machine) < 2
    exact = tuple(whole.bounds(weights).iloc[0, :2])
    assert covers([(lower, upper)], [exact], 1e-4) and covers([exact], [(low, high)])


def test_a_long_panel_uses_the_periods_that_there_is_time_for():
    model = sample_model(normal_panel(0, 100, 200))
    result = quietly(model.fit, criterion=qp.Pairwise(), time_limit=2)
    assert re.search(r"cells use only \d\d of the 200 periods", " ".join(result.summary(conf_int=False).notes))
    assert result.kind == "outer" and covers([ends(result)], [(1, 1)])


def test_the_bar_shows_during_set_up(capsys):
    case_model("two points").fit(progress=True)
    assert "Searching" in capsys.readouterr().err
