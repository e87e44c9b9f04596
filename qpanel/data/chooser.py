"""Cells that all reach one least size: exact paths, the user's own groups, or pools and bins."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qpanel.data.cells import Cells, Partition
from qpanel.data.design import Design
from qpanel.data.grouping import SMALLEST_SIZE, Grouper, Grouping
from qpanel.data.selection import Group, as_partition, count_pairs, rank, safe_size, select
from qpanel.data.source import Source
from qpanel.data.table import as_names
from qpanel.errors import InputError, suggest


class _Choice(NamedTuple):
    selection: list[Group]
    binned: list[int]
    rank: int
    notes: tuple[str, ...]  # that the least size had to be lowered


class Chooser:
    """Chooses such cells for one design. Several quantile `levels` mean that one effect serves them all."""

    def __init__(self, design: Design, options: Cells, levels: tuple[float, ...], predetermined: bool) -> None:
        self.design, self.panel, self.options = design, design.panel, options
        self.levels, self.predetermined = levels, predetermined
        self.regressors = np.arange(self.panel.n_regressors)
        # Across quantiles even a time-invariant regressor moves one residual against another.
        self.columns = self.regressors if len(levels) > 1 else design.key_columns
        self.fixed_size = options.min_size or (1 if self.panel.population else None)

    def exact(self) -> Partition:
        grouper = Grouper(self.design, self.regressors, 1)
        groupings = [grouper.histories()] if self.predetermined else grouper.paths()
        return self.finish(select(groupings, 1), [])

    def own(self, source: Source) -> Partition:
        if self.predetermined:
            raise InputError(
                "Cells(by=...) may depend on later regressors, which is not valid when they are predetermined. "
                "Pass time-invariant traits as condition_on= instead."
            )
        codes, labels = source.groups(self.options.by, "Cells(by=...)")
        size = self.fixed_size or 1
        selection = select(Grouper(self.design, self.columns, size).own(codes), size)
        if not selection:
            raise InputError(f"None of your cells holds min_size={size} units. Lower it or merge cells.")
        partition = self.finish(selection, [])
        named = [replace(cell, label=labels[codes[self.panel.unit[cell.rows[0, 0]]]]) for cell in partition.cells]
        smallest, safe = (min(len(cell.rows) for cell in named), safe_size(count_pairs(selection), self.levels))
        notes: tuple[str, ...] = ()
        if smallest < safe and not self.panel.population:
            notes = (f"Your smallest cell holds {smallest} units; below {safe}, noise may cut out the true slope.",)
        return replace(partition, cells=named, notes=notes)

    @cached_property
    def pooled(self) -> Partition:
        floor = self.fixed_size or SMALLEST_SIZE
        # Plain counts are the last resort.
        for effective in [True, False] if self.fixed_size is None and self.panel.counts_as_fewer else [False]:
            choice = self._best_choice(Grouper(self.design, self.columns, floor, effective))
            if choice.selection:
                return replace(self.finish(choice.selection, choice.binned), notes=choice.notes)
        if self.options.min_size:
            raise InputError(
                f"No cell holds min_size={floor} units; the panel has {self.panel.n_units:,}. Lower it, or "
                "name regressors to bin with Cells(continuous=...)."
            )
        remedy = "If the rows are a law, pass population=True."
        if len(self.panel.periods) > 4 * self.panel.lengths.max():
            remedy = "Units share few dates: coarsen time, or number the periods within each unit."
        if not self.predetermined and len(self.levels) == 1:
            remedy += " For a sample, criterion=qpanel.Shortfall() needs no cells."
        note = (
            f"No group of units reaches {SMALLEST_SIZE}, so the cells are the exact paths. With cells so small the "
            f"set is often empty or misses the true slope. {remedy}"
        )
        return replace(self.exact(), toy=True, notes=(note,))

    def finish(self, selection: list[Group], binned: list[int]) -> Partition:
        return as_partition(self.design, selection, self.columns, binned, self.predetermined)

    def groupings(self, grouper: Grouper, binned: list[int]) -> list[Grouping]:
        """The ways to group the units, finest first."""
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

    def least_size(self, groupings: list[Grouping], *, may_lower: bool = False) -> tuple[int, tuple[str, ...]]:
        """The safe size for the cells that reach it. With `may_lower`, one that leaves no coefficient unmoved."""
        size = SMALLEST_SIZE
        selection = select(groupings, size)
        while size < (wanted := safe_size(count_pairs(selection), self.levels)):
            size = min(wanted, math.ceil(size * 1.15))
            smaller, selection = selection, select(groupings, size)
            if may_lower and len(selection) < len(smaller) and self._rank(selection) < self._rank(smaller):
                # Stop at the largest size that still moves every coefficient that can be moved.
                target = self._rank(smaller)
                while self._rank(select(groupings, size)) < target:
                    size -= 1
                note = (
                    f"Cells of {wanted} {self.panel.independent_noun}s would leave a coefficient unmoved, so the least "
                    f"size was lowered to {size}. Noise is then more likely to cut out the true slope: rely on the "
                    "confidence set."
                )
                return size, (note,)
        return size, ()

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
        groupings = self.groupings(grouper, binned)
        size, notes = (self.fixed_size, ()) if self.fixed_size else self.least_size(groupings, may_lower=True)
        selection = select(groupings, size)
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

    def _rank(self, selection: list[Group]) -> int:
        return rank(self.design, selection)
