"""From a search's answer, in standard units and cell numbers, to a record in the user's terms."""

from dataclasses import replace

import numpy as np
import pandas as pd

from qpanel.data.columns import plain
from qpanel.fitting.linear_certificate import ALL_UNITS
from qpanel.fitting.target import Target
from qpanel.records import END_COLUMNS, Facts, Record
from qpanel.search.answer import Answer
from qpanel.sets.space import in_units


def record_of(facts: Facts, target: Target, answer: Answer) -> Record:
    cells = _cells_table(target, set(answer.cells))
    return Record(replace(facts, status=answer.status), answer.bracket, _ends_table(answer), cells)


def _ends_table(answer: Answer) -> pd.DataFrame:
    space = answer.bracket.space
    rows = [
        (*(in_units(value, unit) for value in bounds.values), *bounds.end_statuses)
        for bounds, unit in zip(answer.bounds, space.units, strict=True)
    ]
    return pd.DataFrame(rows, pd.Index(space.names, name="coefficient"), [*END_COLUMNS, "lower_status", "upper_status"])


def _cells_table(target: Target, binding: set[int]) -> pd.DataFrame:
    """Without cells, one row stands for `Shortfall`."""
    panel, cells = target.formulation.design.panel, target.formulation.partition.cells
    names, total = [plain(label) for label in panel.periods], panel.weights.sum()
    members = [panel.unit[cell.rows[:, 0]] for cell in cells] or [np.arange(panel.n_units)]
    table = pd.DataFrame(
        {
            "cell": [cell.label for cell in cells] or [ALL_UNITS],
            "kind": [cell.kind for cell in cells] or ["shortfall"],
            "periods": [", ".join(names[t] for t in panel.period[cell.rows[0]]) for cell in cells]
            or [", ".join(names)],
            "size": [len(units) for units in members],
            "share": [panel.weights[units].sum() / total for units in members],
            "binds": [number in binding for number in range(len(cells))] or [True],
        }
    )
    if panel.clusters is not None:
        table["clusters"] = [len(np.unique(panel.clusters.codes[units])) for units in members]
    return table
