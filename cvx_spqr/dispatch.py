"""The solver names that `problem.solve` gains. Each solver is imported when first called."""

import functools
from typing import Any

import cvxpy as cp

from cvx_spqr.by_hand.rewrite import rewrite_of
from cvx_spqr.modeling.constants import is_remote
from cvx_spqr.modeling.hooks.solvers import Solve, declare_integer_solver, register_solver
from cvx_spqr.modeling.outcome import Outcome

FIRST_ORDER = (
    "SPQR_LBFGS",
    "SPQR_NESTEROV",
    "SPQR_GRADIENT",
    "SPQR_SUBGRADIENT",
    "SPQR_DUAL_AVERAGING",
    "SPQR_SGD",
)


def _solver(name: str, has_remote_data: bool) -> Solve:
    if name in FIRST_ORDER:
        from cvx_spqr import first_order

        return functools.partial(first_order.solve, method=name)
    if has_remote_data:
        from cvx_spqr.certify import streamed

        return streamed.solve
    from cvx_spqr.certify import solver

    return solver.solve


def _solve(name: str, problem: cp.Problem, **keywords: Any) -> Outcome:
    """Solve with each hand-written superquantile as an atom."""
    has_remote_data = is_remote(problem)
    solve = _solver(name, has_remote_data)
    if has_remote_data:
        # A slack for each remote scenario would not fit on the driver, so none is looked for.
        return solve(problem, **keywords)
    rewrite = rewrite_of(problem)
    atomic = problem if rewrite.problem is None else rewrite.problem
    return rewrite.restored(solve(atomic, **keywords))


def register_all() -> None:
    """Make every solver of this package available to cvxpy."""
    for name in ("SPQR", *FIRST_ORDER):
        register_solver(name, functools.partial(_solve, name))
    declare_integer_solver("SPQR")
