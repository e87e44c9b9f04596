"""Choose the cells of a fit.

A path with one unit forces that unit's residuals to be equal, so a sample's exact paths usually give the
empty set. Coarser conditioning is valid by iterated expectations, and gives an outer set.
"""

from dataclasses import dataclass, replace

import numpy as np

from qpanel import clock
from qpanel.data.cells import Cell, Cells, Partition
from qpanel.data.chooser import Chooser
from qpanel.data.design import Design
from qpanel.data.grouping import SMALLEST_SIZE, Grouper
from qpanel.data.prediction import Prediction, Predictor
from qpanel.data.quick_cells import MOST_CELLS, quick_joint_partition, quick_partition
from qpanel.data.selection import count_pairs, count_unused, safe_size, select
from qpanel.data.small_cells import SMALLEST_GROUP, size_counting_small, small_groups
from qpanel.data.source import Source
from qpanel.data.traits import Trait

_SHORTFALL_SECONDS_A_ROW = 1.5e-6  # of the set-up that it cannot do without
_FEWEST_UNITS = 10  # one for each fold of the predicted effect


@dataclass(frozen=True, kw_only=True)
class Purpose:
    """What the cells are for, which decides what they may be."""

    levels: tuple[float, ...]  # several quantiles mean that one effect serves them all
    predetermined: bool = False
    small_cells: bool = False  # the criterion can give a cell a slack of its own
    quick: bool = False  # `Shortfall` is there too, so cells that would be slow may be left out
    inner_bins: bool = False  # keep quick bins that bound no slope, since they can contradict those that do
    predictor: Predictor | None = None


def choose_cells(design: Design, source: Source, cells: str | Cells, purpose: Purpose) -> Partition:
    """The cells for a fit."""
    options = cells if isinstance(cells, Cells) else Cells()
    builder = _Builder(design, options, purpose)
    chooser = builder.chooser(design.panel.traits)
    by_hand = options.by is not None or options.min_size is not None
    if cells == "paths" or (design.panel.population and not by_hand and not options.asks_for_bins):
        return chooser.exact()
    if options.by is not None:
        partition = chooser.own(source)
    elif by_hand or design.panel.population:
        partition = chooser.pooled
        if builder.quick and len(partition.binned) > 1:
            grouper = Grouper(design, chooser.columns, options.min_size or 1)
            partition = chooser.finish(select(chooser.groupings(grouper, []), grouper.min_size), [])
    else:
        return builder.automatic()
    if builder.predictor is None or partition.exact:
        return partition
    prediction = builder.predictor.from_everything
    return replace(partition, cells=_less_effect(design, partition.cells, prediction), prediction=prediction)


class _Builder:
    """A sample's automatic cells."""

    def __init__(self, design: Design, options: Cells, purpose: Purpose) -> None:
        self.design, self.panel, self.options, self.purpose = design, design.panel, options, purpose
        self.quick = purpose.quick and not options.asks_for_bins
        self.predictor = purpose.predictor if options.wants_prediction else None
        self._choosers: dict[tuple[Trait, ...], Chooser] = {}

    def chooser(self, traits: tuple[Trait, ...]) -> Chooser:
        """A chooser that knows only these traits."""
        if traits not in self._choosers:
            design = self.design.with_panel(traits=traits)
            self._choosers[traits] = Chooser(design, self.options, self.purpose.levels, self.purpose.predetermined)
        return self._choosers[traits]

    def automatic(self) -> Partition:
        """Exact paths where they will do. Otherwise cells that ignore the traits, and beside them cells that do not."""
        with_traits = self._paths_or_toy(self.chooser(self.panel.traits))
        if with_traits and with_traits.exact and not with_traits.toy:
            return with_traits
        chooser = self.chooser(())
        plain = (self._paths_or_toy(chooser) if self.panel.traits else with_traits) or self._pooled(chooser)
        if plain.toy:
            return self.chooser(self.panel.traits).pooled if self.panel.traits else plain
        split = self._split_by_traits(plain)
        cells, prediction = plain.cells + split, None
        if self.predictor is not None:
            cells = plain.cells
            if any(cell.kind != "path" for cell in cells):
                prediction = self.predictor.from_levels
                cells = _less_effect(self.design, cells, prediction)
            if self.predictor.extra_columns:
                # The plain cells again, with what the traits predict: this pools back the groups too small to split.
                prediction = self.predictor.from_everything
                given = f"given {', '.join(prediction.sources)}"
                split += [replace(cell, label=f"{cell.label}; {given}") for cell in plain.cells]
            cells = cells + (_less_effect(self.design, split, prediction) if prediction else split)
        exact = plain.exact and not self.panel.traits
        unused = count_unused(self.design, cells)
        return replace(plain, cells=cells, exact=exact, unused_units=unused, prediction=prediction)

    def _paths_or_toy(self, chooser: Chooser) -> Partition | None:
        """The exact paths, if all are large enough or if no group of any kind is."""
        panel = self.panel
        groupings = Grouper(chooser.design, chooser.columns, SMALLEST_SIZE, panel.counts_as_fewer).paths()
        sizes = [path.size for grouping in groupings for path in grouping.groups]
        paths = select(groupings, 1)
        if sum(len(path.rows) for path in paths) == panel.n_units and not self.purpose.predetermined:
            if self.quick and panel.lengths.max() > 2 and count_pairs(paths) > MOST_CELLS:
                return None
            if min(sizes) >= safe_size(count_pairs(paths), self.purpose.levels) and not self.options.asks_for_bins:
                return chooser.finish(paths, [])
        elif paths or (self.quick and _needs_shortfall(chooser)):
            return None
        if panel.clusters is not None and self.purpose.small_cells:  # paths with few clusters need a slack
            return None
        partition = chooser.pooled
        all_paths = not partition.unused_units and all(cell.kind == "path" for cell in partition.cells)
        return partition if all_paths or partition.toy else None

    def _pooled(self, chooser: Chooser) -> Partition:
        if self.quick and clock.must_hurry(_SHORTFALL_SECONDS_A_ROW * len(self.panel.y)):
            return Partition([], exact=False, unused_units=0)
        if self.quick and len(self.purpose.levels) > 1:
            return quick_joint_partition(chooser)
        if self.quick:
            return quick_partition(chooser, inner_bins=self.purpose.inner_bins)
        partition = chooser.pooled
        if partition.toy or not self.purpose.small_cells:
            return partition
        with_small_cells = self._on_bins_of(partition, chooser)
        return with_small_cells if with_small_cells.cells else partition

    def _split_by_traits(self, plain: Partition) -> list[Cell]:
        discrete = tuple(trait for trait in self.panel.traits if trait.is_discrete(SMALLEST_SIZE))
        if not discrete:
            return []
        chooser = self.chooser(discrete)
        return (self._pooled(chooser) if self.quick else self._on_bins_of(plain, chooser)).cells

    def _on_bins_of(self, partition: Partition, chooser: Chooser) -> Partition:
        """Cells of the safe size, and small ones if they may be, with the same regressors binned as in `partition`."""
        binned = list(partition.binned)
        grouper = Grouper(
            chooser.design, chooser.columns, SMALLEST_SIZE, self.panel.counts_as_fewer, smallest_group=SMALLEST_GROUP
        )
        groupings = chooser.groupings(grouper, binned)
        size = chooser.least_size(groupings)[0]
        if not self.purpose.small_cells:
            return chooser.finish(select(groupings, size), binned)
        size = size_counting_small(groupings, size, chooser.levels)
        selection = select(groupings, size) + small_groups(groupings, size)
        return replace(chooser.finish(selection, binned), least_size=size)


def _needs_shortfall(chooser: Chooser) -> bool:
    """Whether exact paths would give the empty set, whatever the outcomes, on a table that is no toy.

    A unit that is alone on its path sets an equation for each period but one.
    """
    panel, shared = chooser.panel, select(Grouper(chooser.design, chooser.columns, 2).paths(), 2)
    equations = len(panel.y) - panel.n_units - sum(path.rows.size - len(path.rows) for path in shared)
    is_toy = panel.n_units < (SMALLEST_SIZE if shared else _FEWEST_UNITS)
    return not is_toy and equations > len(panel.names)


def _less_effect(design: Design, cells: list[Cell], prediction: Prediction) -> list[Cell]:
    """The cells with the predicted effect to subtract, where their units differ in what it is predicted from."""
    centred = prediction.of_unit - np.median(prediction.of_unit)
    found = []
    for cell in cells:
        units = design.panel.unit[cell.rows[:, 0]]
        differ = np.ptp(prediction.kind_of_unit[units]) > 0
        found.append(replace(cell, predicted_effect=centred[units]) if differ else cell)
    return found
