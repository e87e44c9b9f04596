"""One coefficient's set and interval, as the bound on serial dependence goes from 0 to 1."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from qpanel import arguments
from qpanel.bounds.fitting.follow_ups import DependenceCurve
from qpanel.bounds.records import CoefficientRow, Record
from qpanel.bounds.reporting import plots
from qpanel.bounds.reporting.shown import set_parts, shown_set
from qpanel.bounds.reporting.summary import bounds_table
from qpanel.bounds.results.result import SetResult
from qpanel.bounds.results.series import ResultSeries
from qpanel.bounds.sets.projections import Interval
from qpanel.errors import InputError
from qpanel.output.estimate_reader import estimates_for_figure
from qpanel.output.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS = 100  # a breakdown point is found to two decimals, and rounded down


@dataclass(frozen=True)
class Breakdown:
    """The largest bounds on the correlation at which a value is excluded. It prints as sentences.

    Attributes
    ----------
    set, interval
        For the estimated set and for its interval; `None` if there is no such bound, or no
        interval.
    """

    name: str
    value: float
    set: float | None
    interval: float | None
    sentences: tuple[str, ...]
    sides: tuple[int, ...] = ()  # for each sentence: 1 above the value, -1 below it, or else 0

    def __repr__(self) -> str:
        return "\n".join(self.sentences)


class _Finding(NamedTuple):
    """The breakdown of the sets, or of their intervals."""

    bound: float | None
    sentence: str
    side: int


class Sensitivity(ResultSeries):
    """What `PanelQuantileModel.sensitivity` returns: a `SetResult` for each `max_correlation`."""

    def __init__(
        self, results: dict[Hashable, SetResult], curve: DependenceCurve, column: int
    ) -> None:
        super().__init__(results, "max_correlation")
        self._curve = curve
        self._column = column
        self._name = curve.space.names[column]
        self._correlations = [arguments.number(label, "correlations") for label in results]

    def tidy(self, *, conf_int: bool = True, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficient's bounds and a sample's interval, at each bound on the correlation.

        Parameters
        ----------
        conf_int
            Whether to add `conf_lower` and `conf_upper`.
        alpha
            One less the interval's level.

        Returns
        -------
        pandas.DataFrame
        """
        table = super().tidy(conf_int=conf_int, alpha=alpha)
        return table[table["coefficient"] == self._name].reset_index(drop=True)

    def breakdown(self, value: float = 0, *, alpha: float = 0.05) -> Breakdown:
        """The largest bounds on the correlation at which the set and the interval exclude a value.

        Parameters
        ----------
        value
            The value of the coefficient, such as zero for no effect.
        alpha
            One less the interval's level.

        Returns
        -------
        Breakdown
            With `set` and `interval`, each rounded down to two decimals, or `None` if even 0 allows
            the value.
        """
        value = arguments.number(value, "value")
        of_set = self._break_down(self._set_at, value, "The set")
        confidence = self._confidence_at(self._correlations[0], alpha)
        if confidence is None:
            return Breakdown(
                self._name, value, of_set.bound, None, (of_set.sentence,), (of_set.side,)
            )

        subject = f"The {confidence.facts.confidence_level} interval"
        of_interval = self._break_down(partial(self._confidence_at, alpha=alpha), value, subject)
        return Breakdown(
            name=self._name,
            value=value,
            set=of_set.bound,
            interval=of_interval.bound,
            sentences=(of_set.sentence, of_interval.sentence),
            sides=(of_set.side, of_interval.side),
        )

    def summary(
        self, conf_int: bool | None = None, *, alpha: float = 0.05, details: bool = False
    ) -> Summary:
        """One line for each bound on the correlation, and the breakdown points for zero.

        Parameters
        ----------
        conf_int
            Whether a sample's intervals are shown. By default they are.
        alpha
            One less their level.
        details
            Whether to add how each result was computed.

        Returns
        -------
        Summary
        """
        details = arguments.flag(details, "details")
        rows = self._rows(self._name, conf_int, alpha)
        notes: list[str] = []
        if conf_int is not False:
            notes.extend(self.breakdown(alpha=alpha).sentences)
        notes += self._notes_on_bound(rows)
        notes += self._notes_on(rows)
        technical = self._technical_notes(rows) if details else []

        title = f"Sensitivity of {self._name} to serial dependence"
        table = bounds_table(rows, details)
        return Summary(title, self._header(), table, notes + technical, len(technical))

    def plot(
        self,
        name: str | None = None,
        *,
        ax: "Axes | None" = None,
        conf_int: bool | None = None,
        alpha: float = 0.05,
        estimates: Mapping[str, Any] | None = None,
        details: bool = False,
        value: float = 0,
    ) -> "Axes":
        """Draw both bands against the bound on the correlation, with the breakdown points.

        Parameters
        ----------
        name
            The coefficient; only the one that the curve was made for.
        ax
            The Axes to draw into.
        conf_int, alpha
            Whether to draw a sample's intervals, and one less their level.
        estimates
            Point estimates by label: numbers, Series, or results of `estimate`, statsmodels,
            linearmodels or pyfixest.
        details
            Whether to mark what a search left undecided.
        value
            The value whose breakdown points are marked.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if name is not None and self._curve.space.resolve_one(name) != self._column:
            raise InputError(
                f"This curve is for {self._name!r}. For {name!r}, call model.sensitivity({name!r})."
            )
        details = arguments.flag(details, "details")
        first = self._rows(self._name, conf_int, alpha)[0]
        has_intervals = first.confidence is not None
        breakdown = self.breakdown(value, alpha=alpha)
        shown_estimates = estimates_for_figure(
            estimates, first.record.terms, [self._name], alpha, first.record.facts.quantiles
        )

        # At one, the value is excluded whatever the dependence, so nothing meets it.
        marks = {}
        if breakdown.set is not None and breakdown.set < 1:
            marks["set"] = breakdown.set
        if has_intervals and breakdown.interval is not None and breakdown.interval < 1:
            marks["interval"] = breakdown.interval

        # The breakdown points join the grid, so that the bands cross the line where the marks are.
        correlations = sorted({*self._correlations, *marks.values()})
        sets = []
        for correlation in correlations:
            record = self._set_at(correlation)
            confidence = self._confidence_at(correlation, alpha) if has_intervals else None
            sets.append(shown_set("", record, self._column, confidence))
        return plots.plot_sensitivity(
            correlations,
            sets,
            shown_estimates,
            ax,
            value=breakdown.value,
            breakdowns=marks,
            details=details,
        )

    def _header(self) -> list[tuple[str, str]]:
        facts = self._first_record.facts
        header = [("Outcome", facts.outcome), ("Quantile", f"{facts.quantiles[0]:g}")]
        if facts.n_clusters is not None:
            header.append(("Clustered by", facts.cluster))
            header.append(("Clusters", f"{facts.n_clusters:,}"))
        return header

    def _notes_on_bound(self, rows: list[CoefficientRow]) -> list[str]:
        """Say what the bound is, and from which one the interval gains little."""
        notes = [
            "The bound is on the correlation between the signs of a unit's errors in two periods. "
            "It is an assumption, which the data cannot estimate apart from the effect. At 1 "
            "nothing is assumed."
        ]
        for row in rows:
            if row.confidence and self._name in row.confidence.facts.ignoring_bound:
                notes.append(
                    f"From a bound of {row.confidence.facts.max_correlation:g}, too few units or "
                    f"clusters supply the large moves of {self._name} for its interval to gain "
                    "much from the assumption."
                )
                break
        return notes

    def _set_at(self, correlation: float) -> Record:
        return self._curve.at(correlation).record

    def _confidence_at(self, correlation: float, alpha: float) -> Record | None:
        return self._curve.at(correlation).default_confidence_set(True, alpha, as_one_step=True)

    def _break_down(
        self, record_at: Callable[[float], Record | None], value: float, subject: str
    ) -> _Finding:
        """Find the largest bound at which a set excludes `value`, and say it of the `subject`."""

        def intervals_at(correlation: float) -> list[Interval]:
            record = record_at(correlation)
            assert record is not None
            return set_parts(record, self._column).intervals

        def excludes(correlation: float) -> bool:
            return not any(low <= value <= high for low, high in intervals_at(correlation))

        bound = _largest_bound(excludes, self._correlations)
        if bound is None:
            return _Finding(None, f"{subject} holds {value:g} at every bound, even at 0.", side=0)
        intervals = intervals_at(bound)
        sentence = f"{subject} {_verdict(self._name, value, bound, intervals)}."
        return _Finding(bound, sentence, _side_of(intervals, value))


def _largest_bound(excludes: Callable[[float], bool], grid: list[float]) -> float | None:
    """Find the largest bound at which a value is excluded: first on the grid, then by bisection.

    It is `None` if no bound on the grid excludes the value, not even zero.
    """
    grid_steps = {0, _STEPS} | {round(correlation * _STEPS) for correlation in grid}

    # From the top down, since an interval that had to be relaxed can be wider at a lower bound.
    allowing_step = _STEPS + 1
    for step in sorted(grid_steps, reverse=True):
        if excludes(step / _STEPS):
            return _bisect(excludes, step, allowing_step) / _STEPS
        allowing_step = step
    return None


def _bisect(excludes: Callable[[float], bool], excluding_step: int, allowing_step: int) -> int:
    """Close the gap between two steps, and return the last one that excludes the value."""
    while allowing_step - excluding_step > 1:
        middle = (excluding_step + allowing_step) // 2
        if excludes(middle / _STEPS):
            excluding_step = middle
        else:
            allowing_step = middle
    return excluding_step


def _side_of(intervals: list[Interval], value: float) -> int:
    """Return 1 for a set above a value, -1 for one below it, and 0 for any other."""
    if not intervals:
        return 0
    if all(low > value for low, _ in intervals):
        return 1
    if all(high < value for _, high in intervals):
        return -1
    return 0


def _verdict(name: str, value: float, bound: float, intervals: list[Interval]) -> str:
    """Say how a set's `intervals` at the breakdown point stand to the value that they exclude."""
    if not intervals:
        if bound == 1:
            return f"is empty at every bound, so it says nothing about {value:g}"
        return f"is empty up to a bound of {bound:g}, and holds {value:g} beyond it"

    relation = {1: "lies above", -1: "lies below", 0: "excludes"}[_side_of(intervals, value)]
    if bound == 1:
        return f"for {name} {relation} {value:g} whatever the dependence"
    return f"for {name} {relation} {value:g} if the correlation is at most {bound:g}"
