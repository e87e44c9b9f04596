"""The order of work. Each function yields after every step, so that the clock can stop it."""

import math
from collections.abc import Iterator

import numpy as np

from qpanel.search import filling
from qpanel.search.bounding import Range
from qpanel.search.tree import Tree
from qpanel.search.tuning import TUNING


def coefficient_ranges(tree: Tree) -> list[Range]:
    return [Range(tree, tree.problem.space.coordinate(j)) for j in range(tree.dimension)]


def everything(tree: Tree, ranges: list[Range], tol: float) -> Iterator[None]:
    """A rough answer first, and then a fine one. The regressors come before the time effects."""
    main, rough = [ranges[j] for j in tree.problem.space.main], max(tol, TUNING.rough_tol)
    yield from _prove_by_screens(tree)
    yield from _narrow(tree, main, rough)
    if filling.is_enumerable(tree):
        yield from _narrow(tree, ranges, tol)
        yield from filling.tile(tree)
    yield from _fill_lines(tree, rough)
    yield from _fill_picture(tree, ranges, TUNING.rough_picture)
    yield from persist(tree, main, tol)
    yield from persist(tree, ranges, tol)
    yield from _fill_lines(tree, tol)
    yield from _fill_picture(tree, ranges, TUNING.rough_tol)


def outside(tree: Tree, ranges: list[Range], tol: float) -> Iterator[None]:
    """What a confidence set needs."""
    yield from _prove_by_screens(tree)
    yield from _narrow(tree, [ranges[j] for j in tree.problem.space.main], tol)
    yield from _fill_picture(tree, ranges, TUNING.rough_picture)
    yield from _narrow(tree, ranges, max(tol, TUNING.rough_tol))


def persist(tree: Tree, ranges: list[Range], tol: float) -> Iterator[None]:
    """Narrow, and where large cells stay undecided allow larger programs and narrow again."""
    yield from _narrow(tree, ranges, tol)
    while max(one.worst_gap for one in ranges) > tol and tree.problem.checks and tree.spend_more():
        for node in tree.open:
            node.stuck = node.stuck and node.cone is not None
        yield from _narrow(tree, ranges, tol)


def _prove_by_screens(tree: Tree) -> Iterator[None]:
    """Where some screens imply the checks, their set is found first, and counts as proved."""
    if (implying := tree.problem.without_checks()) is not None:
        inner = Tree(implying)
        inner.proved = tree.proved = inner.proved + tree.proved
        yield from _narrow(inner, coefficient_ranges(inner), TUNING.rough_tol)
        yield from _fill_lines(inner, TUNING.rough_tol)


def _narrow(tree: Tree, ranges: list[Range], tol: float) -> Iterator[None]:
    """Advance the ends in turn until each is within `tol` or blocked."""
    while tree.open:
        gaps = [(one.relative_gap(end), end) for one in ranges for end in (one.upper, one.lower)]
        gaps = [(gap, end) for gap, end in gaps if gap > tol and not end.is_blocked]
        if not gaps:
            return
        widest = max((gap for gap, _ in gaps if gap < math.inf), default=0.0)
        for gap, end in gaps:
            if gap >= widest / 4:
                end.advance()
                yield


def _fill_lines(tree: Tree, share: float) -> Iterator[None]:
    space = tree.problem.space
    for j in space.main if tree.open else []:
        yield from _limited(tree, filling.fill_line(tree, space.coordinate(j), share))


def _fill_picture(tree: Tree, ranges: list[Range], share: float) -> Iterator[None]:
    space = tree.problem.space
    if len(space.featured) == 2 and tree.open:
        window = np.array([ranges[j].values()[:2] for j in space.featured])
        if np.isfinite(window).all() and np.diff(window).min() > 10 * tree.problem.margin:
            across, up = (space.coordinate(j) for j in space.featured)
            yield from _limited(tree, filling.fill_plane(tree, across, up, window, share))


def _limited(tree: Tree, steps: Iterator[None]) -> Iterator[None]:
    """Stop after a fixed amount of work."""
    prober, spent = tree.prober, 0.0
    explored = prober.explored
    for _ in steps:
        spent += 1 if prober.explored > explored or not prober.checks else TUNING.reused_step_cost
        explored = prober.explored
        yield
        if spent >= TUNING.fill_steps:
            return
