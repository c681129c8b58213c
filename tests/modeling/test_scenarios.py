"""scenarios() takes data as users hold it, and neither copies nor changes it."""

import copy
import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from cvx_spqr import scenarios, superquantile
from cvx_spqr.modeling.scenarios import Scenarios

R = np.random.default_rng(0).integers(-9, 10, (30, 3)).astype(float)


def least_risk(matrix):
    w = cp.Variable(3, nonneg=True)
    objective = superquantile(-matrix @ w, 0.8) + cp.norm1(matrix.T @ R[:, 0] / 900 - w)
    return cp.Problem(cp.Minimize(objective), [cp.sum(w) == 1])


def untidy(dense):
    """A csr matrix with every entry split in two and the columns in falling order."""
    data = np.repeat(dense[:, ::-1] / 2, 2, axis=1).ravel()
    return sp.csr_matrix((data, np.tile([2, 2, 1, 1, 0, 0], 30), 6 * np.arange(31)))


SHARED_FORMS = [
    np.array,
    np.asfortranarray,
    lambda A: A.astype(np.float32),
    lambda A: np.repeat(A, 2, axis=0)[::2],
    lambda A: np.broadcast_to(A, A.shape),
    pd.DataFrame,
]
OTHER_FORMS = [
    lambda A: A.astype(int),
    lambda A: A.astype(object),
    np.ndarray.tolist,
    lambda A: pd.DataFrame(A).astype("Int64"),
    lambda A: sp.csr_array(A.astype(np.float32)),
    lambda A: sp.csc_matrix(A.astype(int)),
    sp.coo_array,
    sp.lil_matrix,
    untidy,
]


@pytest.mark.parametrize("form", SHARED_FORMS + OTHER_FORMS)
def test_same_answer_as_the_plain_matrix(form):
    value = least_risk(scenarios(form(R))).solve(solver="CLARABEL")
    assert value == pytest.approx(least_risk(R).solve(solver="CLARABEL"), rel=1e-7)


@pytest.mark.parametrize("form", SHARED_FORMS)
def test_dense_data_is_not_copied(form):
    data = form(R)
    assert np.shares_memory(scenarios(data).value, np.asarray(data))


def test_a_memory_map_stays_one(tmp_path):
    np.save(tmp_path / "returns.npy", R)
    mapped = np.load(tmp_path / "returns.npy", mmap_mode="r")
    assert scenarios(mapped).value is mapped
    value = least_risk(scenarios(mapped)).solve(solver="HIGHS")
    assert value == pytest.approx(least_risk(R).solve(solver="HIGHS"))


@pytest.mark.parametrize("form", [sp.csr_matrix, sp.csc_array])
def test_compressed_matrices_share_their_buffers(form):
    matrix = form(R)
    value = scenarios(matrix).value
    assert np.shares_memory(value.data, matrix.data)
    assert np.shares_memory(value.indices, matrix.indices)


@pytest.mark.parametrize("form", [untidy, lambda A: sp.csr_array(A.astype(int))])
def test_sparse_input_is_left_as_it_was(form):
    matrix = form(R)
    least_risk(scenarios(matrix)).solve(solver="CLARABEL")
    np.testing.assert_array_equal(matrix.data, form(R).data, strict=True)
    np.testing.assert_array_equal(matrix.indices, form(R).indices)


def test_building_and_evaluating_neither_scan_nor_copy(monkeypatch):
    monkeypatch.setattr(Scenarios, "_every_entry", lambda *_: pytest.fail("scanned the data"))
    X, w = np.ones((20_000, 100)), cp.Variable(100, value=np.ones(100))
    tracemalloc.start()
    losses = [-scenarios(X) @ w, cp.square(X[:, 0] - scenarios(X) @ w)]
    problem = cp.Problem(cp.Minimize(superquantile(losses[0], 0.9)))
    capped = cp.Problem(problem.objective, [superquantile(losses[1], 0.9) <= 1])
    assert capped.is_dcp()
    assert [loss.value[0] for loss in losses] == [-100, 99**2]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 4


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sp.csr_array])
@pytest.mark.parametrize(
    ("fill", "last", "sign"),
    [(1, 0, "NONNEGATIVE"), (0, -1, "NONPOSITIVE"), (1, -1, "UNKNOWN"), (0, 0, "ZERO")],
)
def test_sign_sees_the_last_entry(form, fill, last, sign):
    data = np.full((50_000, 3), float(fill))
    data[-1, -1] = last
    assert scenarios(form(data)).sign == sign


def test_float32_sums_accumulate_in_float64():
    data = np.full((100_000, 2), 0.1, dtype=np.float32)
    total = cp.sum(scenarios(data), axis=0).value
    np.testing.assert_allclose(total, 100_000 * float(data[0, 0]), rtol=1e-10)


def test_negation_outside_a_product():
    X = cp.Variable(R.shape)
    cp.Problem(cp.Minimize(cp.sum(X)), [-scenarios(R) <= X]).solve(solver="HIGHS")
    np.testing.assert_allclose(X.value, -R)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies(clone):
    value = clone(least_risk(scenarios(R))).solve(solver="HIGHS")
    assert value == pytest.approx(least_risk(R).solve(solver="HIGHS"))


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (np.empty((0, 3)), ValueError, "empty"),
        (np.ones((2, 2, 2)), ValueError, "matrix or a vector"),
        (1j * R, TypeError, "complex"),
        (sp.csr_array(1j * R), TypeError, "complex"),
        (np.ma.masked_less(R, 0), ValueError, "masked"),
        (pd.DataFrame({"a": [1.0], "ticker": ["x"]}), TypeError, "ticker"),
        (cp.Variable(2), TypeError, "data itself"),
    ],
)
def test_bad_input(data, error, message):
    with pytest.raises(error, match=message):
        scenarios(data)
