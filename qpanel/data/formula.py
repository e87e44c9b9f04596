"""Which columns a model asks for, and the numbers that formulaic makes of them."""

import ast
import re
from collections.abc import Hashable, Mapping, Sized
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.parser.types import Factor, Term

from qpanel import limits
from qpanel._typing import Floats
from qpanel.data.columns import as_numbers, as_regressor
from qpanel.data.table import Names, Table, as_names
from qpanel.errors import InputError

_QUOTED = re.compile(r"`([^`]*)`|\bQ\(\s*(['\"])(.*?)\2\s*\)")
_ACROSS_ROWS = re.compile(r"\b(lag|shift|diff|pct_change|cum(?:sum|prod|max|min)|roll(?:ing)?|expanding|[fb]fill)\s*\(")


@dataclass(frozen=True)
class Equation:
    """An outcome and the terms that explain it, not yet evaluated."""

    outcome: Term
    terms: tuple[Term, ...]
    time_effects: bool = False
    namespace: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def from_columns(cls, outcome: Hashable, regressors: Names, time_effects: bool) -> "Equation":
        if pd.api.types.is_list_like(outcome) or isinstance(regressors, pd.DataFrame | pd.Series):
            raise InputError("Give the outcome as one column name and the regressors as column names.")
        names = as_names(regressors)
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise InputError(f"The regressor {repeated!r} is listed twice. List it once.")
        first, *rest = (Term([Factor(name, eval_method="lookup")]) for name in [str(outcome), *names])
        return cls(first, tuple(rest), time_effects)

    @classmethod
    def parse(cls, text: str, time_effects: bool, namespace: Mapping[str, Any]) -> "Equation":
        advice = "Write it as 'y ~ x1 + x2 + TimeEffects', with `backticks` around names that hold spaces."
        if not isinstance(text, str):
            raise InputError(f"The formula comes first and must be text, not {type(text).__name__}. {advice}")
        try:
            parsed: Any = Formula(text, _ordering="none")
            (outcome,), right = parsed.lhs, [term for term in parsed.rhs if term.degree > 0]
        except Exception as error:
            raise InputError(f"The formula {text!r} cannot be read as one equation. {advice}") from error
        _refuse_misleading(text)
        effects = {"TimeEffects", "EntityEffects", "FixedEffects"}
        terms = tuple(term for term in right if str(term) not in effects)
        return cls(outcome, terms, time_effects or "TimeEffects" in map(str, right), namespace)

    def columns(self, table: Table) -> list[str]:
        """The table's columns that the equation reads."""
        found = [name for factor in self.outcome.factors for name in _columns_of(factor, table, "outcome")]
        found += [name for factor in self._factors for name in _columns_of(factor, table, "regressor")]
        mentioned = {name for factor in [*self.outcome.factors, *self._factors] for name in _bare_names(factor)}
        for name in mentioned - set(found):
            # Rows are sorted and dropped before the formula runs, so a vector from outside would not line up.
            value = self.namespace.get(name)
            if isinstance(value, Sized) and not isinstance(value, str | Mapping) and len(value) == len(table.frame):
                raise InputError(f"The formula uses {name!r}, which is not a column. Add it to the table first.")
        return list(dict.fromkeys(found))

    @property
    def _factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term.factors]

    def evaluate(self, table: Table, rows: pd.DataFrame) -> tuple[pd.Series, pd.DataFrame, bool]:
        """The outcome and regressors on `rows`, and whether the equation asks for time effects."""
        terms, time_effects = [], self.time_effects
        for term in self.terms:
            key = _dummied_column(term, table, rows)
            time_effects |= key == table.time
            if key != table.time and [key] != table.entity:
                terms.append(term)
        frame = {}
        for factor in (factor for term in terms for factor in term.factors):
            for name in _columns_of(factor, table, "regressor"):
                frame[name] = _prepared(rows[name], factor)
        (first, *others) = self.outcome.factors
        if not others and first.eval_method is Factor.EvalMethod.LOOKUP:
            frame[first.expr] = as_numbers(rows[first.expr], "outcome")
        for name in self.columns(table):
            if name not in frame and name in _columns_of(first, table, "outcome"):
                frame[name] = _prepared(rows[name], first)
        clean = pd.DataFrame(frame, index=pd.RangeIndex(len(rows)))
        _refuse_too_many_dummies(terms, table, clean)
        outcome = self._matrix([self.outcome], clean)
        if outcome.shape[1] != 1:
            raise InputError(f"The outcome {self.outcome} must be one column of numbers.")
        if any(term == self.outcome for term in terms):
            raise InputError(f"The outcome {self.outcome} is also a regressor. Remove it from the regressors.")
        return outcome.iloc[:, 0], self._matrix(terms, clean), time_effects

    def _matrix(self, terms: list[Term], clean: pd.DataFrame) -> pd.DataFrame:
        # With an intercept in front, formulaic leaves out one level of each dummy variable.
        formula = Formula([Term([Factor("1", eval_method="literal")]), *terms], _ordering="none")
        try:
            with np.errstate(all="ignore"):
                matrix: Any = formula.get_model_matrix(clean, context=self.namespace, na_action="ignore")
                values: Floats = np.asarray(matrix, dtype=float)[:, 1:]
                computed = any(f.eval_method is Factor.EvalMethod.PYTHON for term in terms for f in term.factors)
                if computed and np.isfinite(values).all():  # a missing category would pass for the base level
                    formula.get_model_matrix(clean, context=self.namespace, na_action="raise")
        except Exception as error:
            raise InputError(f"{' + '.join(map(str, terms))} cannot be evaluated on the table: {error}") from error
        names = [re.sub(r"(\[(?:T\.)?-?\d+)\.0\]", r"\1]", str(name)) for name in matrix.columns[1:]]
        return pd.DataFrame(values, columns=names)


def _refuse_misleading(text: str) -> None:
    """Refuse what formulaic would accept, but not in the sense that its writer meant."""
    text = _QUOTED.sub("_", text)
    if across := _ACROSS_ROWS.search(text):
        raise InputError(
            f"{across[1]}() in a formula would run across units, since it does not know where one ends. Make a "
            "column first, for instance with data.groupby(entity)[name].shift()."
        )
    if re.search(r"TimeEffects\s*[*:]|[*:]\s*TimeEffects", text):
        raise InputError("TimeEffects cannot be interacted. Use the time column instead, as in x * C(year).")
    while (shorter := re.sub(r"\w\([^()]*\)|\{[^{}]*\}", "_", text)) != text:
        text = shorter
    left, _, right = text.partition("~")
    if re.search(r"[-*/^:]", left) or re.search(r"\w\s*(\*\*|\^)", right):
        raise InputError(
            "In a formula, -, /, ** and ^ combine terms and do no arithmetic. Wrap arithmetic in I(...), as in "
            "I(y - base) ~ x + I(x ** 2)."
        )


def refuse_large_design(rows: int, coefficients: int, cause: str) -> None:
    """Refuse a design matrix past the stated limits."""
    if coefficients > limits.MAX_COEFFICIENTS or rows * coefficients > limits.MAX_DESIGN_ENTRIES:
        raise InputError(
            f"The model has {coefficients:,} coefficients on {rows:,} rows; the limits are "
            f"{limits.MAX_COEFFICIENTS} coefficients and {limits.MAX_DESIGN_ENTRIES:,} entries. {cause}"
        )


def _prepared(column: pd.Series, factor: Factor) -> Any:
    """A column as the factor needs it: an expression may use dates, truth values or text on purpose."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return as_regressor(column, declared=False)
    if pd.api.types.is_bool_dtype(column.dtype) and re.search(r"[~&|]", factor.expr):
        return column.to_numpy(dtype=bool)
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return column.array
    return as_regressor(column, declared=bool(re.search(r"^C\(|==|!=|isin\(", factor.expr)))


def _columns_of(factor: Factor, table: Table, role: str) -> list[str]:
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        return []
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        table.column(factor.expr, role)
        return [factor.expr]
    quoted = [match[1] or match[3] for match in _QUOTED.finditer(factor.expr)]
    bare = _bare_names(factor)
    found = quoted + [name for name in bare if name in table.frame.columns]
    for name in found or bare[-1:]:
        table.column(name, role)
    return found


def _bare_names(factor: Factor) -> list[str]:
    """The variables in a Python expression, less the functions that it calls; modules come first."""
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return []
    nodes = list(ast.walk(ast.parse(_QUOTED.sub("(0)", factor.expr), mode="eval")))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    owners = {id(node.value) for node in nodes if isinstance(node, ast.Attribute)}
    names = [node for node in nodes if isinstance(node, ast.Name) and id(node) not in called]
    return [node.id for node in sorted(names, key=lambda node: id(node) not in owners)]


def _dummied_column(term: Term, table: Table, rows: pd.DataFrame) -> str | None:
    """The column whose plain dummies the term stands for, if it does."""
    if len(term.factors) != 1:
        return None
    factor = term.factors[0]
    names = _columns_of(factor, table, "regressor")
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return None if pd.api.types.is_numeric_dtype(rows[factor.expr].infer_objects().dtype) else factor.expr
    return names[0] if re.fullmatch(r"C\(\w+\)", _QUOTED.sub("_", factor.expr)) else None


def _refuse_too_many_dummies(terms: list[Term], table: Table, clean: pd.DataFrame) -> None:
    widths = {}
    for term in terms:
        width = 1
        for factor in term.factors:
            for name in _columns_of(factor, table, "regressor")[:1]:
                bare_levels = factor.expr == name and isinstance(clean[name].dtype, pd.CategoricalDtype)
                if bare_levels or re.fullmatch(r"C\(\w+(,.*)?\)", _QUOTED.sub("_", factor.expr)):
                    width *= max(clean[name].nunique() - 1, 1)
        widths[str(term)] = width
    if widths:
        widest = max(widths, key=widths.__getitem__)
        cause = f"The term {widest!r} makes {widths[widest]:,}. Use fewer regressors or fewer levels."
        refuse_large_design(len(clean), sum(widths.values()), cause)
