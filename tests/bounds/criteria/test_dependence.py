"""A bound on serial dependence."""

import itertools
import json
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import qpanel as qp
from qpanel.bounds.inference.multiplier_bootstrap import MultiplierBootstrap
from tests import literal
from tests.benchmarks import dependence
from tests.helpers import (
    assert_intervals,
    controls_formula,
    controls_panel,
    covers,
    crime_model,
    ends,
    has_note,
    law_model,
    long_table,
    normal_panel,
    random_law,
    sample_model,
    slow,
)

REFERENCE = json.loads((Path(__file__).parent / "dependence.json").read_text(encoding="utf-8"))


def numbers(intervals):
    return [[float(Fraction(end)) for end in interval] for interval in intervals]


def training(formula="hrsemp ~ grant + TimeEffects"):
    return qp.PanelQuantileModel.from_formula(formula, qp.datasets.load_training(), "fcode", "year")


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: f"q={case['q']}")
def test_the_reference_sets(case):
    model = law_model(case["law"])
    for bound, expected in case["sets"].items():
        result = model.fit(case["q"], max_correlation=float(bound))
        assert (result.kind, result.status) == ("sharp", "exact")
        assert_intervals(result.project("b1").intervals, numbers(expected))
        if len(case["law"][0]["x"]) == 2:  # where the paper's sharp set is the pairwise one
            momented = model.fit(case["q"], criterion=qp.Pairwise(), max_correlation=float(bound))
            assert_intervals(momented.project("b1").intervals, numbers(case["screened"][bound]))


@pytest.mark.parametrize(("periods", "q"), [slow(2, 0.5), (2, 0.3), (3, 0.5)])
def test_random_laws_against_the_literal_program(periods, q):
    rng, found = np.random.default_rng(periods), 0
    for _ in range(2):
        law, wider = random_law(rng, periods, outcomes=7, spread=3), [(-np.inf, np.inf)]
        model = law_model(law)
        for bound in (0.8, 0.3):
            sharp = literal.scalar_set(
                law, q, partial(literal.feasible_with_bound, max_correlation=bound)
            )
            assert_intervals(model.fit(q, max_correlation=bound).project("b1").intervals, sharp)
            for criterion in (qp.Pairwise(), qp.Shortfall()):
                assert covers(
                    model.fit(q, criterion=criterion, max_correlation=bound)
                    .project("b1")
                    .intervals,
                    sharp,
                )
            assert covers(wider, sharp)
            wider, found = sharp, found + bool(sharp)
    assert found


@pytest.mark.parametrize("criterion", [qp.FiniteDual(), qp.Pairwise(), qp.Shortfall()], ids=repr)
def test_values_and_certificates(criterion):
    case, decisions = REFERENCE[0], set()
    (path,), model = case["law"], law_model(case["law"])
    for b in (0, 3.5, 3.9, 5.5, 12):
        evaluation = model.evaluate([b], criterion=criterion, max_correlation=0.25)
        decisions.add(evaluation.feasible)
        assert evaluation.feasible == (evaluation.value == 0)
        if evaluation.feasible and not isinstance(
            criterion, qp.FiniteDual
        ):  # only a program proves a fit
            assert evaluation.certificate is None
        else:
            assert evaluation.certificate.verify()
        if isinstance(criterion, qp.FiniteDual):
            expected = literal.misfit_with_bound(literal.residuals(path, [b]), path["w"], 0.5, 0.25)
            assert evaluation.misfit == pytest.approx(expected, abs=1e-7)
    assert decisions == {True, False}


def test_a_certificate_needs_the_bound_that_it_states():
    model = law_model(REFERENCE[0]["law"])
    table = model.evaluate([4]).certificate
    multipliers = model.evaluate([4], max_correlation=0).certificate
    pairs = crime_model().evaluate([0.6, *np.zeros(10)], max_correlation=0).certificate
    assert table.verify() and multipliers.verify() and pairs.verify()
    table.straddle, multipliers.straddle, pairs.straddle = 0.25, 0.01, 0.01
    assert not (table.verify() or multipliers.verify() or pairs.verify())


def test_the_bound_by_pairs_holds_the_literal_set_with_slack():
    case = REFERENCE[2]
    (path,) = case["law"]
    lower, upper = ends(
        law_model([path]).fit(criterion=qp.Shortfall(), max_correlation=0, slack=0.3)
    )
    for b in (lower - 1e-3, upper + 1e-3):
        assert literal.misfit_with_bound(literal.residuals(path, [b]), path["w"], 0.5, 0) > 0.3


def test_the_known_answer_with_controls():
    """A separate implementation, with its thresholds taken in sample, gives [-1.07, 0.16]."""
    assert np.ptp(ends(crime_model().fit(max_correlation=0))) <= 1.15 * 1.23


@pytest.mark.parametrize("method", ["bootstrap", "finite-sample"])
def test_intervals_narrow_and_hold_the_truth(method):
    model = sample_model(normal_panel(0, 3000, 2))
    bounded, free = (
        tuple(model.fit(max_correlation=bound).conf_int(method=method).loc["x"]) for bound in (0, 1)
    )
    assert covers([bounded], [(1, 1)]) and np.ptp(bounded) < 0.8 * np.ptp(free)


@pytest.mark.parametrize("criterion", [qp.Pairwise(), slow(qp.Shortfall())], ids=repr)
def test_coverage_where_the_bound_is_tight(criterion):
    assert dependence.experiment("two points", 200, 0.5, 0.4, criterion, 50)["coverage"] >= 0.93


@pytest.mark.parametrize(
    ("model", "n_bootstraps"),
    [(training, 1), (lambda: training("hrsemp ~ grant + grant_1 + lemploy + TimeEffects"), 0)],
    ids=["discrete", "with controls"],
)
def test_a_curve_nests_and_equals_the_single_fits(model, n_bootstraps, monkeypatch):
    model, made, make = model(), [], MultiplierBootstrap.of
    monkeypatch.setattr(
        MultiplierBootstrap, "of", lambda *arguments: made.append(1) or make(*arguments)
    )
    curve = model.sensitivity("grant", correlations=[1, 0, 0.25, 0.5, 0.97])
    table = curve.tidy()
    assert (
        list(curve) == table["max_correlation"].tolist() == [0, 0.25, 0.5, 0.97, 1]
        and len(made) == n_bootstraps
    )
    for columns in (["lower", "upper"], ["conf_lower", "conf_upper"]):
        assert all(
            covers([wide], [narrow])
            for narrow, wide in itertools.pairwise(table[columns].to_numpy())
        )
    for bound in (0.25, 1):
        assert (
            curve[float(bound)]
            .tidy(conf_int=True)
            .equals(model.fit(max_correlation=bound).tidy(conf_int=True))
        )


def test_breakdown_points_are_the_last_hundredths_that_exclude():
    model = training()
    curve = model.sensitivity("grant")
    found = curve.breakdown()
    assert (
        found.set == 1 and 0 < found.interval < 1 and f"at most {found.interval:g}" in repr(found)
    )
    lowers = [
        model.fit(max_correlation=found.interval + step).conf_int().loc["grant", "lower"]
        for step in (0, 0.01)
    ]
    assert lowers[0] > 0 >= lowers[1]
    inside = curve.breakdown(20)
    assert (inside.set, inside.interval) == (None, None) and "holds 20 at every bound" in repr(
        inside
    )
    legend = [text.get_text() for text in curve.plot(estimates={"FE": 30}).get_legend().get_texts()]
    assert {"FE", "95% confidence set", f"Breakdown of the interval: {found.interval:g}"} <= set(
        legend
    )
    assert found.set == 1 and not any("Breakdown of the set" in label for label in legend)
    assert repr(found).splitlines()[0] in " ".join(curve.summary().notes)


def test_a_laws_breakdown_point():
    """The reference set is [-4, 3] up to a half, and [-4, 4] at one."""
    (path,) = REFERENCE[0]["law"]
    found = law_model([path]).sensitivity("x1", correlations=[0, 1]).breakdown(3.5)
    z = literal.residuals(path, [3.5])
    assert [
        literal.feasible_with_bound(z, path["w"], 0.5, found.set + step) for step in (0, 0.01)
    ] == [False, True]
    assert found.interval is None and "lies below 3.5" in repr(found)


def test_summaries_and_files_state_the_assumption(tmp_path):
    result = sample_model(controls_panel(0, 200, 3), controls_formula()).fit(max_correlation=0.4)
    result.save(tmp_path / "set.json")
    for shown in (result, qp.load(tmp_path / "set.json"), result.confidence_set()):
        assert "correlation of at most 0.4" in " ".join(shown.summary().notes)
        assert "at most 0.4" in shown.plot("x1").get_title()


def test_clusters_that_share_their_errors_widen_the_interval():
    rng, x = np.random.default_rng(0), np.arange(2)
    y = x + np.repeat(rng.normal(size=(80, 2)), 20, axis=0) + 9 * rng.normal(size=(1600, 1))
    result = sample_model(long_table(y=y, x=x).assign(g=lambda d: d["id"] // 20), "y ~ x").fit(
        max_correlation=0
    )
    added = [
        np.ptp(result.conf_int(cluster=by).loc["x"]) - np.ptp(ends(result)) for by in (None, "g")
    ]
    assert added[1] > 2.5 * added[0]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"criterion": qp.Crossing()}, "no effect on Crossing"),
        ({"criterion": qp.Sieve()}, "no effect on Sieve"),
        ({"criterion": qp.LoadingDual(), "q": 0.75}, "loading model has several"),
        ({"max_correlation": -0.2}, "from 0 to 1"),
        ({"max_correlation": "0.5"}, "from 0 to 1"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(qp.QPanelError, match=message):
        sample_model(normal_panel(0, 100, 2)).fit(**{"max_correlation": 0.5, **keywords})


def test_predetermined_regressors_are_refused():
    with pytest.raises(qp.QPanelError, match="whole regressor path"):
        sample_model(normal_panel(0, 100, 2), exogeneity="predetermined").sensitivity("x")


def test_an_interval_that_cannot_use_the_bound_says_so():
    model = crime_model()
    curve = model.sensitivity("lprbarr", correlations=[0, 0.3, 1])
    low, middle, high = curve.tidy()[["conf_lower", "conf_upper"]].to_numpy()
    assert middle.tolist() == high.tolist() and np.ptp(low) < np.ptp(high)
    assert has_note(curve.summary(), "0.3", "too few")
    assert has_note(curve[0.3].summary(), "nothing", "max_correlation", "lprbarr")
