"""Degenerate optima, flat directions, proofs, and what is left at a limit."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvx_spqr import superquantile
from cvx_spqr.compiler.model import Model
from cvx_spqr.dispatch import FIRST_ORDER
from cvx_spqr.evidence.iterate import Iterate
from cvx_spqr.evidence.position import Position
from cvx_spqr.runtime.tuning import tuning
from cvx_spqr.solve import first_order

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

SOLVER = "SPQR_LBFGS"
rng = np.random.default_rng(0)
A, T = rng.normal(size=(7000, 5)), rng.normal(size=5)
R = A / 100 + np.linspace(0, 0.002, 5)
NEAR_T = np.abs(T).sum()


def repeated(X):
    return np.column_stack([X, X[:, 0], X[:, 1] - X[:, 2], np.zeros(len(X))])


# Each gives a cost, constraints and the optimum.
DEGENERATE = {
    "cap on losses": lambda X, x: (cp.sum_squares(x - T), [superquantile(X @ x, 0.9) <= 0], T @ T),
    "cap on every loss": lambda X, x: (cp.sum_squares(x - T), [X @ x <= 0], T @ T),
    "cap on squares": lambda X, x: (
        cp.norm1(x),
        [superquantile(cp.square(X @ x - X @ T), 0.9) <= 0],
        NEAR_T,
    ),
    "cap on a semivariance": lambda X, x: (
        cp.norm1(x - T),
        [cp.sum_squares(cp.pos(X @ x)) / len(X) <= 0],
        NEAR_T,
    ),
    "cap on a variance": lambda X, x: (cp.norm1(x - T), [cp.quad_form(x, X.T @ X) <= 0], NEAR_T),
    "cap on Huber's loss": lambda X, x: (cp.norm1(x), [cp.huber(x - T) <= 0], NEAR_T),
    "cap that a constant offsets": lambda X, x: (-x[0], [cp.square(x[0]) - 4 <= 0], -2),
    "cap that a variable offsets": lambda X, x: (x[1] - x[0], [x[0] ** 2 - x[1] <= 0], -0.25),
    "one feasible point": lambda X, x: (
        superquantile(X @ x, 0.5),
        [cp.sum(x) == 1, x >= 0.2],
        np.sort(X.mean(axis=1))[len(X) // 2 :].mean(),
    ),
    "all losses zero": lambda X, x: (superquantile(X @ x, 0.9), [], 0),
    "all losses tied": lambda X, x: (superquantile(X[:, :4] @ x[:4] + x[4], 0.9), [x[4] == 3], 3),
    "perfect fit on repeated columns": lambda X, x: (
        superquantile(cp.abs(repeated(X) @ cp.Variable(8) - X @ T), 0.9),
        [],
        0,
    ),
}


@pytest.mark.parametrize("rows", [300, 7000])
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_optima(name, rows):
    cost, constraints, best = DEGENERATE[name](A[:rows], cp.Variable(5))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    assert problem.solve(solver=SOLVER) == pytest.approx(best, rel=1e-5, abs=1e-8)
    assert problem.status == "optimal"


def fixed_effects(n, groups):
    """A deviation that a constant in all effects leaves as it is, and its least value."""
    rng = np.random.default_rng(0)
    member = rng.integers(groups, size=n)
    dummies = sp.csr_array((np.ones(n), (np.arange(n), member)), (n, groups))
    y, effects = dummies @ rng.normal(0, 3, groups) + rng.laplace(size=n), cp.Variable(groups)
    residual = y - dummies @ effects
    problem = cp.Problem(cp.Minimize(superquantile(residual, 0.5) - cp.sum(residual) / n))
    # At p = 1/2 it is the mean distance from the median, which each group sets for itself.
    best = sum(np.abs(y[member == g] - np.median(y[member == g])).sum() for g in set(member)) / n
    return problem, effects, best


def test_a_sample_that_runs_off_is_not_followed(monkeypatch):
    """The groups that a sample lacks make it unbounded."""
    monkeypatch.setattr(tuning, "dense_limit", 0)
    problem, effects, best = fixed_effects(8000, 320)
    assert problem.solve(solver=SOLVER) == pytest.approx(best, rel=1e-5)
    assert np.abs(effects.value).max() < 1e3


@pytest.mark.parametrize("rows", [300, 8000])
@pytest.mark.parametrize("distance", [1e7, 1e9, 1e13, 1e25])
def test_a_start_far_along_a_flat_direction_does_no_harm(distance, rows):
    problem, effects, best = fixed_effects(rows, 10)
    effects.value = np.full(10, distance)
    assert problem.solve(solver=SOLVER) == pytest.approx(best, rel=1e-5)
    assert problem.status == "optimal"


@pytest.mark.parametrize("solver", FIRST_ORDER)
def test_an_infeasible_model_leaves_its_farkas_proof(solver):
    x = cp.Variable(5)
    floor, total, idle = x >= 1, cp.sum(x) == 2, x[0] - x[1] <= 50
    problem = cp.Problem(cp.Minimize(superquantile(R[:300] @ x, 0.9)), [floor, total, idle])
    problem.solve(solver=solver)
    assert (problem.status, x.value) == ("infeasible", None)
    y, z, u = floor.dual_value, total.dual_value, idle.dual_value
    assert min(y.min(), u) >= 0
    assert -y + z + u * np.array([1, -1, 0, 0, 0]) == pytest.approx(0, abs=1e-5)
    assert y.sum() - 2 * z - 50 * u == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("has_ray", [False, True])
def test_a_proof_has_a_multiplier_for_each_scenario(has_ray):
    x, free = cp.Variable(5), cp.Variable()
    floor = A @ x >= 1
    problem = cp.Problem(cp.Maximize(free if has_ray else x[0]), [floor])
    assert problem.solve(solver=SOLVER) == -np.inf
    assert floor.dual_value.min() >= 0
    assert floor.dual_value.sum() == pytest.approx(1, rel=1e-4)
    assert floor.dual_value @ A == pytest.approx(0, abs=1e-5)


def test_an_unbounded_model_leaves_what_clarabel_does():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(x[0]), [x >= 1, x[0] == x[1]])
    assert (problem.solve(solver=SOLVER), x.value) == (np.inf, None)
    floor, link = (constraint.dual_value for constraint in problem.constraints)
    assert (floor.tolist(), link) == ([0, 0], 0)


def portfolio(rows=300):
    w = cp.Variable(5, nonneg=True)
    return cp.Problem(cp.Minimize(superquantile(-R[:rows] @ w, 0.9)), [cp.sum(w) == 1]), w


@pytest.mark.parametrize("rows", [300, 7000])
@pytest.mark.parametrize("solver", FIRST_ORDER)
def test_no_step_leaves_no_point(solver, rows):
    problem, w = portfolio(rows)
    assert problem.solve(solver=solver, time_limit=0) == np.inf
    assert (problem.status, w.value, problem.constraints[0].dual_value) == (
        "user_limit",
        None,
        None,
    )
    w.value = np.full(5, 0.2)
    assert problem.solve(solver=solver, time_limit=0) == pytest.approx(problem.objective.value)


def test_a_limit_keeps_the_best_point_and_not_the_last():
    x = cp.Variable(5)
    problem = cp.Problem(cp.Minimize(superquantile(cp.abs(A[:300] @ x - A[:300, 0] ** 3), 0.95)))
    problem.solve(solver="CLARABEL")
    x.value = 1.001 * x.value
    start = problem.objective.value
    problem.solve(solver=SOLVER, max_iter=2)
    assert problem.solver_stats.extra_stats["history"][-1]["objective"] > start
    assert (problem.status, problem.value) == ("user_limit", pytest.approx(start, rel=1e-12))


def test_a_crawl_is_not_called_inaccurate():
    """The Gini ratio's sorting network has small errors while its value is still 2% off."""
    skfolio = pytest.importorskip("skfolio")
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    model = MeanRisk(
        risk_measure=skfolio.RiskMeasure.GINI_MEAN_DIFFERENCE,
        objective_function=ObjectiveFunction.MAXIMIZE_RATIO,
        save_problem=True,
    )
    problem = model.fit(A[:240].reshape(120, 10) / 100 + 1e-3).problem_
    best = problem.value
    problem.solve(solver=SOLVER, warm_start=False)
    assert problem.status == "user_limit" or problem.value == pytest.approx(best, rel=1e-3)


def test_a_stall_at_rounding_is_called_inaccurate():
    problem, _ = portfolio()
    best = problem.solve(solver="HIGHS")
    assert problem.solve(solver=SOLVER, eps=1e-30, warm_start=False) == pytest.approx(best, 1e-6)
    assert problem.status == "optimal_inaccurate"


def test_sgd_that_stalls_beyond_the_promise_is_at_a_limit():
    problem, _ = portfolio()
    best = problem.solve(solver="HIGHS")
    problem.solve(solver="SPQR_SGD", batch_size=20, eps=1e-2, warm_start=False)
    assert problem.value > 1.001 * best
    assert problem.status == "user_limit"


def test_a_time_limit_ends_a_long_compilation_and_the_next_solve_resumes_it():
    x = cp.Variable(5)
    problem = cp.Problem(cp.Minimize(T @ x), [cp.norm(x - R[i]) <= 1 + i for i in range(200)])

    def outcome(**options):
        return first_order.solve(problem, SOLVER, warm_start=False, verbose=False, options=options)

    stopped = outcome(time_limit=1e-9)
    assert (stopped.status, stopped.primal, stopped.iterations) == ("user_limit", {}, 0)
    assert outcome().value == pytest.approx(T @ R[0] - np.linalg.norm(T), rel=1e-5)


@pytest.mark.parametrize(
    "rows",
    [
        lambda w, u: [np.tile(R, 4) @ w + u >= 0, u[1:] >= u[:-1] - 1],
        lambda w, u: [u >= cp.cumsum(R @ w[:5])],
        lambda w, u: [cp.norm1(u - cp.mean(u) - R @ w[:5]) <= 1],
        lambda w, u: [cp.norm1(R[:2000] @ (np.tile(R, 4).T @ u + w)[:5] - 1) <= 1],
    ],
    ids=["slacks", "cumsum", "centred", "two products"],
)
def test_set_up_forms_no_matrix_of_scenarios_by_scenarios(rows):
    w, u = cp.Variable(20, nonneg=True), cp.Variable(7000, nonneg=True)
    problem = cp.Problem(cp.Maximize(w[0]), [cp.sum(w) == 1, *rows(w, u)])
    portfolio()[0].solve(solver=SOLVER)  # so that loading the kernels is not counted
    tracemalloc.start()
    problem.solve(solver=SOLVER, time_limit=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * u.size**2 / 2


@pytest.mark.parametrize("exponent", [-0.5, -1, -2])
@pytest.mark.parametrize("start", [1e-16, 1e-14, 1e-12])
def test_a_huge_value_beside_a_pole_is_not_the_rounding_of_zero(start, exponent):
    x = cp.Variable(bounds=[-1, 2], value=-0.05 - start)
    problem = cp.Problem(cp.Minimize(cp.power(-2 * x - 0.1, exponent)))
    assert problem.solve(solver=SOLVER) == pytest.approx(1.9**exponent, rel=1e-5)


@pytest.mark.parametrize("size", [30, 7000])
@pytest.mark.parametrize(
    "row",
    [
        lambda w: np.zeros(5) @ w + 0.1 + 0.2 == 0.3,
        lambda w: w[0] >= 0.1 + 0.2 - 0.3,
        lambda w: cp.sum(w) == 1e-30,
    ],
    ids=["constant", "floor", "budget"],
)
def test_a_constraint_missed_by_rounding_does_not_make_the_origin_optimal(row, size):
    w = cp.Variable(5, bounds=[-5, 5])
    risk = superquantile(A[:size] @ (w - np.abs(T)) - R[-size:, 0] * 100 + 3, 0.8)
    problem = cp.Problem(cp.Minimize(risk), [row(w)])
    assert problem.solve(solver=SOLVER) == pytest.approx(problem.solve(solver="HIGHS"), rel=1e-5)


def violation_at(point, row):
    w = cp.Variable(5)
    program = Model(cp.Problem(cp.Minimize(cp.sum_squares(w - point)), [row(w)])).compile()
    return Position(program, Iterate(point), 1e-6).measured.violation


@pytest.mark.parametrize(
    "capped",
    [lambda risk: risk <= 1, lambda risk: risk - 1 <= 0, lambda risk: (1 - risk) / 2 >= 0],
    ids=["plain", "minus", "scaled"],
)
def test_a_miss_is_relative_to_the_cap_on_whichever_side_it_stands(capped):
    point = 1000 + 1.001 * T / superquantile(A[:40] @ T, 0.8).value
    violation = violation_at(point, lambda w: capped(superquantile(A[:40] @ (w - 1000), 0.8)))
    assert violation == pytest.approx(0.001)


def test_constants_that_cancel_in_a_constraint_do_not_set_its_size():
    held = np.array([0.1, 0.2, -0.3, 0, 0])
    assert 0 < violation_at(held + 1e-9, lambda w: cp.sum(w - held) == 0) < 1e-6
