"""Standard errors from sums of the rows' influence: by cluster, in two ways, or with common shocks.

docs/methods-of-estimates.md has the formulas under "Standard errors".
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qpanel._typing import Floats, Ints
from qpanel.data.design import Design
from qpanel.data.labels import combine
from qpanel.data.panel import Panel
from qpanel.errors import InputError
from qpanel.estimates.errors.base import StandardErrors, describe_clusters
from qpanel.estimates.errors.common_shocks import caution_on_common_shocks
from qpanel.estimates.errors.floor import floor_of, raised_to_floor
from qpanel.estimates.errors.leverage import Leverages, sum_by
from qpanel.estimates.errors.uncertainty import Uncertainty, root_of
from qpanel.estimates.methods.base import Caution
from qpanel.estimates.recipe import Recipe
from qpanel.estimates.solution import Solution

_FEWEST_PERIODS = 3  # two cosine transforms need them
_FEW_PERIODS = 20  # the fewest in the coverage benchmark of common shocks
_FEW_GROUPS = 10  # of a second clustering, in the same benchmark
_TRANSFORMS_FACTOR = 0.4  # Lazarus, Lewis, Stock and Watson take this times `T**(2/3)` transforms


class _Sums(NamedTuple):
    """For each grouping of the rows, the groups' sums of influence. `loadings` apply to all."""

    by_grouping: list[Floats]
    loadings: Floats | None  # `None` where the sums are of the estimates themselves
    floor: Floats | None  # a root of the least covariance, where the method has one


@dataclass(frozen=True, eq=False, kw_only=True)
class Clustered(StandardErrors):
    """Clusters are independent, and the rows of one may depend on one another in any way."""

    small_sample: bool = True

    @property
    def allows_for_few_clusters(self) -> bool:
        return self.small_sample

    def measure(
        self, design: Design, recipe: Recipe, solution: Solution, leverages: Leverages
    ) -> Uncertainty:
        panel = design.panel
        sums = self._sums(panel, solution, leverages, [])
        return replace(
            self._by_cluster(panel, solution, leverages, sums),
            cautions=caution_on_common_shocks(panel, solution.sample),
        )

    def _by_cluster(
        self, panel: Panel, solution: Solution, leverages: Leverages, sums: _Sums
    ) -> Uncertainty:
        """Return the uncertainty from the first grouping in `sums`, which is the clusters."""
        root = root_of(sums.by_grouping[0], sums.loadings)
        if sums.floor is not None:
            root = raised_to_floor(root, sums.floor, len(panel.names))
        if self.small_sample:
            degrees = leverages.degrees
            correction = "are corrected for each one's leverage"
        else:
            root = root * usual_factor(panel, _count_coefficients(solution), panel.n_clusters)
            degrees = np.full(len(panel.names), max(panel.n_clusters - 1, 1.0))
            correction = "have only the usual correction for their number"
        return Uncertainty(
            by_cluster=root,
            degrees=degrees,
            tests_allow_for_noise=self.small_sample,
            name="clustered",
            description=(
                f"Standard errors take {describe_clusters(panel)} to be independent, and "
                f"{correction}."
            ),
        )

    def _sums(
        self, panel: Panel, solution: Solution, leverages: Leverages, other_groupings: list[Ints]
    ) -> _Sums:
        """Sum the rows' influence by cluster, and then by each of `other_groupings`.

        The sums are kept for the method's own parameters, with their loadings, while that takes
        less memory. Once the parameters outnumber the estimates, the loadings are applied, and the
        sums go into `totals`.
        """
        groupings = [panel.cluster_codes[panel.unit], *other_groupings]
        n_estimates = solution.stacked.size
        totals: list[Floats] | None = None
        waiting: list[tuple[list[Floats], Floats]] = []
        floors = []
        for part in solution.influence():
            rows = part.regression.rows
            shares = part.shares
            if self.small_sample and part.are_signs:
                floors.append(floor_of(part))
            if self.small_sample and part.are_coefficients:
                leverage = leverages[part.regression]
                shares *= leverage.stretch[leverage.cluster]
            sums = [_sum_by_all(codes, rows, shares) for codes in groupings]
            waiting.append((sums, part.loadings))
            n_parameters = sum(len(loadings) for _, loadings in waiting)
            if totals is not None or n_parameters > n_estimates:
                totals = _added(totals, waiting)
                waiting = []
        floor = np.vstack(floors) if floors else None
        if totals is not None:
            return _Sums(totals, None, floor)

        by_grouping = []
        for position in range(len(groupings)):
            by_grouping.append(np.hstack([sums[position] for sums, _ in waiting]))
        return _Sums(by_grouping, np.vstack([loadings for _, loadings in waiting]), floor)


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoWay(Clustered):
    """Rows may also be dependent within a second grouping (Cameron, Gelbach and Miller, 2011)."""

    codes: Ints  # (rows,) the second grouping
    codes_name: str

    def check(self, panel: Panel) -> None:
        if self.codes.max() == 0:
            raise InputError(
                f"Two-way clustering needs two or more values of {self.codes_name!r}. Name another "
                "column in also_cluster=."
            )

    def measure(
        self, design: Design, recipe: Recipe, solution: Solution, leverages: Leverages
    ) -> Uncertainty:
        panel = design.panel
        n_groups = int(self.codes.max()) + 1
        crossed_codes = combine(panel.cluster_codes[panel.unit], self.codes)
        sums = self._sums(panel, solution, leverages, [self.codes, crossed_codes])
        clustered = self._by_cluster(panel, solution, leverages, sums)
        by_cluster, by_group, by_both = sums.by_grouping
        # Rows that share both a cluster and a group are in both sums, and that is the overlap.
        across = root_of(by_group, sums.loadings)
        overlap = root_of(by_both, sums.loadings)

        if self.small_sample:
            across *= math.sqrt(n_groups / (n_groups - 1))
            clustered = replace(clustered, degrees_across=n_groups - 1)
        else:
            # Stata and fixest scale all three parts by the lesser count, and take its degrees.
            fewest = min(n_groups, panel.n_clusters)
            factor = usual_factor(panel, _count_coefficients(solution), fewest, self.codes)
            across *= factor
            overlap *= factor
            clustered = replace(
                clustered,
                by_cluster=root_of(by_cluster, sums.loadings) * factor,
                degrees=np.minimum(clustered.degrees, n_groups - 1),
            )

        cautions = []
        if n_groups < _FEW_GROUPS:
            text = (
                f"With {n_groups} values of {self.codes_name}, two-way standard errors are rough; "
                f"they are checked for {_FEW_GROUPS} or more."
            )
            cautions.append(Caution(text))
        return replace(
            clustered,
            across_clusters=across,
            overlap=overlap,
            name=f"two-way, {self.codes_name}",
            description=(
                f"Standard errors take two rows to be independent if they share neither one of "
                f"{describe_clusters(panel)} nor one of the {n_groups:,} values of "
                f"{self.codes_name}."
            ),
            cautions=cautions,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class DriscollKraay(Clustered):
    """Clusters may share shocks, whose serial correlation fades.

    The periods' sums add their long-run variance, as in Chen and Vogelsang (2024). That is the mean
    square of their slowest cosine transforms (Lazarus, Lewis, Stock and Watson, 2018).
    """

    def check(self, panel: Panel) -> None:
        if panel.order_doubt:
            raise InputError(f"Driscoll-Kraay errors need the order of time. {panel.order_doubt}")
        if len(panel.periods) < _FEWEST_PERIODS:
            raise InputError(
                f"Driscoll-Kraay errors need at least {_FEWEST_PERIODS} periods, and many more to "
                "be precise. Use cov_type='clustered', with time effects for the common shocks."
            )

    def measure(
        self, design: Design, recipe: Recipe, solution: Solution, leverages: Leverages
    ) -> Uncertainty:
        panel = design.panel
        n_periods = len(panel.periods)
        sums = self._sums(panel, solution, leverages, [panel.period])
        n_transforms = max(2, round(_TRANSFORMS_FACTOR * n_periods ** (2 / 3)))
        frequencies = np.arange(1, n_transforms + 1)
        midpoints = (np.arange(n_periods) + 0.5) / n_periods
        phases = np.outer(frequencies, midpoints)
        _, by_period = sums.by_grouping
        transforms = math.sqrt(2 / n_transforms) * np.cos(np.pi * phases) @ by_period

        cautions = []
        if n_periods < _FEW_PERIODS:
            text = (
                f"With {n_periods} periods, Driscoll-Kraay errors are rough; they are checked for "
                f"{_FEW_PERIODS} or more."
            )
            cautions.append(Caution(text))
        return replace(
            self._by_cluster(panel, solution, leverages, sums),
            across_clusters=root_of(transforms, sums.loadings),
            degrees_across=n_transforms,
            name="Driscoll-Kraay",
            description=(
                f"Standard errors are Driscoll and Kraay's, added to clustered ones. They take "
                f"{describe_clusters(panel)} to be independent but for common shocks, whose "
                f"correlation fades over the {n_periods:,} periods."
            ),
            cautions=cautions,
        )


def _sum_by_all(codes: Ints, rows: Ints, shares: Floats) -> Floats:
    """Sums by the codes of some rows, with a zero for each code that they lack."""
    sums = sum_by(codes[rows], shares)
    n_lacking = int(codes.max()) + 1 - len(sums)
    return np.pad(sums, ((0, n_lacking), (0, 0))) if n_lacking else sums


def _added(totals: list[Floats] | None, parts: list[tuple[list[Floats], Floats]]) -> list[Floats]:
    """Apply each part's loadings to its sums, and add the result to each grouping's total."""
    for sums, loadings in parts:
        if totals is None:
            totals = [np.zeros((len(one), loadings.shape[1])) for one in sums]
        moved = np.flatnonzero(loadings.any(axis=0))
        for total, one in zip(totals, sums, strict=True):
            total[:, moved] += one @ loadings[:, moved]
    assert totals is not None
    return totals


def _count_coefficients(solution: Solution) -> int:
    """Count the coefficients of one quantile's regression, without any constant."""
    regression = solution.regressions[0]
    # With shared effects, one regression holds the coefficients of several quantiles.
    n_quantiles = len(regression.basis) // len(solution.is_determined)
    has_constant_column = len(regression.fit.columns.unit) == 0
    return len(regression.fit.gram) // n_quantiles - has_constant_column


def usual_factor(
    panel: Panel, n_coefficients: int, n_clusters: int, second_codes: Ints | None = None
) -> float:
    """The root of `G / (G - 1) * (N - 1) / (N - K)`, as in Stata's reghdfe and in fixest.

    `G` counts the clusters and `N` the rows. `K` counts a constant, the coefficients, and the
    absorbed ones that no clustering holds whole.
    """
    counted = panel.effects_across(panel.cluster_codes[panel.unit])
    if second_codes is not None:
        counted = [effect for effect in panel.effects_across(second_codes) if effect in counted]
    n_parameters = 1 + n_coefficients + sum(effect.size - 1 for effect in counted)
    n_rows = len(panel.y)
    for_clusters = n_clusters / max(n_clusters - 1, 1)
    return math.sqrt(for_clusters * (n_rows - 1) / max(n_rows - n_parameters, 1))
