"""Nested bins of continuous regressors, by repeated halving."""

from dataclasses import dataclass

import numpy as np

from qpanel._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Bin:
    """Positions of some units, and the two halves into which they split, if they do."""

    members: Ints
    size: float  # the number of equally weighted units that would be as precise
    halves: tuple["Bin", ...] = ()

    def leaves(self, min_size: int) -> list[Ints]:
        """The finest bins that each hold `min_size` units."""
        if self.size < min_size:
            return []
        if not self.halves or any(half.size < min_size for half in self.halves):
            return [self.members]
        return [leaf for half in self.halves for leaf in half.leaves(min_size)]


def halve(
    members: Ints, ranks: Ints, weights: Floats, depth: int, min_size: int, effective: bool, turn: int = 0
) -> Bin:
    """Split at the weighted median of one column of `ranks`, taking the columns in turn.

    Only ranks enter, so the bins depend neither on units of measurement nor on outliers, and tied
    values are never parted. Without `effective`, sizes are plain counts.
    """
    n_columns, own = ranks.shape[1], weights[members]
    size = round(own.sum() ** 2 / (own @ own), 6) if effective else len(members)
    if depth > 0 and len(members) >= 2 * min_size:
        for column in (turn + np.arange(n_columns)) % max(n_columns, 1):
            _, codes, counts = np.unique(ranks[members, column], return_inverse=True, return_counts=True)
            mass, below = np.cumsum(np.bincount(codes, own)), np.cumsum(counts)
            allowed = np.flatnonzero((below >= min_size) & (len(members) - below >= min_size))
            if len(allowed):
                lower = codes <= allowed[np.abs(mass[allowed] / mass[-1] - 0.5).round(9).argmin()]
                parts = (members[lower], members[~lower])
                halves = tuple(
                    halve(part, ranks, weights, depth - 1, min_size, effective, column + 1) for part in parts
                )
                return Bin(members, size, halves)
    return Bin(members, size)
