"""An allowance for noise from a multiplier bootstrap, by unit or cluster and joint over all screens."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from qpanel._typing import Bools, Floats, Ints
from qpanel.criteria.formulation import Formulation
from qpanel.criteria.screens import Box, Screen, half_spaces
from qpanel.data.design import Design
from qpanel.programs.closed_form import Order, least_prices, least_shifts
from qpanel.search.problem import Problem

DRAWS = 1999
_MAX_GROUPS = 1500
_THRESHOLDS = 10
_PILOT_SHARE = 0.05  # of alpha, spent on finding the screens that cannot bind
_SELECTION_UNITS = 4000


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """For each screen, draws of its largest studentised shortfall in mean price, and the scale of that."""

    draws: Floats  # (draws, screens)
    scale: Floats
    freedom: Floats  # of the estimate of the scale
    step: Floats  # one unit's share of the cell

    @classmethod
    def of(
        cls, problem: Problem, formulation: Formulation, reference: Floats, clusters: Ints | None, seed: int
    ) -> "Bootstrap":
        """Study each screen just past its own boundary, with the varying coefficients at `reference`."""
        rng, panel = np.random.default_rng(seed), formulation.design.panel
        clusters = np.arange(panel.n_units) if clusters is None else clusters
        groups = _groups(formulation.design, clusters, rng)
        multipliers = rng.standard_normal((int(groups.max()) + 1, DRAWS), dtype=np.float32)
        orders = _at_boundary(problem.screens, reference, problem.tolerance)
        _, best_u, best_v = least_prices(orders, problem.tolerance)
        draws, (scale, freedom, step) = np.empty((DRAWS, len(orders))), np.empty((3, len(orders)))
        for j, (screen, order) in enumerate(zip(problem.screens, orders, strict=True)):
            units = panel.unit[formulation.partition.cells[screen.stack.cell].rows[:, 0]]
            step[j] = order.weights @ order.weights
            prices = _binding_prices(order, best_u[j], best_v[j], step[j], problem.tolerance)
            means = order.weights @ prices
            present, group = np.unique(groups[units], return_inverse=True)
            sums = sparse.csr_array((order.weights, (group, np.arange(len(group))))) @ (prices - means)
            # Where the mean falls short of one, the dearest price that could be missing restores the null.
            missing = np.maximum(1 - means, 0)
            extra = step[j] * np.maximum(missing * (order.tariff.top - 1 - means), 0)
            shortfalls = sums.T.astype(np.float32) @ multipliers[present]
            shortfalls += np.outer(np.sqrt(extra), rng.standard_normal(DRAWS))
            scale[j] = max(math.sqrt(((sums**2).sum(axis=0) + extra).max()), step[j])
            draws[:, j] = shortfalls.max(axis=0) / scale[j]
            shares = np.bincount(np.unique(clusters[units], return_inverse=True)[1], order.weights)
            freedom[j] = 1 / (shares @ shares) - 1
        return cls(draws, scale, freedom, step)

    def allowance(self, critical: float) -> Floats:
        """Each screen's slack at a critical value, widened for few clusters and by half a unit for discreteness."""
        widened = -special.stdtrit(np.maximum(self.freedom, 0.5), special.ndtr(-max(critical, 0)))
        return np.where(self.freedom < 0.5, 1.0, np.minimum(self.scale * widened + self.step, 1.0))

    def pvalue(self, critical: float) -> float:
        return float(1 + (self.draws.max(axis=1) >= critical).sum()) / (DRAWS + 1)

    def slack(self, problem: Problem, alpha: float) -> Floats:
        """The slack of a confidence set. Screens that cannot bind do not raise the others' critical value."""
        everything = np.ones(len(self.scale), dtype=bool)
        plain = self.allowance(self._critical(alpha, everything))
        if any(len(screen.varying) for screen in problem.screens) or alpha * _PILOT_SHARE * (DRAWS + 1) < 1:
            return plain
        pilot = self.allowance(self._critical(alpha * _PILOT_SHARE, everything))
        origin = Box.at(np.zeros(problem.space.dimension))
        widest = (problem.domain & half_spaces(problem.screens, pilot, origin)).settled(problem.tolerance)
        if widest is None:
            return plain
        # A screen may bind if it fails somewhere in the pilot set once it is tightened by the same allowance.
        tightened = half_spaces(problem.screens, -pilot, origin)
        may_bind = widest.touched(tightened, 0.0)
        if may_bind.all() or not may_bind.any():
            return plain
        return np.where(may_bind, self.allowance(self._critical(alpha * (1 - _PILOT_SHARE), may_bind)), pilot)

    def _critical(self, alpha: float, chosen: Bools) -> float:
        largest = np.sort(self.draws[:, chosen].max(axis=1))
        return float(largest[math.ceil((1 - alpha) * (DRAWS + 1) - 1e-9) - 1])


def _groups(design: Design, clusters: Ints, rng: np.random.Generator) -> Ints:
    """Which multiplier each unit draws. Many clusters share one at random, which keeps groups independent."""
    panel = design.panel
    mixture = design.y + design.x @ np.cos(1 + np.arange(design.x.shape[1]))
    # Ordering by the data makes the draws blind to labels, row order and units of measurement.
    signature = np.bincount(clusters[panel.unit], mixture * np.cos(panel.period + 0.5))
    groups = np.empty(len(signature), dtype=np.int64)
    groups[np.argsort(signature.round(6), kind="stable")] = rng.permutation(len(signature)) % _MAX_GROUPS
    return groups[clusters]


def _at_boundary(screens: list[Screen], reference: Floats, tolerance: float) -> list[Order]:
    orders = [
        Order(*screen.order(Box.at(reference), 1), screen.stack.weights, screen.tariff)
        for screen in screens
        if screen.tariff is not None
    ]
    shifts = least_shifts(orders, np.zeros(len(orders)), tolerance) - 4 * tolerance
    return [
        Order(o.first, o.second - shift, o.weights, o.tariff).upright()
        for o, shift in zip(orders, shifts, strict=True)
    ]


def _binding_prices(order: Order, best_u: float, best_v: float, step: float, tolerance: float) -> Floats:
    """Units' prices at the thresholds whose mean price is not clearly above one."""
    n = len(order.first)
    grid = np.quantile(order.first, (np.arange(_THRESHOLDS) + 0.5) / _THRESHOLDS, method="lower")
    grid = np.unique(np.r_[grid, best_u, best_v, order.first.min(), order.first.max()])
    u, v = (grid, grid) if order.tariff.single else (grid[side] for side in np.triu_indices(len(grid)))
    for size in [_SELECTION_UNITS] * (n > 2 * _SELECTION_UNITS) + [
        n
    ]:  # a first pass on a few units saves memory
        some = np.argsort(order.first)[:: n // size] if size < n else slice(None)
        weights = order.weights[some] / order.weights[some].sum()
        prices = Order(order.first[some], order.second[some], weights, order.tariff).prices(u, v, tolerance)
        means = weights @ prices
        errors = np.sqrt(weights**2 @ (prices - means) ** 2)
        cutoff = 5.0 if size < n else math.sqrt(math.log(max(1 / step, 3.0)))
        keep = (means - 1 <= cutoff * errors + 1e-9) | ((u == best_u) & (v == best_v))
        u, v = u[keep], v[keep]
    return prices[:, keep]
