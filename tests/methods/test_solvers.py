"""The five solvers against Clarabel, and their statuses, limits and options."""

import cvxpy as cp
import numpy as np
import pytest

from cvx_spqr import scenarios, smoothed_superquantile, superquantile
from cvx_spqr.crosscheck import worst_violation

# Ten times each solver's default eps, which is what `optimal` promises.
ACCURACY = {
    "SPQR_NESTEROV": 1e-4,
    "SPQR_GRADIENT": 1e-2,
    "SPQR_SUBGRADIENT": 1e-2,
    "SPQR_DUAL_AVERAGING": 1e-2,
    "SPQR_SGD": 5e-2,
}
each_solver = pytest.mark.parametrize("solver", ACCURACY)
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def returns(n=1000, d=8):
    rng = np.random.default_rng(0)
    return 0.01 * rng.standard_t(4, (n, d)) * np.linspace(0.5, 2, d) + np.linspace(0, 0.004, d)


def portfolio(n=1000):
    R, w = returns(n), cp.Variable(8)
    risk = superquantile(-scenarios(R) @ w, 0.9)
    return cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w >= 0, w <= 0.3])


def weighted_with_a_floor():
    R, w = returns(), cp.Variable(8, nonneg=True)
    risk = superquantile(-R @ w, 0.8, np.arange(len(R)) % 4)
    return cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1e6, R.mean(axis=0) @ w >= 2500])


def unscaled_regression():
    rng = np.random.default_rng(1)
    X = (rng.standard_normal((1000, 4)) + 3) * [1e-3, 1, 10, 1e4]
    y = X @ [500, 1, 0.1, 2e-4] + rng.laplace(size=1000)
    errors = cp.abs(y - X @ cp.Variable(4) - cp.Variable())
    return cp.Problem(cp.Minimize(superquantile(errors, 0.8) + cp.mean(errors)))


def smoothed():
    R, w = returns(), cp.Variable(8, nonneg=True)
    return cp.Problem(cp.Minimize(smoothed_superquantile(-R @ w, 0.9, 1.0)), [cp.sum(w) == 1])


def capped(cap=0.02):
    R, w = returns(), cp.Variable(8, nonneg=True)
    limits = [cp.sum(w) == 1, superquantile(-R @ w, 0.9) <= cap]
    return cp.Problem(cp.Maximize(R.mean(axis=0) @ w), limits)


def point(problem):
    return np.hstack([variable.value for variable in problem.variables()])


def solved(problem, solver, **options):
    problem.solve(solver=solver, **options)
    return problem


@each_solver
@pytest.mark.parametrize(
    "model", [portfolio, weighted_with_a_floor, unscaled_regression, smoothed, capped]
)
def test_agrees_with_clarabel(solver, model):
    if (solver, model) == ("SPQR_SGD", capped):
        with pytest.raises(cp.SolverError, match=r"superquantile cap.*SPQR_LBFGS"):
            model().solve(solver=solver)
        return
    problem = solved(model(), solver)
    assert problem.status == cp.OPTIMAL or solver == "SPQR_SGD"
    assert problem.value == pytest.approx(problem.objective.value, rel=1e-9)
    assert problem.value == pytest.approx(model().solve(solver="CLARABEL"), rel=ACCURACY[solver])
    assert worst_violation(problem) <= ACCURACY[solver]


@each_solver
def test_many_scenarios(solver):
    best = portfolio(20_000).solve(solver="SPQR_LBFGS")
    assert portfolio(20_000).solve(solver=solver) == pytest.approx(best, rel=ACCURACY[solver])


@each_solver
def test_duals_agree_with_clarabel(solver):
    ours, exact = solved(portfolio(), solver), solved(portfolio(), "CLARABEL")
    budget = abs(exact.constraints[0].dual_value)
    for found, expected in zip(ours.constraints, exact.constraints, strict=True):
        np.testing.assert_allclose(found.dual_value, expected.dual_value, atol=0.05 * budget)


@each_solver
def test_no_optimum_is_reported(solver):
    R, w = returns(), cp.Variable(8)
    risk = cp.Minimize(superquantile(-R @ w, 0.9))
    assert solved(cp.Problem(risk, [cp.sum(w) == 1, w <= 0.1]), solver).status == cp.INFEASIBLE
    always_gains = cp.Minimize(superquantile(-np.abs(R) @ w, 0.9))
    assert solved(cp.Problem(always_gains, [w >= 0]), solver).status == cp.UNBOUNDED
    if solver != "SPQR_SGD":
        assert solved(capped(1e-4), solver).status == cp.INFEASIBLE


@each_solver
def test_limits_are_honoured(solver):
    problem = solved(portfolio(), solver, max_iter=3)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 3)
    problem = solved(portfolio(), solver, time_limit=0)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 0)


@each_solver
def test_a_step_too_short_to_move_is_not_optimal(solver):
    assert solved(portfolio(), solver, step_size=1e-12, max_iter=300).status == cp.USER_LIMIT


@each_solver
def test_results_repeat(solver):
    first, second = (point(solved(portfolio(), solver, max_iter=150, seed=4)) for _ in range(2))
    np.testing.assert_array_equal(first, second)


@each_solver
def test_fixed_smoothing_moves_the_answer_and_is_not_optimal(solver):
    R, w = returns(), cp.Variable(8, nonneg=True)
    problem = cp.Problem(cp.Minimize(superquantile(-R @ w, 0.9)), [cp.sum(w) == 1])
    assert solved(problem, solver, mu=30.0).status != cp.OPTIMAL
    objective = smoothed_superquantile(-R @ w, 0.9, 30.0)
    reached = objective.value
    best = cp.Problem(cp.Minimize(objective), problem.constraints).solve(solver="CLARABEL")
    assert reached == pytest.approx(best, rel=ACCURACY[solver])


@pytest.mark.parametrize(
    "options",
    [{"step_size": 0}, {"step_size": np.inf}, {"batch_size": 2.5}, {"momentum": 1}, {"decay": 2}],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"option {next(iter(options))}"):
        portfolio().solve(solver="SPQR_SGD", **options)


def test_only_sgd_takes_a_batch_size():
    with pytest.raises(ValueError, match="no option 'batch_size'"):
        portfolio().solve(solver="SPQR_SUBGRADIENT", batch_size=10)


def test_acceleration_pays():
    slow, fast = (
        solved(capped(), solver, eps=1e-6).solver_stats.num_iters
        for solver in ("SPQR_GRADIENT", "SPQR_NESTEROV")
    )
    assert fast < slow


def test_a_batch_of_one_minimises_the_mean_and_is_not_optimal():
    y, t = np.random.default_rng(0).exponential(size=2000), cp.Variable()
    problem = cp.Problem(cp.Minimize(superquantile(cp.square(y - t), 0.9)))
    assert solved(problem, "SPQR_SGD", batch_size=1, max_iter=3000).status != cp.OPTIMAL
    biased = t.value
    problem.solve(solver="CLARABEL")
    assert abs(biased - y.mean()) < 0.3 * abs(t.value - y.mean())


def test_sgd_follows_its_seed_momentum_and_schedule():
    variants = [{}, {"seed": 1}, {"momentum": 0}, {"decay_epochs": 2}]
    ends = {portfolio().solve(solver="SPQR_SGD", max_iter=90, **more) for more in variants}
    assert len(ends) == len(variants)
    frozen = solved(portfolio(), "SPQR_SGD", step_size=1e-3, decay_epochs=1, max_iter=700)
    assert (
        np.ptp([row["objective"] for row in frozen.solver_stats.extra_stats["history"][2:]]) < 1e-9
    )


@each_solver
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_corpus_sample(shared, solver):
    judge, cases = shared("check").judge, shared("corpus").CASES
    for name in ("min_cvar_in_dollars", "return_over_cvar_ratio", "newsvendor"):
        agrees, figures = judge(*cases[name], solver, superquantile)
        assert agrees, f"{name}: {figures}"
