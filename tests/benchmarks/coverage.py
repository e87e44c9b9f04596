"""Coverage at the ends of the true set, widths, power, and the specification test's size and power.

Run with `python -m tests.benchmarks.coverage [draws] [file.csv]`.
"""

import itertools
import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import qpanel as qp
from qpanel.inference.procedures import Inference
from qpanel.search.problem import Settings
from qpanel.search.target import admits
from tests import literal
from tests.helpers import long_table, sample_model

DESIGNS = ["two points", "copula", "counts", "heavy tails", "unbalanced", "continuous", "plateau"]
METHODS = ["bootstrap", "finite-sample"]
COUNTS = np.array([0.35, 0.3, 0.2, 0.15])


def residuals(design, rng, n, periods, q):
    """Effect plus error. The periods are exchangeable, so the true set is symmetric about the slope."""
    if design == "two points":
        return np.tile(rng.random((n, 1)) >= q, periods) * 1.0
    if design == "plateau":  # at the ends, a whole range of thresholds binds
        return np.tile(rng.random((n, 1)), periods)
    if design == "counts":
        return rng.choice(4, (n, periods), p=COUNTS) + rng.integers(0, 2, (n, 1)) * 1.0
    if design == "heavy tails":
        return rng.standard_cauchy((n, periods)) + rng.standard_t(2, (n, 1))
    normal = (rng.normal(size=(n, periods)) + rng.normal(size=(n, 1))) / np.sqrt(2)
    return special.ndtr(normal) + rng.uniform(-0.5, 0.5, (n, 1))


@cache
def half_width(design, q):
    """How far the true set reaches: from the literal program on a finite law, or else from a million units."""
    if design == "two points":
        return 1.0
    if design == "plateau" and q == 0.5:
        return 0.5
    if design == "counts":
        draws = list(itertools.product(range(4), range(4), range(2)))
        path = {
            "x": [[0], [1]],
            "y": [[a + c, b + c] for a, b, c in draws],
            "w": [COUNTS[a] * COUNTS[b] for a, b, _ in draws],
        }
        return literal.scalar_set([path], q)[-1][1]
    table = long_table(y=residuals(design, np.random.default_rng(1), 1_000_000, 2, q), x=np.arange(2))
    bounds = sample_model(table, "y ~ x").fit(q).bounds().iloc[0]
    return (bounds["upper"] - bounds["lower"]) / 2


def draw(design, n, q, seed, trend=0.0):
    """A sample with slope one. Under a `trend`, a second group that no coefficient can move drifts by that much."""
    rng = np.random.default_rng([seed, n, DESIGNS.index(design)])
    periods = 3 if design == "unbalanced" else 2
    x = np.tile(np.arange(periods) > 0, (n, 1)) * 1.0
    if design == "continuous":
        x = rng.beta(0.3, 0.3, (n, periods))
    elif design not in ("two points", "plateau") or trend:
        x[: n // 2] = 0
    y = x + residuals(design, rng, n, periods, q)
    y[: n // 2, 1:] += trend
    table = long_table(y=y, x=x)
    if design == "unbalanced":
        table = table[(table["t"] == 0) | (rng.random(len(table)) < 0.75)]
    time_effects = design in ("copula", "counts", "heavy tails") and not trend
    return sample_model(table, "y ~ x", time_effects=time_effects)


def inferences(model, q, seed):
    """Both methods, without the search that a fit would run: membership needs none."""
    request = model._request(q, qp.Pairwise(), "auto")
    target = request.target()
    space = target.formulation.space
    reference = np.array([1.0, 0.0][: space.dimension])
    return space, {method: Inference(request, target, reference, method, seed, None) for method in METHODS}


def point(multiple, half, dimension):
    """`multiple` times the way from the truth to an end of the slope's set; a time effect doubles that way."""
    return [1 + multiple * half] if dimension == 1 else [1 + 2 * multiple * half, -multiple * half]


def experiment(design, n, q, draws, half, widths=20):
    rows, settings = [], Settings(time_limit=10, progress=False)
    warnings.simplefilter("ignore", qp.QPanelWarning)
    for seed in range(draws):
        model = draw(design, n, q, seed)
        space, methods = inferences(model, q, seed)
        fit = model.fit(q, criterion=qp.Pairwise(), tol=0.01) if seed < widths else None
        false_model = inferences(draw(design, n, q, seed, trend=1.5 * half), q, seed)[1] if seed < 2 * widths else None
        for method, inference in methods.items():
            problem = inference.confidence_problem(0.05)
            space = problem.space
            lower, upper, false = (admits(problem, space.locate(point(k, half, space.dimension))) for k in (-1, 1, 1.5))
            row = {"method": method, "lower": lower, "upper": upper, "power": not false}
            row["test_size"] = not (lower or upper) and inference.specification_test(settings).pvalue <= 0.05
            if fit is not None:
                row["estimate"] = np.ptp(fit.bounds().iloc[0, :2].fillna(0).to_numpy())
                row["width"] = np.ptp(fit.conf_int(method=method, seed=seed).iloc[0].fillna(0).to_numpy())
            if false_model is not None:
                row["test_power"] = false_model[method].specification_test(settings).pvalue <= 0.05
            rows.append(row)
    table = pd.DataFrame(rows).set_index("method").astype(float).groupby("method")
    found = table.mean()
    found[["estimate", "width"]] = table[["estimate", "width"]].median()
    found["coverage"] = found[["lower", "upper"]].min(axis=1)
    return (
        found.drop(columns=["lower", "upper"])
        .reset_index()
        .assign(design=design, n=n, q=q, true_width=2 * half * space.dimension)
    )


def main(draws=500, path=None):
    grid = itertools.product((5000, 500, 50), DESIGNS, (0.25, 0.5, 0.9))
    grid = [(design, n, q) for n, design, q in grid if design != "plateau" or (q == 0.5 and n < 5000)]
    jobs = [
        delayed(experiment)(design, n, q, int(draws), half_width(design, q), 8 if design == "continuous" else 20)
        for design, n, q in grid
    ]
    table = (
        pd.concat(Parallel(-1, batch_size=1, verbose=11)(jobs)).set_index(["design", "n", "q", "method"]).sort_index()
    )
    if path:
        table.round(4).to_csv(path)
    print(table.round(3).to_string())
    print("\nLeast coverage:", table["coverage"].groupby("method").min().to_dict())
    added = (table["width"] - table["estimate"]).unstack()
    share = (added["bootstrap"] / added["finite-sample"])[np.isfinite(added["finite-sample"])]
    print(f"Bootstrap's added width over the finite-sample method's, median design: {share.median():.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
