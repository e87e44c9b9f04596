"""Powell's (2022) quantile regression with nonadditive unit effects.

The quantile is `x'b + g`, with a constant `g` for each period, and holds no unit effect. A unit may
lie below it more or less often than others, but not more often when its instruments are high for
that unit. So the instruments are taken less their unit's mean, and a regressor is its own unless
others are named. `smoothed_equations.py` solves the equations, and defines *root* and *path*.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qpanel._typing import Floats, Ints
from qpanel.data.panel import Panel
from qpanel.errors import InputError
from qpanel.estimates.kernels import (
    HEAPED,
    check_bandwidth,
    in_standard_units,
    normal_density,
    robust_spread,
)
from qpanel.estimates.methods.base import Caution, Method
from qpanel.estimates.regression import Regression
from qpanel.estimates.sample import Sample
from qpanel.estimates.smoothed_equations import Equations, Root
from qpanel.estimates.solution import Influence, Solution
from qpanel.estimates.two_stages import TwoStages
from qpanel.regression.effects import Effect
from qpanel.ties import BASE_TOLERANCE, tie_codes
from qpanel.wording import listed

_FAR_FROM_TARGET = 3  # times the target bandwidth; the smoothing's bias grows with its square
_INFLATED = 1.25  # times the spread at the root; a bandwidth that is off by less hardly matters
# A bandwidth is the residuals' spread times the number of rows to one of these powers.
_EQUATIONS_RATE = -1 / 3  # narrow, so that the smoothing's bias is small beside the standard error
_DENSITY_RATE = -1 / 5  # the usual rate for a kernel density
_ROWS_A_WINDOW = 10  # for each coefficient; a density from fewer errs by more than a third
_NEIGHBOURING_QUANTILES = 0.19  # fits that are less than a fifth apart can cross by noise alone
_MOST_CROSSING = 0.01  # of the rows; straight lines always cross at a few extreme regressors
_LEAST_SPREAD = 1e-5  # in standard units; a perfect fit has no residuals to measure it by


@dataclass(frozen=True)
class Powell(Method):
    bandwidth: float | None = None  # in the outcome's units

    name = "powell"
    source = "Powell (2022)"
    question = "how the quantile of all outcomes differs if everyone's regressors are set otherwise"
    assumption = (
        "changes in a unit's regressors, or in their instruments, say nothing of changes in its "
        "rank among the outcomes"
    )
    assumption_in_brief = "ranks unrelated to changes"
    unit_effects = "nonadditive"
    is_for_unit_quantile = False
    takes_instruments = True
    has_influence = True

    def __post_init__(self) -> None:
        check_bandwidth(self.bandwidth)

    @property
    def label(self) -> str:
        return self.name if self.bandwidth is None else f"{self.name}, bandwidth {self.bandwidth:g}"

    @property
    def keeps_single_units(self) -> bool:
        """Units with one row are kept, since they count in their period's equation."""
        return True

    def check(self, panel: Panel, quantiles: Sequence[float]) -> None:
        others = []
        for name, effect in zip(panel.effect_names, panel.effects, strict=True):
            if not panel.is_period_effect(effect):
                others.append(name)
        if others:
            remedy = "estimate_mean()" if panel.instruments else "method='unconditional'"
            raise InputError(
                f"method='powell' cannot absorb {listed(others)}. Its quantile holds the "
                "regressors and the period effects, and any further effect would change which "
                f"quantile it is. Keep only the period effects, or use {remedy}."
            )

    def solve(self, sample: Sample, quantiles: Sequence[float], accuracy: float) -> Solution:
        stages = TwoStages(sample)
        regression = stages.second
        group = _groups(sample)
        # The within regression has chosen the columns that can be told apart, and a basis for them.
        basis = regression.basis[: sample.n_regressors, : regression.fit.columns.n_regressors]
        x, x_means = _centred_by_group(sample.x @ basis, group, sample.weights)
        z, _ = _centred_by_group(stages.instruments @ basis, group, sample.weights)
        equations = Equations(sample.y, x, z, group, sample.weights)

        bandwidth = None
        if self.bandwidth is not None:
            bandwidth = in_standard_units(self.bandwidth, sample.y_unit)
        spread = _spread(equations, equations.least_squares)
        ends = [_end_of_path(equations, quantile, spread, bandwidth) for quantile in quantiles]
        roots = [end.root for end in ends]

        coefficients = []
        for root in roots:
            constants = root.constants - x_means @ root.slopes  # for regressors that are uncentred
            time_effects = _time_effects(sample, group, constants)
            coefficients.append(np.append(basis @ root.slopes, time_effects))
        return _PowellSolution(
            sample=sample,
            coefficients=np.array(coefficients),
            is_determined=stages.is_determined,
            residuals=[equations.residuals(root) for root in roots],
            regression=regression,
            equations=equations,
            quantiles=quantiles,
            ends=ends,
            x_means=x_means,
        )

    def describe_solver(self, solution: Solution) -> str:
        assert isinstance(solution, _PowellSolution)
        reached = [f"{end.root.bandwidth * solution.sample.y_unit:.3g}" for end in solution.ends]
        if len(set(reached)) == 1:
            reached = reached[:1]
        return f"Newton's method on smoothed equations, down to a bandwidth of {', '.join(reached)}"

    def cautions(
        self, panel: Panel, quantiles: Sequence[float], solution: Solution
    ) -> list[Caution]:
        assert isinstance(solution, _PowellSolution)
        cautions = []
        if not solution.is_determined[: panel.n_regressors].all():
            text = (
                "Powell's quantile holds only what changes within units tell apart, so it leaves "
                "out the part of those regressors that the effects absorb."
            )
            cautions.append(Caution(text, is_warning=False))

        has_period_effects = solution.equations.group.any()
        if has_period_effects and (panel.lengths < len(panel.periods)).any():
            text = (
                "In an unbalanced panel, Powell's estimator also assumes that who is seen in which "
                "period is unrelated to the units' levels. If it is related, the slope of a "
                "regressor with a trend is biased; compare it with that on the complete units."
            )
            cautions.append(Caution(text, is_warning=False))

        unit = solution.sample.y_unit
        for quantile, (root, target, _) in zip(quantiles, solution.ends, strict=True):
            if root.bandwidth <= target:
                continue
            text = (
                f"At q = {quantile:g}, Powell's equations could be followed only to a bandwidth of "
                f"{root.bandwidth * unit:.3g}, and the aim was {target * unit:.3g}."
            )
            is_far = root.bandwidth > _FAR_FROM_TARGET * target
            if is_far:
                remedy = "Use fewer regressors, or method='unconditional'."
                if panel.instruments:
                    remedy = "The instruments may be too weak at that quantile."
                text += (
                    " The estimate there is blurred with other quantiles', and the data may hold "
                    f"several others, so do not report it. {remedy}"
                )
            cautions.append(Caution(text, is_warning=is_far))

        if panel.instruments:
            text = (
                "The first stage's F is that of the mean, and instruments can be weak at one "
                "quantile whatever it is. Compare the analytic errors with those of draws=200, and "
                "distrust a quantile where they differ much."
            )
            cautions.append(Caution(text, is_warning=False))
        cautions += _caution_on_crossing(solution)
        return cautions + _caution_on_heaps(panel.outcome, solution)


class _End(NamedTuple):
    """Where one quantile's path ended."""

    root: Root
    target: float  # the bandwidth at which the path should have ended
    density_bandwidth: float  # wider than the target, since a derivative is noisier than a sum


def _end_of_path(
    equations: Equations, quantile: float, spread: float, bandwidth: float | None
) -> _End:
    """Follow one quantile's path, and again with a narrower target if `spread` was inflated.

    `spread` is that of the residuals of least squares. `bandwidth` is the user's, if one was given.
    """
    n_rows = len(equations.y)
    while True:
        target = spread * n_rows**_EQUATIONS_RATE if bandwidth is None else bandwidth
        root = _root_or_refusal(equations, quantile, target)
        # One wild outcome throws least squares off, and so inflates every residual.
        spread_at_root = _spread(equations, root)
        if spread <= _INFLATED * spread_at_root:
            return _End(root, target, spread * n_rows**_DENSITY_RATE)
        spread = spread_at_root


def _spread(equations: Equations, root: Root) -> float:
    """Return the robust spread of a root's residuals, which bandwidths are multiples of."""
    return max(robust_spread(equations.residuals(root), equations.weights), _LEAST_SPREAD)


def _caution_on_crossing(solution: "_PowellSolution") -> list[Caution]:
    """Warn of the two distant quantiles whose fitted values are most often in the wrong order."""
    assert solution.residuals is not None
    fits = sorted(zip(solution.quantiles, solution.residuals, strict=True), key=lambda fit: fit[0])
    shares = {}
    for (low, at_low), (high, at_high) in itertools.combinations(fits, 2):
        if high - low > _NEIGHBOURING_QUANTILES:
            shares[low, high] = np.average(at_low < at_high, weights=solution.sample.weights)
    if max(shares.values(), default=0) <= _MOST_CROSSING:
        return []
    (low, high), share = max(shares.items(), key=lambda pair: pair[1])
    text = (
        f"The fitted {low:g} quantile lies above the {high:g} quantile in {share:.0%} of the rows, "
        "which the model rules out. The quantiles may not be linear, or their slopes may be poorly "
        "identified. Compare the analytic errors with a bootstrap's."
    )
    return [Caution(text)]


def _caution_on_heaps(outcome: str, solution: "_PowellSolution") -> list[Caution]:
    """Warn if many rows near a fitted quantile have one outcome, which is called a *heap*.

    The equations take the outcome to be continuous there.
    """
    sample = solution.sample
    value_of_row = tie_codes(sample.y, BASE_TOLERANCE)
    is_repeated = np.bincount(value_of_row) > 1
    heaped = []
    for quantile, end in zip(solution.quantiles, solution.ends, strict=True):
        bandwidth = max(end.density_bandwidth, end.root.bandwidth)
        distances = solution.equations.residuals(end.root) / bandwidth
        by_value = np.bincount(value_of_row, sample.weights * normal_density(distances))
        if (by_value[is_repeated] > HEAPED * by_value.sum()).any():
            heaped.append(f"{quantile:g}")
    if not heaped:
        return []
    text = (
        f"{outcome} is heaped at q = {', '.join(heaped)}: many of the rows near the fitted "
        "quantile have one value. Powell's equations are for a continuous outcome, so the slopes "
        "there depend on the bandwidth. Choose a quantile clear of the heap."
    )
    return [Caution(text)]


def _groups(sample: Sample) -> Ints:
    """Number the groups that share a constant: the periods with time effects, or else all rows."""
    if sample.n_time_effects or sample.effects:
        _, group = np.unique(sample.period, return_inverse=True)  # a draw may lack a period
        return group
    return np.zeros_like(sample.period)


def _centred_by_group(columns: Floats, group: Ints, weights: Floats) -> tuple[Floats, Floats]:
    """Return the columns less their groups' means, and those means."""
    sums = Effect(group, weights[None]).matrix() @ columns
    means = sums / np.bincount(group, weights)[:, None]
    return columns - means[group], means


def _root_or_refusal(equations: Equations, quantile: float, target: float) -> Root:
    root = equations.follow(quantile, target)
    if root is None:
        raise InputError(
            f"Powell's equations have no regular solution at q = {quantile:g}, even when heavily "
            "smoothed. Use fewer regressors, or a quantile nearer the median. Without instruments, "
            "method='unconditional' is an alternative."
        )
    return root


def _time_effects(sample: Sample, group: Ints, constants: Floats) -> Floats:
    """Return each later period's constant less the first's. Groups are along the first axis."""
    # A draw may lack some periods, even the last. Those are left with group zero.
    group_of_period = np.zeros(sample.period.max() + sample.n_time_effects + 1, dtype=int)
    group_of_period[sample.period] = group
    later_groups = group_of_period[1 : sample.n_time_effects + 1]
    return constants[later_groups] - constants[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class _PowellSolution(Solution):
    regression: Regression  # the within regression that the path starts from
    equations: Equations
    quantiles: Sequence[float]
    ends: list[_End]
    x_means: Floats  # (groups, columns) that were taken off the equations' `x`

    @property
    def regressions(self) -> list[Regression]:
        return [self.regression]

    def goodness(self, place: int, quantile: float | None) -> dict[str, float]:
        """Return no measure of fit, since the estimate solves equations and minimises no loss."""
        return {}

    def influence(self) -> Iterator[Influence]:
        """Yield the parts of the usual sandwich, in the coefficients of the within regression."""
        equations = self.equations
        group = equations.group
        n_slopes = equations.x.shape[1]
        time_basis = self.regression.basis[self.sample.n_regressors :]
        # A dummy in few rows has few near the fit, and too noisy a density at the usual bandwidth.
        # About `1 / hat value` rows stand behind a row's fit, and its window widens to hold enough.
        hat_values = equations.hat_values
        least_in_spreads = np.minimum(_ROWS_A_WINDOW * hat_values, 1)
        widening = np.maximum(least_in_spreads / len(hat_values) ** _DENSITY_RATE, 1)
        for place, (root, _, density_bandwidth) in enumerate(self.ends):
            scores = equations.scores(self.quantiles[place], root)[:, None]
            bandwidths = np.maximum(density_bandwidth * widening, root.bandwidth)
            linearised = equations.linearised(root, bandwidths)
            net_instruments = equations.z - linearised.z_means[group]
            inverse_jacobian = np.linalg.pinv(linearised.jacobian)
            of_slopes = (net_instruments * scores) @ inverse_jacobian.T

            # A period's constant moves with its own scores, and against the slopes.
            by_score = _time_effects(self.sample, group, np.diag(1 / linearised.densities))
            by_slopes = -_time_effects(self.sample, group, linearised.x_means + self.x_means)
            # The reported time effects hold this part through `basis` already, so it is taken off.
            by_slopes -= time_basis[:, :n_slopes]
            of_time_effects = by_score.T[group] * scores + of_slopes @ by_slopes.T

            shares = np.hstack([of_slopes, of_time_effects @ time_basis[:, n_slopes:]])
            loadings = self.loadings_on_row(self.regression, place)
            yield Influence(shares, loadings, self.regression, are_signs=True)
