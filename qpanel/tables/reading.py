"""From a table and an equation to a `Panel`."""

import numpy as np
import pandas as pd

from qpanel import arguments, limits
from qpanel._typing import Bools, Floats, Ints
from qpanel.errors import InputError
from qpanel.tables.columns import as_numbers, is_missing, plain
from qpanel.tables.formula import Equation, refuse_large_design
from qpanel.tables.labels import encode_groups, encode_periods
from qpanel.tables.panel import Panel
from qpanel.tables.source import Groups, Source, read_groups
from qpanel.tables.spellings import refuse_missing_marks, refuse_two_spellings
from qpanel.tables.table import LONG_FORM, Names, Table, as_names
from qpanel.tables.traits import Trait


def read_panel(
    table: Table, equation: Equation, *, weights: Names | None, traits: Groups | None, missing: str, population: bool
) -> tuple[Panel, Source]:
    """Check the table and turn it into arrays."""
    arguments.choice(missing, "missing", ("drop", "raise"))
    if pd.api.types.is_list_like(weights):
        raise InputError("weights must name one column of the table. Add the weights to the table first.")
    used = equation.columns(table)
    used += [str(table.column(name, "weights").name) for name in as_names(weights)]
    gaps = {name: is_missing(table.frame[name]) for name in [*used, *table.entity, table.time]}
    columns, trait_columns = list(gaps), read_groups(table, traits, "condition_on")
    for column in trait_columns:
        used.append(str(column.name))
        gaps[used[-1]] = gaps.get(used[-1], False) | is_missing(column)

    rows = _labelled_rows(table, gaps, used)
    unit, entities = encode_groups([table.frame[name].iloc[rows] for name in table.entity])
    period, periods, order_doubt = encode_periods(table.frame[table.time].iloc[rows])
    order = np.argsort(unit * len(periods) + period, kind="stable")
    rows, unit, period = rows[order], unit[order], period[order]
    for labels in (entities, periods):
        refuse_missing_marks(labels)
    refuse_two_spellings(entities, unit, period, are_periods=False)
    refuse_two_spellings(periods, period, unit, are_periods=True)
    _refuse_duplicates(table, unit, period, entities, periods)

    def locate(position: int) -> str:
        return f"unit {plain(entities[unit[position]])} in period {plain(periods[period[position]])}"

    keep = np.ones(len(rows), dtype=bool)
    for name in used:
        holes = gaps[name][rows]
        if holes.all() or (missing == "raise" and holes.any()):
            raise InputError(
                f"The column {name!r} is missing in {holes.sum():,} of {len(rows):,} rows, first for "
                f"{locate(int(holes.argmax()))}. Fill them"
                + ("." if holes.all() else ", or pass missing='drop' to leave those rows out.")
            )
        keep &= ~holes
    dropped_rows = int((~keep).sum())
    mass = _read_weights(Source(table, rows[keep], unit[keep], entities), as_names(weights))
    lengths = np.bincount(unit[keep], minlength=len(entities))
    kept_units = (lengths > 1) & (mass > 0)
    _refuse_shape(table, lengths[mass > 0], len(periods), dropped_rows)
    keep &= kept_units[unit]
    rows, unit, entities = rows[keep], (np.cumsum(kept_units) - 1)[unit[keep]], entities[kept_units]
    period, seen = pd.factorize(period[keep], sort=True)
    periods = periods[seen]

    outcome, regressors, time_effects = equation.evaluate(table, table.frame[columns].iloc[rows], unit)
    for name, column in [(outcome.name, outcome), *regressors.items()]:
        bad = ~np.isfinite(column.to_numpy())
        if bad.any():
            value = column.iloc[bad.argmax()]
            raise InputError(
                f"{name!r} is {'undefined' if np.isnan(value) else 'infinite'} ({value}) in {bad.sum():,} rows, "
                f"first for {locate(int(bad.argmax()))}. Logs of zero or less and division by zero do this. "
                "Drop those rows, or set the value behind them to NaN."
            )
    dummies = [f"{table.time}[T.{plain(label)}]" for label in periods[1:]] if time_effects else []
    x = _with_time_effects(regressors, period, len(dummies), table.time)
    source = Source(table, rows, unit, entities)
    _refuse_repeated_names([*regressors.columns, *dummies])
    y, mass = outcome.to_numpy(copy=True), mass[kept_units]
    for array in (y, x, unit, period, mass):
        array.setflags(write=False)
    panel = Panel(
        y=y,
        x=x,
        unit=unit,
        period=period,
        weights=mass,
        outcome=str(outcome.name),
        names=(*regressors.columns, *dummies),
        is_time_effect=(False,) * regressors.shape[1] + (True,) * len(dummies),
        entities=entities,
        periods=periods,
        traits=tuple(Trait.of(column) for column in source.one_a_unit(trait_columns, "condition_on")),
        order_doubt=order_doubt,
        population=population,
        dropped_rows=dropped_rows,
        single_units=int((lengths == 1).sum()),
        weightless_units=int(((lengths > 1) & ~kept_units).sum()),
    )
    return panel, source


def _labelled_rows(table: Table, gaps: dict[str, Bools], used: list[str]) -> Ints:
    """Positions of the rows with both labels; others must be empty."""
    keys = [*table.entity, table.time]
    holds_data = np.logical_or.reduce([~gaps[name] for name in used if name not in keys] or [gaps[keys[0]] & False])
    for name in keys:
        orphans = gaps[name] & holds_data
        if orphans.any():
            raise InputError(
                f"The {'time' if name == table.time else 'entity'} column {name!r} is missing in "
                f"{orphans.sum():,} rows that hold data, first at position {orphans.argmax()}. Fill the labels "
                "(merged spreadsheet cells need .ffill()) or drop those rows."
            )
    rows = np.flatnonzero(~np.logical_or.reduce([gaps[name] for name in keys]))
    if not len(rows):
        raise InputError(f"No row has both {keys[0]!r} and {table.time!r}. Check how the table was read.")
    return rows


def _refuse_duplicates(table: Table, unit: Ints, period: Ints, entities: pd.Index, periods: pd.Index) -> None:
    repeats = np.flatnonzero((unit[1:] == unit[:-1]) & (period[1:] == period[:-1]))
    if len(repeats):
        keys = dict.fromkeys(f"({plain(entities[unit[i]])}, {plain(periods[period[i]])})" for i in repeats[:50])
        raise InputError(
            f"{len(repeats):,} rows duplicate another's ({', '.join(table.entity)}, {table.time}), such as "
            f"{', '.join(list(keys)[:3])}. Drop or aggregate them, or pass several columns as entity=."
        )


def _refuse_repeated_names(names: list[str]) -> None:
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"Two coefficients would both be called {name!r}. Rename the column of that name.")


def _read_weights(source: Source, names: list[str]) -> Floats:
    mass = np.ones(len(source.entities))
    for name in names:
        column = source.table.frame[name].iloc[source.rows]
        values = as_numbers(column, "weights column")
        bad = ~np.isfinite(values) | (values < 0)
        if bad.any():
            raise InputError(
                f"The weights column {name!r} must be finite and not negative, but unit "
                f"{plain(source.entities[source.unit[bad.argmax()]])} has {plain(values[bad.argmax()])}. "
                "Correct it or drop the unit."
            )
        source.refuse_varying(column, values, "weights")
        if len(values) and not values.any():
            raise InputError(f"The weights in {name!r} are all zero. Give some unit a positive weight.")
        mass[source.unit] = values
    return mass


def _refuse_shape(table: Table, lengths: Ints, n_periods: int, dropped_rows: int) -> None:
    longest = int(lengths.max(initial=0))
    if longest < 2:
        cause = f"Check entity= and time=; if the table is wide: {LONG_FORM}"
        if dropped_rows:
            cause = f"{dropped_rows:,} rows were dropped for missing values; fill them or use other columns."
        raise InputError(
            f"The model needs at least two periods for some unit, but {table.time!r} has {n_periods:,} distinct "
            f"{'value' if n_periods == 1 else 'values'} and no {', '.join(table.entity)!r} is seen twice. {cause}"
        )
    if longest > limits.MAX_PERIODS_PER_UNIT:
        raise InputError(
            f"Units have up to {longest:,} periods; the limits are {limits.MAX_PERIODS_PER_UNIT} periods a unit. The "
            "method is for short panels: check that entity= and time= are not swapped, or keep fewer periods."
        )


def _with_time_effects(regressors: pd.DataFrame, period: Ints, n_dummies: int, time: str) -> Floats:
    width = regressors.shape[1]
    if width + n_dummies == 0:
        raise InputError("The model has no regressor. Name at least one, or add TimeEffects.")
    cause = f"{n_dummies:,} are time effects: coarsen {time!r} or leave them out." if n_dummies else "Use fewer."
    refuse_large_design(len(period), width, cause, time_effects=n_dummies)
    x = np.zeros((len(period), width + n_dummies))
    for j in range(width):
        x[:, j] = regressors.iloc[:, j]
    if n_dummies:
        later = np.flatnonzero(period)
        x[later, width + period[later] - 1] = 1
    return x
