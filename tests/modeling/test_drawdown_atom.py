"""Drawdowns and scans in models, against a form with a variable for the running peak."""

import copy
import functools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import cvx_spqr
from cvx_spqr import drawdown, risk, superquantile

rng = np.random.default_rng(0)
R = rng.standard_t(4, (2500, 4)) / 100 + [0.0005, 0.001, 0.001, 0.0015]
HELD = np.array([0.7, 0.1, 0.1, 0.1])
MAIN = ["SPQR", "SPQR_LBFGS"]
SLOW = ["SPQR_NESTEROV", "SPQR_GRADIENT", "SPQR_SUBGRADIENT", "SPQR_DUAL_AVERAGING"]


def by_hand(returns):
    wealth, peak = cp.Variable(returns.size + 1), cp.Variable(returns.size + 1)
    rises = [wealth[0] == 0, cp.diff(wealth) <= returns, peak >= wealth, cp.diff(peak) >= 0]
    return (peak - wealth)[1:], rises


def as_atom(returns):
    return drawdown(returns), []


def least(measure, returns=lambda R, w: R @ w):
    def build(falls_of, n):
        w = cp.Variable(4)
        falls, links = falls_of(returns(R[:n], w))
        return cp.Problem(cp.Minimize(measure(falls)), [cp.sum(w) == 1, w >= 0, *links])

    return build


def capped(measure):
    def build(falls_of, n):
        w = cp.Variable(4)
        falls, links = falls_of(R[:n] @ w)
        return cp.Problem(cp.Maximize(np.arange(1, 5) @ w), [measure(falls) <= 0.1, w >= 0, *links])

    return build


def cdar(falls):
    return superquantile(falls, 0.9)


MODELS = {
    "cdar": least(cdar),
    "maximum": least(cp.max),
    "mean": least(cp.mean),
    "ulcer": least(cp.norm2),
    "turnover": least(cdar, lambda R, w: R @ w - 2e-4 * cp.norm1(w - HELD)),
    "compounded": least(cdar, lambda R, w: cp.log1p(R @ w)),
    "cap": capped(cdar),
    "every day": capped(lambda falls: falls),
}


@functools.cache
def reference(model, n):
    problem = MODELS[model](by_hand, n)
    return problem.solve(solver="CLARABEL"), np.sum(problem.constraints[0].dual_value)


@pytest.mark.parametrize(
    ("solver", "n"), [("CLARABEL", 100), *[(solver, n) for solver in MAIN for n in (100, 1200)]]
)
@pytest.mark.parametrize("model", MODELS)
def test_value_and_dual(model, solver, n):
    n = min(n, 400) if model == "compounded" else n
    (best, dual), problem = reference(model, n), MODELS[model](as_atom, n)
    assert problem.solve(solver=solver) == pytest.approx(best, rel=1e-5)
    assert problem.status == "optimal"
    assert problem.objective.value == pytest.approx(best, rel=1e-5)
    assert np.sum(problem.constraints[0].dual_value) == pytest.approx(dual, rel=5e-3)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("model", "solver"),
    [("cdar", "SPQR_SUBGRADIENT"), *[("cap", solver) for solver in ("HIGHS", "SCIPY", *SLOW)]],
)
def test_the_other_solvers(model, solver):
    (best, dual), problem = reference(model, 100), MODELS[model](as_atom, 100)
    assert problem.solve(solver=solver) == pytest.approx(best, rel=2e-3)
    assert problem.constraints[0].dual_value == pytest.approx(dual, rel=5e-2)


@pytest.mark.parametrize("solver", MAIN)
@pytest.mark.parametrize("measure", [cvx_spqr.entropic_value_at_risk, cvx_spqr.expectile])
def test_other_measures_of_drawdowns(measure, solver):
    build = least(lambda falls: measure(falls, 0.9) + cvx_spqr.spectral_risk(falls, "gini"))
    best = build(by_hand, 60).solve(solver="CLARABEL")
    assert build(as_atom, 60).solve(solver=solver) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("solver", MAIN)
def test_new_returns_and_levels(solver):
    returns, p, w = cp.Parameter((1200, 4)), cp.Parameter(), cp.Variable(4)
    problem = cp.Problem(
        cp.Minimize(superquantile(drawdown(returns @ w), p)), [cp.sum(w) == 1, w >= 0]
    )
    assert problem.is_dpp()
    for start, p.value in [(0, 0.9), (0, 1), (20, 0.9), (1300, 0)]:
        returns.value = R[start : start + 1200]
        build = least(lambda falls: superquantile(falls, p.value), lambda _, w: returns.value @ w)
        best = build(by_hand, 0).solve(solver="CLARABEL")
        assert problem.solve(solver=solver) == pytest.approx(best, rel=1e-5)
        assert problem.status == "optimal"


@pytest.mark.parametrize(("n", "solver"), [(100, "SPQR_LBFGS"), (1200, "SPQR")])
def test_infeasible_unbounded_and_riskless(n, solver):
    w = cp.Variable(4)
    value, budget = cdar(drawdown(R[:n] @ w)), [cp.sum(w) == 1, w >= 0]
    impossible = cp.Problem(cp.Minimize(0), [*budget, value <= 0.9 * reference("cdar", n)[0]])
    impossible.solve(solver=solver)
    assert impossible.status == "infeasible"
    assert cp.Problem(cp.Minimize(value - cp.sum(w))).solve(solver=solver) == -np.inf
    # Only the whole drawdown bounds this one, and not its fall from the first day.
    bounded = cp.Problem(cp.Minimize(value - 0.9 * reference("cdar", n)[0] * cp.sum(w)), [w >= 0])
    assert bounded.solve(solver=solver) == pytest.approx(0, abs=1e-8)
    with_cash = np.c_[R[:n, :3], np.full(n, 1e-4)]
    riskless = cp.Problem(cp.Minimize(cdar(drawdown(with_cash @ w))), budget)
    assert riskless.solve(solver=solver) == pytest.approx(0, abs=1e-8)
    assert bounded.status == riskless.status == "optimal"


@pytest.mark.parametrize(("solver", "rate"), [("SPQR", 1e-3), ("SPQR_LBFGS", 0.0)])
def test_beside_cash_the_days_tie_at_zero_and_need_no_peaks(solver, rate):
    risky = np.random.default_rng(2).normal(5e-4, 0.01, (8000, 8))
    w = cp.Variable(9, nonneg=True)
    falls = drawdown(np.c_[risky, np.full(8000, rate)] @ w)
    problem = cp.Problem(cp.Minimize(superquantile(falls, 0.95)), [cp.sum(w) == 1])
    assert problem.solve(solver=solver) == pytest.approx(0, abs=1e-10)
    stats = problem.solver_stats.extra_stats
    assert problem.status == "optimal"
    assert "whole_chain" in stats["fallbacks"] if solver == "SPQR" else stats["full_passes"] <= 5


@pytest.mark.parametrize("solver", MAIN)
@pytest.mark.parametrize("axis", [0, 1])
def test_scans_along_an_axis(axis, solver):
    W = cp.Variable((4, 3))
    returns = R[:70] @ W + R[70:140, :3]
    wealth = cp.cumsum(returns.T if axis else returns, axis=axis)
    falls = cp.cummax(wealth, axis=axis) - wealth
    cost = cp.sum(cp.max(falls, axis=axis)) + cp.mean(falls)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(W, axis=0) == 1])
    best = problem.solve(solver="CLARABEL")
    assert problem.solve(solver=solver, warm_start=False) == pytest.approx(best, rel=1e-5)
    assert problem.objective.value == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("solver", MAIN)
def test_two_hundred_thousand_days(solver):
    long, w = np.random.default_rng(1).normal(0.001, 0.01, (200_000, 2)), cp.Variable(2)

    def along(share):
        wealth = np.cumsum(long @ [share, 1 - share])
        return risk.superquantile(np.maximum.accumulate(wealth) - wealth, 0.9)

    best = minimize_scalar(along, bounds=(0, 1), options={"xatol": 1e-7}).fun
    wealth = cp.cumsum(long @ w)
    problem = cp.Problem(cp.Minimize(cdar(cp.cummax(wealth) - wealth)), [cp.sum(w) == 1, w >= 0])
    assert problem.solve(solver=solver) == pytest.approx(best, rel=1e-6)


def test_batches_are_refused():
    with pytest.raises(cp.SolverError, match="SPQR_SGD cannot take a drawdown"):
        MODELS["cdar"](as_atom, 2500).solve(solver="SPQR_SGD")


@pytest.mark.parametrize("solver", MAIN)
@pytest.mark.parametrize("scan", [drawdown, cp.cummax])
def test_dask_is_refused(scan, solver):
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    w = cp.Variable(4)
    falls = scan(cvx_spqr.scenarios(da.from_array(R, (1000, -1))) @ w)
    problem = cp.Problem(cp.Minimize(cdar(falls)), [cp.sum(w) == 1, w >= 0])
    with (
        dask.config.set({"scheduler": "sync", "cvx_spqr.load-limit": R.nbytes - 1}),
        pytest.raises(cp.SolverError, match=r"\.compute\(\)|needs a whole Dask array"),
    ):
        problem.solve(solver=solver)


def test_value_gradient_and_copies():
    w = cp.Variable(4, value=HELD)
    atom = drawdown(R[:50] @ w)
    slopes = [
        (risk.drawdown(R[:50] @ (HELD + step)) - risk.drawdown(R[:50] @ (HELD - step))) / 2e-7
        for step in 1e-7 * np.eye(4)
    ]
    assert atom.grad[w].toarray() == pytest.approx(np.array(slopes), abs=1e-8)
    for twin in (atom, atom.copy(), copy.deepcopy(atom), pickle.loads(pickle.dumps(atom))):
        assert twin.value == pytest.approx(risk.drawdown(R[:50] @ HELD))
        assert str(twin).startswith("drawdown(")
    assert atom.is_convex() and atom.is_nonneg() and atom.is_pwl() and not atom.is_concave()
    assert drawdown(cp.log(w)).is_convex() and not drawdown(cp.exp(w)).is_dcp()
    assert cvx_spqr.cross_check(MODELS["cdar"](as_atom, 100), MAIN).agrees


@pytest.mark.parametrize("solver", ["CLARABEL", *MAIN])
@pytest.mark.parametrize("shape", [(), (1,), (3, 1), (1, 3)])
def test_shapes(shape, solver):
    x = cp.Variable(shape)
    problem = cp.Problem(cp.Minimize(cp.sum(drawdown(x))), [x <= -1])
    assert problem.solve(solver=solver) == pytest.approx(sum(range(x.size + 1)), rel=1e-5)
    assert drawdown(x).shape == np.shape(drawdown(x).value) == shape


def test_errors_and_advice():
    x = cp.Variable(3)
    with pytest.raises(ValueError, match="one entry per day"):
        drawdown(R)
    with pytest.raises(ValueError, match="returns has NaN at index 0"):
        drawdown([np.nan, 1])
    with pytest.raises(ValueError, match="list of returns"):
        drawdown([x, x])
    for objective in (cp.Maximize(cp.sum(drawdown(x))), cp.Minimize(cdar(drawdown(cp.exp(x))))):
        with pytest.raises(cp.DCPError, match="A drawdown takes affine or concave returns"):
            cp.Problem(objective).solve(solver="SPQR")


def test_sgd_takes_a_drawdown_that_is_written_as_a_chain():
    w, fall = cp.Variable(4, nonneg=True), cp.Variable(101)
    chain = [fall[0] == 0, fall[1:] >= 0, fall[1:] >= fall[:-1] - R[:100] @ w]
    problem = cp.Problem(cp.Minimize(superquantile(fall[1:], 0.9)), [cp.sum(w) == 1, *chain])
    best = problem.solve(solver="SPQR")
    assert problem.solve(solver="SPQR_SGD", warm_start=False) == pytest.approx(best, rel=0.05)
