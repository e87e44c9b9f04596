"""Describe the fits under their numbers: in rows, or in the note for what would be repeated.

A *feature* is one thing that is said of every fit, such as its method. The rows are the *foot*.
"""

from collections import defaultdict
from typing import NamedTuple

from qpanel.comparison.columns import Column, Description, EstimateColumn, name_columns
from qpanel.data.terms import short_name, variable_of
from qpanel.output.numbers import format_fixed

Entries = list[str | None]  # one for each column; `None` if it is unknown or has no meaning

_FEATURES = [
    "Outcome",
    "Quantile",
    "Method",
    "Assumption",
    "Instruments",
    "Weights",
    "Region",
    "Slack",
    "Traits",
    "Unit effects",
    "Time effects",
    "Absorbed effects",
    "Fixed effects",
    "Predetermined",
    "Units",
    "Periods",
    "Clusters",
    "Standard errors",
    "Observations",
]
# Readers look for these at the foot, and their entries are short.
_ALWAYS_ROWS = ("Unit effects", "Time effects", "Observations")
_ROWS_IF_THEY_FIT = ("Absorbed effects",)  # these too, but their entries can be long
_UNIT_EFFECTS_IN_A_LIST = {"yes": "unit", "means": "unit means", "nonadditive": "nonadditive unit"}

_MUCH_REPEATED = 3  # columns for each different entry; a sentence then reads faster than a row
_PAGE_WIDTH = 78  # characters, on a terminal and about so in a paper's small type
_COLUMN_GAP = 2
_FIT_DECIMALS = 3
_LEAST_FIT_DECIMALS = 2  # `digits` suits the slopes' units, and a measure of fit has none
_F_DECIMALS = 1


class Foot(NamedTuple):
    rows: dict[str, list[str]]
    sentences: list[str]  # for the note


def describe_fits(columns: list[Column], widths: list[int], digits: int | None) -> Foot:
    """Return the foot of a comparison, which describes each column's fit.

    `widths` are the characters that the labels and each column take without the foot.
    """
    features = _features(columns)
    in_note = [name for name, entries in features.items() if _is_repeated(name, entries)]
    rows = {name: entries for name, entries in features.items() if name not in in_note}
    fit_decimals = _FIT_DECIMALS if digits is None else max(digits, _LEAST_FIT_DECIMALS)
    rows |= _statistics(columns, fit_decimals)

    # While the table is too wide, features that widen a column move to the note, longest first.
    movable = [name for name in rows if name in features and name not in _ALWAYS_ROWS]
    for name in sorted(movable, key=lambda name: -_longest(rows[name])):
        if _width(rows, widths) > _PAGE_WIDTH and _widens(rows[name], widths):
            in_note.append(name)
            del rows[name]

    texts = {name: [entry or "" for entry in entries] for name, entries in rows.items()}
    sentences = [_sentence(name, features[name], columns) for name in features if name in in_note]
    return Foot(texts, sentences)


def _features(columns: list[Column]) -> dict[str, Entries]:
    """Return each column's entry for the features that need saying."""
    descriptions = [column.describe() for column in columns]
    if any("Fixed effects" in description for description in descriptions):
        descriptions = [_with_effects_in_one_list(description) for description in descriptions]

    features = {}
    for name in _FEATURES:
        entries = [description.get(name) for description in descriptions]
        if _needs_saying(name, entries, columns):
            features[name] = entries
    return features


def _with_effects_in_one_list(description: Description) -> Description:
    """List all effects together, as pyfixest does: it does not say which of them is the unit's."""
    merged = dict(description)
    unit = merged.pop("Unit effects", None)
    time = merged.pop("Time effects", None)
    absorbed = merged.pop("Absorbed effects", None)

    effects = []
    if unit in _UNIT_EFFECTS_IN_A_LIST:
        effects.append(_UNIT_EFFECTS_IN_A_LIST[unit])
    if time == "yes":
        effects.append("time")
    if absorbed and absorbed != "none":
        effects.append(absorbed)

    if effects or unit == "no":
        merged["Fixed effects"] = ", ".join(effects) or "none"
    return merged


def _needs_saying(name: str, entries: Entries, columns: list[Column]) -> bool:
    """Say whether a feature tells a reader anything that the headings and the note do not."""
    known = [entry for entry in entries if entry is not None]
    if name == "Unit effects":
        return bool(known)
    if name == "Outcome":
        outcomes = {variable_of(outcome) for outcome in known}
        # The note on bounds names their outcome.
        has_only_estimates = all(isinstance(column, EstimateColumn) for column in columns)
        return len(outcomes) > 1 or (has_only_estimates and _is_shared(entries))
    if name == "Quantile":
        return not all(map(_is_in_heading, entries, columns))
    return any(entry not in ("none", "no") for entry in known)


def _is_in_heading(quantile: str | None, column: Column) -> bool:
    """Say whether a column's heading already tells its quantile, or that it is for the mean."""
    if quantile is None:
        return True
    heading = column.label.lower()
    return heading == quantile or heading.endswith(f"q = {quantile}")


def _is_shared(entries: Entries) -> bool:
    return len(set(entries)) == 1 and entries[0] is not None


def _is_repeated(name: str, entries: Entries) -> bool:
    """Say whether a feature repeats its entries so much that it goes in the note, not in a row."""
    if name in _ALWAYS_ROWS + _ROWS_IF_THEY_FIT:
        return False
    if _is_shared(entries):
        return len(entries) > 1 or name == "Outcome"
    return len(entries) >= _MUCH_REPEATED * len(set(entries))


def _statistics(columns: list[Column], decimals: int) -> dict[str, Entries]:
    """Return the rows of the measures of fit and of the first stages."""
    rows: dict[str, Entries] = {}
    for place, column in enumerate(columns):
        if not isinstance(column, EstimateColumn):
            continue
        texts = {name: format_fixed(value, decimals) for name, value in column.estimate.fit.items()}
        for regressor, statistic in column.estimate.first_stage.items():
            texts[f"First-stage F, {short_name(regressor)}"] = format_fixed(statistic, _F_DECIMALS)
        for name, text in texts.items():
            entries = rows.setdefault(name, [None] * len(columns))
            entries[place] = text
    return rows


def _longest(entries: Entries) -> int:
    return max(len(entry or "") for entry in entries)


def _widens(entries: Entries, widths: list[int]) -> bool:
    """Say whether some entry is wider than its column. The first of `widths` is the labels'."""
    return any(len(entry or "") > width for entry, width in zip(entries, widths[1:], strict=True))


def _width(rows: dict[str, Entries], widths: list[int]) -> int:
    """Return the characters that the table takes with these rows at its foot."""
    widest = list(widths)
    for name, entries in rows.items():
        for place, text in enumerate([name, *entries]):
            widest[place] = max(widest[place], len(text or ""))
    return sum(widest) + _COLUMN_GAP * (len(widest) - 1)


def _sentence(name: str, entries: Entries, columns: list[Column]) -> str:
    """Say each different entry once, with its columns unless it holds for all."""
    if _is_shared(entries):
        return f"{name}: {entries[0]}."
    if name == "Quantile":
        entries = [
            None if _is_in_heading(entry, column) else entry
            for entry, column in zip(entries, columns, strict=True)
        ]

    columns_by_entry = defaultdict(list)
    for column, entry in zip(columns, entries, strict=True):
        columns_by_entry[entry].append(column)
    usual = max(columns_by_entry, key=entries.count)
    # "The others" would take in any column whose entry is unknown.
    has_others = None not in entries and 2 * entries.count(usual) > len(entries)

    parts = []
    for entry, having in columns_by_entry.items():
        if entry is not None and not (has_others and entry == usual):
            parts.append(f"{entry} in {name_columns(having, columns)}")
    if has_others:
        parts.append(f"{usual} in the other columns")
    return f"{name}: {'; '.join(parts)}."
