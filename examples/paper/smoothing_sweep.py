"""Experiment 3: a fixed smoothing mu against the re-centred default, on australian at p = 0.99."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import arguments, save, show, standardised
from scipy.optimize import minimize
from scipy.special import expit
from shift import load_signed, log_losses, logistic_model
from tqdm import tqdm

import cvx_spqr
from cvx_spqr import risk

P = 0.99


def plain_lbfgs(X, y, mu):
    """The paper's method: scipy's L-BFGS on the smoothed oracle. The intercept comes last."""
    signed = y[:, None] * np.column_stack([X, np.ones(len(y))])
    strength = np.append(np.full(X.shape[1], 1 / len(y)), 0)

    def oracle(w):
        losses = log_losses(signed @ w)
        slopes = risk.smoothed_tail_weights(losses, P, mu) * expit(-signed @ w)
        value = risk.smoothed_superquantile(losses, P, mu) + strength @ w**2 / 2
        return value, strength * w - slopes @ signed

    result = minimize(oracle, np.zeros(strength.size), jac=True, method="L-BFGS-B")
    return {"scipy smoothed": result.fun, "scipy steps": result.nit, "scipy ok": result.success}


def draw(table, default, mean_loss, its_superquantile):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    left.plot(table["mu"], table["smoothed"], "o-", label="smoothed objective")
    left.plot(table["mu"], table["exact"], "s--", label="exact objective at that point")
    left.axhline(its_superquantile, color="k", linestyle="--", label="p = 0 model: exact objective")
    left.axhline(mean_loss, color="k", linestyle=":", label="p = 0 model: mean objective")
    left.axhline(default["exact"], color="C2", label="re-centred default")
    left.set(xscale="log", xlabel="fixed mu", ylabel="objective")
    right.plot(table["mu"], table["steps"], "o-", label="SPQR_LBFGS, fixed mu")
    right.plot(table["mu"], table["scipy steps"], "^-", color="C4", label="scipy, fixed mu")
    right.axhline(default["steps"], color="C2", label="re-centred default")
    right.set(xscale="log", xlabel="fixed mu", ylabel="iterations")
    left.legend(fontsize="small")
    right.legend(fontsize="small")
    return figure


def main():
    args = arguments(__doc__, ["australian"])
    table, y = load_signed("australian", args.data)
    X = standardised(table, table)
    *_, losses, penalty = logistic_model(X, y)
    exact = cvx_spqr.superquantile(losses, P) + penalty

    def solve(objective):
        problem = cp.Problem(cp.Minimize(objective))
        problem.solve(solver="SPQR_LBFGS", warm_start=False)
        steps, status = problem.solver_stats.num_iters, problem.status
        return {"smoothed": problem.value, "exact": exact.value, "steps": steps, "status": status}

    rows = []
    for mu in tqdm(np.logspace(-6, 5, 23 if args.full else 12), disable=None):
        ours = solve(cvx_spqr.smoothed_superquantile(losses, P, mu) + penalty)
        rows.append({"mu": mu, **ours, **plain_lbfgs(X, y, mu)})
    default, neutral = solve(exact), solve(cp.mean(losses) + penalty)
    show(rows, "mu")
    print(f"Re-centred: {default['exact']:.7f}, {default['status']} in {default['steps']} steps")
    print(f"p = 0 model: mean objective {neutral['smoothed']:.4f}, exact {neutral['exact']:.4f}")
    figure = draw(pd.DataFrame(rows), default, neutral["smoothed"], neutral["exact"])
    save(figure, args.out, "smoothing_sweep")


if __name__ == "__main__":
    main()
