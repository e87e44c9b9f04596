"""An allowance for noise from a multiplier bootstrap, by cluster and joint over all screens.

Each screen is moved to its own boundary, where its least mean price is one. A random sign for each cluster then
perturbs the mean prices at the thresholds that may bind, and the screen's draw is its largest fall, in standard errors.
One critical value serves all screens. docs/inference.md says what each correction below is worth.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.linalg import null_space

from qpanel._typing import Floats, Ints
from qpanel.criteria.screens import Screen
from qpanel.inference.price_noise import PriceTable
from qpanel.programs.closed_form import Order, least_prices, least_shifts
from qpanel.regression import few_clusters
from qpanel.residuals.formulation import Formulation
from qpanel.residuals.stack import Stack
from qpanel.search.problem import Problem
from qpanel.tables.shuffling import shuffled_ranks

FEWEST_DRAWS, _MOST_DRAWS = 1999, 9999
_DRAWN_UNITS = 10_000_000  # draws times the screens' units; in small cells an end jumps with the draws' own noise
_MOST_SIGNS = 1000  # more clusters share them at random, which keeps the groups independent
_FEW_SCREENS_MARGIN = 5.0  # standard errors, shared among the screens; see `_selection_cutoffs`
_MANY_SCREENS = 20  # with fewer, the joint critical value is nearly exact and has no coverage to spare
_MOST_SCREENS, _MOST_UNITS = 4_000, 4_000_000  # over all screens; either takes about a quarter of a minute
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_RANK_TOLERANCE = 1e-7  # as for the design's own columns
_USUAL_ALPHA = 0.05
_PAST_THE_BOUNDARY = 4  # ties' widths


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The fields of `Noise`, with one entry a screen."""

    draws: Floats  # (draws, screens)
    error: Floats
    error_of_copies: Floats
    clusters: Floats  # their effective number in the screen's cell
    tail: Floats  # the share beyond the quantile, on its thinner side

    @classmethod
    def of(cls, screens: list[Screen], formulation: Formulation, reference: Floats, seed: int) -> "Bootstrap":
        """The coefficients that vary within a cell are held at `reference`."""
        design, rng = formulation.design, np.random.default_rng(seed)
        codes, tolerance = design.panel.cluster_codes, design.scale.tolerance
        sign_of_unit = shuffled_ranks(design, codes, rng)[codes] % _MOST_SIGNS
        n_draws = int(
            np.clip(_DRAWN_UNITS // sum(len(screen.stack.y) for screen in screens), FEWEST_DRAWS, _MOST_DRAWS)
        )
        signs = rng.integers(0, 2, (int(sign_of_unit.max()) + 1, n_draws), dtype=np.int8) * np.float32(2) - 1
        orders, shifts, thresholds = _at_boundary(screens, reference, tolerance)
        clusters = effective_clusters(screens, formulation)
        cutoffs = _selection_cutoffs(clusters)
        found = []
        for j, order in enumerate(orders):
            table = PriceTable.of(order, thresholds[j], tolerance)
            groups = sign_of_unit[units_of(screens[j], formulation)]
            found.append(table.noise(groups, signs, clusters[j], cutoffs[j], rng.standard_normal(n_draws)))
        draws, error, error_of_copies = (np.array(part) for part in zip(*found, strict=True))
        if len(screens) >= _MANY_SCREENS:
            for j, opposite in _far_apart(screens, orders, shifts, cutoffs * error):
                takes_turn = rng.random(n_draws) < 0.5
                draws[j, takes_turn] = draws[opposite, ~takes_turn] = -np.inf
        return cls(draws.T, error, error_of_copies, clusters, _tails(screens))

    def slack(self, alpha: float) -> Floats:
        """For each screen, the misfit to allow so that all pass together with probability `1 - alpha`."""
        largest = np.sort(self.draws.max(axis=1))
        rank = np.clip(math.ceil((1 - alpha) * (len(largest) + 1) - 1e-9), 1, len(largest))
        critical = max(largest[rank - 1], 0)
        risk = special.ndtr(-critical)
        # A standard error from few clusters needs a higher value, but no dependence within them is worse than copies.
        raised = few_clusters.raised_value(self.clusters, self.tail, risk)
        allowance = np.maximum(critical * self.error, np.minimum(raised * self.error, critical * self.error_of_copies))
        return np.where(few_clusters.are_enough(self.clusters, self.tail, risk), np.minimum(allowance, 1.0), 1.0)


def informative_screens(screens: list[Screen], formulation: Formulation) -> list[Screen]:
    """The screens with enough clusters to restrict anything. The others would only raise the critical value."""
    risk = _USUAL_ALPHA / max(len(screens), 1)
    enough = few_clusters.are_enough(effective_clusters(screens, formulation), _tails(screens), risk)
    return [screen for screen, kept in zip(screens, enough, strict=True) if kept]


def can_bound_a_slope(screens: list[Screen], problem: Problem) -> bool:
    """Whether the cells alone could bound some slope, whatever the outcomes.

    Each has one change in the regressors. If no mix of them moves one slope alone, they bound only time effects or
    combinations, and leave that slope's interval to `Shortfall`.
    """
    if len(problem.varying):
        return True
    free = null_space(np.linalg.qr(np.array([screen.normal for screen in screens]), mode="r"), _RANK_TOLERANCE)
    return bool((np.abs(problem.space.basis[problem.space.main] @ free).max(axis=1, initial=0) < _RANK_TOLERANCE).any())


def affordable_screens(screens: list[Screen]) -> list[Screen]:
    """Evenly spaced pairs of screens, if there are too many to draw for."""
    n_units = sum(len(screen.stack.y) for screen in screens if not screen.is_large)
    stride = math.ceil(max(len(screens) / _MOST_SCREENS, n_units / _MOST_UNITS))
    pairs = list(dict.fromkeys(_pair_of(screen) for screen in screens))
    # The golden ratio's multiples are spread evenly, and fall in step with no pattern of cells.
    kept = {pair for number, pair in enumerate(pairs) if number * _GOLDEN_RATIO % 1 * stride < 1}
    return [screen for screen in screens if _pair_of(screen) in kept]


def _pair_of(screen: Screen) -> tuple[Stack, frozenset[int]]:
    return screen.stack, frozenset((screen.first, screen.second))


def effective_clusters(screens: list[Screen], formulation: Formulation) -> Floats:
    """For each screen, the effective number of clusters in its cell."""
    panel, one_a_cell = formulation.design.panel, {screen.stack.cell: screen for screen in screens}
    by_cell = {cell: panel.effective_clusters(units_of(screen, formulation)) for cell, screen in one_a_cell.items()}
    return np.array([by_cell[screen.stack.cell] for screen in screens])


def _selection_cutoffs(clusters: Floats) -> Floats:
    """How many standard errors above one a mean price must be for its thresholds to count as slack.

    `sqrt(log n)` is the usual rule of moment selection. The noise that makes a screen reject also makes its other
    thresholds look slack, which lowers the critical value where no other screens hold it up; hence the margin.
    """
    return np.sqrt(np.log(clusters)) + _FEW_SCREENS_MARGIN / len(clusters)


def _far_apart(screens: list[Screen], orders: list[Order], shifts: Floats, margins: Floats) -> list[tuple[int, int]]:
    """Screens that bound a cell from opposite sides, where each is slack by its margin at the other's boundary.

    No point is near both, so the two count as one.
    """
    position = {(screen.stack, screen.first, screen.second): j for j, screen in enumerate(screens)}
    opposite = [position.get((screen.stack, screen.second, screen.first), j) for j, screen in enumerate(screens)]
    widths = -(shifts + shifts[opposite])
    across = [replace(order, second=order.second - width) for order, width in zip(orders, widths, strict=True)]
    is_slack = least_prices(across, screens[0].stack.scale.tolerance)[0] - 1 > margins
    return [(j, other) for j, other in enumerate(opposite) if j < other and is_slack[j] and is_slack[other]]


def _tails(screens: list[Screen]) -> Floats:
    return np.array([1 / screen.pay.top for screen in screens if screen.pay])


def units_of(screen: Screen, formulation: Formulation) -> Ints:
    return formulation.design.panel.unit[formulation.partition.cells[screen.stack.cell].rows[:, 0]]


def _at_boundary(screens: list[Screen], reference: Floats, tolerance: float) -> tuple[list[Order], Floats, Floats]:
    """The screens' orders, upright and shifted to where they first fail; those shifts; and the failing thresholds."""
    orders = [screen.priced(reference) for screen in screens]
    known = np.array([screen.boundary if screen.is_large else (np.nan,) * 3 for screen in screens])
    shifts, thresholds, rest = known[:, 0], known[:, 1:], np.flatnonzero(np.isnan(known[:, 0]))
    shifts[rest] = least_shifts([orders[j] for j in rest], np.zeros(len(rest)), tolerance)
    shifts -= _PAST_THE_BOUNDARY * tolerance
    moved = [replace(order, second=order.second - shift).upright() for order, shift in zip(orders, shifts, strict=True)]
    thresholds[rest] = np.column_stack(least_prices([moved[j] for j in rest], tolerance)[1:])
    return moved, shifts, thresholds
