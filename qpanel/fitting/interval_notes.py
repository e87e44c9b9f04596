"""The sentences that go with a confidence set."""

import math

import numpy as np

from qpanel._typing import Bools
from qpanel.fitting.notes import count_movers
from qpanel.inference.procedures import Inference
from qpanel.records import Record
from qpanel.wording import count, listed


def describe(inference: Inference, confidence: Record, is_widened: Bools) -> list[str]:
    """Why some intervals are infinite or were widened, and last what the set rests on."""
    level, space = confidence.facts.level, confidence.bracket.space
    notes = _left_open(inference, confidence)
    if inference.is_thinned:
        notes.append(f"The {level} set leaves out some cells, to keep to time_limit. A higher limit may narrow it.")
    if is_widened.any():
        names = listed([name for name, ends in zip(space.names, is_widened, strict=True) if ends.any()])
        notes.append(f"The {level} set is widened to hold the estimate of {names}, which its inequalities would cut.")
    return [*notes, _method(inference, confidence)]


def _method(inference: Inference, confidence: Record) -> str:
    facts, kinds = confidence.facts, inference.inequalities
    if not kinds:
        return f"The {facts.level} set ({inference.method}) excludes nothing, since no cell is large enough."
    methods = ["Student's t"] if inference.students else []
    if inference.problem.screens:
        methods.append(inference.method)
    clustered = f", clustered by {facts.cluster}" if facts.cluster else ""
    return f"The {facts.level} set ({' and '.join(methods)}{clustered}) rests on {' and '.join(kinds)} inequalities."


def _left_open(inference: Inference, confidence: Record) -> list[str]:
    """The regressors that the effect does not absorb, and whose intervals are infinite for want of movers."""
    design, facts, space = inference.formulation.design, confidence.facts, confidence.bracket.space
    panel, parts = design.panel, []
    is_open = (confidence.ends[["lower_status", "upper_status"]] == "unbounded").any(axis=1)
    for j, name in enumerate(panel.names[: panel.n_regressors]):
        coefficients = [f"{block}[{name}]" for block in space.blocks] or [name]
        if is_open[coefficients].any() and not design.absorbed[j].any():
            parts.append(f"{name} ({_support(inference, j)})")
    if not parts or facts.alpha is None:
        return []
    tail = min(min(facts.quantiles), 1 - max(facts.quantiles))
    least = math.ceil(math.log(inference.share_of(facts.alpha) / 2) / math.log(1 - tail))
    return [
        f"The {facts.level} interval is infinite for {listed(parts, 12)}. Too few {panel.independent_noun}s share each "
        f"move: they could all lie on one side of the quantile by chance. That takes {least} or more of equal weight "
        "to rule out, and more with each cell and regressor."
    ]


def _support(inference: Inference, j: int) -> str:
    """How many units and clusters stand behind regressor `j`."""
    design = inference.formulation.design
    panel, words = design.panel, count(count_movers(design, j), "mover")
    if panel.clusters is not None:
        words += f" in {count(len(np.unique(panel.clusters.codes[design.moves[:, j] > 0])), 'cluster')}"
    for student in inference.students[:1]:
        (size,) = student.effective_clusters[student.inequalities.contrasts.isolates == j]
        words += f", which count as {size:.1f} {panel.independent_noun}s"
    return words
