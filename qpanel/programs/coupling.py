"""The finite-support program of Sections 6.1 and 6.2, in compact form, on ranks of anchors."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from qpanel._typing import Floats, Ints
from qpanel.errors import SolverError
from qpanel.programs import solvers
from qpanel.programs.network import Network, Segments
from qpanel.programs.scores import LP_TOLERANCE, Law, Steps
from qpanel.programs.verdict import Table, Verdict, checked_misfit, refuse_large_program
from qpanel.tables.labels import combine, first_of_each

_DIRECT_ENTRIES = 30_000  # below this, coarse programs save nothing
# Effects spread less than residuals, so a few anchors do best in the middle of the residuals' mass.
_LEAST_SPAN, _TAIL_ANCHORS = 0.7, 5
_MULTIPLIER_PRICE = 1e-5  # far above the solver's accuracy, and far below one unit's mass
_COARSE_MULTIPLIER_PRICE = 1e-3  # for a mean multiplier of one; it costs little misfit, and leaves idle ones at zero


@dataclass(frozen=True, eq=False)
class Coupling:
    """Units whose residuals are at or below anchor `p` when `p >= first`, and at or above it when `p <= last`."""

    first: Ints
    last: Ints
    n_anchors: int
    weights: Floats
    levels: Floats
    straddle: float = 0.0  # see `Law`

    @property
    def n_inequalities(self) -> int:
        """At each anchor."""
        width = len(self.levels)
        return 2 * width + (width * (width - 1) if self.straddle else 0)

    @cached_property
    def _kinds(self) -> Ints:
        """Units with equal ranks share one row of the program."""
        return combine(*self.first.T, *(self.last.T + 1))

    @cached_property
    def _merged(self) -> Law:
        examples = first_of_each(self._kinds)
        first, last = self.first[examples].astype(float), self.last[examples].astype(float)
        return Law(first, last, np.bincount(self._kinds, self.weights), self.levels, straddle=self.straddle)

    @cached_property
    def _segments(self) -> Segments:
        return Segments.of(self._merged.low.astype(int), self._merged.high.astype(int), self.n_anchors)

    @cached_property
    def entries(self) -> int:
        """About how many nonzeros the program has."""
        return self._segments.covered(self.n_anchors) * (self.n_inequalities + 4) + 6 * len(self._segments.unit)

    def misfit(self, solver: str) -> Verdict:
        """The share of mass that no table can place: relax the row totals and place as much as possible."""
        network = self._network()
        return self._checked(network, solvers.solutions(self._placing(network), solver))

    def _placing(self, network: Network, multiplier_price: float = 0.0) -> solvers.Program:
        weights, shortfalls = self._merged.weights, network.shortfalls(self.levels, self.straddle)
        return solvers.Program(
            gain=np.asarray(network.by_unit.sum(axis=0)).ravel(),
            rows=sparse.vstack([network.by_unit, shortfalls], format="csr"),
            limits=len(weights) * np.r_[weights, np.full(shortfalls.shape[0], multiplier_price / self.n_anchors)],
            balances=network.balances,
            totals=np.zeros(network.balances.shape[0]),
        )

    def _checked(self, network: Network, solutions: Iterable[tuple[Floats, Floats]]) -> Verdict:
        def table_of(flows: Floats) -> Table:
            units, anchors, mass = network.table(flows)
            return units, anchors.astype(float), mass

        return checked_misfit(solutions, self._merged, self._steps, table_of, None)

    def at_a_vertex(self, *, sparing: bool = False) -> Verdict:
        """The misfit of a small cell, from the paper's table itself. A vertex has few groups and few multipliers.

        `sparing` puts a small price on the multipliers, so that none is larger than it need be; it proves no fit.
        """
        law = Law(self.first * 1.0, self.last * 1.0, self.weights, self.levels, straddle=self.straddle)
        n, width = len(self.weights), self.n_inequalities
        units, anchors = np.divmod(np.arange(n * self.n_anchors), self.n_anchors)
        entries = np.column_stack([np.ones(len(units)), -law.moments(units, anchors * 1.0)])
        rows = np.column_stack([units, n + anchors[:, None] * width + np.arange(width)])
        columns = sparse.csc_array((entries.ravel(), rows.ravel(), np.arange(len(units) + 1) * (width + 1)))
        limits = np.r_[n * self.weights, np.full(self.n_anchors * width, _MULTIPLIER_PRICE if sparing else 0.0)]
        if (solution := solvers.vertex_solution(columns, limits)) is None:
            return Verdict()
        used, multipliers = solution[0] > 0, solution[1][n:].reshape(self.n_anchors, width)
        table = units[used], anchors[used] * 1.0, solution[0][used] / n
        if sparing:
            return Verdict(least=law.proved_misfit(self._steps, multipliers), multipliers=multipliers)
        unplaced, broken = law.table_errors(None, *table)
        return Verdict(most=unplaced, table=table) if broken <= LP_TOLERANCE / 2 else Verdict()

    def delta(self, solver: str) -> tuple[float, Floats]:
        """The paper's criterion and its multipliers.

        Its primal is the least `t` by which a table with the right row totals breaks a quantile inequality.
        """
        law, network = self._merged, self._network()
        shortfalls, n = network.shortfalls(self.levels, self.straddle), len(law.weights)
        n_rows, n_arcs = shortfalls.shape
        equalities = sparse.vstack([network.by_unit, network.balances])
        program = solvers.Program(
            gain=np.r_[np.zeros(n_arcs), -1.0],
            # t is of order 1 / (units * anchors), so it is solved for in those units.
            rows=sparse.hstack([shortfalls, np.full((n_rows, 1), -1 / self.n_anchors)], format="csr"),
            limits=np.zeros(n_rows),
            balances=sparse.hstack([equalities, sparse.csr_array((equalities.shape[0], 1))], format="csr"),
            totals=np.r_[n * law.weights, np.zeros(network.balances.shape[0])],
        )
        for flows, duals in solvers.solutions(program, solver):
            multipliers = duals.reshape(self.n_anchors, -1) / max(duals.sum(), 1e-300)
            value = min(float(law.weights @ law.best_scores(self._steps, multipliers)), 0.0)
            floor = -float((shortfalls @ flows[:-1]).max()) / n
            balanced = np.abs(program.balances @ flows - program.totals).max() <= 1e-7
            if balanced and value - floor <= 1e-10 - 1e-6 * value:
                return value, multipliers
        raise SolverError("Neither Clarabel nor HiGHS gave a value of the criterion that passed its check.")

    def decide(self, slack: float, solver: str, budget: int, wanted: bool | None = None) -> Verdict:
        """Enough about the misfit to compare it with `slack`, using no program above `budget` entries.

        If only one answer is `wanted`, no work goes into proving the other.

        Large cells first meet an inner program on a few anchors and an outer one on merged anchors. Equal
        units merge in both, so their size does not grow with the cell.
        """
        # A very large cell has a unit of every kind, so its coarse programs grow steeply with the anchors.
        found, count = Verdict(), 4 if len(self.weights) > 2000 else 16
        while 2 * count < self.n_anchors and (self.first.size > 3000 or self.entries > _DIRECT_ENTRIES):
            kept = self._spread_anchors(count)
            inner, outer = self.keeping(kept), self._merging(kept)
            if self.first.size <= 3000 and self.entries <= min(budget, 2 * (inner.entries + outer.entries)):
                break
            if (inner if wanted else outer).entries > budget:
                return found
            verdict = Verdict() if wanted is False else inner.misfit(solver)
            if verdict.table is not None and verdict.most < found.most:
                units, anchors, mass = inner.by_unit(verdict.table)
                found = replace(found, most=verdict.most, table=(units, kept[anchors.astype(int)] * 1.0, mass))
            if found.fits(slack) is None and not wanted:
                verdict = outer.misfit(solver)
                if verdict.least > found.least:
                    knots = Steps(np.r_[0.0, kept[1:]])
                    found = replace(found, least=verdict.least, multipliers=verdict.multipliers, basis=knots)
            # Coarse programs err by about one step of anchors, so finer ones are unlikely to turn a wide miss.
            hopeless = wanted and found.most > slack + 1.5 / count and count > 4
            if found.fits(slack) is not None or hopeless:
                return found
            count *= 3
        if self.entries > budget:
            return found
        exact = self.misfit(solver)
        return exact if exact.table is None else replace(exact, table=self.by_unit(exact.table))

    def on_few_anchors(self, count: int, budget: int) -> tuple[Verdict, Ints]:
        """The inner program, and the anchors that it keeps. Its multipliers prove nothing about the whole one."""
        span = max(_LEAST_SPAN, 1 - _TAIL_ANCHORS / count)
        kept = self._anchors_at(0.5 + span * np.linspace(-0.5, 0.5, 2 * count + 1)[1::2])
        inner = self.keeping(kept)
        if inner.entries > budget:
            return Verdict(), kept
        network = inner._network()
        verdict = inner._checked(network, solvers.simplex_solutions(inner._placing(network)))
        table = verdict.table and inner.by_unit(verdict.table)
        return replace(verdict, least=0.0, table=table), kept

    def on_merged_anchors(self, count: int, budget: int) -> tuple[Verdict, "Coupling"]:
        """The outer program, after a verdict with few multipliers. The misfit that they prove holds for the whole."""
        outer = self._merging(self._spread_anchors(count)) if count < self.n_anchors else self
        if outer.entries <= budget:
            law, program = outer._merged, outer._placing(outer._network(), _COARSE_MULTIPLIER_PRICE)
            for _, duals in solvers.simplex_solutions(program):
                multipliers = duals[len(law.weights) :].reshape(outer.n_anchors, -1)
                return Verdict(least=law.proved_misfit(outer._steps, multipliers), multipliers=multipliers), outer
        return Verdict(), outer

    def keeping(self, kept: Ints) -> "Coupling":
        """The program that may use only the anchors `kept`."""
        first, last = np.searchsorted(kept, self.first), np.searchsorted(kept, self.last, side="right") - 1
        return Coupling(first, last, len(kept), self.weights, self.levels, self.straddle)

    def by_unit(self, table: Table) -> Table:
        """Share each merged row's entries among its units, in proportion to their weights."""
        kinds, anchors, mass = table
        n, n_kinds = len(self.weights), len(self._merged.weights)
        shares = sparse.csr_array(
            (self.weights / self._merged.weights[self._kinds], (np.arange(n), self._kinds)), shape=(n, n_kinds)
        )
        spread = (
            shares @ sparse.csr_array((mass, (kinds, anchors.astype(int))), shape=(n_kinds, self.n_anchors))
        ).tocoo()
        return spread.row, spread.col.astype(float), spread.data

    def _merging(self, kept: Ints) -> "Coupling":
        """The program in which the anchors from one of `kept` to the next count as one."""
        labels = np.r_[-1, np.searchsorted(kept[1:], np.arange(self.n_anchors), side="right"), len(kept)]
        return Coupling(
            labels[self.first + 1], labels[self.last + 1], len(kept), self.weights, self.levels, self.straddle
        )

    def _spread_anchors(self, count: int) -> Ints:
        """The middle anchor that a single group would use, and others at equal steps of mass."""
        return self._anchors_at(np.r_[(np.arange(count) + 0.5) / count, self.levels.mean()])

    def _anchors_at(self, shares: Floats) -> Ints:
        ranks = np.clip(np.hstack([self.first, self.last]), 0, self.n_anchors - 1)
        mass = np.bincount(ranks.ravel(), np.repeat(self.weights, ranks.shape[1]), self.n_anchors).cumsum()
        return np.unique(np.searchsorted(mass, shares * mass[-1]))

    @property
    def _steps(self) -> Steps:
        return Steps(np.arange(self.n_anchors, dtype=float), exhaustive=True)

    def _network(self) -> Network:
        refuse_large_program(
            self.entries,
            f"A cell of {len(self.weights):,} units and {self.n_anchors:,} anchors",
            "Use Pairwise(), or a Histogram() or Sieve() of low resolution.",
        )
        return Network.of(self._segments, self.n_anchors)
