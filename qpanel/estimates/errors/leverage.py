"""How many clusters stand behind each coefficient, and how much of its own error each one hides.

Both come from the least-squares regression on a method's columns, and so from no outcome. There a
coefficient is `h'y`. With `v` the part of `h` on one cluster's rows, that cluster adds `v'e` to the
coefficient's error. Its residuals show only `v'(I - H)e`, where `H` is the hat matrix. As in Bell
and McCaffrey (2002), the cluster's term is stretched so that its variance would be right if the
errors `e` were independent. See "Leverage" in docs/methods-of-estimates.md.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from qpanel._typing import Bools, Floats, Ints
from qpanel.data.labels import combine, first_of_each
from qpanel.data.panel import Panel
from qpanel.estimates.regression import Regression
from qpanel.regression.effects import Effect

_LEAST_SHOWN = 0.05  # of a cluster's variance; with less left in its residuals, it shows nothing
_SMALL_LEVERAGE = 0.01  # of a cluster in all columns together; it then changes an error by 0.5%
_MOST_ABSORBED = 0.5  # of a cluster's variance, as in a matched pair, whose two terms are equal
_BLOCK_ENTRIES = 2_000_000  # of the clusters' cross-products that are held at once


def sum_by(codes: Ints, values: Floats) -> Floats:
    """(codes, columns): the sums of the rows of `values` that have each code."""
    return Effect.of_factor(codes).matrix() @ values


class Leverage:
    """The leverage of each cluster in one regression, and the corrections that follow from it."""

    def __init__(self, regression: Regression, panel: Panel) -> None:
        self._regression = regression
        self._panel = panel
        self.cluster = panel.cluster_codes[panel.unit[regression.rows]]

    @cached_property
    def stretch(self) -> Floats:
        """(clusters, columns of the fit): what each cluster's term is multiplied by."""
        return 1 / np.sqrt(np.maximum(self._shares_shown, _LEAST_SHOWN))

    @cached_property
    def degrees(self) -> Floats:
        """For each reported coefficient, the degrees of freedom of its variance.

        They are Satterthwaite's, as in Imbens and Kolesar (2016). A cluster's size is the variance
        of its term, if each of its rows and each of its periods has a shock of variance one. Three
        treated clusters among many untreated ones give two.
        """
        row_weights = self._regression.reported_row_weights
        sizes = self._squares
        if row_weights is not self._regression.row_weights:
            sizes = sum_by(self.cluster, row_weights**2)
        leverage = np.minimum(_shares_of_columns(sizes), 1 - _LEAST_SHOWN)
        if self._panel.clusters is not None:
            sizes = sizes + self._sizes_from_period_shocks(row_weights)
        shares = _shares_of_columns(sizes)

        # One over the degrees is the sum of the terms' squared covariances, in three parts.
        of_own_terms = (shares**2).sum(axis=0)

        # The fit makes two clusters' terms correlate, by the product of their odds of leverage.
        shares_by_odds = shares * leverage / (1 - leverage)
        of_pairs = shares_by_odds.sum(axis=0) ** 2 - (shares_by_odds**2).sum(axis=0)

        # An absorbed effect that few clusters share also makes their terms correlate.
        absorbed = np.minimum(self._of_reported(self._shares_absorbed), _MOST_ABSORBED)
        of_partners = ((shares * absorbed / (1 - absorbed)) ** 2).sum(axis=0)

        inverse_degrees = of_own_terms + of_pairs + of_partners
        degrees = 1 / np.where(inverse_degrees > 0, inverse_degrees, 1.0)
        most_degrees = max(self._panel.n_clusters - 1, 1)
        return np.clip(degrees, 1, most_degrees)

    @cached_property
    def rests_on_one_cluster(self) -> Bools:
        """For each reported coefficient, whether most of its error is hidden from the residuals."""
        is_hidden = self._shares_shown < _LEAST_SHOWN
        hidden_shares = (_shares_of_columns(self._squares) * is_hidden).sum(axis=0)
        return self._of_reported(hidden_shares) > 0.5

    def _sizes_from_period_shocks(self, row_weights: Floats) -> Floats:
        """Return the variance of each cluster's term, if its rows share one shock a period."""
        cluster_period = combine(self.cluster, self._panel.period[self._regression.rows])
        cluster_of_each = self.cluster[first_of_each(cluster_period)]
        return sum_by(cluster_of_each, sum_by(cluster_period, row_weights) ** 2)

    def _of_reported(self, by_column: Floats) -> Floats:
        """Turn values for the columns of the fit into values for the reported coefficients.

        A reported coefficient may mix several columns. It takes the value of its largest part.
        """
        parts = np.abs(self._regression.basis) * np.sqrt(self._squares.sum(axis=0))
        if not parts.size:
            return np.zeros((*by_column.shape[:-1], len(parts)))
        return by_column[..., parts.argmax(axis=1)]

    @cached_property
    def _squares(self) -> Floats:
        """(clusters, columns of the fit): `v'v`."""
        return sum_by(self.cluster, self._regression.row_weights**2)

    @cached_property
    def _shares_shown(self) -> Floats:
        """(clusters, columns of the fit): the variance of `v'(I - H)e` over that of `v'e`."""
        shares_fitted = self._over_squares(self._hidden_by_columns())
        return np.clip(1 - shares_fitted - self._shares_absorbed, 0, 1)

    @cached_property
    def _shares_absorbed(self) -> Floats:
        """(clusters, columns of the fit): the share of `v'v` that the absorbed effects hide."""
        hidden = np.zeros_like(self._squares)
        for effect in self._shared_effects():
            hidden += self._hidden_by_effect(effect)
        return self._over_squares(hidden)

    def _over_squares(self, hidden: Floats) -> Floats:
        return np.divide(hidden, self._squares, out=np.zeros_like(hidden), where=self._squares > 0)

    def _hidden_by_columns(self) -> Floats:
        """Return the variance that the fitted columns take from each cluster's term.

        Let `X` be the columns net of the effects, and `W` have each coefficient's `h` as a column.
        With `t = X'v` and `a = W'v`, the variance is `2 t'a - t'(W'W)t`. In a cluster of small
        leverage, only the coefficient's own column is counted.
        """
        regression = self._regression
        hidden = self._squares * _shares_of_columns(self._squares)
        is_large = np.bincount(self.cluster, regression.hat_values) > _SMALL_LEVERAGE
        if not is_large.any():
            return hidden

        products = regression.row_weights.T @ regression.row_weights
        for clusters, rows in _blocks_of_equal_size(self.cluster, is_large, len(products)):
            v = regression.row_weights[rows]
            t = regression.net_columns[rows].swapaxes(1, 2) @ v
            a = v.swapaxes(1, 2) @ v
            hidden[clusters] = (t * (2 * a - products @ t)).sum(axis=1)
        return hidden

    def _hidden_by_effect(self, effect: Effect) -> Floats:
        """Return the variance that one absorbed effect takes from each cluster's term.

        The formula is that of `_hidden_by_columns`, with the effect's dummies as `X` and each level
        fitted alone. That is exact for groups by period in a balanced panel, and too small for
        linked levels.
        """
        fit = self._regression.fit
        weights = fit.weights * self._informs(effect)
        cluster_level = combine(self.cluster, effect.codes)
        first_rows = first_of_each(cluster_level)

        hidden = np.zeros((len(first_rows), self._squares.shape[1]))
        for column in effect.orthonormal(weights).columns:
            level_row_weights = weights * column  # the `h` of each level's coefficient
            t = _weighted_sum_by(cluster_level, column, self._regression.row_weights)
            a = _weighted_sum_by(cluster_level, level_row_weights, self._regression.row_weights)
            level_variances = np.bincount(effect.codes, level_row_weights**2)
            variances = level_variances[effect.codes[first_rows]]
            hidden += t * (2 * a - variances[:, None] * t)
        return sum_by(self.cluster[first_rows], hidden)

    def _shared_effects(self) -> list[Effect]:
        """Return the regression's effects, other than those with one level for each unit.

        A unit's own effect lies within its cluster, and hides nothing of the cluster's sum.
        """
        columns = self._regression.fit.columns
        effects = [Effect.of_factor(columns.unit)] if len(columns.unit) else []
        if columns.effects is not None:
            effects = columns.effects.all
        unit = self._panel.unit[self._regression.rows]
        changes_unit = np.diff(unit) != 0

        shared = []
        for effect in effects:
            # Units are numbered in the order of their rows, so their codes rise by one at each.
            is_by_unit = np.array_equal(np.diff(effect.codes), changes_unit)
            if not is_by_unit:
                shared.append(effect.standard)
        return shared

    def _informs(self, effect: Effect) -> Bools:
        """Return which rows are of units that move in an effect, and so help to estimate it.

        A worker who stays says nothing of the firm.
        """
        group = self._regression.fit.columns.unit
        if group[-1] == 0:  # a pooled regression, in which every row counts
            return np.ones(len(group), dtype=bool)

        # Each row is compared with the one before it.
        changes_level = np.diff(effect.codes) != 0
        changes_value = (np.diff(effect.columns) != 0).any(axis=0)
        is_same_unit = np.diff(group) == 0
        is_move = (changes_level | changes_value) & is_same_unit
        moves_by_unit = np.bincount(group[1:], weights=is_move, minlength=group[-1] + 1)
        return moves_by_unit[group] > 0


class Leverages:
    """The `Leverage` of each of a solution's regressions."""

    def __init__(self, regressions: list[Regression], panel: Panel) -> None:
        self._n_coefficients = len(panel.names)
        self._by_regression = {one: Leverage(one, panel) for one in regressions}

    def __getitem__(self, regression: Regression) -> Leverage:
        return self._by_regression[regression]

    @cached_property
    def degrees(self) -> Floats:
        """Each coefficient's fewest degrees in any regression, such as a half of the jackknife."""
        degrees = np.concatenate([one.degrees for one in self._by_regression.values()])
        return degrees.reshape(-1, self._n_coefficients).min(axis=0)

    @cached_property
    def rests_on_one_cluster(self) -> Bools:
        flags = np.concatenate([one.rests_on_one_cluster for one in self._by_regression.values()])
        return np.logical_or.reduce(flags.reshape(-1, self._n_coefficients))


def _shares_of_columns(sizes: Floats) -> Floats:
    """Divide each column by its sum. A column of zeros stays as it is."""
    totals = sizes.sum(axis=0)
    return sizes / np.where(totals > 0, totals, np.inf)


def _weighted_sum_by(codes: Ints, multipliers: Floats, values: Floats) -> Floats:
    """Return `sum_by`, with each row of `values` first multiplied by its multiplier."""
    summing: sparse.csc_array = Effect(codes, multipliers[None]).matrix()
    return summing @ values


def _blocks_of_equal_size(
    cluster: Ints, is_chosen: Bools, n_columns: int
) -> list[tuple[Ints, Ints]]:
    """The chosen clusters, in blocks that NumPy can multiply at once, each with its rows."""
    sizes = np.bincount(cluster)
    starts = np.cumsum(sizes) - sizes
    order = np.argsort(cluster, kind="stable")
    most_clusters = max(_BLOCK_ENTRIES // max(n_columns, 1) ** 2, 1)
    blocks = []
    for size in np.unique(sizes[is_chosen]):
        same_size = np.flatnonzero(is_chosen & (sizes == size))
        for first in range(0, len(same_size), most_clusters):
            clusters = same_size[first : first + most_clusters]
            blocks.append((clusters, order[starts[clusters, None] + np.arange(size)]))
    return blocks
