"""Unions of closed intervals."""

from collections.abc import Iterable

Interval = tuple[float, float]


def union(intervals: Iterable[Interval], margin: float) -> list[Interval]:
    """Disjoint intervals in order; those no more than `margin` apart are joined."""
    joined: list[Interval] = []
    for low, high in sorted(intervals):
        if joined and low <= joined[-1][1] + margin:
            joined[-1] = (joined[-1][0], max(joined[-1][1], high))
        else:
            joined.append((low, high))
    return joined


def difference(whole: list[Interval], parts: list[Interval], margin: float) -> list[Interval]:
    """The closure of what disjoint, sorted `parts` leave of `whole`, less slivers of up to `margin`."""
    left = []
    for low, high in whole:
        overlapping = [part for part in parts if part[0] <= high + margin and part[1] >= low - margin]
        starts, stops = ([low, *(stop for _, stop in overlapping)], [*(start for start, _ in overlapping), high])
        left += [(a, b) for a, b in zip(starts, stops, strict=True) if not overlapping or b > a + margin]
    return left
