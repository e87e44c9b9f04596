"""Point estimates from elsewhere, read through the public attributes of statsmodels, linearmodels and pyfixest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from qpanel import arguments
from qpanel.errors import InputError, brief, suggest


class Point(NamedTuple):
    value: float
    lower: float = math.nan
    upper: float = math.nan


@dataclass(frozen=True, eq=False)
class Estimate:
    """One estimator's coefficients, with intervals where it has them."""

    label: str
    points: dict[str, Point]
    number: float | None = None  # a bare number, which stands for whichever one coefficient is shown
    names: tuple[str, ...] = ()  # as the estimator spells them
    nobs: int | None = None
    n_units: int | None = None
    n_periods: int | None = None
    quantile: float | None = None

    @classmethod
    def of(cls, label: str, source: Any, alpha: float) -> "Estimate":
        if arguments.is_number(source):
            return cls(label, {}, arguments.number(source, f"The estimate {label!r}"))
        if isinstance(source, pd.Series | Mapping):
            numbers = {str(name): arguments.number(value, f"{name} in {label!r}") for name, value in source.items()}
            return cls(label, {_key(name): Point(value) for name, value in numbers.items()}, names=tuple(numbers))
        if isinstance(getattr(source, "params", None), pd.Series):
            # linearmodels takes the level, and statsmodels what is left of it.
            is_linearmodels = hasattr(source, "std_errors")
            values, intervals = source.params, source.conf_int(1 - alpha if is_linearmodels else alpha)
        elif callable(getattr(source, "coef", None)) and callable(getattr(source, "confint", None)):
            values, intervals = source.coef(), source.confint(alpha=alpha)
        else:
            raise InputError(
                f"{label!r} must be a number, a Series by coefficient, or a result with named coefficients from "
                f"statsmodels, linearmodels or pyfixest, not {brief(source)}."
            )
        points = {_key(name): Point(value, *intervals.loc[name].iloc[:2]) for name, value in values.items()}
        sizes = (getattr(source, name, {}) for name in ("entity_info", "time_info"))  # linearmodels has these
        n_units, n_periods = (int(size["total"]) if "total" in size else None for size in sizes)
        nobs, quantile = getattr(source, "nobs", None), getattr(source, "q", None)  # and `QuantReg` the second
        return cls(
            label,
            points,
            names=tuple(map(str, values.index)),
            nobs=int(nobs) if nobs else None,
            n_units=n_units,
            n_periods=n_periods,
            quantile=quantile if arguments.is_number(quantile) else None,
        )

    def get(self, name: str) -> Point | None:
        return Point(self.number) if self.number is not None else self.points.get(_key(name))


def read_estimates(estimates: Any, names: list[str], alpha: float) -> list[Estimate]:
    """The `estimates=` of a figure that shows the coefficients `names`."""
    if estimates is None:
        return []
    if not isinstance(estimates, Mapping):
        raise InputError(
            f"estimates maps a label to an estimate, as in {{'FE': within}}, and is not {brief(estimates)}."
        )
    found = [Estimate.of(str(label), source, alpha) for label, source in estimates.items()]
    for estimate in found:
        if estimate.number is not None and len(names) > 1:
            raise InputError(f"{estimate.label!r} is one number, but the figure shows {names}. Give a Series by name.")
        if not any(estimate.get(name) for name in names):
            raise InputError(
                f"{estimate.label!r} has no coefficient {names[0]!r}. {suggest(names[0], estimate.points)}"
            )
    return found


def _key(name: object) -> str:
    """Formula libraries space an expression differently."""
    return "".join(str(name).split())
