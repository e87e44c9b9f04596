"""The plain sentences under a summary's table."""

import math
from collections import Counter

import numpy as np

from qpanel.data.cells import Partition
from qpanel.data.design import Design
from qpanel.search.target import Target

_KINDS = {
    "path": "exact regressor path{s}",
    "change": "pooled by the change between two periods",
    "levels": "pooled by the regressors of two periods",
    "bin": "bin{s} of continuous regressors",
    "history": "of the history up to a pair's earlier period",
    "earlier": "pooled by a pair's earlier regressors",
    "own": "of your own",
}


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listed(names: list[str] | tuple[str, ...], most: int = 4) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def is_sharp(target: Target) -> bool:
    """Sharp needs a complete criterion on exact paths, with no unit left out."""
    formulation = target.formulation
    complete = all(target.criterion.is_complete(stack) for stack in formulation.stacks)
    return complete and formulation.partition.exact and target.slack == 0 and target.problem is not None


def warnings_for(target: Target) -> list[str]:
    """What a user must hear even without reading the summary."""
    formulation = target.formulation
    design, found = formulation.design, []
    for names in design.absorbed_names():
        if len(names) == 1:
            found.append(
                f"{names[0]!r} never changes within a unit, so the unit effect absorbs it and the data do not bound "
                "its coefficient. To use a time-invariant trait, pass it as condition_on=."
            )
        else:
            found.append(
                f"A combination of {listed([repr(name) for name in names], 12)} never changes within a unit, so "
                "the unit effect absorbs it and the data do not bound those coefficients one by one. Drop one of them."
            )
    families = max(len(formulation.space.blocks), 1)
    absorbed = {name for names in design.absorbed_names() for name in names}
    if len(formulation.idle) > design.absorbed.shape[1] * families:
        names = list(dict.fromkeys(name for group in formulation.idle for name in group if name not in absorbed))
        found.append(
            f"The cells do not tell {listed(names or list(absorbed))} apart from the rest, so the bounds are infinite: "
            "too few units share each change. Try Cells(min_size=...) or Cells(continuous=...)."
        )
    return found + (list(formulation.partition.notes) if formulation.partition.toy else [])


def describe_fit(target: Target) -> list[str]:
    """Cells, data left out, and what could be tighter."""
    formulation = target.formulation
    panel, partition = formulation.design.panel, formulation.partition
    left_out = [
        f"{count(number, noun)} {reason}"
        for number, noun, reason in (
            (panel.dropped_rows, "row", "dropped for missing values"),
            (panel.single_units, "unit", "seen once"),
            (panel.weightless_units, "unit", "of zero weight"),
        )
        if number
    ]
    notes = [_describe_cells(partition), *([f"Left out: {'; '.join(left_out)}."] if left_out else [])]
    if panel.trait_labels != ("",):
        notes[0] += f" Traits split them into {count(len(panel.trait_labels), 'group')}."
    if np.ptp(panel.weights) and not panel.population:
        effective = panel.weights.sum() ** 2 / (panel.weights @ panel.weights)
        notes.append(f"Units are weighted, and are about as precise as {effective:,.0f} of equal weight.")
    if len(panel.y) < panel.n_units * len(panel.periods):
        notes.append("The panel is unbalanced: the restriction is assumed to hold given who is observed when.")
    if partition.predetermined:
        notes.append("Regressors are predetermined: a pair of periods is conditioned on its earlier history only.")
    notes += [note for note in partition.notes if not partition.toy]
    return notes + warnings_for(target) + target.criterion.notes(formulation)


def describe_kind(target: Target) -> list[str]:
    if target.problem is None:
        return [
            "The set is sampled, not certified: its ends are points that the criterion accepted, and it may have "
            "other parts or holes. Whether it holds the sharp set depends on the criterion."
        ]
    if is_sharp(target):
        return []
    formulation, reasons = target.formulation, []
    if not all(target.criterion.is_complete(stack) for stack in formulation.stacks):
        tighter = "Pairwise()" if formulation.partition.predetermined else "FiniteDual()"
        if not formulation.space.blocks or "FiniteDual" not in target.criterion.describe():
            reasons.append(f"the criterion is a relaxation ({tighter} can be tighter)")
    partition = formulation.partition
    if not partition.exact and not partition.unused_units and all(cell.kind == "path" for cell in partition.cells):
        reasons.append("the cells ignore absorbed regressors (condition_on= or cells='paths' would use them)")
    elif not partition.exact:
        reasons.append("the cells are not all exact paths (smaller cells can be tighter, and noisier)")
    if target.slack:
        reasons.append(f"up to {100 * target.slack:.3g}% of each cell may misfit")
    return [f"The set is outer because {' and '.join(reasons)}."]


def describe_empty(
    target: Target, cells: list[str], least_slack: float, has_region: bool, within_pairs: bool
) -> list[str]:
    design, panel = target.formulation.design, target.formulation.design.panel
    smallest = min(len(cell.rows) for cell in target.formulation.partition.cells)
    if smallest < 20 and not panel.population:
        cause = f"noise in cells as small as {count(smallest, 'unit')}; use cells='auto' or a larger sample"
    elif has_region:
        cause = "the region, if the set is not empty without it"
    elif not any(panel.is_time_effect) and _trends(design):
        cause = "a trend in the outcome, which units with unchanging regressors cannot fit; add TimeEffects"
    elif panel.population:
        cause = "that this law does not satisfy the model"
    else:
        cause = "sampling noise, or a model that does not hold" + "; specification_test() tells which" * within_pairs
    remedy = f"slack={math.ceil(least_slack * 1e4 - 1e-6) / 1e4:g} is about the least that fits."
    conflict = f" Cells in conflict: {listed([f'[{cell}]' for cell in cells])}." if cells else ""
    found = [f"The set is empty.{conflict} {remedy if least_slack < 1 else 'No slack below 1 was found to fit.'}"]
    found.append(f"The likely cause is {cause}.")
    if not within_pairs and not panel.population:
        found.append(
            "The pairwise inequalities show no conflict, so the 95% set and specification_test() cannot see this one."
        )
    return found


def _trends(design: Design) -> bool:
    """Whether, into some period, far more outcomes move one way than the other."""
    panel = design.panel
    later = np.flatnonzero(panel.unit[1:] == panel.unit[:-1]) + 1
    moves = np.sign(design.y[later] - design.y[later - 1])
    balance, moved = (np.bincount(panel.period[later], values) for values in (moves, np.abs(moves)))
    return bool((np.abs(balance) > np.minimum(4 * np.sqrt(moved), 0.75 * moved)).any())


def _describe_cells(partition: Partition) -> str:
    kinds = Counter(cell.kind for cell in partition.cells)
    parts = [f"{number:,} {_KINDS[kind].format(s='s' * (number != 1))}" for kind, number in kinds.items()]
    unused = f"{count(partition.unused_units, 'unit')} in no cell" if partition.unused_units else "every unit is used"
    return f"Cells: {'; '.join(parts)}; {unused}."
