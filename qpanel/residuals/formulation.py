"""The stacks of a whole fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from qpanel._typing import Floats, Ints
from qpanel.data.cells import Cell, Partition
from qpanel.data.design import Design, split_columns
from qpanel.residuals.stack import Stack
from qpanel.sets.space import Space


class Stacking(Protocol):
    """A model: which residuals must share one effect as their quantile."""

    @property
    def levels(self) -> tuple[float, ...]:
        """The quantiles that one effect must serve."""

    def formulate(self, design: Design, partition: Partition, centrings: Sequence[bool]) -> "Formulation":
        """Each cell's stacks, once for each way to centre them."""

    def describe(self, criteria: str) -> str:
        """The model with the name of its criteria, for the summary."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Formulation:
    """Everything that a criterion is applied to."""

    design: Design
    partition: Partition
    levels: tuple[float, ...]
    space: Space
    stacks: list[Stack]
    default_ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # what the model assumes beyond the quantile restriction
    idle: tuple[tuple[str, ...], ...] = ()  # the coefficients in each direction that moves no cell

    @property
    def shares(self) -> Floats:
        """Each stack's share of the total weight."""
        panel, cells = self.design.panel, self.partition.cells
        masses = np.array([panel.weights[panel.unit[cells[stack.cell].rows[:, 0]]].sum() for stack in self.stacks])
        return masses / masses.sum()

    def slope_columns(self, family: int) -> slice:
        """The coefficients that are the slopes at `levels[family]`."""
        k = self.design.x.shape[1]
        start = self.space.blocks[f"b{family}"][0] if family else 0
        return slice(start, start + k)

    def reduced(self, *, reads_slopes: bool) -> "Formulation":
        """Give each direction that shifts all of every unit's residuals alike a coordinate that nothing reads.

        With `reads_slopes`, something other than the cells reads every direction that the effect does not absorb.
        """
        if reads_slopes and len(self.levels) == 1:
            idle, null = self.design.absorbed_columns, self.design.absorbed
        else:
            idle, null = self._idle_directions(reads_slopes)
        if not len(idle):
            return self
        rotation = np.eye(self.space.dimension)
        rotation[:, idle] = null
        space = self.space.rotated(rotation)
        return replace(
            self,
            space=space,
            stacks=[stack.without(idle) for stack in self.stacks],
            idle=tuple(tuple(np.array(space.names)[space.basis[:, j] != 0].tolist()) for j in idle),
        )

    def _idle_directions(self, reads_slopes: bool) -> tuple[Ints, Floats]:
        """The coordinates to give up, and a direction for each."""
        k = self.space.dimension
        changes = [np.diff(stack.slopes, axis=0) for stack in self.stacks]
        for stack in self.stacks:
            if len(stack.varying):
                triangle = np.linalg.qr(np.diff(stack.deviations, axis=1).reshape(-1, len(stack.varying)), mode="r")
                changes.append(np.zeros((len(triangle), k)))
                changes[-1][:, stack.varying] = triangle / np.sqrt(len(stack.y))
        if reads_slopes:
            unabsorbed = np.eye(len(self.design.independent))
            unabsorbed[:, self.design.absorbed_columns] -= self.design.absorbed
            changes += [unabsorbed @ self.space.basis[self.slope_columns(f)] for f in range(len(self.levels))]
        matrix = np.vstack([np.zeros((0, k)), *changes])
        matrix[np.abs(matrix) <= self.design.x_tolerance.max()] = 0
        order = np.argsort(~np.array(self.space.is_time_effect), kind="stable")
        order = order[~np.isin(order, self.space.divisor_columns)]
        independent, null = split_columns(matrix, order, self.design.x_tolerance.max())
        return order[~independent[order]], null


def cell_arrays(design: Design, cell: Cell) -> tuple[Floats, Floats, Floats, Floats]:
    """A cell's outcomes, regressors, time dummies (shared by its units) and weights."""
    panel = design.panel
    n_regressors = panel.n_regressors
    weights = panel.weights[panel.unit[cell.rows[:, 0]]]
    regressors, dummies = design.x[:, :n_regressors][cell.rows], design.x[cell.rows[0], n_regressors:]
    return design.y[cell.rows], regressors, dummies, weights / weights.sum()
