"""An allowance for noise that holds at every sample size. docs/inference.md has the proof."""

import math
from collections import Counter

import numpy as np
from scipy.special import rel_entr

from qpanel._typing import Floats
from qpanel.criteria.screens import Screen
from qpanel.residuals.formulation import Formulation


def finite_sample_slack(screens: list[Screen], formulation: Formulation, alpha: float) -> Floats:
    """For each screen, the misfit `e` with `splits * exp(-n KL((1 - e) c, c))` equal to its share of alpha."""
    pays = [screen.pay for screen in screens if screen.pay is not None]
    n = np.array([len(screen.stack.y) for screen in screens], dtype=float)
    c = np.array([1 / pay.top for pay in pays])
    splits = np.where([pay.single for pay in pays], n + 1, (n + 1) * (n + 2) / 2)
    splits[[pay.by_order for pay in pays]] = 1
    needed = np.log(splits / (alpha * _shares(screens, formulation))) / n
    low, high = np.zeros(len(n)), np.ones(len(n))
    for _ in range(45):
        middle = (low + high) / 2
        mean = (1 - middle) * c
        enough = rel_entr(mean, c) + rel_entr(1 - mean, 1 - c) >= needed
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high


def _shares(screens: list[Screen], formulation: Formulation) -> Floats:
    """Equal shares; with predetermined regressors, equal by pair of periods, as later cells depend on errors."""
    if not formulation.partition.predetermined:
        return np.full(len(screens), 1 / len(screens))
    panel, cells = formulation.design.panel, formulation.partition.cells
    pairs = [panel.period[cells[screen.stack.cell].rows[0]].tobytes() for screen in screens]
    counts = Counter(pairs)
    return np.array([1 / (counts[pair] * math.comb(len(panel.periods), 2)) for pair in pairs])
