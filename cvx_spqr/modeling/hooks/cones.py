"""A problem as cvxpy compiles it for a cone solver."""

import contextlib
import functools
import types
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL


class _AsIfContinuous(cp.Problem):
    """cvxpy compiles integer columns for Clarabel too, if it is not told that there are any."""

    def is_mixed_integer(self) -> bool:
        return False


class _WithSmallPowerCones(CLARABEL):
    """For this solver, cvxpy splits each power cone into three-dimensional ones.

    Clarabel often fails on longer ones, and cvxpy cannot list those of different lengths.
    """

    SUPPORTED_CONSTRAINTS = tuple(set(CLARABEL.SUPPORTED_CONSTRAINTS) - {cp.PowConeND})

    def name(self) -> str:
        # It must differ from Clarabel's name, yet lead to Clarabel when a perspective looks it up.
        return "clarabel"


def with_sound_copies(atom: Any, args: list[Any] | None = None, id_objects: Any = None) -> Any:
    """A perspective or support function anew. cvxpy's own copies drop its function or its set."""
    if isinstance(atom, cp.perspective):
        twin = cp.perspective(atom.f, atom.args[0], atom.f_recession)
    else:
        twin = atom._parent((args or atom.args)[0])
        # The compiler asks for values, and this atom fails if its argument has none.
        solved = twin._value_impl
        twin._value_impl = lambda: None if twin.args[0].value is None else solved()
    twin.copy = functools.partial(with_sound_copies, atom)
    return twin


def compiled_exponent(power: Any) -> float:
    """The exponent that cvxpy gives its solvers."""
    fraction = getattr(power, "p_used", getattr(power, "p_rational", None))
    return float(power.p.value if fraction is None else fraction)


def factors_of(mean: Any) -> cp.Expression:
    """What a geometric mean multiplies: a row for each power in `w`, a column for each mean."""
    return mean._aligned_arg()


def listed_entries(variable: cp.Variable, attribute: str) -> np.ndarray:
    """Where a variable is "integer" or "boolean", as cvxpy's compiler reads its indices."""
    mask = np.zeros(variable.shape or 1, bool)
    if len(indices := getattr(variable, f"{attribute}_idx")):
        mask[tuple(indices)] = True
    return mask.reshape(variable.shape)


def _problem_data(problem: cp.Problem) -> tuple[dict[str, Any], Any, Any]:
    has_long_cones = cp.PowConeND in CLARABEL.SUPPORTED_CONSTRAINTS
    solver = _WithSmallPowerCones() if has_long_cones else cp.CLARABEL
    # cvxpy leaves some atoms, such as cumsum, uncompiled inside a quadratic objective.
    for options in ({}, {"use_quad_obj": False}):
        with contextlib.suppress(NotImplementedError):
            return problem.get_problem_data(solver, ignore_dpp=True, solver_opts=options)
    raise cp.SolverError(
        "cvxpy cannot compile a part of this model, such as a logical atom inside "
        "lambda_sum_largest. Set a new variable equal to the inner part, and use that."
    )


def cone_data(
    problem: cp.Problem,
) -> tuple[dict[str, Any], Callable[[np.ndarray, np.ndarray], tuple[dict, dict]]]:
    """Clarabel's data for a problem, with its "offset" and its "integer" and "boolean" columns.

    The function maps primal and dual vectors back to values by variable and constraint id.
    """
    relaxed = _AsIfContinuous(problem.objective, problem.constraints)
    data, chain, inverse = _problem_data(relaxed)
    stacked = data[cp.settings.PARAM_PROB].x
    for name, indices in (("integer", stacked.integer_idx), ("boolean", stacked.boolean_idx)):
        data[name] = np.array([index[0] for index in indices], dtype=int)
    data["offset"] = float(inverse[-1][cp.settings.OFFSET])

    def recover(x: np.ndarray, z: np.ndarray) -> tuple[dict, dict]:
        fields = {"status": "Solved", "obj_val": 0.0, "solve_time": 0.0, "iterations": 0}
        solution = chain.invert(types.SimpleNamespace(x=x, z=z, **fields), inverse)
        duals = dict(solution.dual_vars or {})
        for constraint in problem.constraints:
            if len(constraint.dual_variables) > 1 and constraint.id in duals:
                twin = constraint.copy()  # a cone knows how to cut its dual into parts
                twin.save_dual_value(duals[constraint.id])
                duals[constraint.id] = twin.dual_value
        return solution.primal_vars, duals

    return data, recover
