"""Identified sets for quantile slopes in short panels with unrestricted unit effects (Khan and Tamer, 2026)."""

from qpanel import datasets, simulation
from qpanel._version import __version__
from qpanel.cells.partition import Cells
from qpanel.criteria.base import Criterion
from qpanel.criteria.finite_dual import FiniteDual
from qpanel.criteria.histogram import Histogram
from qpanel.criteria.outer_bounds import Crossing, Pairwise, SupportOverlap
from qpanel.criteria.sieve import Sieve
from qpanel.errors import QPanelError, QPanelWarning
from qpanel.loadings.criterion import LoadingDual
from qpanel.model import PanelQuantileModel
from qpanel.results.comparison import compare
from qpanel.results.evaluation import Evaluation
from qpanel.results.points import PointResult
from qpanel.results.result import SetResult, load
from qpanel.shortfall.criterion import Shortfall

__all__ = [
    "Cells",
    "Criterion",
    "Crossing",
    "Evaluation",
    "FiniteDual",
    "Histogram",
    "LoadingDual",
    "Pairwise",
    "PanelQuantileModel",
    "PointResult",
    "QPanelError",
    "QPanelWarning",
    "SetResult",
    "Shortfall",
    "Sieve",
    "SupportOverlap",
    "__version__",
    "compare",
    "datasets",
    "load",
    "simulation",
]
