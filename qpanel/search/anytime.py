"""The order of work, and the clock: a search that can stop at any moment with a valid bracket."""

import copy
import itertools
import math
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qpanel.errors import SolverError, ignoring
from qpanel.programs import solvers
from qpanel.search import filling
from qpanel.search.bounding import Range
from qpanel.search.problem import Problem, Settings
from qpanel.search.tree import Tree

_ROUGH = 0.02
_FILL_STEPS = 100


class Search:
    """Brackets every coefficient, the regressors before the time effects."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.settings, self.started = settings, time.time()
        self.tree = Tree(problem, settings.n_jobs)
        self.space = problem.space
        self.ranges = [Range(self.tree, self.space.coordinate(j)) for j in range(self.space.dimension)]
        self.stopped = ""  # "time" or "interrupt"

    def copy(self) -> "Search":
        """A search that can go on without changing this one."""
        return copy.deepcopy(
            self, {id(part): part for part in (self.tree.problem, self.tree.problem.checks, self.space)}
        )

    def run(self, *, everything: bool = True) -> None:
        """Search until done or out of time. Without `everything`, the inside and the time effects stay rough."""
        self._drive(self._plan(everything), self.started)

    def bracket_range(self, bounds: Range) -> None:
        """Bracket one more objective, with a time limit of its own."""
        self._drive(self._persist([bounds], self.settings.tol), time.time())

    def find_point(self) -> bool | None:
        """Whether the set has a point; `None` if time ran out first."""
        steps = itertools.takewhile(lambda _: not self.tree.proved, self._persist(self.ranges[:1], 0.0))
        self._drive(steps if not self.tree.proved else iter(()), self.started)
        return True if self.tree.proved else None if self.tree.open else False

    def status(self, ranges: list[Range]) -> str:
        if not self.tree.open:
            return "exact"
        if _worst_gap(ranges) <= self.settings.tol:
            return "converged"
        return "time_limit" if self.stopped else "undecided"

    def _plan(self, everything: bool) -> Iterator[None]:
        tol, tree = self.settings.tol, self.tree
        main = [self.ranges[j] for j in self.space.main]
        if (core := tree.problem.core()) is not None:
            inner = Search(core, self.settings)
            inner.tree.proved = tree.proved = inner.tree.proved + tree.proved  # what it proves counts here too
            yield from inner._narrow(inner.ranges, _ROUGH)
            yield from inner._fill_lines(_ROUGH, _FILL_STEPS)
        yield from self._narrow(main, max(tol, _ROUGH))
        if not everything:
            yield from self._narrow(main, tol)
            yield from self._fill_picture(0.15, _FILL_STEPS)
            yield from self._narrow(self.ranges, max(tol, 0.05))
            return
        if filling.is_enumerable(tree):
            yield from self._narrow(self.ranges, tol)
            yield from filling.tile(tree)
        yield from self._fill_lines(_ROUGH, _FILL_STEPS // 3)
        yield from self._narrow(main, max(tol, _ROUGH / 4))
        yield from self._fill_picture(0.15, _FILL_STEPS)
        yield from self._narrow(main, tol)
        yield from self._narrow(self.ranges, max(tol, _ROUGH))
        yield from self._persist(main, tol)
        yield from self._persist(self.ranges, tol)
        yield from self._fill_lines(tol, _FILL_STEPS)
        yield from self._fill_picture(_ROUGH, _FILL_STEPS)

    def _narrow(self, ranges: list[Range], tol: float) -> Iterator[None]:
        """Advance the ends in turn until each is within `tol` or blocked."""
        while self.tree.open:
            gaps = [(bounds.relative_gap(end), end) for bounds in ranges for end in (bounds.upper, bounds.lower)]
            gaps = [(gap, end) for gap, end in gaps if gap > tol and not end.is_blocked]
            if not gaps:
                return
            widest = max((gap for gap, _ in gaps if gap < math.inf), default=0.0)
            for gap, end in gaps:
                if gap >= widest / 4:
                    end.advance()
                    yield

    def _persist(self, ranges: list[Range], tol: float) -> Iterator[None]:
        """Narrow, and where large cells stay undecided allow larger programs and narrow again."""
        tree = self.tree
        yield from self._narrow(ranges, tol)
        while _worst_gap(ranges) > tol and tree.problem.checks and tree.spend_more():
            for node in tree.open:
                node.stuck = node.stuck and node.horizon is not None
            yield from self._narrow(ranges, tol)

    def _fill_lines(self, share: float, steps: int) -> Iterator[None]:
        for j in self.space.main if self.tree.open else []:
            yield from self._limited(filling.fill_line(self.tree, self.space.coordinate(j), share), steps)

    def _fill_picture(self, share: float, steps: int) -> Iterator[None]:
        featured = self.space.featured
        if len(featured) == 2 and self.tree.open:
            window = np.array([self.ranges[j].values()[:2] for j in featured])
            if np.isfinite(window).all() and np.diff(window).min() > 1e-6:
                across, up = (self.space.coordinate(j) for j in featured)
                yield from self._limited(filling.fill_plane(self.tree, across, up, window, share), steps)

    def _limited(self, steps: Iterator[None], count: int) -> Iterator[None]:
        """Stop after `count` steps' worth of work; a step that reuses what is known counts for little."""
        prober, spent = self.tree.prober, 0.0
        explored = prober.explored
        for _ in steps:
            spent += 1 if prober.explored > explored or not prober.checks else 0.1
            explored = prober.explored
            yield
            if spent >= count:
                return

    def _drive(self, steps: Iterator[None], start: float) -> None:
        if not self.tree.open:
            return
        solvers.forget()
        deadline = start + self.settings.seconds
        self.tree.effort, self.stopped = replace(self.tree.effort, deadline=deadline), ""
        bar = _progress_bar(self.settings)
        try:
            for step, _ in enumerate(itertools.chain([None], steps), start=1):
                for bounds in self.ranges if step % 25 == 0 else []:
                    bounds.values()  # kept up to date, so that little is left to do once time is up
                if bar is not None:
                    bar.update(min(time.time() - start, self.settings.seconds) - bar.n)
                if time.time() >= deadline:
                    self.stopped = "time"
                    break
        except KeyboardInterrupt:
            if not self.settings.survives_interrupt:
                raise
            self.stopped = "interrupt"
        except SolverError:  # the parts that it concerned are still open, and are reported as undecided
            pass
        finally:
            solvers.forget()
            if bar is not None:
                bar.close()


def _worst_gap(ranges: list[Range]) -> float:
    return max(bounds.relative_gap(end) for bounds in ranges for end in (bounds.lower, bounds.upper))


def _progress_bar(settings: Settings) -> Any:
    """A bar of seconds used, which appears only once the work is long."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (interactive if settings.progress == "auto" else settings.progress):
        return None
    with ignoring(Warning, "tqdm|qpanel"):  # without ipywidgets, tqdm says so and falls back on text
        from tqdm.auto import tqdm
    return tqdm(
        desc="Searching",
        total=settings.seconds if math.isfinite(settings.seconds) else None,
        bar_format="{desc}: {bar} {n:.0f} s",
        delay=2 if settings.progress == "auto" else 0,
        leave=False,
    )
