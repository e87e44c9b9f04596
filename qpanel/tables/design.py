"""A panel in standard units, and the directions that the unit effect absorbs."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from qpanel._typing import Bools, Floats, Ints
from qpanel.effects import Projection
from qpanel.tables.labels import combine, first_of_each
from qpanel.tables.panel import Panel
from qpanel.tables.scales import standardise
from qpanel.ties import BASE_TOLERANCE, tie_codes

_RANK_TOLERANCE = 1e-7  # wide enough for a combination whose columns were rounded in float32
_BLOCK = 5_000  # rows that are factorised at once, and so stay in the processor's cache


@dataclass(frozen=True)
class Scale:
    """How standard units relate to the outcome's: outcome = origin + unit * standard."""

    origin: float
    unit: float
    spread: float  # half the outcome's interquartile range, in standard units
    tolerance: float  # residuals this close, in standard units, are tied
    reach: float = math.inf  # larger shifts than this round by more than the tolerance


@dataclass(frozen=True, eq=False)
class Design:
    """Outcome and regressors less their medians, in the units of `scales.standardise`.

    All later steps work in these units, so that no tolerance depends on the user's.
    """

    panel: Panel
    y: Floats
    x: Floats
    scale: Scale
    x_origin: Floats
    x_unit: Floats
    x_tolerance: Floats
    independent: Bools  # a largest set of columns of which no combination is absorbed
    absorbed: Floats  # (coefficients, directions) in standard units
    _level_codes: dict[int, Ints] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, panel: Panel) -> "Design":
        k, followed = len(panel.names), panel.followed_rows
        x, x_origin, x_unit, x_noise = panel.x.copy(order="F"), np.zeros(k), np.ones(k), np.zeros(k)
        is_time, largest_moves, steep = np.array(panel.is_time_effect), np.ones(k), []
        for j in range(panel.n_regressors):
            column = standardise(panel.names[j], panel.x[:, j], followed, panel.population)
            x[:, j], x_origin[j], x_unit[j], x_noise[j] = column.values, column.origin, column.unit, column.rounding
            largest_moves[j] = max(column.largest_move, 1.0)
            if column.leverage > 1:
                steep.append((column.steep_rows(panel), column.leverage))
        outcome = standardise(panel.outcome, panel.y, followed, panel.population, steep)
        y = outcome.values
        # A regressor's rounding reaches a residual through its slope, which its largest move keeps small.
        slopes = np.minimum(max(outcome.size, 1.0) / largest_moves, 1.0)
        scale = Scale(
            origin=outcome.origin,
            unit=outcome.unit,
            spread=float(np.diff(np.quantile(y, [0.25, 0.75]))[0] / 2) or float(np.abs(y).mean()) or 1.0,
            tolerance=BASE_TOLERANCE + 4 * outcome.rounding + 16 * float((x_noise * slopes).max()),
            reach=outcome.reach,
        )
        x_tolerance = BASE_TOLERANCE + 4 * x_noise
        changes = _net_of_effects(panel, x, x_tolerance) if panel.effects else _condensed_changes(panel, x, x_tolerance)
        independent, absorbed = split_columns(changes, np.argsort(~is_time, kind="stable"), 4 * x_noise.max())
        return cls(panel, y, x, scale, x_origin, x_unit, x_tolerance, independent, absorbed)

    def with_panel(self, **changes: Any) -> "Design":
        """The same rows with other traits or clusters."""
        return replace(self, panel=replace(self.panel, **changes))

    def level_codes(self, column: int) -> Ints:
        """Ranks of a regressor's values, equal where they tie."""
        if column not in self._level_codes:
            self._level_codes[column] = tie_codes(self.x[:, column], self.x_tolerance[column]).astype(np.int32)
        return self._level_codes[column]

    @cached_property
    def moves(self) -> Floats:
        """(units, regressors) how far each regressor ranges within each unit; zero where that is only rounding."""
        k = self.panel.n_regressors
        ranges = self.panel.unit_ranges(self.x[:, :k])
        return np.where(ranges > self.x_tolerance[:k], ranges, 0.0)

    @property
    def key_columns(self) -> Ints:
        """The regressors that sort units into cells: neither time effects nor absorbed."""
        return np.flatnonzero(self.independent & ~np.array(self.panel.is_time_effect))

    @property
    def absorbed_columns(self) -> Ints:
        """For each absorbed direction, its one column that is not among the independent ones."""
        return np.nonzero(self.absorbed.T * ~self.independent)[1]

    @property
    def coefficient_units(self) -> Floats:
        """What one standard unit of each coefficient is in the user's units."""
        return self.scale.unit / self.x_unit

    def absorbed_names(self) -> list[list[str]]:
        """For each absorbed direction, the regressors in it."""
        return [[self.panel.names[j] for j in np.flatnonzero(direction)] for direction in self.absorbed.T]


def split_columns(matrix: Floats, order: Ints, noise: float = 0.0) -> tuple[Bools, Floats]:
    """Take columns in `order` while they are independent; also return a basis of the null space.

    The basis has one vector for each column left out, with a one in that column's place.
    """
    k = matrix.shape[1]
    triangle = _triangle(matrix)
    norms = np.linalg.norm(triangle, axis=0)
    independent, span, null = np.zeros(k, dtype=bool), np.zeros((len(triangle), 0)), []
    for j in order:
        rest = triangle[:, j] - span @ (span.T @ triangle[:, j])
        rest -= span @ (span.T @ rest)
        if np.linalg.norm(rest) > max(_RANK_TOLERANCE, noise) * norms[j]:
            independent[j], span = True, np.column_stack([span, rest / np.linalg.norm(rest)])
            continue
        direction = np.zeros(k)
        if independent.any() and norms[j]:
            direction[independent] = -np.linalg.lstsq(triangle[:, independent], triangle[:, j], rcond=None)[0]
            direction[np.abs(direction) * norms < max(_RANK_TOLERANCE, noise) * norms[j]] = 0
        direction[j] = 1
        null.append(direction)
    return independent, np.array(null).reshape(-1, k).T


def _triangle(matrix: Floats) -> Floats:
    """A matrix of at most as many rows as columns, with the same cross-products."""
    triangle: Any = np.zeros((0, matrix.shape[1]))
    for start in range(0, len(matrix), _BLOCK):
        triangle = np.linalg.qr(np.vstack([triangle, matrix[start : start + _BLOCK]]), mode="r")
    return triangle


def _net_of_effects(panel: Panel, x: Floats, tolerances: Floats) -> Floats:
    """The regressors less all effects; zero where those leave only rounding error."""
    assert panel.all_effects is not None
    moves = x - x[panel.starts][panel.unit]
    moves[np.abs(moves) <= tolerances] = 0.0
    net = Projection(panel.all_effects, np.ones(len(x))).residuals(moves.T).T
    return net * (np.linalg.norm(net, axis=0) > _RANK_TOLERANCE * np.linalg.norm(moves, axis=0))


def _condensed_changes(panel: Panel, x: Floats, tolerances: Floats) -> Floats:
    """Few rows with the cross-products of all changes from one of a unit's rows to the next.

    Changes between the same two periods share their time effects, so those enter once, with the mean change.
    """
    k, rows = panel.n_regressors, panel.followed_rows
    pair = combine(panel.period[rows], panel.period[rows + 1]) if k < x.shape[1] else np.zeros(len(rows), dtype=int)
    counts, examples = np.bincount(pair), rows[first_of_each(pair)]

    means, deviations = x[examples + 1] - x[examples], np.empty((k, len(rows)))
    for j in range(k):
        changes = np.diff(x[:, j])[rows]
        changes[np.abs(changes) <= tolerances[j]] = 0.0
        means[:, j] = np.bincount(pair, changes) / counts
        deviations[j] = changes - means[:, j][pair]
    spread = _triangle(deviations.T) if k else np.zeros((0, 0))
    return np.vstack([np.sqrt(counts)[:, None] * means, np.pad(spread, ((0, 0), (0, x.shape[1] - k)))])
