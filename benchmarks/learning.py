"""The learning toolbox on the ridge workload, and the classifier on the MNIST test images.

Clarabel and the classifier run once; the rest take the best of three. A speed-up written with
">" is a bound: Clarabel hit the time limit.
"""

import time
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from benchmarks import harness
from benchmarks.peers import speedup
from benchmarks.workloads import ridge
from cvx_spqr.learn import RiskOptimizer, SuperquantileClassifier, SuperquantileRegressor

LEVEL = 0.9  # that of the ridge workload


def fit_optimizer(X, y):
    """The workload's model with a vectorized loss. The last entry of w is the intercept."""
    shrinkage = np.append(np.full(X.shape[1], 1 / len(X)), 0)

    def loss(w, X, y):
        return (y - X @ w) ** 2 + shrinkage @ w**2 / 2

    def gradient(w, X, y):
        return 2 * (X @ w - y)[:, None] * X + shrinkage * w

    optimizer = RiskOptimizer(loss, gradient, p=LEVEL, algorithm="bfgs", vectorized=True)
    w = optimizer.fit(np.column_stack([X, np.ones(len(X))]), y).solution
    return w[:-1], w[-1]


def fit_regressor(X, y):
    model = SuperquantileRegressor(p=LEVEL, alpha=1 / len(X)).fit(X, y)
    return model.coef_, model.intercept_


def timed(fit, *data):
    """What `fit` returns, its time, and a status that tells whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        start = time.perf_counter()
        fitted = fit(*data)
        seconds = time.perf_counter() - start
    converged = not any(warning.category is ConvergenceWarning for warning in caught)
    return fitted, seconds, cp.OPTIMAL if converged else "not converged"


def best_fit(fit, workload):
    fits = [timed(fit, workload.matrix, workload.data["y"]) for _ in range(3)]
    values, seconds, status = min(fits, key=lambda found: found[1])
    problem = workload.problem()
    variables = sorted(problem.variables(), key=lambda variable: -variable.ndim)
    for variable, value in zip(variables, values, strict=True):
        variable.value = value
    return harness.judged(problem, seconds, status)


def ridge_rows(size, time_limit):
    clarabel, workload = harness.limited_solve("ridge", size, "CLARABEL", time_limit), ridge(size)
    solved = clarabel.status == cp.OPTIMAL
    optimum = clarabel.objective if solved else harness.proven_optimum(workload.problem())
    yield {"model": "ridge", "fitted by": "CLARABEL", **clarabel.columns(optimum)}
    runs = {
        "SPQR_LBFGS": harness.best_solve(workload, "SPQR_LBFGS"),
        "RiskOptimizer": best_fit(fit_optimizer, workload),
        "SuperquantileRegressor": best_fit(fit_regressor, workload),
    }
    for name, run in runs.items():
        yield {"model": "ridge", "fitted by": name, **run.columns(optimum)} | {
            "vs CLARABEL": speedup(clarabel, run, time_limit),
            "time / SPQR_LBFGS": run.seconds / runs["SPQR_LBFGS"].seconds,
        }


def mnist_rows(folder, size, time_limit):
    table = np.loadtxt(folder / "mnist_test10k.csv.gz", delimiter=",", skiprows=1, max_rows=size)
    X, y = table[:, :-1] / 255, table[:, -1].astype(int)
    for p, alpha in ((0.5, 1e-4), (0.8, 1e-2), (0.8, 1e-4)):  # the first are the defaults
        model = SuperquantileClassifier(p, alpha, solver_options={"time_limit": time_limit})
        _, seconds, status = timed(model.fit, X, y)
        yield {
            "model": f"MNIST, p {p:g}, alpha {alpha:g}",
            "fitted by": "SuperquantileClassifier",
            "status": status,
            "seconds": seconds,
            "training accuracy": model.score(X, y),
        }


def rows(arguments):
    yield from ridge_rows(arguments.size, arguments.time_limit)
    if arguments.data is None:
        print("MNIST is left out: pass --data DIR, a folder that holds mnist_test10k.csv.gz")
    else:
        yield from mnist_rows(arguments.data, arguments.size, arguments.time_limit)


def main(argv=None):
    parser = harness.argument_parser(__doc__, "learning")
    parser.add_argument(
        "--time-limit", type=float, default=150.0, help="seconds for Clarabel and each MNIST fit"
    )
    parser.add_argument(
        "--data", type=Path, help="folder of mnist_test10k.csv.gz: a header, 784 pixels, the label"
    )
    arguments = parser.parse_args(argv)
    return harness.report(rows(arguments), arguments)


if __name__ == "__main__":
    main()
