"""Nested bins of continuous regressors, by repeated halving."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qpanel._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Bin:
    """Positions of some units, and the two halves into which they split, if they do."""

    members: Ints
    size: float  # the number of independent, equally weighted units that it counts as
    halves: tuple["Bin", ...] = ()

    def leaves(self, min_size: int) -> list[Ints]:
        """The finest bins that each hold `min_size` units."""
        if self.size < min_size:
            return []
        if not self.halves or any(half.size < min_size for half in self.halves):
            return [self.members]
        return [leaf for half in self.halves for leaf in half.leaves(min_size)]


@dataclass(frozen=True, eq=False)
class Splitter:
    """Splits records at the weighted median of one column of `ranks`, taking the columns in turn.

    Only ranks enter, so the bins depend neither on units of measurement nor on outliers, and tied
    values are never parted. Without `effective`, sizes are plain counts.
    """

    ranks: Ints  # (records, regressors)
    weights: Floats  # (records,)
    clusters: Ints | None  # (records,)
    min_size: int
    effective: bool

    def halve(self, members: Ints, depth: int, turn: int = 0) -> Bin:
        n_columns, own = self.ranks.shape[1], self.weights[members]
        if depth > 0 and len(members) >= 2 * self.min_size:
            for column in (turn + np.arange(n_columns)) % max(n_columns, 1):
                _, codes, counts = np.unique(self.ranks[members, column], return_inverse=True, return_counts=True)
                mass, below = np.cumsum(np.bincount(codes, own)), np.cumsum(counts)
                allowed = np.flatnonzero((below >= self.min_size) & (len(members) - below >= self.min_size))
                if len(allowed):
                    lower = codes <= allowed[np.abs(mass[allowed] / mass[-1] - 0.5).round(9).argmin()]
                    halves = (
                        self.halve(part, depth - 1, int(column) + 1) for part in (members[lower], members[~lower])
                    )
                    return Bin(members, self._size(members), tuple(halves))
        return Bin(members, self._size(members))

    def _size(self, members: Ints) -> float:
        """Kish's count of the units, `(sum w)**2 / sum w**2`, or the number of their clusters if that is less."""
        if not self.effective:
            return len(members)
        own = self.weights[members]
        size = round(own.sum() ** 2 / (own @ own), 6)
        return size if self.clusters is None else min(size, len(pd.unique(self.clusters[members])))
