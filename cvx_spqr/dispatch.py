"""The solver names that `problem.solve` gains. Each solver is imported when first called."""

from typing import Any

import cvxpy as cp

from cvx_spqr.modeling.hooks import register_solver
from cvx_spqr.modeling.outcome import Outcome


def _lbfgs(
    problem: cp.Problem, *, warm_start: bool, verbose: bool, options: dict[str, Any]
) -> Outcome:
    from cvx_spqr import first_order

    return first_order.solve(
        problem, "SPQR_LBFGS", warm_start=warm_start, verbose=verbose, options=options
    )


def register_all() -> None:
    """Make every solver of this package available to cvxpy."""
    register_solver("SPQR_LBFGS", _lbfgs)
