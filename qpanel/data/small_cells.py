"""Cells below the least size. They stay, with a slack that grows as they shrink, so that no size is a cliff."""

import math

from qpanel.data.binning import Bin
from qpanel.data.grouping import Grouping
from qpanel.data.selection import Group, count_pairs, safe_size, select

SMALLEST_GROUP = 5  # a smaller group's slack would be one at any least size above 36
_NEARLY_ALL = 0.75  # a bin that keeps this share of its group's clusters is hardly noisier
_TYPICAL_MARGIN = 0.5  # by which a mean price exceeds one at the true slope


def slack_for(size: float, least_size: int) -> float:
    """The slack at which a small cell is as unlikely to cut out the true slope as one of the least size.

    Noise falls with the root of the size, so `(margin + slack) * sqrt(size) = margin * sqrt(least_size)`.
    """
    return max(_TYPICAL_MARGIN * (math.sqrt(least_size / size) - 1), 0.0)


def size_counting_small(groupings: list[Grouping], least_size: int, levels: tuple[float, ...]) -> int:
    """The safe size once the small cells, each one more chance to cut out the true slope, are counted too."""
    cells = select(groupings, least_size) + small_groups(groupings, least_size)
    return max(least_size, safe_size(count_pairs(cells), levels))


def small_groups(groupings: list[Grouping], least_size: int) -> list[Group]:
    """The small groups of the coarsest kind. The units of a small path are already pooled in those."""
    coarsest = [grouping for grouping in groupings if grouping.kind == groupings[-1].kind]
    return [group for grouping in coarsest for group in _small_groups(grouping, least_size)]


def _small_groups(grouping: Grouping, least_size: int) -> list[Group]:
    """The groups below the least size, and of each group's bins the next one at either end."""
    found: list[Bin] = []
    for group in grouping.groups:
        if group.size < least_size:
            found.append(group)
        found += _outermost_bins(group, 0, least_size) + _outermost_bins(group, -1, least_size)
    slacks = [slack_for(part.size, least_size) for part in found]
    return [
        Group(grouping.kind, grouping.rows[part.members], slack)
        for part, slack in zip(found, slacks, strict=True)
        if slack < 1
    ]


def _outermost_bins(group: Bin, side: int, least_size: int) -> list[Bin]:
    """The first or last bin that is too small to split, if it is small, and its outer half."""
    part, enough = group, min(least_size, _NEARLY_ALL * group.size)
    while part.halves and all(half.size >= enough for half in part.halves):
        part = part.halves[side]
    found = [part] if part is not group and part.size < least_size else []
    return [*found, part.halves[side]] if part.halves else found
