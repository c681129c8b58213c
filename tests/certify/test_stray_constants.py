"""A rounding error in place of zero must not set the units of a model that has no other scale."""

import cvxpy as cp
import numpy as np
import pytest

from cvx_spqr import superquantile


@pytest.mark.parametrize("noise", [1e-12, -1e-18, 1e-30])
@pytest.mark.parametrize("rows", [200, 1700])
def test_risk_budgeting_with_a_stray_constant(noise, rows):
    returns, w = np.random.default_rng(0).standard_t(4, (rows, 8)) / 100, cp.Variable(8)
    risk = cp.maximum(superquantile(-returns @ w, 0.9) + noise, 1e-3 * cp.sum(w) - noise)
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(cp.log(w)) >= 0])
    assert problem.solve(solver="SPQR") == pytest.approx(problem.solve(solver="CLARABEL"), 1e-6)
