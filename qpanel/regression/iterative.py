"""Large systems of linked effects, solved by preconditioned conjugate gradients.

The system is `S c = b`, for the coefficients `c` of all effects but the largest. Whatever the
weights, what one factor's intercepts leave of another's is the Laplacian of a graph: firms are its
nodes, and workers who move are its edges. The preconditioner `M` has a block for each factor, which
is the approximate Cholesky factor of that Laplacian (Gao, Kyng and Spielman 2023).

That can be a poor guide with a third large factor, or with absorbed slopes. A solve that is slow
then turns to an exact factorisation as its `M`, if the system is small enough to have one.

With the remainder `r = b - S c`, the weighted sum of squared errors in the fitted values is
`r' inverse(S) r`. The steps end when `r' inverse(M) r`, which estimates it, is small enough.
docs/least-squares.md has more under "Linked effects".
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qpanel import clock
from qpanel._typing import Floats
from qpanel.errors import SolverError

Solver = Callable[[Floats], Floats]

_MOST_STEPS = 2_000  # workers and firms take under a hundred, and a third large factor far more
_MOST_DEFLATED = 500  # coefficients, each of which costs a rough solve
_MOST_DEFLATED_ENTRIES = 100_000_000  # of their directions, which then take 800 MB
_DIRECTION_ACCURACY = 1e-4  # of a dummy's length; it bears on the speed, and not on the answer
_SINGULAR = 1e-13  # eigenvalues this far below the largest are rounding error
# Of a factorisation's size, that take as long as one nonzero does in ten steps, one for each solve.
_CUBES_A_NONZERO = 1_500
_SEED = 0  # the factor samples edges at random, and results must repeat


class Block(NamedTuple):
    """Some coefficients, and a rough solver for their own part of the system."""

    positions: slice
    solve: Solver


class Factorisation(NamedTuple):
    """An exact solver that is made only if needed, and the sum of the cubes of its sizes."""

    make: Callable[[], Solver]
    work: float


class ConjugateGradients:
    """Solves one positive definite system for any right-hand sides."""

    def __init__(
        self,
        system: sparse.csr_array,
        blocks: list[Block],
        n_leading: int,
        factorisation: Factorisation | None = None,
    ) -> None:
        """The first `n_leading` coefficients are those of the factor with the most.

        Coefficients that are in none of the `blocks` are preconditioned by the diagonal.
        """
        self._system = system
        self._diagonal = system.diagonal()
        self._blocks = blocks
        self._n_leading = n_leading
        self._factorisation = factorisation
        self._n_small = len(self._diagonal) - n_leading

    def solve(self, right_sides: Floats, tolerated_squares: Floats) -> Floats:
        """Solve for a vector or each column of a matrix, each to its own sum of squared errors."""
        columns = right_sides.reshape(len(right_sides), -1)
        solutions = np.zeros(columns.shape)
        for j, tolerated in enumerate(np.atleast_1d(tolerated_squares)):
            solutions[:, j] = self._solve_one(columns[:, j], tolerated)
        return solutions.reshape(right_sides.shape)

    def _solve_one(self, right_side: Floats, tolerated_squares: float) -> Floats:
        solution = np.zeros(len(right_side))
        remainder = right_side.copy()
        for precondition, n_steps in self._stages():
            if self._converges(solution, remainder, precondition, n_steps, tolerated_squares):
                return solution
        raise SolverError(
            f"The iterations for {len(right_side):,} linked levels of the absorbed effects did not "
            "converge. That can happen with absorbed slopes, or with two large factors beside the "
            "unit. Drop the slopes, or cross the two factors into one, as in firm^occupation. "
            "method='moments' weights the rows evenly, and so converges more often than 'koenker'."
        )

    def _stages(self) -> list[tuple[Solver, int]]:
        """The preconditioners from the cheapest to the best, and the steps to try with each.

        Every solve starts with the first, so that none depends on those before it. It moves on once
        its steps, over the ten or so solves of one system, would have paid for setting up the next.
        """
        n_steps = _MOST_STEPS
        if self._factorisation is not None:
            paying_steps = self._factorisation.work / (_CUBES_A_NONZERO * self._system.nnz)
            n_steps = min(int(paying_steps), _MOST_STEPS)

        stages: list[tuple[Solver, int]] = [(self._by_blocks, n_steps)]
        if self._can_deflate and self._n_small < n_steps:
            # A direction takes about ten steps to set up.
            stages = [(self._by_blocks, self._n_small), (self._deflated, n_steps)]
        if self._factorisation is not None:
            stages.append((self._factorised, _MOST_STEPS))
        return stages

    def _converges(
        self,
        solution: Floats,
        remainder: Floats,
        precondition: Solver,
        n_steps: int,
        tolerated_squares: float,
    ) -> bool:
        """Improve `solution` and `remainder` in place, and say whether they became good enough.

        SciPy's `cg` stops by the length of `r`, which hides the errors of weakly linked firms.
        """
        direction = precondition(remainder)
        squares = remainder @ direction
        for _ in range(n_steps):
            if abs(squares) <= tolerated_squares:
                return True
            clock.move_bar()
            image = self._system @ direction
            curvature = direction @ image
            if not curvature > 0:  # rounding has made the system indefinite, or a value is NaN
                return False
            length = squares / curvature
            solution += length * direction
            remainder -= length * image

            correction = precondition(remainder)
            last_squares = squares
            squares = remainder @ correction
            direction = correction + squares / last_squares * direction
        return False

    def _by_blocks(self, remainder: Floats) -> Floats:
        correction = remainder / self._diagonal
        for block in self._blocks:
            correction[block.positions] = block.solve(remainder[block.positions])
        return correction

    def _deflated(self, remainder: Floats) -> Floats:
        directions = self._slow_directions
        return self._by_blocks(remainder) + directions @ (remainder @ directions)

    def _factorised(self, remainder: Floats) -> Floats:
        return self._exact_solver(remainder)

    @cached_property
    def _exact_solver(self) -> Solver:
        assert self._factorisation is not None
        return self._factorisation.make()

    @property
    def _can_deflate(self) -> bool:
        n_entries = self._n_small * len(self._diagonal)
        return 0 < self._n_small <= _MOST_DEFLATED and n_entries <= _MOST_DEFLATED_ENTRIES

    @cached_property
    def _slow_directions(self) -> Floats:
        """The small factors' dummies less their fits on the leading factor, orthonormal under `S`.

        When the weight lies on few rows, firms nearly span a small factor such as occupations.
        Separate blocks cannot see that, so the preconditioner solves for these directions too.
        """
        leading = slice(self._n_leading)
        others = slice(self._n_leading, None)
        blocks = [block for block in self._blocks if block.positions.start < self._n_leading]
        of_leading = ConjugateGradients(self._system[leading, leading], blocks, self._n_leading)
        fits = of_leading.solve(
            self._system[leading, others].toarray(), _DIRECTION_ACCURACY**2 * self._diagonal[others]
        )

        directions = np.vstack([-fits, np.eye(fits.shape[1])]) / np.sqrt(self._diagonal[others])
        variances, axes = np.linalg.eigh(directions.T @ (self._system @ directions))
        is_real = variances > _SINGULAR * variances.max()
        return directions @ (axes[:, is_real] / np.sqrt(variances[is_real]))


def laplacian_solver(block: sparse.csr_array, scales: Floats, ridge: Floats) -> Solver:
    """A rough solver for `block`, which is a Laplacian between two `diag(scales)`, plus `ridge`."""
    import approx_chol

    unscale = sparse.diags_array(1 / scales)
    upper = -(unscale @ sparse.triu(block, k=1, format="csr") @ unscale)
    edges = upper + upper.T
    # Rounding can leave the diagonal below the sum of the edges, which the library refuses.
    diagonal = np.maximum(block.diagonal() / scales**2, edges.sum(axis=1) + ridge / scales**2)
    laplacian = (sparse.diags_array(diagonal) - edges).tocsr()
    config = approx_chol.Config(seed=_SEED, backend=approx_chol.Backend.Approximate())
    factor = approx_chol.factorize(laplacian, config)

    def solve(values: Floats) -> Floats:
        return factor.solve(values / scales) / scales

    return solve
