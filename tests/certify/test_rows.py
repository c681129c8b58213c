"""Reading losses row by row, and the lower bounds built from them, against cvxpy's own values."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvx_spqr import scenarios, superquantile
from cvx_spqr.certify.reading import read
from cvx_spqr.certify.tangent import Tangent
from cvx_spqr.modeling.trees import Evaluator

rng = np.random.default_rng(0)
N = 200
X, y = rng.standard_normal((N, 4)), rng.standard_normal(N)
w, b, W = cp.Variable(4), cp.Variable(), cp.Variable((4, 3))
r = y - X @ w - b
row = cp.reshape(w, (1, 4), order="F")

LOSSES = {
    "affine": -2 * r / 3 + cp.multiply(y, X @ w),
    "negated float32": -scenarios(X.astype(np.float32)) @ w,
    "scaled constant": (3 * scenarios(X)) @ w,
    "sparse": sp.csc_array(X) @ w,
    "on the left": w @ X.T,
    "column": cp.reshape(X @ row.T - y[:, None], (N,), order="F"),
    "costs inside": r + 0.1 * cp.norm1(w),
    "some rows": r[20:190],
    "masked rows": r[y > -1],
    "look-up": w[rng.integers(0, 4, N)],
    "one column": (X @ W)[:, 1],
    "square": cp.square(r),
    "fourth power": r**4,
    "fused power": cp.abs(r) ** 1.5,
    "squared hinge": cp.square(cp.pos(r)),
    "huber": cp.huber(r, 0.7),
    "logistic": cp.logistic(cp.multiply(np.sign(y), X @ w)) - r,
    "exp": cp.exp(r / 3),
    "log": -cp.log(30 + r) - cp.log1p(20 + r),
    "root": -cp.sqrt(30 + r),
    "inverse": cp.inv_pos(30 + r),
    "nested": cp.exp(cp.abs(r) / 4),
    "maximum": cp.maximum(r, -2 * r, 0.3),
    "newsvendor": -cp.minimum(np.ones((N, 1)) @ row, X) @ np.arange(1.0, 5),
    "worst column": cp.max(X @ W, axis=1),
    "stacked": cp.sum(cp.vstack([cp.abs(r), r]), axis=0),
    "norms": cp.norm(X @ W, 1, axis=1) + cp.norm(X @ W, "inf", axis=1),
    "distance": cp.norm(X - np.ones((N, 1)) @ row, axis=1),
    "softmax": cp.log_sum_exp(X @ W, axis=1),
}
WITH_SLOPES = [name for name in LOSSES if name not in ("distance", "softmax")]


def somewhere(near=None, step=1.0):
    """Give the variables random values, and return an evaluator there."""
    for variable in (w, b, W):
        centre = near.point[variable.id] if near else 0.0
        variable.value = centre + step * rng.standard_normal(variable.shape)
    return Evaluator({variable.id: variable.value for variable in (w, b, W)})


@pytest.mark.parametrize("name", LOSSES)
def test_rows_have_cvxpys_values(name):
    losses, evaluate = LOSSES[name], somewhere()
    (rows,) = read(losses)
    np.testing.assert_allclose(rows.values(evaluate), losses.value, atol=1e-12)
    np.testing.assert_allclose(evaluate(losses), losses.value, atol=1e-12)
    chosen = np.array([3, 50, 51, 120])
    few = rows.take(chosen).expression()
    assert few.is_convex()
    np.testing.assert_allclose(few.value, losses.value[chosen], atol=1e-12)


@pytest.mark.parametrize("name", WITH_SLOPES)
def test_tangents_touch_at_the_centre_and_stay_below(name):
    losses, centre = LOSSES[name], somewhere()
    tangent = Tangent(read(losses)[0], centre)
    weights = rng.random(losses.size)
    line = tangent.rows.combined(sp.csc_array(weights[None, :])).expression()
    parabola = line + sum(bend.expression(weights, centre) for bend in tangent.bends)
    assert parabola.value == pytest.approx(weights @ losses.value, abs=1e-10)
    trusted = 0
    for step in np.geomspace(1e-4, 2, 30):
        there = somewhere(centre, step)
        holds = all(bend.holds(weights, there) for bend in tangent.bends)
        assert (parabola if holds else line).value <= weights @ losses.value + 1e-10
        trusted += holds
    assert trusted >= 5


@pytest.mark.parametrize(
    "losses",
    [
        cp.cumsum(r),
        cp.Variable(N) + r,
        np.ones((N, N)) @ r,
        r[1:] - cp.Variable(N)[:-1],
        cp.entr(r),
    ],
    ids=["cumulative", "own variable", "mixed", "shifted variable", "no rule"],
)
def test_other_losses_are_not_read(losses):
    assert read(losses) is None


def test_a_float32_matrix_is_not_copied():
    data = np.random.default_rng(1).standard_normal((200_000, 50), dtype=np.float32)
    x = cp.Variable(50)
    losses = superquantile(cp.neg(1 - scenarios(data) @ x), 0.9).args[0]
    tracemalloc.start()
    tangent = Tangent(read(losses)[0], Evaluator({x.id: np.ones(50)}))
    tangent.rows.combined(sp.csc_array(np.ones((1, len(data)))))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < data.nbytes
