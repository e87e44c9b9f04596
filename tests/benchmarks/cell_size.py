"""How often the default set of a sample holds the true slope, where the model is right.

Run with `python -m tests.benchmarks.cell_size [draws]`; the largest panels get a sixth as many draws.
"""

import itertools
import sys

import pandas as pd
from joblib import Parallel, delayed

from tests.helpers import normal_panel, sample_model


def holds_true_slope(seed, n, periods, q):
    model = sample_model(normal_panel(seed, n, periods, q))
    if model.evaluate([1, *(0.2 * t for t in range(1, periods))], q).feasible:
        return True
    lower, upper = model.fit(q).bounds().iloc[0, :2]
    return lower <= 1 <= upper


def experiment(n, periods, q, draws):
    share = sum(holds_true_slope(seed, n, periods, q) for seed in range(draws)) / draws
    return {"units": n, "periods": periods, "q": q, "share": share}


def main(draws=60):
    grid = itertools.product((20_000, 2_000, 300), (8, 5, 3, 2), (0.1, 0.25, 0.5, 0.9))
    table = pd.DataFrame(
        Parallel(-1)(delayed(experiment)(n, t, q, int(draws) // (6 if n > 2000 else 1)) for n, t, q in grid)
    )
    print(table.pivot(index=["units", "periods"], columns="q", values="share").to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
