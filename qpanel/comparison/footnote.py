"""The note under a comparison: what its numbers are, and what each mark means."""

import math
import re
from collections import defaultdict

from qpanel.bounds.reporting.descriptions import (
    CUT_SHORT_FOOTNOTE,
    bad_fit_notes,
    describe_independence,
    reader_notes,
)
from qpanel.comparison.breakdowns import PlacedCurve, breakdown_notes
from qpanel.comparison.columns import (
    UNPAIRED,
    Column,
    EstimateColumn,
    SetColumn,
    name_columns,
)
from qpanel.comparison.style import STAR_LEVELS, Style
from qpanel.output.shown_estimate import IGNORES_FEEDBACK, Point


class Footnote:
    """The sentences on the printed `columns`, whose rows are the coefficients in `names`."""

    def __init__(
        self, columns: list[Column], names: list[str], curves: list[PlacedCurve], style: Style
    ) -> None:
        self._columns = columns
        self._names = names
        self._curves = curves
        self._style = style
        self._sets = [column for column in columns if isinstance(column, SetColumn)]
        self._estimates = [column for column in columns if isinstance(column, EstimateColumn)]

    def text(self, descriptions: list[str]) -> str:
        """Write the note, with the `descriptions` of the fits that got no row."""
        sentences = [
            *self._on_bounds(),
            *self._on_parentheses(),
            *self._on_stars(),
            *self._on_sources(),
            *descriptions,
            *self._on_errors(),
            *self._on_bias(),
            *self._cautions(),
            *breakdown_notes(self._curves),
            *self._on_other_slopes(),
            *self._on_marks(),
        ]
        return " ".join(sentences)

    def _on_bounds(self) -> list[str]:
        records = [column.record for column in self._sets]
        if not records:
            return []
        outcomes = " or ".join(dict.fromkeys(record.facts.outcome for record in records))
        sentences = [
            f"Brackets hold bounds on the slopes of a quantile of {outcomes}, with unrestricted "
            "unit effects as in Khan and Tamer (2026).",
            *reader_notes(records),
        ]
        if any(record.facts.max_correlation < 1 for record in records):
            sentences.append("The sign correlation is that of a unit's errors in two periods.")
        return sentences

    def _on_parentheses(self) -> list[str]:
        intervals = f"{self._style.confidence_level} confidence intervals"
        is_under_estimates = any(self._style.under_estimate(point, 1) for point in self._points())
        is_under_bounds = any(column.confidence for column in self._sets)

        sentences = []
        if is_under_estimates and self._style.show == "se":
            for_bounds = f", and under bounds {intervals}" if is_under_bounds else ""
            sentences.append(f"Parentheses hold standard errors{for_bounds}.")
        elif is_under_estimates or is_under_bounds:
            sentences.append(f"Parentheses hold {intervals}.")
        if is_under_bounds:
            sentences.append(
                "Those for bounds cover each point of the identified set, jointly within a column."
            )
            confidences = filter(None, [column.confidence for column in self._sets])
            sentences += dict.fromkeys(describe_independence(one.facts) for one in confidences)
        # A column without a confidence set may be one itself.
        sets = [(column.label, column.confidence or column.record) for column in self._sets]
        return sentences + bad_fit_notes(sets)

    def _points(self) -> list[Point]:
        points: list[Point] = []
        for column in self._estimates:
            points += filter(None, map(column.estimate.get, self._names))
        return points

    def _on_stars(self) -> list[str]:
        if not self._style.stars:
            return []
        legend = [f"{'*' * n}p<{level:g}" for n, level in enumerate(STAR_LEVELS, start=1)]
        sentences = [f"{', '.join(legend)}."]
        if self._sets or any(math.isnan(point.pvalue) for point in self._points()):
            sentences.append("Bounds, and estimates without a standard error, get no stars.")
        return sentences

    def _on_sources(self) -> list[str]:
        credits = filter(None, [column.estimate.credit for column in self._estimates])
        distinct = list(dict.fromkeys(credits))
        if not distinct:
            return []
        return [f"Quantile estimates follow {'; '.join(distinct)}."]

    def _on_errors(self) -> list[str]:
        notes = [column.estimate.errors_note for column in self._estimates]
        sentences = list(dict.fromkeys(filter(None, notes)))
        if len(sentences) > 1:
            # The table gives each column's counts, so notes that differ only in those are one.
            uncounted = [
                re.sub(r"the [\d,]+ (units|clusters)", r"the \1", note) for note in sentences
            ]
            sentences = list(dict.fromkeys(uncounted))

        # Only the package's own estimates have a specification.
        others = [column for column in self._estimates if not column.estimate.specification]
        if (sentences or self._sets) and any(column.estimate.points for column in others):
            sentences.append(
                "Estimates from other packages keep their own standard errors and intervals."
            )
        return sentences

    def _on_bias(self) -> list[str]:
        """Say which estimates are biased in a short panel, or by a predetermined regressor."""
        own = [column for column in self._estimates if column.estimate.specification]
        biased = [column for column in own if column.estimate.has_short_panel_bias]
        at_quantiles = [column for column in self._estimates if column.estimate.quantile]

        sentences = []
        if biased:
            subject = "A quantile estimate"
            if any(column not in biased for column in at_quantiles):
                subject = f"An estimate in {name_columns(biased, self._columns)}"
            left_out = ""
            if any(column.estimate.errors_note for column in biased):
                left_out = ", which its standard error leaves out"
            sentences.append(f"{subject} has a bias in a short panel{left_out}.")

        specifications = filter(None, [column.estimate.specification for column in own])
        if any(specification.predetermined for specification in specifications):
            sentences.append(IGNORES_FEEDBACK)
        return sentences

    def _cautions(self) -> list[str]:
        """Say each caution once, after the labels of its columns unless it applies to all."""
        columns_by_caution = defaultdict(list)
        for column in self._estimates:
            for caution in column.estimate.cautions:
                columns_by_caution[caution].append(column)

        sentences = []
        for caution, columns in columns_by_caution.items():
            if len(columns) == len(self._columns):
                sentences.append(caution)
            else:
                sentences.append(f"{name_columns(columns, self._columns)}: {caution}")
        return sentences

    def _on_other_slopes(self) -> list[str]:
        """Beside bounds, name the estimates that are for another slope than the bounded one."""
        if not self._sets and not self._curves:
            return []
        others = [column for column in self._estimates if not column.estimate.is_for_unit_quantile]
        # Another package's quantile regression may have been given a dummy for each unit.
        unsure = [
            column
            for column in others
            if column.estimate.quantile and not column.estimate.specification
        ]
        sure = [column for column in others if column not in unsure]

        sentences = []
        if sure:
            sentences.append(
                f"The estimates in {name_columns(sure, self._columns)} are for another slope than "
                "the one that is bounded."
            )
        if unsure:
            sentences.append(
                f"Without unit effects, the estimates in {name_columns(unsure, self._columns)} are "
                "for another slope than the one that is bounded."
            )
        return sentences

    def _on_marks(self) -> list[str]:
        """Explain each mark that some cell has."""
        sentences = []
        if any(column.is_cut_short for column in self._sets):
            sentences.append(CUT_SHORT_FOOTNOTE.replace("*", self._style.cut_short_mark))

        excluding = [column for column in self._sets if self._excludes_an_estimate(column)]
        if excluding:
            labels = name_columns(excluding, self._columns)
            sentences.append(f"+ The estimate lies outside the bounds' interval in {labels}.")

        if any(column.unpaired for column in self._columns):
            sentences.append(
                f"{UNPAIRED}: the fit has that variable only against another base, or in another "
                "form."
            )
        return sentences

    def _excludes_an_estimate(self, bounds: SetColumn) -> bool:
        for column in self._estimates:
            if any(bounds.excludes(column.estimate, name) for name in self._names):
                return True
        return False
