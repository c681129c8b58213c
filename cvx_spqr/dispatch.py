"""The solver names that `problem.solve` gains. Each solver is imported when first called."""

import functools
import pkgutil
import weakref
from typing import Any

import cvxpy as cp

from cvx_spqr.modeling.constants import is_remote
from cvx_spqr.modeling.hooks.solvers import Solve, declare_integer_solver, register_solver
from cvx_spqr.modeling.outcome import Outcome
from cvx_spqr.presolve.chain import presolve
from cvx_spqr.runtime import forks


class SolverName(str):
    """A solver's name that imports this package wherever it is unpickled, as in a new worker.

    Each such constant equals the string of its name, and is also an attribute of `cvxpy`.
    `help(cvx_spqr)` describes the solvers and their options.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvx_spqr
    >>> cvx_spqr.SPQR == cp.SPQR == "SPQR"
    True
    >>> x = cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(cvx_spqr.superquantile(cp.abs(x - [1, 2, 3, 7]), 0.75)))
    >>> print(f"{problem.solve(solver=cvx_spqr.SPQR_LBFGS, eps=1e-7):.3f}")
    3.000
    """

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        # By its public name, which outlasts this module's.
        return pkgutil.resolve_name, (f"cvx_spqr:{self}",)


SPQR = SolverName("SPQR")
SPQR_LBFGS = SolverName("SPQR_LBFGS")
SPQR_NESTEROV = SolverName("SPQR_NESTEROV")
SPQR_GRADIENT = SolverName("SPQR_GRADIENT")
SPQR_SUBGRADIENT = SolverName("SPQR_SUBGRADIENT")
SPQR_DUAL_AVERAGING = SolverName("SPQR_DUAL_AVERAGING")
SPQR_SGD = SolverName("SPQR_SGD")

FIRST_ORDER = (
    SPQR_LBFGS,
    SPQR_NESTEROV,
    SPQR_GRADIENT,
    SPQR_SUBGRADIENT,
    SPQR_DUAL_AVERAGING,
    SPQR_SGD,
)

_has_remote_data: weakref.WeakKeyDictionary[cp.Problem, bool] = weakref.WeakKeyDictionary()


def _solver(name: str) -> Solve:
    if name in FIRST_ORDER:
        from cvx_spqr.solve import first_order

        return functools.partial(first_order.solve, method=name)
    from cvx_spqr.solve import certified

    return certified.solve


def _solve(name: str, problem: cp.Problem, **keywords: Any) -> Outcome:
    """Presolve, solve, and carry the answer back to the user's problem."""
    if (has_remote_data := _has_remote_data.get(problem)) is None:
        has_remote_data = _has_remote_data[problem] = is_remote(problem)
    with forks.postponed:
        solve = _solver(name)
    chain = presolve(problem, has_remote_data=has_remote_data, in_batches=name == SPQR_SGD)
    presolved = problem if chain.problem is None else chain.problem
    return chain.invert(solve(presolved, **keywords))


def _solve_quasiconvex(problem: cp.Problem, **keywords: Any) -> Outcome:
    with forks.postponed:
        from cvx_spqr.solve import quasiconvex
    return quasiconvex.solve(functools.partial(_solve, str(SPQR)), problem, **keywords)


def _advice_at_a_limit(name: str) -> str:
    if name == SPQR:
        return (
            "Raise time_limit or max_iter, or try CLARABEL. "
            "solver_stats.extra_stats holds the bounds that were proved."
        )
    faster = "" if name == SPQR_LBFGS else "solver='SPQR_LBFGS', which needs far fewer steps, or "
    return (
        f"Raise max_iter or time_limit, or loosen eps. Or try {faster}solver='SPQR', which also "
        "suits ill-conditioned models and those with a variable for each scenario."
    )


def register_all() -> None:
    """Make every solver of this package available to cvxpy, with a constant like `cp.CLARABEL`."""
    for constant in (SPQR, *FIRST_ORDER):
        name = str(constant)
        quasiconvex = _solve_quasiconvex if name == SPQR else None
        register_solver(
            name, functools.partial(_solve, name), _advice_at_a_limit(name), quasiconvex
        )
        setattr(cp, name, constant)
    declare_integer_solver(str(SPQR))
