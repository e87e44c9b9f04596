"""Cautions that apply to every method: on missing estimates, and on the clusters behind a slope."""

import numpy as np

from qpanel._typing import Bools
from qpanel.data.design import Design
from qpanel.data.panel import Panel
from qpanel.data.terms import short_name
from qpanel.estimates.errors.leverage import Leverages
from qpanel.estimates.methods.base import Caution
from qpanel.estimates.recipe import Recipe
from qpanel.wording import count, listed

# With fewer clusters behind a slope, errors that take no account of their number are too small.
_FEW_FOR_PLAIN_ERRORS = 20
# With fewer, even corrected ones rest on the clusters being alike.
_FEW_FOR_CORRECTED_ERRORS = 10


def on_missing_estimates(design: Design, recipe: Recipe, is_determined: Bools) -> list[Caution]:
    """Name the regressors that have no estimate, and say why."""
    panel = design.panel
    lacking = [j for j in range(panel.n_regressors) if not is_determined[j]]
    absorbed = [panel.names[j] for j in lacking if design.is_absorbed(j)]
    others = [panel.names[j] for j in lacking if not design.is_absorbed(j)]

    cautions = []
    if absorbed:
        text = (
            f"There is no estimate for {listed(absorbed, 8)}: the effects absorb each of them, "
            "alone or together with other regressors. They still serve as controls for the other "
            "slopes."
        )
        cautions.append(Caution(text + _remedy_for_combinations(design)))
    if others:
        where = "one of the jackknife's halves" if recipe.jackknife else "these data"
        text = (
            f"There is no estimate for {listed(others, 8)}, which {where} cannot tell from other "
            "columns."
        )
        cautions.append(Caution(text))
    return cautions


def _remedy_for_combinations(design: Design) -> str:
    """Name one column of each collinear combination. The others can stay."""
    combined: set[str] = set()
    for names in design.absorbed_names():
        if len(names) > 1:
            combined.update(names)
    left_out = [design.panel.names[j] for j in design.absorbed_columns]
    redundant = [name for name in left_out if name in combined]
    if not redundant:
        return ""
    return f" Without {', '.join(redundant)}, the rest of each combination gets an estimate."


def on_few_clusters(
    panel: Panel,
    leverages: Leverages,
    is_determined: Bools,
    *,
    are_corrected: bool,
    has_jackknife: bool,
) -> list[Caution]:
    """Name the slopes that rest on one cluster, or on few.

    `are_corrected` says whether the errors allow for the clusters' leverage and number.
    """
    noun = panel.independent_noun
    enough = _FEW_FOR_CORRECTED_ERRORS if are_corrected else _FEW_FOR_PLAIN_ERRORS
    alone = []
    few = []
    for j in np.flatnonzero(is_determined[: panel.n_regressors]):
        name = short_name(panel.names[j])
        # This is an effective count: so many equal clusters would give these degrees.
        n_clusters = round(leverages.degrees[j]) + 1
        if leverages.rests_on_one_cluster[j]:
            alone.append(name)
        elif n_clusters < enough:
            few.append(f"{name} ({count(n_clusters, noun)})")

    cautions = []
    if alone:
        text = (
            f"The slope of {listed(alone, 6)} rests on one {noun}, or on one comparison of two. "
            "Nothing shows how much that varies, so it has no standard error."
        )
        cautions.append(Caution(text))
    if few:
        consequence = "Their intervals and p-values allow for that, but are rough."
        if not are_corrected:
            consequence = (
                "Their standard errors may be much too small. Analytic ones with small_sample=True "
                "allow for that."
            )
        if has_jackknife:
            consequence += " With the jackknife, the half of the panel that has fewer counts."
        text = (
            f"Some slopes rest on few {noun}s, in an effective count by their shares in the "
            "estimate: "
            f"{listed(few, 6)}, of {count(panel.n_clusters, noun)} in all. {consequence}"
        )
        cautions.append(Caution(text))
    return cautions
