"""The noise in one moment's mean prices."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qpanel._typing import Floats, Ints
from qpanel.programs.closed_form import Order
from qpanel.tables.labels import combine, first_of_each
from qpanel.ties import lowered

_GRID_STEPS = 10  # of each threshold; the work grows with the square
_RANDOM_WALK_OVERSHOOT = 0.5826  # Siegmund's constant: a walk's maximum over that on a grid, in steps' deviations


class Noise(NamedTuple):
    """One moment's noise in its mean price."""

    draws: Floats  # of the largest fall over thresholds, in units of `error`
    error: float  # the largest standard error at a threshold that may bind
    error_of_copies: float  # what that would be if each cluster's units were copies of one


@dataclass(frozen=True, eq=False)
class PriceTable:
    """An order's prices on a grid of thresholds. Units between the same thresholds are of one kind."""

    order: Order
    prices: Floats  # (kinds, pairs of thresholds)
    kinds: Ints  # (units,)
    places: Ints  # (2, pairs of thresholds) on the grid
    n_steps: int  # between the sample's own thresholds

    @classmethod
    def of(cls, order: Order, cheapest: Floats, tolerance: float) -> "PriceTable":
        ordered = np.sort(order.first)
        grid = np.unique(np.r_[ordered[np.arange(_GRID_STEPS + 1) * (len(ordered) - 1) // _GRID_STEPS], cheapest])
        places = np.array([np.arange(len(grid))] * 2 if order.scoring.single else np.triu_indices(len(grid)))
        second = lowered(order.second, tolerance)
        # On so short a grid, counting is several times as fast as a binary search.
        passed = ((side > grid[:, None]).sum(axis=0, dtype=np.uint8) for side in (order.first, second))
        kinds = combine(*passed, second <= order.first)
        examples = first_of_each(kinds)
        typical = replace(order, first=order.first[examples], second=order.second[examples])
        return cls(
            order,
            typical.prices(grid[places[0]], grid[places[1]], tolerance),
            kinds,
            places,
            int(np.count_nonzero(np.diff(ordered))),
        )

    def noise(self, groups: Ints, signs: Floats, clusters: float, cutoff: float, normals: Floats) -> Noise:
        """Each unit takes the row of `signs` that `groups` gives it. `normals` has one standard normal a draw."""
        weights, top = self.order.weights, self.order.scoring.top
        masses = np.bincount(self.kinds, weights)
        means = masses @ self.prices
        present = np.bincount(groups) > 0
        by_group = np.bincount(
            (np.cumsum(present) - 1)[groups] * len(masses) + self.kinds, weights, present.sum() * len(masses)
        )
        sums = by_group.reshape(-1, len(masses)) @ (self.prices - means)
        may_bind = (means - 1 <= cutoff * np.linalg.norm(sums, axis=0) + 1e-9) | (means == means.min())
        sums, means, prices = sums[:, may_bind], means[may_bind], self.prices[:, may_bind]
        # Noise must be judged under the null. Where a mean is below one, add the top prices that would restore it.
        restored = np.maximum(1 - means, 0) * np.maximum(top - 1 - means, 0) / clusters
        falls = sums.T.astype(np.float32) @ signs[np.flatnonzero(present)]
        falls[restored > 0] += np.sqrt(restored[restored > 0, None]) * normals
        # A mean price moves in steps: from one threshold to the next, and from one cluster to the next.
        steps = np.maximum(self._between_thresholds(sums, self.places[:, may_bind]), 1 / clusters)
        falls += steps.astype(np.float32)[:, None]
        error = max(math.sqrt(((sums**2).sum(axis=0) + restored).max()), 1 / clusters)
        error_of_copies = math.sqrt((masses @ (prices - means) ** 2 / clusters + restored).max())
        return Noise(falls.max(axis=0).astype(float) / error, error, error_of_copies)

    def _between_thresholds(self, sums: Floats, places: Ints) -> Floats:
        """How much the thresholds off the grid add to each pair's fall, where its neighbours may bind too."""
        gram = sums.T @ sums
        steps = np.sqrt(np.maximum(np.add.outer(np.diag(gram), np.diag(gram)) - 2 * gram, 0))
        along_u, along_v = (np.subtract.outer(side, side) for side in places)

        def mean_step(u: int, v: int) -> Floats:
            neighbours = ((along_u == u) & (along_v == v)) | ((along_u == -u) & (along_v == -v))
            return (steps * neighbours).sum(axis=1) / np.maximum(neighbours.sum(axis=1), 1)

        # The sample's own thresholds are a grid too, whose overshoot does not count.
        finer = 1 - math.sqrt(min(_GRID_STEPS / max(self.n_steps, 1), 1))
        return _RANDOM_WALK_OVERSHOOT * finer * np.maximum(mean_step(1, 0) + mean_step(0, 1), mean_step(1, 1))
