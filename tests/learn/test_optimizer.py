"""RiskOptimizer and its oracles, against Clarabel, scipy and finite differences."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import approx_fprime, minimize
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import cvx_spqr
from cvx_spqr import RiskOptimizer, risk
from cvx_spqr.learn import user_loss


def L(w, x, y):
    return 0.5 * np.linalg.norm(y - np.dot(x, w)) ** 2  # numba has no norm of a number


def L_prime(w, x, y):
    return -1.0 * (y - np.dot(x, w)) * x


def squares(w, X, Y):
    return 0.5 * (Y - X @ w) ** 2


def square_gradients(w, X, Y):
    return X * (X @ w - Y)[:, None]


def vectorized(**options):
    return RiskOptimizer(squares, square_gradients, vectorized=True, **options)


def data(n=400, d=3):
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((n, d)) + 2) * np.geomspace(1e-2, 1e3, d)
    return X, X @ np.geomspace(1e2, 1e-3, d) + rng.standard_t(4, n)


def optimum(X, Y, atom=cvx_spqr.superquantile, solver="CLARABEL", **options):
    errors = Y - X / X.std(axis=0) @ cp.Variable(X.shape[1])
    return cp.Problem(cp.Minimize(atom(cp.square(errors) / 2, **options))).solve(solver=solver)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("algorithm", "accuracy", "oracle"),
    [
        ("l-bfgs", 1e-5, "OracleSmoothGradient"),
        ("nesterov", 1e-4, "OracleSmoothGradient"),
        ("gradient", 1e-2, "OracleSmoothGradient"),
        ("subgradient", 1e-2, "OracleSubgradient"),
        ("dualaveraging", 1e-2, "OracleSubgradient"),
        ("sgd", 5e-2, "OracleStochasticSubgradient"),
    ],
)
def test_each_algorithm_matches_clarabel(algorithm, accuracy, oracle):
    X, Y = data()
    optimizer = vectorized(max_iter=2000, params={"algorithm": algorithm, "p": 0.7}).fit(X, Y)
    assert type(optimizer.oracle) is getattr(cvx_spqr, oracle)
    reached = risk.superquantile(squares(optimizer.solution, X, Y), 0.7)
    assert optimizer.objective_ == pytest.approx(reached)
    assert reached == pytest.approx(optimum(X, Y, p=0.7), rel=accuracy)


@pytest.mark.filterwarnings("error")
def test_per_sample_functions_with_smoothing_and_weights():
    X, Y = data(100)
    weights = np.arange(100) % 3
    optimizer = RiskOptimizer(L, L_prime, p=0.9, algorithm="bfgs", mu=50, params={"p": 0.1})
    reached = squares(clone(optimizer).fit(X, Y, weights).solution, X, Y)
    best = optimum(X, Y, cvx_spqr.smoothed_superquantile, p=0.9, mu=50, weights=weights)
    assert risk.smoothed_superquantile(reached, 0.9, 50, weights) == pytest.approx(best, rel=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("n", "d"), [(20_000, 5), (1500, 120)])
def test_many_rows_or_variables(n, d):
    X, Y = data(n, d)
    best = optimum(X, Y, solver="SPQR_LBFGS", p=0.9)
    assert vectorized(p=0.9).fit(X, Y).objective_ == pytest.approx(best, rel=1e-5)


def test_sparse_rows():
    X, Y = data()
    assert vectorized().fit(sp.csc_matrix(X), Y).objective_ == pytest.approx(optimum(X, Y, p=0.8))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("algorithm", ["bfgs", "nesterov"])
def test_a_loss_that_is_not_convex_reaches_a_local_minimum(algorithm):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 3, 300)
    y = 2 * np.sin(1.5 * t) + 0.1 * rng.standard_normal(300)

    def loss(w, t, y):
        return (w[0, 0] * np.sin(w[1, 0] * t) - y) ** 2

    def gradient(w, t, y):
        (height,), (rate,) = w
        slopes = np.column_stack([np.sin(rate * t), height * t * np.cos(rate * t)])
        return (2 * (height * np.sin(rate * t) - y)[:, None] * slopes)[:, :, None]

    start = np.ones((2, 1))
    found = RiskOptimizer(loss, gradient, 0.8, algorithm, w_start=start, vectorized=True).fit(t, y)
    best = minimize(
        lambda w: risk.superquantile(loss(w[:, None], t, y), 0.8), [2, 1.5], method="Nelder-Mead"
    )
    assert found.solution.shape == (2, 1)
    assert found.objective_ <= best.fun * (1 + 1e-4)
    assert (start == 1).all()


def test_functions_are_compiled_when_they_can_be(monkeypatch):
    monkeypatch.setattr(user_loss, "_CALLS_BEFORE_COMPILING", 0)
    (X, Y), w = data(), np.ones(3)
    loss = user_loss.UserLoss(L, L_prime, vectorized=False)
    np.testing.assert_allclose(loss.values(w, X, Y), squares(w, X, Y))
    np.testing.assert_allclose(loss.gradients(w, X, Y), square_gradients(w, X, Y))
    assert loss._L.compiled is None
    assert loss._L_prime.compiled is not None


@pytest.mark.parametrize("mu", [None, 1e4])
def test_batch_oracles_match_the_definition_and_differences(mu):
    (X, Y), w = data(), np.array([90, 0.3, 1e-3])
    seen = []

    def gradient(w, x, y):
        seen.append(y)
        return L_prime(w, x, y)

    oracle = RiskOptimizer(L, gradient, 0.9, "gradient" if mu else "subgradient", mu).oracle
    losses = squares(w, X, Y)
    value, weights = risk.superquantile(losses, 0.9), risk.tail_weights(losses, 0.9)
    if mu:
        value = risk.smoothed_superquantile(losses, 0.9, mu)
        weights = risk.smoothed_tail_weights(losses, 0.9, mu)
    assert oracle.f(w, X, Y) == pytest.approx(value)
    differences = approx_fprime(w, oracle.f, 1e-8 * w, X, Y)
    np.testing.assert_allclose(oracle.g(w, X, Y), differences, rtol=1e-4)
    assert sorted(seen) == sorted(Y[weights > 0])


@pytest.mark.parametrize("mu", [None, 1000.0])
def test_stochastic_oracles_estimate_the_batch_ones(mu):
    (X, Y), w = data(4000), np.zeros(3)
    exact = vectorized(algorithm="bfgs" if mu else "subgradient", mu=mu).oracle
    noisy = vectorized(algorithm="sgd", mu=mu, params={"batch_size": 400}).oracle
    values = [noisy.f(w, X, Y) for _ in range(100)]
    assert len(set(values)) == 100
    assert np.mean(values) == pytest.approx(exact.f(w, X, Y), rel=0.02)
    gradients = [noisy.g(w, X, Y) for _ in range(100)]
    np.testing.assert_allclose(np.mean(gradients, axis=0), exact.g(w, X, Y), rtol=0.02)


def test_stopping_short_warns():
    with pytest.warns(ConvergenceWarning, match="user_limit"):
        assert vectorized(max_iter=2).fit(*data()).n_iter_ == 2
    uphill = vectorized(max_iter=50).set_params(L_prime=lambda *row: -square_gradients(*row))
    with pytest.warns(ConvergenceWarning, match="gradient of L"):
        uphill.fit(*data())


def test_bad_input_is_named():
    X, Y = data()
    with pytest.raises(NotFittedError):
        _ = vectorized().solution
    cases = [
        (vectorized(algorithm="newton"), X, Y, "no algorithm 'newton'"),
        (vectorized(p=95), X, Y, "p=0.95"),
        (vectorized(params={"max_iters": 3}), X, Y, "Did you mean 'max_iter'"),
        (vectorized(), X, Y[1:], "one y a row"),
        (vectorized(), X, np.where(np.arange(400) == 7, np.nan, Y), "NaN at index 7"),
        (vectorized(), X, np.ma.array(Y, mask=np.arange(400) == 7), "masked entry at index 7"),
        (vectorized(), X, Y[:, None], "one number a sample"),
        (RiskOptimizer(L, L), X, Y, "one gradient a sample"),
    ]
    for optimizer, rows, targets, message in cases:
        with pytest.raises(ValueError, match=message):
            optimizer.fit(rows, targets)
    for rows, targets in [(X, Y + 1j), (sp.csr_array(X + 1j), Y)]:
        with pytest.raises(TypeError, match="not complex"):
            vectorized().fit(rows, targets)


def test_scikit_learn_is_optional():
    script = (
        "import sys, cvx_spqr\n"
        "assert not {'sklearn', 'numba'} & set(sys.modules)\n"
        "sys.modules['sklearn'] = None\n"
        "from cvx_spqr import *\n"
        "from cvx_spqr import RiskOptimizer"
    )
    child = subprocess.run([sys.executable, "-c", script], capture_output=True, check=False)
    assert b"pip install 'cvx_spqr[learn]'" in child.stderr
