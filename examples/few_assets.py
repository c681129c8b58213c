"""The safest portfolio that holds at most k assets: a mixed-integer model, which SPQR proves."""

import cvxpy as cp
import numpy as np
from quickstart import simulated_returns

import cvx_spqr


def main(n=20_000, assets=12, limits=(2, 3, 5)):
    returns = simulated_returns(n, assets)
    w, is_held = cp.Variable(assets, nonneg=True), cp.Variable(assets, boolean=True)
    limit = cp.Parameter()
    cvar = cvx_spqr.superquantile(-cvx_spqr.scenarios(returns) @ w, 0.95)
    constraints = [cp.sum(w) == 1, w <= is_held, cp.sum(is_held) <= limit]
    problem = cp.Problem(cp.Minimize(cvar), constraints)

    portfolios = {}
    for k in limits:
        limit.value = k
        portfolios[k] = problem.solve(solver="SPQR"), w.value
        stats = problem.solver_stats.extra_stats
        holdings = ", ".join(f"{i}: {w.value[i]:.0%}" for i in np.flatnonzero(w.value > 1e-6))
        print(f"At most {k} assets: CVaR {problem.value:.4%} with {holdings}")
        print(f"  {problem.status}, gap {stats['gap']:.0e}, from {stats['rows']} rows of {n:,}")
    return portfolios


if __name__ == "__main__":
    main()
