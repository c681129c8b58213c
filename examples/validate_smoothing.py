"""Check the smoothed oracle against Clarabel, and the bound f_mu <= f <= f_mu + mu/2.

Exits with 1 on a disagreement.
"""

import itertools
import sys

import cvxpy as cp
import numpy as np

import cvx_spqr

TOLERANCE, ROUNDING = 1e-6, 1e-12
TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def L(w, x, y):
    return 0.5 * (y - x @ w) ** 2


def L_prime(w, x, y):
    return (x @ w - y) * x


def exact_value_and_gradient(X, y, at, p, mu):
    """With w pinned to a point, the multiplier of the pin is minus the gradient there."""
    w = cp.Variable(at.size)
    # The losses' tangents have the same value and gradient, and keep the problem a QP.
    residuals = X @ at - y
    tangents = residuals**2 / 2 + cp.multiply(residuals, X @ (w - at))
    problem = cp.Problem(cp.Minimize(cvx_spqr.smoothed_superquantile(tangents, p, mu)), [w == at])
    problem.solve(solver="CLARABEL", **TIGHT)
    return problem.solution.opt_val, -problem.constraints[0].dual_value


def main(n=500):
    rng = np.random.default_rng(0)
    X, y, w = rng.standard_normal((n, 5)), rng.standard_t(3, n), rng.standard_normal(5)
    print(f"{'p':6}{'mu':8}{'value error':13}{'gradient error':16}{'f - f_mu':11}mu/2")
    verdicts = []
    for p, mu in itertools.product((0.1, 0.5, 0.9, 0.99), (1e-3, 0.1, 10.0, 1000.0)):
        oracle = cvx_spqr.OracleSmoothGradient(L, L_prime, p, mu)
        f_mu, f = oracle.f(w, X, y), cvx_spqr.OracleSubgradient(L, L_prime, p).f(w, X, y)
        value, gradient = exact_value_and_gradient(X, y, w, p, mu)
        value_error = abs(f_mu / value - 1)
        gradient_error = np.linalg.norm(oracle.g(w, X, y) - gradient) / np.linalg.norm(gradient)
        bounded = -ROUNDING * f <= f - f_mu <= mu / 2
        verdicts.append(bounded and value_error <= TOLERANCE and gradient_error <= TOLERANCE)
        print(
            f"{p:<6}{mu:<8g}{value_error:<13.1e}{gradient_error:<16.1e}{f - f_mu:<11.2e}"
            f"{mu / 2:<8g}{'agrees' if verdicts[-1] else 'DIFFERS'}"
        )
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
