"""A confidence set that holds the estimate beside it.

It nearly always does so already. It may not where it rests on other inequalities than the fit: those of the
finite-sample proof, of other clusters, or the pairwise ones beside a looser criterion or a slack.
"""

from dataclasses import replace

import numpy as np

from qpanel._typing import Bools
from qpanel.records import Record
from qpanel.sets.polyhedron import Polyhedron

_ROUNDING = 1e-12  # of a change of coordinates


def reaches_further(estimate: Record, confidence: Record) -> Bools:
    """(coefficients, lower and upper): the ends of the estimate that the confidence set lacks."""
    inner, outer = (record.ends[["lower", "upper"]].to_numpy(dtype=float) for record in (estimate, confidence))
    margins = estimate.bracket.margin * estimate.bracket.space.units
    is_held = np.column_stack([outer[:, 0] <= inner[:, 0] + margins, outer[:, 1] >= inner[:, 1] - margins])
    return ~is_held & ~np.isnan(inner)


def widened(confidence: Record, estimate: Record) -> Record:
    """The union of a confidence set and all that the estimate does not exclude."""
    further = reaches_further(estimate, confidence)
    if not further.any():
        return confidence
    ends = confidence.ends.copy()
    for side, taken in zip(("lower", "upper"), further.T, strict=True):
        for column, source in ((side, side), (f"{side}_attained", side), (f"{side}_status", f"{side}_status")):
            ends.loc[taken, column] = estimate.ends.loc[taken, source]
    bracket = confidence.bracket
    change = np.linalg.solve(estimate.bracket.space.basis, bracket.space.basis)
    pieces = []
    for piece in estimate.bracket.outer:
        normals = piece.normals @ change
        pieces.append(Polyhedron(np.where(np.abs(normals) > _ROUNDING, normals, 0.0), piece.bounds))
    union = replace(bracket, settled=bracket.settled + pieces, proved=bracket.proved + pieces, overlaps=True)
    return replace(confidence, bracket=union, ends=ends)
