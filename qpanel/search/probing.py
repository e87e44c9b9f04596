"""Decide the checks at one point, and grow the answer into a region so that most later points cost no solve."""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from qpanel import clock
from qpanel._typing import Bools, Floats
from qpanel.criteria.checks import Check, Effort, Window
from qpanel.programs import solvers
from qpanel.programs.scores import LP_TOLERANCE
from qpanel.programs.verdict import Verdict
from qpanel.search.tuning import TUNING
from qpanel.sets.polyhedron import Polyhedron


@dataclass(frozen=True, eq=False)
class Finding:
    """`fits` throughout `region` (closed), or nowhere in its interior. `None` means that nothing was shown."""

    fits: bool | None
    region: Polyhedron
    check: int = -1


@dataclass(eq=False)
class _Regions:
    """Polyhedra, stacked so that all are tried against a point at once."""

    items: list[Polyhedron] = field(default_factory=list)
    _stacked: Polyhedron | None = None
    _starts: list[int] = field(default_factory=list)

    def add(self, region: Polyhedron) -> None:
        padded = region.cut(np.zeros(region.dimension), TUNING.furthest_window)  # so that the whole space has a row too
        start = 0 if self._stacked is None else len(self._stacked.bounds)
        stacked = padded if self._stacked is None else self._stacked & padded
        self.items, self._starts, self._stacked = [*self.items, region], [*self._starts, start], stacked

    def find(self, point: Floats, margin: float) -> Polyhedron | None:
        """The region in which `point` lies deepest, if that is deeper than `margin`."""
        if self._stacked is None:
            return None
        depths = np.minimum.reduceat(self._stacked.bounds - self._stacked.normals @ point, self._starts)
        return self.items[int(depths.argmax())] if depths.max() > margin else None


class Prober:
    """Remembers where each check is known to hold and to fail."""

    def __init__(self, checks: list[Check], tolerance: float, n_jobs: int) -> None:
        self.checks, self.tolerance, self.n_jobs = checks, tolerance, effective_n_jobs(n_jobs)
        self.known = {fits: [_Regions() for _ in checks] for fits in (True, False)}
        self.order = list(range(len(checks)))  # the latest to fail comes first
        self.solvers: set[str] = set()  # those that did some of the work

    @property
    def checks_that_failed(self) -> list[Check]:
        return [check for check, regions in zip(self.checks, self.known[False], strict=True) if regions.items]

    def known_failure(self, point: Floats) -> Finding | None:
        for check in self.order:
            region = self.known[False][check].find(point, self.tolerance)
            if region is not None:
                return Finding(False, region, check)
        return None

    def try_first(self, number: int) -> None:
        self.order = [number, *(other for other in self.order if other != number)]

    def examine(self, point: Floats, effort: Effort) -> Finding:
        """The first check that fails at `point`, or the region in which all hold."""
        if not np.isfinite(point).all():  # every comparison with NaN is false, which would read as a fit
            return Finding(None, Polyhedron.whole(len(point)))
        failure = self.known_failure(point)
        if failure is not None:
            return failure
        regions = {check: self.known[True][check].find(point, -self.tolerance) for check in self.order}
        pending = [check for check in self.order if regions[check] is None]
        # Results past the first failure are dropped, so that the number of workers changes nothing.
        for start in range(0, len(pending), self.n_jobs):
            batch = pending[start : start + self.n_jobs]
            jobs = [(self.checks[check], point, effort, clock.seconds_left()) for check in batch]
            outcomes = (
                [_logged(*jobs[0])] if len(jobs) == 1 else Parallel(self.n_jobs)(delayed(_logged)(*job) for job in jobs)
            )
            for check, (finding, names, work) in zip(batch, outcomes, strict=True):
                self.solvers |= names
                clock.add_work(work)
                if finding.fits is None and effort.wanted:
                    self.try_first(check)
                    return finding
                if finding.fits is None:
                    continue
                self.known[finding.fits][check].add(finding.region)
                if not finding.fits:
                    self.try_first(check)
                    return replace(finding, check=check)
                regions[check] = finding.region
        found = [region for region in regions.values() if region is not None]
        if len(found) < len(regions):
            return Finding(None, Polyhedron.whole(len(point)))
        return Finding(
            True, Polyhedron(np.vstack([r.normals for r in found]), np.concatenate([r.bounds for r in found]))
        )


def _logged(check: Check, point: Floats, effort: Effort, seconds: float) -> tuple[Finding, set[str], int]:
    """Also the solvers and the work, which count only if the finding is used. A worker has a clock of its own."""
    before = clock.work()
    with clock.running(seconds, progress=False), clock.searching(), solvers.recording() as names:
        clock.checkpoint()
        finding = explore(check, point, effort)
    work = clock.work() - before
    clock.add_work(-work)
    return finding, names, work


def explore(check: Check, point: Floats, effort: Effort) -> Finding:
    """Decide one check at `point`, and find a region around it with the same answer."""
    effort = replace(effort, slack=check.stack.allowed(effort.slack))
    optional = replace(effort, budget=min(effort.budget, TUNING.region_budget), for_region=True)
    verdict = check.judge(check.window(point), effort)
    fits = verdict.fits(effort.slack)
    if fits:
        inside, verdict = _widest_fit(check, point, verdict, replace(optional, wanted=True))
        return Finding(True, check.region(inside, verdict, effort.slack))
    if fits is None or (effort.wanted and check.stack.y.size > TUNING.large_cell):
        return Finding(None, Polyhedron.whole(len(point)))
    optional = replace(optional, wanted=False)
    cone, verdict = _boldest_cone(check, point, optional) or (check.window(point), verdict)
    if cone.dropped is not None and (region := check.rescored_region(cone, verdict, effort.slack)) is not None:
        return Finding(False, region)
    window = _widest_failure(check, cone, verdict.least - effort.slack, optional)
    if window is None:
        return Finding(None, Polyhedron.whole(len(point)))
    return Finding(False, check.region(window, verdict, effort.slack))


def _widest_fit(check: Check, point: Floats, verdict: Verdict, effort: Effort) -> tuple[Window, Verdict]:
    """A window throughout which the check holds. A table proves a region by itself, and needs none."""
    for reach in TUNING.inner_reaches if check.boxed or verdict.table is None else ():
        window = check.window(point, reach, inside=True)
        if (wider := check.judge(window, effort)).fits(effort.slack):
            return window, wider
    return check.window(point, inside=True), verdict


def _boldest_cone(check: Check, point: Floats, effort: Effort) -> tuple[Window, Verdict] | None:
    """A window that still fails with some inequalities dropped, and so excludes without end in some directions."""
    windows = [check.window(point, dropped=dropped) for dropped in _cones(check, point)] if check.is_monotone else []
    judged = [(window, check.judge(window, effort)) for window in windows]
    failing = [(window, verdict) for window, verdict in judged if verdict.fits(effort.slack) is False]
    return max(failing, key=lambda pair: pair[1].least, default=None)


def _widest_failure(check: Check, start: Window, left: float, effort: Effort) -> Window | None:
    """A window that fails by `left`, pushed towards the boundary."""

    def excess(reach: float) -> float:
        verdict = check.judge(replace(start, reach=reach), effort)
        return verdict.least - effort.slack if verdict.fits(effort.slack) is False else 0.0

    needs_reach = check.boxed or not check.finite
    failed, passed, reach = 0.0, np.inf, left
    for trial in itertools.count():
        must_go_on = needs_reach and not failed and reach > TUNING.least_outer_reach
        if trial >= TUNING.failure_trials and not must_go_on:
            break
        if remaining := excess(reach):
            # The misfit falls about linearly with the reach.
            ahead = (reach - failed) * min(remaining / max(left - remaining, LP_TOLERANCE), TUNING.reach_growth)
            failed, left, reach = reach, remaining, min(reach + ahead, (reach + passed) / 2)
        else:
            passed, reach = reach, (failed + reach) / 2 if failed else reach / TUNING.reach_growth
    return replace(start, reach=failed) if failed or not needs_reach else None


def _cones(check: Check, point: Floats) -> list[Bools]:
    """Sets of inequalities to drop: a high coordinate can break only its weak one."""
    stack = check.stack
    values = stack.at(point)
    heights = np.array([np.quantile(column, level) for column, level in zip(values.T, stack.levels, strict=True)])
    rank = heights.argsort().argsort()
    splits = np.argsort(-np.diff(np.sort(heights)), kind="stable")[: TUNING.cone_trials] + 1
    return [np.array([rank < split, rank >= split]) for split in splits]
