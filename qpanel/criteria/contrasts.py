"""Contrasts: row weights `h` that sum to zero within each unit, so that the effect drops out of `sum h x'b`.

They depend on the regressors and on who is observed when, and never on an outcome.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qpanel._typing import Floats, Ints
from qpanel.data.design import Design
from qpanel.data.grouping import refuse_many_pairs
from qpanel.data.panel import Panel
from qpanel.programs.balance import Rows, corrected_weights, pseudo_inverse, refined_weights

_LARGEST_SHARE = 0.05  # of a contrast for one cluster, so that about twenty count
_TAIL_CLUSTERS = 5  # away from the median, enough clusters count that about this many lie beyond the quantile
_WORKING_ROWS = 15_000  # the weight of a larger table ends up on fewer rows than this anyway
_LEAST_WORKING_UNITS = 200  # however long they are
_STEPS = 30  # of reweighting; later ones gain under 1% of the width
_CORNER_STEPS = 12  # these contrasts set no coefficient's own bound
_WORK = 1.5e10  # multiplications spent on refining contrasts; those past it keep least-squares weights
_MOST_PAIRS = 10  # of regressors whose sum and difference get a contrast: all pairs of five
_LEAST_ANGLE = 1e-5  # in radians; well above what the rows of least weight turn a contrast by
_ROUNDING = 1e-10  # of a contrast's largest move


@dataclass(frozen=True, eq=False)
class Contrasts:
    """One contrast a row, scaled to `sum |h| = 2` like a single change between two periods."""

    weights: sparse.csr_array  # (contrasts, rows), sampling weights included
    normals: Floats  # (contrasts, coefficients): `x'h`, on the independent columns
    leverage: Floats  # of each entry of `weights`
    isolates: Ints  # the only coefficient that each contrast moves, or -1

    def of_half_space(self, half_space: int) -> tuple[Ints, Floats]:
        """The rows and the weights of one half-space. Those of all `h` come first, and then those of all `-h`."""
        part, sign = self._entries(half_space), 1 if half_space < len(self.isolates) else -1
        return self.weights.indices[part], sign * self.weights.data[part]

    def cluster_sizes(self, half_space: int, panel: Panel, *, by_leverage: bool = True) -> Floats:
        """Each cluster's sum of `|h|`, times the leverage."""
        part = self._entries(half_space)
        sizes = np.abs(self.weights.data[part]) * (self.leverage[part] if by_leverage else 1.0)
        return np.bincount(panel.cluster_codes[panel.unit[self.weights.indices[part]]], sizes)

    def standard_errors(self, half_space: int, panel: Panel, units: Ints, terms: Floats) -> Floats:
        """Of the sum of each row of `terms`, whose columns belong to `units`.

        A cluster is compared with its share of the sum, so clusters that differ in their mean only raise the error.
        """
        sizes, clusters = self.cluster_sizes(half_space, panel), panel.cluster_codes[units]
        shares = sizes / sizes.sum()
        return np.array([np.linalg.norm(np.bincount(clusters, row, len(shares)) - shares * row.sum()) for row in terms])

    def _entries(self, half_space: int) -> slice:
        number = half_space % len(self.isolates)
        return slice(*self.weights.indptr[number : number + 2])


class _Contrast(NamedTuple):
    rows: Ints
    h: Floats
    leverage: Floats


def path_contrasts(design: Design, paths: list[Ints]) -> Contrasts:
    """For a law: the change between each two periods of each exact path, given as (units, periods) rows."""
    refuse_many_pairs(paths)
    panel, entries, normals = design.panel, [], []
    for rows in paths:
        shares = panel.weights[panel.unit[rows[:, 0]]]
        shares = shares / shares.sum()
        for s, t in itertools.combinations(range(rows.shape[1]), 2):
            entries.append(_Contrast(np.r_[rows[:, t], rows[:, s]], np.r_[shares, -shares], np.ones(2 * len(rows))))
            normals.append(design.x[rows[0, t]] - design.x[rows[0, s]])
    changes = np.where(np.abs(normals) > design.x_tolerance, normals, 0.0) * design.independent
    return _stacked(entries, len(panel.y), changes, np.full(len(entries), -1))


def regression_contrasts(design: Design, level: float, unit_ranks: Ints) -> Contrasts:
    """For a sample: one contrast for each coefficient, and a few that cut the corners of their box.

    `unit_ranks` is a random order of the units, which chooses among equals in a large table.
    """
    return _Balancer(design, level, unit_ranks).contrasts()


class _Balancer:
    """Works on the independent columns: the regressors, and then the time effects."""

    def __init__(self, design: Design, level: float, unit_ranks: Ints) -> None:
        self.design, self.unit_ranks = design, unit_ranks
        self.columns = np.flatnonzero(design.independent)
        self.largest_share = min(_LARGEST_SHARE, min(level, 1 - level) / _TAIL_CLUSTERS)
        self.rows = _rows_of(design, n_largest=round(0.5 / self.largest_share))  # those that could fill half of one
        self.gram = self.rows.gram(self.rows.row_weights) if len(self.columns) else np.eye(0)
        self.inverse_gram = pseudo_inverse(self.gram) if len(self.columns) else np.eye(0)
        self.k = self.rows.regressors.shape[1]
        n_units, length = design.panel.n_units, len(design.y) / design.panel.n_units
        self.n_working = min(max(math.ceil(_WORKING_ROWS / length), _LEAST_WORKING_UNITS), n_units)
        n_rows, width = self.n_working * length, len(self.columns)
        per_step = n_rows * (self.k**2 + 30 * self.k + 100) + n_rows * width + 20 * width**3
        self.affordable = max(int(_WORK / (_STEPS * per_step)), 3)

    def contrasts(self) -> Contrasts:
        axes, k = np.eye(len(self.columns)), self.k
        every = list(range(k))
        n_refined = min(k, self.affordable)
        found = [self._refined(every, axes[j], [j], _STEPS) for j in range(n_refined)]
        found += self._least_squares(axes[len(found) :])
        if k > 1:
            sizes = [np.abs(contrast.h).sum() for contrast in found]
            spare = self.affordable - n_refined
            found += [self._uncontrolled(j) for j in range(min(k, spare))]
            for i, j in self._most_alike()[: max(spare - k, 0) // 2]:
                targets = (axes[i] / sizes[i] + sign * axes[j] / sizes[j] for sign in (1, -1))
                found += [self._refined(every, target, [i, j], _CORNER_STEPS) for target in targets]
        return self._assembled(
            [_Contrast(rows, 2 * h / np.abs(h).sum(), leverage) for rows, h, leverage in found if h.any()]
        )

    def _refined(self, balanced: list[int], target: Floats, moved: list[int], steps: int) -> _Contrast:
        """A contrast that meets `target` in the regressors `balanced` and the time effects.

        The regressors `moved` are in the target. All regressors count towards a row's leverage, balanced or not.
        """
        panel = self.design.panel
        movers = self.design.moves[:, self.columns[moved]].any(axis=1)
        # With few movers, a lower share could be met only by loading units that say nothing.
        n_moving = int(np.count_nonzero(np.bincount(panel.cluster_codes[movers])))
        share = max(self.largest_share, 1 / max(n_moving, 1))
        tables = [(self.rows, np.arange(len(panel.y)))]
        if self.n_working < panel.n_units:
            kept, coefficients = np.r_[balanced, self.k : len(self.gram)].astype(int), np.zeros(len(self.gram))
            coefficients[kept] = pseudo_inverse(self.gram[np.ix_(kept, kept)]) @ target
            sizes = self.rows.spreads(coefficients)
            tables.insert(0, self.rows.of_units(self._working_units(sizes / sizes.max())))
        for rows, positions in tables:
            chosen = rows if len(balanced) == self.k else replace(rows, regressors=rows.regressors[:, balanced])
            h = refined_weights(chosen, rows.moves, target, share, steps)
            found = _Contrast(positions, h, rows.moves.in_contrast(h))
            if _meets(chosen, h, target):
                break
        return found

    def _uncontrolled(self, j: int) -> _Contrast:
        """A regressor's largest moves, with whatever the others do meanwhile. It narrows a set of correlated ones."""
        return self._refined([j], np.eye(1 + self.rows.n_time_effects)[0], [j], _CORNER_STEPS)

    def _least_squares(self, targets: Floats) -> list[_Contrast]:
        """On some of the units, unless they lack a rare period or level."""
        if not len(targets):
            return []
        part, positions = self.rows.of_units(self._working_units(np.zeros(len(self.unit_ranks))))
        found = _least_squares(part, positions, targets)
        missed = [number for number, one in enumerate(found) if not _meets(part, one.h, targets[number])]
        if missed:
            on_all_rows = _least_squares(self.rows, np.arange(len(self.design.y)), targets[missed])
            for number, one in zip(missed, on_all_rows, strict=True):
                found[number] = one
        return found

    def _working_units(self, sizes: Floats) -> Ints:
        """The units of the greatest `sizes` (at most one), taken from the clusters in turn.

        A fifth as many random units join them, to balance them.
        """
        panel, count = self.design.panel, self.n_working
        priority = self.unit_ranks - np.round(1e6 * sizes) * panel.n_units
        if panel.clusters is None:
            order = np.argpartition(priority, count - 1)
        else:
            order = np.argsort(priority)
            by_cluster = np.argsort(panel.clusters.codes[order], kind="stable")
            codes = panel.clusters.codes[order][by_cluster]
            turn = np.empty(len(order), dtype=np.int64)
            turn[by_cluster] = np.arange(len(order)) - np.searchsorted(codes, codes)
            order = order[np.argsort(turn, kind="stable")]
        return np.union1d(order[:count], np.flatnonzero(self.unit_ranks < count // 5))

    def _most_alike(self) -> list[tuple[int, int]]:
        """Pairs of regressors, those whose coefficients are hardest to tell apart first."""
        spreads = np.sqrt(np.diag(self.inverse_gram))
        correlations = np.round(np.abs(self.inverse_gram / np.outer(spreads, spreads)), 6)
        return sorted(itertools.combinations(range(self.k), 2), key=lambda pair: -correlations[pair])[:_MOST_PAIRS]

    def _assembled(self, found: list[_Contrast]) -> Contrasts:
        normals = np.zeros((len(found), len(self.design.independent)))
        for normal, (positions, h, _) in zip(normals, found, strict=True):
            moved = self.rows.moved_by(h, positions)
            normal[self.columns] = np.where(np.abs(moved) > _ROUNDING * np.abs(moved).max(), moved, 0.0)
        # A second contrast in nearly the same direction adds nothing but planes that no solver can tell apart.
        directions = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        is_new = ~np.tril(np.abs(directions @ directions.T) > math.cos(_LEAST_ANGLE), -1).any(axis=1)
        found, normals = list(itertools.compress(found, is_new)), normals[is_new]
        isolates = np.full(len(found), -1)
        isolates[: len(self.columns)] = self.columns
        return _stacked(found, len(self.design.y), normals, isolates)


def _rows_of(design: Design, n_largest: int) -> Rows:
    panel = design.panel
    x = design.x.take(design.key_columns, axis=1)
    x -= np.repeat(panel.unit_means(x), panel.lengths, axis=0)
    x[np.repeat(design.moves[:, design.key_columns] == 0, panel.lengths, axis=0)] = 0.0
    has_effect = np.zeros(len(panel.periods), dtype=bool)
    has_effect[1 : 1 + sum(panel.is_time_effect)] = design.independent[panel.n_regressors :]
    n_effects = int(has_effect.sum())
    codes = np.where(has_effect, np.cumsum(has_effect) - 1, n_effects)[panel.period]
    return Rows(x, codes, n_effects, panel.unit, panel.weights, panel.cluster_codes, n_largest)


def _meets(rows: Rows, h: Floats, target: Floats) -> bool:
    return bool(np.abs(rows.moved_by(h) - target).max() <= _ROUNDING * np.abs(target).max())


def _least_squares(rows: Rows, positions: Ints, targets: Floats) -> list[_Contrast]:
    """Their weights are spread over all rows, so one leverage serves them all."""
    freedom = rows.row_weights / rows.moves.in_table**2
    inverse_gram, leverage = pseudo_inverse(rows.gram(freedom)), rows.moves.in_contrast(freedom)
    return [
        _Contrast(positions, corrected_weights(rows, freedom, inverse_gram, target), leverage) for target in targets
    ]


def _stacked(found: list[_Contrast], n_rows: int, normals: Floats, isolates: Ints) -> Contrasts:
    if not found:
        return Contrasts(sparse.csr_array((0, n_rows)), normals, np.zeros(0), isolates)
    ends = np.cumsum([0, *(len(contrast.h) for contrast in found)])
    positions, h, leverage = (np.concatenate(part) for part in zip(*found, strict=True))
    return Contrasts(sparse.csr_array((h, positions, ends), shape=(len(found), n_rows)), normals, leverage, isolates)
