"""The model: it wires the steps together and computes nothing."""

import copy
import inspect
import sys
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, cast, overload

import numpy as np
import pandas as pd

from qpanel import arguments, threads
from qpanel._typing import Floats
from qpanel.bounds.cells.partition import Cells
from qpanel.bounds.criteria.intersection import Criteria
from qpanel.bounds.diagnostics.report import Diagnostics
from qpanel.bounds.fitting.fit import run_fit
from qpanel.bounds.fitting.follow_ups import DependenceCurve, FollowUps
from qpanel.bounds.fitting.region import Region, copy_region
from qpanel.bounds.fitting.request import Request
from qpanel.bounds.loadings.criterion import has_loadings, stacking_and_tests
from qpanel.bounds.results.evaluation import Evaluation
from qpanel.bounds.results.result import SetResult, follow_ups_of
from qpanel.bounds.results.sensitivity import Sensitivity
from qpanel.bounds.results.series import ResultSeries
from qpanel.bounds.search.problem import Settings
from qpanel.bounds.sets.space import Coefficients, Space
from qpanel.bounds.shortfall.criterion import with_own_learners
from qpanel.data.formulas.formula import Equation
from qpanel.data.model_data import read_model_data, read_with_single_units
from qpanel.data.reading import Roles
from qpanel.data.source import Groups, Source
from qpanel.data.table import Names, Table
from qpanel.errors import InputError, UnknownKeyword, suggest, warn
from qpanel.estimates.errors.choice import ErrorOptions
from qpanel.estimates.estimation import Estimation
from qpanel.estimates.methods import build_method, is_option
from qpanel.estimates.methods.mean import InstrumentedMean, Mean
from qpanel.estimates.recipe import Recipe
from qpanel.estimates.result import PointResult
from qpanel.estimates.series import PointSeries
from qpanel.estimates.slopes import Slopes

Quantile = float | Sequence[float]
_USUAL_CORRELATIONS = tuple(tenths / 10 for tenths in range(11))


class PanelQuantileModel:
    """The model `Q_q(y_t | x_1, ..., x_T, A) = x_t'b + A`, with a free effect `A` for each unit.

    Parameters
    ----------
    data
        A long pandas or polars table. It is never changed.
    outcome, regressors
        Column names. Text and categorical regressors become dummies.
    entity, time
        The unit's column or columns, and the period's. A two-level index supplies those left out.
        Without `time`, a unit is a group whose members have no order, such as siblings.
    time_effects
        Add a dummy for each period but the first, after the other regressors.
    weights
        A column of sampling weights, or of a law's probabilities. Where it differs within a unit,
        estimates take it by row, and the bounds use each unit's mean.
    condition_on
        Time-invariant traits, discrete or continuous, that may explain the effect and so narrow the
        bounds. They must not be computed from outcomes.
    cluster
        Groups of units that may be dependent, such as states: column names, or values with one
        entry a row or a unit. The cells' sizes, the folds and every interval then go by cluster.
    population
        The weighted rows are the law itself: cells are exact paths, and there are no confidence
        sets.
    exogeneity
        `"strict"`, or `"predetermined"` if all regressors may respond to earlier errors.
    predetermined
        The regressors that may, while the others stay strictly exogenous. A lag of the outcome
        always counts.
    absorb
        Further effects, which are not reported: `"year"`, `"state^year"` for crossed factors,
        `"id[year]"` for each unit's own trend, or a sum of such.
    missing
        `"drop"` leaves out rows with a missing value; `"raise"` refuses them.
    endogenous, instruments
        Regressors that may be related to the errors, and the columns that stand in for them. They
        are for `estimate(method="powell")` and `estimate_mean()`.

    Examples
    --------
    >>> import qpanel as qp
    >>> data = qp.datasets.load_wage_panel()
    >>> regressors = ["union", "married"]
    >>> model = qp.PanelQuantileModel(data, "lwage", regressors, "nr", "year", time_effects=True)
    >>> model.param_names[:3]
    ['union', 'married', 'year[T.1981]']
    """

    def __init__(
        self,
        data: Any,
        outcome: Hashable,
        regressors: Names,
        entity: Names | None = None,
        time: Hashable | None = None,
        *,
        time_effects: bool = False,
        weights: Hashable | None = None,
        condition_on: Groups | None = None,
        cluster: Groups | None = None,
        population: bool = False,
        exogeneity: str = "strict",
        predetermined: Names | None = None,
        absorb: str | Sequence[str] | None = None,
        missing: str = "drop",
        endogenous: Names | None = None,
        instruments: Names | None = None,
        **unknown: Any,
    ) -> None:
        _refuse_keywords("__init__", unknown)
        arguments.choice(exogeneity, "exogeneity", ("strict", "predetermined"))
        for name, flag in (("time_effects", time_effects), ("population", population)):
            if not isinstance(flag, bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {flag!r}.")
        if isinstance(outcome, Equation):  # from `from_formula`
            equation = outcome
        else:
            equation = Equation.from_columns(outcome, regressors, time_effects)
        equation = equation.with_instruments(endogenous, instruments)
        roles = Roles(
            weights=weights,
            traits=condition_on,
            absorb=absorb,
            predetermined=predetermined,
            is_all_predetermined=exogeneity == "predetermined",
            missing=missing,
            population=population,
        )
        self._data = read_model_data(Table(data, entity, time), equation, roles, cluster)
        self._design = self._data.design
        self._data_with_single_units = None
        if self._data.panel.single_units and not population:
            table = Table(data, entity, time)
            self._data_with_single_units = read_with_single_units(table, equation, roles, cluster)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        entity: Names | None = None,
        time: Hashable | None = None,
        **keywords: Any,
    ) -> "PanelQuantileModel":
        """Build the model from a formula such as `"lwage ~ union + np.log(hours) + TimeEffects"`.

        Parameters
        ----------
        formula
            `TimeEffects` adds period dummies. `EntityEffects` and an intercept change nothing,
            since the effect is always there. Absorbed effects follow a bar, as in `"y ~ x |
            state^year"`. `lag(x, k)` is the same unit's value `k` periods earlier. Functions may
            come from the caller's namespace. Instruments are written `"y ~ w + [x ~ z]"` or
            `"y ~ w | year | x ~ z"`.
        data, entity, time, **keywords
            As for `PanelQuantileModel`.

        Returns
        -------
        PanelQuantileModel

        Examples
        --------
        >>> import qpanel as qp
        >>> data = qp.datasets.load_airfare()
        >>> qp.PanelQuantileModel.from_formula("lfare ~ concen + TimeEffects", data, "id", "year")
        <PanelQuantileModel: lfare ~ concen + TimeEffects; 1,149 units, 4 periods>
        """
        caller = sys._getframe(1)
        time_effects = arguments.flag(keywords.get("time_effects"), "time_effects")
        equation = Equation.parse(formula, time_effects, {**caller.f_globals, **caller.f_locals})
        return cls(data, equation, (), entity, time, **keywords)

    @property
    def param_names(self) -> list[str]:
        """The coefficients. `"b1"`, `"b2"`, ... also name them by position."""
        return list(self._design.panel.names)

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return len(self._design.y)

    @overload
    def fit(self, q: float = ..., **keywords: Any) -> SetResult: ...

    @overload
    def fit(self, q: Sequence[float] | Floats, **keywords: Any) -> SetResult | ResultSeries: ...

    def fit(
        self,
        q: Quantile | Floats = 0.5,
        *,
        criterion: Criteria | None = None,
        cells: str | Cells = "auto",
        region: Region = None,
        slack: float = 0.0,
        max_correlation: float = 1.0,
        focus: str | Sequence[str] | None = None,
        tol: float = 1e-3,
        time_limit: float | None = 60,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
        **unknown: Any,
    ) -> SetResult | ResultSeries:
        """Find the set of coefficients that fit at quantile `q`.

        Parameters
        ----------
        q
            The quantile, between 0 and 1. A list gives a series, as `fit_quantiles` does; but with
            `LoadingDual` it gives the one set of the model that joins those quantiles.
        criterion
            One criterion, or a list for the points that pass all of them. By default `FiniteDual`
            for a law and wherever it is sharp at once, and otherwise `Shortfall` together with the
            cells that are quick.
        cells
            `"auto"`, `"paths"` for the paper's exact paths, or a `Cells`.
        region
            `{name: (low, high)}`, a SciPy `LinearConstraint`, or a list of those. Equal ends fix a
            coefficient, and `None` leaves an end open.
        slack
            The share of each cell that may misfit.
        max_correlation
            An assumed bound, from 0 to 1, on the correlation between the signs of a unit's errors
            in two periods. At 1 this is the paper's model, and at 0 it holds if the errors are
            independent over time.
        focus
            The coefficients on which to spend time, and to which `status` refers. By default, all
            but the time effects. The others keep valid bounds.
        tol
            The search stops once each bound is known to this share of its coefficient's width.
        time_limit
            Seconds after which a search stops, in this call and in each later one on its result;
            set-up is never cut. Then, or on Ctrl-C, the valid bracket found so far is returned with
            a warning. A search that need never finish ends once it stops gaining, unless this is
            `None`.
        n_jobs
            Workers for the cells' programs, through joblib: -1 is all cores, and `None` leaves it
            to the enclosing `joblib.parallel_config`. The result does not depend on it.
        progress
            Whether to show a bar; `"auto"` shows one on long work in a terminal or a notebook.

        Returns
        -------
        SetResult or ResultSeries

        Examples
        --------
        The paper's running example, whose set is [-1, 1]:

        >>> import qpanel as qp
        >>> qp.simulation.two_points().model().fit(q=0.5).project("x1")
        x1: [-1, 1]
        """
        _refuse_keywords("fit", unknown)
        settings = Settings(tol, time_limit, n_jobs, progress)

        def fit_at(quantile: Quantile) -> SetResult:
            request = replace(
                self._request(quantile, criterion, cells),
                region=copy_region(region),
                slack=_slack(slack),
                max_correlation=max_correlation,
            )
            with settings.running():
                target = request.target()
                focused = _focused_columns(focus, target.formulation.space)
                fit = run_fit(request, target, replace(settings, focus=focused))
            return SetResult(FollowUps(fit.record, fit))

        if not pd.api.types.is_list_like(q) or has_loadings(criterion):
            return fit_at(cast(Quantile, q))
        return _series(((one, fit_at(one)) for one in _sorted_quantiles(q, "q")), "q")

    @overload
    def estimate(self, q: float = ..., method: str = ..., **keywords: Any) -> PointResult: ...

    @overload
    def estimate(
        self, q: Sequence[float] | Floats, method: str = ..., **keywords: Any
    ) -> PointSeries: ...

    def estimate(
        self,
        q: Quantile | Floats = 0.5,
        method: str = "koenker",
        *,
        penalty: float = 0,
        shared_effects: bool = False,
        bandwidth: float | None = None,
        jackknife: bool = False,
        cov_type: str | None = None,
        also_cluster: Hashable | None = None,
        small_sample: bool = True,
        draws: int | None = None,
        seed: int = 0,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
        **unknown: Any,
    ) -> PointResult | PointSeries:
        """A point estimate of the slopes at quantile `q`. It assumes more than `fit` does.

        Parameters
        ----------
        q
            The quantile, or a list of them for a series.
        method
            Four methods ask how a given unit's quantile moves, and are biased in a short panel.
            `"koenker"` fits an effect for each unit. `"canay"` takes the effects from a within
            regression. `"moments"` is the location-scale model of Machado and Santos Silva.
            `"mundlak"` puts the regressors' unit means in the effect's place. Two ask how the
            population's quantile moves, and need no long panel: `"unconditional"`, and `"powell"`,
            which takes instruments. `"pooled"` has a constant and no unit effects.
        penalty
            For `"koenker"`, the weight on the sum of the effects' absolute values. It shrinks them.
        shared_effects
            For `"koenker"` at several quantiles, whether a unit has one effect for all of them.
        bandwidth
            In the outcome's units: that of the density for `"unconditional"`, and that of the
            smoothing for `"powell"`. By default each follows from the outcome's spread.
        jackknife
            Whether to lessen the bias with the half-panel jackknife. The time effects then have no
            estimate.
        cov_type
            `"clustered"`, the default, is by unit or by the model's clusters. `"two-way"` is by
            period too. `"driscoll-kraay"` allows for common shocks that persist. `"bootstrap"`
            resamples the clusters.
        also_cluster
            The column for two-way clustering, in place of the period. It selects `"two-way"`.
        small_sample
            `False` drops the correction for each cluster's leverage, and counts all clusters in
            the degrees of freedom, as Stata does.
        draws, seed
            For the bootstrap, which `draws` selects. It has 200 draws by default.
        n_jobs
            Workers for the bootstrap, through joblib. The result does not depend on it.
        progress
            As for `fit`.

        Returns
        -------
        PointResult or PointSeries

        Examples
        --------
        >>> import qpanel as qp
        >>> data = qp.datasets.load_crime()
        >>> formula = "lcrmrte ~ lprbarr + lprbconv + lprbpris + lavgsen + lpolpc + TimeEffects"
        >>> model = qp.PanelQuantileModel.from_formula(formula, data, "county", "year")
        >>> round(float(model.estimate(0.5).params["lprbarr"]), 3)
        -0.367
        """
        # A method's options are its own business, so any that some method has are passed on.
        options = {name: unknown.pop(name) for name in list(unknown) if is_option(name)}
        _refuse_keywords("estimate", unknown)
        if arguments.number(penalty, "penalty") != 0:
            options["penalty"] = penalty
        if arguments.flag(shared_effects, "shared_effects"):
            options["shared_effects"] = True
        if bandwidth is not None:
            options["bandwidth"] = bandwidth
        recipe = Recipe(
            method=build_method(method, options),
            quantiles=tuple(_sorted_quantiles(q, "q")),
            jackknife=arguments.flag(jackknife, "jackknife"),
        )
        error_options = ErrorOptions(
            cov_type=cov_type,
            also_cluster=also_cluster,
            small_sample=small_sample,
            draws=draws,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        estimation = self._estimation(recipe, error_options)
        if arguments.is_number(q):
            return PointResult(Slopes.at_quantile(estimation, 0))
        return PointSeries(estimation)

    def estimate_mean(
        self,
        *,
        cov_type: str | None = None,
        also_cluster: Hashable | None = None,
        small_sample: bool = True,
        draws: int | None = None,
        seed: int = 0,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
        **unknown: Any,
    ) -> PointResult:
        """The within regression on the same rows; with instruments, by two-stage least squares.

        Parameters
        ----------
        cov_type, also_cluster, small_sample, draws, seed, n_jobs, progress
            As for `estimate`.

        Returns
        -------
        PointResult

        Examples
        --------
        >>> import qpanel as qp
        >>> data = qp.datasets.load_airfare()
        >>> model = qp.PanelQuantileModel.from_formula("lfare ~ concen | year", data, "id", "year")
        >>> round(float(model.estimate_mean().params["concen"]), 3)
        0.169
        """
        _refuse_keywords("estimate_mean", unknown)
        method = Mean() if self._data.panel.instruments is None else InstrumentedMean()
        error_options = ErrorOptions(
            cov_type=cov_type,
            also_cluster=also_cluster,
            small_sample=small_sample,
            draws=draws,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        estimation = self._estimation(Recipe(method, quantiles=()), error_options)
        return PointResult(Slopes.of_mean(estimation))

    @threads.one_thread()
    def evaluate(
        self,
        b: Coefficients,
        q: Quantile = 0.5,
        *,
        criterion: Criteria | None = None,
        cells: str | Cells = "auto",
        max_correlation: float = 1.0,
        **unknown: Any,
    ) -> Evaluation:
        """Test whether one value of the coefficients is in the set that `fit` would give.

        Parameters
        ----------
        b
            A list in the order of `param_names`, or a dict by name.
        q, criterion, cells, max_correlation
            As for `fit`.

        Returns
        -------
        Evaluation

        Examples
        --------
        >>> import qpanel as qp
        >>> outside = qp.simulation.two_points().model().evaluate([1.5])
        >>> outside.feasible, round(outside.value, 6), outside.certificate.verify()
        (False, -0.125, True)
        """
        _refuse_keywords("evaluate", unknown)
        target = replace(
            self._request(q, criterion, cells), max_correlation=max_correlation
        ).target()
        return Evaluation(target, target.formulation.space.point_at(b))

    def fit_quantiles(self, quantiles: Sequence[float], **keywords: Any) -> ResultSeries:
        """Fit each quantile on its own, with its own unit effects.

        Parameters
        ----------
        quantiles
            Each between 0 and 1.
        **keywords
            As for `fit`.

        Returns
        -------
        ResultSeries
            By quantile. Its `plot()` is a band.
        """
        _refuse_taken("fit_quantiles", "q", "quantiles", keywords)
        fits = ((q, self.fit(q, **keywords)) for q in _sorted_quantiles(quantiles, "quantiles"))
        return _series(fits, "q")

    def fit_sequence(
        self,
        criteria: Criteria | Sequence[Criteria] | None = None,
        *,
        cells: str | Cells | Sequence[str | Cells] = "auto",
        **keywords: Any,
    ) -> ResultSeries:
        """Fit a sequence of criteria or of cells, to see the sets nest.

        Parameters
        ----------
        criteria
            A list such as `[Sieve(r) for r in (1, 2, 3)]`, or one criterion for all steps.
        cells
            A list of `Cells`, or one for all steps.
        **keywords
            As for `fit`.

        Returns
        -------
        ResultSeries
            By the name of each step.
        """
        _refuse_taken("fit_sequence", "criterion", "criteria", keywords)
        all_criteria = arguments.as_list(criteria, "criteria")
        all_cells = arguments.as_list(cells, "cells")
        names_cells = len(all_cells) > 1
        if len(all_criteria) == 1:
            all_criteria *= len(all_cells)
        if len(all_cells) == 1:
            all_cells *= len(all_criteria)
        if len(all_criteria) != len(all_cells):
            raise InputError(
                f"Give one cells for all criteria or one for each, not {len(all_cells)} for "
                f"{len(all_criteria)}."
            )

        def steps() -> Iterator[tuple[Hashable, SetResult]]:
            labels = set()
            for step, criterion in enumerate(all_criteria):
                result = self.fit(criterion=criterion, cells=all_cells[step], **keywords)
                label = follow_ups_of(result).record.facts.criterion
                if names_cells:
                    label += f", {len(result.cells)} cells"
                if label in labels:
                    label += f" (step {step + 1})"
                labels.add(label)
                yield label, result

        return _series(steps(), "step")

    def fit_by_periods(self, periods: Sequence[int] | None = None, **keywords: Any) -> ResultSeries:
        """Fit the first `T` periods, for several `T` (Section 7.1).

        Parameters
        ----------
        periods
            The values of `T`; by default from two to all.
        **keywords
            As for `fit`.

        Returns
        -------
        ResultSeries
            By `T`.
        """
        panel = self._design.panel
        if panel.order_doubt:
            raise InputError(
                f"Sets by number of periods need the order of time. {panel.order_doubt}"
            )
        if periods is None:
            periods = range(2, len(panel.periods) + 1)
        counts = sorted(arguments.numbers(arguments.as_list(periods, "periods"), "periods").flat)
        fits = ((int(count), self._first_periods(count).fit(**keywords)) for count in counts)
        return _series(fits, "periods")

    def sensitivity(
        self,
        name: str,
        q: float = 0.5,
        correlations: Sequence[float] | None = None,
        *,
        criterion: Criteria | None = None,
        cells: str | Cells = "auto",
        region: Region = None,
        slack: float = 0.0,
        focus: str | Sequence[str] | None = None,
        tol: float = 1e-3,
        time_limit: float | None = 60,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
        **unknown: Any,
    ) -> Sensitivity:
        """One coefficient's set and interval, for each of some bounds on serial dependence.

        Parameters
        ----------
        name
            The coefficient.
        q
            The quantile.
        correlations
            The values of `max_correlation`; by default 0, 0.1, ..., 1.
        criterion, cells, region, slack, focus, tol, time_limit, n_jobs, progress
            As for `fit`, and for each of the fits. `focus` is `name` by default.

        Returns
        -------
        Sensitivity
            A series with `summary()`, `tidy()`, `plot()` and `breakdown()`.
        """
        _refuse_taken("sensitivity", "max_correlation", "correlations", unknown)
        _refuse_keywords("sensitivity", unknown)
        if correlations is None:
            correlations = _USUAL_CORRELATIONS
        given = arguments.as_list(correlations, "correlations")
        bounds = sorted(set(arguments.numbers(given, "correlations").ravel().tolist()))
        if not 0 <= bounds[0] <= bounds[-1] <= 1:
            raise InputError(f"correlations must lie from 0 to 1, not {bounds}.")
        request = replace(
            self._request(q, criterion, cells), region=copy_region(region), slack=_slack(slack)
        )
        curve = DependenceCurve(request, Settings(tol, time_limit, n_jobs, progress))
        column = curve.space.resolve_one(name)
        focused = _focused_columns(name if focus is None else focus, curve.space)
        curve.settings = replace(curve.settings, focus=focused)
        fits = ((bound, SetResult(curve.at(bound))) for bound in bounds)
        return Sensitivity(dict(_series(fits, "max_correlation")), curve, column)

    def diagnostics(self) -> Diagnostics:
        """Why a set is wide: the regressors' rank and directional spread (Sections 2.3 and 7).

        Returns
        -------
        Diagnostics
        """
        self._data.panel.refuse_instruments("The bounds' model")
        return Diagnostics(self._design)

    def __repr__(self) -> str:
        panel = self._design.panel
        terms = list(panel.names[: panel.n_regressors])
        if any(panel.is_time_effect):
            terms.append("TimeEffects")
        formula = f"{panel.outcome} ~ {' + '.join(terms)}"
        if panel.effects:
            formula += f" | {' + '.join(panel.effect_names)}"
        if panel.instruments is not None:
            endogenous = " + ".join(panel.names[j] for j in panel.instruments.endogenous)
            formula += f" | {endogenous} ~ {' + '.join(panel.instruments.names)}"
        periods = f"{len(panel.periods)} periods" if panel.has_time else "no time"
        return f"<PanelQuantileModel: {formula}; {panel.n_units:,} units, {periods}>"

    @property
    def _source(self) -> Source:
        return self._data.source

    def _estimation(self, recipe: Recipe, error_options: ErrorOptions) -> Estimation:
        data = self._data
        if recipe.method.keeps_single_units and self._data_with_single_units is not None:
            data = self._data_with_single_units
        panel = recipe.method.prepare(data.panel)
        if panel is not data.panel:
            data = replace(data, panel=panel)
        standard_errors = error_options.standard_errors(recipe.method, data.panel, data.source)
        return Estimation(data, recipe, standard_errors, error_options.progress)

    def _first_periods(self, n_periods: float) -> "PanelQuantileModel":
        shorter = copy.copy(self)
        shorter._data = self._data.on_first_periods(n_periods)
        shorter._design = shorter._data.design
        return shorter

    def _request(self, q: Quantile, criterion: Criteria | None, cells: str | Cells) -> Request:
        self._data.panel.refuse_instruments("The bounds' model")
        stacking, criteria = stacking_and_tests(criterion, q)
        return Request(
            design=self._design.well_conditioned,
            source=self._source,
            stacking=stacking,
            criteria=None if criteria is None else with_own_learners(criteria),
            cells=cells,
        )


def _sorted_quantiles(given: Any, name: str) -> list[float]:
    return sorted({arguments.quantile(q) for q in arguments.as_list(given, name)})


def _slack(slack: float) -> float:
    if not arguments.is_number(slack) or not 0 <= slack < 1:
        raise InputError(
            f"slack is the share of a cell that may misfit, from 0 to below 1, not {slack!r}."
        )
    return float(slack)


def _focused_columns(focus: str | Sequence[str] | None, space: Space) -> tuple[int, ...]:
    if focus is None:
        return ()
    columns = []
    for name in arguments.as_list(focus, "focus"):
        columns += space.resolve(name)
    return tuple(dict.fromkeys(columns))


def _refuse_keywords(function: str, unknown: dict[str, Any]) -> None:
    """Name the first keyword that one of the model's functions does not take, with a remedy."""
    if not unknown:
        return
    name, value = next(iter(unknown.items()))
    if name in ("tau", "quantile"):
        raise InputError(
            f"The quantile is called q: write {function}(q={value!r}) in place of {name}=."
        )
    remedy = suggest(name, _keywords_of(function))
    if name in _keywords_of("__init__"):
        remedy = "It belongs to the model: pass it to from_formula or PanelQuantileModel."
    raise UnknownKeyword(f"{function}() got an unexpected keyword argument {name!r}. {remedy}")


def _keywords_of(function: str) -> list[str]:
    parameters = inspect.signature(getattr(PanelQuantileModel, function)).parameters
    return [name for name in parameters if name not in ("self", "unknown")]


def _refuse_taken(function: str, keyword: str, argument: str, keywords: dict[str, Any]) -> None:
    """Refuse a keyword of `fit` whose values a series takes as a list, in `argument`."""
    if keyword in keywords:
        place = "third" if function == "sensitivity" else "first"
        raise UnknownKeyword(
            f"{function}() takes no {keyword}=. List the values as its {place} argument, "
            f"{argument}."
        )


def _series(fits: Iterable[tuple[Hashable, SetResult]], by: str) -> ResultSeries:
    """The fits, each made in turn, up to one that is interrupted."""
    results = {}
    for label, result in fits:
        results[label] = result
        if follow_ups_of(result).interrupted:
            warn(f"The series was interrupted at {by} = {label}, and holds no later fit.")
            break
    return ResultSeries(results, by)
