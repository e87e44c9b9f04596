"""How far apart the periods are, for lags and trends."""

import contextlib
import re

import numpy as np
import pandas as pd

from qpanel._typing import Floats, Ints
from qpanel.tables.columns import plain

_SAME_STEP = 1.5  # times the shortest; months and years differ in length by less
_YEAR = r"((?:1[89]|2[01])\d\d)"
_PARTS_OF_A_YEAR = {rf"{_YEAR}\W?[qQ]([1-4])": 4, rf"{_YEAR}\W?[mM]?(0[1-9]|1[0-2])": 12, rf"{_YEAR}[mM](\d\d?)": 12}
_WORKING_DAYS = 10  # in a row without a weekend among them show a calendar of working days


def period_numbers(periods: pd.Index) -> Floats:
    """Numbers are themselves, dates count days, and `2001Q4`, `200112` and `wave3` count their steps.

    Other labels, and those whose declared order is not that of their numbers, count by position.
    """
    numbers = _as_numbers(periods)
    return numbers if numbers is not None and (np.diff(numbers) > 0).all() else np.arange(len(periods), dtype=float)


def period_steps(periods: pd.Index) -> Ints:
    """How many steps each period lies after the first. A period that no unit has is a gap too."""
    gaps = np.diff(period_numbers(periods))
    step = np.median(gaps[gaps < _SAME_STEP * gaps.min()]) if len(gaps) else 1.0
    return np.r_[0, np.cumsum(np.maximum(np.round(gaps / step), 1))].astype(np.int64)


def _as_numbers(periods: pd.Index) -> Floats | None:
    if isinstance(periods, pd.PeriodIndex):
        return periods.asi8.astype(float)
    labels = [plain(label).strip() for label in periods]
    for pattern, parts in _PARTS_OF_A_YEAR.items():
        if all(found := [re.fullmatch(pattern, label) for label in labels]):
            return np.array([parts * int(one[1]) + int(one[2]) for one in found if one], dtype=float)
    if all(re.match(rf"{_YEAR}(-\d\d-\d\d|\d{{4}}$)", label) for label in labels):
        with contextlib.suppress(ValueError):
            return _days(pd.to_datetime(labels, format="ISO8601", utc=True))
    with contextlib.suppress(ValueError):
        return np.array(labels, dtype=float)
    counters = [re.findall(r"\d+", label) for label in labels]
    changing = [column for column in zip(*counters, strict=False) if len(set(column)) > 1]
    is_one_pattern = len({re.sub(r"\d+", "0", label) for label in labels}) == 1
    return np.array(changing[0], dtype=float) if is_one_pattern and len(changing) == 1 else None


def _days(dates: pd.DatetimeIndex) -> Floats:
    """Since the first; without weekends, in daily data that have none."""
    days = np.asarray((dates - dates[0]) / pd.Timedelta(days=1), dtype=float)
    if len(days) > _WORKING_DAYS and np.diff(days).min() == 1 and (dates.dayofweek < 5).all():
        return days - 2 * ((days + dates[0].dayofweek) // 7)
    return days
