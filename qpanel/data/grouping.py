"""The ways in which units can be grouped, before a least size is chosen. None looks at an outcome."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpanel._typing import Floats, Ints
from qpanel.data.binning import Bin, halve
from qpanel.data.design import Design
from qpanel.data.labels import combine
from qpanel.ties import tie_codes

SMALLEST_SIZE = 20  # the automatic size never falls below this
_FEW_VALUES = 12


@dataclass(frozen=True, eq=False)
class Grouping:
    """Groups of the records in `rows`, each with the bins into which it can split."""

    kind: str
    rows: Ints  # (records, periods)
    groups: list[Bin]


class Grouper:
    """Builds the groupings of one design."""

    def __init__(self, design: Design, columns: Ints, min_size: int, effective: bool = False) -> None:
        self.effective = effective
        self.design, self.panel, self.columns, self.min_size = design, design.panel, columns, min_size
        self._levels = {j: tie_codes(design.x[:, j], design.x_tolerance[j]) for j in columns}
        self._state = combine(self.panel.period, self.panel.traits[self.panel.unit], *self._levels.values())

    @cached_property
    def pairs(self) -> Ints:
        """Row numbers (earlier, later) of every pair of periods of every unit."""
        blocks = self.panel.rows_by_length
        return np.vstack([rows[:, np.transpose(np.triu_indices(rows.shape[1], 1))].reshape(-1, 2) for rows in blocks])

    @cached_property
    def _pair_key(self) -> Ints:
        return self._occasions(self.pairs)

    @cached_property
    def _pair_changes(self) -> dict[int, Ints]:
        return {j: self._change(self.pairs, j, 1) for j in self.columns}

    def continuous_columns(self, predetermined: bool) -> list[int]:
        """Regressors with many values, most of whose changes are too rare to form cells of their own."""
        found = []
        for j in self.columns:
            codes = self._levels[j][self.pairs[:, 0]] if predetermined else self._pair_changes[j]
            classes = combine(self.panel.period[self.pairs[:, 0]], self.panel.period[self.pairs[:, 1]], codes)
            moves = self._levels[j][self.pairs[:, 0]] != self._levels[j][self.pairs[:, 1]]
            rare = np.bincount(classes)[classes] < SMALLEST_SIZE
            if codes.max() >= _FEW_VALUES and 2 * (rare & moves).sum() > moves.sum():
                found.append(int(j))
        return found

    def by_variety(self) -> list[int]:
        """The regressors that are not dummies, those with the most values first."""
        return sorted((int(j) for j in self.columns if self._levels[j].max() > 1), key=lambda j: -self._levels[j].max())

    def paths(self) -> list[Grouping]:
        """Units with the same traits, periods and regressors."""
        blocks = self.panel.rows_by_length
        return [self._group("path", rows, combine(*self._state[rows].T)) for rows in blocks]

    def own(self, labels: Ints) -> list[Grouping]:
        """The user's groups, split by traits and by the periods observed."""
        return [
            self._group("own", rows, combine(labels[self.panel.unit[rows[:, 0]]], self._occasions(rows)))
            for rows in self.panel.rows_by_length
        ]

    def changes(self, binned: list[int], depth: int) -> Grouping:
        """Pairs of periods with the same change in the discrete regressors, binned by the others'."""
        exact = [codes for j, codes in self._pair_changes.items() if j not in binned]
        ranks = [self._pair_changes[j] for j in binned]
        return self._group("change", self.pairs, combine(self._pair_key, *exact), ranks, depth)

    def levels(self, binned: list[int], depth: int) -> Grouping:
        """Like `changes`, but with the same discrete regressors in both periods."""
        exact = [codes[side] for j, codes in self._levels.items() if j not in binned for side in self.pairs.T]
        ranks = [self._pair_changes[j] for j in binned]
        return self._group("levels", self.pairs, combine(self._pair_key, *exact), ranks, depth)

    def binned_paths(self, binned: list[int], depth: int) -> list[Grouping]:
        """Whole paths with the same changes in the discrete regressors, binned by the others'."""
        groupings = []
        for rows in self.panel.rows_by_length:
            changes = [(j, self._change(rows, j, t)) for t in range(rows.shape[1] - 1, 0, -1) for j in self.columns]
            key = combine(self._occasions(rows), *(codes for j, codes in changes if j not in binned))
            groupings.append(self._group("change", rows, key, [codes for j, codes in changes if j in binned], depth))
        return groupings

    def histories(self) -> Grouping:
        """Pairs of periods with the same history up to the earlier one."""
        history = self._state.copy()
        position = np.arange(len(history)) - np.searchsorted(self.panel.unit, self.panel.unit)
        for step in range(1, int(position.max())):
            rows = np.flatnonzero(position == step)
            history[rows] = history.max() + 1 + combine(history[rows - 1], self._state[rows])
        return self._group("history", self.pairs, combine(self._pair_key, history[self.pairs[:, 0]]))

    def earlier_values(self, binned: list[int], depth: int) -> Grouping:
        """Pairs of periods grouped by the regressors of the earlier one alone."""
        earlier = {j: codes[self.pairs[:, 0]] for j, codes in self._levels.items()}
        key = combine(self._pair_key, *(codes for j, codes in earlier.items() if j not in binned))
        return self._group("earlier", self.pairs, key, [earlier[j] for j in binned], depth)

    def _occasions(self, rows: Ints) -> Ints:
        return combine(*self.panel.period[rows].T, self.panel.traits[self.panel.unit[rows[:, 0]]])

    def _change(self, rows: Ints, column: int, position: int) -> Ints:
        x = self.design.x[:, column]
        return tie_codes(x[rows[:, position]] - x[rows[:, 0]], self.design.x_tolerance[column])

    def _group(self, kind: str, rows: Ints, key: Ints, ranks: list[Ints] | None = None, depth: int = 0) -> Grouping:
        counts = np.bincount(key)
        members = np.flatnonzero(counts[key] >= self.min_size)
        members = members[np.argsort(key[members], kind="stable")]
        groups = np.split(members, np.cumsum(counts[counts >= self.min_size]))[:-1]
        weights: Floats = self.panel.weights[self.panel.unit[rows[:, 0]]]
        matrix = np.column_stack(ranks) if ranks else np.zeros((len(rows), 0), dtype=int)
        return Grouping(
            kind, rows, [halve(group, matrix, weights, depth, self.min_size, self.effective) for group in groups]
        )
