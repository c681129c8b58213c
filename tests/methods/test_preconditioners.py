"""The structured matrices against dense algebra, and the models that need them."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

from cvx_spqr.learn import SuperquantileClassifier
from cvx_spqr.linalg.coupled import Coupled
from cvx_spqr.linalg.definite import Blocks, Dense, LowRank, Sparse
from cvx_spqr.runtime.tuning import tuning

rng = np.random.default_rng(0)
ROWS = rng.standard_normal((5, 12)) * (rng.random((5, 12)) < 0.4)
DIAGONAL, VECTOR = rng.uniform(0.5, 2, 12), rng.standard_normal(12)
GRAM = ROWS.T @ ROWS
PARTS = [GRAM[:6, :6], GRAM[6:, 6:]]


@pytest.mark.parametrize(
    ("matrix", "dense"),
    [
        (Dense(GRAM), GRAM),
        (LowRank(np.zeros(12), ROWS), GRAM),
        (Sparse(np.zeros(12), sp.csr_array(GRAM)), GRAM),
        (
            Blocks(np.zeros(12), PARTS, np.arange(12).reshape(2, 6), are_relative=False),
            block_diag(*PARTS),
        ),
    ],
)
def test_each_structure_solves_as_its_dense_matrix(matrix, dense):
    expected = np.linalg.solve(dense + np.diag(DIAGONAL), VECTOR)
    assert matrix.plus(DIAGONAL).solve(VECTOR) == pytest.approx(expected)


def test_further_variables_of_a_sparse_matrix_are_minimised_out():
    whole = GRAM + np.eye(12)
    schur = whole[:10, :10] - whole[:10, 10:] @ np.linalg.solve(whole[10:, 10:], whole[10:, :10])
    solved = Sparse(np.zeros(10), sp.csr_array(whole)).solve(VECTOR[:10])
    assert solved == pytest.approx(np.linalg.solve(schur, VECTOR[:10]))


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_coupled_blocks_solve_as_their_kronecker_products(unit, monkeypatch):
    # With nothing left out, only single precision separates the two.
    for name, value in {"_MASS": 1.0, "_LEAST_SHARE": 0.0, "_SHIFT": 1e-8}.items():
        monkeypatch.setattr(f"cvx_spqr.linalg.coupled.{name}", value)
    own = np.random.default_rng(1)
    data = own.standard_normal((5, 4)) * [1, 10, 0, 1]
    shares = own.dirichlet(np.full(3, 30), 5)
    curvatures = np.array([np.diag(row) - np.outer(row, row) for row in shares]) * 100
    dense = sum(np.kron(h, np.outer(row, row)) for h, row in zip(curvatures, data, strict=True))
    matrix = Coupled(np.zeros(12), unit * data, curvatures, np.arange(12).reshape(3, 4))
    solved = matrix.plus(100 * unit**2 * DIAGONAL).solve(unit**2 * VECTOR)
    dense += np.diag(100 * DIAGONAL)
    assert (abs(dense @ solved - VECTOR) <= 1e-6 * abs(dense) @ abs(solved)).all()


def test_coupled_blocks_spare_steps_where_classes_are_nearly_separable(monkeypatch):
    monkeypatch.setattr(tuning, "dense_limit", 0)
    monkeypatch.setattr("cvx_spqr.program.simplify.FOLD_BUDGET", 0)
    X, y = load_digits(return_X_y=True)
    coupled = SuperquantileClassifier(alpha=1e-2).fit(X[:500], y[:500])
    monkeypatch.setattr(tuning, "coupled_limit", 0)
    apart = SuperquantileClassifier(alpha=1e-2).fit(X[:500], y[:500])
    assert coupled.predict_proba(X) == pytest.approx(apart.predict_proba(X), abs=5e-3)
    assert coupled.n_iter_ < apart.n_iter_ / 3


@pytest.mark.parametrize("coupled_limit", [0, 8000])
def test_blocks_fit_a_multinomial_model_with_correlated_columns(coupled_limit, monkeypatch):
    monkeypatch.setattr(tuning, "coupled_limit", coupled_limit)
    monkeypatch.setattr(tuning, "dense_limit", 0)
    monkeypatch.setattr("cvx_spqr.program.simplify.FOLD_BUDGET", 0)
    X = np.cumsum(rng.standard_normal((600, 20)), axis=1) + 5
    y = (X[:, [3, 9, 15]] + rng.standard_normal((600, 3))).argmax(axis=1)
    ours = SuperquantileClassifier(p=0, alpha=1e-3).fit(X, y)
    theirs = LogisticRegression(C=1 / 0.6, solver="newton-cg", tol=1e-10).fit(X, y)
    assert ours.predict_proba(X) == pytest.approx(theirs.predict_proba(X), abs=2e-3)
    assert ours.n_iter_ < 150


def test_a_chain_of_differences_takes_few_steps():
    target = np.cumsum(rng.standard_normal(2500))
    x, steps = cp.Variable(2500), sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(2499, 2500))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + 1e4 * cp.sum_squares(cp.diff(x))))
    best = sp.linalg.spsolve(sp.csc_array(sp.eye_array(2500) + 1e4 * steps.T @ steps), target)
    assert problem.solve(solver="SPQR_LBFGS") == pytest.approx(target @ (target - best), rel=1e-6)
    assert problem.solver_stats.num_iters < 50
