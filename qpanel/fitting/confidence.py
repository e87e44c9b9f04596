"""A fit's confidence sets and its specification test: which inequalities they relax, and the search that follows."""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from qpanel import arguments
from qpanel._typing import Bools
from qpanel.errors import InputError, QPanelWarning, brief, ignoring, warn
from qpanel.fitting import interval_notes, notes
from qpanel.fitting.fit import Fit, facts_of, run_fit, search_fit
from qpanel.fitting.request import Request
from qpanel.fitting.target import Target
from qpanel.inference.procedures import Inference, Noise, SpecificationTest
from qpanel.records import BAD_FIT, Record
from qpanel.sets.polyhedron import Polyhedron
from qpanel.tables.clusters import Clusters
from qpanel.tables.source import Groups

_ROUNDING = 1e-12  # of a change of coordinates
CONFIDENCE_TOL = 0.01  # its outer bounds are what is reported, so a finer search only narrows them a little


@dataclass(frozen=True)
class Procedure:
    """What decides an allowance for noise, apart from its level."""

    method: str = "bootstrap"
    seed: int = 0
    has_own_clusters: bool = False  # in place of the model's
    clusters: Clusters | None = None

    def __post_init__(self) -> None:
        arguments.choice(self.method, "method", ("bootstrap", "finite-sample"))
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"seed must be a whole number of 0 or more, not {brief(self.seed)}.")

    def clustered(self, request: Request, by: Groups) -> "Procedure":
        clusters = request.source.clusters(by)
        if clusters == request.design.panel.clusters:
            return self
        return replace(self, has_own_clusters=True, clusters=clusters)


SharedNoise = dict[Procedure, Noise]  # by fits on the same cells


class Confidence:
    """One procedure on one fit."""

    def __init__(self, fit: Fit, procedure: Procedure, shared: SharedNoise) -> None:
        request = fit.request
        if procedure.has_own_clusters:  # cells, folds and contrasts go by cluster too
            request = replace(request, design=request.design.with_panel(clusters=procedure.clusters))
        if procedure.method == "finite-sample":
            if request.design.panel.counts_as_fewer:
                raise InputError(
                    "The finite-sample bound is proved for independent units of equal weight, so it covers neither "
                    "sampling weights nor clusters. Use method='bootstrap'."
                )
            request = request.for_finite_samples()
        self._fit, self._procedure, self._request = fit, procedure, request
        self._target = fit.target if request is fit.request else request.target()
        self._inference = self._inference_on(self._target, shared.setdefault(procedure, Noise()))

    def set_at(self, alpha: float) -> Fit:
        estimate, inference, target = self._fit.record, self._inference, replace(self._target, slack=0.0)
        settings = replace(self._fit.settings, tol=max(self._fit.settings.tol, CONFIDENCE_TOL))
        near = target.formulation.space.locate(estimate.bracket.space.report(self._fit.reference))
        relaxation = inference.least_relaxation(alpha, near, settings.as_one_step())
        facts = replace(
            facts_of(self._request, self._target, settings, cautions=[]),
            kind="outer",
            alpha=alpha,
            slack=0.0,
            relaxation=relaxation,
            criterion=" & ".join(kind.capitalize() for kind in inference.inequalities) or estimate.facts.criterion,
            notes=estimate.facts.notes if self._request is self._fit.request else notes.describe_fit(self._target),
            details=notes.describe_making(self._target),
        )
        found = search_fit(self._request, target, settings, inference.confidence_problem(alpha, relaxation), facts)
        if relaxation:
            warn(f"{BAD_FIT} See specification_test().")
        if estimate.bracket.outer and not found.record.bracket.outer:
            warn(
                f"The inequalities behind the {facts.level} set exclude every value, so the data reject the model. The "
                "interval is only the estimate, which rests on less. See specification_test()."
            )
        facts = interval_notes.described(inference, found.record, reaches_further(estimate, found.record))
        return replace(found, record=widened(replace(found.record, facts=facts), estimate))

    def specification_test(self) -> SpecificationTest:
        request, target = self._request, self._target
        if request.may_add_shortfall and not target.formulation.partition.exact:
            request = replace(request, use="test")
            if (partition := request.partition()).binned:
                target = request.target(partition)
        if target is self._target and not self._inference.skips_cells:
            return self._inference.specification_test(self._fit.settings.as_one_step())
        return self._inference_on(target, Noise(), for_test=True).specification_test(self._fit.settings.as_one_step())

    def _inference_on(self, target: Target, noise: Noise, *, for_test: bool = False) -> Inference:
        problem, space = target.inference_problem(), target.formulation.space
        if noise.reference is None and len(problem.varying):
            fit = self._unrestricted_fit()
            noise.reference = space.locate(fit.record.bracket.space.report(fit.reference))
        method, seed = self._procedure.method, self._procedure.seed
        return Inference(problem, target.formulation, method=method, seed=seed, noise=noise, for_test=for_test)

    def _unrestricted_fit(self) -> Fit:
        """The fit with no bound on dependence. Noise is measured at its point, the same for every bound."""
        fit = self._fit
        if fit.request.max_correlation == 1:
            return fit
        request, settings = replace(fit.request, max_correlation=1.0), fit.settings.as_one_step()
        with ignoring(QPanelWarning, ".*"):
            return run_fit(
                request, request.rebound(fit.target), replace(settings, tol=max(settings.tol, CONFIDENCE_TOL))
            )


def reaches_further(estimate: Record, confidence: Record) -> Bools:
    """(coefficients, lower and upper): the ends of the estimate that the confidence set lacks."""
    inner, outer = (record.ends[["lower", "upper"]].to_numpy(dtype=float) for record in (estimate, confidence))
    margins = estimate.bracket.margin * estimate.bracket.space.units
    is_held = np.column_stack([outer[:, 0] <= inner[:, 0] + margins, outer[:, 1] >= inner[:, 1] - margins])
    return ~is_held & ~np.isnan(inner)


def widened(confidence: Record, estimate: Record) -> Record:
    """The union of a confidence set and all that the estimate does not exclude.

    It is larger only where the set rests on other inequalities than the fit: those of the finite-sample proof, of other
    clusters, or the pairwise ones beside a looser criterion or a slack.
    """
    further = reaches_further(estimate, confidence)
    if not further.any():
        return confidence
    ends = confidence.ends.copy()
    for side, taken in zip(("lower", "upper"), further.T, strict=True):
        for column, source in ((side, side), (f"{side}_attained", side), (f"{side}_status", f"{side}_status")):
            ends.loc[taken, column] = estimate.ends.loc[taken, source]
    bracket = confidence.bracket
    change = np.linalg.solve(estimate.bracket.space.basis, bracket.space.basis)
    pieces = []
    for piece in estimate.bracket.outer:
        normals = piece.normals @ change
        pieces.append(Polyhedron(np.where(np.abs(normals) > _ROUNDING, normals, 0.0), piece.bounds))
    union = replace(bracket, settled=bracket.settled + pieces, proved=bracket.proved + pieces, overlaps=True)
    return replace(confidence, bracket=union, ends=ends)
