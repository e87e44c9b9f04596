"""The method, the solvers and the tolerances that a fit did use (Appendix B.3 and Algorithm B.4)."""

from qpanel.fitting.target import VALUE_TOLERANCE, Target
from qpanel.programs.scores import LP_TOLERANCE
from qpanel.programs.solvers import ACCURACY
from qpanel.records import ACCURACY_NOTE
from qpanel.search.answer import Answer
from qpanel.search.problem import Problem
from qpanel.sets.bracket import Bracket


def describe_search(target: Target, problem: Problem, answer: Answer, tol: float) -> list[str]:
    bracket, solvers = answer.bracket, answer.solvers
    is_searched = bool(problem.checks) or len(problem.varying) > 0
    method = "branch and bound over polyhedra" if is_searched else "linear programs"
    tolerances = [f"{tol:g} of each width in the search"] if bracket.undecided else []
    if problem.screens or problem.checks:
        tolerances.append(f"{LP_TOLERANCE:g} for a misfit")
    tolerances += [f"{ACCURACY[name]:g} in {name}" for name in solvers if name in ACCURACY]
    return [*_describe_supports(target, problem, bracket), _note(target, method, tolerances)]


def describe_sampling(target: Target, tol: float) -> str:
    tolerances = [f"{tol / 4:g} of a typical change for each end", f"{VALUE_TOLERANCE:g} for a value"]
    return _note(target, "bisection along lines", tolerances)


def _note(target: Target, method: str, tolerances: list[str]) -> str:
    design = target.formulation.design
    ties = f"{design.scale.unit * design.scale.tolerance:.0e} for ties"
    return f"{ACCURACY_NOTE}{target.region or 'none'}. Method: {method}. Tolerances: {', '.join([*tolerances, ties])}."


def _describe_supports(target: Target, problem: Problem, bracket: Bracket) -> list[str]:
    """A sieve's knots move with the coefficients, so they are reported at one point."""
    point = (bracket.proved or bracket.outer or [target.domain])[0].centre if problem.checks else None
    supports = sorted({span for check in problem.checks if point is not None and (span := check.support(point))})
    if point is None or not supports:
        return []
    at = ", ".join(f"{value:.4g}" for value in bracket.space.report(point)[:6]) + (", ..." if len(point) > 6 else "")
    if len(supports) <= 3:
        spans = ", ".join(f"[{low:.4g}, {high:.4g}]" for low, high in supports)
    else:
        spans = f"{len(supports)} intervals within [{supports[0][0]:.4g}, {max(high for _, high in supports):.4g}]"
    return [f"Support intervals of the knots at the coefficients ({at}): {spans}. A certificate has each cell's."]
