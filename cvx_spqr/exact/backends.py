"""One call of an exact solver on a cone program."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvx_spqr.exact.cone_tree import branch
from cvx_spqr.exact.cones import SMALLEST_ENTRY, ConeProgram
from cvx_spqr.exact.factorisation import method_for
from cvx_spqr.exact.membership import into_cones
from cvx_spqr.exact.reply import Reply
from cvx_spqr.runtime.threads import interruptibly

# Clarabel reads its clock between iterations. One that is nearly over is worth waiting for.
_GRACE_SECONDS = 0.3
# Older releases of HiGHS call an integer program infeasible if it needs entries this small.
_FAINT = 1e-8
_CLARABEL_STATUS = {
    "Solved": cp.OPTIMAL,
    "AlmostSolved": cp.OPTIMAL,
    "PrimalInfeasible": cp.INFEASIBLE,
    "DualInfeasible": cp.UNBOUNDED,
    "AlmostPrimalInfeasible": cp.INFEASIBLE_INACCURATE,
    "AlmostDualInfeasible": cp.UNBOUNDED_INACCURATE,
    "MaxTime": cp.USER_LIMIT,
}
# Where each solver's statistics hold its bound. "Optimal" alone allows a gap that we cannot see.
_INTEGER_BOUNDS: dict[str, Callable[[Any], float]] = {
    "HIGHS": lambda stats: stats.mip_dual_bound,
    "SCIPY": lambda stats: stats["mip_dual_bound"],
    "SCIP": lambda stats: stats["model"].getDualbound(),
    "GUROBI": lambda model: model.ObjBound,
}
# At a limit, a vector that misses its rows by more than this is a solver's placeholder.
_PLACEHOLDER = 1e-5


def default_solver(program: ConeProgram) -> str:
    """HiGHS for integer linear programs, and Clarabel for all others."""
    return cp.HIGHS if program.integers.size and program.is_linear else cp.CLARABEL


def call(solver: str | None, program: ConeProgram, tolerance: float, seconds: float) -> Reply:
    """Solve to an absolute and relative `tolerance`, as far as the solver lets us ask for one."""
    if solver == cp.CLARABEL and program.integers.size:
        return branch(program, functools.partial(call, solver), tolerance, seconds)
    if solver == cp.CLARABEL:
        deadline = time.perf_counter() + seconds
        # Long steps can strand Clarabel at the edge of an exponential or power cone.
        step = 0.9 if program.cones.exponential or program.cones.power else 0.99
        reply = _clarabel(program, tolerance, seconds, step)
        if reply.status == cp.SOLVER_ERROR:
            reply = _clarabel(program, tolerance, max(deadline - time.perf_counter(), 0), step=0.8)
        return reply
    if program.integers.size:
        program = program.with_integer_rows_lifted()
    reply = _through_cvxpy(solver, program, tolerance, seconds)
    is_doubtful = reply.status == cp.INFEASIBLE and program.faintest_integers < _FAINT
    return Reply(cp.INFEASIBLE_INACCURATE) if is_doubtful else reply


def _clarabel(program: ConeProgram, tolerance: float, seconds: float, step: float) -> Reply:
    cones = program.cones
    described = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonneg)]
    described += map(clarabel.SecondOrderConeT, cones.second_order)
    described += map(clarabel.PSDTriangleConeT, cones.semidefinite)
    described += [clarabel.ExponentialConeT() for _ in range(cones.exponential)]
    described += [clarabel.PowerConeT(alpha) for alpha in cones.power]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_step_fraction = False, seconds, step
    # Its pool of threads does not survive a fork, and a child that asks for it waits for ever.
    settings.max_threads = 1
    settings.direct_solve_method = method_for(program)
    settings.tol_feas = settings.tol_gap_rel = tolerance
    settings.tol_gap_abs = tolerance / 10
    if tolerance < 1e-10:
        # Its steps are otherwise too rough to get that close.
        settings.iterative_refinement_reltol = settings.iterative_refinement_abstol = 1e-16
        settings.iterative_refinement_stop_ratio = 1.5
    # Presolve drops the rows of huge limits, after which the decomposition panics.
    if program.b.max(initial=0.0) >= clarabel.get_infinity() / 2:
        settings.chordal_decomposition_enable = False
    data = sp.triu(program.P, format="csc"), program.c, program.A.tocsc(), program.b

    def solve(abandoned: threading.Event) -> clarabel.DefaultSolution:
        solver = clarabel.DefaultSolver(*data, described, settings)
        solver.set_termination_callback(lambda _: abandoned.is_set())
        return solver.solve()

    try:
        solution = interruptibly(solve, seconds + _GRACE_SECONDS)
    except BaseException as error:
        # Clarabel reports some numerical failures by a Rust panic, whose class cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        return Reply(cp.SOLVER_ERROR)
    if solution is None:
        return Reply(cp.USER_LIMIT)
    status = _CLARABEL_STATUS.get(str(solution.status), cp.SOLVER_ERROR)
    if status == cp.USER_LIMIT and not solution.iterations:
        return Reply(status)
    return Reply(status, np.array(solution.x), np.array(solution.z), np.array(solution.s))


def _unpacking(order: int) -> sp.csr_array:
    """The map from Clarabel's scaled triangle to a whole symmetric matrix."""
    columns, rows = np.tril_indices(order)
    places = np.r_[rows + order * columns, columns + order * rows]
    values = np.tile(np.where(rows == columns, 0.5, 0.5**0.5), 2)
    return sp.csr_array((values, (places, np.tile(np.arange(rows.size), 2))))


def _as_constraints(program: ConeProgram, slack: cp.Variable) -> list[cp.Constraint]:
    """Say that the rows after the linear ones, which `slack` holds, lie in their cones."""
    cones = program.cones
    starts = {name: first - cones.linear for name, first in cones.starts().items()}
    heights, result = np.asarray(cones.second_order), []
    for height in np.unique(heights):
        first = starts["second_order"][heights == height]
        rest = slack[(first[:, None] + np.arange(1, height)).ravel()]
        result.append(cp.SOC(slack[first], cp.reshape(rest, (height - 1, first.size), order="F")))
    for first, order in zip(starts["semidefinite"], cones.semidefinite, strict=True):
        entries = _unpacking(order) @ slack[first : first + order * (order + 1) // 2]
        result.append(cp.reshape(entries, (order, order), order="F") >> 0)
    if cones.exponential:
        result.append(cp.ExpCone(*(slack[starts["exponential"] + i] for i in range(3))))
    for first, alpha in zip(starts["power"], cones.power, strict=True):
        # cvxpy 1.7 cannot take a vector of just one such cone.
        result.append(cp.PowCone3D(slack[first], slack[first + 1], slack[first + 2], alpha))
    return result


def _options(solver: str | None, program: ConeProgram, tolerance: float, seconds: float) -> dict:
    limit = min(seconds, 1e9)
    if solver == cp.HIGHS:
        names = (f"{kind}_feasibility_tolerance" for kind in ("primal", "dual", "mip"))
        gaps = {"mip_rel_gap": 10 * tolerance, "mip_abs_gap": tolerance}
        limits = {"time_limit": limit, "small_matrix_value": SMALLEST_ENTRY}
        # Held to less than rounding, HiGHS calls a feasible integer program infeasible.
        least = max(1e-9, min(program.rounding, 1e-3)) if program.integers.size else 1e-9
        return dict.fromkeys(names, max(tolerance, least)) | gaps | limits
    if solver == cp.SCIPY:
        gap = {"mip_rel_gap": 10 * tolerance} if program.integers.size else {}
        return {"scipy_options": {"method": "highs", "time_limit": limit} | gap}
    if solver == cp.SCIP:
        return {"scip_params": {"limits/time": limit, "numerics/feastol": max(tolerance, 1e-9)}}
    if solver == cp.GUROBI:
        return {"MIPGap": 10 * tolerance, "TimeLimit": limit}
    if solver == cp.SCS:
        return {"eps_abs": tolerance, "eps_rel": tolerance, "time_limit_secs": limit}
    if solver == cp.OSQP:
        return {"eps_abs": tolerance, "eps_rel": tolerance, "time_limit": limit, "max_iter": 10**5}
    return {}


def _through_cvxpy(
    solver: str | None, program: ConeProgram, tolerance: float, seconds: float
) -> Reply:
    """Restate the program as a cvxpy problem, which any installed solver can then take."""
    x = cp.Variable(
        program.c.size, integer=(list(program.integers),) if program.integers.size else False
    )
    A, b, cones = program.A, program.b, program.cones
    rows, others = [], []
    if cones.zero:
        rows.append(A[: cones.zero] @ x == b[: cones.zero])
    if cones.nonneg:
        rows.append(A[cones.zero : cones.linear] @ x <= b[cones.zero : cones.linear])
    if cones.linear < b.size:
        conic = cp.Variable(b.size - cones.linear)
        rows.append(A[cones.linear :] @ x + conic == b[cones.linear :])
        others = _as_constraints(program, conic)
    if program.boolean.size:
        # Given some boolean entries, cvxpy 1.8 would bound every entry of the variable.
        others += [x[program.boolean] >= 0, x[program.boolean] <= 1]
    objective = program.c @ x
    if program.P.nnz:
        objective += cp.quad_form(x, program.P, assume_PSD=True) / 2
    problem = cp.Problem(cp.Minimize(objective), rows + others)
    options = _options(solver, program, tolerance, seconds)
    try:
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=dict(options))
    except cp.SolverError as error:
        raise cp.SolverError(
            "SPQR's exact solver cannot take this model. "
            f"Name one that can with exact_solver=. cvxpy says: {error}"
        ) from error
    # Not `problem.solve`: its warnings could be silenced only for every thread at once.
    with contextlib.suppress(cp.SolverError):
        solution = chain.invert(chain.solve_via_data(problem, data, solver_opts=options), inverse)
        # HiGHS can also end as "UNKNOWN", which is none of cvxpy's errors and cannot be unpacked.
        if solution.status in cp.settings.SOLUTION_PRESENT + cp.settings.INF_OR_UNB:
            problem.unpack(solution)
    status = problem.status or cp.SOLVER_ERROR
    z = None
    if not program.integers.size and all(row.dual_value is not None for row in rows):
        z = np.concatenate([[], *(np.ravel(row.dual_value) for row in rows)])
        z = into_cones(cones, z, dual=True)
    if x.value is None:
        has_proof = z is not None and status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
        return Reply(status, np.zeros(x.size), z) if has_proof else Reply(status)
    slack = into_cones(cones, b - A @ x.value, dual=False)
    if status == cp.USER_LIMIT and not _is_point(program, x.value, slack):
        return Reply(status)
    if program.integers.size:
        stats = problem.solution.attr.get(cp.settings.EXTRA_STATS)
        bound = _integer_bound(chain.solver.name(), stats) + program.offset
        return Reply(status, x.value, slack=slack, bound=bound)
    return Reply(cp.OPTIMAL if status == cp.OPTIMAL_INACCURATE else status, x.value, z, slack)


def _is_point(program: ConeProgram, x: np.ndarray, slack: np.ndarray) -> bool:
    misfit = np.abs(program.b - program.A @ x - slack)
    return bool((misfit <= _PLACEHOLDER * np.maximum(np.abs(program.b), np.abs(x).max())).all())


def _integer_bound(solver: str, stats: Any) -> float:
    """The lower bound that a solver reports, if it reports one."""
    with contextlib.suppress(AttributeError, KeyError, TypeError):
        return float(_INTEGER_BOUNDS[solver](stats))
    return -np.inf


@functools.cache
def takes_cones(solver: str | None) -> bool:
    """Whether a solver takes second-order cones, and so squares among the constraints."""
    try:
        cp.Problem(cp.Minimize(cp.norm2(cp.Variable(2)))).get_problem_data(solver or cp.CLARABEL)
    except cp.SolverError:
        return False
    return True
