"""Row weights that cancel the unit effect and isolate one direction of the coefficients.

For weights `h` that sum to zero within each unit and have `x'h` equal to a target, the width of a shortfall bound
is about `sum |h|` and its noise about `sqrt(sum a**2)`, where `a` is a cluster's `sum |h|`. Reweighted least squares
lowers `sum |h| + NOISE_COST * sqrt(sum a**2)`. Every step balances exactly, so none needs to converge.
Nothing here sees an outcome.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from qpanel._typing import Floats, Ints
from qpanel.programs.leverage import Moves

NOISE_COST = 2.5  # a critical value times a typical unit's coefficient of variation
_LEAST_FREEDOM = 1e-7  # of the largest; a row at exactly zero could never regain weight
_SINGULAR = 1e-13  # eigenvalues this far below the largest are rounding error


@dataclass(frozen=True, eq=False)
class Rows:
    """Some units' rows, sorted by unit. Time effects are kept as codes, since their dummies would be mostly zeros."""

    regressors: Floats  # (rows, regressors), centred within the unit
    time_effect: Ints  # (rows,) which time effect applies; `n_time_effects` where none does
    n_time_effects: int
    unit: Ints  # (rows,) 0, 1, ...
    weights: Floats  # (units,) sampling weights
    cluster: Ints  # (units,) 0, 1, ...
    n_largest: int  # so many clusters' moves are large; see `Moves`

    @cached_property
    def starts(self) -> Ints:
        return np.flatnonzero(np.diff(self.unit, prepend=-1))

    @cached_property
    def _lengths(self) -> Ints:
        return np.diff(self.starts, append=len(self.unit))

    @cached_property
    def _by_unit(self) -> sparse.csr_array:
        """(units, rows): a product with it sums the rows of each."""
        n_rows = len(self.unit)
        return sparse.csr_array((np.ones(n_rows), np.arange(n_rows), np.r_[self.starts, n_rows]))

    @cached_property
    def row_weights(self) -> Floats:
        return self.weights[self.unit] / self.weights.mean()

    @cached_property
    def moves(self) -> Moves:
        """In each regressor, and in what the other columns leave of it, which shows a move between collinear ones."""
        k = self.regressors.shape[1]
        inverse_gram = pseudo_inverse(self.gram(self.row_weights))
        residuals = [self.centred(self.index(column), self.row_weights) for column in inverse_gram[:k]]
        sizes = np.abs(np.vstack([self.regressors.T, *residuals]))
        by_cluster = np.zeros((2 * k, self.cluster.max() + 1))
        for moves, row_sizes in zip(by_cluster, sizes, strict=True):
            np.maximum.at(moves, self.cluster[self.unit], row_sizes)
        by_cluster[k:] *= by_cluster[:k] > 0
        return Moves.of(sizes, by_cluster, self.n_largest)

    def of_units(self, chosen: Ints) -> tuple["Rows", Ints]:
        """The rows of some units, given in rising order, and their positions here."""
        lengths = self._lengths[chosen]
        unit = np.repeat(np.arange(len(chosen)), lengths)
        positions = np.arange(len(unit)) + (self.starts[chosen] - np.cumsum(lengths) + lengths)[unit]
        cluster = np.unique(self.cluster[chosen], return_inverse=True)[1]
        part = Rows(
            self.regressors.take(positions, axis=0),
            self.time_effect[positions],
            self.n_time_effects,
            unit,
            self.weights[chosen],
            cluster,
            self.n_largest,
        )
        return part, positions

    @cached_property
    def _members(self) -> sparse.csr_array:
        """(units and then time effects, rows): a product with it sums the rows of each."""
        n_rows, n_units = len(self.unit), len(self.starts)
        groups = np.r_[self.unit, n_units + self.time_effect]
        shape = (n_units + self.n_time_effects + 1, n_rows)
        return sparse.csr_array((np.ones(2 * n_rows), (groups, np.tile(np.arange(n_rows), 2))), shape)

    def by_unit(self, values: Floats) -> Floats:
        return self._by_unit @ values

    def moved_by(self, h: Floats, positions: Ints | slice = slice(None)) -> Floats:
        """`x'h` for weights on some rows, the regressors first and then the time effects."""
        by_period = np.bincount(self.time_effect[positions], h, self.n_time_effects + 1)
        return np.r_[h @ self.regressors[positions], by_period[:-1]]

    def index(self, coefficients: Floats) -> Floats:
        """`x @ coefficients`."""
        k = self.regressors.shape[1]
        return self.regressors @ coefficients[:k] + np.append(coefficients[k:], 0.0)[self.time_effect]

    def centred(self, values: Floats, row_weights: Floats) -> Floats:
        """Values less their unit's weighted mean."""
        return values - (self.by_unit(row_weights * values) / self.by_unit(row_weights))[self.unit]

    def spreads(self, coefficients: Floats) -> Floats:
        """For each unit, the sum of the distances of `x @ coefficients` from its mean."""
        values = self.index(coefficients)
        values -= np.repeat(self.by_unit(values) / self._lengths, self._lengths)
        return self.by_unit(np.abs(values))

    def gram(self, row_weights: Floats) -> Floats:
        """The weighted cross-products of all columns, once each is centred at its unit's weighted mean."""
        k, n_codes = self.regressors.shape[1], self.n_time_effects + 1
        weighted = self.regressors * row_weights[:, None]
        products = np.zeros((k + n_codes, k + n_codes))
        products[:k, :k] = weighted.T @ self.regressors
        unit_sums = np.zeros((len(self.starts), k + n_codes))
        unit_sums[:, :k], products[k:, :k] = np.split(self._members @ weighted, [len(self.starts)])
        products[:k, k:] = products[k:, :k].T
        products[k:, k:] = np.diag(np.bincount(self.time_effect, row_weights, n_codes))
        unit_sums[self.unit, k + self.time_effect] = row_weights
        unit_sums /= np.sqrt(self.by_unit(row_weights))[:, None]
        return (products - unit_sums.T @ unit_sums)[:-1, :-1]


def pseudo_inverse(gram: Floats) -> Floats:
    """The inverse of a Gram matrix on the columns that vary, whatever their scales."""
    diagonal = np.diag(gram)
    sizes = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    scales = np.outer(sizes, sizes)
    return np.linalg.pinv(gram / scales, _SINGULAR, hermitian=True) / scales


def least_squares_weights(rows: Rows, freedom: Floats, inverse_gram: Floats, target: Floats) -> Floats:
    """The balanced `h` with the least `sum h**2 / freedom`, given the inverse of `rows.gram(freedom)`."""
    return freedom * rows.centred(rows.index(inverse_gram @ target), freedom)


def corrected_weights(rows: Rows, freedom: Floats, inverse_gram: Floats, target: Floats) -> Floats:
    """The same, less what rounding left unbalanced."""
    h = least_squares_weights(rows, freedom, inverse_gram, target)
    return h + least_squares_weights(rows, freedom, inverse_gram, target - rows.moved_by(h))


def refined_weights(rows: Rows, moves: Moves, target: Floats, largest_share: float, steps: int) -> Floats:
    """Balanced weights on the largest moves, of which no cluster takes much more than `largest_share`.

    Sampling weights may depend on outcomes, so they multiply the weights and play no other part in a unit's own.
    """
    sampling = rows.row_weights
    cluster_weights = np.bincount(rows.cluster, rows.weights / rows.weights.mean()) / np.bincount(rows.cluster)
    freedom, damping = moves.in_table**-2, np.ones(len(cluster_weights))
    for _ in range(steps - 1):
        h = least_squares_weights(rows, sampling * freedom, pseudo_inverse(rows.gram(sampling * freedom)), target)
        sizes = np.abs(h) / sampling
        if not sizes.any():
            break
        leverage = moves.in_contrast(sizes)
        leverage = leverage * sizes.sum() / (leverage @ sizes)
        plain, totals = (np.bincount(rows.cluster, rows.by_unit(part)) for part in (sizes, sizes * leverage))
        damping = np.maximum(damping**0.5 * np.maximum(plain, totals) / (largest_share * sizes.sum()), 1.0)
        noise = NOISE_COST * totals / np.sqrt(cluster_weights @ totals**2)
        cost = damping[rows.cluster][rows.unit] * (moves.in_table + leverage * noise[rows.cluster][rows.unit])
        freedom = sizes / cost
        freedom = np.maximum(freedom / freedom.max(), _LEAST_FREEDOM / moves.in_table**2)
    return corrected_weights(rows, sampling * freedom, pseudo_inverse(rows.gram(sampling * freedom)), target)
