"""Effects that are taken out of a regression and never reported.

Examples are a unit's effect, a group's in a year, and a unit's own trend. By the theorem of Frisch,
Waugh and Lovell they can go in two stages. The effect with the most coefficients goes in closed
form. What it leaves of the others is one sparse system, which is factorised if it is small,
and otherwise goes to `iterative.py`. Alternating projections would stall, since the weights span
many orders of magnitude. docs/least-squares.md has more under "Absorbed effects".
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from qpanel._typing import Bools, Floats, Ints
from qpanel.errors import SolverError
from qpanel.regression.iterative import (
    Block,
    ConjugateGradients,
    Factorisation,
    Solver,
    laplacian_solver,
)

# Effects overlap, so their system is singular. The least of these that exceeds its rounding error
# is added to the diagonal.
_RIDGES = (1e-12, 1e-10, 1e-8)
_ROUNDING_A_ROW = 1e-15  # of a sum; several times the most that one more term can add to its error
_SPANNED = 1e-28  # of a column's sum of squares in a level; a smaller remainder is rounding error
_DENSE_SHARE = 0.05  # of nonzeros, from which a dense product is quicker
_SMALL_SYSTEM = 200  # coefficients; up to here a dense factorisation is quicker, however sparse
# In any part of a table; with fewer, the absorbed effects would take up most of its moves.
ROWS_AN_EFFECT = 10

_MOST_FACTORISED = 5_000  # linked coefficients, whose dense system takes about a second a step
_MOST_FACTORISED_IN_A_GRAPH = 2_000  # past these, iterations on a sparse graph are quicker
_MOST_FACTORISED_IN_NEED = 15_000  # where iterations are slow; the dense system takes 1.8 GB
_FEW_BESIDE_A_GRAPH = 50  # coefficients, such as years, which slow its iterations little
_CUBES_A_LINK = 3_000  # of a factorisation's size, that take as long as iterating over one link
# The error that iterations may leave in residuals, as a share of the values' weighted length.
_FULL_ACCURACY = 1e-14  # a tenth of the error that the test for collinear columns allows
_ROUGH_ACCURACY = 1e-8  # for the first of two passes, which the ridge keeps from being exact


@dataclass(frozen=True, eq=False)
class Effect:
    """A coefficient for each level of a factor and each of `columns`."""

    codes: Ints  # (rows,) each row's level: 0, 1, ...
    columns: Floats  # (columns, rows): ones for an intercept, and a variable for a slope

    @classmethod
    def of_factor(cls, codes: Ints) -> "Effect":
        """An intercept for each level."""
        return cls(codes, np.ones((1, len(codes))))

    @cached_property
    def n_levels(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.n_levels * len(self.columns)

    @cached_property
    def intercepts(self) -> Floats | None:
        """The first column's value in each level, or `None` if it has several besides zero."""
        column = self.columns[0]
        rows = np.flatnonzero(column)
        values = np.ones(self.n_levels)
        values[self.codes[rows]] = column[rows]
        is_intercept = np.array_equal(values[self.codes[rows]], column[rows])
        return values if is_intercept else None

    def has_codes(self, codes: Ints) -> bool:
        """Whether this is an effect of the factor with those codes."""
        return np.array_equal(self.codes, codes)

    def on_rows(self, rows: Ints | Bools) -> "Effect":
        """The effect on some rows, with its remaining levels numbered afresh."""
        codes, _ = pd.factorize(self.codes[rows], sort=True)
        return Effect(codes, self.columns[:, rows])

    def matrix(self) -> sparse.csc_array:
        """The effect's dummies, as (coefficients, rows)."""
        n_columns, n_rows = self.columns.shape
        entries = self.columns.T.ravel()
        coefficient_of_entry = (self.codes[:, None] * n_columns + np.arange(n_columns)).ravel()
        first_entry_of_row = np.arange(n_rows + 1) * n_columns
        return sparse.csc_array(
            (entries, coefficient_of_entry, first_entry_of_row), shape=(self.size, n_rows)
        )

    @cached_property
    def standard(self) -> "Effect":
        """The same effect, with columns that are orthonormal in each level, or else zero there."""
        return self.orthonormal(np.ones(len(self.codes)), _SPANNED)

    def orthonormal(self, weights: Floats, spanned_share: float = 0.0) -> "Effect":
        """Run Gram and Schmidt's method within each level.

        A column is zero in a level where no more than `spanned_share` of its squares is left.
        """

        def level_sums(values: Floats) -> Floats:
            return np.bincount(self.codes, weights * values)[self.codes]

        basis: list[Floats] = []
        for column in self.columns:
            remainder = column
            for _ in range(2):  # the second pass removes the rounding error of the first
                for earlier in basis:
                    remainder = remainder - earlier * level_sums(earlier * remainder)
            squares = level_sums(remainder**2)
            is_new = squares > 0
            if basis and spanned_share:
                is_new = squares > spanned_share * level_sums(column**2)
            basis.append(remainder / np.sqrt(np.where(is_new, squares, np.inf)))
        return replace(self, columns=np.array(basis))


class Effects:
    """Several effects on the same rows: the `largest`, and the dummies of all `others`."""

    def __init__(self, effects: list[Effect]) -> None:
        self.all = _merged_by_factor(effects)
        by_size = sorted(self.all, key=lambda effect: -effect.size)
        # The standard form keeps the system well conditioned, whatever the origin of a trend.
        self.largest = by_size[0].standard
        self.smaller = [effect.standard for effect in by_size[1:]]
        self.others: sparse.csr_array | None = None
        if self.smaller:
            dummies = [effect.matrix() for effect in self.smaller]
            self.others = sparse.vstack(dummies, format="csr")

    def on_rows(self, rows: Ints | Bools) -> "Effects":
        return Effects([effect.on_rows(rows) for effect in self.all])

    @property
    def n_others(self) -> int:
        """The number of coefficients that have no closed form."""
        return 0 if self.others is None else self.others.shape[0]

    @cached_property
    def linked_sizes(self) -> Ints:
        """The sizes of the groups of those coefficients that must be solved for together.

        Two are linked if they have rows in one level of the largest effect, as two firms are by a
        worker who moves. The work of a factorisation grows with the cubes of these sizes.
        """
        if self.others is None:
            return np.zeros(1, dtype=int)
        overlaps = self._overlaps()
        graph = sparse.block_array([[None, overlaps], [overlaps.T, None]], format="csr")
        _, component = connected_components(graph, directed=False)
        return np.bincount(component[: self.n_others])

    @cached_property
    def n_links(self) -> int:
        """The pairs of the second largest effect's coefficients, in each level of the largest.

        A worker with three firms makes nine. The work of iterations grows with this count.
        """
        if not self.smaller:
            return 0
        of_second = self._overlaps()[: self.smaller[0].size]
        counts = np.bincount(of_second.indices)
        return int(counts @ counts)

    @property
    def factorisation_work(self) -> float:
        """The sum of the cubes of `linked_sizes`."""
        return float((self.linked_sizes.astype(float) ** 3).sum())

    @cached_property
    def is_iterative(self) -> bool:
        """Whether the linked coefficients are solved for by iterations."""
        work = self.factorisation_work
        if work <= _MOST_FACTORISED_IN_A_GRAPH**3:
            return False
        if work > _MOST_FACTORISED**3:
            return True
        return self._is_nearly_a_graph() and work > _CUBES_A_LINK * self.n_links

    def imbalance(self, contrast: Floats) -> float:
        """The most that any one coefficient, on a column of length one, moves a weighted sum."""
        return max(float(np.abs(effect.standard.matrix() @ contrast).max()) for effect in self.all)

    def _overlaps(self) -> sparse.csr_array:
        """(other coefficients, levels of the largest effect): nonzero where the two share rows."""
        assert self.others is not None
        return abs(self.others) @ Effect.of_factor(self.largest.codes).matrix().T

    def _is_nearly_a_graph(self) -> bool:
        """Whether the two largest effects are intercepts alone, and the rest are few."""
        second = self.smaller[0]
        for effect in (self.largest, second):
            if len(effect.columns) > 1 or effect.intercepts is None:
                return False
        return self.n_others - second.size <= _FEW_BESIDE_A_GRAPH


def _merged_by_factor(effects: list[Effect]) -> list[Effect]:
    """Join the effects of one factor, such as a unit's intercept and trend, for one closed form."""
    merged: list[Effect] = []
    for effect in effects:
        earlier = next((known for known in merged if known.has_codes(effect.codes)), None)
        if earlier is None:
            merged.append(effect)
        else:
            merged.remove(earlier)
            merged.append(Effect(effect.codes, np.vstack([earlier.columns, effect.columns])))
    return merged


class Projection:
    """Takes `effects` out of any values, by least squares with one set of weights.

    Values have the rows along their last axis.
    """

    def __init__(self, effects: Effects, weights: Floats) -> None:
        self._weights = weights
        self._others = effects.others
        self._largest = effects.largest.orthonormal(weights).matrix()
        self._iterations: ConjugateGradients | None = None
        if self._others is None:
            return

        weighted_others = (self._others * weights).tocsr().T
        gram = self._others @ weighted_others
        overlap = self._largest @ weighted_others
        if effects.is_iterative:
            self._iterations = _iterative_solver(gram, overlap, effects)
        else:
            self._solve = _direct_solver(gram, overlap, effects)

    def residuals(self, values: Floats) -> Floats:
        """What the effects leave of the values."""
        return self._refined(self._rough_residuals(values), _FULL_ACCURACY)

    def residuals_to(self, values: Floats, accuracy: float) -> Floats:
        """The residuals after one solve, whose iterations end at `accuracy`."""
        return self._refined(self._without_largest(values), accuracy)

    def exact_residuals(self, values: Floats) -> Floats:
        """The residuals to the last digits, for telling whether the effects leave anything."""
        return self.residuals(self.residuals(values))

    def gram(self, columns: Floats) -> Floats:
        """The weighted cross-products of what the effects leave of (columns, rows).

        The ridge's error enters these only through its square, so they need no refinement.
        """
        net = self._rough_residuals(columns)
        return (net * self._weights) @ net.T

    def _rough_residuals(self, values: Floats) -> Floats:
        return self.residuals_to(values, _ROUGH_ACCURACY)

    def _refined(self, residuals: Floats, accuracy: float) -> Floats:
        """Take out what the other effects still explain. The ridge leaves a little each time."""
        if self._others is None:
            return residuals
        weighted = self._weights * residuals
        right_sides = self._others @ weighted.T
        if self._iterations is None:
            coefficients = self._solve(right_sides)
        else:
            squares = np.einsum("...i,...i->...", weighted, residuals)
            coefficients = self._iterations.solve(right_sides, accuracy**2 * squares)
        return residuals - self._without_largest((self._others.T @ coefficients).T)

    def _without_largest(self, values: Floats) -> Floats:
        coefficients = self._largest @ (self._weights * values).T
        return values - (self._largest.T @ coefficients).T


def _iterative_solver(
    gram: sparse.sparray, overlap: sparse.sparray, effects: Effects
) -> ConjugateGradients:
    """A solver for `gram - overlap' overlap`, with a Laplacian for each factor's intercepts."""
    assert effects.others is not None
    # The rounding of a long sum, such as a year's, would otherwise leave the system indefinite.
    n_rows = np.diff(effects.others.indptr)
    ridge = _ridge(gram, np.maximum(_RIDGES[0], _ROUNDING_A_ROW * n_rows))
    system = (gram - overlap.T @ overlap + ridge).tocsr()
    n_leading = effects.smaller[0].size
    factorisation = None
    if effects.n_others <= _MOST_FACTORISED_IN_NEED:
        make = partial(_direct_solver, gram, overlap, effects)
        factorisation = Factorisation(make, effects.factorisation_work)
    if effects.largest.intercepts is None:
        return ConjugateGradients(system, [], n_leading, factorisation)

    # The largest effect's slopes are left out, since they would give edges of either sign.
    net_of_intercepts = system
    n_columns = len(effects.largest.columns)
    if n_columns > 1:
        of_intercepts = overlap.tocsr()[::n_columns]
        net_of_intercepts = (gram - of_intercepts.T @ of_intercepts + ridge).tocsr()

    blocks = []
    start = 0
    for effect in effects.smaller:
        positions = slice(start, start + effect.size, len(effect.columns))
        start += effect.size
        if effect.intercepts is not None:
            block = net_of_intercepts[positions, positions]
            solve = laplacian_solver(block, effect.intercepts, ridge.diagonal()[positions])
            blocks.append(Block(positions, solve))
    return ConjugateGradients(system, blocks, n_leading, factorisation)


def _direct_solver(gram: sparse.sparray, overlap: sparse.sparray, effects: Effects) -> Solver:
    """A solver for `gram - overlap' overlap`, by the factorisation that suits it."""
    # One group that holds half of the coefficients fills a sparse factor anyway.
    is_dense = effects.n_others <= max(_SMALL_SYSTEM, 2 * effects.linked_sizes.max())
    return _dense_solver(gram, overlap) if is_dense else _sparse_solver(gram, overlap)


def _sparse_solver(gram: sparse.sparray, overlap: sparse.sparray) -> Solver:
    """A solver for `gram - overlap' overlap`, by a sparse factorisation."""
    system = (gram - overlap.T @ overlap + _ridge(gram, _RIDGES[0])).tocsc()
    factor = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return factor.solve


def _dense_solver(gram: sparse.sparray, overlap: sparse.sparray) -> Solver:
    """A solver for `gram - overlap' overlap`, by Cholesky's factorisation."""
    is_mostly_zero = overlap.nnz <= _DENSE_SHARE * np.prod(overlap.shape)
    for ridge in _RIDGES:
        raised = gram + _ridge(gram, ridge)
        if is_mostly_zero:
            system = (raised - overlap.T @ overlap).toarray()
        else:
            dense_overlap = overlap.toarray()
            system = raised.toarray() - dense_overlap.T @ dense_overlap
        if not system.flags.f_contiguous:
            system = system.T  # it is symmetric, and LAPACK then needs no copy
        try:
            factor = linalg.cho_factor(system, overwrite_a=True, check_finite=False)
        except linalg.LinAlgError:
            continue
        return partial(linalg.cho_solve, factor, check_finite=False)
    raise SolverError(
        "The absorbed effects could not be solved for. Look for extreme values in a slope's "
        "variable."
    )


def _ridge(gram: sparse.sparray, share: float | Floats) -> sparse.sparray:
    diagonal = gram.diagonal()
    return sparse.diags_array(share * np.where(diagonal > 0, diagonal, 1.0))
