"""Run a search and write down what it found."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qpanel._typing import Floats
from qpanel.criteria.residuals import read_columns
from qpanel.criteria.screens import Box
from qpanel.data.columns import plain
from qpanel.errors import warn
from qpanel.results import accuracy, influence, notes
from qpanel.results.linear_certificate import ALL_UNITS
from qpanel.results.record import END_COLUMNS, Facts, Record
from qpanel.search.anytime import Search
from qpanel.search.bounding import End, Range
from qpanel.search.problem import Problem, Settings
from qpanel.search.request import Request
from qpanel.search.sampling import Sampler
from qpanel.search.target import Target, admits
from qpanel.sets.bracket import Bracket
from qpanel.sets.objective import Objective
from qpanel.sets.polyhedron import Polyhedron
from qpanel.sets.shadows import span
from qpanel.sets.space import in_units

_STOPS = {
    "time": "The search reached its time limit",
    "interrupt": "The search was interrupted",
    "": "Part of the search stayed undecided",
}


@dataclass(frozen=True, eq=False)
class Fit:
    """A record, with the data and the live search behind it. `search` is `None` for a sampled set."""

    request: Request
    target: Target
    settings: Settings
    record: Record
    search: Search | None
    interrupted: bool

    def admits(self, point: Floats) -> bool:
        self.target.refuse_out_of_reach(point)
        bracket = self.record.bracket
        if bracket.overlaps and any(piece.depth(point) >= -bracket.tolerance for piece in bracket.settled):
            return True
        return self.target.admits(point) if self.search is None else admits(self.search.tree.problem, point)

    @property
    def reference(self) -> Floats:
        """A point of the set, or failing that of the region."""
        proved = self.record.bracket.proved
        return (proved[0] if proved else self.target.domain).centre

    def ends(self, objective: Objective) -> tuple[float, ...]:
        """Outer and attained ends of one more objective."""
        if self.search is None or self.record.bracket.overlaps:
            return stored_ends(self.record.bracket, objective)
        search = self.search.copy()
        bounds = Range(search.tree, objective)
        search.bracket_range(bounds)
        if search.status([bounds]) not in ("exact", "converged"):
            warn(f"{_STOPS[search.stopped]}; the bracket is valid but wider than tol.")
        return bounds.values()


def stored_ends(bracket: Bracket, objective: Objective) -> tuple[float, ...]:
    """Outer and attained ends from the pieces alone, with no further search."""
    outer = [end for piece in bracket.outer + bracket.proved for end in span(piece, objective)]
    inner = []
    for piece in bracket.proved:
        for sign in (-1.0, 1.0):
            point = (objective * sign).maximize(piece)[1]
            inner.append(sign * math.inf if point is None else objective(point))
    return tuple(pick(ends, default=math.nan) for ends in (outer, inner) for pick in (min, max))


def run_fit(request: Request, target: Target, settings: Settings) -> Fit:
    """Find the target's set."""
    target.refuse_out_of_reach()
    for message in notes.warnings_for(target):
        warn(message)
    panel, partition = target.formulation.design.panel, target.formulation.partition
    facts = Facts(
        outcome=panel.outcome,
        quantiles=list(request.levels),
        criterion=target.criterion.describe(),
        kind="sharp" if notes.is_sharp(target) else "outer",
        law="population" if panel.population else "empirical",
        status="sampled",
        nobs=len(panel.y),
        n_units=panel.n_units,
        n_periods=len(panel.periods),
        min_size=min((len(cell.rows) for cell in partition.cells), default=panel.n_units),
        slack=target.slack,
        tol=settings.tol,
        solver="closed form" if target.problem else "the criterion's own",
        region=target.region,
        notes=notes.describe_kind(target) + notes.describe_fit(target),
        cluster=panel.clusters.name if panel.clusters else "",
        n_clusters=panel.clusters.count if panel.clusters else None,
    )
    if target.problem is not None:
        return search_fit(request, target, settings, target.problem, facts)
    sampler = Sampler(target, settings)
    bracket = sampler.run()
    if sampler.stopped:
        warn(f"{_STOPS[sampler.stopped]}; the sampled set may be too small.")
    space = bracket.space
    rows = [(*stored_ends(bracket, space.coordinate(j)), "sampled", "sampled") for j in range(space.dimension)]
    facts = replace(facts, notes=[*facts.notes, accuracy.describe_sampling(target, settings.tol)])
    record = Record(facts, bracket, _ends_table(bracket, rows), _cells_table(target, set()))
    return Fit(request, target, settings, record, None, sampler.stopped == "interrupt")


def search_fit(request: Request, target: Target, settings: Settings, problem: Problem, facts: Facts) -> Fit:
    """Search a certified problem; a confidence set needs only its outside."""
    search, is_estimate = Search(problem, settings), facts.alpha is None
    search.run(everything=is_estimate)
    space = problem.space
    status = search.status(search.ranges if is_estimate else [search.ranges[j] for j in space.main])
    found = list(facts.notes)
    if status in ("time_limit", "undecided"):
        cause = _STOPS[search.stopped]
        remedy = " Raise time_limit or tol to go further." if status == "time_limit" else ""
        if any(node.horizon is not None for node in search.tree.open):
            remedy += " No finite bound was proved in some direction: pass region=, or use fewer continuous regressors."
        rough = [
            name for name, bounds in zip(space.names, search.ranges, strict=True) if search.status([bounds]) == status
        ]
        message = f"{cause}, for {notes.listed(rough)}. The bounds are valid, but may be wider than the set.{remedy}"
        found.insert(0, message)
        warn(message if is_estimate else f"For the confidence set: {message}")
    rows = [
        (*bounds.values(), *(_end_status(search, bounds, end) for end in (bounds.lower, bounds.upper)))
        for bounds in search.ranges
    ]
    bracket, used = search.tree.bracket(), sorted(search.tree.prober.solvers)
    found += accuracy.describe_search(target, problem, bracket, settings.tol, used)
    record = Record(
        replace(facts, status=status, notes=found, solver=", ".join(used) or "closed form"),
        bracket,
        _ends_table(bracket, rows),
        _cells_table(target, _binding_cells(search)),
    )
    return Fit(
        request,
        target,
        settings,
        influence.with_note(target, record, named=False),
        search,
        search.stopped == "interrupt",
    )


def _end_status(search: Search, bounds: Range, end: End) -> str:
    problem, outer = search.tree.problem, end.outer
    if outer == -math.inf:
        return "empty"
    if end.attained == math.inf:
        return "unbounded"
    if bounds.relative_gap(end) > search.settings.tol:
        return "undecided"
    if len(problem.domain.bounds):
        ((_, term),) = end.goal.terms.items()
        stacks = [screen.stack for screen in problem.screens] + [check.stack for check in problem.checks]
        read = read_columns(stacks, problem.space.dimension) | problem.cuts.normals.any(axis=0)
        at_limit = outer >= end.goal.maximize(problem.domain)[0] - problem.margin
        if at_limit or term[:-1][~read].any() or _needs_extreme_loading(search, end):
            return "region"
    return "finite"


def _needs_extreme_loading(search: Search, end: End) -> bool:
    """Whether an end is reached only where a loading is at a limit of its range."""
    tree, gauges = search.tree, search.space.gauge_columns
    low, high = tree.problem.domain.extent(gauges)
    free = high > 1.05 * low
    if not free.any():
        return False
    inner = Polyhedron.between(np.eye(tree.dimension)[gauges[free]], 1.02 * low[free], high[free] / 1.02)
    floor = end.attained - 1e-6
    near = [node.piece for node in tree.open if node.ceilings.get(end.goal.key, math.inf) >= floor] + tree.settled
    parts = ((piece & inner).settled(tree.tolerance) for piece in near)
    return not any(end.goal.maximize(part)[0] >= floor for part in parts if part)


def _ends_table(bracket: Bracket, rows: list[tuple]) -> pd.DataFrame:
    space = bracket.space
    scaled = [
        (*(in_units(value, unit) for value in row[:4]), *row[4:]) for row, unit in zip(rows, space.units, strict=True)
    ]
    return pd.DataFrame(
        scaled, pd.Index(space.names, name="coefficient"), [*END_COLUMNS, "lower_status", "upper_status"]
    )


def _binding_cells(search: Search) -> set[int]:
    """Cells that are tight at an end of some coefficient, or cut the set; those in conflict if it is empty."""
    tree, screens = search.tree, search.tree.problem.screens
    if not (tree.open or tree.settled):
        return set(tree.blame)
    cuts = zip(tree.problem.checks, tree.prober.known[False], strict=True)
    cells = {check.stack.cell for check, regions in cuts if regions.items}
    binned = np.union1d(tree.moving, np.flatnonzero(tree.problem.relaxed))
    ranges = [search.ranges[j] for j in search.space.main] if len(binned) else search.ranges
    for point in (end.attained_point for bounds in ranges for end in (bounds.lower, bounds.upper)):
        if point is not None:
            rows = tree.slabs & tree.half_spaces(binned, Box.at(point))
            tight = rows.bounds - rows.normals @ point <= (0.01 if len(binned) else tree.problem.margin)
            cells |= {screens[i].stack.cell for i in np.r_[tree.fixed, binned][tight & rows.normals.any(axis=1)]}
    return cells


def _cells_table(target: Target, binding: set[int]) -> pd.DataFrame:
    panel, cells = target.formulation.design.panel, target.formulation.partition.cells
    names, total = [plain(label) for label in panel.periods], panel.weights.sum()
    if not cells:
        row = {"cell": ALL_UNITS, "kind": "shortfall", "periods": ", ".join(names), "size": panel.n_units}
        clusters = {"clusters": panel.clusters.count} if panel.clusters else {}
        return pd.DataFrame([{**row, "share": 1.0, "binds": True, **clusters}])
    table = pd.DataFrame(
        {
            "cell": [cell.label for cell in cells],
            "kind": [cell.kind for cell in cells],
            "periods": [", ".join(names[t] for t in panel.period[cell.rows[0]]) for cell in cells],
            "size": [len(cell.rows) for cell in cells],
            "share": [panel.weights[panel.unit[cell.rows[:, 0]]].sum() / total for cell in cells],
            "binds": [number in binding for number in range(len(cells))],
        }
    )
    if panel.clusters is not None:
        table["clusters"] = [len(np.unique(panel.clusters.codes[panel.unit[cell.rows[:, 0]]])) for cell in cells]
    return table
