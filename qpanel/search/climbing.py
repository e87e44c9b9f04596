"""Attain an end where the outer set is a poor guide, by following the slopes of the checks' misfits.

Each failed trial gives a plane that predicts where a check fails. The planes only propose points, and exclude nothing.
"""

import numpy as np

from qpanel import clock
from qpanel._typing import Floats
from qpanel.search.tree import Tree
from qpanel.search.tuning import TUNING
from qpanel.sets.objective import Objective
from qpanel.sets.polyhedron import Polyhedron


def can_climb(tree: Tree) -> bool:
    """Whether the checks are too large to settle face by face, and are all that a point of the root must pass."""
    checks = tree.problem.checks
    is_large = any(check.stack.y.size > TUNING.small_cell for check in checks)
    has_loose_screens = len(tree.moving) > 0 and not tree.essential[tree.moving].any()
    return is_large and has_loose_screens and all(check.has_slopes for check in checks)


class Climb:
    """A cutting-plane ascent within a trust region, on programs that grow finer as it slows."""

    def __init__(self, tree: Tree, goal: Objective, start: Floats) -> None:
        self.tree, self.goal, self.best = tree, goal, start
        self.work = 0.0
        self.fineness, self.radius = 0, TUNING.first_radius
        self.planes = Polyhedron.whole(len(start))

    @property
    def is_over(self) -> bool:
        return self.fineness > TUNING.finest_climb

    def step(self) -> None:
        before = clock.work()
        self._try_a_point()
        self.work += clock.work() - before

    def _try_a_point(self) -> None:
        proposal = self._proposal()
        if proposal is None:
            self.fineness, self.radius = self.fineness + 1, TUNING.first_radius / TUNING.reach_growth
            self.planes = Polyhedron.whole(len(self.best))
            return
        region, planes = self.tree.prober.try_coarsely(proposal, self.fineness, self.tree.effort)
        if region is not None and self.tree.prove_within_root(region):
            self.best, self.radius = proposal, self.radius * TUNING.radius_changes[1]
        else:
            kept = slice(-TUNING.planes_kept, None)
            both = self.planes & planes
            self.planes, self.radius = (
                Polyhedron(both.normals[kept], both.bounds[kept]),
                self.radius * TUNING.radius_changes[0],
            )

    def _proposal(self) -> Floats | None:
        """A central point, part of the way to the highest that the planes allow; `None` if that gains too little."""
        tree, best, planes = self.tree, self.best, self.planes
        assert tree.root is not None
        spread, divisors = tree.problem.checks[0].stack.scale.spread, tree.problem.space.divisor_columns
        reach = np.full(len(best), self.radius * spread)
        rate, most = TUNING.divisor_radius
        reach[divisors] = min(rate * self.radius, most) * best[divisors]
        # The best point does fit, whatever a plane predicts.
        margin = TUNING.plane_margin / (1 + self.fineness)
        bounds = np.maximum(planes.bounds - margin, planes.normals @ best + TUNING.best_margin * margin)
        near = tree.root & Polyhedron.between(np.eye(len(best)), best - reach, best + reach)
        allowed = (near & Polyhedron(planes.normals, bounds)).settled(tree.tolerance)
        top = None if allowed is None else self.goal.maximize(allowed)[1]
        if allowed is None or top is None:
            return None
        if self.goal(top) - self.goal(best) < TUNING.least_climb * spread / TUNING.reach_growth**self.fineness:
            return None
        level = (allowed & self.goal.level_of(best + TUNING.first_stride * (top - best))).settled(tree.tolerance)
        return None if level is None else level.centre
