"""Attain an end where the outer set is a poor guide, by following the slopes of the checks' misfits.

Each failed trial gives a plane that predicts where a check fails. Like the guide, it only steers, and excludes nothing.
"""

from dataclasses import replace

import numpy as np

from qpanel import clock
from qpanel._typing import Floats
from qpanel.criteria.screens import Box, half_spaces
from qpanel.search.tree import Tree
from qpanel.search.tuning import TUNING
from qpanel.sets.objective import Objective
from qpanel.sets.polyhedron import Polyhedron


def guide_at(tree: Tree, point: Floats) -> Polyhedron:
    """About what the moving screens allow near `point`, judged from some of each cell's units."""
    screens = [tree.problem.screens[i] for i in tree.moving]
    samples = {stack: stack.thinned(TUNING.cheap_screen) for stack in {screen.stack for screen in screens}}
    screens = [replace(screen, stack=samples[screen.stack]) for screen in screens]
    with clock.abandonable():
        return half_spaces(screens, tree.problem.screen_slack[tree.moving], Box.at(point)).merged()


class Climb:
    """A cutting-plane ascent within a trust region, on programs that grow finer as it slows."""

    def __init__(self, tree: Tree, goal: Objective, start: Floats, guide: Polyhedron) -> None:
        self.tree, self.goal, self.best, self.guide = tree, goal, start, guide
        self.fineness, self.radius = 0, TUNING.first_radius
        self.planes = Polyhedron.whole(len(start))

    @property
    def is_over(self) -> bool:
        return self.fineness > TUNING.finest_climb

    def step(self) -> None:
        proposal = self._proposal()
        if proposal is None:
            self.fineness, self.radius = self.fineness + 1, TUNING.finer_radius
            self.planes = Polyhedron.whole(len(self.best))
            self.guide = guide_at(self.tree, self.best)
            return
        trial = self.tree.prober.try_coarsely(proposal, self.fineness, self.tree.effort)
        if trial.region is not None and self.tree.prove_within_root(trial.region):
            self.best, self.radius = proposal, self.radius * TUNING.radius_changes[1]
        else:
            planes = self.planes.cut(trial.gradient, trial.gradient @ proposal - trial.excess)
            self.planes = Polyhedron(planes.normals[-TUNING.planes_kept :], planes.bounds[-TUNING.planes_kept :])
            self.radius *= TUNING.radius_changes[0]

    def _proposal(self) -> Floats | None:
        """A central point, part of the way to the highest that the planes allow; `None` if that gains too little."""
        tree, best, planes = self.tree, self.best, self.planes
        assert tree.root is not None
        spread, divisors = tree.problem.checks[0].stack.scale.spread, tree.problem.space.divisor_columns
        reach = np.full(len(best), self.radius * spread)
        rate, most = TUNING.divisor_radius
        reach[divisors] = min(rate * self.radius, most) * best[divisors]
        # The best point does fit, whatever the planes and the guide predict.
        margin = TUNING.plane_margin / (1 + self.fineness)
        bounds = np.maximum(planes.bounds - margin, planes.normals @ best + TUNING.best_margin * margin)
        guide = Polyhedron(self.guide.normals, np.maximum(self.guide.bounds, self.guide.normals @ best))
        near = tree.root & guide & Polyhedron.between(np.eye(len(best)), best - reach, best + reach)
        allowed = (near & Polyhedron(planes.normals, bounds)).settled(tree.tolerance)
        top = None if allowed is None else self.goal.maximize(allowed)[1]
        if allowed is None or top is None:
            return None
        if self.goal(top) - self.goal(best) < TUNING.least_climb * spread / TUNING.reach_growth**self.fineness:
            return None
        level = (allowed & self.goal.level_of(best + TUNING.first_stride * (top - best))).settled(tree.tolerance)
        return None if level is None else level.centre
