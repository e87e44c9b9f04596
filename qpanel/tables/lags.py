"""`lag(x, k)` in a formula: the same unit's value `k` periods earlier, which is missing across a gap.

A lag of an expression is that expression of the columns' lags, so each lagged column is added to the table before any
row is dropped.
"""

import ast
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from formulaic.parser.types import Factor

from qpanel._typing import Bools, Ints
from qpanel.errors import InputError
from qpanel.tables.syntax import QUOTED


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
