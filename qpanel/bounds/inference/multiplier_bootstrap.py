"""An allowance for noise from a multiplier bootstrap, by cluster and joint over all moments.

1. Each moment is shifted to its own boundary, where its least mean price is one.
2. A random sign for each cluster perturbs the mean prices, and a moment's draw is its largest fall,
   in standard errors (see `price_noise`).
3. The critical value is the `1 - alpha` quantile of the largest draw over moments. Each moment may
   misfit by that many of its standard errors.

This is not in the paper. "The bootstrap" in docs/inference.md describes it, and says what each of
the corrections that the comments name is worth.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from qpanel._typing import Floats
from qpanel.bounds import few_clusters
from qpanel.bounds.criteria.moments import MomentInequality
from qpanel.bounds.inference.moment_choice import (
    cell_and_order,
    effective_clusters,
    tail_shares,
    units_of,
)
from qpanel.bounds.inference.price_noise import PriceGrid
from qpanel.bounds.programs.closed_form import Order, least_prices, least_shifts
from qpanel.bounds.residuals.formulation import Formulation
from qpanel.data.shuffling import shuffled_ranks

FEWEST_DRAWS = 1_999  # they resolve an alpha of 0.001
_MOST_DRAWS = 49_999
# The draws times the smallest cell's clusters. A small cell needs more draws, since its end jumps
# with the draws' own noise.
_WANTED_CLUSTER_DRAWS = 1_000_000
_MOST_UNIT_DRAWS = 40_000_000  # the draws times the moments' units; a few tenths of a second
_MOST_SIGN_GROUPS = 1000  # more clusters share signs at random, which keeps the groups independent

_FEW_MOMENTS_MARGIN = 5.0  # standard errors, shared among the moments; see `_selection_cutoffs`
_LARGE_CELL_RATE = 0.6  # the rise in the critical value as a cell grows by a factor of e
_LARGE_CELL_MOST = 1.0  # past this rise, a large cell would take next to none of alpha anyway
_MANY_MOMENTS = 20  # with fewer, the critical value is nearly exact and has no coverage to give up
_PAST_THE_BOUNDARY = 4  # tolerances, so that the residuals which meet there no longer tie
_RANK_ROUNDING = 1e-9  # rounding must not lift a whole rank to the next


@dataclass(frozen=True, eq=False)
class MultiplierBootstrap:
    """The draws and standard errors of all moments. They serve every confidence level."""

    draws: Floats  # (draws, moments)
    errors: Floats  # for each moment, as in `MomentNoise`
    errors_of_copies: Floats  # what they would be if each cluster's units were copies of one
    n_clusters: Floats  # the effective number in each moment's cell
    tail_shares: Floats  # the share beyond each moment's quantile, on the thinner side

    @classmethod
    def of(
        cls, moments: list[MomentInequality], formulation: Formulation, reference: Floats, seed: int
    ) -> "MultiplierBootstrap":
        """Draw for all moments. Coefficients that vary within a cell are held at `reference`."""
        design = formulation.design
        tolerance = design.scale.tolerance
        n_clusters = effective_clusters(moments, formulation)
        n_draws = _count_draws(moments, n_clusters)

        rng = np.random.default_rng(seed)
        cluster_of_unit = design.panel.cluster_codes
        cluster_ranks = shuffled_ranks(design, cluster_of_unit, rng)
        group_of_unit = cluster_ranks[cluster_of_unit] % _MOST_SIGN_GROUPS
        signs = _random_signs(rng, int(group_of_unit.max()) + 1, n_draws)

        boundaries = _shift_to_boundaries(moments, reference, tolerance)
        cutoffs = _selection_cutoffs(n_clusters)
        noises = []
        for j, moment in enumerate(moments):
            grid = PriceGrid.of(boundaries.orders[j], boundaries.thresholds[j], tolerance)
            groups = group_of_unit[units_of(moment, formulation)]
            normal_draws = rng.standard_normal(n_draws)
            noises.append(grid.noise(groups, signs, n_clusters[j], cutoffs[j], normal_draws))
        draws = np.array([noise.draws for noise in noises])
        errors = np.array([noise.error for noise in noises])
        errors_of_copies = np.array([noise.error_of_copies for noise in noises])

        # Opposite sides: two moments that no point is near at once take turns in the draws.
        if len(moments) >= _MANY_MOMENTS:
            for j, opposite in _distant_opposites(moments, boundaries, cutoffs * errors):
                is_opposites_turn = rng.random(n_draws) < 0.5
                draws[j, is_opposites_turn] = -np.inf
                draws[opposite, ~is_opposites_turn] = -np.inf
        return cls(draws.T, errors, errors_of_copies, n_clusters, tail_shares(moments))

    def allowances(self, alpha: float) -> Floats:
        """Return the misfit to allow each moment, so that all pass with probability `1 - alpha`.

        A moment with too few clusters gets an allowance of one, which restricts nothing. So do all
        where `alpha` is too small for the draws to resolve.
        """
        rank = math.ceil((1 - alpha) * (len(self.draws) + 1) - _RANK_ROUNDING)
        if rank > len(self.draws):
            return np.ones(len(self.errors))
        critical = self._critical_values(max(rank, 1))
        risk = special.ndtr(-critical)

        # Few clusters: their standard error needs a higher critical value. But no dependence
        # within a cluster is worse than that of copies.
        raised_critical = few_clusters.critical_value(self.n_clusters, self.tail_shares, risk)
        corrected = np.minimum(raised_critical * self.errors, critical * self.errors_of_copies)
        allowances = np.maximum(critical * self.errors, corrected)

        has_enough = few_clusters.are_enough(self.n_clusters, self.tail_shares, risk)
        return np.where(has_enough, np.minimum(allowances, 1.0), 1.0)

    def _critical_values(self, rank: int) -> Floats:
        """Return how many of its standard errors each moment may misfit by, from a draw's rank."""
        # Large cells: a higher value costs them little, and leaves more of alpha to small ones.
        relative_sizes = self.n_clusters / self.n_clusters.min()
        size_premiums = np.minimum(_LARGE_CELL_RATE * np.log(relative_sizes), _LARGE_CELL_MOST)

        maxima = np.sort((self.draws - size_premiums).max(axis=1))
        return np.maximum(maxima[rank - 1] + size_premiums, 0)


def _count_draws(moments: list[MomentInequality], n_clusters: Floats) -> int:
    """Return the number of draws: more for a small cell, as far as the work allows."""
    n_units = sum(len(moment.stack.y) for moment in moments)
    wanted = _WANTED_CLUSTER_DRAWS / n_clusters.min()
    affordable = _MOST_UNIT_DRAWS / n_units
    return int(np.clip(round(min(wanted, affordable)), FEWEST_DRAWS, _MOST_DRAWS))


def _random_signs(rng: np.random.Generator, n_groups: int, n_draws: int) -> Floats:
    """Draw -1 or 1 for each group and draw. Bytes are several times as fast to draw as integers."""
    random_bytes = np.frombuffer(rng.bytes(n_groups * n_draws), np.uint8)
    is_positive = random_bytes.reshape(n_groups, n_draws) >= 128
    return np.float32(2) * is_positive - 1


def _selection_cutoffs(n_clusters: Floats) -> Floats:
    """Return how many standard errors above one a mean price must lie to be left out of the draws.

    `sqrt(log n)` is the usual rule of moment selection. The noise that makes a moment reject also
    makes its other thresholds look far from binding. That lowers the critical value where no other
    moments hold it up, and so a margin is added.
    """
    n_moments = len(n_clusters)
    return np.sqrt(np.log(n_clusters)) + _FEW_MOMENTS_MARGIN / n_moments


class _Boundaries(NamedTuple):
    """The moments where they first fail."""

    orders: list[Order]  # shifted to that place, and mirrored by `Order.upright`
    shifts: Floats
    thresholds: Floats  # (moments, 2): the `u` and `v` at which each fails


def _shift_to_boundaries(
    moments: list[MomentInequality], reference: Floats, tolerance: float
) -> _Boundaries:
    """Shift each moment's second residual to where the moment first fails."""
    orders = [moment.priced(reference) for moment in moments]
    shifts = np.full(len(moments), np.nan)
    thresholds = np.full((len(moments), 2), np.nan)

    # A large moment keeps the boundary that the estimate found.
    for j, moment in enumerate(moments):
        if moment.is_large:
            boundary = moment.boundary
            shifts[j] = boundary.shift
            thresholds[j] = (boundary.u, boundary.v)
    unsolved = np.flatnonzero(np.isnan(shifts))
    no_slack = np.zeros(len(unsolved))
    shifts[unsolved] = least_shifts([orders[j] for j in unsolved], no_slack, tolerance)
    shifts -= _PAST_THE_BOUNDARY * tolerance

    shifted = [_shifted(orders[j], shift).upright() for j, shift in enumerate(shifts)]
    _, u, v = least_prices([shifted[j] for j in unsolved], tolerance)
    thresholds[unsolved] = np.column_stack([u, v])
    return _Boundaries(shifted, shifts, thresholds)


def _shifted(order: Order, shift: float) -> Order:
    return replace(order, second=order.second - shift)


def _distant_opposites(
    moments: list[MomentInequality], boundaries: _Boundaries, margins: Floats
) -> list[tuple[int, int]]:
    """Return the pairs of moments that bound a cell from opposite sides and lie far apart.

    They are far apart if each one's least mean price, at the other's boundary, exceeds one by more
    than its margin.
    """
    positions = {cell_and_order(moment): j for j, moment in enumerate(moments)}
    opposites = []
    for j, moment in enumerate(moments):
        reversed_order = (moment.stack, moment.second, moment.first)
        opposites.append(positions.get(reversed_order, j))

    # An order and its reverse shift in opposite directions, so this is the gap between their
    # boundaries.
    distances = -(boundaries.shifts + boundaries.shifts[opposites])
    at_opposite = [_shifted(order, distances[j]) for j, order in enumerate(boundaries.orders)]
    mean_prices, _, _ = least_prices(at_opposite, moments[0].stack.scale.tolerance)
    is_far = mean_prices - 1 > margins

    pairs = []
    for j, opposite in enumerate(opposites):
        if j < opposite and is_far[j] and is_far[opposite]:
            pairs.append((j, opposite))
    return pairs
