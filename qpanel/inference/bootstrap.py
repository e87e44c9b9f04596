"""An allowance for noise from a multiplier bootstrap, by unit or cluster and joint over all screens."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from qpanel._typing import Bools, Floats, Ints
from qpanel.criteria.formulation import Formulation
from qpanel.criteria.screens import Box, Screen, half_spaces
from qpanel.data.labels import combine, first_of_each
from qpanel.data.shuffling import shuffled_ranks
from qpanel.programs.closed_form import Order, least_prices, least_shifts
from qpanel.search.problem import Problem
from qpanel.ties import lowered

DRAWS = 1999
_MAX_GROUPS = 1000
_THRESHOLDS = 10
_FADE = 2.0  # standard errors over which slack thresholds fade out of the bootstrap
_EXTRA_CORNERS = 24


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """For each screen, draws of its largest shortfall in mean price over thresholds, in units of `error`."""

    problem: Problem
    draws: Floats  # (draws, screens), less `handicap`
    error: Floats  # the largest standard error of a mean price that may bind
    size: Floats  # the effective number of units
    freedom: Floats  # one less than the effective number of clusters; infinite without clusters
    handicap: Floats  # large cells take a higher critical value, which costs them little and spares small ones

    @classmethod
    def of(cls, problem: Problem, formulation: Formulation, reference: Floats, seed: int) -> "Bootstrap":
        """Study each screen just past its own boundary, with the varying coefficients at `reference`."""
        rng, panel = np.random.default_rng(seed), formulation.design.panel
        # Many clusters share a multiplier at random, which keeps the groups independent.
        groups = shuffled_ranks(formulation.design, panel.cluster_codes, rng)[panel.cluster_codes] % _MAX_GROUPS
        multipliers = rng.integers(0, 2, (int(groups.max()) + 1, DRAWS), dtype=np.int8) * np.float32(2) - 1
        orders = _at_boundary(problem.screens, reference, problem.tolerance)
        _, best_u, best_v = least_prices(orders, problem.tolerance)
        draws, (error, size, freedom) = np.empty((DRAWS, len(orders))), np.full((3, len(orders)), np.inf)
        for j, (screen, order) in enumerate(zip(problem.screens, orders, strict=True)):
            units, weights = (panel.unit[formulation.partition.cells[screen.stack.cell].rows[:, 0]], order.weights)
            prices, kinds, places = _price_table(order, (best_u[j], best_v[j]), problem.tolerance)
            means, size[j] = np.bincount(kinds, weights) @ prices, 1 / (weights @ weights)
            present, group = np.unique(groups[units], return_inverse=True)
            sums = sparse.csr_array((weights, (group, kinds))) @ (prices - means)
            variances = (sums**2).sum(axis=0)
            # The noise that makes a screen reject also makes its other thresholds look slack. That moves the
            # critical value only where screens are few, so there the thresholds are dropped later.
            cutoff = _selection(size[j]) + 5 / len(orders)
            slackness = np.maximum(means - 1 - cutoff * np.sqrt(variances), 0)
            kept = (slackness <= _FADE * np.sqrt(variances) + 1e-9) | (means == means.min())
            # Where a mean falls short of one, the dearest price that could be missing restores the null.
            extra = (np.maximum(1 - means, 0) * np.maximum(order.tariff.top - 1 - means, 0))[kept] / size[j]
            extra += ((order.tariff.top - 2) / size[j]) ** 2 / 2  # far from the median, a small cell may lack them all
            shortfalls = sums[:, kept].T.astype(np.float32) @ multipliers[present]
            shortfalls = shortfalls + np.outer(np.sqrt(extra), rng.standard_normal(DRAWS)) - slackness[kept, None]
            shortfalls += np.maximum(_between_thresholds(order, sums[:, kept], places[:, kept]), 1 / size[j])[:, None]
            error[j] = max(math.sqrt((variances[kept] + extra).max()), 1 / size[j])
            draws[:, j] = shortfalls.max(axis=0) / error[j]
            if panel.clusters is not None:
                shares = np.bincount(np.unique(panel.clusters[units], return_inverse=True)[1], weights)
                freedom[j] = 1 / (shares @ shares) - 1
        handicap = np.minimum(0.4 * np.log(size / size.min()), 1.0)
        return cls(problem, draws - handicap, error, size, freedom, handicap)

    def allowance(self, critical: float) -> Floats:
        """Each screen's slack at a critical value, widened where clusters are few."""
        widened = -special.stdtrit(
            np.clip(self.freedom, 0.5, 1e9), special.ndtr(-np.maximum(critical + self.handicap, 0))
        )
        return np.where(self.freedom < 0.5, 1.0, np.minimum(self.error * widened, 1.0))

    def slack_everywhere(self, alpha: float) -> Floats:
        """The slack when all screens count together."""
        return self.allowance(self._critical(alpha, np.ones(len(self.error), dtype=bool)))

    def slack(self, alpha: float) -> Floats:
        """The slack of a confidence set. A point is covered unless a screen that may bind *there* rejects it."""
        everywhere = self.slack_everywhere(alpha)
        local = [self._critical(alpha, near) for near in self._binding_together(everywhere) if near.any()]
        return self.allowance(max(local)) if local else everywhere

    def _binding_together(self, slack: Floats) -> list[Bools]:
        """At corners of the set that `slack` allows, where most screens meet: which ones are not clearly slack."""
        problem, k = self.problem, self.problem.space.dimension
        origin = Box.at(np.zeros(k))
        if len(problem.screens) <= 2 or any(len(screen.varying) for screen in problem.screens):
            return []
        widest = (problem.domain & half_spaces(problem.screens, slack, origin)).settled(problem.tolerance)
        if widest is None:
            return []
        tight = half_spaces(problem.screens, -_selection(self.size) * self.error, origin)
        directions = np.vstack(
            [np.eye(k), np.cos(np.outer(np.arange(1, 1 + _EXTRA_CORNERS // 2), np.arange(1, k + 1) ** 2))]
        )
        read = tight.normals.any(axis=0)
        corners = [widest.maximize(direction * read)[1] for direction in np.vstack([directions, -directions])]
        if any(corner is None for corner in corners):
            return []
        return [tight.normals @ corner >= tight.bounds - problem.tolerance for corner in corners if corner is not None]

    def _critical(self, alpha: float, chosen: Bools) -> float:
        largest = np.sort(self.draws[:, chosen].max(axis=1))
        return float(largest[np.clip(math.ceil((1 - alpha) * (DRAWS + 1) - 1e-9), 1, DRAWS) - 1])


def _selection(size: Floats | float) -> Floats:
    """How many standard errors above one a mean price must be to count as slack. It grows, but slowly."""
    return np.sqrt(np.log(np.maximum(size, 20)))


def _price_table(order: Order, best: tuple[float, float], tolerance: float) -> tuple[Floats, Ints, Ints]:
    """Prices by kind of unit and pair of thresholds, on a grid with `best`; units' kinds; the pairs' places."""
    grid = np.unique(np.r_[np.quantile(order.first, np.linspace(0, 1, _THRESHOLDS + 1), method="lower"), best])
    places = np.array([np.arange(len(grid))] * 2 if order.tariff.single else np.triu_indices(len(grid)))
    second = lowered(order.second, tolerance)
    kinds = combine(grid.searchsorted(order.first), grid.searchsorted(second), (second <= order.first) * 1)
    examples = first_of_each(kinds)
    typical = replace(order, first=order.first[examples], second=order.second[examples])
    return typical.prices(grid[places[0]], grid[places[1]], tolerance), kinds, places


def _between_thresholds(order: Order, sums: Floats, places: Ints) -> Floats:
    """How much the thresholds between the grid's add to each pair's shortfall, where its neighbours bind too.

    A random walk's maximum exceeds that on a grid by about 0.58 standard deviations of one step of the grid.
    """
    gram = sums.T @ sums
    steps = np.sqrt(np.maximum(np.add.outer(np.diag(gram), np.diag(gram)) - 2 * gram, 0))
    along_u, along_v = (np.subtract.outer(side, side) for side in places)

    def mean_step(u: int, v: int) -> Floats:
        neighbours = ((along_u == u) & (along_v == v)) | ((along_u == -u) & (along_v == -v))
        return (steps * neighbours).sum(axis=1) / np.maximum(neighbours.sum(axis=1), 1)

    finer = 1 - math.sqrt(min(_THRESHOLDS / max(len(np.unique(order.first)) - 1, 1), 1))
    return 0.5826 * finer * np.maximum(mean_step(1, 0) + mean_step(0, 1), mean_step(1, 1))


def _at_boundary(screens: list[Screen], reference: Floats, tolerance: float) -> list[Order]:
    orders = [
        Order(*screen.order(Box.at(reference), 1), screen.stack.weights, screen.tariff)
        for screen in screens
        if screen.tariff
    ]
    shifts = least_shifts(orders, np.zeros(len(orders)), tolerance) - 4 * tolerance
    return [
        Order(o.first, o.second - shift, o.weights, o.tariff).upright() for o, shift in zip(orders, shifts, strict=True)
    ]
