"""How far the 95% interval reaches beyond an estimated end, where units share absorbed shocks.

Run with `python -m tests.benchmarks.partners [draws]`. The margin is in standard deviations of that
end, and should be about two. Errors are zero or one, so the bound is tight.
"""

import itertools
import sys
import warnings

import numpy as np
from joblib import delayed

import qpanel as qp
from tests.benchmarks.applied_designs import high
from tests.benchmarks.coverage import run_all
from tests.helpers import long_table, sample_model

N_UNITS = 300
GROUP_SIZES = [(2,), (3,), (5,), (10,), (25,), (2, 3, 5, 10, 25)]


def groups_of(sizes):
    """Each unit's group, with the sizes taken in turn."""
    repeated = list(itertools.islice(itertools.cycle(sizes), N_UNITS))
    return np.repeat(np.arange(N_UNITS), repeated)[:N_UNITS, None]


def experiment(sizes, draws):
    warnings.simplefilter("ignore", qp.QPanelWarning)
    groups = groups_of(sizes)
    x = np.outer(np.arange(N_UNITS) % 2, [0, 1])
    # The bounds hold given the shocks, so those are the same in every draw.
    shocks = np.random.default_rng(draws).normal(size=(N_UNITS, 2))[groups, [0, 1]]

    ends = []
    margins = []
    for seed in range(draws):
        y = x + high(np.random.default_rng(seed), N_UNITS, 0.5) + shocks
        result = sample_model(long_table(y=y, x=x, g=groups), "y ~ x | g^t").fit()
        end = result.bounds().loc["x", "upper"]
        ends.append(end)
        margins.append(result.conf_int().loc["x"].iloc[1] - end)
    return {"units in a group": sizes, "margin": np.mean(margins) / np.std(ends)}


def main(draws=200):
    run_all([delayed(experiment)(sizes, int(draws)) for sizes in GROUP_SIZES], None)


if __name__ == "__main__":
    main(*sys.argv[1:])
