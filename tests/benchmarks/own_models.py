"""Bias and coverage of the estimators that need no long panel, each where its own model holds.

Run with `python -m tests.benchmarks.own_models [samples] [file.csv]`. The errors' serial
correlation is 0.7. The bias is over the estimates' standard deviation.
"""

import itertools
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special  # by its module, since workers cannot unpickle a ufunc from `__main__`

import qpanel as qp
from tests.helpers import long_table, sample_model

UNITS = 300
PERIODS = (2, 3, 8)
CORRELATION = 0.7


class Draws(NamedTuple):
    """Standard normal arrays of (units, periods), independent of one another."""

    effect: np.ndarray  # the same in all of a unit's periods
    error: np.ndarray  # an autoregression
    shock: np.ndarray
    trend: np.ndarray  # not random: the time effects


def draw(seed, periods):
    rng = np.random.default_rng([seed, periods])
    error = rng.normal(size=(UNITS, periods))
    for t in range(1, periods):
        error[:, t] = CORRELATION * error[:, t - 1] + np.sqrt(1 - CORRELATION**2) * error[:, t]
    effect = rng.normal(size=(UNITS, 1)).repeat(periods, axis=1)
    return Draws(effect, error, rng.normal(size=(UNITS, periods)), 0.2 * np.arange(periods))


def with_uniform_errors(draws):
    """The chance of lying below any value from 2 to 6 is linear in `x` and the effect."""
    x = special.ndtr(draws.effect + draws.shock)
    return long_table(y=x + special.ndtr(draws.effect) + 6 * special.ndtr(draws.error), x=x)


def with_ranks(draws, endogeneity=0.0, relation=1.0):
    """The outcome's rank follows the effect and the error; `x` follows the effect by `relation`."""
    z = relation * draws.effect + draws.shock
    x = 2 * special.ndtr(z + endogeneity * draws.error)
    rank = (draws.effect + draws.error) / np.sqrt(2)  # as a standard normal variable
    return long_table(y=draws.trend + rank + x * (1 + rank / 2), x=x, z=z)


def with_linear_mean(draws, endogeneity=0.0):
    z = draws.effect + draws.shock
    x = 2 * special.ndtr(z + endogeneity * draws.error)
    return long_table(
        y=draws.trend + draws.effect + x + (1 + special.ndtr(z)) * draws.error, x=x, z=z
    )


class Design(NamedTuple):
    table: object  # a function of the draws
    regressor: str
    method: str
    slopes: dict  # the true one at each quantile


BY_RANK = {q: 1 + special.ndtri(q) / 2 for q in (0.25, 0.9)}
DESIGNS = {
    "unconditional": Design(with_uniform_errors, "x", "unconditional", {0.25: 1, 0.75: 1}),
    "powell": Design(with_ranks, "x", "powell", BY_RANK),
    "powell, instruments": Design(
        lambda draws: with_ranks(draws, endogeneity=1), "[x ~ z]", "powell", BY_RANK
    ),
    "pooled": Design(lambda draws: with_ranks(draws, relation=0), "x", "pooled", BY_RANK),
    "mean": Design(with_linear_mean, "x", "mean", {None: 1}),
    "mean, instruments": Design(
        lambda draws: with_linear_mean(draws, endogeneity=1), "[x ~ z]", "mean", {None: 1}
    ),
}


def estimates(design, seed, periods):
    """For each quantile, the slope and its interval's ends."""
    formula = f"y ~ {design.regressor} + TimeEffects"
    model = sample_model(design.table(draw(seed, periods)), formula)
    if design.method == "mean":
        results = [model.estimate_mean()]
    else:
        results = model.estimate(list(design.slopes), design.method).values()
    return [[result.params["x"], *result.conf_int().loc["x"]] for result in results]


def experiment(name, periods, samples):
    warnings.simplefilter("ignore", qp.QPanelWarning)
    design = DESIGNS[name]
    numbers = np.array([estimates(design, seed, periods) for seed in range(samples)])
    rows = []
    for place, (q, truth) in enumerate(design.slopes.items()):
        slopes, lower, upper = numbers[:, place].T
        rows.append(
            {
                "estimator": name,
                "q": q,
                "periods": periods,
                "truth": truth,
                "spread": slopes.std(),
                "bias over spread": (slopes.mean() - truth) / slopes.std(),
                "coverage": np.mean((lower <= truth) & (truth <= upper)),
            }
        )
    return rows


def main(samples=400, path=None):
    grid = itertools.product(DESIGNS, PERIODS)
    parts = Parallel(-1)(delayed(experiment)(*design, int(samples)) for design in grid)
    table = pd.DataFrame([row for part in parts for row in part]).round(3)
    print(table.to_string(index=False))
    if path:
        table.to_csv(path, index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
