"""Which columns others span, and a well-conditioned basis for those that they nearly span.

The method is Gram and Schmidt's, on the triangle of a QR factorisation. A column counts as spanned
only if rounding explains what the earlier ones leave of it. The fourth power of the calendar year
leaves about 1e-10 of itself, which is no rounding error, and which no cross-product could show.
docs/least-squares.md has the rule under "Collinear columns".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from qpanel._typing import Bools, Floats, Ints
from qpanel.errors import InputError
from qpanel.wording import listed

NEARLY_SPANNED = 1e-2  # of a column's length; a smaller remainder takes the column's place
ENTANGLED = 0.1  # of a column's length, left by all others: a variance inflation factor of 100
_LEADING_PART = 10  # remainders; chance alone gives no column so large a part in another
_ARITHMETIC_ERROR = 1e-13  # of a column's length: what centring and factorising it may add
_SAFE_REMAINDER = 3  # times the bound on the rounding error, of which little is really there
_POWER_MARGIN = 30  # a power's remainder can be guessed to within this factor
_LOOSE_ERROR = 5e-8  # of a column's length, where nothing is known of it: that of single precision
_BLOCK = 5_000  # rows that are factorised at once, and so stay in the processor's cache


class Precision(NamedTuple):
    """What floating point knows of each column, as lengths on the scale of the matrix."""

    names: list[str]
    lengths: Floats  # before any effects were taken out
    errors: Floats  # of the stored values
    offsets: Floats  # of the stored values, from zero


@dataclass(frozen=True, eq=False)
class ColumnSplit:
    independent: Bools  # a largest set of columns of which no combination vanishes
    null: Floats  # (columns, directions): one for each column left out, with a one in its place
    basis: Floats  # `matrix @ basis` has remainders in place of the nearly spanned columns
    order: Ints  # in which `basis` is triangular
    own_shares: (
        Floats  # of each independent column's length, that the others leave; one for the rest
    )

    def null_in_basis(self) -> Floats:
        """Return the directions in `null`, as combinations of the columns of `matrix @ basis`."""
        found = np.zeros_like(self.null)
        if found.size:
            triangular = self.basis[np.ix_(self.order, self.order)]
            found[self.order] = solve_triangular(triangular, self.null[self.order])
        return found


def split_columns(matrix: Floats, order: Ints, precision: Precision) -> ColumnSplit:
    """Take columns in `order` while they are independent. Refuse any that rounding obscures."""
    triangle = qr_triangle(matrix)
    span = _Span(triangle)
    errors = precision.errors + _ARITHMETIC_ERROR * precision.lengths
    null = []
    for column in order:
        combination, remainder = span.regress(column)
        error = float(np.abs(combination) @ errors)
        if remainder < _SAFE_REMAINDER * error:
            _refuse_hidden_power(span, combination, remainder, column, precision)
        if remainder <= error:
            is_needed = span.parts_needed(combination) > error
            is_needed[column] = True
            null.append(np.where(is_needed, combination, 0.0))
            continue
        span.add(column, precision.lengths[column])
    directions = np.reshape(null, (len(null), triangle.shape[1])).T
    own_lengths = span.parts_needed(np.ones(len(errors)))
    own_shares = np.divide(
        own_lengths, precision.lengths, out=np.ones(len(errors)), where=span.is_member
    )
    return ColumnSplit(span.is_member, directions, span.basis, order, own_shares)


def split_loosely(matrix: Floats, order: Ints, relative_error: float = 0.0) -> ColumnSplit:
    """For columns that are well conditioned unless they are collinear."""
    triangle = qr_triangle(matrix)
    lengths = np.linalg.norm(triangle, axis=0)
    errors = max(_LOOSE_ERROR, relative_error) * lengths
    return split_columns(triangle, order, Precision([], lengths, errors, np.zeros_like(lengths)))


def qr_triangle(matrix: Floats) -> Floats:
    """A matrix of at most as many rows as columns, with the same cross-products."""
    triangle = np.zeros((0, matrix.shape[1]))
    for start in range(0, len(matrix), _BLOCK):
        stacked = np.vstack([triangle, matrix[start : start + _BLOCK]])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    return triangle


def in_basis(columns: Floats, basis: Floats) -> Floats:
    """Return `columns @ basis`, term by term, so that equal rows stay equal to the last digit."""
    found = columns.copy(order="F")
    for j in changed_columns(basis):
        found[:, j] = 0.0
        for i in np.flatnonzero(basis[:, j]):
            found[:, j] += basis[i, j] * columns[:, i]
    return found


def changed_columns(basis: Floats) -> Ints:
    """The columns that a basis replaces."""
    return np.flatnonzero((basis != np.eye(len(basis))).any(axis=0))


class _Span:
    """The columns taken so far, as `matrix @ basis[:, members] = orthonormal @ factor`."""

    def __init__(self, matrix: Floats) -> None:
        n_rows, n_columns = matrix.shape
        self._matrix = matrix
        self._members: list[int] = []
        self._orthonormal = np.zeros((n_rows, 0))
        self._factor = np.zeros((0, 0))
        self._inverse_squares = np.zeros(
            n_columns
        )  # the diagonal of the members' inverse Gram matrix
        self.is_member = np.zeros(n_columns, dtype=bool)
        self.basis = np.eye(n_columns)
        self.shares_left = np.ones(n_columns)  # of each member's length, by those before it

    def regress(self, column: int) -> tuple[Floats, float]:
        """The shortest combination of a column with the members, and its length."""
        coefficients, rest = self._fit(column)
        return self._less(column, coefficients), float(np.linalg.norm(rest))

    def parts_needed(self, combination: Floats) -> Floats:
        """How much longer a combination would be without each member."""
        return np.abs(combination) / np.sqrt(
            np.where(self.is_member, self._inverse_squares, np.inf)
        )

    def add(self, column: int, length: float) -> None:
        """Make a column a member. `length` is its own, before any effects were taken out."""
        coefficients, rest = self._fit(column)
        remainder = float(np.linalg.norm(rest))
        self._inverse_squares += (self._less(column, coefficients) / remainder) ** 2
        self.shares_left[column] = remainder / length
        stretch = 1.0
        if remainder < NEARLY_SPANNED * length:
            # Only the columns that nearly span it are taken off, so that all others keep their own
            # coefficients.
            parts = np.abs(coefficients) * np.linalg.norm(self._factor, axis=0)
            is_leading = parts > _LEADING_PART * remainder
            stretch = length / remainder
            self.basis[:, column] = stretch * self._less(column, coefficients * is_leading)
            coefficients = coefficients * ~is_leading
        new_column = stretch * np.append(self._factor @ coefficients, remainder)
        self._factor = np.column_stack([np.pad(self._factor, ((0, 1), (0, 0))), new_column])
        self._orthonormal = np.column_stack([self._orthonormal, rest / remainder])
        self._members.append(column)
        self.is_member[column] = True

    def _fit(self, column: int) -> tuple[Floats, Floats]:
        """A column's coefficients on the members, in the new basis, and what they leave of it."""
        rest = self._matrix[:, column]
        projections = np.zeros(len(self._members))
        if not self._members:
            return projections, rest
        for _ in range(2):  # the second pass removes the rounding error of the first
            step = rest @ self._orthonormal
            projections += step
            rest = rest - self._orthonormal @ step
        return solve_triangular(self._factor, projections, check_finite=False), rest

    def _less(self, column: int, coefficients: Floats) -> Floats:
        """A column less multiples of the members, as a combination of the matrix's columns."""
        combination = -self.basis[:, self._members] @ coefficients
        combination[column] = 1.0
        return combination


def _refuse_hidden_power(
    span: _Span, combination: Floats, remainder: float, column: int, precision: Precision
) -> None:
    """Refuse a column whose remainder is lost in rounding, if a next power's would be too.

    Each power of a variable leaves a smaller share of itself than the last, by the ratio of its
    moves to its size.
    """
    length = precision.lengths[column]
    if length == 0 or precision.offsets[column] == 0:
        return
    is_involved = span.is_member & (
        np.abs(combination) * precision.lengths > length / _LEADING_PART
    )
    moves_to_size = min(length / precision.offsets[column], 1.0)
    of_next_power = length * moves_to_size * span.shares_left[is_involved].min(initial=1.0)
    arithmetic_error = _ARITHMETIC_ERROR * float(np.abs(combination) @ precision.lengths)
    least_visible = _POWER_MARGIN * max(remainder, arithmetic_error)
    if precision.offsets[is_involved].any():
        # Storing a square can round it to a straight line, which then leaves no remainder at all.
        least_visible = max(least_visible, precision.errors[column])
    if of_next_power < least_visible:
        others = [repr(precision.names[j]) for j in np.flatnonzero(is_involved)]
        if not others:
            others = ["the effects"]
        raise InputError(
            f"Floating point cannot tell whether {precision.names[column]!r} is collinear with "
            f"{listed(others, 6)}, and the other slopes depend on that. For powers of a variable "
            "that lies far from zero, subtract a typical value first, as in I((year - 2000)**3). "
            "If the column is redundant, drop it."
        )
