"""The sentences that go with a confidence set."""

import numpy as np

from qpanel.inference.procedures import Inference
from qpanel.results.notes import count, count_movers, listed
from qpanel.results.record import Record


def describe(inference: Inference, alpha: float, estimate: Record, confidence: Record) -> list[str]:
    """Why some intervals are infinite, and last what the set rests on."""
    level, kinds = f"{100 * (1 - alpha):g}%", inference.inequalities
    if not kinds:
        return [f"The {level} set ({inference.method}) excludes nothing, since no cell is large enough."]
    tends_to = "the outer set that they define" if inference.students else f"the {kinds[0]} outer set on these cells"
    if estimate.bracket.space.blocks and kinds == ["pairwise"]:
        tends_to = f"a set that holds {tends_to}"
    methods = ["Student's t"] if inference.students else []
    if inference.problem.screens:
        methods.append(inference.method)
    ignored = " and ignores slack" if estimate.facts.slack else ""
    method = (
        f"The {level} set ({' and '.join(methods)}) covers each point of the identified set. It rests on the "
        f"{' and '.join(kinds)} inequalities{ignored}, so in large samples it tends to {tends_to}."
    )
    return [*_too_few_movers(inference, level, estimate, confidence), method]


def _too_few_movers(inference: Inference, level: str, estimate: Record, confidence: Record) -> list[str]:
    """The regressors whose bounds are finite, but whose intervals are not."""
    if estimate.bracket.space.blocks:
        return []
    design, parts = inference.target.formulation.design, []
    for j, name in enumerate(design.panel.names[: design.panel.n_regressors]):
        bounds, interval = (record.ends.iloc[j, :2].to_numpy(dtype=float) for record in (estimate, confidence))
        if np.isfinite(bounds).all() and np.isinf(interval).any():
            words = count(count_movers(design, j), "mover")
            for student in inference.students[:1]:
                (size,) = student.effective_clusters[student.inequalities.contrasts.isolates == j]
                noun = "unit" if design.panel.clusters is None else "cluster"
                words += f", which count as {size:.1f} {noun}s"
            parts.append(f"{name} ({words})")
    if not parts:
        return []
    return [
        f"The {level} interval is infinite for {listed(parts, 12)}. So few could all lie on one side of the "
        "quantile by chance."
    ]
