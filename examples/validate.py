"""Check every solver against Clarabel on three kinds of model. Exits with 1 on a disagreement."""

import itertools
import sys

import cvxpy as cp
import numpy as np
from quickstart import simulated_returns
from tqdm import tqdm

import cvx_spqr

# The relative error allowed in the objective and the constraints: ten times a solver's default
# eps, and no less than Clarabel's own answer can vouch for.
ACCURACY = {
    "SPQR": 1e-5,
    "SPQR_LBFGS": 1e-5,
    "SPQR_NESTEROV": 1e-4,
    "SPQR_GRADIENT": 1e-2,
    "SPQR_SUBGRADIENT": 1e-2,
    "SPQR_DUAL_AVERAGING": 1e-2,
    "SPQR_SGD": 5e-2,
}


def features_and_signal(n):
    """Eight features in very different units, and a noisy linear function of them."""
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((n, 8))
    return Z * np.logspace(-1, 2, 8), Z @ np.linspace(-3, 3, 8) + 0.3 * rng.standard_t(4, n)


def portfolio(n, p):
    w = cp.Variable(10, nonneg=True)
    risk = cvx_spqr.superquantile(-simulated_returns(n, 10) @ w, p)
    return cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1])


def regression(n, p):
    (X, y), w = features_and_signal(n), cp.Variable(8)
    return cp.Problem(cp.Minimize(cvx_spqr.superquantile(cp.square(y - X @ w), p)))


def classification(n, p):
    (X, signal), w = features_and_signal(n), cp.Variable(8)
    losses = cp.logistic(cp.multiply(-np.sign(signal), X @ w))
    return cp.Problem(cp.Minimize(cvx_spqr.superquantile(losses, p) + cp.sum_squares(w) / n))


def main(n=1000, levels=(0.0, 0.5, 0.9, 0.99)):
    cases = list(itertools.product((portfolio, regression, classification), levels))
    lines, failures = [], 0
    for model, p in tqdm(cases, disable=None):
        # The report's own tolerance is the tightest, so the reference is held to that.
        report = cvx_spqr.cross_check(model(n, p), ACCURACY, rtol=min(ACCURACY.values()))
        for row in report.rows:
            error = np.inf if row.difference is None else max(row.difference, row.violation)
            agrees = report.reference.agrees and error <= ACCURACY[row.solver]
            failures += not agrees
            verdict = "agrees" if agrees else f"DIFFERS (Clarabel: {report.reference.status})"
            lines.append(
                f"{model.__name__:16}{p:<6}{row.solver:21}{row.status:20}"
                f"{error:<9.1e}{ACCURACY[row.solver]:<9.0e}{verdict}"
            )
    print(f"{'model':16}{'p':6}{'solver':21}{'status':20}{'error':9}allowed", *lines, sep="\n")
    print(f"{len(lines) - failures} of {len(lines)} answers agree with Clarabel.")
    return failures == 0


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
