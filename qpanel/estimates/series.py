"""Point estimates at several quantiles."""

import os
from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from qpanel import arguments
from qpanel._typing import Floats
from qpanel.data.naming import find_coefficient
from qpanel.errors import InputError, NotOfThisResult
from qpanel.estimates import reports
from qpanel.estimates.errors.joint import WaldTest, pointwise_alpha, wald_test
from qpanel.estimates.estimation import AnyEstimation
from qpanel.estimates.restrictions import zero_restrictions
from qpanel.estimates.result import PointResult
from qpanel.estimates.saving import save_estimates
from qpanel.estimates.slopes import Slopes
from qpanel.output.estimate_reader import read_estimate
from qpanel.output.figures.estimates import plot_curve
from qpanel.output.figures.grid import plot_grid
from qpanel.output.series import LabelledResults
from qpanel.output.shown_estimate import ShownEstimate
from qpanel.output.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PointSeries(LabelledResults[PointResult]):
    """A mapping from quantiles to estimates, whose standard errors are worked out jointly."""

    def __init__(self, estimation: AnyEstimation) -> None:
        self._estimation = estimation
        places = range(len(estimation.facts.quantiles))
        self._members = [Slopes.at_quantile(estimation, place) for place in places]
        results: dict[Hashable, PointResult] = {
            slopes.quantile: PointResult(slopes) for slopes in self._members
        }
        super().__init__(results, "q")

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a row for each quantile."""
        return self._by_quantile([slopes.values for slopes in self._members])

    @property
    def bse(self) -> pd.DataFrame:
        """The coefficients' standard errors, with a row for each quantile."""
        return self._by_quantile([slopes.standard_errors for slopes in self._members])

    def conf_int(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """Intervals for each quantile and coefficient.

        Parameters
        ----------
        alpha
            One less the level.
        uniform
            Whether a coefficient's intervals hold at all of these quantiles together, as a band.

        Returns
        -------
        pandas.DataFrame
            `lower` and `upper`, by quantile and coefficient.
        """
        alphas = self._alphas(alpha, uniform)
        margins = self._by_quantile([slopes.margins(alphas) for slopes in self._members])
        ends = {"lower": self.params - margins, "upper": self.params + margins}
        index = pd.MultiIndex.from_product([margins.index, margins.columns])
        return pd.DataFrame({end: table.to_numpy().ravel() for end, table in ends.items()}, index)

    def tidy(self, *, conf_int: bool = True, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each quantile and coefficient.

        Parameters
        ----------
        conf_int, alpha
            Whether to add standard errors, tests and intervals, and one less the intervals' level.

        Returns
        -------
        pandas.DataFrame
        """
        return self._stacked([slopes.table(conf_int, alpha) for slopes in self._members])

    def summary(
        self,
        *,
        time_effects: bool = False,
        conf_int: bool = True,
        alpha: float = 0.05,
        details: bool = False,
    ) -> Summary:
        """One line for each coefficient and quantile, and what the estimates assume.

        Parameters
        ----------
        time_effects, conf_int, alpha, details
            As for `PointResult.summary`.

        Returns
        -------
        Summary
        """
        return reports.summarise(
            self._members,
            conf_int=conf_int,
            alpha=alpha,
            time_effects=time_effects,
            details=details,
        )

    def plot(
        self,
        name: str | None = None,
        *,
        ax: "Axes | None" = None,
        conf_int: bool = True,
        alpha: float = 0.05,
        uniform: bool = False,
    ) -> "Axes":
        """Draw one coefficient as a curve across the quantiles, with its pointwise band.

        Parameters
        ----------
        name
            The coefficient; by default the first.
        ax, conf_int, alpha
            As for `PointResult.plot`.
        uniform
            Whether to add the band that holds at all of these quantiles together.

        Returns
        -------
        matplotlib.axes.Axes
        """
        facts = self._estimation.facts
        column = facts.main_columns[0] if name is None else find_coefficient(name, facts.names)
        estimate = self._shown(reports.legend(facts, conf_int, alpha), conf_int, alpha, uniform)
        return plot_curve(estimate, facts.names[column], ax)

    def plot_grid(
        self,
        names: str | Sequence[str] | Mapping[str, str] | None = None,
        estimates: Mapping[str, Any] | None = None,
        *,
        label: str | None = None,
        bounds: Mapping[Hashable, Any] | None = None,
        conf_int: bool = True,
        alpha: float = 0.05,
        uniform: bool = False,
        title: str | None = None,
        ncols: int | None = None,
    ) -> "Figure":
        """Draw a panel for each regressor, with its curve across the quantiles and one legend.

        Parameters
        ----------
        names
            The coefficients or factors, or a dict from them to their labels. By default, the
            regressors that have an estimate, if they are at most 20.
        estimates
            Other estimates by label. A series is a further curve. A mean, from `estimate_mean`,
            statsmodels, linearmodels or pyfixest, is a dashed line.
        label
            What the legend calls this series.
        bounds
            A result of `fit_quantiles`, to draw behind the estimates.
        conf_int, alpha
            Whether to draw the intervals, and one less their level.
        uniform
            Whether to add this series' band that holds at all of its quantiles together.
        title
            A title over the panels.
        ncols
            The number of panels in a row.

        Returns
        -------
        matplotlib.figure.Figure
        """
        facts = self._estimation.facts
        conf_int = arguments.flag(conf_int, "conf_int")
        arguments.check_alpha(alpha)
        if label is None:
            label = f"Quantile estimate ({facts.label})"
        return plot_grid(
            self._shown(str(label), conf_int, alpha, uniform),
            [facts.names[column] for column in facts.main_columns],
            names=names,
            estimates=estimates,
            bounds=bounds,
            conf_int=conf_int,
            alpha=alpha,
            title=title,
            ncols=ncols,
        )

    def test_equal_slopes(
        self, names: str | Sequence[str] | Mapping[str, float] | None = None
    ) -> WaldTest:
        """Test that some slopes are the same at all of these quantiles.

        Parameters
        ----------
        names
            The coefficients; by default all of the regressors that have an estimate. A dict of
            weights tests that one weighted sum.

        Returns
        -------
        WaldTest
            With `statistic`, `df` and `pvalue`. Like the estimates, it does not allow for the bias
            of a short panel.
        """
        estimation = self._estimation
        tested = zero_restrictions(names, estimation)
        if len(self) < 2:
            raise InputError(
                "A test of equal slopes needs two or more quantiles. Pass a list of them to "
                "estimate()."
            )
        if estimation.facts.has_location_and_scale:  # each difference is a multiple of the scale
            differences = [Slopes.of_part(estimation, "scale")]
        else:
            differences = [high.less(low) for low, high in pairwise(self._members)]
        combinations = np.vstack([tested.matrix @ slopes.combinations for slopes in differences])
        values = np.concatenate([tested.combine(slopes.values) for slopes in differences])
        hypothesis = "equal slopes across quantiles"
        return wald_test(hypothesis, combinations, values, estimation.uncertainty)

    def difference(self, high: float, low: float) -> PointResult:
        """The coefficients at one quantile less those at another, with their own errors.

        Parameters
        ----------
        high, low
            Two of these quantiles.

        Returns
        -------
        PointResult
        """
        if self[high] is self[low]:
            raise InputError(f"A difference needs two quantiles, and both are {high!r}.")
        by_quantile = {slopes.quantile: slopes for slopes in self._members}
        high_slopes = by_quantile[self[high].q]
        low_slopes = by_quantile[self[low].q]
        return PointResult(high_slopes.less(low_slopes))

    def location_and_scale(self) -> dict[str, PointResult]:
        """For `"moments"`, the location and the scale as results, for a table's first columns.

        Returns
        -------
        dict
            With the keys `"Location"` and `"Scale"`.
        """
        return PointResult(self._members[0]).location_and_scale()

    def predict(self, data: Any = None) -> pd.DataFrame:
        """The fitted quantiles of new rows. Nothing orders them, so they may cross.

        Parameters
        ----------
        data
            As for `PointResult.predict`.

        Returns
        -------
        pandas.DataFrame
            With the index of `data`, and a column for each quantile.
        """
        columns = [result.predict(data) for result in self.values()]
        quantiles = pd.Index(list(self), name="q")
        return pd.DataFrame(np.column_stack(columns), columns[0].index, quantiles)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates and their errors, but no row of data, to a file for `qpanel.load`.

        Parameters
        ----------
        path
            As for `PointResult.save`.
        """
        save_estimates(arguments.path(path, "path"), self._estimation)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(PointResult, name):
            raise AttributeError(f"A series of estimates has no attribute {name!r}.")
        raise NotOfThisResult(
            f"{name} belongs to the estimate at one quantile. Choose one first, as in "
            f"points[{self._members[0].quantile:g}].{name}."
        )

    def __repr__(self) -> str:
        return self.summary(conf_int=False).as_text()

    def _by_quantile(self, rows: list[Floats]) -> pd.DataFrame:
        names = pd.Index(self._estimation.facts.names, name="coefficient")
        return pd.DataFrame(np.array(rows), pd.Index(list(self), name="q"), names)

    def _alphas(self, alpha: float, uniform: bool) -> Floats:
        """For each coefficient, the `alpha` of its intervals at single quantiles."""
        arguments.check_alpha(alpha)
        alphas = np.full(len(self._estimation.facts.names), alpha)
        if arguments.flag(uniform, "uniform"):
            mixtures = np.array([slopes.mixture for slopes in self._members])
            for j, coefficient in enumerate(np.eye(len(alphas))):
                curve = np.kron(mixtures, coefficient)  # picks coefficient `j` at each quantile
                covariance = self._estimation.uncertainty.covariance(curve)
                alphas[j] = pointwise_alpha(covariance, alpha)
        return alphas

    def _shown(
        self, label: str, conf_int: bool, alpha: float, uniform: bool = False
    ) -> ShownEstimate:
        shown = reports.shown_estimate(label, self._members, conf_int, alpha)
        if not arguments.flag(uniform, "uniform"):
            return shown
        return reports.with_uniform_band(shown, self.conf_int(alpha, uniform=True), alpha)


@read_estimate.register
def _read_series(
    source: PointSeries, label: str, alpha: float, *, conf_int: bool = True
) -> ShownEstimate:
    return source._shown(label, conf_int, alpha)
