"""Data as users hold it: the answer of the clean form, or an error that names the cause."""

import functools
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from cvx_spqr import scenarios, superquantile

SOLVERS = ["SPQR_LBFGS", "SPQR"]
SHORT, LONG = 60, 6500  # the second has a working set, and SPQR merges it
WIDTH = 4

either_solver = pytest.mark.parametrize("solver", SOLVERS)
either_length = pytest.mark.parametrize("n", [SHORT, LONG])
either_constant = pytest.mark.parametrize("wrap", [scenarios, cp.Constant])


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def untidy(layout):
    """Each entry stored as two halves, with the indices of each row or column in reverse."""

    def build(array):
        tidy = layout(array)
        lines = np.repeat(np.arange(tidy.indptr.size - 1), np.diff(tidy.indptr))
        order = np.lexsort((-tidy.indices, lines)).repeat(2)
        return layout((tidy.data[order] / 2, tidy.indices[order], 2 * tidy.indptr), tidy.shape)

    return build


def by_diagonals(array):
    with warnings.catch_warnings(action="ignore", category=sp.SparseEfficiencyWarning):
        return sp.dia_array(array)


ARRAYS = {
    "int8": lambda a: a.astype(np.int8),
    "uint8": lambda a: a.astype(np.uint8),
    "bool": lambda a: a.astype(bool),
    "float16": lambda a: a.astype(np.float16),
    "float32": lambda a: a.astype(np.float32),
    "big_endian": lambda a: a.astype(">f8"),
    "object": lambda a: a.astype(object),
    "read_only": read_only,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "fortran": np.asfortranarray,
}
SPARSE = {
    **{name: getattr(sp, name) for name in ("csr_matrix", "csc_array", "coo_array", "bsr_array")},
    **{name: getattr(sp, name) for name in ("lil_matrix", "dok_array")},
    "dia_array": by_diagonals,
    "untidy_csr": untidy(sp.csr_array),
    "untidy_csc": untidy(sp.csc_matrix),
    "untidy_coo": lambda a: untidy(sp.csr_array)(a).tocoo(),
    "sparse_bool": lambda a: sp.csr_array(a.astype(bool)),
    "sparse_float32": lambda a: sp.csc_array(a.astype(np.float32)),
}
TABLES = {
    "unmasked": np.ma.masked_invalid,
    "list": np.ndarray.tolist,
    "frame": pd.DataFrame,
    "nullable": lambda a: pd.DataFrame(a).astype("Int64"),
    "mixed": lambda a: pd.DataFrame(a).convert_dtypes().astype({0: "boolean"}),
    "sparse_frame": lambda a: pd.DataFrame(a).astype(pd.SparseDtype(float, 0)),
}


@functools.cache
def clean(n):
    """Features, targets and weights of zeros and ones, which every dtype holds exactly."""
    rng = np.random.default_rng(n)
    X = 1.0 * (rng.random((n, WIDTH)) < [0.3, 0.4, 0.5, 0.6])
    return X, 1.0 * (X @ [1, 1, -1, 0.5] + rng.normal(size=n) > 0.7), 1.0 * (rng.random(n) < 0.8)


def regression(X, y, weights):
    w = cp.Variable(WIDTH)
    risk = superquantile(cp.abs(y - X @ w), 0.3, weights)
    return cp.Problem(cp.Minimize(risk + 0.1 * cp.sum_squares(w)))


@functools.cache
def exact_value(n):
    return regression(*clean(n)).solve(solver="CLARABEL")


def snapshot(data):
    fields = [getattr(data, name, None) for name in ("data", "indices", "indptr")]
    return [field.tobytes() for field in fields if isinstance(field, np.ndarray)]


def check(problem, solver, value):
    problem.solve(solver=solver)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(value, rel=5e-6, abs=1e-9)


@either_solver
@pytest.mark.parametrize("form", [*ARRAYS, *TABLES])
def test_dense_forms_through_scenarios(form, solver, n=LONG):
    X, y, weights = map((ARRAYS | TABLES)[form], clean(n))
    targets = cp.vec(scenarios(y), order="F") if np.ndim(y) == 2 else scenarios(y)
    check(regression(scenarios(X), targets, weights), solver, exact_value(n))


@either_solver
@pytest.mark.parametrize("form", ARRAYS)
def test_arrays_as_plain_constants(form, solver, n=SHORT):
    check(regression(*map(ARRAYS[form], clean(n))), solver, exact_value(n))


@either_solver
@pytest.mark.parametrize(
    ("wrap", "n"), [(scenarios, LONG), (scenarios, SHORT), (cp.Constant, SHORT)]
)
@pytest.mark.parametrize("form", SPARSE)
def test_sparse_forms(form, wrap, n, solver):
    X, y, weights = clean(n)
    matrix = SPARSE[form](X)
    before = snapshot(matrix)
    check(regression(wrap(matrix), y, weights), solver, exact_value(n))
    assert snapshot(matrix) == before


@pytest.mark.parametrize("form", [sp.coo_array, sp.csr_matrix, pd.Series, tuple, cp.Constant])
def test_weights_in_other_containers(form):
    X, y, weights = clean(SHORT)
    check(regression(X, y, form(weights)), "SPQR_LBFGS", exact_value(SHORT))


def portfolio(R, p=0.9, weights=None, extra=lambda w: []):
    w = cp.Variable(R.shape[1])
    risk = superquantile(-R @ w, p, weights)
    return cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w >= 0, *extra(w)])


def returns(n, width=WIDTH):
    return np.random.default_rng(1).normal(0.001, 0.02, (n, width))


@either_solver
@either_length
@either_constant
@pytest.mark.parametrize("layout", [np.array, sp.csc_array])
@pytest.mark.parametrize("entry", [np.nan, -np.inf])
def test_a_flaw_is_placed_even_in_a_scenario_of_no_weight(entry, layout, wrap, n, solver):
    R, weights = returns(n), np.ones(n)
    R[41, 2], weights[41] = entry, 0
    problem = portfolio(wrap(layout(R)), weights=weights)
    with pytest.raises(ValueError, match=r"(NaN|infinite value) at row 41, column 2"):
        problem.solve(solver=solver)
    assert problem.status is None


@either_solver
@either_length
@either_constant
@pytest.mark.parametrize("spelling", ["left", "right", "scaled", "centred", "elementwise"])
def test_the_first_row_of_pct_change(spelling, wrap, n, solver):
    R = wrap(pd.DataFrame(np.cumprod(1 + returns(n), axis=0)).pct_change().to_numpy())
    w = cp.Variable(WIDTH)
    gains = {
        "left": lambda: R @ w,
        "right": lambda: w @ R.T,
        "scaled": lambda: (100 * R) @ w,
        "centred": lambda: (R - 0.001) @ w,
        "elementwise": lambda: cp.multiply(R[:, 0], w[0]) + R[:, 1:] @ w[1:],
    }[spelling]()
    problem = cp.Problem(cp.Minimize(superquantile(-gains, 0.9)), [cp.sum(w) == 1])
    with pytest.raises(ValueError, match=r"NaN at (row|index) 0.*pct_change"):
        problem.solve(solver=solver)


@either_solver
@either_length
@either_constant
def test_a_missing_target_is_placed(wrap, n, solver):
    X, y, weights = clean(n)
    y = np.where(np.arange(n) == 17, np.nan, y)
    with pytest.raises(ValueError, match="NaN at index 17"):
        regression(X, wrap(y), weights).solve(solver=solver)


def test_a_masked_entry_is_placed():
    R = np.ma.array(returns(SHORT))
    R[5, 1] = np.ma.masked
    with pytest.raises(ValueError, match="masked entry at row 5, column 1"):
        scenarios(R)


@either_solver
def test_a_missing_nullable_entry_is_placed(solver):
    frame = pd.DataFrame(returns(SHORT)).astype("Float64")
    frame.iloc[3, 2] = pd.NA
    with pytest.raises(ValueError, match="NaN at row 3, column 2"):
        portfolio(scenarios(frame)).solve(solver=solver)


@pytest.mark.parametrize(
    "column", [pd.date_range("2020", periods=3), list("abc"), pd.Categorical(list("aab")), [1j] * 3]
)
def test_a_column_that_holds_no_real_numbers_is_named(column):
    frame = pd.DataFrame(returns(3)).assign(odd=column)
    with pytest.raises(TypeError, match="column 'odd'"):
        scenarios(frame)
    with pytest.raises(TypeError, match="weights must be real numbers"):
        superquantile(cp.Variable(3), 0.5, frame["odd"])


def test_mistakes_in_building_the_model():
    R, w = returns(5), cp.Variable(WIDTH)
    for losses, weights, message in [
        ((R + 1j) @ w, None, "not complex"),
        ((row @ w for row in R), None, "a list, not a generator"),
        ([], None, "at least one scenario"),
        (R @ w, np.ones(4), "4 entries for 5 scenarios"),
        (R @ w, np.ma.masked_equal([1, 1, 0, 1, 1], 0), "masked entry at index 2"),
        (R @ w, pd.Series([1, None, 1, 1, 1], dtype="Int64"), "NaN at index 1"),
        (pd.Series(R[:, 0]) - R @ w, None, r"series\.to_numpy\(\)"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            superquantile(losses, 0.5, weights)
    with pytest.raises(ValueError, match="at least one"):
        scenarios(pd.DataFrame(R).iloc[:0])


@either_solver
def test_a_limit_on_every_scenario_can_be_switched_off(solver):
    R, most = returns(LONG), cp.Parameter()
    problem = portfolio(R, extra=lambda w: [-R @ w <= most])
    free = portfolio(R).solve(solver="SPQR")
    check(portfolio(R, extra=lambda w: [-R @ w <= np.inf]), solver, free)
    # Earlier releases of cvxpy refuse an infinite Parameter.
    for most.value in (1.0,) if cp.__version__.startswith(("1.7.", "1.8.")) else (1.0, np.inf, 1.0):
        check(problem, solver, free)


def constant_objective(R):
    problem = portfolio(R)
    return cp.Problem(cp.Minimize(3), [*problem.constraints, problem.objective.expr <= 0.03])


EDGES = {
    "one scenario": lambda R: portfolio(R[:1]),
    "one variable": lambda R: portfolio(R[:, :1]),
    "one of each": lambda R: portfolio(R[:1, :1]),
    "one possible scenario": lambda R: portfolio(R, weights=np.arange(len(R)) == 7),
    "zero column": lambda R: portfolio(R * [1, 0, 1, 1], extra=lambda w: [w <= 0.4]),
    "equal columns": lambda R: portfolio(scenarios(R[:, [0, 0, 1, 2]])),
    "all zero": lambda R: portfolio(scenarios(0 * R)),
    "no stored entry": lambda R: portfolio(scenarios(sp.csr_array(R.shape))),
    "equal rows": lambda R: portfolio(scenarios(np.broadcast_to(R[0], R.shape))),
    "repeated constraints": lambda R: portfolio(R, extra=lambda w: [cp.sum(w) == 1] * 2),
    "repeated limits": lambda R: portfolio(R, extra=lambda w: [R @ w >= -0.04] * 2),
    "constant objective": constant_objective,
    "no variables": lambda R: cp.Problem(cp.Minimize(superquantile(R[:, 0], 0.9))),
}


@either_length
@pytest.mark.parametrize("edge", EDGES)
def test_degenerate_models(edge, n):
    value = EDGES[edge](returns(n)).solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-10)
    for solver in SOLVERS:
        check(EDGES[edge](returns(n)), solver, value)
