"""Labels that are not what they seem: missing values stored as text, and one label spelled in two ways."""

import re
from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import pandas as pd

from qpanel._typing import Ints
from qpanel.errors import InputError
from qpanel.tables.columns import plain, shown

_MISSING = {"nan", "NaN", "<NA>", "NaT", "None", "null", "NULL", "N/A", "n/a", "#N/A", "."}
# Namibia is NA, so these count only among labels that all hold digits.
_PERHAPS_MISSING = re.compile(r"(?i)na|nan|nat|none|null|missing|\.[a-z]|-+|\?")


def refuse_missing_marks(labels: pd.Index) -> None:
    """Refuse text such as `"nan"`, which would gather unrelated rows under one label."""
    for level in (labels.get_level_values(number).unique() for number in range(labels.nlevels)):
        if pd.api.types.is_numeric_dtype(level.dtype):
            continue
        words = [label.strip() for label in level if isinstance(label, str) and not any(map(str.isdigit, label))]
        marks = [word for word in words if word in _MISSING]
        if not marks and len(words) < len(level) and all(map(_PERHAPS_MISSING.fullmatch, words)):
            marks = words
        if marks:
            raise InputError(
                f"The column {level.name!r} holds {marks[0]!r}, which looks like a missing label stored as text. Fill "
                "those labels or drop their rows; if it is a real label, rename it."
            )


def refuse_two_spellings(labels: pd.Index, codes: Ints, others: Ints, *, are_periods: bool) -> None:
    """Refuse labels such as `"2001"` and `"2001.0"`, unless some unit or period in `others` has both.

    That tells two spellings of one label from two labels, such as the months `"2001.1"` and `"2001.10"`.
    """
    if labels.nlevels > 1 or (not are_periods and pd.api.types.is_numeric_dtype(labels.dtype)):
        return
    could_be_years = len(labels) <= 100
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for code, label in enumerate(labels):
        alike[_period_key(label, could_be_years) if are_periods else _unit_key(label)].append(code)
    for first, second, *_ in (group for group in alike.values() if len(group) > 1):
        if not np.isin(others[codes == first], others[codes == second]).any():
            raise InputError(
                f"The column {labels.name!r} holds both {shown(labels[first])} and {shown(labels[second])}, which "
                "look like one label spelled in two ways. Make them equal, for instance with pandas.to_numeric or "
                "pandas.to_datetime, or rename one."
            )


def wraps_a_century(counters: list[int]) -> bool:
    """Whether numbers such as 98, 99, 0, 1 run on more evenly as two-digit years than as they sort."""
    years = sorted(set(counters))
    if len(years) < 2 or years[0] < 0 or years[-1] > 99:
        return False
    *steps, leap = sorted(np.diff(years))
    return bool(leap >= 40 and max(steps, default=0) <= 10 and 100 - years[-1] + years[0] <= max(steps, default=5))


def _unit_key(label: object) -> str:
    text = plain(label).strip()
    number = re.fullmatch(r"0*(\d+)(\.0*)?", text)
    return number[1] if number else text


def _period_key(label: object, could_be_years: bool) -> Hashable:
    """The letters and the numbers, less trailing zeros such as a midnight, and less a year's century."""
    if isinstance(label, float | np.floating) and not float(label).is_integer():
        return label
    text = plain(label).strip().casefold()
    numbers = [int(part) for part in re.findall(r"\d+", text)]
    while len(numbers) > 1 and not numbers[-1]:
        numbers.pop()
    if could_be_years and len(numbers) == 1 and 1950 <= numbers[0] < 2000:
        numbers[0] -= 1900
    return bool(re.match(r"t?\s*-", text)), "".join(re.findall(r"[^\W\d_]", text)), tuple(numbers)
