"""Evidence that the shortfall bound on pairs of periods excludes a point."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qpanel._typing import Floats
from qpanel.criteria.linear import Inequalities
from qpanel.data.columns import plain
from qpanel.fitting.linear_certificate import ALL_UNITS
from qpanel.residuals.stack import least_straddle

_KEYS = ["unit", "start", "end"]
_BALANCE = 1e-9  # how far the weights may sum from one


@dataclass(eq=False)
class PairCertificate:
    """A weighted sum of `threshold + (change - threshold)+ / straddle` that is negative.

    Its expectation is at least zero if each change is at least zero with probability `straddle`.

    Attributes
    ----------
    residuals
        One row for a `unit` and two of its periods: the `change` in `y - x'b` from `start` to `end`, and a `threshold`.
    multipliers
        The `multiplier` of the same rows. They sum to one.
    value, margin
        The sum, and by how much it must fall below zero.
    """

    residuals: pd.DataFrame
    multipliers: pd.DataFrame
    straddle: float
    value: float
    margin: float
    cell: str = ALL_UNITS
    table: None = None
    knots: None = None

    def verify(self) -> bool:
        """Whether the DataFrames, as they now stand, add up to `value`, and that excludes the point."""
        try:
            total = _total(self.residuals, self.multipliers, self.straddle)
        except (KeyError, TypeError, ValueError):  # rows or columns are missing
            return False
        return bool(total < -self.margin and abs(total - self.value) <= -1e-6 * total)

    def __repr__(self) -> str:
        total = f"{self.value:.4g} (margin {self.margin:.0e})"
        return f"<Certificate: shortfall on {len(self.residuals):,} pairs sums to {total}>"


def _total(residuals: pd.DataFrame, multipliers: pd.DataFrame, straddle: float) -> float:
    rows = residuals.merge(multipliers, on=_KEYS, how="outer", validate="one_to_one")
    weights, change, threshold = rows[["multiplier", "change", "threshold"]].to_numpy(dtype=float).T
    if not (weights >= 0).all() or abs(weights.sum() - 1) > _BALANCE:
        return np.nan
    return float(weights @ (threshold + np.maximum(change - threshold, 0) / straddle))


def certify_pairs(inequalities: Inequalities, slopes: Floats) -> PairCertificate:
    """The half-space and the thresholds that `slopes`, in standard units, break most."""
    design, panel, bounds = inequalities.design, inequalities.design.panel, inequalities.pairs
    assert bounds is not None
    gaps = inequalities.normals @ slopes - inequalities.centres
    room = bounds.candidates(inequalities.max_correlation) - gaps[:, None]
    half_space, choice = np.unravel_index(room.argmin(), room.shape)
    pairs, changes, k = bounds.terms(int(half_space))
    predictions = inequalities.predicted - design.x @ slopes
    predicted = predictions[pairs.end] - predictions[pairs.start]
    keys = {
        "unit": [plain(label) for label in panel.entities[panel.unit[pairs.end]]],
        "start": [plain(label) for label in panel.periods[panel.period[pairs.start]]],
        "end": [plain(label) for label in panel.periods[panel.period[pairs.end]]],
    }
    unit, level = design.scale.unit, inequalities.level
    table = pd.DataFrame({**keys, "change": unit * (predicted + changes), "threshold": unit * (predicted + k[choice])})
    # Rounding can part one pair in two.
    multipliers = pd.DataFrame({**keys, "multiplier": pairs.weights}).groupby(_KEYS, sort=False, as_index=False).sum()
    residuals, straddle = (
        table.drop_duplicates(_KEYS, ignore_index=True),
        least_straddle(inequalities.max_correlation, level),
    )
    value = _total(residuals, multipliers, straddle)
    return PairCertificate(residuals, multipliers, straddle, value, unit * design.scale.tolerance / 2)
