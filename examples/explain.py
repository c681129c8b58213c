"""Why a portfolio model of 20 stocks fails, and what shapes it once it is mended.

The daily prices come with skfolio: pip install --no-deps skfolio
"""

import cvxpy as cp
import matplotlib.pyplot as plt
from skfolio.datasets import load_sp500_dataset

import cvx_spqr
from cvx_spqr import plots


def explained(title, problem):
    problem.solve(solver="SPQR")
    report = cvx_spqr.explain(problem)
    print(f"--- {title}\n{report}\n")
    return report


def main(days=2500):
    returns = load_sp500_dataset().pct_change().iloc[-days:]
    w = cp.Variable(returns.shape[1], nonneg=True, name="w")
    cap = cp.Parameter(name="cap", value=0.015)
    cvar = cvx_spqr.superquantile(-cvx_spqr.scenarios(returns) @ w, 0.95)
    gain = cp.Maximize(returns.mean().to_numpy() @ w)
    problem = cp.Problem(gain, [cp.sum(w) == 1, cvar <= cap])

    unbounded = explained("With no budget and no cap", cp.Problem(gain))
    infeasible = explained("With a cap of 1.5% on the daily CVaR", problem)
    cap.value = 1.1 * next(member.limit for member in infeasible.conflict if member.position == 1)
    optimal = explained("With a cap a tenth above the least", problem)

    worst_days = returns.index[list(optimal.risks[0].heaviest[:3])]
    print("The worst days were", ", ".join(f"{day:%Y-%m-%d}" for day in worst_days))
    plots.contributions(optimal, returns.columns, top=10)
    plt.savefig("contributions.png", dpi=120, bbox_inches="tight")
    print("Wrote contributions.png")
    return unbounded, infeasible, optimal


if __name__ == "__main__":
    main()
