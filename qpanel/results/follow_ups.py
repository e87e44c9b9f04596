"""Further searches that start from a fit: its confidence set, its conflict, its cascade and its single quantiles."""

from dataclasses import replace

import numpy as np
import pandas as pd

from qpanel._typing import Floats
from qpanel.criteria.loading import LoadingDual
from qpanel.errors import InputError
from qpanel.inference.procedures import Inference
from qpanel.results import interval_notes, notes
from qpanel.results.evaluation import CASCADE
from qpanel.results.fitting import Fit, run_fit, search_fit
from qpanel.results.record import Conflict
from qpanel.results.widening import reaches_further, widened
from qpanel.search.anytime import Search
from qpanel.search.emptiness import least_slack
from qpanel.search.target import Target
from qpanel.sets.polyhedron import Polyhedron
from qpanel.sets.space import in_units

_CONFIDENCE_TOL = 0.01  # its outer bounds are what is reported, so a finer search only narrows them a little


def confidence_fit(fit: Fit, inference: Inference, alpha: float) -> Fit:
    target, partition = inference.target, inference.target.formulation.partition
    clusters = target.formulation.design.panel.clusters
    facts = replace(
        fit.record.facts,
        kind="outer",
        alpha=alpha,
        slack=0.0,
        solver="closed form",
        criterion=" & ".join(kind.capitalize() for kind in inference.inequalities) or fit.record.facts.criterion,
        min_size=min((len(cell.rows) for cell in partition.cells), default=fit.record.facts.n_units),
        tol=max(fit.settings.tol, _CONFIDENCE_TOL),
        notes=notes.describe_fit(target),
        cluster=clusters.name if clusters else "",
        n_clusters=clusters.count if clusters else None,
    )
    settings = replace(fit.settings, tol=facts.tol)
    found = search_fit(fit.request, target, settings, inference.confidence_problem(alpha), facts)
    added = interval_notes.describe(inference, found.record, reaches_further(fit.record, found.record))
    facts = replace(found.record.facts, notes=found.record.facts.notes + added)
    return replace(found, record=widened(replace(found.record, facts=facts), fit.record))


def explain_emptiness(fit: Fit) -> tuple[Conflict, Floats | None]:
    """Why a certified set is empty, and a point that fits at the least slack."""
    assert fit.search is not None
    settings = replace(fit.settings.as_one_step(), time_limit=min(fit.settings.seconds, 20))
    slack, point = least_slack(fit.search.tree.problem, settings)
    cells, law = fit.record.cells, fit.record.facts.law
    blamed = [cells.iloc[number] for number, _ in fit.search.tree.blame.most_common()]
    labels = [
        f"{cell['cell'] if cell['size'] >= 5 or law == 'population' else 'cell ' + str(cell.name)} "
        f"in periods {cell['periods']}"
        for cell in blamed
    ]
    has_region = bool(fit.request.region)
    within_pairs = Search(fit.target.inference_problem(), settings).find_point() is False
    return Conflict(
        slack, within_pairs, notes.describe_empty(fit.target, labels, slack, has_region, within_pairs)
    ), point


def cascade(fit: Fit) -> pd.DataFrame:
    """The outer bounds that remain after each stage."""
    space, rows = fit.record.bracket.space, {}
    settings = replace(fit.settings.as_one_step(), tol=max(fit.settings.tol, _CONFIDENCE_TOL))
    lower, upper = np.full(space.dimension, -np.inf), np.full(space.dimension, np.inf)
    for stage, criterion in CASCADE.items():
        problem = fit.target.under(criterion).problem
        assert problem is not None
        search = Search(problem, settings)
        search.run(everything=False)
        for j in space.main:
            # Each stage lies within the last, which helps where a search ran out of time.
            low, high = (in_units(end, space.units[j]) for end in search.ranges[j].values()[:2])
            lower[j], upper[j] = np.maximum(lower[j], low), np.minimum(upper[j], high)
            if fit.target.convex_bins:  # the fit relaxed its bins, so no earlier stage is shown as narrower
                lower[j], upper[j] = (
                    np.fmin(lower[j], fit.record.ends.iloc[j, 0]),
                    np.fmax(upper[j], fit.record.ends.iloc[j, 1]),
                )
            rows[space.names[j], stage] = [lower[j], upper[j], search.status([search.ranges[j]])]
    for j in space.main:
        rows[space.names[j], "full"] = [*fit.record.ends.iloc[j, :2], fit.record.facts.status]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["lower", "upper", "status"])
    table.index = pd.MultiIndex.from_tuples(table.index, names=["coefficient", "stage"])
    return table.loc[[space.names[j] for j in space.main]]


def single_quantile_fits(fit: Fit) -> list[Fit]:
    """The base criterion at each quantile of a loading fit, on the same cells and with no region."""
    criterion, formulation = fit.target.criterion, fit.target.formulation
    if not isinstance(criterion, LoadingDual):
        raise InputError("Only a fit with criterion=LoadingDual() has single-quantile sets to compare with.")
    fits = []
    for level in fit.record.facts.quantiles:
        single = criterion.base.formulate(formulation.design, formulation.partition, (level,))
        target = Target(criterion.base, single, Polyhedron.whole(single.space.dimension), fit.target.slack)
        request = replace(fit.request, q=level, criterion=criterion.base, region=None)
        fits.append(run_fit(request, target, fit.settings.as_one_step()))
    return fits
