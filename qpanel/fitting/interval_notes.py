"""The sentences that go with a confidence set."""

import math
from dataclasses import replace

import numpy as np

from qpanel._typing import Bools
from qpanel.fitting.notes import count_movers
from qpanel.inference.procedures import Inference
from qpanel.records import Facts, Record
from qpanel.tables.terms import short_name
from qpanel.wording import count, listed


def described(inference: Inference, confidence: Record, is_widened: Bools) -> Facts:
    """The set's facts, with why some intervals are infinite or were widened, and what it rests on."""
    level, space = confidence.facts.level, confidence.bracket.space
    notes, ignoring = _left_open(inference, confidence), _ignoring_bound(inference, confidence)
    if ignoring:
        notes.append(
            f"The {level} interval gains little or nothing from max_correlation for {', '.join(ignoring)}: too few "
            f"{inference.formulation.design.panel.independent_noun}s supply the large moves. A lower bound needs fewer."
        )
    if inference.is_thinned:
        notes.append(f"The {level} set leaves out some pairs of periods, as there are too many. It is valid.")
    if relaxation := confidence.facts.relaxation:
        notes.append(
            f"The {level} set allows for noise only after relaxing the sample's inequalities, which conflict, by the "
            f"least that was found to give them a solution: {math.ceil(100 * relaxation)}% of that allowance."
        )
    if is_widened.any():
        names = listed([name for name, ends in zip(space.names, is_widened, strict=True) if ends.any()])
        notes.append(f"The {level} set is widened to hold the estimate of {names}, which its inequalities would cut.")
    method = _method(inference, confidence)
    return replace(confidence.facts, interval_notes=notes, interval_method=method, ignoring_bound=ignoring)


def _method(inference: Inference, confidence: Record) -> str:
    facts, kinds = confidence.facts, inference.inequalities
    if not kinds:
        return f"The {facts.level} set ({inference.method}) excludes nothing, since no cell is large enough."
    methods = ["Student's t"] if inference.students else []
    if inference.problem.moments:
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
            parts.append(f"{short_name(name)} ({_support(inference, j)})")
    if not parts or facts.alpha is None:
        return []
    tail = min(min(facts.quantiles), 1 - max(facts.quantiles))
    least = math.ceil(math.log(inference.share_of(facts.alpha) / 2) / math.log(1 - tail))
    return [
        f"The {facts.level} interval is infinite for {listed(parts, 12)}. Too few {panel.independent_noun}s share each "
        f"move: they could all lie on one side of the quantile by chance. A finite interval needs at least {least}, "
        "and more with controls."
    ]


def _ignoring_bound(inference: Inference, confidence: Record) -> list[str]:
    """The regressors whose bound on pairs rests on too few clusters, though their plain bound does not."""
    facts, panel = confidence.facts, inference.formulation.design.panel
    if facts.max_correlation == 1 or facts.alpha is None or not inference.students:
        return []
    columns = inference.students[0].lacking_pair_bounds(inference.share_of(facts.alpha))
    return [panel.names[j] for j in columns if j < panel.n_regressors]


def _support(inference: Inference, j: int) -> str:
    """How many units and clusters stand behind regressor `j`."""
    design = inference.formulation.design
    panel, n_independent = design.panel, count_movers(design, j)
    words = count(n_independent, "mover")
    if panel.clusters is not None:
        n_independent = len(np.unique(panel.clusters.codes[design.moves[:, j] > 0]))
        words += f" in {count(n_independent, 'cluster')}"
    for student in inference.students[:1]:
        size = student.effective_clusters[student.inequalities.contrasts.isolates == j].max(initial=0)
        if round(size) < n_independent:
            uneven = "weights and moves" if panel.is_weighted else "moves"
            words += f", whose uneven {uneven} count as {size:.1f} {panel.independent_noun}s"
    return words
