"""Evidence that a shortfall inequality excludes a point, which can be re-added by hand."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qpanel._typing import Floats
from qpanel.criteria.linear import Inequalities
from qpanel.data.columns import plain

ALL_UNITS = "all units"
_BALANCE = 1e-9  # how far a unit's multipliers may sum from zero, as a share of all multipliers


@dataclass(eq=False)
class LinearCertificate:
    """A contrast whose sum is negative, though the model makes its expectation at least zero.

    A row adds `h * prediction`, and `h * e / (1 - level)` if `h` and `e` are positive or `h * e / level` if both are
    negative. Here `e` is the residual less its prediction, clipped to the range of the unit's predictions.

    Attributes
    ----------
    residuals
        One row a `unit` and period (`coordinate`): its `residual` `y - x'b`, the `prediction` of that, and the
        quantile's `level`.
    multipliers
        The `multiplier` `h` of the same rows, sampling weights included. A unit's sum to zero.
    value
        The sum.
    margin
        By how much the sum must fall below zero.
    """

    residuals: pd.DataFrame
    multipliers: pd.DataFrame
    value: float
    margin: float
    cell: str = ALL_UNITS
    table: None = None
    knots: None = None

    def verify(self) -> bool:
        """Whether the DataFrames, as they now stand, add up to `value`, and that excludes the point.

        It cannot check that the multipliers and predictions were chosen without the unit's own outcomes.
        """
        try:
            total = _total(self.residuals, self.multipliers)
        except (KeyError, TypeError, ValueError):  # rows or columns are missing
            return False
        return bool(total < -self.margin and abs(total - self.value) <= -1e-6 * total)

    def __repr__(self) -> str:
        n_units = self.residuals["unit"].nunique()
        return f"<Certificate: shortfall on {n_units:,} units sums to {self.value:.4g} (margin {self.margin:.0e})>"


def _total(residuals: pd.DataFrame, multipliers: pd.DataFrame) -> float:
    """The sum; NaN if the multipliers are not a normalised contrast."""
    rows = residuals.merge(multipliers, on=["unit", "coordinate"], how="outer", validate="one_to_one")
    h, residual, prediction, level = rows[["multiplier", "residual", "prediction", "level"]].to_numpy(dtype=float).T
    by_unit = rows.groupby("unit")
    is_contrast = abs(np.abs(h).sum() - 2) <= _BALANCE and by_unit["multiplier"].sum().abs().sum() <= _BALANCE
    if not is_contrast or not ((level > 0) & (level < 1)).all():
        return np.nan
    caps = (by_unit["prediction"].transform("max") - by_unit["prediction"].transform("min")).to_numpy(dtype=float)
    errors = np.clip(residual - prediction, -caps, caps)
    shortfall = np.maximum(h * errors, 0) / np.where(h > 0, 1 - level, level)
    # A unit's level cancels, and taking it out first keeps a large one from swamping the sum.
    return float(h @ (prediction - by_unit["prediction"].transform("first").to_numpy(dtype=float)) + shortfall.sum())


def certify_shortfall(inequalities: Inequalities, coefficients: Floats) -> LinearCertificate:
    """The half-space that the user's `coefficients` break most, with errors clipped as those coefficients allow."""
    design, panel, scale = inequalities.design, inequalities.design.panel, inequalities.design.scale
    index = design.x @ (coefficients / design.coefficient_units)
    predictions = inequalities.predicted - index
    caps = panel.unit_ranges(predictions)[panel.unit]
    errors = design.y - inequalities.predicted
    centres = inequalities.contrasts.weights @ predictions
    totals = np.r_[centres, -centres] + inequalities.shortfalls(np.clip(errors, -caps, caps))
    rows, h = inequalities.contrasts.of_half_space(int(totals.argmin()))
    keys = {
        "unit": [plain(label) for label in panel.entities[panel.unit[rows]]],
        "coordinate": [plain(label) for label in panel.periods[panel.period[rows]]],
    }
    origin = scale.origin - design.x_origin @ coefficients
    residuals = pd.DataFrame(
        {
            **keys,
            "level": inequalities.level,
            "residual": origin + scale.unit * (predictions + errors)[rows],
            "prediction": origin + scale.unit * predictions[rows],
        }
    )
    multipliers = pd.DataFrame({**keys, "multiplier": h})
    return LinearCertificate(residuals, multipliers, _total(residuals, multipliers), scale.unit * scale.tolerance / 2)
