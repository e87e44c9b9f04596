"""The result of a fit."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qpanel import arguments
from qpanel._typing import Floats
from qpanel.data.source import Groups
from qpanel.errors import InputError, brief
from qpanel.inference.procedures import Inference, Procedure, SpecificationTest, check_alpha, refuse_population
from qpanel.results import drawing, follow_ups, influence, plots, saving
from qpanel.results.comparison import LoadingComparison
from qpanel.results.fitting import Fit, stored_ends
from qpanel.results.profiles import Profiler
from qpanel.results.projection import LineProjection, PlaneProjection, format_intervals
from qpanel.results.record import END_COLUMNS, Conflict, Curve, Record
from qpanel.results.summary import Summary, summarise
from qpanel.sets import measures
from qpanel.sets.space import Coefficients, in_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_ALPHA = 0.05


class SetResult:
    """A set of coefficients, with what is proved about it. `PanelQuantileModel.fit` and `load` make one."""

    def __init__(self, record: Record, fit: Fit | None) -> None:
        self._record, self._space, self._fit = record, record.bracket.space, fit
        self._confidence_sets: dict[tuple[float, Procedure], SetResult] = {}
        self._inferences: dict[Procedure, Inference] = {}  # they hold the draws, which serve every level
        self._curves: dict[int, Curve] = {}
        self._conflict: Conflict | None = None
        self._nearest: Floats | None = None  # where an empty set comes closest to fitting

    @property
    def param_names(self) -> list[str]:
        return list(self._space.names)

    @property
    def nobs(self) -> int:
        return self._record.facts.nobs

    @property
    def kind(self) -> str:
        """`"sharp"` for a complete criterion on exact paths with no unit left out, and otherwise `"outer"`."""
        return self._record.facts.kind

    @property
    def law(self) -> str:
        """`"population"` or `"empirical"`."""
        return self._record.facts.law

    @property
    def status(self) -> str:
        """`"exact"`, `"converged"` or `"time_limit"`; `"undecided"` or `"sampled"` where less could be shown."""
        return self._record.facts.status

    @property
    def is_empty(self) -> bool:
        """Whether the set is proved to be empty; for a sampled set, whether no point was found."""
        return not self._record.bracket.outer

    @property
    def cells(self) -> pd.DataFrame:
        """One row a cell, with its size and whether it binds."""
        return self._record.cells.copy()

    @property
    def least_slack(self) -> float:
        """The `slack` that makes an empty set nonempty, or NaN if none does; the fit's own if it is not empty."""
        if not self.is_empty:
            return self._record.facts.slack
        conflict = self._explained()
        return conflict.least_slack if conflict and conflict.least_slack < 1 else math.nan

    @property
    def volume(self) -> float:
        """The volume in all coefficients, undecided parts included."""
        return measures.volume(self._record.bracket)

    @property
    def diameter(self) -> float:
        """The greatest Euclidean distance between two points, undecided parts included."""
        return measures.diameter(self._record.bracket)

    def distance(self, b: Coefficients) -> float:
        """The Euclidean distance from `b` to the nearest point that is not excluded."""
        return measures.distance(self._record.bracket, self._space.locate(b))

    def bounds(self, c: Coefficients | None = None) -> pd.DataFrame:
        """Bounds by coefficient, or on the combination `c`, such as `{"x1": 1, "x2": -1}`.

        Nothing outside `lower` and `upper` is in the set; `lower_attained` and `upper_attained` are reached by
        points in it. Bounds are infinite where the set is unbounded, and NaN where it is empty.
        """
        if c is None:
            return self._record.ends[END_COLUMNS].copy()
        objective, unit = self._space.combination(c)
        ends = self._fit.ends(objective) if self._fit else stored_ends(self._record.bracket, objective)
        row = [in_units(end, unit) for end in ends]
        return pd.DataFrame([row], pd.Index([self._space.describe(c)], name="coefficient"), END_COLUMNS)

    def tidy(self) -> pd.DataFrame:
        """One row a coefficient. Each end's status is finite, unbounded, region, undecided, empty or sampled."""
        return self._record.ends.assign(time_effect=self._space.is_time_effect).reset_index()

    def project(self, *names: str) -> Any:
        """The projection on one coefficient (`.intervals`) or on two (`.polygons`, `.area`)."""
        columns = self._columns(names)
        if not columns:
            raise InputError(f"project needs one or two names from {self.param_names}.")
        return (
            LineProjection.of(self._record, *columns)
            if len(columns) == 1
            else PlaneProjection.of(self._record, columns[0], columns[1])
        )

    def contains(self, b: Coefficients) -> bool:
        """Whether `b` is in the set, by the criterion itself."""
        point, bracket = self._space.locate(b), self._record.bracket
        if self._fit is None and self.status != "sampled":
            if any(piece.depth(point) >= -bracket.tolerance for piece in bracket.proved):
                return True
            if all(piece.depth(point) < -bracket.margin for piece in bracket.undecided):
                return False
        return self._live("contains, at a point that the search left undecided,").admits(point)

    def profile(self, name: str, grid: Sequence[float] | Floats | None = None) -> pd.Series:
        """The loss (minus the criterion) along one coefficient, with the others optimised (Section 6.3).

        With other coefficients a positive value may be only the least found; `attrs["exact"]` says if none is.
        """
        j, fit = self._space.resolve_one(name), self._live("profile")
        values = np.linspace(*self._window(j, None), 25) if grid is None else arguments.numbers(grid, "grid")
        if values.ndim != 1:
            raise InputError(f"grid must be a list of finite numbers, not {brief(grid)}.")
        return Profiler(fit, j).loss(values)

    def cascade(self) -> pd.DataFrame:
        """The bounds left by support overlap, the crossing inequalities, the pairs, and this fit's criterion."""
        return follow_ups.cascade(self._live("cascade"))

    def compare_single_quantiles(self) -> LoadingComparison:
        """For a loading fit, what the joint restriction adds to each quantile alone."""
        fits = follow_ups.single_quantile_fits(self._live("compare_single_quantiles"))
        return LoadingComparison(self._record, [fit.record for fit in fits])

    def confidence_set(
        self, alpha: float = 0.05, method: str = "bootstrap", seed: int = 0, *, cluster: Groups | None = None
    ) -> "SetResult":
        """A set that covers each point of the identified set with probability `1 - alpha` or more.

        `method` is `"bootstrap"` or `"finite-sample"`. `cluster` names columns that are constant within a unit,
        or holds one entry a row or a unit; units in different clusters must be independent. By default the clusters
        are the model's. The set always holds this one.
        """
        check_alpha(alpha)
        procedure = self._procedure(method, seed, cluster)
        if (alpha, procedure) in self._confidence_sets:
            return self._confidence_sets[alpha, procedure]
        inference = self._inference(procedure)
        fit = follow_ups.confidence_fit(self._live("Inference"), inference, alpha)
        result = SetResult(fit.record, fit)
        if not fit.interrupted:
            self._confidence_sets[alpha, procedure] = result
        return result

    def conf_int(
        self, alpha: float = 0.05, method: str = "bootstrap", seed: int = 0, *, cluster: Groups | None = None
    ) -> pd.DataFrame:
        """The `lower` and `upper` bound of each coefficient over `confidence_set`."""
        return self.confidence_set(alpha, method, seed, cluster=cluster).bounds()[["lower", "upper"]]

    def specification_test(
        self, method: str = "bootstrap", seed: int = 0, *, cluster: Groups | None = None
    ) -> SpecificationTest:
        """A test that some coefficient fits. A large `.pvalue` means that noise can explain an empty set."""
        procedure = self._procedure(method, seed, cluster)
        return self._inference(procedure).specification_test(self._live("Inference").settings.as_one_step())

    def summary(self, *, time_effects: bool = False, conf_int: bool = True, alpha: float = 0.05) -> Summary:
        """The bounds, a sample's `1 - alpha` intervals, and notes. Prints as text; has `as_html()` and `as_latex()`."""
        arguments.flag(time_effects, "time_effects")
        confidence, conflict = self._beside(conf_int, alpha), self._explained()
        notes = list(conflict.notes) if conflict else []
        if conflict and conflict.within_pairs and confidence and confidence.bracket.proved:
            notes.append(
                f"The {confidence.facts.level} set is not empty, so noise can explain this; specification_test() gives "
                "the p-value."
            )
        elif conflict and confidence and not confidence.bracket.outer:
            notes.append(f"The {confidence.facts.level} set is empty too, so noise is unlikely to explain this.")
        record = self._record if self._fit is None else influence.with_note(self._fit.target, self._record, named=True)
        return summarise(record, confidence, notes, time_effects)

    def plot(
        self,
        *names: str,
        ax: "Axes | None" = None,
        overlay: "SetResult | Sequence[SetResult] | Mapping[str, SetResult]" = (),
        conf_int: bool = True,
        alpha: float = 0.05,
    ) -> "Axes":
        """Draw one coefficient with its profile, or the region of two, and return the Axes.

        With no name it draws the regressors' coefficients. `overlay` adds the outlines of other results. A sample's
        confidence set has the level `1 - alpha`.
        """
        columns = self._columns(names)
        outlines, confidence = self._outlines(overlay, columns or self._space.featured), self._beside(conf_int, alpha)
        if not columns and len(self._space.main) > 2 and not self._space.blocks and not outlines:
            rows = [(self._space.names[j], self._record, j, confidence) for j in self._space.main]
            return plots.plot_rows(rows, ax, "Coefficient", plots.title(self._record))
        columns = columns or self._space.featured
        if len(columns) == 2:
            return plots.plot_plane(self._record, columns[0], columns[1], confidence, outlines, ax)
        j = columns[0]
        window = self._window(j, confidence, [record for _, record in outlines])
        curve = self._curve(j, window, bool(outlines) or not conf_int or alpha != _DEFAULT_ALPHA)
        return plots.plot_line(self._record, j, window, curve, confidence, outlines, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the set, its default confidence set and its profiles to a JSON file that `qpanel.load` reads."""
        path = arguments.path(path, "path")
        confidence = self._beside(True, _DEFAULT_ALPHA, as_one_step=True)
        for j in self._space.main:
            self._curve(j, self._window(j, confidence), False)
        saving.write(saving.Saved(self._record, confidence, self._explained(), self._curves), path)

    def __repr__(self) -> str:
        ends = self._record.ends
        parts = [f"{ends.index[j]} in {format_intervals([tuple(ends.iloc[j, :2])])}" for j in self._space.main[:4]]
        extent = "empty" if self.is_empty else ", ".join(parts)
        return f"<SetResult ({self._record.facts.set_name.lower()}, {self.status}): {extent}>"

    def _columns(self, names: tuple[str, ...]) -> list[int]:
        columns = [j for name in names for j in self._space.resolve(name)]
        if len(columns) > 2 or len(set(columns)) < len(columns):
            raise InputError(
                f"Name one coefficient or two different ones, not {[self._space.names[j] for j in columns]}."
            )
        return columns

    def _live(self, what: str) -> Fit:
        if self._fit is None:
            raise InputError(f"{what} needs the data, which a saved result does not hold. Fit the model again.")
        return self._fit

    def _procedure(self, method: str, seed: int, cluster: Groups | None) -> Procedure:
        procedure = Procedure(method, seed)
        if self.law == "population":
            raise refuse_population()
        if self._record.facts.alpha is not None:
            raise InputError("This result is already a confidence set. Ask the fit that it came from.")
        return procedure if cluster is None else procedure.clustered(self._live("cluster=").request, cluster)

    def _inference(self, procedure: Procedure) -> Inference:
        fit = self._live("Inference other than the default confidence set")
        if procedure not in self._inferences:
            reference = self._space.report(fit.reference)
            self._inferences[procedure] = Inference(fit.request, fit.target, reference, procedure)
        return self._inferences[procedure]

    @property
    def _interrupted(self) -> bool:
        return self._fit is not None and self._fit.interrupted

    def _beside(self, wanted: bool, alpha: float, *, as_one_step: bool = False) -> Record | None:
        """The confidence set that goes beside an estimate. As one step of longer work, Ctrl-C ends that work."""
        check_alpha(alpha)
        if not arguments.flag(wanted, "conf_int") or self.law == "population" or self._record.facts.alpha is not None:
            return None
        confidence = self.confidence_set(alpha)
        if as_one_step and confidence._interrupted:
            raise KeyboardInterrupt
        return confidence._record

    def _outlines(self, overlay: Any, columns: list[int]) -> list[tuple[str, Record]]:
        """The labelled records of `overlay`, each of which must have the coefficients that are drawn."""
        others = [] if overlay is None else [overlay] if isinstance(overlay, SetResult) else overlay
        if not isinstance(others, Iterable):
            others = [others]
        outlines = []
        for label, other in others.items() if isinstance(others, Mapping) else ((None, other) for other in others):
            if not isinstance(other, SetResult):
                raise InputError(f"overlay takes results, or a dict of them by label, not {brief(other)}.")
            label = other._record.facts.criterion if label is None else str(label)
            for name in (self._space.names[j] for j in columns if self._space.names[j] not in other.param_names):
                raise InputError(f"The overlay {label!r} has no coefficient {name!r}. Draw one that both have.")
            outlines.append((label, other._record))
        return outlines

    def _explained(self) -> Conflict | None:
        fit = self._fit
        if self._conflict is None and self.is_empty and fit and fit.search and self._record.facts.alpha is None:
            self._conflict, self._nearest = follow_ups.explain_emptiness(fit)
        return self._conflict

    def _window(self, j: int, confidence: Record | None, others: Sequence[Record] = ()) -> tuple[float, float]:
        shown = [*others, *([confidence] if confidence else [])]
        if self.is_empty and not any(record.bracket.outer for record in shown):
            if j in self._curves:
                return self._curves[j].values[0], self._curves[j].values[-1]
            if self._explained() and self._nearest is not None:
                return drawing.window([self._space.report(self._nearest)[j]], self._space.units[j], 0.5)
        return plots.line_window(j, self._record, shown)

    def _curve(self, j: int, window: tuple[float, float], custom: bool) -> Curve | None:
        """The profile for a figure. Those of the default figures are kept, since a file stores them."""
        if self._fit is None or self._record.facts.alpha is not None or (j in self._curves and not custom):
            return self._curves.get(j)
        curve = Profiler(self._fit, j).curve(*window)
        return curve if custom else self._curves.setdefault(j, curve)


def load(path: str | os.PathLike[str]) -> SetResult:
    """Read a result that `SetResult.save` wrote."""
    saved = saving.read(arguments.path(path, "path"))
    result = SetResult(saved.record, None)
    result._conflict, result._curves = saved.conflict, saved.curves
    if saved.confidence is not None:
        result._confidence_sets[_DEFAULT_ALPHA, Procedure()] = SetResult(saved.confidence, None)
    return result
