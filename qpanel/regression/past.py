"""What is known in each period where some regressors are predetermined, and the outcome that it predicts.

That is the whole path of the strictly exogenous regressors, and the predetermined ones up to that period.
"""

import numpy as np

from qpanel._typing import Floats
from qpanel.regression.prediction import Predictor
from qpanel.regression.robust import huber_coefficients
from qpanel.regression.shocks import Shocks
from qpanel.tables.design import Design
from qpanel.tables.traits import standardised


def known_so_far(design: Design) -> Floats:
    """(rows, columns) that tell of the effect: first and mean values so far, the others' unit means, and the traits."""
    panel = design.panel
    is_predetermined = np.isin(np.arange(panel.n_regressors), panel.predetermined)
    x, starts = design.x[:, : panel.n_regressors], panel.starts[panel.unit]
    past = x[:, is_predetermined]
    first = past[starts]
    # Sums of changes from the first value, so that one unit's outlier rounds no other's mean.
    sums = np.zeros_like(past)
    for rows in panel.rows_by_length:
        sums[rows] = (past - first)[rows].cumsum(axis=1)
    means = first + sums / (1 + np.arange(len(x)) - starts)[:, None]
    of_units = np.hstack([panel.unit_means(x[:, ~is_predetermined]), *(trait.predictors() for trait in panel.traits)])
    return standardised(np.hstack([first, means, of_units[panel.unit]]))


def predict_from_past(predictor: Predictor) -> Floats:
    """(rows,) the outcome's quantile. A sample's comes from other folds; a law's is one function of what is known."""
    design, panel = predictor.design, predictor.design.panel
    columns = [np.ones((len(design.y), 1)), design.x[:, design.independent], known_so_far(design)]
    if panel.effects:  # the periods' means keep their shocks out of the slopes
        columns.append(
            np.array([np.bincount(panel.period, x) / np.bincount(panel.period) for x in design.x.T]).T[panel.period]
        )
    x, shocks = np.hstack(columns), Shocks(panel) if panel.effects else None
    folds = np.zeros(len(x), dtype=int) if panel.population else predictor.fold_of_unit[panel.unit]
    rows, weights = predictor.training.rows, predictor.training.row_weights
    all_weights = (panel.weights / panel.weights.mean())[panel.unit]
    if panel.population:
        rows, weights = np.arange(len(x)), all_weights[None]
    predicted = np.zeros(len(x))
    for fold, slopes in enumerate(huber_coefficients(x[rows], design.y[rows], weights)):
        if weights[fold].any():  # for any other fold, zero is a valid prediction
            fitted = x @ slopes
            if shocks is not None:
                fitted += shocks.predicted(design.y - fitted, all_weights * (panel.population | (folds != fold)))
            offset = predictor.quantiles((design.y - fitted)[None, rows], weights[None, fold])
            predicted[folds == fold] = fitted[folds == fold] + offset
    return predicted
