"""Which columns a model asks for, and the numbers that formulaic makes of them.

formulaic sees every factor under a stand-in name, so that no column's own name can mean something to it.
"""

import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.parser.types import Factor

from qpanel import limits
from qpanel._typing import Floats, Ints
from qpanel.errors import InputError
from qpanel.tables import syntax
from qpanel.tables.columns import as_numbers
from qpanel.tables.factors import columns_of, count_columns, evaluate_factor
from qpanel.tables.table import Names, Table, as_names

Product = tuple[Factor, ...]  # one term
_EFFECTS = ("TimeEffects", "EntityEffects", "FixedEffects")
_RESERVED = re.compile(rf"`([\d.]+|{'|'.join(_EFFECTS)})`")  # column names that the parser would take for its own
_ESCAPE = "qpanel column "


@dataclass(frozen=True)
class Equation:
    """An outcome and the terms that explain it, not yet evaluated."""

    outcome: Product
    terms: tuple[Product, ...]
    time_effects: bool = False
    namespace: Mapping[str, Any] = field(default_factory=dict)
    text: str = ""

    @classmethod
    def from_columns(cls, outcome: Hashable, regressors: Names, time_effects: bool) -> "Equation":
        if pd.api.types.is_list_like(outcome) or isinstance(regressors, pd.DataFrame | pd.Series):
            raise InputError("Give the outcome as one column name and the regressors as column names.")
        names = as_names(regressors)
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise InputError(f"The regressor {repeated!r} is listed twice. List it once.")
        if "" in (str(outcome), *names):
            raise InputError("A column without a name cannot be used. Name it.")
        first, *rest = ((Factor(name, eval_method="lookup"),) for name in [str(outcome), *names])
        return cls(first, tuple(rest), time_effects)

    @classmethod
    def parse(cls, text: str, time_effects: bool, namespace: Mapping[str, Any]) -> "Equation":
        advice = "Write it as 'y ~ x1 + x2 + TimeEffects', with `backticks` around names that hold spaces or signs."
        if not isinstance(text, str):
            raise InputError(f"The formula comes first and must be text, not {type(text).__name__}. {advice}")
        syntax.refuse_misleading_text(text)
        try:
            parsed: Any = Formula(_escaped(text), _ordering="none")
            (outcome,), right = parsed.lhs, [term for term in parsed.rhs if term.degree > 0]
        except Exception as error:
            remedy = syntax.remedy_for(text.replace("~", " ", 1)) or advice
            raise InputError(f"The formula {text!r} cannot be read as one equation. {remedy}") from error
        first, *rest = (
            _unescaped(term.factors) for term in [outcome, *right] if term is outcome or str(term) not in _EFFECTS
        )
        return cls(first, tuple(rest), time_effects or "TimeEffects" in map(str, right), namespace, text)

    def columns(self, table: Table) -> list[str]:
        """The table's columns that the equation reads."""
        syntax.refuse_unquoted_names(self.text, table.frame.columns)
        if self.text:
            syntax.refuse_vanishing_terms(_escaped(self.text))
        found = [name for factor in self.outcome for name in columns_of(factor, table, "outcome")]
        found += [name for term in self.terms for factor in term for name in columns_of(factor, table, "regressor")]
        return list(dict.fromkeys(found))

    def evaluate(self, table: Table, rows: pd.DataFrame, unit: Ints) -> tuple[pd.Series, pd.DataFrame, bool]:
        """The outcome and regressors on `rows`, and whether the equation asks for time effects."""
        dummied = {term: _dummied_column(term, table, rows) for term in self.terms}
        terms = [term for term in self.terms if dummied[term] != table.time and [dummied[term]] != table.entity]
        time_effects = self.time_effects or table.time in dummied.values()
        if any(set(term) == set(self.outcome) for term in terms):
            raise InputError(
                f"The outcome {_spelled(self.outcome)} is also a regressor. Remove it from the regressors."
            )
        factors = dict.fromkeys(factor for term in terms for factor in term)
        values = {factor: evaluate_factor(factor, table, rows, unit, self.namespace) for factor in factors}
        _refuse_too_many_dummies(terms, values, len(rows))
        # The time effects are built elsewhere, but an interaction with the periods must leave room for them.
        periods = [(factor,) for factor in factors if _dummied_column((factor,), table, rows) == table.time]
        regressors = _matrix(terms, values, len(rows), spanned=periods[:1] if time_effects else [])
        return self._outcome(table, rows, unit), regressors, time_effects

    def _outcome(self, table: Table, rows: pd.DataFrame, unit: Ints) -> pd.Series:
        factor, name = self.outcome[0], _spelled(self.outcome)
        if len(self.outcome) == 1 and factor.eval_method is Factor.EvalMethod.LOOKUP:
            return pd.Series(as_numbers(rows[factor.expr], "outcome"), name=name)
        if len(self.outcome) == 1 and factor.eval_method is Factor.EvalMethod.PYTHON:
            values = evaluate_factor(factor, table, rows, unit, self.namespace)
            if count_columns(values) == 1:
                return _matrix([self.outcome], {factor: values}, len(rows), spanned=[]).iloc[:, 0]
        raise InputError(f"The outcome {name} must be one column of numbers.")


def refuse_large_design(rows: int, regressors: int, cause: str, time_effects: int = 0) -> None:
    """Refuse a design matrix past the stated limits."""
    coefficients = regressors + time_effects
    if coefficients > limits.MAX_COEFFICIENTS or rows * coefficients > limits.MAX_DESIGN_ENTRIES:
        raise InputError(
            f"The model has {coefficients:,} coefficients on {rows:,} rows; the limits are "
            f"{limits.MAX_COEFFICIENTS} coefficients and {limits.MAX_DESIGN_ENTRIES:,} entries. {cause}"
        )
    bytes_a_row = regressors * limits.BYTES_A_REGRESSOR_ENTRY + time_effects * limits.BYTES_A_TIME_EFFECT_ENTRY
    limits.refuse_past_memory(rows * bytes_a_row, f"A fit of {coefficients:,} coefficients on {rows:,} rows", cause)


def _escaped(text: str) -> str:
    return _RESERVED.sub(rf"`{_ESCAPE}\1`", text)


def _unescaped(factors: Any) -> Product:
    if any(factor.eval_method is Factor.EvalMethod.LITERAL for factor in factors):
        raise InputError("A number in a term does no arithmetic. Wrap it in I(...), as in I(2 * x).")
    return tuple(Factor(factor.expr.replace(_ESCAPE, ""), eval_method=factor.eval_method) for factor in factors)


def _spelled(term: Product) -> str:
    return ":".join(factor.expr for factor in term)


def _matrix(terms: list[Product], values: dict[Factor, Any], n_rows: int, spanned: list[Product]) -> pd.DataFrame:
    """The terms' columns, less what an intercept and the `spanned` terms already hold."""
    if all(len(term) == 1 and _is_plain(values[term[0]]) for term in terms):
        columns = {term[0].expr: np.asarray(values[term[0]], dtype=float) for term in terms}
        return pd.DataFrame(columns, index=pd.RangeIndex(n_rows), copy=False)
    stand_ins = {factor: f"qpanel_{number}_" for number, factor in enumerate(values)}
    written = ["1", *(":".join(stand_ins[factor] for factor in term) for term in [*spanned, *terms])]
    context = {stand_ins[factor]: _aligned(value) for factor, value in values.items()}
    try:
        with np.errstate(all="ignore"):
            formula: Any = Formula(" + ".join(written), _ordering="none")
            empty = pd.DataFrame(index=pd.RangeIndex(n_rows))
            matrix = formula.get_model_matrix(empty, context=context, na_action="ignore", output="numpy")
            skipped = sum(len(part.columns) for part in matrix.model_spec.structure[: 1 + len(spanned)])
            numbers: Floats = np.asarray(matrix, dtype=float)[:, skipped:]
    except Exception as error:
        raise InputError(f"{' + '.join(map(_spelled, terms))} cannot be evaluated on the table: {error}") from error
    factors = list(values)
    names = [
        re.sub(
            r"qpanel_(\d+)_", lambda found: factors[int(found[1])].expr, re.sub(r"(\[(?:T\.)?-?\d+)\.0\]", r"\1]", name)
        )
        for name in matrix.model_spec.column_names[skipped:]
    ]
    return pd.DataFrame(numbers, columns=names, copy=False)


def _is_plain(values: Any) -> bool:
    return type(values) in (pd.Series, np.ndarray) and values.ndim == 1 and values.dtype.kind in "fiub"


def _aligned(values: Any) -> Any:
    """formulaic tells levels from numbers only in a Series."""
    if isinstance(values, pd.Categorical | list) or (type(values) is np.ndarray and values.ndim == 1):
        return pd.Series(values)
    return values


def _dummied_column(term: Product, table: Table, rows: pd.DataFrame) -> str | None:
    """The column whose plain dummies the term stands for, if it does."""
    if len(term) != 1:
        return None
    (factor,) = term
    names = columns_of(factor, table, "regressor")
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return None if pd.api.types.is_numeric_dtype(rows[factor.expr].infer_objects().dtype) else factor.expr
    return names[0] if re.fullmatch(r"C\(\w+\)", syntax.QUOTED.sub("_", factor.expr)) else None


def _refuse_too_many_dummies(terms: list[Product], values: dict[Factor, Any], n_rows: int) -> None:
    counts = {factor: 1 if _is_plain(value) else count_columns(value) for factor, value in values.items()}
    widths = {_spelled(term): math.prod(counts[factor] for factor in term) for term in terms}
    if widths:
        widest = max(widths, key=widths.__getitem__)
        cause = f"The term {widest!r} makes {widths[widest]:,}. Use fewer regressors or fewer levels."
        refuse_large_design(n_rows, sum(widths.values()), cause)
