"""The figures of one result."""

from typing import TYPE_CHECKING

import numpy as np

from qpanel.records import Curve, Record, Row
from qpanel.reporting import drawing
from qpanel.reporting.projection import LineProjection, PlaneProjection
from qpanel.sets.intervals import Interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Overlay = list[tuple[str, Record]]


def title(record: Record) -> str:
    facts = record.facts
    return f"{facts.outcome}, q = {', '.join(f'{level:g}' for level in facts.quantiles)}"


def line_window(j: int, record: Record, others: list[Record]) -> Interval:
    """Limits that show coefficient `j` of a record and of those drawn with it."""
    name = record.bracket.space.names[j]
    ends = [
        end
        for other in [record, *others]
        for end in other.ends.loc[name].iloc[: 2 if other.facts.status == "sampled" else 4]
    ]
    return drawing.window(ends, record.bracket.space.units[j], margin=0.25)


def plot_line(
    record: Record,
    j: int,
    window: Interval,
    curve: Curve | None,
    confidence: Record | None,
    overlay: Overlay,
    ax: "Axes | None",
) -> "Axes":
    """One coefficient: its profile above, and its sets as bars below."""
    ax, name = drawing.axes(ax), record.bracket.space.names[j]
    ax.set_xlim(window)
    line = LineProjection.of(record, j)
    top = max(float(np.nanmax(np.r_[curve.misfits, 0.05])), record.facts.slack) if curve else 0.05
    if curve is not None:
        what = "Loss" if record.facts.status == "sampled" else "Misfit"
        others = ", other coefficients at the best values found" if record.bracket.space.dimension > 1 else ""
        ax.plot(curve.values, curve.misfits, color="#333333", linewidth=1.2, label=f"Profile{others}")
        ax.set_ylabel(f"{what} of the worst {'pair of periods' if curve.pairs_only else 'cell'}")
    step = 0.085 * top
    drawing.bar(ax, line.inside, line.undecided, -step, line.label, 0.3 * step)
    rows = [(label, other, drawing.outline_style(i)) for i, (label, other) in enumerate(overlay)]
    rows += [(confidence.facts.legend, confidence, drawing.CONFIDENCE)] if confidence else []
    for position, (label, other, style) in enumerate(rows, start=2):
        parts = LineProjection.of(other, other.bracket.space.resolve_one(name)).intervals
        drawing.spans(ax, parts, -position * step, 0.3 * step, label, style)
    ax.axhline(0, color="#bbbbbb", linewidth=0.6, zorder=0)
    ax.set(
        ylim=(-(len(rows) + 1.8) * step, 1.05 * top),
        xlabel=drawing.literal(f"Coefficient on {name}" if not record.bracket.space.blocks else name),
    )
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= 1.05 * top and curve is not None])
    return drawing.finish(ax, empty=not line.intervals, title=title(record))


def plot_plane(
    record: Record, i: int, j: int, confidence: Record | None, overlay: Overlay, ax: "Axes | None"
) -> "Axes":
    """Two coefficients: the region, inside its confidence set and under the outlines of other sets."""
    space = record.bracket.space
    rows = [(number, label, other) for number, (label, other) in enumerate(overlay)]
    rows += [(-1, confidence.facts.legend, confidence)] if confidence else []
    window = np.array([line_window(k, record, [other for _, _, other in rows]) for k in (i, j)])
    ax = drawing.axes(ax, height=4.8)
    for number, label, other in rows:
        first, second = (other.bracket.space.resolve_one(space.names[k]) for k in (i, j))
        PlaneProjection.of(other, first, second, window).draw(ax, number, label)
    PlaneProjection.of(record, i, j, window).plot(ax)
    ax.set_title(drawing.literal(title(record)), fontsize=11)
    return ax


def plot_rows(rows: list[Row], ax: "Axes | None", xlabel: str, heading: str) -> "Axes":
    """One bar a row."""
    ax = drawing.axes(ax, height=1.9 + 0.42 * len(rows))
    shown = [other.ends.iloc[j, :4] for _, record, j, confidence in rows for other in (record, confidence) if other]
    ax.set_xlim(
        drawing.window([end for ends in shown for end in ends], rows[0][1].bracket.space.units[rows[0][2]], 0.08)
    )
    names = {record.facts.set_name for _, record, _, _ in rows}
    for y, (_, record, j, confidence) in enumerate(rows):
        if confidence:
            drawing.spans(
                ax, LineProjection.of(confidence, j).intervals, y, 0.3, confidence.facts.legend, drawing.CONFIDENCE
            )
        line = LineProjection.of(record, j)
        drawing.bar(ax, line.inside, line.undecided, y, line.label if len(names) == 1 else "Set")
        if not line.intervals:
            ax.text(float(np.mean(ax.get_xlim())), y, "empty", ha="center", va="center", zorder=6)
    ax.set_yticks(range(len(rows)), [drawing.literal(label) for label, _, _, _ in rows])
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel=drawing.literal(xlabel))
    return drawing.finish(ax, title=heading)


def plot_band(
    quantiles: list[float], records: list[Record], confidences: list[Record], j: int, ax: "Axes | None"
) -> "Axes":
    """The bounds on one coefficient across quantiles."""
    ax, space = drawing.axes(ax), records[0].bracket.space
    low, high = line_window(j, records[0], records[1:] + confidences)
    names = {record.facts.set_name for record in records}
    solid = {"facecolor": drawing.FILL, "edgecolor": drawing.INK, "linewidth": 1.0}
    layers = [(confidences, 0, _legend(confidences), drawing.CONFIDENCE)] if confidences else []
    if any("undecided" in record.ends.iloc[j, 4:].tolist() for record in records):
        layers += [(records, 0, "Undecided", drawing.UNDECIDED), (records, 2, "Attained range", solid)]
    else:
        layers.append((records, 0, names.pop() if len(names) == 1 else "Set", solid))
    for shown, column, label, style in layers:
        ends = np.array([record.ends.iloc[j, column : column + 2] for record in shown], dtype=float)
        lower, upper = np.clip(ends, 2 * low - high, 2 * high - low).T
        ax.fill_between(quantiles, lower, upper, label=label, **style)
        ax.plot(np.tile(quantiles, 2), np.r_[lower, upper], "o", color=style["edgecolor"], markersize=3.5)
    for q, record in zip(quantiles, records, strict=True):
        if not record.bracket.outer:
            ax.text(q, (low + high) / 2, "empty", ha="center", va="center", rotation=90)
    ax.axhline(0, color="#555555", linewidth=0.6)
    ax.set(ylim=(low, high), xlabel="Quantile", ylabel=drawing.literal(f"Coefficient on {space.names[j]}"))
    return drawing.finish(ax, title=records[0].facts.outcome)


def _legend(confidences: list[Record]) -> str:
    """One label for a band, which owns up if any of its searches was cut short."""
    return max(confidences, key=lambda record: record.facts.is_cut_short).facts.legend
