"""Bounds whose width comes largely from one unit."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from qpanel._typing import Floats
from qpanel.criteria.linear import Inequalities
from qpanel.data.columns import plain
from qpanel.fitting.target import Target
from qpanel.records import Record
from qpanel.wording import listed

_NOTE_START = "One unit supplies much of a bound's width"
_HEAVY_SHARE = 0.25  # five times what the weights let an ordinary unit have
_NEARLY_BINDS = 0.1  # of the width; further out, cells set the bound and the unit does not matter


def _heavy_units(target: Target, record: Record) -> list[tuple[str, str, float]]:
    """For each regressor that has one: its name, the unit, and that unit's share of the shortfall bound's width."""
    found = []
    is_one_estimate = record.facts.alpha is None and len(record.facts.quantiles) == 1
    for inequalities in target.inequalities[:1] if is_one_estimate else ():
        design, isolates = inequalities.design, inequalities.contrasts.isolates
        solved = inequalities.at_slack(target.slack)
        pay = inequalities.pay(solved.errors)
        for number in np.flatnonzero((isolates >= 0) & (isolates < design.panel.n_regressors)).tolist():
            j, sides = isolates[number], [number, number + len(isolates)]
            by_unit = np.add(*(np.bincount(*inequalities.terms(side, *pay), design.panel.n_units) for side in sides))
            share = np.max(by_unit) / max(np.sum(by_unit), design.scale.tolerance)
            if share >= _HEAVY_SHARE and _binds(inequalities, solved.rows.bounds[sides], number, record):
                found.append((design.panel.names[j], plain(design.panel.entities[np.argmax(by_unit)]), float(share)))
    return found


def with_note(target: Target, record: Record, *, named: bool) -> Record:
    """The record with a note on such units, in place of any that it has. The one that a file stores names none."""
    by_unit = defaultdict(list)
    for name, unit, share in _heavy_units(target, record):
        by_unit[unit].append(f"{name} ({share:.0%})")
    if not by_unit:
        return record
    parts = [(f"unit {unit} for " if named else "") + listed(names, 8) for unit, names in by_unit.items()]
    note = f"{_NOTE_START}: {'; '.join(parts)}. The bounds are valid, but look for an outlier."
    others = [other for other in record.facts.notes if not other.startswith(_NOTE_START)]
    return replace(record, facts=replace(record.facts, notes=[note, *others]))


def _binds(inequalities: Inequalities, bounds: Floats, number: int, record: Record) -> bool:
    """Whether an end of the set is near the contrast's own."""
    j = inequalities.contrasts.isolates[number]
    upper, lower = bounds * [1, -1] / inequalities.normals[number, j] * inequalities.design.coefficient_units[j]
    ends = record.ends.iloc[j, :2].to_numpy(dtype=float)
    return bool((np.abs(ends - [lower, upper]) <= _NEARLY_BINDS * np.ptp(ends)).any() and np.isfinite(ends).all())
