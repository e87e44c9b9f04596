"""The quantile-varying loading model: a taller stack of residuals for the same programs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qpanel import arguments
from qpanel._typing import Floats
from qpanel.criteria.base import Conditions, Criterion, quantile_level
from qpanel.criteria.checks import Check, CouplingCheck
from qpanel.criteria.finite_dual import FiniteDual
from qpanel.criteria.formulation import Formulation, cell_arrays
from qpanel.criteria.intersection import Criteria, as_members, intersect, members_of, shortfalls
from qpanel.criteria.residuals import Residuals, Stack, split_regressors
from qpanel.criteria.screens import Screen
from qpanel.data.cells import Partition
from qpanel.data.design import Design
from qpanel.errors import InputError
from qpanel.sets.objective import PLAIN
from qpanel.sets.space import Space

DEFAULT_LOADINGS = (0.1, 10.0)


@dataclass(frozen=True)
class LoadingDual(Criterion):
    """The joint set of `(b0, b1, r)` in `Q_0.5 = x'b0 + A` and `Q_q = x'b1 + r A`, under one effect (Section 8).

    `q` is the target quantile, or a list of them; they then give `b1`, `r1`, `b2`, `r2`, ... The effect must be
    the median of `y - x'b0` and the `q`-quantile of `(y - x'b1) / r`, and `base` tests those residuals together;
    it may be a list.
    `r` is searched in [0.1, 10] unless `region` says otherwise.

    `intercept=True` adds a constant to each target quantile. Without it the set depends on the outcome's origin.
    `order_reduction` skips the effects at which the quantiles would cross (Section 8.6); it changes no answer.
    """

    base: Criterion = field(default_factory=FiniteDual)
    intercept: bool = False
    order_reduction: bool = True

    def __post_init__(self) -> None:
        for name in ("intercept", "order_reduction"):
            object.__setattr__(self, name, arguments.flag(getattr(self, name), f"LoadingDual({name}=...)"))
        members = as_members(self.base, "LoadingDual(base=...)")
        object.__setattr__(self, "base", intersect(members))
        if any(isinstance(member, LoadingDual) for member in members) or shortfalls(self.base):
            raise InputError(
                f"LoadingDual(base=...) takes a criterion of cells, such as Pairwise(), not {self.base.describe()}."
            )
        if len({member.centres() for member in members}) > 1:
            raise InputError("The criteria in LoadingDual(base=[...]) must all have the same center=.")

    def levels(self, q: float | Sequence[float]) -> tuple[float, ...]:
        targets = [quantile_level(level) for level in np.ravel(np.array(q, dtype=object))]
        if not targets or 0.5 in targets:
            raise InputError(
                "The loading model needs a target quantile other than 0.5: the median is its reference, where the "
                "loading is one by definition. Pass, for instance, q=0.75."
            )
        if len(set(targets)) < len(targets):
            raise InputError(
                f"The target quantiles {targets} repeat one, which would get two loadings. List each once."
            )
        return (0.5, *targets)

    def formulate(self, design: Design, partition: Partition, levels: tuple[float, ...]) -> Formulation:
        layout = _Layout(design, levels, self.intercept, self.base.centres())
        stacks = [stack for number in range(len(partition.cells)) for stack in layout.stacks(partition, number)]
        space = layout.space()
        ranges = {space.names[j]: DEFAULT_LOADINGS for j in space.gauge_columns}
        formulation = Formulation(design, partition, space, stacks, ranges)
        return formulation.reduced() if self.base.centres() else formulation

    def value(self, residuals: Residuals) -> float:
        return self.base.value(residuals)

    def total(self, formulation: Formulation, point: Floats) -> float:
        return self.base.total(formulation, point)

    def all_conditions(self, formulation: Formulation) -> list[Conditions | None]:
        found = self.base.all_conditions(formulation)
        for check in (check for conditions in found if conditions for check in conditions.checks):
            if type(check) is CouplingCheck:
                check.order_reduction = self.order_reduction
        return found

    def is_complete(self, stack: Stack) -> bool:
        return self.base.is_complete(stack) and len(set(stack.levels)) > 1

    def allows_predetermined(self) -> bool:
        return self.base.allows_predetermined()

    def depends_on_order_only(self) -> bool:
        return self.base.depends_on_order_only()

    def witnesses(self, stack: Stack, conditions: Conditions) -> list[Check]:
        return self.base.witnesses(stack, conditions)

    def inference_screens(self, stack: Stack) -> list[Screen]:
        return self.base.inference_screens(stack)

    def describe(self) -> str:
        return f"LoadingDual({self.base.describe()})"

    def notes(self, formulation: Formulation) -> list[str]:
        origin = "" if self.intercept else " Without intercept=True, the set depends on the outcome's origin."
        return [f"A positive loading is assumed, not shown.{origin}", *self.base.notes(formulation)]


def one_criterion(criteria: Criteria) -> Criterion:
    """A criterion, or the intersection of a list. Loading criteria share their coefficients, so their bases meet."""
    members = as_members(criteria, "criterion")
    loadings = [member for member in members if isinstance(member, LoadingDual)]
    if len(members) == 1 or not loadings:
        return intersect(members)
    if len(loadings) < len(members) or len({loading.intercept for loading in loadings}) > 1:
        raise InputError(
            "The criteria in a list must bound the same coefficients, and LoadingDual has more than the others. "
            "Write LoadingDual(base=[...]) for a loading set that passes several."
        )
    bases = as_members([member for loading in loadings for member in members_of(loading.base)], "criterion")
    return replace(loadings[0], base=intersect(bases))


@dataclass(frozen=True, eq=False)
class _Layout:
    """Coordinates `b0`, then for each target `d = b1 / r`, `gamma = 1 / r` and perhaps the intercept over `r`."""

    design: Design
    levels: tuple[float, ...]
    intercept: bool
    center: bool

    @property
    def k(self) -> int:
        return self.design.x.shape[1]

    @property
    def dimension(self) -> int:
        return self.start(len(self.levels))

    def start(self, family: int) -> int:
        return 0 if family == 0 else self.k + (family - 1) * (self.k + 1 + self.intercept)

    def gauge(self, family: int) -> int:
        return self.start(family) + self.k if family else PLAIN

    def space(self) -> Space:
        design, panel, k = self.design, self.design.panel, self.k
        names, folded, units, gauges = [], [], [], []
        basis, offsets, blocks = np.eye(self.dimension), np.zeros(self.dimension), {}
        main = [j for j in range(k) if not panel.is_time_effect[j]] or list(range(k))
        for family in range(len(self.levels)):
            suffix = str(family) * (len(self.levels) > 2)
            extra = [f"r{suffix}", f"intercept{suffix}"][: 1 + self.intercept] if family else []
            blocks[f"b{family}"] = [self.start(family) + j for j in main]
            names += [f"b{family}[{name}]" for name in panel.names] + extra
            folded += [*panel.is_time_effect, *[False] * len(extra)]
            units += [*design.coefficient_units, *[1.0, design.scale.unit][: len(extra)]]
            gauges += [self.gauge(family)] * (k + len(extra))
            if family and self.intercept and self.center:
                # The search's intercept is measured at the data's centre, so that no origin enters a residual.
                row, origin = self.gauge(family) + 1, design.scale.origin / design.scale.unit
                basis[row, self.gauge(family)], offsets[row] = origin, -origin
                basis[row, :k] = design.x_origin / design.x_unit
                basis[row, self.start(family) : self.gauge(family)] = -design.x_origin / design.x_unit
        return Space(tuple(names), tuple(folded), np.array(units), basis, offsets, np.array(gauges), blocks)

    def stacks(self, partition: Partition, number: int) -> list[Stack]:
        """One stack for all quantiles where the regressors' levels allow it, and one each where they vary."""
        cell, families = partition.cells[number], list(range(len(self.levels)))
        y, x, dummies, weights = cell_arrays(self.design, cell)
        spread = np.ptp(x[:, :1] if partition.predetermined else x, axis=0)
        uneven = set(np.flatnonzero((spread > self.design.x_tolerance[: x.shape[2]]).any(axis=0)).tolist())
        x = np.concatenate([x, np.broadcast_to(dummies, (len(x), *dummies.shape))], axis=2)
        centre = x[:, :1] if partition.predetermined else x.mean(axis=1, keepdims=True)
        groups = [families] if cell.kind == "own" or uneven <= set(partition.binned) else []
        groups += [[family] for family in families] if uneven else []
        return [self._stack(number, y, x, centre, weights, group) for group in groups]

    def _stack(self, number: int, y: Floats, x: Floats, centre: Floats, weights: Floats, families: list[int]) -> Stack:
        design, k = self.design, self.k
        n, width = y.shape
        rates, constant = (np.zeros((n, len(families), width, self.dimension)), np.zeros((n, len(families), width)))
        x_origin, y_origin = design.x_origin / design.x_unit, design.scale.origin / design.scale.unit
        if self.center and (self.intercept or len(families) == 1):
            x_origin, y_origin = np.zeros(k), 0.0
        for place, family in enumerate(families):
            rates[:, place, :, self.start(family) : self.start(family) + k] = x + x_origin
            constant[:, place] = -y_origin if family else y
            if family:
                rates[:, place, :, self.gauge(family)] = -(y + y_origin)
            if family and self.intercept and (len(families) > 1 or not self.center):
                rates[:, place, :, self.gauge(family) + 1] = 1
        if self.center:  # add the same function of the regressors to all of a unit's residuals
            first = self.start(families[0])
            rates[:, :, :, first : first + k] -= (centre + x_origin)[:, None]
        tolerances = np.full(self.dimension, design.x_tolerance.max())
        slopes, deviations, varying = split_regressors(rates.reshape(n, -1, self.dimension), weights, tolerances)
        return Stack(
            number, constant.reshape(n, -1), slopes, deviations, varying, weights,
            np.repeat([self.levels[family] for family in families], width),
            np.repeat([self.gauge(family) for family in families], width),
            np.tile(np.arange(width), len(families)), design.scale, centred=self.center,
        )  # fmt: skip
