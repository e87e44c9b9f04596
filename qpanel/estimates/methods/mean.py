"""The within regression: least squares with unit effects, in two stages with instruments."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from qpanel.data.panel import Panel
from qpanel.estimates.goodness import within_r_squared
from qpanel.estimates.methods.base import Method
from qpanel.estimates.regression import Regression
from qpanel.estimates.sample import Sample
from qpanel.estimates.solution import Influence, Solution
from qpanel.estimates.two_stages import TwoStages


@dataclass(frozen=True)
class Mean(Method):
    """The method of `estimate_mean()`, which has no quantiles."""

    name = "mean"
    source = "least squares with unit effects"
    question = "how a given unit's mean outcome moves"
    assumption = "the regressors are uncorrelated with the errors of every period"
    assumption_in_brief = "exogenous regressors"
    is_for_unit_quantile = False
    takes_instruments = True
    has_influence = True

    @property
    def label(self) -> str:
        return "within OLS"

    def describe(self, panel: Panel) -> str:
        return (
            f"This is the within regression, which asks {self.question}, and assumes that "
            f"{self.assumption}."
        )

    def solve(self, sample: Sample, quantiles: Sequence[float], accuracy: float) -> Solution:
        stages = TwoStages(sample)
        coefficients, residuals = stages.fit(sample.y)
        return _MeanSolution(
            sample=sample,
            coefficients=coefficients[None],
            is_determined=stages.is_determined,
            residuals=[residuals],
            regression=stages.second,
        )


@dataclass(frozen=True)
class InstrumentedMean(Mean):
    """The same method on a model with instruments. Only its words differ."""

    assumption = (
        "the instruments and the other regressors are uncorrelated with the errors of every period"
    )
    assumption_in_brief = "exogenous instruments"

    @property
    def label(self) -> str:
        return "within 2SLS"

    def describe(self, panel: Panel) -> str:
        return (
            f"This is two-stage least squares within units, which asks {self.question}, and "
            f"assumes that {self.assumption}."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _MeanSolution(Solution):
    regression: Regression

    @property
    def regressions(self) -> list[Regression]:
        return [self.regression]

    def goodness(self, place: int, quantile: float | None) -> dict[str, float]:
        assert self.residuals is not None
        if self.sample.endogenous:  # two stages do not minimise the residuals' squares
            return {}
        return within_r_squared(self.sample, self.sample.y, self.residuals[0])

    def influence(self) -> Iterator[Influence]:
        assert self.residuals is not None
        shares = self.regression.row_weights * self.residuals[0][:, None]
        yield Influence(shares, self.loadings_on_row(self.regression, 0), self.regression)
