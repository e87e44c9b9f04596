"""The cases of the speed benchmark. Each returns rows of one table."""

import os
import resource
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import qpanel as qp
from tests import literal
from tests.helpers import (
    KNOWN_ANSWERS,
    WAGE_EQUATION,
    airfare_model,
    case_model,
    controls_formula,
    controls_panel,
    long_table,
    normal_panel,
    sample_model,
    wage_model,
)

CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def run(function):
    warnings.simplefilter("ignore")
    return function()


def timed(function, repeats=1):
    """The least time over `repeats`, and the last answer."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = function()
        times.append(time.perf_counter() - start)
    return min(times), answer


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // (
        2**20 if sys.platform == "darwin" else 2**10
    )


def row(name, seconds, peak, against=None, reference=None, note=""):
    ratio = f"{seconds / reference:.3g}" if reference else None
    return {
        "case": name,
        "seconds": f"{seconds:.3g}",
        "against": against,
        "ratio": ratio,
        "peak MB": peak,
        "note": note,
    }


def undecided(result, name):
    """The share of a coefficient's outer width that its attained range lacks."""
    lower, upper, low, high = result.bounds().loc[name]
    return 1.0 if np.isnan(low) else 1 - (high - low) / (upper - lower)


def quantreg(y, x, q):
    from statsmodels.regression.quantile_regression import QuantReg

    return timed(lambda: QuantReg(y, x).fit(q))[0]


def literal_dual(z, q=0.5):
    """The time to solve the paper's dual through CVXPY, with the faster of Clarabel and HiGHS."""
    import cvxpy as cp

    scores, n_anchors = literal.score_matrix(z, q)

    def solve(solver):
        best, multipliers = cp.Variable(len(z)), cp.Variable(scores.shape[1], nonneg=True)
        epigraph = best[np.repeat(np.arange(len(z)), n_anchors)] >= scores @ multipliers
        cp.Problem(cp.Minimize(cp.sum(best) / len(z)), [epigraph, cp.sum(multipliers) <= 1]).solve(
            solver=solver
        )

    return min(timed(lambda solver=solver: solve(solver))[0] for solver in ("HIGHS", "CLARABEL"))


def one_cell(periods):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(200, 1)) + rng.normal(size=(200, periods))
    return y, long_table(y=y, x=np.arange(periods) == 1)


@case
def million_units():
    large, small = normal_panel(0, 1_000_000, 2), normal_panel(0, 100_000, 2)
    times = {
        (n, q): timed(lambda t=table, q=q: sample_model(t).fit(q), 2)[0]
        for n, table in ((1, small), (10, large))
        for q in (0.25, 0.5)
    }
    whole = timed(lambda: sample_model(large).fit().summary(), 2)[0]
    peak, x = peak_megabytes(), large[["x", "t"]].assign(constant=1).astype(float)
    references = {q: quantreg(large["y"], x, q) for q in (0.25, 0.5)}
    rows = [
        row(f"1,000,000 units, q = {q}", times[10, q], peak, "QuantReg", references[q])
        for q in references
    ]
    rows.append(
        row("1,000,000 units, q = 0.5, with its summary", whole, peak, "QuantReg", references[0.5])
    )
    return [
        *rows,
        row("1,000,000 units, q = 0.5", times[10, 0.5], peak, "100,000 units", times[1, 0.5]),
    ]


@case
def one_cell_against_the_literal_dual():
    qp.simulation.pairwise_counterexample().model().fit()  # loads CVXPY before anything is timed
    rows = []
    for periods in (2, 3):
        y, table = one_cell(periods)
        model = sample_model(table, "y ~ x")
        # Just inside the pairwise set's end, no closed form decides and coarse programs help least.
        b = 0.98 * model.fit(cells="paths").bounds().iloc[0, 1]
        seconds = timed(lambda m=model, b=b: m.evaluate([b], criterion=qp.FiniteDual()), 3)[0]
        peak = peak_megabytes()
        whole = timed(model.fit, 5)[0]
        reference = literal_dual(y - b * (np.arange(periods) == 1))
        rows.append(
            row(
                f"membership, 200 units, T = {periods}",
                seconds,
                peak,
                "one literal solve",
                reference,
            )
        )
        if periods == 2:
            rows.append(
                row("whole interval, 200 units, T = 2", whole, peak, "one literal solve", reference)
            )
    return rows


def default_fit_and_summary(model):
    result = model().fit()
    result.summary()
    return result


@case
def real_regressions():
    rows = []
    for name, (model, *_) in KNOWN_ANSWERS.items():
        seconds, result = timed(lambda model=model: default_fit_and_summary(model))
        bounds = result.bounds().iloc[0, :2].to_numpy()
        interval = result.conf_int().iloc[0].to_numpy()
        rows.append(
            row(name, seconds, peak_megabytes(), note=f"{bounds.round(2)} {interval.round(2)}")
        )
    return rows


def controls_seconds(n, periods, k=10):
    table = controls_panel(0, n, periods, k)
    return timed(lambda: sample_model(table, controls_formula(k)).fit().conf_int(), 2)[0], table


@case
def ten_controls():
    (small, _), (seconds, table) = controls_seconds(25_000, 5), controls_seconds(100_000, 5)
    peak = peak_megabytes()
    x = pd.get_dummies(table.drop(columns=["id", "y"]), columns=["t"], dtype=float)
    name = "100,000 units, T = 5, ten regressors, with intervals"
    return [
        row(name, seconds, peak, "QuantReg", quantreg(table["y"], x, 0.5)),
        row(name, seconds, peak, "25,000 units", small),
    ]


@case
def two_hundred_periods():
    small, small_peak = controls_seconds(500, 200)[0], peak_megabytes()
    name = "2,000 units, T = 200, ten regressors, with intervals"
    note = f"500 units: {small_peak} MB"
    return [row(name, controls_seconds(2000, 200)[0], peak_megabytes(), "500 units", small, note)]


@case
def wage_panel():
    data = qp.datasets.load_wage_panel()
    seconds = timed(lambda: wage_model().fit(), 3)[0]
    summary = timed(lambda: wage_model().fit().summary())[0]
    peak = peak_megabytes()
    x = pd.get_dummies(data[["union", "nr", "year"]], columns=["nr", "year"], dtype=float).iloc[
        :, :-1
    ]
    return [
        row(
            "wage panel, default fit",
            seconds,
            peak,
            "QuantReg, unit dummies",
            quantreg(data["lwage"], x, 0.5),
        ),
        row("wage panel, fit and summary", summary, peak, "the fit alone", seconds),
    ]


@case
def growth():
    def fit(periods, k, n=20_000):
        rng = np.random.default_rng(0)
        x = rng.integers(0, 2, (k, n, periods))
        table = long_table(
            y=x.sum(axis=0) + rng.normal(size=(n, 1)) + rng.normal(size=(n, periods)),
            **{f"x{j}": x[j] for j in range(k)},
        )
        formula = f"y ~ {' + '.join(f'x{j}' for j in range(k))} + TimeEffects"
        return timed(lambda: sample_model(table, formula).fit())[0]

    base = min(fit(2, 1) for _ in range(3))
    sizes = [(4, 1), (8, 1), (2, 2), (2, 4)]
    return [
        row(f"20,000 units, T = {t}, k = {k}", fit(t, k), peak_megabytes(), "T = 2, k = 1", base)
        for t, k in sizes
    ]


def bracketed(name, fit, coefficients):
    seconds, result = timed(fit)
    share = max(undecided(result, coefficient) for coefficient in coefficients)
    note = f"{result.status}, {share:.1%} undecided"
    return [row(name, seconds, peak_megabytes(), note=note)]


@case
def search_three_periods():
    models = [sample_model(normal_panel(seed, 400, 3)) for seed in range(8)]
    return [
        line
        for seed, model in enumerate(models)
        for line in bracketed(
            f"FiniteDual, T = 3, seed {seed}", lambda m=model: m.fit(criterion=qp.FiniteDual()), "x"
        )
    ]


@case
def search_wage_panel():
    return [
        line
        for criterion in (qp.FiniteDual(), qp.Histogram(), qp.Sieve())
        for line in bracketed(
            f"{criterion.describe()}, wage panel",
            lambda c=criterion: wage_model().fit(criterion=c),
            ["union"],
        )
    ]


def training_model():
    data = qp.datasets.load_training()
    return qp.PanelQuantileModel.from_formula("hrsemp ~ grant + TimeEffects", data, "fcode", "year")


@case
def search_training():
    model = training_model()
    return bracketed("Sieve, training", lambda: model.fit(criterion=qp.Sieve()), ["grant"])


def unbundled_model(name):
    """These panels cannot be bundled. Their files hold unit, period, outcome and regressor."""
    data = pd.read_csv(f"{os.environ['QPANEL_PANELS']}/{name}.csv.gz")
    unit, period, y, x = data.columns[:4]
    return qp.PanelQuantileModel(data, y, [x], unit, period, time_effects=True), x


@case
def search_card_krueger():
    if not os.environ.get("QPANEL_PANELS"):
        return []
    model, x = unbundled_model("card_krueger")
    return bracketed("Sieve, card_krueger", lambda: model.fit(criterion=qp.Sieve()), [x])


@case
def search_nested_sieves():
    """Each resolution has a fit of its own, so that no set starts from the one before."""
    models = {"wage panel": (wage_model(), "union"), "training": (training_model(), "grant")}
    if os.environ.get("QPANEL_PANELS"):
        models["card_krueger"] = unbundled_model("card_krueger")
    rows = []
    for panel, (model, name) in models.items():
        for resolution in (2, 3, 4, 5):
            seconds, result = timed(partial(model.fit, criterion=qp.Sieve(resolution)))
            lower, upper = result.bounds().loc[name].iloc[:2]
            note = f"[{lower:.3f}, {upper:.3f}], {undecided(result, name):.1%} undecided"
            rows.append(row(f"Sieve({resolution}), {panel}", seconds, None, note=note))
    return rows


@case
def search_airfare():
    return bracketed(
        "Sieve, airfare", lambda: airfare_model().fit(criterion=qp.Sieve()), ["concen"]
    )


@case
def search_loading_wages():
    model = wage_model("lwage ~ union + hours + TimeEffects")
    criterion = qp.LoadingDual(intercept=True)
    return bracketed(
        "loading, wage panel",
        lambda: model.fit(0.75, criterion=criterion),
        ["b0[union]", "b1[union]"],
    )


@case
def search_loading_law():
    model = case_model("loading")
    seconds, result = timed(lambda: model.fit(0.75, criterion=qp.LoadingDual()))
    picture = result.project("b1", "r")
    share = 1 - picture.area_inside / picture.area
    note = f"{result.status}, {share:.1%} of the (b1, r) picture undecided"
    return [row("loading law", seconds, peak_megabytes(), note=note)]


@case
def search_loading_panels():
    rows, folder = [], os.environ.get("QPANEL_PANELS")
    for name in ("card_krueger", "birthweight") if folder else ():
        model, x = unbundled_model(name)
        seconds, result = timed(
            lambda model=model: model.fit(0.75, criterion=qp.LoadingDual(intercept=True))
        )
        shares = " and ".join(f"{undecided(result, f'{block}[{x}]'):.0%}" for block in ("b0", "b1"))
        rows.append(
            row(
                f"loading, {name}",
                seconds,
                peak_megabytes(),
                note=f"{result.status}, {shares} undecided",
            )
        )
    return rows


@case
def continuous_regressors():
    rng = np.random.default_rng(0)
    x, z, d = *rng.normal(size=(2, 5000, 4)), rng.integers(0, 2, (5000, 4))
    table = long_table(
        y=x - z + d + rng.normal(size=(5000, 1)) + rng.normal(size=(5000, 4)), x=x, z=z, d=d
    )
    one = normal_panel(0, 4000, 2, regressor="continuous")
    two = sample_model(table, "y ~ x + z + d + TimeEffects")
    return [
        *bracketed("1 continuous, T = 2, 4,000 units", sample_model(one).fit, ["x"]),
        *bracketed("2 continuous, 1 dummy, T = 4, 5,000 units", two.fit, "xzd"),
    ]


@case
def follow_ups():
    model = wage_model(WAGE_EQUATION)
    summary, result = timed(lambda: default_fit_and_summary(lambda: model))
    result.plot()  # loads matplotlib
    figure = timed(lambda: result.plot("union"))[0]
    curve = timed(lambda: model.sensitivity("union").tidy())[0]
    return [
        row(f"wage equation, {name}", seconds, peak_megabytes(), "fit and summary", summary)
        for name, seconds in (
            ("a profile figure", figure),
            ("a sensitivity curve with intervals", curve),
        )
    ]


@case
def long_panel():
    def seconds(periods):
        return timed(
            lambda: default_fit_and_summary(lambda: sample_model(normal_panel(0, 100, periods))), 2
        )[0]

    return [
        row(
            "100 units, T = 200, fit and summary",
            seconds(200),
            peak_megabytes(),
            "T = 20",
            seconds(20),
        )
    ]


@case
def time_limit():
    loading = sample_model(normal_panel(0, 400, 2)).fit(
        0.75, criterion=qp.LoadingDual(intercept=True), time_limit=2
    )
    seconds = timed(lambda: loading.bounds({"b1": 1, "b0": -1}))[0]
    return [
        row("loading, 400 units, bounds of b1 - b0", seconds, peak_megabytes(), "a limit of 2 s", 2)
    ]


@case
def import_time():
    def load(modules):
        return timed(
            lambda: subprocess.run([sys.executable, "-c", f"import {modules}"], check=True), 3
        )[0]

    return [
        row(
            "import qpanel",
            load("qpanel"),
            None,
            "with CVXPY and pyplot",
            load("qpanel, cvxpy, matplotlib.pyplot"),
        )
    ]
