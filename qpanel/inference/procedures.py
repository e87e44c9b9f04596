"""Which method serves which request, and the two things that a method gives: a set and a test."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from qpanel._typing import Floats, Ints
from qpanel.data.reading import Source
from qpanel.data.table import Names
from qpanel.errors import InputError, warn
from qpanel.inference.bootstrap import DRAWS, Bootstrap
from qpanel.inference.finite_sample import finite_sample_slack
from qpanel.search.anytime import Search
from qpanel.search.emptiness import threshold
from qpanel.search.problem import Problem, Settings
from qpanel.search.target import Target

Cluster: TypeAlias = Names | pd.Series | None
_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class SpecificationTest:
    """A test of the hypothesis that some coefficient in the region satisfies the pairwise moment inequalities."""

    pvalue: float
    method: str

    def __repr__(self) -> str:
        return f"Specification test ({self.method}) that some coefficient fits: p = {self.pvalue:.3g}"


def check_alpha(alpha: float) -> None:
    if not isinstance(alpha, Real) or not 0 < alpha <= 0.5:
        hint = ""
        if isinstance(alpha, Real) and 0.5 < alpha < 100:
            level = alpha if alpha < 1 else alpha / 100
            hint = f" For a {100 * level:g}% interval, write alpha={1 - level:.3g}." if level > 0.5 else ""
        raise InputError(f"alpha is the chance of missing, above 0 and at most 0.5, not {alpha!r}.{hint}")


def refuse_population() -> InputError:
    return InputError(
        "A population law has no sampling noise, so it has no confidence set or test: its set is the answer. "
        "If the rows are a sample, build the model with population=False."
    )


class Inference:
    """One method on one fit. `reference` is a point near the set."""

    def __init__(
        self, target: Target, source: Source, reference: Floats, method: str, seed: int, cluster: Cluster
    ) -> None:
        self.formulation, self.method = target.formulation, method
        panel = self.formulation.design.panel
        if panel.population:
            raise refuse_population()
        if method not in ("bootstrap", "finite-sample"):
            raise InputError(f"method must be 'bootstrap' or 'finite-sample', not {method!r}.")
        if not isinstance(seed, Integral) or seed < 0:
            raise InputError(f"seed must be a whole number of 0 or more, not {seed!r}.")
        if method == "finite-sample" and (cluster is not None or np.ptp(panel.weights) > 0):
            raise InputError(
                "The finite-sample bound is proved for independent units of equal weight, so it covers neither "
                "sampling weights nor clusters. Use method='bootstrap'."
            )
        self.problem: Problem = target.inference_problem()
        self.bootstrap: Bootstrap | None = None
        if method == "bootstrap":
            self.bootstrap = Bootstrap.of(self.problem, self.formulation, reference, _clusters(source, cluster), seed)

    @property
    def inequalities(self) -> str:
        tariff = self.problem.screens[0].tariff
        return "crossing" if tariff is not None and tariff.single else "pairwise"

    def confidence_problem(self, alpha: float) -> Problem:
        if self.bootstrap is None:
            return self._eased(finite_sample_slack(self.problem.screens, self.formulation, alpha))
        if alpha * (DRAWS + 1) < 2:
            raise InputError(
                f"{DRAWS} draws cannot resolve alpha={alpha:g}. Use 0.001 or more, or method='finite-sample'."
            )
        return self._eased(self.bootstrap.slack(alpha))

    def specification_test(self, settings: Settings) -> SpecificationTest:
        """The least level at which the confidence set is proved empty."""
        slack: Callable[[float], Floats]
        pvalue: Callable[[float], float]
        if self.bootstrap is not None:
            slack, pvalue, largest = self.bootstrap.allowance, self.bootstrap.pvalue, 6.0
        else:
            slack, pvalue, largest = self._finite_slack, lambda t: math.exp(-t), 20.0
        if Search(self.problem, replace(settings, time_limit=settings.seconds / 4)).find_point():
            return SpecificationTest(1.0, self.method)
        empty_at, _, _, unfinished = threshold(lambda t: self._eased(slack(t)), largest, 9, settings)
        if unfinished:
            warn(
                "The test's search was cut short, so its p-value is only an upper bound. Fit with a higher time_limit."
            )
        return SpecificationTest(pvalue(empty_at) if empty_at else 1.0, self.method)

    def _finite_slack(self, log_odds: float) -> Floats:
        return finite_sample_slack(self.problem.screens, self.formulation, math.exp(-log_odds))

    def _eased(self, slack: Floats) -> Problem:
        return replace(self.problem, screen_slack=slack)


def _clusters(source: Source, cluster: Cluster) -> Ints | None:
    if cluster is None:
        return None
    codes, labels = source.groups(cluster, "cluster")
    if len(labels) < 2:
        raise InputError("cluster has one value, so the bootstrap has nothing to resample. Use a finer one.")
    if len(labels) < _FEW_CLUSTERS:
        warn(f"With {len(labels)} clusters the bootstrap is rough; it is meant for {_FEW_CLUSTERS} or more.")
    return codes
