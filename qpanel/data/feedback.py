"""Traits that were computed from an outcome, such as terciles of its first value.

Conditioning on one selects that period's errors, so regression to the mean passes for an effect.
"""

from collections.abc import Iterator

import numpy as np

from qpanel._typing import Floats, Ints
from qpanel.data.columns import plain
from qpanel.data.design import Design
from qpanel.ties import tie_codes

_MOST_TURNS = 2  # a step function or a log has none, and a square or an absolute value has one
_LEAST_SURPRISE = 12  # changes of value that chance would bring; with fewer, a pattern may be a coincidence


def outcome_behind(design: Design, codes: Ints) -> str:
    """In words, the outcome of which a trait is a simple function; empty if there is none."""
    panel = design.panel
    ranks = tie_codes(design.y, design.scale.tolerance)
    by_period = np.split(np.argsort(panel.period, kind="stable"), np.cumsum(np.bincount(panel.period))[:-1])
    follows = [_is_function(codes[panel.unit[rows]], ranks[rows]) for rows in by_period]
    if all(follows):
        return ""  # the trait parts the units in every period, as one that explains the effect would
    if any(follows):
        return f"{panel.outcome} in period {plain(panel.periods[follows.index(True)])}"
    for words, outcomes in _unit_outcomes(design):
        if _is_function(codes, tie_codes(outcomes, design.scale.tolerance)):
            return f"each unit's {words} {panel.outcome}"
    return ""


def _unit_outcomes(design: Design) -> Iterator[tuple[str, Floats]]:
    panel = design.panel
    yield "first", design.y[panel.starts]
    yield "last", design.y[panel.starts + panel.lengths - 1]
    yield "mean", panel.unit_means(design.y)


def _is_function(codes: Ints, ranks: Ints) -> bool:
    """Whether `codes`, read in the order of `ranks`, change or turn far less often than chance would have them."""
    counts = np.unique(codes, return_counts=True)[1]
    changes_by_chance = len(codes) - float(counts @ counts) / len(codes)
    if changes_by_chance < _LEAST_SURPRISE:
        return False
    order = np.argsort(ranks)
    steps, tied = np.diff(codes[order]), np.diff(ranks[order]) == 0
    if steps[tied].any():
        return False
    directions = np.sign(steps[steps != 0])
    few_changes = len(directions) <= min(2 * (len(counts) - 1), changes_by_chance / 4)
    return bool(few_changes or np.count_nonzero(np.diff(directions)) <= _MOST_TURNS)
