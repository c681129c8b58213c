"""Whether duals prove what they should: the optimal value, or that no point is feasible."""

import cvxpy as cp
import numpy as np

from tests.differential.families import random_model
from tests.differential.feasibility import dense, domain
from tests.differential.reference import exact_status

_SIGNS = {"Equality": 1, "Zero": 1, "Inequality": 1, "NonPos": 1, "NonNeg": -1, "PSD": -1}
_ORTHANTS = ("Inequality", "NonPos", "NonNeg")
_CONES = ("SOC", "ExpCone", "PowCone3D")


def _parts(dual):
    return dual if isinstance(dual, list) else [dual]


def _priced(constraints, duals):
    """The Lagrangian's terms, and the constraints for which cvxpy defines no usable dual."""
    total, kept = cp.Constant(0), []
    for row, dual in zip(constraints, duals, strict=True):
        kind = type(row).__name__
        is_missing = any(part is None for part in _parts(dual))
        if is_missing or any(side.is_complex() for side in row.args):
            kept.append(row)
        elif kind in _SIGNS:
            prices = np.reshape(np.maximum(dual, 0) if kind in _ORTHANTS else dual, row.expr.shape)
            total += _SIGNS[kind] * cp.sum(cp.multiply(prices, row.expr))
        elif kind in _CONES:
            for part, side in zip(dual, row.args, strict=True):
                total -= cp.sum(cp.multiply(np.reshape(part, side.shape), side))
        else:
            kept.append(row)
    return total, kept


def _fault(seed, solved, best):
    twin = random_model(seed, frozen=True)
    problem, duals = twin.problem, [row.dual_value for row in solved.problem.constraints]
    duals += [None] * (len(problem.constraints) - len(duals))
    parts = [part for dual in duals for part in _parts(dual)]
    largest = max((np.abs(part).max() for part in parts if part is not None), default=0)
    if not np.isfinite(largest):
        return "they are not finite"
    for row, dual in zip(problem.constraints, duals, strict=True):
        if type(row).__name__ in _ORTHANTS and dual is not None and np.min(dual) < -1e-7 * largest:
            return f"an inequality has the price {np.min(dual):.3g}"
    total, kept = _priced(problem.constraints, duals)
    if solved.problem.status == "infeasible":
        near = [cp.abs(variable) <= 10 for variable in twin.anchor]
        limits = [row for row in domain(problem.objective) if row.is_dcp()]
        least = cp.Problem(cp.Minimize(total / (largest or 1)), kept + near + limits)
        if exact_status(least) == "optimal" and least.value <= 0:
            return f"they prove no infeasibility, as their sum can be {least.value:.3g}"
        return None
    pairs = zip(twin.anchor, solved.anchor, strict=True)
    near = [cp.abs(x - dense(at.value)) <= 0.3 for x, at in pairs if at.value is not None]
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    least = cp.Problem(cp.Minimize(sign * problem.objective.expr + total), kept + near)
    if exact_status(least) == "optimal" and abs(sign * least.value - best) > 1e-4 * max(
        abs(best), 1
    ):
        return f"they give {sign * least.value:.8g}, not {best:.8g}"
    return None


def fault_of_duals(seed, solved, best):
    """What is wrong with a solved model's duals. None too if Clarabel's fail the same check."""
    # With no constraint there is no dual, and the check would only measure Clarabel's error.
    if not solved.problem.constraints or not (fault := _fault(seed, solved, best)):
        return None
    control = random_model(seed, frozen=True)
    is_fair = exact_status(control.problem) == solved.problem.status
    return fault if is_fair and not _fault(seed, control, best) else None
