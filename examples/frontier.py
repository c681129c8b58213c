"""A mean-CVaR frontier: one problem, one Parameter, and each solve starts from the last."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from quickstart import simulated_returns
from tqdm import tqdm

import cvx_spqr


def main(n=100_000, points=20):
    returns = simulated_returns(n, 30) + np.linspace(0, 0.001, 30)  # riskier assets earn more
    means = returns.mean(axis=0)
    w, target = cp.Variable(30, nonneg=True), cp.Parameter()
    cvar = cvx_spqr.superquantile(-cvx_spqr.scenarios(returns) @ w, 0.95)
    problem = cp.Problem(cp.Minimize(cvar), [cp.sum(w) == 1, means @ w >= target])

    targets = np.linspace(np.quantile(means, 0.3), np.quantile(means, 0.95), points)
    frontiers = {}
    for start in ("cold", "warm"):
        frontiers[start], iterations = [], 0
        for target.value in tqdm(targets, start, disable=None):
            problem.solve(solver="SPQR_LBFGS", warm_start=start == "warm")
            if problem.status != cp.OPTIMAL:
                print(f"The target {target.value:.3%} ended as {problem.status}.")
            frontiers[start].append(problem.value)
            iterations += problem.solver_stats.num_iters
        print(f"{points} {start} solves: {iterations} iterations")

    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    ax.plot(100 * np.array(frontiers["warm"]), 100 * targets, ".-", label="best portfolios")
    each_asset = cvx_spqr.superquantile(-returns, 0.95, axis=0).value
    ax.plot(100 * each_asset, 100 * means, "x", label="single assets")
    ax.set(xlabel="95% CVaR of the loss (%)", ylabel="mean return (%)")
    ax.legend()
    figure.savefig("frontier.png")
    print("Wrote frontier.png")
    return frontiers


if __name__ == "__main__":
    main()
