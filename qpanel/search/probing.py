"""Decide the checks at one point, and grow the answer into a region so that most later points cost no solve."""

import time
from dataclasses import dataclass, field, replace

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from qpanel._typing import Bools, Floats
from qpanel.criteria.checks import Check, Effort, Window
from qpanel.programs import solvers
from qpanel.search.tuning import TUNING
from qpanel.sets.polyhedron import Polyhedron


@dataclass(frozen=True, eq=False)
class Finding:
    """`fits` throughout `region` (closed), or nowhere in its interior. `None` means that nothing was shown."""

    fits: bool | None
    region: Polyhedron
    check: int = -1


@dataclass(frozen=True)
class LastReach:
    """How far one check's regions have lately reached, as a first guess for the next."""

    fitted: bool = True
    inner: float = TUNING.first_reach
    outer: float = 1.0  # per unit of misfit


@dataclass(eq=False)
class _Regions:
    """Polyhedra, stacked so that all are tried against a point at once."""

    items: list[Polyhedron] = field(default_factory=list)
    _stacked: Polyhedron | None = None
    _starts: list[int] = field(default_factory=list)

    def add(self, region: Polyhedron) -> None:
        padded = region.cut(np.zeros(region.dimension), 1e9)  # so that the whole space has a row too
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
        self.last_reaches = [LastReach() for _ in checks]
        self.order = list(range(len(checks)))  # the latest to fail comes first
        self.explored = 0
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
            jobs = [(self.checks[check], point, self.last_reaches[check], effort) for check in batch]
            outcomes = (
                [_logged(*jobs[0])] if len(jobs) == 1 else Parallel(self.n_jobs)(delayed(_logged)(*job) for job in jobs)
            )
            for check, (finding, last, names) in zip(batch, outcomes, strict=True):
                self.solvers |= names
                self.explored, self.last_reaches[check] = self.explored + 1, last
                if finding.fits is None and effort.wanted:
                    self.order = [check, *(other for other in self.order if other != check)]
                    return finding
                if finding.fits is None:
                    continue
                self.known[finding.fits][check].add(finding.region)
                if not finding.fits:
                    self.order = [check, *(other for other in self.order if other != check)]
                    return replace(finding, check=check)
                regions[check] = finding.region
            if time.time() >= effort.deadline:
                break
        found = [region for region in regions.values() if region is not None]
        if len(found) < len(regions):
            return Finding(None, Polyhedron.whole(len(point)))
        return Finding(
            True, Polyhedron(np.vstack([r.normals for r in found]), np.concatenate([r.bounds for r in found]))
        )


def _logged(check: Check, point: Floats, last: LastReach, effort: Effort) -> tuple[Finding, LastReach, set[str]]:
    with solvers.recording() as names:
        return *explore(check, point, last, effort), names


def explore(check: Check, point: Floats, last: LastReach, effort: Effort) -> tuple[Finding, LastReach]:
    """Decide one check at `point`, and find a region around it with the same answer."""
    effort = replace(effort, slack=check.stack.allowed(effort.slack))
    cheap = replace(effort, budget=min(effort.budget, TUNING.region_budget), wanted=True)

    def holds_within(reach: float) -> bool:
        return bool(check.judge(check.window(point, reach, inside=True), cheap).fits(effort.slack))

    def inside(reach: float, next_guess: float) -> tuple[Finding, LastReach]:
        region = check.region(check.window(point, reach, inside=True))
        return Finding(True, region), replace(last, fitted=True, inner=max(next_guess, TUNING.least_inner_reach))

    if last.fitted and holds_within(last.inner):
        wider = holds_within(3 * last.inner)
        return inside(last.inner * (3 if wider else 1), last.inner * (3 if wider else 1))
    verdict = check.judge(check.window(point), effort)
    fits = verdict.fits(effort.slack)
    if fits:
        first = last.inner / (4 if last.fitted else 1)
        for reach in [first] if effort.wanted else [first, first / 4]:
            if holds_within(reach):
                return inside(reach, 2 * reach)
        return inside(0.0, first / 4)
    window = None
    if fits is False and not (effort.wanted and check.stack.y.size > TUNING.large_cell):
        window = _widest_failure(check, point, verdict.least, last, replace(cheap, wanted=False))
    if window is None:
        return Finding(None, Polyhedron.whole(len(point))), replace(last, fitted=False)
    rate = window.reach / (verdict.least - effort.slack)
    return Finding(False, check.region(window)), replace(
        last, fitted=False, outer=float(np.clip(1.5 * rate, *TUNING.reach_rates))
    )


def _widest_failure(check: Check, point: Floats, misfit: float, last: LastReach, effort: Effort) -> Window | None:
    """A large window in which the check still fails: a cone if one will do, pushed towards the boundary."""

    def excess(reach: float, dropped: Bools | None) -> float:
        verdict = check.judge(check.window(point, reach, dropped=dropped), effort)
        return verdict.least - effort.slack if verdict.fits(effort.slack) is False else 0.0

    dropped, left = None, misfit - effort.slack
    for candidates in _cones(check, point) if check.finite else []:
        found = [excess(0.0, cone) for cone in candidates]
        if max(found, default=0) > 0:
            dropped, left = candidates[int(np.argmax(found))], max(found)
            break
    needs_reach = check.boxed or not check.finite
    failed, passed, reach, steps = 0.0, np.inf, last.outer * left, 0
    while steps < TUNING.failure_trials or (
        needs_reach and not failed and reach > TUNING.least_outer_reach and time.time() < effort.deadline
    ):
        remaining, steps = excess(reach, dropped), steps + 1
        if remaining:
            # The misfit falls about linearly with the reach.
            ahead = (reach - failed) * (min(remaining / (left - remaining), 4) if remaining < left - 1e-7 else 3)
            failed, left, reach = reach, remaining, min(reach + ahead, (reach + passed) / 2)
        else:
            passed, reach = reach, (failed + reach) / 2 if failed else reach / 3
    return check.window(point, failed, dropped=dropped) if failed or not needs_reach else None


def _cones(check: Check, point: Floats) -> list[list[Bools]]:
    """Sets of inequalities to drop, boldest first: a high coordinate can break only its weak one."""
    stack = check.stack
    values = stack.at(point)
    heights = np.array([np.quantile(column, level) for column, level in zip(values.T, stack.levels, strict=True)])
    rank = heights.argsort().argsort()
    splits = np.argsort(-np.diff(np.sort(heights)), kind="stable")[: TUNING.cone_trials] + 1
    extremes = [np.array([rank == 0, rank == stack.width - 1])] if stack.width > 2 else []
    return [[np.array([rank < split, rank >= split]) for split in splits], extremes]
