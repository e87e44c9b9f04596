"""Identified sets for quantile slopes in short panels with unrestricted unit effects (Khan and Tamer, 2026)."""

from qpanel import datasets, simulation
from qpanel._version import __version__
from qpanel.criteria.base import Criterion
from qpanel.criteria.crossing import Crossing
from qpanel.criteria.finite_dual import FiniteDual
from qpanel.criteria.histogram import Histogram
from qpanel.criteria.loading import LoadingDual
from qpanel.criteria.pairwise import Pairwise
from qpanel.criteria.shortfall import Shortfall
from qpanel.criteria.sieve import Sieve
from qpanel.criteria.support import SupportOverlap
from qpanel.data.cells import Cells
from qpanel.errors import QPanelError, QPanelWarning
from qpanel.model import PanelQuantileModel
from qpanel.results.comparing import compare
from qpanel.results.evaluation import Evaluation
from qpanel.results.result import SetResult, load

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
