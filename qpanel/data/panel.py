"""The clean, numeric form of a user's table."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from qpanel._typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Panel:
    """Finite float64 rows, sorted by unit and then period, in read-only arrays of its own.

    Every unit has two or more rows and a positive weight.
    """

    y: Floats  # (rows,)
    x: Floats  # (rows, coefficients)
    unit: Ints  # (rows,) positions in `entities`
    period: Ints  # (rows,) positions in `periods`
    weights: Floats  # (units,) all ones without a weights column
    traits: Ints  # (units,) positions in `trait_labels`
    outcome: str
    names: tuple[str, ...]
    is_time_effect: tuple[bool, ...]
    entities: pd.Index
    periods: pd.Index
    trait_labels: tuple[str, ...] = ("",)  # such as "black=1, hisp=0"
    order_doubt: str = ""  # why the periods' order is a guess, with the remedy; empty when it is known
    population: bool = False
    dropped_rows: int = 0  # for missing values
    single_units: int = 0  # left out because they are seen once
    weightless_units: int = 0  # left out because their weight is zero

    @property
    def n_units(self) -> int:
        return len(self.weights)

    def restricted(self, keep: Bools) -> "Panel":
        """The panel on some of its rows, which must leave each unit two or none; only late periods may go."""
        unit, units = pd.factorize(self.unit[keep], sort=True)
        n_periods = int(self.period[keep].max()) + 1
        k = len(self.names) - (len(self.periods) - n_periods) * any(self.is_time_effect)
        return replace(
            self,
            y=self.y[keep],
            x=self.x[keep, :k],
            unit=unit,
            period=self.period[keep],
            weights=self.weights[units],
            traits=self.traits[units],
            names=self.names[:k],
            is_time_effect=self.is_time_effect[:k],
            entities=self.entities[units],
            periods=self.periods[:n_periods],
        )

    @cached_property
    def rows_by_length(self) -> list[Ints]:
        """Row numbers as (units, periods) blocks, one block for each number of observed periods."""
        lengths = np.bincount(self.unit, minlength=self.n_units)
        starts = np.cumsum(lengths) - lengths
        return [starts[lengths == length, None] + np.arange(length) for length in np.unique(lengths)]
