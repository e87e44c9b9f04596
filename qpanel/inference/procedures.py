"""Which method serves which request, and the two things that a method gives: a set and a test."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np

from qpanel import arguments
from qpanel._typing import Floats, Ints
from qpanel.data.source import Groups, Source
from qpanel.errors import InputError, brief, warn
from qpanel.inference.bootstrap import DRAWS, Bootstrap
from qpanel.inference.finite_sample import finite_sample_slack
from qpanel.inference.student import Student
from qpanel.search.anytime import Search
from qpanel.search.emptiness import threshold
from qpanel.search.problem import Problem, Settings
from qpanel.search.request import Request
from qpanel.search.target import Target
from qpanel.sets.polyhedron import Polyhedron

Cluster: TypeAlias = Groups | None
_FEW_CLUSTERS = 30
_LEAST_PVALUE = 1e-9


@dataclass(frozen=True)
class SpecificationTest:
    """A test of the hypothesis that some coefficient in the region satisfies the moment inequalities."""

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


def check_method(method: str, seed: int) -> None:
    arguments.choice(method, "method", ("bootstrap", "finite-sample"))
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number of 0 or more, not {brief(seed)}.")


def refuse_population() -> InputError:
    return InputError(
        "A population law has no sampling noise, so it has no confidence set or test: its set is the answer. "
        "If the rows are a sample, build the model with population=False."
    )


class Inference:
    """One method on one fit. `reference` holds the coefficients of a point near the set."""

    def __init__(
        self, request: Request, target: Target, reference: Floats, method: str, seed: int, cluster: Cluster
    ) -> None:
        panel = request.design.panel
        if panel.population:
            raise refuse_population()
        if method == "finite-sample" and (cluster is not None or panel.is_weighted):
            raise InputError(
                "The finite-sample bound is proved for independent units of equal weight, so it covers neither "
                "sampling weights nor clusters. Use method='bootstrap'."
            )
        clusters = _clusters(request.source, cluster)
        if method == "finite-sample":
            target = request.for_finite_samples().target()
        elif clusters is not None:  # folds and contrasts go by cluster too
            target = request.clustered(clusters).target()
        self.method: str = method
        self.target: Target = replace(target, slack=0.0)
        self.problem: Problem = target.inference_problem()
        self.students: list[Student] = [Student(part) for part in self.problem.inequalities if not part.is_spare]
        self.bootstrap: Bootstrap | None = None
        if method == "bootstrap" and self.problem.screens:
            point = target.formulation.space.locate(reference)
            self.bootstrap = Bootstrap.of(self.problem, target.formulation, point, seed)

    @property
    def inequalities(self) -> list[str]:
        """The kinds of inequality that the set rests on."""
        kinds = ["shortfall"] if self.students else []
        for screen in self.problem.screens[:1]:
            kinds.append("crossing" if screen.tariff is not None and screen.tariff.single else "pairwise")
        return kinds

    def share_of(self, alpha: float) -> float:
        """The cells and each `Shortfall` share alpha equally."""
        return alpha / max(len(self.students) + bool(self.problem.screens), 1)

    def confidence_problem(self, alpha: float) -> Problem:
        if self.bootstrap is not None and alpha * (DRAWS + 1) < 2:
            raise InputError(
                f"{DRAWS} draws cannot resolve alpha={alpha:g}. Use 0.001 or more, or method='finite-sample'."
            )
        return self._eased(alpha, by_corner=True)

    def specification_test(self, settings: Settings) -> SpecificationTest:
        """The least level at which the confidence set is proved empty."""
        if Search(self.problem, replace(settings, time_limit=settings.seconds / 4)).find_point():
            return SpecificationTest(1.0, self.method)
        least = _LEAST_PVALUE if self.bootstrap is None else 1 / (self.share_of(1.0) * (DRAWS + 1))
        empty_at, _, _, unfinished = threshold(
            lambda surprise: self._eased(math.exp(-surprise), by_corner=False), -math.log(least), 9, settings
        )
        if unfinished:
            warn(
                "The test's search was cut short, so its p-value is only an upper bound. Fit with a higher time_limit."
            )
        return SpecificationTest(math.exp(-empty_at), self.method)

    def _eased(self, alpha: float, *, by_corner: bool) -> Problem:
        problem, share = self.problem, self.share_of(alpha)
        cuts = Polyhedron.whole(problem.space.dimension)
        for student in self.students:
            cuts &= student.rows(share)
        if self.bootstrap is not None:
            noise = self.bootstrap.slack(share) if by_corner else self.bootstrap.slack_everywhere(share)
        elif problem.screens:
            noise = finite_sample_slack(problem.screens, self.target.formulation, share)
        else:
            noise = np.zeros(0)
        # A small cell keeps the slack that it has in the estimate, so that the estimate stays inside.
        return replace(problem, screen_slack=np.maximum(noise, problem.screen_slack), eased_rows=cuts)


def _clusters(source: Source, cluster: Cluster) -> Ints | None:
    if cluster is None:
        return None
    codes, labels = source.groups(cluster, "cluster")
    if len(labels) < 2:
        raise InputError("cluster has one value, so the bootstrap has nothing to resample. Use a finer one.")
    if len(labels) < _FEW_CLUSTERS:
        warn(f"With {len(labels)} clusters the bootstrap is rough; it is meant for {_FEW_CLUSTERS} or more.")
    return codes if len(labels) < len(codes) else None
