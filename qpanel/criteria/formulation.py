"""From cells to stacks of residuals, for the model with one quantile."""

from dataclasses import dataclass, field, replace

import numpy as np

from qpanel._typing import Floats, Ints
from qpanel.criteria.linear import Inequalities
from qpanel.criteria.residuals import Stack, split_regressors
from qpanel.data.cells import Cell, Partition
from qpanel.data.design import Design, split_columns
from qpanel.data.prediction import Prediction
from qpanel.sets.objective import PLAIN
from qpanel.sets.space import Space


@dataclass(frozen=True, eq=False)
class Formulation:
    """Everything that a criterion is applied to."""

    design: Design
    partition: Partition
    space: Space
    stacks: list[Stack]
    default_ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    idle: tuple[tuple[str, ...], ...] = ()  # the coefficients in each direction that moves no cell
    inequalities: tuple[Inequalities, ...] = ()  # of each `Shortfall`, which needs no cells

    @property
    def shares(self) -> Floats:
        """Each stack's share of the total weight."""
        panel, cells = self.design.panel, self.partition.cells
        masses = np.array([panel.weights[panel.unit[cells[stack.cell].rows[:, 0]]].sum() for stack in self.stacks])
        return masses / masses.sum()

    @property
    def prediction(self) -> Prediction | None:
        """The predicted effect, if one is in use."""
        return self.inequalities[0].prediction if self.inequalities else self.partition.prediction

    def reduced(self) -> "Formulation":
        """Give each direction that shifts all of every unit's residuals alike a coordinate that nothing reads."""
        idle, null = self._idle_directions()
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
            inequalities=tuple(replace(part, reads_absorbed=False) for part in self.inequalities),
        )

    def _idle_directions(self) -> tuple[Ints, Floats]:
        """The coordinates to give up, and a direction for each."""
        if self.inequalities:  # they read every direction that the effect does not absorb
            return self.design.absorbed_columns, self.design.absorbed
        k = self.space.dimension
        changes = [np.diff(stack.slopes, axis=0) for stack in self.stacks]
        for stack in self.stacks:
            if len(stack.varying):
                triangle = np.linalg.qr(np.diff(stack.deviations, axis=1).reshape(-1, len(stack.varying)), mode="r")
                changes.append(np.zeros((len(triangle), k)))
                changes[-1][:, stack.varying] = triangle / np.sqrt(len(stack.y))
        matrix = np.vstack(changes)
        matrix[np.abs(matrix) <= self.design.x_tolerance.max()] = 0
        gauges = self.space.gauge_columns
        order = np.argsort(~np.array(self.space.is_time_effect), kind="stable")
        order = order[~np.isin(order, gauges)]
        independent, null = split_columns(matrix, order, self.design.x_tolerance.max())
        return order[~independent[order]], null


def cell_arrays(design: Design, cell: Cell) -> tuple[Floats, Floats, Floats, Floats]:
    """A cell's outcomes, regressors, time dummies (shared by its units) and weights."""
    panel = design.panel
    n_regressors = panel.n_regressors
    weights = panel.weights[panel.unit[cell.rows[:, 0]]]
    regressors, dummies = design.x[:, :n_regressors][cell.rows], design.x[cell.rows[0], n_regressors:]
    return design.y[cell.rows], regressors, dummies, weights / weights.sum()


def single_quantile(design: Design, partition: Partition, level: float, center: bool) -> Formulation:
    """One coordinate a period.

    Any function of what is conditioned on may be added to all of a unit's residuals. Centring its regressors and
    subtracting its predicted effect keep their level from spreading a pooled cell's residuals. A predetermined pair
    may use only the earlier regressors.
    """
    panel, stacks = design.panel, []
    for number, cell in enumerate(partition.cells):
        y, x, dummies, weights = cell_arrays(design, cell)
        k = x.shape[2]
        if center and cell.predicted_effect is not None:
            y = y - cell.predicted_effect[:, None]
        if not center:
            x = x + design.x_origin[:k] / design.x_unit[:k]
        elif partition.predetermined:
            x, dummies = x - x[:, :1], dummies - dummies[:1]
        else:
            x, dummies = x - x.mean(axis=1, keepdims=True), dummies - dummies.mean(axis=0)
        slopes, deviations, varying = split_regressors(x, weights, design.x_tolerance[:k])
        width = y.shape[1]
        stack = Stack(
            cell=number,
            y=y,
            slopes=np.hstack([slopes, dummies]),
            deviations=deviations,
            varying=varying,
            weights=weights,
            levels=np.full(width, level),
            gauges=np.full(width, PLAIN),
            periods=np.arange(width),
            scale=design.scale,
            slack=cell.slack,
            centred=center,
        )
        stacks.append(stack)
    return Formulation(
        design, partition, Space.plain(panel.names, panel.is_time_effect, design.coefficient_units), stacks
    )
