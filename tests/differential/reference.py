"""The answer to agree with: Clarabel's, or HiGHS's with integers, if cvxpy bears it out."""

import time
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.highs_conif import HIGHS

from tests.differential.families import random_model
from tests.differential.feasibility import dense, domain, violation

SETTLED = ("optimal", "infeasible", "unbounded")
# The models' numbers are near 1, and Clarabel resolves none below this.
FLOOR = 2e-8
TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_FIRM = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}
# The last two take another path, for models on which Clarabel stalls.
_LADDER = [TIGHT, _FIRM, {}, _FIRM | {"equilibrate_enable": False}, {"max_step_fraction": 0.8}]
_WHOLE = {"mip_rel_gap": 1e-9, "mip_abs_gap": 1e-10, "mip_feasibility_tolerance": 1e-9}
_SECONDS = 20


@dataclass
class Reference:
    """`status` is None if there is no reference, and `doubt` then says why.

    The last three fields come from a solve of the model as written, at the solver's defaults:
    its CPU time, the `forms` that it left if it had this status, and the error that it raised.
    """

    status: str | None = None
    value: float | None = None
    doubt: str = ""
    seconds: float | None = None
    forms: dict[str, str] | None = None
    error: str | None = None


def forms(problem):
    """The type and shape of all that a solve leaves behind."""

    def form(value):
        if isinstance(value, list):
            return f"[{', '.join(map(form, value))}]"
        if value is None or isinstance(value, float):
            return "None" if value is None else "float"
        return f"{dense(value).dtype} {type(value).__name__} {np.shape(value)}"

    found = {"value": form(problem.value)}
    found |= {f"variable {i}": form(x.value) for i, x in enumerate(problem.variables())}
    for i, row in enumerate(problem.constraints):
        found[f"dual {i} ({type(row).__name__})"] = form(row.dual_value)
    return found


def describe(error):
    return " ".join(f"{type(error).__name__}: {error}".split())


class PlainHighs(HIGHS):
    """cvxpy infers bounds for a solver that takes them, and some of those cut the optimum off."""

    BOUNDED_VARIABLES = False

    def name(self):
        return "PLAIN_HIGHS"


def _solver(problem):
    return PlainHighs() if problem.is_mixed_integer() else "CLARABEL"


def _solves(problem):
    """Solve with one setting after another, and yield each status."""
    for options in [_WHOLE] if problem.is_mixed_integer() else _LADDER:
        # cvxpy cannot compile sum_largest once its argument has a value.
        for variable in problem.variables():
            variable.value = None
        try:
            # A warm start would keep the last tolerances.
            problem.solve(_solver(problem), warm_start=False, time_limit=_SECONDS, **options)
        except BaseException as error:
            # A panic of Clarabel's is no Exception.
            if isinstance(error, KeyboardInterrupt | SystemExit):
                raise
            continue
        if problem.status == cp.USER_LIMIT and problem.solver_stats.solve_time >= _SECONDS:
            return
        yield problem.status


def exact_status(problem):
    return next((status for status in _solves(problem) if status in SETTLED), None)


def sense(problem):
    return 1 if isinstance(problem.objective, cp.Minimize) else -1


def attained(problem):
    """The objective at the present point, or NaN unless that point is feasible up to rounding."""
    value = float(problem.objective.value)
    return value if np.isfinite(value) and violation(problem) < 1e-11 else np.nan


def _leeway(value):
    return 2e-7 * abs(value) + FLOOR / 2


def _doubt(problem):
    """Why cvxpy's evaluation at the solver's point does not bear its value out, if it does not."""
    claimed, evaluated = problem.solution.opt_val, problem.objective.value
    if not abs(claimed - evaluated) <= _leeway(claimed):
        return f"the solver says {claimed:.9g}, and cvxpy evaluates {float(evaluated):.9g}"
    if (miss := violation(problem)) > 1e-7:
        return f"the solver's point has a violation of {miss:.1e}"
    if any(np.abs(dense(x.value)).max() > 1e6 for x in problem.variables()):
        return "the solver's point ran off, so the optimum may not be attained"
    return ""


def confirmed(problem):
    """The status and value. A model both infeasible and unbounded is infeasible."""
    doubt, earlier = "the solver settles nothing", []
    for status in _solves(problem):
        if status == cp.OPTIMAL_INACCURATE:
            earlier.append(attained(problem))
        if status not in SETTLED:
            continue
        value = float(problem.value)
        if status == "unbounded":
            limits = [limit for limit in domain(problem.objective) if limit.is_dcp()]
            feasibility = exact_status(cp.Problem(cp.Minimize(0), problem.constraints + limits))
            if feasibility is None:
                break
            return (
                Reference(status, value)
                if feasibility == "optimal"
                else Reference(feasibility, -value)
            )
        if status == "infeasible":
            return Reference(status, value)
        if doubt := _doubt(problem):
            continue
        if any(sense(problem) * (value - other) > _leeway(value) for other in earlier):
            # The solver stops short here and does not know it, so no other setting is trusted.
            return Reference(doubt=f"the solver says {value:.9g}, but had a better feasible point")
        return Reference(status, value)
    return Reference(doubt=doubt)


def reference(seed):
    try:
        found = confirmed(random_model(seed, frozen=True).problem)
    except Exception as error:
        found = Reference(doubt=f"cvxpy cannot evaluate the model: {describe(error)}")
    model = random_model(seed)
    problem, start = model.problem, time.process_time()
    try:
        problem.solve(solver=_solver(problem), time_limit=_SECONDS, **model.keywords)
    except Exception as error:
        found.error = describe(error)
        return found
    if problem.status in SETTLED:
        found.seconds = time.process_time() - start
    if problem.status == found.status:
        found.forms = forms(problem)
    return found
