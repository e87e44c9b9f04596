"""Choose the cells of a fit.

A path with one unit forces that unit's residuals to be equal, so a sample's exact paths usually give the
empty set. Coarser conditioning is valid by iterated expectations, and gives an outer set.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpanel._typing import Ints
from qpanel.data.cells import Cell, Cells, Partition
from qpanel.data.columns import plain
from qpanel.data.design import Design, split_columns
from qpanel.data.grouping import SMALLEST_SIZE, Grouper, Grouping
from qpanel.data.reading import Source
from qpanel.data.table import as_names
from qpanel.errors import InputError, suggest

Selection = list[tuple[str, Ints]]


def choose_cells(
    design: Design, source: Source, cells: str | Cells, levels: tuple[float, ...], *, predetermined: bool
) -> Partition:
    """The cells for a fit at the quantile `levels`; several levels mean that one effect serves them all."""
    panel = design.panel
    if not isinstance(cells, Cells) and not (isinstance(cells, str) and cells in ("auto", "paths")):
        raise InputError(f"cells must be 'auto', 'paths' or a qpanel.Cells(...), not {cells!r}.")
    options = cells if isinstance(cells, Cells) else Cells()
    chooser = _Chooser(design, options, levels, predetermined)
    if options.by is not None:
        return chooser.own(source)
    if cells == "paths" or (panel.population and not options.asks_for_bins and options.min_size is None):
        return chooser.exact()
    return chooser.pooled()


def safe_size(n_cell_pairs: int, levels: tuple[float, ...]) -> int:
    """The size at which `n_cell_pairs` noisy cells together cut out the true slope in under 5% of samples."""
    rate = min(0.16, 0.7 * min(min(levels), 1 - max(levels)))
    return max(SMALLEST_SIZE, math.ceil(math.log(20 * max(n_cell_pairs, 1)) / rate))


class _Choice(NamedTuple):
    selection: Selection
    binned: list[int]
    rank: int
    notes: tuple[str, ...]  # that the least size had to be lowered


class _Chooser:
    def __init__(self, design: Design, options: Cells, levels: tuple[float, ...], predetermined: bool) -> None:
        self.design, self.panel, self.options = design, design.panel, options
        self.levels, self.predetermined = levels, predetermined
        self.regressors = np.flatnonzero(~np.array(self.panel.is_time_effect))
        # Across quantiles even a time-invariant regressor moves one residual against another.
        self.columns = self.regressors if len(levels) > 1 else design.key_columns
        self.fixed_size = options.min_size or (1 if self.panel.population else None)

    def exact(self) -> Partition:
        grouper = Grouper(self.design, self.regressors, 1)
        groupings = [grouper.histories()] if self.predetermined else grouper.paths()
        return self._finish(_select(groupings, 1))

    def own(self, source: Source) -> Partition:
        if self.predetermined:
            raise InputError(
                "Cells(by=...) may depend on later regressors, which is not valid when they are predetermined. "
                "Pass time-invariant traits as condition_on= instead."
            )
        codes, labels = source.groups(self.options.by, "Cells(by=...)")
        size = self.fixed_size or 1
        selection = _select(Grouper(self.design, self.columns, size).own(codes), size)
        if not selection:
            raise InputError(f"None of your cells holds min_size={size} units. Lower it or merge cells.")
        partition = self._finish(selection)
        named = [replace(cell, label=labels[codes[self.panel.unit[cell.rows[0, 0]]]]) for cell in partition.cells]
        smallest, safe = (min(len(cell.rows) for cell in named), safe_size(_count_pairs(selection), self.levels))
        notes: tuple[str, ...] = ()
        if smallest < safe and not self.panel.population:
            notes = (f"Your smallest cell holds {smallest} units; below {safe}, noise may cut out the true slope.",)
        return replace(partition, cells=named, notes=notes)

    def pooled(self) -> Partition:
        floor = self.fixed_size or SMALLEST_SIZE
        # Uneven weights make a cell noisier than its count says. Plain counts are the last resort.
        for effective in [True] * (self.fixed_size is None and bool(np.ptp(self.panel.weights))) + [False]:
            choice = self._best_choice(Grouper(self.design, self.columns, floor, effective))
            if choice.selection:
                return replace(self._finish(choice.selection, choice.binned), notes=choice.notes)
        if self.options.min_size:
            raise InputError(
                f"No cell holds min_size={floor} units; the panel has {self.panel.n_units:,}. Lower it, or "
                "name regressors to bin with Cells(continuous=...)."
            )
        remedy = "If the rows are a law, pass population=True."
        if len(self.panel.periods) > 4 * self.panel.rows_by_length[-1].shape[1]:
            remedy = "Units share few dates: coarsen time, or number the periods within each unit."
        note = (
            f"No group of units reaches {SMALLEST_SIZE}, so the cells are the exact paths. With cells so small the "
            f"set is often empty or misses the true slope. {remedy}"
        )
        return replace(self.exact(), toy=True, notes=(note,))

    def _best_choice(self, grouper: Grouper) -> _Choice:
        """Regressors that look discrete one by one can still be too varied together; then some are binned too."""
        best = self._choice(grouper, self._binned_columns(grouper))
        binned, full_rank = best.binned, self.design.independent.sum()
        for column in [] if self.options.asks_for_bins or self.panel.population else grouper.by_variety():
            if best.rank == full_rank and not best.notes:
                break
            if column not in binned:
                binned = sorted([*binned, column])
                trial = self._choice(grouper, binned)
                if (trial.rank, not trial.notes) > (best.rank, not best.notes) and len(trial.selection) > 1:
                    best = trial
        return best

    def _choice(self, grouper: Grouper, binned: list[int]) -> _Choice:
        groupings = self._groupings(grouper, binned)
        size, notes = (self.fixed_size, ()) if self.fixed_size else self._automatic_size(groupings)
        selection = _select(groupings, size)
        return _Choice(selection, binned, self._rank(selection), notes)

    def _binned_columns(self, grouper: Grouper) -> list[int]:
        names = self.panel.names
        if self.options.continuous is not None:
            chosen = as_names(self.options.continuous)
            for name in chosen:
                if name not in names:
                    raise InputError(f"Cells(continuous=...) names no regressor {name!r}. {suggest(name, names)}")
            return [int(j) for j in self.columns if names[j] in chosen]
        if self.options.bins is not None:
            return [int(j) for j in self.columns if len(np.unique(self.design.x[:, j])) > 2]
        return grouper.continuous_columns(self.predetermined)

    def _groupings(self, grouper: Grouper, binned: list[int]) -> list[Grouping]:
        depth = int(self.options.bins).bit_length() - 1 if self.options.bins else min(4 + len(binned), 8)
        if self.predetermined:
            if self.options.whole_paths:
                raise InputError("Cells(whole_paths=True) conditions on later regressors: it needs strict exogeneity.")
            exact, coarse = [grouper.histories()], [grouper.earlier_values(binned, depth)]
        elif self.options.whole_paths:
            exact, coarse = grouper.paths(), grouper.binned_paths(binned, depth)
        else:
            exact, coarse = grouper.paths(), [grouper.changes(binned, depth)]
            if len(self.levels) > 1:
                coarse.insert(0, grouper.levels(binned, depth))
        # Every path of a law is large enough, and would leave bins nothing to do.
        return coarse if binned and self.panel.population else exact + coarse

    def _automatic_size(self, groupings: list[Grouping]) -> tuple[int, tuple[str, ...]]:
        size = SMALLEST_SIZE
        selection = _select(groupings, size)
        while size < (wanted := safe_size(_count_pairs(selection), self.levels)):
            size = min(wanted, math.ceil(size * 1.15))
            smaller, selection = selection, _select(groupings, size)
            if len(selection) < len(smaller) and self._rank(selection) < self._rank(smaller):
                # Stop at the largest size that still moves every coefficient that can be moved.
                target = self._rank(smaller)
                while self._rank(_select(groupings, size)) < target:
                    size -= 1
                note = (
                    f"Cells of {wanted} units would leave a coefficient unmoved, so the least size was lowered "
                    f"to {size}. Noise is then more likely to cut out the true slope: rely on the confidence set."
                )
                return size, (note,)
        return size, ()

    def _rank(self, selection: Selection) -> int:
        """How many directions of the coefficients the cells' mean changes span."""
        if not selection:
            return 0
        x = self.design.x
        changes = np.vstack([np.diff(x[rows[:: 1 + len(rows) // 500]].mean(axis=0), axis=0) for _, rows in selection])
        changes[np.abs(changes) <= self.design.x_tolerance] = 0
        return int(split_columns(changes, np.flatnonzero(self.design.independent))[0].sum())

    def _finish(self, selection: Selection, binned: list[int] | None = None) -> Partition:
        used = np.zeros(self.panel.n_units, dtype=bool)
        exact = True
        cells = []
        for kind, rows in selection:
            used[self.panel.unit[rows[:, 0]]] = True
            exact = exact and kind in ("path", "own") and self._is_one_path(rows)
            in_bin = kind in ("change", "levels", "earlier") and bool(binned)
            cells.append(Cell(rows, "bin" if in_bin else kind, self._label(kind, rows)))
        unused = int((~used).sum())
        return Partition(cells, exact and not unused, unused, tuple(binned or ()), self.predetermined)

    def _is_one_path(self, rows: Ints) -> bool:
        spread = np.ptp(self.design.x[rows[:, :, None], self.regressors], axis=0)
        return bool((spread <= self.design.x_tolerance[self.regressors]).all())

    def _label(self, kind: str, rows: Ints) -> str:
        panel, parts = self.panel, []
        for j in self.regressors if kind == "path" and panel.population else self.columns:
            x = panel.x[rows[:1] if kind == "path" else rows, j]
            name, values = panel.names[j], x.T
            if kind == "change" or (kind == "levels" and np.ptp(x, axis=0).any()):
                name, values = f"change in {name}", values[1:] - values[0]
            elif kind in ("history", "earlier"):
                first = np.searchsorted(panel.unit, panel.unit[rows[0, 0]])
                name = f"{name} so far" if kind == "history" else f"earlier {name}"
                values = panel.x[first : rows[0, 0] + 1, j, None] if kind == "history" else values[:1]
            parts.append(f"{name} = {', '.join(_span(column.min(), column.max()) for column in values)}")
        parts.append(panel.trait_labels[panel.traits[panel.unit[rows[0, 0]]]])
        return "; ".join(filter(None, parts)) or "all units"


def _span(low: float, high: float) -> str:
    ends = dict.fromkeys(plain(float(f"{end:.4g}")) for end in (low, high))
    return " to ".join(ends)


def _select(groupings: list[Grouping], size: int) -> Selection:
    """Cells of at least `size`, less those that finer cells fill completely, since they add nothing."""
    selection: Selection = []
    in_paths = np.zeros(max(int(grouping.rows.max()) for grouping in groupings) + 1, dtype=bool)
    in_finer = np.zeros(len(groupings[-1].rows), dtype=bool)
    finer_bins = set()
    for grouping in groupings:
        for group in grouping.groups:
            for leaf in group.leaves(size):
                rows = grouping.rows[leaf]
                if grouping.kind in ("path", "own"):
                    in_paths[rows] = True
                elif grouping.kind in ("history", "levels"):
                    if in_paths[rows[:, 0]].all():
                        continue
                    in_finer[leaf] = not group.halves
                    finer_bins.add(leaf.tobytes())
                elif in_paths[rows[:, 0]].all() or (
                    finer_bins and (leaf.tobytes() in finer_bins or (in_paths[rows[:, 0]] | in_finer[leaf]).all())
                ):
                    continue
                selection.append((grouping.kind, rows))
    return selection


def _count_pairs(selection: Selection) -> int:
    return sum(math.comb(rows.shape[1], 2) for _, rows in selection)
