"""Abrevaya and Dahl (2008), with means: a pooled quantile regression with each column's unit means beside it."""

from collections.abc import Sequence

import numpy as np

from qpanel import limits
from qpanel._typing import Floats
from qpanel.effects import Effect, Effects, Projection
from qpanel.errors import InputError
from qpanel.estimators.sample import Sample, Solution

_SPANNED = 1e-7  # of a column's size; a smaller remainder is rounding error


def mundlak(sample: Sample, levels: Sequence[float], accuracy: float) -> Solution:
    """Centred regressors beside the means have the same slopes as the regressors themselves."""
    first_rows = np.cumsum(sample.lengths) - sample.lengths
    of_units, of_rows = [], []
    for effect in sample.effects:
        if np.array_equal(effect.codes, sample.unit):  # a unit's own slopes have a mean of zero
            continue
        is_of_units = (effect.codes == effect.codes[first_rows][sample.unit]).all()
        if is_of_units:  # the means of its columns are then an effect of the same factor
            of_units.append(Effect(effect.codes, np.array([sample.unit_means(column) for column in effect.columns])))
        else:
            of_rows.append(effect)
    if sample.n_time_effects:
        of_rows.append(Effect.of_factor(sample.period))
    means = [sample.x - sample.centred, *(_means_of_dummies(sample, effect, of_units) for effect in of_rows)]
    regressors = np.asfortranarray(np.hstack([sample.centred, *means]))
    return sample.regression(regressors, by_unit=False, also=of_units).at_quantiles(sample.y, levels, accuracy)


def _means_of_dummies(sample: Sample, effect: Effect, also: list[Effect]) -> Floats:
    """(rows, columns); none where the other effects hold them already, as in a balanced panel."""
    dummies = effect.standard.matrix()
    mixture = sample.unit_means(np.random.default_rng(0).normal(size=effect.size) @ dummies)
    others = Effects([Effect.of_factor(np.zeros_like(sample.unit)), *sample.absorbed, *also])
    if np.abs(Projection(others, sample.weights).residuals(mixture)).max() <= _SPANNED * np.abs(mixture).max():
        return np.zeros((len(sample.y), 0))
    if effect.size > limits.MAX_COEFFICIENTS + 1:
        raise InputError(
            f"method='mundlak' adds the units' means of every dummy. Units differ in which of an effect's "
            f"{effect.size:,} levels they have, and the limit is {limits.MAX_COEFFICIENTS}. Use another method."
        )
    sums = (Effect.of_factor(sample.unit).matrix() @ dummies.T).toarray()
    return (sums / sample.lengths[:, None])[sample.unit]
