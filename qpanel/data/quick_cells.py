"""The cells of a sample's default fit: those that are quick, since `Shortfall` bounds every coefficient anyway.

Cells with one change in the regressors have closed forms. Bins must be followed along each binned coefficient, which
is quick for one coefficient and a few bins. Leaving a cell out is always valid.
"""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from qpanel._typing import Ints
from qpanel.data.cells import Partition
from qpanel.data.chooser import Chooser
from qpanel.data.design import Design
from qpanel.data.grouping import SMALLEST_SIZE, Grouper, Grouping
from qpanel.data.selection import Group, count_unused, select
from qpanel.data.small_cells import SMALLEST_GROUP, size_counting_small, small_groups

MOST_PERIODS = 25  # of one unit; their pairs grow with the square
MOST_CELLS = 600  # pairs of periods over all cells of one kind; each takes about 4 ms in an interval
_MOST_RECORDS = 1_000_000  # units' pairs of periods; or two a row, if that is more
_MOST_POOLED_RECORDS = 200_000  # of those, the ones kept in cells; an interval takes about 2 s on so many
_MOST_BINS = 72  # each is revisited some dozens of times
MOST_BINNED_RECORDS = 20_000  # and its units are sorted each time
_BIN_DEPTH = 5  # halvings; the outermost bins then hold the largest 3% of the changes
_INNER_BIN_DEPTH = 3  # eighths are narrow enough to show a bend, and large enough to have power


def quick_partition(chooser: Chooser, *, inner_bins: bool = False) -> Partition:
    """Paths, groups with one change, and the outermost bins of a lone continuous regressor."""
    design, panel = chooser.design, chooser.panel
    grouper = Grouper(
        design,
        chooser.columns,
        SMALLEST_SIZE,
        panel.counts_as_fewer,
        blocks=_thinned(design),
        smallest_group=SMALLEST_GROUP,
    )
    paths, changes = _largest_paths(grouper.paths()), grouper.changes([], 0)
    many_valued = grouper.many_valued_columns(most=2)
    binned = many_valued if len(many_valued) == 1 else []
    bins = [grouper.changes(binned, _BIN_DEPTH)] if binned else []
    groupings = [*paths, *(bins or [changes])]
    size = size_counting_small(groupings, chooser.least_size(groupings)[0], chooser.levels)
    closed = select([*paths, changes], size) + small_groups([changes], size)
    on_paths = [group for group in closed if group.kind == "path"]
    pooled = _most_moved(design, [group for group in closed if group.kind != "path"], MOST_CELLS, _MOST_POOLED_RECORDS)
    partition = chooser.finish(on_paths + pooled, [])
    if binned:
        outermost = _outermost_bins(bins[0], size) + small_groups(bins, size)
        chosen = _quick_bins(design, outermost, binned[0])
        if inner_bins:
            chosen += _quick_bins(design, select([grouper.changes(binned, _INNER_BIN_DEPTH)], size), binned[0])
        cells = chooser.finish(chosen, binned).cells
        if cells:
            cells = partition.cells + cells
            partition = Partition(cells, False, count_unused(design, cells), tuple(binned))
    return replace(partition, least_size=size)


def quick_joint_partition(chooser: Chooser) -> Partition:
    """For several quantiles: paths, and groups with the same regressors in two periods.

    Only these tie the quantiles together without a search over bins.
    Groups with one change bound each quantile's slopes by closed forms.
    """
    design, panel = chooser.design, chooser.panel
    grouper = Grouper(design, chooser.columns, SMALLEST_SIZE, panel.counts_as_fewer, blocks=_thinned(design))
    groupings = [*_largest_paths(grouper.paths()), grouper.levels([], 0), grouper.changes([], 0)]
    groups = select(groupings, chooser.least_size(groupings)[0])
    on_paths, pooled = ([group for group in groups if (group.kind == "path") == wanted] for wanted in (True, False))
    return chooser.finish(on_paths + _most_moved(design, pooled, MOST_CELLS, _MOST_POOLED_RECORDS), [])


def _thinned(design: Design) -> list[Ints]:
    """`rows_by_length`, on evenly spaced periods where all their pairs would not be in step with the rows."""
    panel = design.panel
    longest = int(panel.lengths.max())
    records = int(panel.lengths @ (panel.lengths - 1)) // 2
    share = min(MOST_PERIODS / longest, math.sqrt(max(_MOST_RECORDS, 2 * len(panel.y)) / records))
    if share >= 1 or (design.cell_periods or math.inf) < share * len(panel.periods):
        return design.blocks
    return panel.rows_on_some_periods(int(share * len(panel.periods)))


def _largest_paths(groupings: list[Grouping]) -> list[Grouping]:
    """The largest paths that `MOST_CELLS` has room for. Paths of one size go or stay together."""
    costs = [(path.size, math.comb(grouping.rows.shape[1], 2)) for grouping in groupings for path in grouping.groups]
    spent, too_small = 0, 0.0
    for size, pairs in sorted(costs, reverse=True):
        spent += pairs
        if spent > MOST_CELLS:
            too_small = size
            break
    return [replace(part, groups=[path for path in part.groups if path.size > too_small]) for part in groupings]


def _outermost_bins(grouping: Grouping, size: int) -> list[Group]:
    """Each group's bins of the lowest and the highest changes, which are the ones that bound the slope."""
    found = []
    for group in grouping.groups:
        leaves = group.leaves(size)
        found += [Group(grouping.kind, grouping.rows[leaf]) for leaf in leaves[:1] + leaves[1:][-1:]]
    return found


def _quick_bins(design: Design, bins: list[Group], column: int) -> list[Group]:
    """The bins that there is room for, less those with one change, which are cells already."""
    varied = [group for group in bins if _change_varies(design, group.rows, column)]
    return _most_moved(design, varied, _MOST_BINS, MOST_BINNED_RECORDS)


def _change_varies(design: Design, rows: Ints, column: int) -> bool:
    return bool(np.ptp(np.diff(design.x[rows, column], axis=1)) > design.x_tolerance[column])


def _most_moved(design: Design, groups: list[Group], most_cells: int, most_records: float) -> list[Group]:
    """The groups in the pairs of periods where they move furthest apart, while there is room.

    A pair's groups go together, because it takes two to tell a slope from a time effect.
    """
    if len(groups) <= most_cells and sum(len(group.rows) for group in groups) <= most_records:
        return groups
    by_periods = defaultdict(list)
    for group in groups:
        by_periods[tuple(design.panel.period[group.rows[0]])].append(group)

    def movement(pair: list[Group]) -> float:
        x = design.x[:, : design.panel.n_regressors]
        changes = np.array([(1 - slack) * (x[rows[:, 1]] - x[rows[:, 0]]).mean(axis=0) for _, rows, slack in pair])
        spans = changes.max(axis=0, initial=0) - changes.min(axis=0, initial=0)
        return round(float(spans[design.key_columns].sum()), 6)

    chosen: list[Group] = []
    records = 0
    for pair in sorted(by_periods.values(), key=movement, reverse=True):
        records += sum(len(group.rows) for group in pair)
        if chosen and (len(chosen) + len(pair) > most_cells or records > most_records):
            break
        chosen += sorted(pair, key=lambda group: -len(group.rows))[:most_cells]
    return chosen
