"""The clean, numeric form of a user's table."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from qpanel._typing import Bools, Floats, Ints
from qpanel.tables.clusters import Clusters
from qpanel.tables.labels import combine
from qpanel.tables.traits import Trait


@dataclass(frozen=True, eq=False, kw_only=True)
class Panel:
    """Finite float64 rows, sorted by unit and then period, in read-only arrays of its own.

    Every unit has two or more rows and a positive weight.
    """

    y: Floats  # (rows,)
    x: Floats  # (rows, coefficients)
    unit: Ints  # (rows,) positions in `entities`
    period: Ints  # (rows,) positions in `periods`
    weights: Floats  # (units,) all ones without a weights column
    outcome: str
    names: tuple[str, ...]
    is_time_effect: tuple[bool, ...]
    entities: pd.Index
    periods: pd.Index
    traits: tuple[Trait, ...] = ()
    clusters: Clusters | None = None  # `None` where every unit is its own cluster
    order_doubt: str = ""  # why the periods' order is a guess, with the remedy; empty when it is known
    population: bool = False
    dropped_rows: int = 0  # for missing values
    single_units: int = 0  # left out because they are seen once
    weightless_units: int = 0  # left out because their weight is zero

    @property
    def n_units(self) -> int:
        return len(self.weights)

    @property
    def n_regressors(self) -> int:
        """The columns before the time effects."""
        return self.is_time_effect.count(False)

    @property
    def is_weighted(self) -> bool:
        return bool(np.ptp(self.weights))

    @cached_property
    def lengths(self) -> Ints:
        """Each unit's number of rows."""
        return np.bincount(self.unit, minlength=self.n_units)

    @cached_property
    def starts(self) -> Ints:
        """Each unit's first row."""
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def followed_rows(self) -> Ints:
        """The rows whose next row is the same unit's."""
        return np.flatnonzero(self.unit[1:] == self.unit[:-1])

    @cached_property
    def trait_codes(self) -> Ints:
        """(units,) equal where all traits are."""
        return combine(np.zeros(self.n_units, dtype=np.int64), *(trait.codes for trait in self.traits))

    @property
    def cluster_codes(self) -> Ints:
        """(units,) the groups that are independent of one another."""
        return np.arange(self.n_units) if self.clusters is None else self.clusters.codes

    @property
    def counts_as_fewer(self) -> bool:
        """Whether a group of units can be noisier than its count says."""
        return self.is_weighted or self.clusters is not None

    @property
    def independent_noun(self) -> str:
        """What a sample's size is counted in."""
        return "unit" if self.clusters is None else "cluster"

    def effective_clusters(self, units: Ints) -> float:
        """Kish's count `(sum w)**2 / sum w**2` over the clusters of some units, where `w` is a cluster's weight."""
        weights = self.weights[units]
        if self.clusters is not None:
            weights = np.bincount(self.clusters.codes[units], weights)
        weights = weights / weights.sum()
        return round(1 / float(weights @ weights), 6)

    def unit_means(self, values: Floats) -> Floats:
        """Each unit's mean of a vector or of each column."""
        return (np.add.reduceat(values, self.starts).T / self.lengths).T

    def unit_ranges(self, values: Floats) -> Floats:
        """Each unit's greatest less its least value, of a vector or of each column."""
        return np.maximum.reduceat(values, self.starts) - np.minimum.reduceat(values, self.starts)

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
            traits=tuple(trait.of_units(units) for trait in self.traits),
            clusters=self.clusters and Clusters.of(self.clusters.name, self.clusters.codes[units]),
            names=self.names[:k],
            is_time_effect=self.is_time_effect[:k],
            entities=self.entities[units],
            periods=self.periods[:n_periods],
        )

    @cached_property
    def rows_by_length(self) -> list[Ints]:
        """Row numbers as (units, periods) blocks, one block for each number of observed periods."""
        return [self.starts[self.lengths == length, None] + np.arange(length) for length in np.unique(self.lengths)]

    def rows_on_some_periods(self, count: int) -> list[Ints]:
        """`rows_by_length`, on evenly spaced periods."""
        if count >= len(self.periods):
            return self.rows_by_length
        kept = np.isin(self.period, np.linspace(0, len(self.periods) - 1, max(count, 2)).round())
        rows, lengths = np.flatnonzero(kept), np.bincount(self.unit[kept], minlength=self.n_units)
        starts = np.cumsum(lengths) - lengths
        blocks = [
            rows[starts[lengths == length, None] + np.arange(length)] for length in np.unique(lengths[lengths > 1])
        ]
        return blocks or [self.rows_by_length[0][:, :2]]
