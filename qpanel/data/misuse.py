"""Outcomes that fit the model only too well, and so give a tight interval for the wrong slope."""

import numpy as np

from qpanel.data.design import Design
from qpanel.data.grouping import SMALLEST_SIZE

_NEARLY_EQUAL = 0.02  # of the spread that chance alone would give units' means; room for rounded decimals
_MOST_UNITS = 0.75  # rows that were dropped after demeaning unsettle the other units' means


def is_demeaned(design: Design) -> bool:
    """Whether most units' outcomes have the same mean, far more closely than chance would have it."""
    panel = design.panel
    means = panel.unit_means(design.y)
    within = design.y - means[panel.unit]
    varies = panel.unit_ranges(design.y) > design.scale.tolerance
    if np.count_nonzero(varies) < SMALLEST_SIZE:
        return False
    # A trend that all units share moves no unit's mean, so it must not count as spread.
    within -= (np.bincount(panel.period, within) / np.maximum(np.bincount(panel.period), 1))[panel.period]
    chance = np.median(panel.unit_means(np.abs(within))[varies]) / np.sqrt(panel.lengths)
    is_equal = np.abs(means - np.median(means)) < _NEARLY_EQUAL * chance
    return bool(is_equal.mean() >= _MOST_UNITS and is_equal[varies].mean() >= _MOST_UNITS)


def mass_at_quantile(design: Design, level: float) -> tuple[str, float] | None:
    """The end, "top" or "bottom", at which a mass of outcomes reaches the quantile, and that mass's share.

    Each period has its own end, since a top code may change or be deflated.
    """
    panel, weights = design.panel, design.panel.weights[design.panel.unit]
    if panel.n_units < SMALLEST_SIZE:
        return None
    for end, values, beyond in (("top", design.y, 1 - level), ("bottom", -design.y, level)):
        highest = np.full(len(panel.periods), -np.inf)
        np.maximum.at(highest, panel.period, values)
        at_end = values >= highest[panel.period] - design.scale.tolerance
        at_end &= np.bincount(panel.period, at_end)[panel.period] > 1
        if (share := float(weights @ at_end / weights.sum())) >= beyond:
            return end, share
    return None
