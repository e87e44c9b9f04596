"""A panel in standard units, and the directions that the unit effect absorbs."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from qpanel import threads
from qpanel._typing import Bools, Floats, Ints
from qpanel.data.labels import combine, first_of_each
from qpanel.data.panel import Panel
from qpanel.data.scales import standardise, storage_error
from qpanel.regression.collinearity import (
    ENTANGLED,
    ColumnSplit,
    Precision,
    changed_columns,
    in_basis,
    qr_triangle,
    split_columns,
)
from qpanel.regression.effects import Projection
from qpanel.regression.least_squares import Columns
from qpanel.ties import BASE_TOLERANCE, EPS, tie_codes

_TERMS = 4  # rounded values in a comparison of two changes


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
    x_tolerance: Floats  # two values of a column this close are tied
    x_error: Floats  # how far a stored value may lie from the one that was meant
    split: ColumnSplit  # of the user's columns, in standard units
    absorbed: Floats  # (columns of `x`, directions) that the effects absorb
    # The user's coefficients are `coefficient_units * (basis @ slopes of x)`.
    coefficient_units: Floats
    basis: Floats
    _value_codes: dict[int, Ints] = field(default_factory=dict, repr=False)

    @classmethod
    @threads.one_thread()
    def of(cls, panel: Panel) -> "Design":
        """Put each column in standard units, set the tolerances, and find what is absorbed."""
        n_columns = len(panel.names)
        x = panel.x.copy(order="F")
        x_origin = np.zeros(n_columns)
        x_unit = np.ones(n_columns)
        x_error = np.zeros(n_columns)
        x_rounding = np.zeros(n_columns)
        largest_moves = np.ones(n_columns)
        # For each regressor that moves extremely far in some units: their rows, and its leverage.
        steep = []
        for j, name in enumerate(panel.names[: panel.n_regressors]):
            column = standardise(name, panel.x[:, j], panel.followed_rows, panel.population)
            x[:, j] = column.values
            x_origin[j] = column.origin
            x_unit[j] = column.unit
            x_error[j] = storage_error(panel.x[:, j]) / column.unit
            x_rounding[j] = column.rounding
            largest_moves[j] = max(column.largest_move, 1.0)
            if column.leverage > 1:
                steep.append((column.steep_rows(panel), column.leverage))

        outcome = standardise(panel.outcome, panel.y, panel.followed_rows, panel.population, steep)
        # A regressor's rounding reaches a residual through its slope. Large moves keep it small.
        largest_slopes = np.minimum(max(outcome.size, 1.0) / largest_moves, 1.0)
        index_rounding = float((x_rounding * largest_slopes).max())
        scale = Scale(
            origin=outcome.origin,
            unit=outcome.unit,
            spread=_spread(outcome.values),
            tolerance=BASE_TOLERANCE + _TERMS * outcome.rounding + _TERMS**2 * index_rounding,
            reach=outcome.reach,
        )

        x_tolerance = BASE_TOLERANCE + _TERMS * x_rounding
        split = _split(panel, x, x_tolerance, x_error, np.abs(x_origin) / x_unit)
        return cls(
            panel=panel,
            y=outcome.values,
            x=x,
            scale=scale,
            x_origin=x_origin,
            x_unit=x_unit,
            x_tolerance=x_tolerance,
            x_error=x_error,
            split=split,
            absorbed=split.null,
            coefficient_units=scale.unit / x_unit,
            basis=np.eye(n_columns),
        )

    def entangled_columns(self) -> Bools:
        """Mark the columns whose slopes may be large and cancel one another.

        The time effects of a long panel nearly span each other, which does no harm by itself.
        """
        is_entangled = self.split.own_shares < ENTANGLED
        has_regressor = is_entangled[: self.panel.n_regressors].any()
        if has_regressor or len(changed_columns(self.split.basis)):
            return is_entangled
        return np.zeros_like(is_entangled)

    @property
    def well_conditioned(self) -> "Design":
        """The same model, in the basis in which the bounds are worked out."""
        # A design that cached itself would hold its arrays until Python next looks for cycles.
        return self._disentangled or self

    @cached_property
    @threads.one_thread()
    def _disentangled(self) -> "Design | None":
        """Each column that others nearly span gives way to what they leave of it, if any does."""
        panel = self.panel
        basis = self.split.basis
        changed = changed_columns(basis)
        is_entangled = self.entangled_columns()
        if not is_entangled.any():
            return None
        x = in_basis(self.x, basis)
        if panel.effects:
            # A part in the absorbed effects matters only to the prediction. A huge one spoils that.
            is_entangled[list(panel.predetermined)] = False  # a projection reads later periods
            x[:, is_entangled] = self._less_absorbed_regressors(x[:, is_entangled])
            exogenous = np.setdiff1d(changed, panel.predetermined)
            x[:, exogenous] = _net_if_swamped(panel, x[:, exogenous])
        x_tolerance = self.x_tolerance.copy()
        x_tolerance[changed] += _TERMS * EPS * np.abs(x[:, changed]).max(axis=0)
        sizes = np.abs(basis).max(axis=1)
        return replace(
            self,
            x=x,
            x_origin=(self.x_origin / self.x_unit) @ basis * self.x_unit,
            x_tolerance=x_tolerance,
            absorbed=self.split.null_in_basis(),
            coefficient_units=self.coefficient_units * sizes,
            basis=basis / sizes[:, None],
            _value_codes={},
        )

    def _less_absorbed_regressors(self, columns: Floats) -> Floats:
        """The columns, less their regression on the combinations that the effects absorb."""
        absorbed = self.x @ self.split.null
        absorbed_moves = _moves_from_first_row(self.panel, absorbed, self.x_tolerance.max())
        lengths = np.linalg.norm(absorbed_moves, axis=0)
        lengths[lengths == 0] = np.inf
        moves = _moves_from_first_row(self.panel, columns, 0.0)
        slopes = np.linalg.lstsq(absorbed_moves / lengths, moves, rcond=None)[0]
        return columns - (absorbed / lengths) @ slopes

    def with_panel(self, **changes: Any) -> "Design":
        """Return the same rows with other traits or clusters."""
        return replace(self, panel=replace(self.panel, **changes))

    def value_codes(self, column: int) -> Ints:
        """Ranks of a regressor's values, equal where they tie."""
        if column not in self._value_codes:
            self._value_codes[column] = tie_codes(
                self.x[:, column], self.x_tolerance[column]
            ).astype(np.int32)
        return self._value_codes[column]

    @cached_property
    def moves(self) -> Floats:
        """How far each regressor ranges within each unit; zero where that is only rounding."""
        n_regressors = self.panel.n_regressors
        ranges = self.panel.unit_ranges(self.x[:, :n_regressors])
        return np.where(ranges > self.x_tolerance[:n_regressors], ranges, 0.0)

    @property
    def key_columns(self) -> Ints:
        """The regressors that sort units into cells: neither time effects nor absorbed."""
        return np.flatnonzero(self.independent & ~np.array(self.panel.is_time_effect))

    @property
    def absorbed_columns(self) -> Ints:
        """For each absorbed direction, its one column that is not among the independent ones."""
        return np.nonzero(self.split.null.T * ~self.independent)[1]

    @property
    def independent(self) -> Bools:
        """A largest set of columns of which no combination is absorbed."""
        return self.split.independent

    def is_absorbed(self, coefficient: int) -> bool:
        """Whether the effects absorb the user's column, alone or together with others."""
        return bool(self.split.null[coefficient].any())

    def absorbed_names(self) -> list[list[str]]:
        """For each absorbed direction, the regressors in it."""
        return [
            [self.panel.names[j] for j in np.flatnonzero(direction)]
            for direction in self.split.null.T
        ]


def independent_columns(design: Design) -> Columns:
    """The design's independent columns, for a regression.

    Regressors are centred within the unit, so that a large value rounds no small move.
    """
    panel = design.panel
    x = np.empty((len(panel.y), len(design.key_columns)), order="F")
    for place, j in enumerate(design.key_columns):
        column = design.x[:, j]
        unit_moves = design.moves[:, j] > 0
        x[:, place] = (column - panel.row_unit_means(column)) * unit_moves[panel.unit]

    has_effect = np.zeros(len(panel.periods), dtype=bool)
    has_effect[1 : 1 + sum(panel.is_time_effect)] = design.independent[panel.n_regressors :]
    n_effects = int(has_effect.sum())
    code_of_period = np.where(has_effect, np.cumsum(has_effect) - 1, n_effects)
    return Columns(x, panel.unit, code_of_period[panel.period], n_effects, panel.all_effects)


def _spread(values: Floats) -> float:
    """Half the interquartile range; or, where that is zero, a spread that is not."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    if upper > lower:
        return float(upper - lower) / 2
    if values.any():
        return float(np.abs(values).mean())
    return 1.0


def _split(
    panel: Panel, x: Floats, tolerances: Floats, errors: Floats, offsets: Floats
) -> ColumnSplit:
    """Split the columns by their moves within units, net of any absorbed effects.

    `errors` and `offsets` are those of one row.
    """
    if panel.effects:
        moves = _moves_from_first_row(panel, x, tolerances)
        lengths = np.linalg.norm(moves, axis=0)
        matrix = _net_of_effects(panel, moves)
    else:
        matrix = _condensed_changes(panel, x, tolerances)
        lengths = np.linalg.norm(matrix, axis=0)
    root_of_rows = math.sqrt(len(panel.followed_rows))
    precision = Precision(list(panel.names), lengths, root_of_rows * errors, root_of_rows * offsets)
    # A column is combined only with earlier ones, and nothing predetermined may enter one that is
    # strictly exogenous.
    is_predetermined = np.isin(np.arange(len(panel.names)), panel.predetermined)
    order = np.lexsort((is_predetermined, ~np.array(panel.is_time_effect)))
    return split_columns(matrix, order, precision)


def _moves_from_first_row(panel: Panel, x: Floats, tolerances: Floats | float) -> Floats:
    """Return each row less its unit's first. A column that stays within its tolerance is zero."""
    moves = x - x[panel.starts][panel.unit]
    return moves * (np.abs(moves).max(axis=0) > tolerances)


def _net_of_effects(panel: Panel, columns: Floats) -> Floats:
    assert panel.all_effects is not None
    return Projection(panel.all_effects, np.ones(len(columns))).exact_residuals(columns.T).T


def _net_if_swamped(panel: Panel, columns: Floats) -> Floats:
    """Replace a column by what the effects leave of it, if that is a small part of its moves."""
    net = _net_of_effects(panel, columns)
    moves = _moves_from_first_row(panel, columns, 0.0)
    is_swamped = np.linalg.norm(net, axis=0) < ENTANGLED * np.linalg.norm(moves, axis=0)
    return np.where(is_swamped, net, columns)


def _condensed_changes(panel: Panel, x: Floats, tolerances: Floats) -> Floats:
    """Few rows with the cross-products of all changes from one of a unit's rows to the next.

    Changes between the same two periods share their time effects, so those enter once, with the
    mean change. The deviations from that mean enter through their QR triangle.
    """
    n_regressors = panel.n_regressors
    n_time_effects = x.shape[1] - n_regressors
    rows = panel.followed_rows
    pair = np.zeros(len(rows), dtype=int)
    if n_time_effects:
        pair = combine(panel.period[rows], panel.period[rows + 1])
    counts = np.bincount(pair)
    examples = rows[first_of_each(pair)]

    means = x[examples + 1] - x[examples]
    means[:, :n_regressors] = 0.0
    deviations = np.zeros((n_regressors, len(rows)))
    for j in range(n_regressors):
        changes = np.diff(x[:, j])[rows]
        if np.abs(changes).max() <= tolerances[j]:
            continue
        for _ in range(2):  # the second pass removes the rounding error of the first's long sums
            step = np.bincount(pair, changes) / counts
            means[:, j] += step
            changes -= step[pair]
        deviations[j] = changes

    between = np.sqrt(counts)[:, None] * means
    if not n_regressors:
        return between
    within = np.pad(qr_triangle(deviations.T), ((0, 0), (0, n_time_effects)))
    return np.vstack([between, within])
