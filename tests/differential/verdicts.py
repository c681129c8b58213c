"""Judging one of our solvers on one random model. A verdict is its kind, then ": " and details."""

import contextlib
import re
import time
import warnings

import cvxpy as cp
import numpy as np

from tests.differential.duals import fault_of_duals
from tests.differential.families import family, random_model
from tests.differential.feasibility import dense, violation
from tests.differential.reference import FLOOR, SETTLED, attained, describe, forms, reference, sense

TOLERANCE = {"SPQR_LBFGS": 1e-5, "SPQR": 1e-6}
# What a first-order solver promises with `optimal_inaccurate`.
INACCURATE = 1e-3

AGREES, REFUSED, UNSETTLED = "agrees", "refused", "unsettled"
NO_REFERENCE, WRONG, CRASH = "no reference", "wrong", "crash"


def kind(verdict):
    return verdict.split(":")[0]


@contextlib.contextmanager
def quiet():
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def cases(seed, solvers):
    # SPQR goes first, since its point may show that the reference is loose.
    return [(solver, spelling) for solver in sorted(solvers) for spelling in family(seed).spellings]


def judge(seed, solvers=("SPQR_LBFGS", "SPQR"), **options):
    """The verdict for each solver and spelling."""
    with quiet():
        expected = reference(seed)
        return {case: trial(seed, *case, expected, options)[0] for case in cases(seed, solvers)}


def trial(seed, solver, spelling, expected, options):
    """The verdict on one solve, and its CPU time. A better point corrects `expected`."""
    model = random_model(seed, disguised=spelling == "rescaled")
    start = time.process_time()
    try:
        model.problem.solve(solver=solver, **model.keywords, **options)
    except Exception as error:
        return _on_error(model, solver, error, expected), None
    seconds = time.process_time() - start
    try:
        return _on_answer(seed, model, solver, spelling == "plain", expected), seconds
    except Exception as error:
        return f"{CRASH}: in checking its answer: {describe(error)}", seconds


def _on_error(model, solver, error, expected):
    may_refuse, words = solver != "SPQR" and not model.is_first_order, "cannot take|take no"
    if may_refuse and isinstance(error, cp.SolverError) and re.search(words, str(error)):
        return f"{REFUSED}: {error}"
    note = " (as with cvxpy's own solver)" if describe(error) == expected.error else ""
    return f"{CRASH}: {describe(error)}{note}"


def _twin_at_point(seed, model, is_plain):
    """The frozen problem, in which cvxpy evaluates our point, or None if we left no point."""
    used = {variable.id for variable in model.problem.variables()}
    if model.problem.status not in cp.settings.SOLUTION_PRESENT:
        return None
    twin = random_model(seed, disguised=not is_plain, frozen=True)
    for variable, solved in zip(twin.anchor, model.anchor, strict=True):
        if solved.id in used and solved.value is None:
            return None
        variable.save_value(solved.value)
    return twin.problem


def _on_answer(seed, model, solver, is_plain, expected):
    problem, twin = model.problem, _twin_at_point(seed, model, is_plain)
    if expected.status and is_plain and twin:
        _correct(expected, twin)
    if expected.status is None:
        return f"{NO_REFERENCE}: {expected.doubt}"
    if problem.status in SETTLED and problem.status != expected.status:
        return f"{WRONG} status: {problem.status}, not {expected.status}"
    fault = _wrong_bound(model, expected) or _wrong_point(model, twin, solver, is_plain, expected)
    if fault:
        return f"{WRONG} {fault}"
    if problem.status not in SETTLED:
        return f"{UNSETTLED}: {problem.status}"
    if not is_plain:
        return AGREES
    has_duals = not (model.is_long or problem.is_mixed_integer() or problem.status == "unbounded")
    if has_duals and (fault := fault_of_duals(seed, model, expected.value)):
        return f"{WRONG} duals: {fault}"
    left = forms(problem)
    for name, form in (expected.forms or {}).items():
        if left.get(name) != form and not _is_accident(problem, name, form):
            return f"{WRONG} form: {name} is {left.get(name)}, not {form} ({problem.status})"
    return AGREES


def _is_accident(problem, name, form):
    """HiGHS's ray proves nothing about integers, and cvxpy drops a complex model's proof."""
    is_proof = name.startswith("dual") and problem.status != "optimal"
    return is_proof and (problem.is_mixed_integer() or "None" in form)


def _correct(expected, problem):
    """If cvxpy itself finds our point feasible and better, the reference was loose or false."""
    value = float(problem.objective.value)
    gain = sense(problem) * (expected.value - value)
    if gain > 0 and np.isfinite(attained(problem)):
        if gain <= 1e-4 * max(abs(value), 1):
            expected.value = value
        else:
            expected.status = None
            expected.doubt = f"a feasible point has {value:.9g}, better than {expected.value:.9g}"


def _wrong_bound(model, expected):
    """SPQR's bounds hold whatever its status."""
    best, stats = expected.value, model.problem.solver_stats.extra_stats
    allowed = TOLERANCE["SPQR"] * abs(best) + FLOOR if expected.status == "optimal" else 0
    for sign, name in ((1, "lower_bound"), (-1, "upper_bound")):
        if name in stats and not sign * stats[name] / model.factor <= sign * best + allowed:
            return f"bound: {name} {stats[name] / model.factor:.10g}, beyond {best:.10g}"
    return None


def _wrong_point(model, twin, solver, is_plain, expected):
    """How the point or the value falls short of what the status promises."""
    status = model.problem.status
    if twin is None:
        return f"point: none, though {status}" if status.startswith("optimal") else None
    if status == "optimal":
        tolerance = TOLERANCE.get(solver, TOLERANCE["SPQR_LBFGS"])
        return _miss(model, twin, is_plain, expected.value, tolerance, FLOOR)
    if status == "optimal_inaccurate" and solver != "SPQR":
        if expected.status != "optimal":
            return f"promise: {status}, not {expected.status}"
        floor = FLOOR * INACCURATE / TOLERANCE["SPQR_LBFGS"]
        fault = _miss(model, twin, is_plain, expected.value, INACCURATE, floor)
        return fault and f"promise: {status} with {fault}"
    size = np.max([np.abs(dense(variable.value)).max() for variable in twin.variables()])
    if is_plain and expected.status == "optimal" and not size < 1e10:
        return f"point: {status} with an entry of {size:.1e}"
    return None


def _miss(model, twin, is_plain, best, tolerance, floor):
    if is_plain and (miss := violation(twin)) > tolerance:
        return f"point: violation {miss:.1e}"
    values = {"value": model.problem.value, "objective": twin.objective.value}
    if not np.isfinite(values["objective"]) and 0 < violation(twin) <= tolerance:
        # A point on the edge of a domain may be outside it by rounding, as Clarabel's may.
        del values["objective"]
    for name, value in values.items():
        if not abs(value / model.factor - best) <= tolerance * abs(best) + floor:
            return f"{name}: {float(value / model.factor):.10g}, not {best:.10g}"
    return None
