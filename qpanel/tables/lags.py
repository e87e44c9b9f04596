"""`lag(x, k)` in a formula, and how far apart the periods are.

A lag is the same unit's value `k` periods earlier, and is missing across a gap. A lag of an expression is that
expression of the columns' lags, so each lagged column is added to the table before any row is dropped.
"""

import ast
import contextlib
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from qpanel._typing import Bools, Floats, Ints
from qpanel.errors import InputError
from qpanel.tables.columns import plain
from qpanel.tables.syntax import QUOTED

_SAME_STEP = 1.5  # times the shortest; months and years differ in length by less
_YEAR = r"((?:1[89]|2[01])\d\d)"
_PARTS_OF_A_YEAR = {rf"{_YEAR}\W?[qQ]([1-4])": 4, rf"{_YEAR}\W?[mM]?(0[1-9]|1[0-2])": 12, rf"{_YEAR}[mM](\d\d?)": 12}
_WORKING_DAYS = 10  # in a row without a weekend among them show a calendar of working days


class Lagged(NamedTuple):
    column: str
    periods: int  # earlier; negative for a lead

    @property
    def name(self) -> str:
        """That of its column in the table."""
        return f"lag({self.column}, {self.periods})" if self.periods else self.column


def without_lags(factor: Factor, columns: Collection[str]) -> tuple[Factor, list[Lagged]]:
    """The factor on lagged columns, and all the columns that it then reads; none if it has no lag."""
    if factor.eval_method is not Factor.EvalMethod.PYTHON or not re.search(r"\blag\s*\(", QUOTED.sub("_", factor.expr)):
        return factor, []
    shifter = _Shifter(factor.expr, columns)
    tree = shifter.visit(ast.parse(QUOTED.sub(lambda found: f"Q({found[1] or found[3]!r})", factor.expr), mode="eval"))
    code = ast.unparse(tree)
    if code == f"Q({shifter.read[0].name!r})":
        return Factor(shifter.read[0].name, eval_method="lookup"), shifter.read
    return Factor(code, eval_method="python"), shifter.read


class _Shifter(ast.NodeTransformer):
    def __init__(self, expression: str, columns: Collection[str]) -> None:
        self.expression, self.columns, self.periods = expression, columns, 0
        self.read: list[Lagged] = []

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._column(node.id) if node.id in self.columns else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = getattr(node.func, "id", None)
        if function == "Q":
            return self._column(ast.literal_eval(node.args[0]))
        if function != "lag":
            function_itself, node = node.func, self.generic_visit(node)  # type: ignore[assignment]
            node.func = function_itself if function else node.func
            return node
        periods = self._periods_in(node)
        self.periods += periods
        inner = self.visit(node.args[0])
        self.periods -= periods
        return inner

    def _column(self, name: str) -> ast.expr:
        self.read.append(Lagged(name, self.periods))
        return ast.Call(ast.Name("Q"), [ast.Constant(self.read[-1].name)], [])

    def _periods_in(self, call: ast.Call) -> int:
        given = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
        text = ast.unparse(given[0]) if given else "1"
        is_known = all(keyword.arg == "k" for keyword in call.keywords)
        if not call.args or len(given) > 1 or not is_known or not re.fullmatch(r"-?\d{1,9}", text):
            raise InputError(f"In {self.expression}, write lag(x), or lag(x, k) with k a whole number such as 2 or -1.")
        return int(text)


def earlier_rows(unit: Ints, steps: Ints, periods: int) -> tuple[Ints, Bools]:
    """For rows sorted by unit and step: the same unit's row so many periods earlier, and whether there is one."""
    keys = unit * (int(steps.max()) + abs(periods) + 1) + steps
    found = np.minimum(np.searchsorted(keys, keys - periods), len(keys) - 1)
    return found, keys[found] == keys - periods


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
