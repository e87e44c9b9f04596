import os

import pytest

os.environ["MPLBACKEND"] = "agg"
# Workers that each start a pool of threads only slow one another down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
