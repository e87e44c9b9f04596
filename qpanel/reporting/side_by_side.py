"""Several fits and point estimates in one table and one figure."""

import html
import math
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from qpanel import arguments
from qpanel.records import Record, Row
from qpanel.reporting import latex, plots
from qpanel.reporting.estimates import Estimate
from qpanel.reporting.layout import html_block, interval, number, scale_of
from qpanel.reporting.summary import badly_fitting, describe_assumption, reader_notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIDY_COLUMNS = ["fit", "coefficient", "lower", "upper", "estimate", "conf_lower", "conf_upper"]
_LEAST_NOTE_WIDTH = 60  # characters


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
        lines = self._table().to_string().splitlines()
        width, body = max(map(len, lines)), 1 + 2 * len(self._names)
        note = textwrap.wrap(self._footnote(), max(width, _LEAST_NOTE_WIDTH))
        parts = ["=" * width, lines[0], "-" * width, *lines[1:body], "-" * width, *lines[body:], "=" * width, *note]
        return "\n".join(part.rstrip() for part in parts)

    def as_html(self) -> str:
        """The table as Jupyter shows it.

        Returns
        -------
        str
        """
        note = f'<p style="max-width: 48em"><small>{html.escape(self._footnote())}</small></p>'
        return html_block("", self._table(), note)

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
        rule = 2 * len(self._names)
        return latex.table(self._table(), str(caption), self._footnote(), align="c", rule_before=rule, key=label)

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
