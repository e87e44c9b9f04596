"""The only file that calls solvers. Nothing that they return is used before it is checked."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from qpanel import clock
from qpanel._typing import Floats
from qpanel.errors import InputError, SolverError, brief, ignoring

ACCURACY = {"CLARABEL": 1e-10, "HIGHS": 1e-9}  # asked of each solver's feasibility, and of Clarabel's gap
_SIMPLEX_SECONDS = 3e-4  # of one small program, with the work around it
_FEW_ENTRIES, _TALL_PIVOT_SECONDS = 1_000, 1.5e-8  # past so many entries its pivots count too, at this much an entry
_COARSE_SECONDS = 6e-3  # to build and check a coarse program, beyond what its entries cost
_PIVOT_SECONDS = 2.4e-9  # for each of its entries
_PIVOTS_AROUND = 200  # as many as building and checking those entries is worth
_OPTIONS: dict[str, dict[str, Any]] = {
    "CLARABEL": {**dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), ACCURACY["CLARABEL"]), "max_threads": 1},
    "HIGHS": dict.fromkeys(("primal_feasibility_tolerance", "dual_feasibility_tolerance"), ACCURACY["HIGHS"]),
}
_PRIMAL_SIMPLEX = {
    **_OPTIONS["HIGHS"],
    "output_flag": False,
    "presolve": "off",
    "simplex_strategy": 4,  # primal
    "primal_simplex_bound_perturbation_multiplier": 0.0,  # undoing a perturbation takes a sixth of the time
    "simplex_iteration_limit": 50_000,  # several times what the largest takes; so no cycle can last
}


@dataclass(frozen=True, eq=False)
class Program:
    """Maximise `gain @ x` over `x >= 0` with `rows @ x <= limits` and `balances @ x == totals`."""

    gain: Floats
    rows: sparse.csr_array
    limits: Floats
    balances: sparse.csr_array
    totals: Floats


class _Log(threading.local):
    def __init__(self) -> None:
        self.open: list[set[str]] = []


_log = _Log()


@contextlib.contextmanager
def recording() -> Iterator[set[str]]:
    """The names of the solvers that return a solution in this thread meanwhile."""
    _log.open.append(set())
    try:
        yield _log.open[-1]
    finally:
        _log.open.pop()


def check_solver(name: str) -> None:
    """Refuse a solver that CVXPY does not have."""
    if not isinstance(name, str) or name not in _OPTIONS:
        import cvxpy as cp

        if not isinstance(name, str) or name not in cp.installed_solvers():
            raise InputError(f"The solver {brief(name)} is not installed. Choose from {cp.installed_solvers()}.")


def seconds_for(entries: float) -> float:
    """About how long a program takes on the benchmark machine, its building and its check included."""
    return 0.009 + 0.06 * (entries / 1e4) ** 1.2


def solutions(program: Program, solver: str, deadline: float = math.inf) -> Iterator[tuple[Floats, Floats]]:
    """Candidate solutions and the multipliers of `rows`: from `solver`, and then from the other one.

    The caller checks each and stops at the first that passes.
    """
    import cvxpy as cp

    for name in (solver, "HIGHS" if solver == "CLARABEL" else "CLARABEL"):
        options = dict(_OPTIONS.get(name, {}))
        if time.time() >= deadline:
            return
        if math.isfinite(deadline) and name in _OPTIONS:
            options["time_limit"] = max(deadline - time.time(), 0.01)
        clock.add_work(seconds_for(program.rows.nnz + program.balances.nnz))
        # A fresh problem each time, because CVXPY keeps old values after a failure.
        x = cp.Variable(len(program.gain), nonneg=True)
        constraints = [program.rows @ x <= program.limits]
        if len(program.totals):
            constraints.append(program.balances @ x == program.totals)
        problem = cp.Problem(cp.Maximize(program.gain @ x), constraints)
        try:
            with ignoring(Warning, r"cvxpy|qpanel\.programs"):  # about inaccuracy, which the caller's check settles
                problem.solve(solver=name, **options)
        except (cp.SolverError, ValueError):  # CVXPY raises the second for a status it cannot unpack
            continue
        values, duals = x.value, constraints[0].dual_value
        usable = problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) and values is not None and duals is not None
        if usable and np.isfinite(values).all() and np.isfinite(duals).all():
            _record(name)
            yield np.maximum(values, 0), np.maximum(np.atleast_1d(duals), 0)


def simplex_solutions(program: Program, deadline: float) -> Iterator[tuple[Floats, Floats]]:
    """Like `solutions`, for the search's coarse programs: a vertex from HiGHS, if it finds one in time.

    Zero is feasible in those, so the primal simplex method starts at once, and is two to five times as fast.
    """
    highs, n_rows, n_columns = highspy.Highs(), len(program.limits), len(program.gain)
    for name, value in {**_PRIMAL_SIMPLEX, "time_limit": max(deadline - time.time(), 0.01)}.items():
        highs.setOptionValue(name, value)
    matrix = sparse.vstack([program.rows, program.balances], format="csr")
    lower, upper = np.r_[np.full(n_rows, -np.inf), program.totals], np.r_[program.limits, program.totals]
    highs.addVars(n_columns, np.zeros(n_columns), np.full(n_columns, np.inf))
    highs.changeColsCost(n_columns, np.arange(n_columns, dtype=np.int32), -program.gain)
    starts, columns = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    highs.addRows(len(upper), lower, upper, matrix.nnz, starts, columns, matrix.data)
    highs.run()
    clock.add_work(
        _COARSE_SECONDS + _PIVOT_SECONDS * matrix.nnz * (highs.getInfo().simplex_iteration_count + _PIVOTS_AROUND)
    )
    if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
        _record("HIGHS")
        solution = highs.getSolution()
        yield np.maximum(solution.col_value, 0), np.maximum(-np.array(solution.row_dual[:n_rows]), 0)


def _record(solver: str) -> None:
    for names in _log.open:
        names.add(solver)


class _Simplex(threading.local):
    """HiGHS on the search's small dense programs. It keeps the last one loaded, to start warm."""

    def __init__(self) -> None:
        self.highs = highspy.Highs()
        self.loaded: tuple[Any, Any] = (None, None)
        self.n_entries = 0
        settings = {
            "output_flag": False,
            "presolve": "off",
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-10,
            "small_matrix_value": 1e-12,
        }
        for name, value in settings.items():
            self.highs.setOptionValue(name, value)

    def load(self, normals: Floats, bounds: Floats) -> None:
        m, k = normals.shape
        self.highs.clearModel()
        self.highs.addVars(k, np.full(k, -np.inf), np.full(k, np.inf))
        row, column = np.nonzero(normals)
        starts = np.searchsorted(row, np.arange(m)).astype(np.int32)
        self.highs.addRows(
            m, np.full(m, -np.inf), bounds, len(row), starts, column.astype(np.int32), normals[row, column]
        )
        self.loaded, self.n_entries = (normals, bounds), len(row)

    def run(self, gain: Floats, normals: Floats, bounds: Floats) -> Floats | None:
        self.highs.changeColsCost(len(gain), np.arange(len(gain), dtype=np.int32), -gain)
        self.highs.run()
        clock.add_work(_SIMPLEX_SECONDS)
        if self.n_entries > _FEW_ENTRIES:
            clock.add_work(_TALL_PIVOT_SECONDS * self.n_entries * self.highs.getInfo().simplex_iteration_count)
        if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = self.highs.getSolution()
        point, prices = np.array(solution.col_value), np.maximum(-np.array(solution.row_dual), 0)
        room = bounds - normals @ point
        size = 1 + np.abs(point).max()
        proved = (
            room.min() >= -2e-10 * size
            and np.abs(prices @ normals - gain).max() <= 1e-9 * (1 + prices.sum())
            and prices @ room <= 1e-9 * size * (1 + prices.sum())
        )
        return point if proved else None


_simplex = _Simplex()


def vertex_solution(columns: sparse.csc_array, limits: Floats) -> tuple[Floats, Floats] | None:
    """Maximise `sum(x)` over `x >= 0` with `columns @ x <= limits`: a vertex and its multipliers, both unchecked."""
    (m, n), highs = columns.shape, _simplex.highs
    forget()
    highs.clearModel()
    highs.addRows(m, np.full(m, -np.inf), limits, 0, np.zeros(m, np.int32), np.zeros(0, np.int32), np.zeros(0))
    starts, rows = columns.indptr[:-1].astype(np.int32), columns.indices.astype(np.int32)
    highs.addCols(n, -np.ones(n), np.zeros(n), np.full(n, np.inf), columns.nnz, starts, rows, columns.data)
    highs.run()
    clock.add_work(_SIMPLEX_SECONDS * (3 + columns.nnz / 300))
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = highs.getSolution()
    return np.maximum(solution.col_value, 0), np.maximum(-np.array(solution.row_dual), 0)


def best_vertex(gain: Floats, normals: Floats, bounds: Floats) -> Floats | None:
    """A maximiser of `gain @ x` over a nonempty `{normals @ x <= bounds}`, proved by its dual.

    `None` means that `best_ray` has a direction along which the gain grows without end.
    """
    if not gain.any():
        raise ValueError("The gain must not be zero.")
    if not len(bounds):
        return None
    gain = gain / np.abs(gain).max()
    if _simplex.loaded[0] is not normals or _simplex.loaded[1] is not bounds:
        _simplex.load(normals, bounds)
    point = _simplex.run(gain, normals, bounds)
    if point is not None:
        return point
    if best_ray(gain, normals) is not None:
        return None
    for method in ("simplex", "ipm"):
        _simplex.load(normals, bounds)
        _simplex.highs.setOptionValue("solver", method)
        point = _simplex.run(gain, normals, bounds)
        _simplex.highs.setOptionValue("solver", "choose")
        if point is not None:
            return point
    raise SolverError(
        "HiGHS found no optimum that passed its check. Try rescaling or dropping near-collinear regressors."
    )


def best_ray(gain: Floats, normals: Floats) -> Floats | None:
    """A direction with `normals @ d <= 0` and `gain @ d > 0`, if there is one."""
    k = len(gain)
    gain = gain / np.abs(gain).max()
    sizes = np.abs(normals).max(axis=1, initial=0)
    rows = np.vstack([normals[sizes > 0] / sizes[sizes > 0, None], np.eye(k), -np.eye(k)])
    bounds = np.r_[np.zeros(len(rows) - 2 * k), np.ones(2 * k)]
    _simplex.load(rows, bounds)
    ray = _simplex.run(gain, rows, bounds)
    return ray if ray is not None and gain @ ray > 1e-9 else None


def forget() -> None:
    """Drop the warm start, so that what follows does not depend on what came before."""
    _simplex.loaded = (None, None)
