"""`qpanel.compare`: several fits and point estimates in one table and one figure."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from qpanel import arguments
from qpanel.errors import InputError, brief, suggest
from qpanel.inference.procedures import check_alpha
from qpanel.records import Record, Row
from qpanel.reporting import plots
from qpanel.reporting.estimates import Estimate
from qpanel.reporting.summary import badly_fitting, describe_assumption, reader_notes
from qpanel.reporting.table import Summary, interval, number, scale_of
from qpanel.results.result import SetResult, follow_ups_of
from qpanel.results.series import ResultSeries

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIDY_COLUMNS = ["fit", "coefficient", "lower", "upper", "estimate", "conf_lower", "conf_upper"]


@dataclass(frozen=True, eq=False)
class SetColumn:
    label: str
    record: Record
    confidence: Record | None


class Comparison:
    """What `qpanel.compare` returns. It prints as text and shows as HTML in Jupyter."""

    def __init__(self, columns: list[SetColumn | Estimate], names: dict[str, str], alpha: float) -> None:
        """`names` maps each coefficient to the label of its row in the table."""
        self._columns, self._names, self._level = columns, names, f"{100 * (1 - alpha):g}%"
        self._sets = [column for column in columns if isinstance(column, SetColumn)]
        self._estimates = [column for column in columns if isinstance(column, Estimate)]

    def tidy(self) -> pd.DataFrame:
        """The numbers, with one row for each fit and coefficient.

        Returns
        -------
        pandas.DataFrame
            A set has `lower` and `upper`, a point has `estimate`, and either may have `conf_lower` and `conf_upper`.
        """
        rows = [row for column in self._columns for name in self._names if (row := _numbers(column, name))]
        return pd.DataFrame(rows, columns=_TIDY_COLUMNS)

    def as_text(self) -> str:
        """The table as plain text.

        Returns
        -------
        str
        """
        return self._summary().as_text()

    def as_html(self) -> str:
        """The table as Jupyter shows it.

        Returns
        -------
        str
        """
        return self._summary().as_html()

    def as_latex(self, caption: str = "Bounds on quantile slopes", label: str | None = None) -> str:
        """A table for a paper. It needs the `booktabs` package.

        Parameters
        ----------
        caption
            Its caption, as plain text.
        label
            Its key for cross-references, such as `"tab:bounds"`.

        Returns
        -------
        str
        """
        return self._summary().as_float(str(caption), label)

    def plot(self, *, ax: "Axes | None" = None, details: bool = False) -> "Axes":
        """Draw an axis for each coefficient, with a bar for each set and a point for each estimate.

        Parameters
        ----------
        ax
            The Axes to draw into.
        details
            Whether to part what is proved from what a search left undecided.

        Returns
        -------
        matplotlib.axes.Axes
        """
        panels: dict[str, list[Row]] = {name: [] for name in self._names}
        for column in self._sets:
            for j, name in enumerate(column.record.bracket.space.names):
                if name in panels:
                    panels[name].append((column.label, column.record, j, column.confidence))
        beside = plots.Beside(estimates=self._estimates, details=arguments.flag(details, "details"))
        outcomes = dict.fromkeys(column.record.facts.outcome for column in self._sets)
        return plots.plot_panels(panels, beside, ax, ", ".join(outcomes))

    def _summary(self) -> Summary:
        footnote, rule = self._footnote(), 2 * len(self._names)
        return Summary("", [], self._table(), [footnote], n_technical=1, footnote=footnote, rule_before=rule)

    def _table(self) -> pd.DataFrame:
        labels: list[str] = []
        rows: list[tuple[str, ...]] = []
        for name, label in self._names.items():
            found = [_numbers(column, name) for column in self._columns]
            scale = scale_of([row[key] for row in found if row for key in _TIDY_COLUMNS[2:] if key in row])
            cells = [_cells(column, row, scale) for column, row in zip(self._columns, found, strict=True)]
            labels, rows = [*labels, label, ""], [*rows, *zip(*cells, strict=True)]
        described = pd.DataFrame([_described(column) for column in self._columns]).dropna(axis=1, how="all")
        if "Outcome" in described and described["Outcome"].nunique() == 1:
            described = described.drop(columns="Outcome")
        rows += [tuple(row) for row in described.fillna("").T.to_numpy()]
        return pd.DataFrame(rows, [*labels, *described.columns], [column.label for column in self._columns])

    def _footnote(self) -> str:
        records, sentences = [column.record for column in self._sets], []
        if records:
            outcomes = " or ".join(dict.fromkeys(record.facts.outcome for record in records))
            sentences.append(
                f"Brackets hold bounds on the slopes of a quantile of {outcomes}, with unrestricted unit effects as in "
                "Khan and Tamer (2026)."
            )
        sentences += reader_notes(records)
        if self.tidy()["conf_lower"].notna().any():
            sentences.append(f"Parentheses hold {self._level} confidence intervals.")
        if any(column.confidence for column in self._sets):
            sentences.append("Those for bounds cover each point of the identified set, jointly within a column.")
        sentences += badly_fitting([(column.label, column.confidence or column.record) for column in self._sets])
        if self._sets and any(estimate.points for estimate in self._estimates):
            sentences.append("Point estimates keep their own intervals and clustering.")
        if any(record.facts.max_correlation < 1 for record in records):
            sentences.append("The sign correlation is that of a unit's errors in two periods.")
        if any(
            shown.facts.is_cut_short for column in self._sets for shown in (column.record, column.confidence) if shown
        ):
            sentences.append("* Computed conservatively.")
        return " ".join(sentences)

    def _repr_html_(self) -> str:
        return self.as_html()

    def __repr__(self) -> str:
        return self.as_text()


def _numbers(column: SetColumn | Estimate, name: str) -> dict[str, Any]:
    """Empty if the column lacks the coefficient."""
    keys = {"fit": column.label, "coefficient": name}
    if isinstance(column, Estimate):
        point = column.get(name)
        return {**keys, "estimate": point.value, "conf_lower": point.lower, "conf_upper": point.upper} if point else {}
    if name not in column.record.ends.index:
        return {}
    found = {**keys, **column.record.ends.loc[name, ["lower", "upper"]]}
    if column.confidence:
        found["conf_lower"], found["conf_upper"] = column.confidence.ends.loc[name, ["lower", "upper"]]
    return found


def _cells(column: SetColumn | Estimate, row: dict[str, Any], scale: float) -> tuple[str, str]:
    if not row:
        return "", ""
    below = interval(row["conf_lower"], row["conf_upper"], scale, "()") if "conf_lower" in row else ""
    if isinstance(column, Estimate):
        return number(row["estimate"], scale), "" if math.isnan(row["conf_lower"]) else below
    above = interval(row["lower"], row["upper"], scale)
    if column.record.facts.is_cut_short:
        above += "*"
    return above, f"{below}*" if column.confidence and column.confidence.facts.is_cut_short else below


def _described(column: SetColumn | Estimate) -> dict[str, str | None]:
    found: dict[str, str | None] = dict.fromkeys(["Outcome", "Quantile", "Assumption"])
    if isinstance(column, Estimate):
        counts = [column.n_units, column.n_periods, None, column.nobs]
        found["Quantile"] = None if column.quantile is None else f"{column.quantile:g}"
    else:
        facts = column.record.facts
        n_clusters = None if facts.law == "population" else facts.n_clusters or facts.n_units
        counts = [facts.n_units, facts.n_periods, n_clusters, facts.nobs]
        found["Outcome"], found["Assumption"] = facts.outcome, describe_assumption(column.record)
        found["Quantile"] = ", ".join(f"{level:g}" for level in facts.quantiles)
    labels = ["Units", "Periods", "Clusters", "Observations"]
    return found | {label: None if size is None else f"{size:,}" for label, size in zip(labels, counts, strict=True)}


def compare(
    results: Mapping[Any, Any] | Sequence[Any],
    names: str | Sequence[str] | Mapping[str, str] | None = None,
    *,
    conf_int: bool = True,
    alpha: float = 0.05,
) -> Comparison:
    """One table of several fits and point estimates, with a column for each.

    Parameters
    ----------
    results
        A list, a dict by label, or a series of fits. Each entry is a `SetResult`, a series of them, a pandas Series of
        coefficients, or a fitted result from statsmodels, linearmodels or pyfixest.
    names
        The coefficients to show, or a dict from them to their labels. By default, the regressors of the sets.
    conf_int, alpha
        Whether to show a sample's intervals, and one less the level of all intervals.

    Returns
    -------
    Comparison
        With `as_text()`, `as_html()`, `as_latex()`, `tidy()` and `plot()`.

    Examples
    --------
    >>> import qpanel as qp
    >>> model = qp.simulation.copula().model(n=500)
    >>> table = qp.compare({"Median": model.fit(0.5), "Quartile": model.fit(0.25)})
    >>> table.tidy()["fit"].tolist()
    ['Median', 'Quartile']
    """
    check_alpha(alpha)
    arguments.flag(conf_int, "conf_int")
    columns: list[SetColumn | Estimate] = []
    for label, entry in _entries(results):
        if isinstance(entry, SetResult):
            behind = follow_ups_of(entry)
            columns.append(SetColumn(label, behind.record, behind.beside(conf_int, alpha, as_one_step=True)))
        else:
            columns.append(Estimate.of(label, entry, alpha))
    if not columns:
        raise InputError("results is empty. List at least one.")
    shown = _names(columns, list(names) if isinstance(names, Mapping) else names)
    for column in columns:
        if isinstance(column, Estimate) and column.number is not None and len(shown) != 1:
            raise InputError(f"{column.label!r} is one number. Give a Series by coefficient, or name one in names=.")
    labels = map(str, names.values()) if isinstance(names, Mapping) else shown
    return Comparison(columns, dict(zip(shown, labels, strict=False)), alpha)


def _entries(results: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(results, ResultSeries):
        yield from ((results.label_of(key), result) for key, result in results.items())
        return
    if isinstance(results, SetResult):
        results = [results]
    if isinstance(results, list | tuple):
        results = {f"({number})": entry for number, entry in enumerate(results, start=1)}
    if not isinstance(results, Mapping):
        raise InputError(f"results must be a list of results, or a dict of them by label, not {brief(results)}.")
    for label, entry in results.items():
        if isinstance(entry, ResultSeries):
            yield from ((f"{label}, {part}", result) for part, result in _entries(entry))
        else:
            yield str(label), entry


def _names(columns: list[SetColumn | Estimate], names: str | Sequence[str] | None) -> list[str]:
    spaces = [column.record.bracket.space for column in columns if isinstance(column, SetColumn)]
    estimated = [name for column in columns if isinstance(column, Estimate) for name in column.names]
    if names is None:
        return list(dict.fromkeys([space.names[j] for space in spaces for j in space.main] or estimated))
    known, found = [name for space in spaces for name in space.names] + estimated, []
    for name in arguments.as_list(names, "names"):
        matches = [other for other in known if "".join(other.split()) == "".join(str(name).split())]
        if not matches:
            raise InputError(f"No column has a coefficient {name!r}. {suggest(name, known)}")
        found.append(matches[0])
    return list(dict.fromkeys(found))
