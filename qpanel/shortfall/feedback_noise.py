"""The noise in a shortfall inequality where regressors are predetermined, and so are random themselves.

A half-space's standard error then depends on their coefficients, through the surprises in their changes. It is convex
in them, and is bounded over their estimated ranges. docs/methods.md says why those ranges are enough.
"""

import numpy as np

from qpanel._typing import Bools, Floats
from qpanel.shortfall.bound import ShortfallInequalities
from qpanel.tables.labels import combine


def errors_with_feedback(inequalities: ShortfallInequalities, is_wanted: Bools) -> Floats:
    """For each wanted half-space; infinite if some predetermined coefficient has no bound."""
    design, contrasts, solved = inequalities.design, inequalities.contrasts, inequalities.at_slack(0.0)
    panel, excesses = design.panel, inequalities.excesses(solved.errors)
    columns = [j for j in panel.predetermined if design.independent[j]]
    low, high = inequalities.box(solved.rows)
    is_bounded = np.isfinite(low) & np.isfinite(high)
    if not is_bounded[columns].all():
        return np.full(is_wanted.sum(), np.inf)
    low, high = np.where(is_bounded, low, 0.0), np.where(is_bounded, high, 0.0)
    gaps, radii = inequalities.predicted - design.x @ ((low + high) / 2), np.r_[1.0, np.abs(high - low)[columns] / 2]
    occasions, errors = combine(panel.cluster_codes[panel.unit], panel.period), []
    for number in np.flatnonzero(is_wanted).tolist():
        (rows, h), (units, terms) = contrasts.of_half_space(number), inequalities.terms(number, *excesses)
        parts = np.vstack([terms + h * gaps[rows], h * design.x[:, columns][rows].T])
        deviations = contrasts.deviations(number, panel, units, parts)
        by_cluster = np.sqrt(radii @ np.abs(deviations @ deviations.T) @ radii)
        # With a lagged outcome the periods' terms form a martingale, whose variance this bounds at the true slopes.
        by_period = np.linalg.norm(np.bincount(occasions[rows], terms - np.abs(h) * terms.sum() / np.abs(h).sum()))
        errors.append(max(by_cluster, by_period))
    return np.array(errors)
