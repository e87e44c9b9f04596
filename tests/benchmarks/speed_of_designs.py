"""The speed benchmark's cases for point estimates, absorbed effects, lags and long panels."""

import os
import shutil
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import qpanel as qp
from tests.benchmarks.speed import case, peak_megabytes, quantreg, row, timed
from tests.helpers import (
    WAGE_EQUATION,
    autoregression,
    controls_formula,
    controls_panel,
    grouped_panel,
    sample_model,
    wage_model,
)

METHODS = ("koenker", "canay", "moments", "mundlak")
QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]
WITH_FIRMS = "y ~ x1 + x2 + x3 | firm + t"
SPARSE_QUANTREG = """
suppressMessages({library(quantreg); library(Matrix)})
d <- read.csv("%s")
m <- cbind(sparse.model.matrix(~ 0 + factor(id) + factor(t), d), as.matrix(d[paste0("x", 1:10)]))
m <- as(m, "RsparseMatrix")
x <- new("matrix.csr", ra = m@x, ja = m@j + 1L, ia = m@p + 1L, dimension = dim(m))
limits <- list(tmpmax = 1e6, nsubmax = 1e7, nnzlmax = 1e7)
seconds <- system.time(fit <- rq.fit.sfn(x, d$y, 0.5, control = limits))[3]
cat(seconds, tail(fit$coef, 10))
"""


@case
def estimates_of_a_large_panel():
    table, name = controls_panel(0, 100_000, 5, 10), "100,000 units, T = 5, ten regressors"
    model, small = (
        sample_model(rows, controls_formula(10)) for rows in (table, table.query("id < 25000"))
    )
    times = {
        method: timed(lambda method=method: model.estimate(method=method), 2)[0]
        for method in METHODS
    }
    peak = peak_megabytes()
    x = pd.get_dummies(table.drop(columns=["id", "y"]), columns=["t"], dtype=float)
    pooled = min(quantreg(table["y"], x, 0.5) for _ in range(2))
    rows = [row(f"{name}, {method}", times[method], peak, "QuantReg", pooled) for method in METHODS]
    return [
        *rows,
        row(
            f"{name}, koenker", times["koenker"], peak, "25,000 units", timed(small.estimate, 2)[0]
        ),
    ]


def cost_of_errors(name, model, quantiles, repeats):
    """For each method, the time of the standard errors over that of the slopes."""
    rows = []
    for method in (*METHODS, "unconditional", "powell", "pooled"):
        turns = []
        for _ in range(repeats):
            of_slopes, points = timed(partial(model.estimate, quantiles, method))
            of_errors, _ = timed(partial(getattr, points, "bse"))
            turns.append((of_errors, of_slopes))
        of_errors, of_slopes = np.min(turns, axis=0)
        rows.append(row(f"{name}, errors of {method}", of_errors, None, "its slopes", of_slopes))
    return rows


@case
def errors_of_the_wage_equation():
    quantiles = np.arange(1, 20) / 20
    return cost_of_errors("wage equation, 19 quantiles", wage_model(WAGE_EQUATION), quantiles, 3)


@case
def errors_of_a_large_panel():
    model = sample_model(controls_panel(0, 100_000, 5, 10), controls_formula(10))
    return cost_of_errors("500,000 rows, the median", model, 0.5, 2)


@case
def errors_in_memory():
    """The most that Koenker's errors allocate at five quantiles, for two numbers of rows."""
    rows = []
    for n_units in (25_000, 100_000):
        model = sample_model(controls_panel(0, n_units, 5, 10), controls_formula(10))
        points = model.estimate(QUANTILES)
        tracemalloc.start()
        seconds, _ = timed(partial(getattr, points, "bse"))
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        rows.append(row(f"{5 * n_units:,} rows, errors of five quantiles", seconds, peak // 2**20))
    return rows


@case
def estimates_beside_r():
    """It needs R with `quantreg`, which Debian has as `r-cran-quantreg`."""
    if not shutil.which("Rscript"):
        return []
    table = controls_panel(0, 10_000, 5, 10)
    seconds, result = timed(sample_model(table, controls_formula(10)).estimate, 3)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(f"{folder}/panel.csv", index=False)
        script = SPARSE_QUANTREG % f"{folder}/panel.csv"
        theirs, *slopes = map(
            float, subprocess.check_output(["Rscript", "-"], input=script, text=True).split()
        )
    note = f"slopes differ by {np.abs(result.params.iloc[:10] - slopes).max():.0e}"
    return [
        row(
            "10,000 units, T = 5, ten regressors, koenker",
            seconds,
            peak_megabytes(),
            "rq.fit.sfn",
            theirs,
            note,
        )
    ]


def fit_and_estimate(name, table, formula, plain_formula="y ~ x1 + x2 + x3", **keywords):
    seconds = timed(lambda: sample_model(table, formula, **keywords).fit().summary())[0]
    estimate, peak = timed(sample_model(table, formula, **keywords).estimate)[0], peak_megabytes()
    plain = timed(lambda: sample_model(table, plain_formula).fit().summary())[0]
    return [
        row(
            f"{name}, fit and summary",
            seconds,
            peak,
            "unit effects alone",
            plain,
            f"koenker: {estimate:.1f} s",
        )
    ]


@case
def absorbed_groups_by_year():
    return fit_and_estimate(
        "500,000 rows, 5,000 effects",
        grouped_panel(0, 100_000, 5, 1000, 3),
        "y ~ x1 + x2 + x3 | g^t",
    )


@case
def absorbed_trends():
    table = grouped_panel(0, 100_000, 5, 1000, 3)
    return fit_and_estimate(
        "500,000 rows, 5,000 effects and unit trends", table, "y ~ x1 + x2 + x3 | g^t + id[t]"
    )


@case
def absorbed_firms():
    table = grouped_panel(0, 100_000, 5, 1000, 3)
    return fit_and_estimate("100,000 workers in 1,000 firms", table, WITH_FIRMS)


@case
def absorbed_many_firms():
    """Each fit includes reading the table, and is set against a tenth of the workers and firms."""
    works = {
        "moments with errors": lambda model: model.estimate(method="moments").bse,
        "koenker with errors": lambda model: model.estimate().bse,
        "fit and summary": lambda model: model.fit().summary(),
    }
    large = grouped_panel(0, 100_000, 5, 50_000, 3)
    small = grouped_panel(0, 10_000, 5, 5_000, 3)

    def seconds(work, table):
        return timed(lambda: work(sample_model(table, WITH_FIRMS)))[0]

    rows = []
    for name, work in works.items():
        on_large = seconds(work, large)
        label = f"100,000 workers in 50,000 firms, {name}"
        rows.append(row(label, on_large, peak_megabytes(), "a tenth", seconds(work, small)))
    return rows


@case
def absorbed_many_firms_beside_pyfixest():
    import pyfixest

    table = grouped_panel(0, 100_000, 5, 50_000, 3)
    ours, _ = timed(lambda: sample_model(table, WITH_FIRMS).estimate(method="moments").bse, 2)
    theirs, _ = timed(partial(pyfixest.feols, f"{WITH_FIRMS} + id", table, {"CRV1": "id"}), 2)
    return [row("100,000 workers in 50,000 firms, moments", ours, None, "feols", theirs)]


def trade_panel(n_countries, n_periods):
    table = controls_panel(0, n_countries**2, n_periods, 3)
    return table.assign(exporter=table["id"] // n_countries, importer=table["id"] % n_countries)


@case
def absorbed_trade():
    """The second table has 5,400 linked levels, on which iterations turn to a factorisation."""
    formula = "y ~ x1 + x2 + x3 | exporter^t + importer^t"
    return [
        *fit_and_estimate("100 countries' trade, T = 10", trade_panel(100, 10), formula),
        *fit_and_estimate("90 countries' trade, T = 30", trade_panel(90, 30), formula),
    ]


@case
def daily_data():
    def seconds(days):
        table = controls_panel(0, 200, days, 3)
        return timed(lambda: sample_model(table, "y ~ x1 + x2 + x3 | t").fit().summary())[0]

    return [
        row(
            "200 units by 3,650 days, with their effects",
            seconds(3650),
            peak_megabytes(),
            "365 days",
            seconds(365),
        )
    ]


@case
def threads():
    """The user's threads against one, in turns, on idle cores and beside a busy process."""
    absorbed = grouped_panel(0, 1460, 13, 11, 3)
    controls = controls_panel(0, 20_000, 5, 10)
    works = {
        "19,000 rows, 143 absorbed effects, fit and summary": lambda: (
            sample_model(absorbed, "y ~ x1 + x2 + x3 | g^t").fit().summary()
        ),
        "the same, five estimates": lambda: sample_model(
            absorbed, "y ~ x1 + x2 + x3 | g^t"
        ).estimate(QUANTILES),
        "100,000 rows, ten regressors, fit and summary": lambda: (
            sample_model(controls, controls_formula(10)).fit().summary()
        ),
    }

    def on_one_thread(work):
        with threadpool_limits(1):
            return timed(work)[0]

    rows = []
    for beside in ("", ", beside a busy process"):
        busy = subprocess.Popen([sys.executable, "-c", "while True: pass" if beside else "pass"])
        try:
            for name, work in works.items():
                turns = [(timed(work)[0], on_one_thread(work)) for _ in range(5)]
                by_default, on_one = np.median(turns, axis=0)
                rows.append(row(name + beside, by_default, None, "one thread", on_one))
        finally:
            busy.kill()
            busy.wait()
    return rows


@case
def dynamic_panel():
    table = autoregression(0, 100_000, 6)
    return fit_and_estimate(
        "100,000 units, T = 5, two predetermined",
        table,
        "y ~ lag(y) + x + TimeEffects",
        "y ~ x",
        predetermined="x",
    )


@case
def real_designs():
    """The panels that are not bundled need `QPANEL_PANELS`."""
    guns = (
        "lv ~ lag(lv) + law + prisoners + density + income + population + afam + cauc + male"
        " + TimeEffects"
    )
    crime = (
        "lcrmrte ~ lag(lcrmrte) + lprbarr + lprbconv + lprbpris + lavgsen + lpolpc + TimeEffects"
    )
    designs = [
        ("wage_panel", "lwage ~ union + married | year + nr[year]", "nr", "year", "union"),
        ("wage_panel", "lwage ~ lag(lwage) + union + married + TimeEffects", "nr", "year", "union"),
        ("crime", crime, "county", "year", "lprbarr"),
        ("castle", "l_homicide ~ post | region^year", "state", "year", "post"),
        ("castle", "l_homicide ~ post | year + state[year]", "state", "year", "post"),
        ("flights", "dep_delay ~ precip + wind | date", "route", "date", "precip"),
        ("galton", "height ~ male", "family", None, "male"),
        ("guns", guns, "state", "year", "law"),
    ]
    rows, folder = [], os.environ.get("QPANEL_PANELS")
    for panel, formula, entity, time, name in designs:
        load = getattr(qp.datasets, f"load_{panel}", None)
        if load or folder:
            model = qp.PanelQuantileModel.from_formula(
                formula, load() if load else pd.read_csv(f"{folder}/{panel}.csv.gz"), entity, time
            )
            seconds, found = timed(
                lambda model=model: model.fit().tidy(conf_int=True).set_index("coefficient")
            )
            ends = (
                found.loc[name, ["lower", "upper", "conf_lower", "conf_upper"]]
                .astype(float)
                .round(2)
                .tolist()
            )
            rows.append(
                row(f"{panel}: {formula[-40:]}", seconds, peak_megabytes(), note=f"{name}: {ends}")
            )
    return rows
