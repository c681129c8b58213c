"""Judging one of our solvers on one random model, against Clarabel on the epigraph form."""

import contextlib
import warnings

import cvxpy as cp
import numpy as np

from tests.differential.models import random_model

TOLERANCE = {"SPQR_LBFGS": 1e-5, "SPQR": 1e-6}
# The models' numbers are near 1, and Clarabel resolves none below this.
FLOOR = 2e-8
TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
SETTLED = ("optimal", "infeasible", "unbounded")

AGREES, UNSETTLED, NO_REFERENCE = "agrees", "unsettled", "no reference"


def exact_status(problem):
    for options in (TIGHT, {}):
        with contextlib.suppress(cp.SolverError, NotImplementedError):
            forget_values(problem)
            problem.solve(solver="CLARABEL", time_limit=5, **options)
            if problem.status in SETTLED:
                return problem.status
    return None


def forget_values(problem):
    # cvxpy cannot compile sum_largest once its argument has a value.
    for variable in problem.variables():
        variable.value = None


def reference(problem):
    """The status and value to agree with. A model both infeasible and unbounded is infeasible."""
    status = exact_status(problem)
    value = problem.value
    if status == "unbounded":
        domain = [limit for limit in problem.objective.expr.domain if limit.is_dcp()]
        feasibility = cp.Problem(cp.Minimize(0), problem.constraints + domain)
        status = {"optimal": status, "infeasible": "infeasible"}.get(exact_status(feasibility))
    return status, value


def violation(problem):
    worst = 0.0
    for constraint in problem.constraints:
        size = max(1, *(np.abs(side.value).max() for side in constraint.args))
        worst = max(worst, np.nan_to_num(np.max(constraint.violation())) / size)
    return worst


def dual_bound(problem):
    """The least value of the Lagrangian at the problem's duals, near its present point."""
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    lagrangian = sign * problem.objective.expr
    for constraint in problem.constraints:
        lagrangian += cp.sum(cp.multiply(constraint.dual_value, constraint.expr))
    near = [cp.abs(variable - variable.value) <= 0.3 for variable in problem.variables()]
    relaxed = cp.Problem(cp.Minimize(lagrangian), near)
    return sign * relaxed.value if exact_status(relaxed) == "optimal" else None


def judge(seed, solvers=("SPQR_LBFGS", "SPQR"), **options):
    """For each solver and spelling: `AGREES`, `UNSETTLED`, `NO_REFERENCE`, or what is wrong."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        expected = list(reference(random_model(seed).problem))
        return {
            (solver, spelling): _verdict(seed, solver, spelling == "rescaled", expected, options)
            # SPQR goes first, since its point may show that the reference is loose.
            for solver in sorted(solvers)
            for spelling in ("plain", "rescaled")
        }


def _wrong_bound(model, status, best):
    """SPQR's bounds hold whatever its status. Nothing may be better than its bound on the best."""
    sign = 1 if isinstance(model.problem.objective, cp.Minimize) else -1
    bound = model.problem.solver_stats.extra_stats.get("lower_bound" if sign > 0 else "upper_bound")
    allowed = TOLERANCE["SPQR"] * abs(best) + FLOOR if status == "optimal" else 0
    if bound is not None and sign * bound / model.factor > sign * best + allowed:
        return f"wrong bound: {bound / model.factor:.10g}, beyond {best:.10g}"
    return None


def _verdict(seed, solver, disguised, expected, options):
    model = random_model(seed, disguised)
    problem, (status, best) = model.problem, expected
    try:
        problem.solve(solver=solver, **options)
    except cp.SolverError:
        return f"{UNSETTLED}: SolverError" if status else NO_REFERENCE
    if status is None:
        return NO_REFERENCE
    if problem.status not in SETTLED:
        return _wrong_bound(model, status, best) or f"{UNSETTLED}: {problem.status}"
    if problem.status != status:
        return f"wrong status: {problem.status}, not {status}"
    if status != "optimal":
        return AGREES
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    if not disguised and sign * (problem.objective.value - best) < 0 and violation(problem) < 1e-11:
        # cvxpy itself finds this point feasible and better, so Clarabel's value was the loose one.
        expected[1] = best = problem.objective.value
    allowed = TOLERANCE[solver] * abs(best) + FLOOR
    for name, value in (("value", problem.value), ("objective", problem.objective.value)):
        if abs(value / model.factor - best) > allowed:
            return f"wrong {name}: {value / model.factor:.10g}, not {best:.10g}"
    if disguised:
        return AGREES
    if violation(problem) > TOLERANCE[solver]:
        return f"wrong point: violation {violation(problem):.1e}"
    bound = None if model.is_long else dual_bound(problem)
    if bound is not None and abs(bound - best) > 1e-4 * max(abs(best), 1):
        return f"wrong duals: they give {bound:.8g}, not {best:.8g}"
    return AGREES
