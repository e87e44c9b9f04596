"""Close in on each end from both sides, where cells are large and their screens loose, as in the loading model."""

from collections.abc import Iterator

import numpy as np

from qpanel import clock
from qpanel.criteria import coarse
from qpanel.search.bounding import End, Range
from qpanel.search.climbing import Climb, guide_at
from qpanel.search.shaving import Shave
from qpanel.search.tree import Tree
from qpanel.search.tuning import TUNING
from qpanel.sets.polyhedron import Polyhedron


def can_approach(tree: Tree) -> bool:
    """Whether the checks are too large to settle face by face, and are all that a point of the root must pass."""
    checks = tree.problem.checks
    is_large = any(check.stack.y.size > TUNING.small_cell for check in checks)
    has_loose_screens = len(tree.moving) > 0 and not tree.essential[tree.moving].any()
    return bool(tree.open) and is_large and has_loose_screens and all(coarse.can_try(check) for check in checks)


def prove_first_point(tree: Tree) -> bool:
    """Try the middle of what the screens allow, and then follow the slopes of the misfits while loadings stay near."""
    assert tree.root is not None
    middle = tree.middle()
    axes, values = np.eye(tree.dimension)[tree.varying], middle[tree.varying]
    is_divisor = np.isin(tree.varying, tree.problem.space.divisor_columns)
    reach = np.where(is_divisor, TUNING.divisor_radius[1] * values, 0.0)
    allowed = tree.root & guide_at(tree, middle) & Polyhedron.between(axes, values - reach, values + reach)
    section = (allowed & Polyhedron.between(axes, values, values)).settled(tree.tolerance)
    for _ in range(TUNING.first_trials):
        if section is None:
            break
        trial = tree.prober.try_coarsely(section.centre, TUNING.finest_climb, tree.effort)
        if trial.region is not None:
            return tree.prove_within_root(trial.region)
        if not trial.gradient.any():
            break
        # Only the direction is trusted, since the coarse misfit overstates the way to go.
        allowed = allowed.cut(trial.gradient, float(trial.gradient @ section.centre))
        section = allowed.settled(tree.tolerance)
    return False


class _Front:
    """The climb and the shave at one end, and the work that each has had."""

    def __init__(self, coefficient: Range, end: End, climb: Climb, is_leading: bool) -> None:
        self.coefficient, self.end, self.is_leading = coefficient, end, is_leading
        self.climb, self.shave = climb, Shave(end)
        self.work: dict[Climb | Shave, float] = {self.climb: 0.0, self.shave: 0.0}

    @property
    def gap(self) -> float:
        return self.coefficient.relative_gap(self.end)

    @property
    def moves(self) -> list[Climb | Shave]:
        """Shaving waits for the coarsest climb to end, since until then the gap says little."""
        ready: list[Climb | Shave] = [self.climb, self.shave] if self.climb.fineness else [self.climb]
        return [move for move in ready if not move.is_over]

    @property
    def load(self) -> float:
        """The least goes next, so that work is shared out by the square of the gaps."""
        gap = min(self.gap, TUNING.wide_gap if self.is_leading else TUNING.side_gap)
        return (TUNING.first_work + sum(self.work.values())) / gap**2

    def step(self) -> None:
        before, move = clock.work(), min(self.moves, key=lambda move: self.work[move])
        move.step()
        # Each refinement of a climb gains about half as much for its work.
        self.work[move] += (clock.work() - before) * (2**self.climb.fineness if move is self.climb else 1)


def approach(tree: Tree, ranges: list[Range], leading: list[Range], tol: float) -> Iterator[None]:
    """From a proved point, climb towards each end and shave it. The `leading` ranges get most of the work."""
    start = tree.proved[0].centre
    guide = guide_at(tree, start)
    fronts = [
        _Front(one, end, Climb(tree, end.goal, start, guide), one in leading)
        for one in ranges
        for end in (one.upper, one.lower)
    ]
    while active := [front for front in fronts if front.gap > tol and front.moves]:
        yield
        min(active, key=lambda front: front.load).step()
