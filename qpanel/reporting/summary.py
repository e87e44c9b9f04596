"""One summary, in three renderings."""

import html
import math
import textwrap
from dataclasses import dataclass

import pandas as pd

from qpanel.records import ACCURACY_NOTE, Conflict, Record, Row
from qpanel.reporting.projection import LineProjection, format_intervals
from qpanel.wording import count, listed

_WIDTH = 78
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "\\": r"\textbackslash{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


@dataclass(frozen=True, eq=False)
class Summary:
    """A header, a table of text and some notes. It prints as text and shows as HTML in Jupyter."""

    title: str
    header: list[tuple[str, str]]
    table: pd.DataFrame
    notes: list[str]

    def as_text(self) -> str:
        rows = [
            ["", *self.table.columns],
            *([str(label), *row] for label, row in zip(self.table.index, self.table.to_numpy(), strict=True)),
        ]
        widths = [max(len(row[i]) for row in rows) for i in range(len(rows[0]))]
        halves = self._halves()
        needed = max((len(key) + len(value) + 2 for key, value in self.header), default=0)
        width = max(_WIDTH, sum(widths) + 2 * len(widths) - 2, 2 * min(needed, 48) + 4)
        gap = min((width - sum(widths)) // (len(widths) - 1), 8)
        widths[0] = width - sum(widths[1:]) - gap * (len(widths) - 1)
        body = [
            row[0].ljust(widths[0])
            + "".join(cell.rjust(size + gap) for cell, size in zip(row[1:], widths[1:], strict=True))
            for row in rows
        ]
        head = [
            "    ".join(f"{key}: ".ljust((width - 4) // 2 - len(value)) + value for key, value in line if key)
            for line in halves
        ]
        notes = [
            line
            for note in self.notes
            for line in textwrap.wrap(note, width, initial_indent="- ", subsequent_indent="  ")
        ]
        rule = "=" * width
        return "\n".join(
            [
                self.title.center(width).rstrip(),
                rule,
                *head,
                *([rule] if head else []),
                body[0],
                "-" * width,
                *body[1:],
                rule,
                *notes,
            ]
        )

    def as_html(self) -> str:
        left = 'style="text-align: left"'
        head = "".join(
            "<tr>"
            + "".join(f"<th {left}>{html.escape(key)}</th><td>{html.escape(value)}</td>" for key, value in line)
            + "</tr>"
            for line in self._halves()
        )
        with pd.option_context("display.max_colwidth", None):
            body = self.table.rename_axis(index=None).to_html(border=0, escape=True)
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        # The classes stop Jupyter from typesetting a name with dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{html.escape(self.title)}</strong></p>'
            f'<table>{head}</table>{body}<ul style="max-width: 48em">{notes}</ul></div>'
        )

    def as_latex(self) -> str:
        """A table that needs no LaTeX package."""

        def line(cells: list[str]) -> str:
            return " & ".join(_latex(cell) for cell in cells) + r" \\"

        head = [line([part for pair in pairs for part in pair]) for pairs in self._halves()]
        body = [line([str(label), *row]) for label, row in zip(self.table.index, self.table.to_numpy(), strict=True)]
        return "\n".join(
            [
                r"\begin{table}\centering",
                rf"\caption{{{_latex(self.title)}}}",
                *([r"\begin{tabular}{lrlr}\hline", *head, r"\end{tabular}\par"] if head else []),
                rf"\begin{{tabular}}{{l{'r' * self.table.shape[1]}}}\hline",
                line(["", *self.table.columns]) + r" \hline",
                *body,
                r"\hline\end{tabular}\par\smallskip",
                rf"\parbox{{\linewidth}}{{\footnotesize {' '.join(map(_latex, self.notes))}}}",
                r"\end{table}",
            ]
        )

    def _halves(self) -> list[tuple[tuple[str, str], tuple[str, str]]]:
        half = -(-len(self.header) // 2)
        return list(zip(self.header[:half], [*self.header[half:], ("", "")], strict=False))

    def _repr_html_(self) -> str:
        return self.as_html()

    def __repr__(self) -> str:
        return self.as_text()


def number(value: float, scale: float) -> str:
    """A number with the decimals that three or four digits of `scale` need."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if not 1e-4 <= scale < 1e7:
        return f"{value:.3e}" if scale else "0"
    return f"{value:.{max(3 - math.floor(math.log10(scale)) - (1 if scale < 1 else 0), 0)}f}"


def bounds_table(rows: list[Row]) -> pd.DataFrame:
    """One line of text a row."""
    bracketed = any(status == "undecided" for _, record, j, _ in rows for status in record.ends.iloc[j, 4:])
    lines = []
    for _, record, j, confidence in rows:
        lower, upper, low, high, *statuses = record.ends.iloc[j]
        interval = confidence.ends.iloc[j, :2].tolist() if confidence else []
        scale = max((abs(end) for end in [lower, upper, *interval] if math.isfinite(end)), default=0.0)
        line = {"lower": number(lower, scale), "upper": number(upper, scale)}
        if bracketed:
            line["attained"] = "none" if math.isnan(low) else f"[{number(low, scale)}, {number(high, scale)}]"
        line["ends"] = " / ".join(dict.fromkeys(statuses))
        if confidence and confidence.facts.alpha:
            text = (
                f"[{number(interval[0], scale)}, {number(interval[1], scale)}]" if confidence.bracket.outer else "empty"
            )
            line[f"{confidence.facts.level} interval"] = f"{text}*" if confidence.facts.is_cut_short else text
        lines.append(line)
    return pd.DataFrame(lines, [label for label, _, _, _ in rows]).fillna("-")


def summarise(record: Record, confidence: Record | None, conflict: Conflict | None, time_effects: bool) -> Summary:
    facts, space = record.facts, record.bracket.space
    shown = range(space.dimension) if time_effects else space.main
    header = [
        ("Outcome", facts.outcome),
        ("Quantile", ", ".join(f"{level:g}" for level in facts.quantiles)),
        ("Criterion", facts.criterion),
        ("Set", "confidence set" if facts.alpha else "sampled" if facts.status == "sampled" else facts.kind),
        ("Law", facts.law),
        ("Status", facts.status),
        ("Observations", f"{facts.nobs:,}"),
        ("Units", f"{facts.n_units:,}"),
        ("Periods", f"{facts.n_periods:,}"),
        ("Cells", f"{len(record.cells):,}"),
        ("Smallest cell", count(facts.min_size, "unit")),
        ("Solver", facts.solver),
    ]
    if facts.n_clusters is not None:
        header.insert(6, ("Clustered by", facts.cluster))
        header.insert(9, ("Clusters", f"{facts.n_clusters:,}"))
    notes = _emptiness(conflict, confidence) if conflict else []
    for j in shown if facts.status != "sampled" or space.dimension == 1 else []:
        if len(record.bracket.outer) > 1 and len(parts := LineProjection.of(record, j).intervals) > 1:
            notes.append(f"The set of {space.names[j]} has gaps: {format_intervals(parts)}.")
    if any("region" in record.ends.iloc[j, 4:].tolist() for j in shown):
        notes.append("An end marked 'region' is set by the region, not by the data.")
    if any("unbounded" in record.ends.iloc[j, 4:].tolist() for j in shown):
        notes.append("An end marked 'unbounded' has no limit: in that direction no cell's restriction ever fails.")
    if confidence:
        *own, method = [note for note in confidence.facts.notes if note not in facts.notes]
        notes += [f"Lower and upper describe this sample, and are not a confidence interval. {method}"]
        notes += [note for note in own if note.startswith(f"The {confidence.facts.level} ")]
        if confidence.facts.is_cut_short:
            notes.append(f"* For the confidence set: {confidence.facts.notes[0]}")
    notes += [note for note in facts.notes if not note.startswith(ACCURACY_NOTE)]
    folded = [name for j, name in enumerate(space.names) if j not in shown]
    if folded:
        notes.append(
            f"{count(len(folded), 'time effect')} ({listed(folded, 1)}) not shown: use summary(time_effects=True)."
        )
    notes += _accuracy(record, confidence)
    title = "Panel quantile loading model" if space.blocks else "Panel quantile model"
    return Summary(
        f"{title}: {facts.set_name[0].lower()}{facts.set_name[1:]}",
        header,
        bounds_table([(space.names[j], record, j, confidence) for j in shown]),
        notes,
    )


def _emptiness(conflict: Conflict, confidence: Record | None) -> list[str]:
    if confidence and conflict.within_pairs and confidence.bracket.proved:
        verdict = "is not empty, so noise can explain this; specification_test() gives the p-value"
    elif confidence and not confidence.bracket.outer:
        verdict = "is empty too, so noise is unlikely to explain this"
    else:
        return list(conflict.notes)
    return [*conflict.notes, f"The {confidence.facts.level} set {verdict}."]


def _accuracy(record: Record, confidence: Record | None) -> list[str]:
    facts = record.facts
    # Files from release 0.1.0 hold the parts of this note, but not the note.
    from_parts = f"{ACCURACY_NOTE}{facts.region or 'none'}. Tolerance of the search: {facts.tol:g} of each width."
    note = next((note for note in facts.notes if note.startswith(ACCURACY_NOTE)), from_parts)
    if confidence and confidence.bracket.undecided and confidence.facts.tol != facts.tol:
        note += f" The interval's search stops at {confidence.facts.tol:g} of each width."
    return [note]


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)
