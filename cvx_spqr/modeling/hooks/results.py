"""Writing a solve's result into a problem, in the shapes and types of cvxpy's own solvers."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvx_spqr.modeling.constants import kind
from cvx_spqr.modeling.outcome import Outcome

# cvxpy clips a variable that has just one of these, which makes a scalar of a 0-d array.
_CLIPPED = {"nonneg", "nonpos", "pos", "neg", "bounds"}
# cvxpy's forms of these scalar atoms have axes of length one, which arithmetic passes on to a dual.
_AXES = {"quad_over_lin": 1, "QuadForm": 1, "dotsort": 1, "tr_inv": 2, "quantum_rel_entr": 2}
_ARITHMETIC = {
    "AddExpression",
    "NegExpression",
    "multiply",
    "DivExpression",
    "transpose",
    "minimum",
}


class QuietProblem(cp.Problem):
    """A problem whose owner reads the status, and so wants no warning of an inaccurate one.

    A warning filter would do the same for every thread, and two threads can leave it behind.
    """

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        inverted, name = chain.invert(solution, inverse_data), chain.solver.name()
        if inverted.status in cp.settings.ERROR:
            raise failure(name)
        self.unpack(inverted)
        self._solver_stats = cp.problems.problem.SolverStats.from_dict(inverted.attr, name)


def failure(name: str) -> cp.SolverError:
    other = "another solver" if name == cp.CLARABEL else cp.CLARABEL
    return cp.SolverError(f"Solver '{name}' failed. Try {other}, or pass verbose=True.")


def _array(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    return array.astype(np.promote_types(array.dtype, np.float64)).reshape(shape)


def _variable_value(variable: cp.Variable, value: Any) -> Any:
    if value is None:
        return None
    array = _array(value, variable.shape)
    if variable.attributes["diag"]:
        return sp.diags_array(array.diagonal().copy())
    if array.ndim:
        return array
    names = [name for name, setting in variable.attributes.items() if setting]
    has_numbers = not any(isinstance(bound, cp.Expression) for bound in variable.bounds or ())
    is_clipped = len(names) == 1 and names[0] in _CLIPPED and has_numbers
    return array[()] if variable.is_complex() or is_clipped else array


def _axes(constraint: cp.Constraint) -> int:
    """How many axes of length one cvxpy's solvers give the dual of a scalar constraint."""
    pending, seen, axes = list(constraint.args), set(), 0
    while pending:
        node = pending.pop()
        if id(node) in seen or node.is_affine():
            continue
        seen.add(id(node))
        name = kind(node)
        axes = max(axes, _AXES.get(name, 0))
        if name == "PartialProblem":
            pending += node.args[0].objective.args
        elif name in _ARITHMETIC or (name.lower().startswith("power") and node.p.value == 1):
            pending += node.args
    return axes


def _dual_parts(constraint: cp.Constraint, dual: Any) -> list[Any]:
    """A value for each of the constraint's dual variables."""
    holders = constraint.dual_variables
    given = dual if isinstance(dual, list | tuple) else [dual] * len(holders)
    parts: list[Any] = [
        None if part is None else _array(part, holder.shape)
        for holder, part in zip(holders, given, strict=True)
    ]
    if len(parts) == 1:
        if parts[0] is None or parts[0].ndim:
            return parts
        shape = (1,) * _axes(constraint)
        return [parts[0].reshape(shape) if shape else parts[0].item()]
    if any(part is None for part in parts):
        return parts
    if isinstance(constraint, cp.SOC):
        t, X = parts
        return [t.ravel(), np.expand_dims(X, 1 - constraint.axis) if X.ndim == 1 else X[()]]
    if isinstance(constraint, cp.PowConeND):
        W, z = parts
        return [W.squeeze() if W.shape[-1] == 1 else W, z.ravel()]
    return [part[()] for part in parts] if isinstance(constraint, cp.PowCone3D) else parts


def store_outcome(problem: cp.Problem, name: str, outcome: Outcome) -> None:
    """Do the work of `Problem.unpack`, less its pass over the data to evaluate the objective."""
    variables, constraints = problem.variables(), problem.constraints
    # All is converted before anything is written, so that an error leaves the last result whole.
    primal = {v.id: _variable_value(v, outcome.primal.get(v.id)) for v in variables}
    parts = [_dual_parts(constraint, outcome.dual.get(constraint.id)) for constraint in constraints]
    for variable in variables:
        variable.save_value(primal[variable.id])
    for constraint, values in zip(constraints, parts, strict=True):
        for holder, value in zip(constraint.dual_variables, values, strict=True):
            holder.save_value(value)
    is_solved = outcome.status in cp.settings.SOLUTION_PRESENT
    problem._value = np.float64(outcome.value) if is_solved else float(outcome.value)
    problem._status = outcome.status
    stats = {
        cp.settings.SOLVE_TIME: outcome.solve_time,
        cp.settings.SETUP_TIME: outcome.setup_time,
        cp.settings.NUM_ITERS: outcome.iterations,
        cp.settings.EXTRA_STATS: outcome.extra_stats,
    }
    problem._solution = cp.reductions.solution.Solution(
        outcome.status,
        outcome.value,
        {key: value for key, value in primal.items() if value is not None},
        {c.id: c.dual_value for c in constraints if outcome.dual.get(c.id) is not None},
        stats,
    )
    problem._solver_stats = cp.problems.problem.SolverStats.from_dict(stats, name)
    problem._compilation_time, problem._solve_time = outcome.setup_time, outcome.solve_time
    # backward() and derivative() would take this for the derivative of the new solution.
    problem._solver_cache.pop(cp.settings.DIFFCP, None)
