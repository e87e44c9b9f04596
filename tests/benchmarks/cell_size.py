"""How often the default set of a sample holds the true slope, where the model is right.

Run with `python -m tests.benchmarks.cell_size [draws]`.
"""

import itertools
import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from tests.helpers import normal_panel, sample_model


def holds_true_slope(seed, n, periods, q, regressor="binary"):
    """With "two dummies", a second dummy of slope zero makes the cells smaller."""
    table = normal_panel(seed, n, periods, q, "continuous" if regressor == "continuous" else "binary")
    table["z"] = np.random.default_rng([seed, 1]).random(len(table)) < 0.3
    model = sample_model(table, f"y ~ x{' + z' if regressor == 'two dummies' else ''} + TimeEffects")
    lower, upper = model.fit(q, tol=0.02).bounds().iloc[0, :2]
    return lower <= 1 <= upper


def experiment(regressor, n, periods, q, draws):
    share = sum(holds_true_slope(seed, n, periods, q, regressor) for seed in range(draws)) / draws
    return {"regressor": regressor, "units": n, "periods": periods, "q": q, "share": share}


def main(draws=60):
    grid = itertools.product(("binary", "two dummies", "continuous"), (2_000, 300, 50), (8, 2), (0.1, 0.25, 0.5))
    table = pd.DataFrame(Parallel(-1)(delayed(experiment)(*design, int(draws)) for design in grid))
    print(table.pivot(index=["regressor", "units", "periods"], columns="q", values="share").to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
