"""The atoms' values, gradients, properties and input checks."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from cvx_spqr import smoothed_superquantile, superquantile

LOSSES = np.array([3.0, -1.0, 7.0, 2.0, 5.0])


@pytest.mark.parametrize(
    ("p", "weights", "expected"),
    [
        (0, None, 3.2),
        (0.6, None, 6),
        (0.7, None, (2 * 7 + 5) / 3),
        (1, None, 7),
        (1, [1, 1, 0, 1, 1], 5),
        (0.5, [4, 0, 2, 2, 0], 5),
    ],
)
def test_value(p, weights, expected):
    assert superquantile(LOSSES, p, weights).value == pytest.approx(expected)


@pytest.mark.parametrize(
    "spell",
    [
        lambda x: x,
        lambda x: cp.reshape(x, (5, 1), order="F"),
        lambda x: cp.reshape(x, (1, 5), order="F"),
        lambda x: [x[0], x[1:2], cp.reshape(x[2], (1, 1), order="F"), 2, x[4]],
        lambda x: LOSSES.astype(int).tolist(),
        lambda x: pd.Series(LOSSES, dtype="Float64"),
        lambda x: LOSSES[:, None].astype(np.float32),
    ],
)
def test_spellings_of_the_losses(spell):
    atom = superquantile(spell(cp.Variable(5, value=LOSSES)), 0.6)
    assert (atom.shape, atom.args[0].shape) == ((), (5,))
    assert atom.value == pytest.approx(6)


def test_one_scenario():
    assert superquantile(cp.Variable(value=4.0), 0.3).value == pytest.approx(4)


@pytest.mark.parametrize("keepdims", [False, True])
@pytest.mark.parametrize(
    ("shape", "axis"),
    [((4, 3), 0), ((4, 3), 1), ((4, 3), -1), ((4, 1), 0), ((4, 1), None), ((4,), 0), ((4,), None)],
)
def test_axis_and_keepdims_follow_numpy(shape, axis, keepdims):
    data = np.random.default_rng(0).normal(size=shape)
    for p, reduce in [(0, np.mean), (1, np.max)]:
        atom = superquantile(cp.Variable(shape, value=data), p, axis=axis, keepdims=keepdims)
        expected = reduce(data, axis=axis, keepdims=keepdims)
        assert atom.shape == np.shape(atom.value) == expected.shape
        np.testing.assert_allclose(atom.value, expected)


@pytest.mark.parametrize(
    "build",
    [
        lambda X: superquantile(X, 0.55, axis=0),
        lambda X: superquantile(X, 0.4, [1, 2, 0], axis=1, keepdims=True),
        lambda X: superquantile(cp.square(X[:, 0]), cp.Parameter(value=0.3)),
        lambda X: smoothed_superquantile(cp.exp(X[:, 1]), 0.5, 4.0, [1, 2, 3, 4]),
    ],
)
def test_grad_matches_finite_differences(build):
    point, direction = np.random.default_rng(1).normal(size=(2, 4, 3))
    X = cp.Variable((4, 3), value=point)
    atom = build(X)
    slope = atom.grad[X].T @ direction.ravel(order="F")
    X.value = point + 1e-6 * direction
    ahead = atom.value
    X.value = point - 1e-6 * direction
    np.testing.assert_allclose(slope, np.ravel(ahead - atom.value) / 2e-6, atol=1e-7)


def test_missing_and_infinite_values_behave_as_in_cvxpy():
    x, p = cp.Variable(2), cp.Parameter()
    assert superquantile(x, 0.5).value is None
    assert superquantile(x, 0.5).grad[x] is None
    x.value = np.array([1.0, 1000.0])
    assert superquantile(x, p).value is None
    with np.errstate(all="ignore"):
        assert superquantile(cp.exp(x), 0.5).value == np.inf
        assert np.isnan(superquantile(-cp.log(-x), 0.5).value)
        assert superquantile(cp.exp(x), 0.5, [1, 0]).value == pytest.approx(np.e)


@pytest.mark.parametrize(
    "atom", [lambda z: superquantile(z, 0.9), lambda z: smoothed_superquantile(z, 0.9, 1.0)]
)
def test_curvature_and_sign(atom):
    x = cp.Variable(3)
    assert (atom(x).curvature, atom(x).sign) == ("CONVEX", "UNKNOWN")
    assert cp.square(atom(cp.abs(x))).is_convex()
    assert atom(-cp.Variable(3, nonneg=True)).is_nonpos()
    assert not atom(cp.sqrt(x)).is_dcp()
    assert atom(LOSSES).is_constant()


def test_names():
    X, p = cp.Variable((2, 2), name="X"), cp.Parameter(name="p")
    assert str(superquantile(X, p, [1, 2], axis=0)) == "superquantile(X, p, weights, axis=0)"
    x = cp.Variable(2, name="x")
    assert str(smoothed_superquantile(x, 0.9, 2)) == "smoothed_superquantile(x, 0.9, mu=2)"


def test_later_changes_to_the_weights_do_not_reach_the_atom():
    weights = np.full(5, 0.2)
    atom = superquantile(LOSSES, 0.6, weights)
    weights[2] = 0
    assert atom.value == pytest.approx(6)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda x: superquantile(x, 95), ValueError, "0.95"),
        (lambda x: superquantile(x, cp.Parameter(value=95)), ValueError, "0.95"),
        (lambda x: superquantile(x, np.nan), ValueError, r"\[0, 1\]"),
        (lambda x: superquantile(x, cp.Variable()), TypeError, "Parameter"),
        (lambda x: superquantile(x, cp.Parameter(2)), TypeError, "scalar"),
        (lambda x: superquantile(x, 0.5, [1, 2]), ValueError, "2 entries for 5"),
        (lambda x: superquantile(x, 0.5, -LOSSES), ValueError, "non-negative"),
        (lambda x: superquantile(x, 0.5, cp.Parameter(5)), TypeError, "fixed numbers"),
        (lambda x: superquantile(LOSSES[:, None] - x, 0.5), ValueError, "column broadcast"),
        (lambda x: superquantile(x, 0.5, axis=1), ValueError, "not an axis"),
        (lambda x: superquantile(cp.Variable((2, 2, 2)), 0.5, axis=1), ValueError, "matrix"),
        (lambda x: superquantile([x, x], 0.5), ValueError, "hstack"),
        (lambda x: superquantile(1j * x, 0.5), TypeError, "complex"),
        (lambda x: superquantile([], 0.5), ValueError, "empty"),
        (lambda x: superquantile([1, np.nan], 0.5), ValueError, "NaN at index 1"),
        (lambda x: superquantile(pd.Series(LOSSES) - x, 0.5), TypeError, "to_numpy"),
        (lambda x: smoothed_superquantile(x, 0.5, 0), ValueError, "positive"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build(cp.Variable(5))
