"""One recipe on one design: its estimates at once, and their errors when they are first read."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qpanel import clock, threads
from qpanel._typing import Floats
from qpanel.data.model_data import ModelData
from qpanel.data.specification import describe_table, specification_of
from qpanel.errors import NotOfThisResult, warn
from qpanel.estimates import cautions
from qpanel.estimates.errors.base import StandardErrors
from qpanel.estimates.errors.leverage import Leverages
from qpanel.estimates.errors.uncertainty import Uncertainty
from qpanel.estimates.facts import EstimateFacts
from qpanel.estimates.first_stage import cautions_on_instruments, first_stage_statistics
from qpanel.estimates.fitted import FittedRows
from qpanel.estimates.methods.base import Caution
from qpanel.estimates.recipe import TOLERATED_GAPS, Recipe
from qpanel.estimates.sample import Sample
from qpanel.estimates.solution import Solution
from qpanel.output.shown_estimate import IGNORES_FEEDBACK

_ACCURACY = 1e-9  # of the loss; enough for five digits of a slope


class Estimation:
    """The estimates and errors that a result reads, in the user's units."""

    @threads.one_thread()
    def __init__(
        self, data: ModelData, recipe: Recipe, standard_errors: StandardErrors, progress: bool | str
    ) -> None:
        recipe.check(data.panel)
        standard_errors.check(data.panel)
        self.data = data
        self.recipe = recipe
        self.standard_errors = standard_errors
        self._progress = progress

        design = data.design
        sample = Sample.of(design)
        with self._showing_progress("Estimating"):
            first_stage = first_stage_statistics(data.panel, sample)
            self.solution = recipe.solve(sample, _ACCURACY)
        # A row for each quantile, and then for any location and scale.
        self.estimates: Floats = self.solution.stacked * design.coefficient_units
        self.facts = _facts_of(data, recipe, self.solution, first_stage)
        self.cautions = cautions_on_instruments(data.panel, first_stage)
        self.cautions += self._cautions_on_estimates()
        _issue_warnings(self.cautions)

    @cached_property
    @threads.one_thread()
    def uncertainty(self) -> Uncertainty:
        """The errors of all estimates.

        The first reading measures them, and issues their warnings. A coefficient that is not
        determined, or that rests on one cluster, gets degrees of NaN.
        """
        design = self.data.design
        solution = self.solution
        leverages = Leverages(solution.regressions, design.panel)
        with self._showing_progress("Standard errors"):
            measured = self.standard_errors.measure(design, self.recipe, solution, leverages)

        has_error = solution.is_determined & ~leverages.rests_on_one_cluster
        on_clusters = cautions.on_few_clusters(
            design.panel,
            leverages,
            solution.is_determined,
            are_corrected=self.standard_errors.allows_for_few_clusters,
            has_jackknife=self.recipe.jackknife,
        )
        uncertainty = replace(
            measured.in_units(np.resize(design.coefficient_units, self.estimates.size)),
            degrees=np.where(has_error, measured.degrees, np.nan),
            cautions=on_clusters + measured.cautions,
        )
        _issue_warnings(uncertainty.cautions)
        return uncertainty

    @cached_property
    @threads.one_thread()
    def goodness(self) -> list[dict[str, float]]:
        """The measure of fit at each quantile, or of the mean."""
        quantiles = self.recipe.quantiles
        if not quantiles:
            return [self.solution.goodness(0, None)]
        return [self.solution.goodness(place, q) for place, q in enumerate(quantiles)]

    def fitted_rows(self, place: int) -> FittedRows:
        """Return the fit of each row, at the quantile whose position is `place`."""
        return FittedRows(self.data, self.facts, self.solution, place)

    def _showing_progress(self, label: str) -> contextlib.AbstractContextManager[None]:
        """Show the seconds that have passed, if the effects need iterations, which move the bar."""
        effects = self.data.panel.all_effects
        if effects is None or not effects.is_iterative:
            return contextlib.nullcontext()
        return clock.running(math.inf, self._progress, label)

    def _cautions_on_estimates(self) -> list[Caution]:
        solution = self.solution
        panel = self.data.panel
        found = cautions.on_missing_estimates(self.data.design, self.recipe, solution.is_determined)
        found += self.recipe.cautions(panel, solution)
        if self.recipe.method.keeps_single_units and panel.single_units:
            text = (
                "This method would use the units that are seen once, but their rows could not be "
                "read, so they are left out. Look there for missing clusters or infinite values."
            )
            found.append(Caution(text))
        has_converged = solution.gap <= TOLERATED_GAPS * _ACCURACY  # a gap of NaN has not
        if not has_converged:
            excess = f"the loss may exceed the least by {solution.gap:.1e} of itself"
            found.append(Caution(f"The solver did not converge: {excess}."))
        return found


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadedEstimation:
    """What a result reads of an `Estimation`, when it comes from a file and so has no rows."""

    facts: EstimateFacts
    estimates: Floats
    goodness: list[dict[str, float]]
    cautions: list[Caution]
    uncertainty: Uncertainty

    def fitted_rows(self, place: int) -> FittedRows:
        raise NotOfThisResult(
            "A loaded estimate holds no data, so it has no fitted values, residuals, unit effects "
            "or predictions. Estimate the model again."
        )


AnyEstimation = Estimation | LoadedEstimation


def _issue_warnings(found: list[Caution]) -> None:
    for caution in found:
        if caution.is_warning:
            warn(caution.text)


def _facts_of(
    data: ModelData, recipe: Recipe, solution: Solution, first_stage: dict[str, float]
) -> EstimateFacts:
    panel = data.panel
    table = data.source.table
    method = recipe.method
    specification = specification_of(panel)
    model_notes = list(specification.notes)
    if panel.predetermined:
        model_notes.append(IGNORES_FEEDBACK)
    if panel.traits:
        model_notes.append(
            "The traits in condition_on serve the bounds, and play no part in an estimate."
        )
    return EstimateFacts(
        outcome=panel.outcome,
        entity="^".join(table.entity),
        time=table.time or "",
        names=list(panel.names),
        n_regressors=panel.n_regressors,
        has_intercept=panel.has_intercept,
        quantiles=list(recipe.quantiles),
        has_location_and_scale=solution.location is not None,
        method=method.name,
        label=recipe.label,
        credit=method.credit,
        assumption_in_brief=method.assumption_in_brief,
        is_for_unit_quantile=method.is_for_unit_quantile,
        unit_effects=method.unit_effects,
        instruments=list(panel.instruments.names) if panel.instruments else [],
        first_stage=first_stage,
        method_notes=recipe.describe(panel),
        model_notes=model_notes + describe_table(panel, by_row=True),
        solver=method.describe_solver(solution),
        specification=specification,
        nobs=len(panel.y),
        n_units=panel.n_units,
        n_periods=len(panel.periods),
        typical_length=panel.typical_length,
        cluster=panel.clusters.name if panel.clusters else "",
        n_clusters=panel.n_clusters,
    )
