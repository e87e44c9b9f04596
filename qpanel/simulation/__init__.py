"""The paper's examples and designs, and its Monte Carlo study."""

from qpanel.simulation.copula import copula
from qpanel.simulation.design import Example
from qpanel.simulation.examples import (
    binary,
    crossing_counterexample,
    gaussian,
    mixed,
    pairwise_counterexample,
    two_points,
    uniform,
)
from qpanel.simulation.loading import loading
from qpanel.simulation.study import run_study

__all__ = [
    "Example",
    "binary",
    "copula",
    "crossing_counterexample",
    "gaussian",
    "loading",
    "mixed",
    "pairwise_counterexample",
    "run_study",
    "two_points",
    "uniform",
]
