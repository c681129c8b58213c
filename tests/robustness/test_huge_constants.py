"""A loose limit, a big-M or a huge penalty must not excuse an error in the ordinary numbers."""

import cvxpy as cp
import numpy as np
import pytest

from cvx_spqr import entropic_value_at_risk, superquantile

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:SPQR")
both_solvers = pytest.mark.parametrize("solver", ["SPQR", "SPQR_LBFGS"])
rng = np.random.default_rng(0)
R = rng.standard_t(4, (600, 12)) * rng.uniform(0.005, 0.02, 12) + rng.normal(0, 0.005, (600, 1))
R += rng.uniform(0.0005, 0.002, 12)
MEANS = R.mean(axis=0)


def assert_truthful(problem, best, **options):
    """The solve may give up, but its status and bounds must not be false."""
    problem.solve(solver="SPQR", **options)
    stats, allowed = problem.solver_stats.extra_stats, 1e-6 * abs(best)
    assert stats["lower_bound"] - allowed <= best <= stats["upper_bound"] + allowed
    tolerance = {"optimal": 1e-6, "optimal_inaccurate": 1e-3, "user_limit": np.inf}[problem.status]
    assert problem.value == pytest.approx(best, rel=tolerance)


@both_solvers
@pytest.mark.parametrize("rows", [100, 600])
@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("loose", [1e8, 1e20])
def test_a_slack_with_a_loose_limit(loose, nonneg, rows, solver):
    w, misses = cp.Variable(12, nonneg=True), cp.Variable(rows, nonneg=nonneg)
    returns, highs = R[:rows] @ w, np.where(np.arange(rows) % 2, 0.01, loose)
    objective, common = cp.Minimize(cp.mean(misses)), [cp.sum(w) == 1, misses >= -0.001 - returns]
    plain = cp.Problem(objective, [*common, misses[1::2] >= returns[1::2] - 0.01])
    best = plain.solve(solver="HIGHS")
    problem = cp.Problem(objective, [*common, misses >= returns - highs])
    assert problem.solve(solver=solver) == pytest.approx(best, rel=1e-5)


@both_solvers
def test_a_maximum_with_one_side_switched_off(solver):
    w = cp.Variable(12, nonneg=True)
    breach = superquantile(-R @ w, 0.9) - 0.015
    either = cp.maximum(superquantile(R @ w, 0.9) - 1e15, breach)
    best = cp.Problem(cp.Maximize(MEANS @ w), [cp.sum(w) == 1, breach <= 0]).solve(solver="HIGHS")
    problem = cp.Problem(cp.Maximize(MEANS @ w), [cp.sum(w) == 1, either <= 0])
    assert problem.solve(solver=solver) == pytest.approx(best, rel=1e-5)


@both_solvers
@pytest.mark.parametrize("side", [lambda z: z, cp.abs])
def test_limits_on_weights_below_many_limits_in_dollars(side, solver):
    losses, w = np.random.default_rng(1).normal(0, 0.01, (6000, 12)), cp.Variable(12, nonneg=True)

    def solved(assets, solver):
        rows = np.vstack([assets * losses, np.eye(12)])
        limits = side(rows @ w) <= np.r_[np.full(6000, 0.013 * assets), np.full(12, 0.15)]
        value = cp.Problem(cp.Maximize(MEANS @ w), [cp.sum(w) == 1, limits]).solve(solver=solver)
        return value, limits.dual_value[6000:], assets * limits.dual_value[:6000].sum()

    for ours, theirs in zip(solved(1e9, solver), solved(1.0, "CLARABEL"), strict=True):
        assert ours == pytest.approx(theirs, rel=1e-5, abs=1e-6)


def three_assets(cap=0.0153, extra=0):
    w, held = cp.Variable(12, nonneg=True), cp.Variable(12, boolean=True)
    limits = [cp.sum(w) == 1, w <= held, cp.sum(held) <= 3 + extra]
    return w, [*limits, superquantile(-R @ w, 0.9) <= cap]


@pytest.mark.parametrize("wealth", [1e7, 1e9])
def test_a_huge_constant_in_another_row_excuses_no_miss(wealth):
    w, limits = three_assets()
    best = cp.Problem(cp.Maximize(MEANS @ w), limits).solve(solver="HIGHS")
    problem = cp.Problem(cp.Maximize(MEANS @ w), [*limits, cp.Variable() == wealth + MEANS @ w])
    assert_truthful(problem, best, time_limit=2)


@pytest.mark.parametrize("penalty", [1e6, 1e9])
def test_a_penalty_that_is_not_paid_makes_no_objective_zero(penalty):
    def least(extra):
        w, limits = three_assets(extra=extra)
        return cp.Problem(cp.Minimize(superquantile(-R @ w, 0.9) + penalty * extra), limits[:-1])

    assert_truthful(least(cp.Variable(boolean=True)), least(0).solve(solver="HIGHS"), time_limit=2)


def test_a_huge_penalty_on_the_budget_makes_no_objective_zero():
    w = cp.Variable(12, bounds=[0, 0.12])
    risk = superquantile(-R @ w, 0.9)
    best = cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve(solver="HIGHS")
    assert_truthful(cp.Problem(cp.Minimize(risk + 1e9 * cp.abs(cp.sum(w) - 1))), best)


def capped(risk, cap, big_m, on):
    w = cp.Variable(12, nonneg=True)
    limits = [cp.sum(w) == 1, risk(-R @ w, 0.9) <= cap + big_m * (1 - on)]
    return cp.Maximize(MEANS @ w - (1 - on)), limits


def test_the_cost_of_a_switch_beside_a_big_m_counts_in_the_bound():
    best = cp.Problem(*capped(superquantile, 1.0, 0, 1)).solve(solver="HIGHS")  # lifting it is free
    problem = cp.Problem(*capped(superquantile, 0.0153, 1e9, cp.Variable(bounds=[0, 1])))
    assert_truthful(problem, best, exact_solver="CLARABEL")


def test_the_big_m_of_a_fixed_switch_excuses_no_miss():
    on = cp.Variable()
    best = cp.Problem(*capped(entropic_value_at_risk, 0.0142, 0, 1)).solve(solver="CLARABEL")
    objective, limits = capped(entropic_value_at_risk, 0.0142, 1e6, on)
    assert_truthful(cp.Problem(objective, [*limits, on == 1]), best)


def best_ratio():
    y = cp.Variable(12, nonneg=True)
    scaled = [MEANS @ y == 1, y <= 0.15 * cp.sum(y)]
    return 1 / cp.Problem(cp.Minimize(superquantile(-R @ y, 0.9)), scaled).solve(solver="HIGHS")


def test_a_huge_penalty_in_a_ratio_does_not_make_it_unbounded():
    w, slack = cp.Variable(12, nonneg=True), cp.Variable(nonneg=True)
    gain, risk, limits = MEANS @ w, superquantile(-R @ w, 0.9), [cp.sum(w) == 1, w <= 0.15]
    problem = cp.Problem(cp.Maximize(gain / (risk + 1e12 * slack)), [*limits, gain + slack >= 0])
    assert_truthful(problem, best_ratio(), qcp=True, time_limit=2)


def test_a_gain_in_dollars_is_no_point_at_infinity():
    w, dollars = cp.Variable(12, nonneg=True), cp.Variable(12, nonneg=True)
    ratio = MEANS @ dollars / 1e9 / superquantile(-R @ w, 0.9)
    problem = cp.Problem(cp.Maximize(ratio), [cp.sum(w) == 1, w <= 0.15, dollars <= 1e9 * w])
    assert problem.solve(solver="SPQR", qcp=True) == pytest.approx(best_ratio(), rel=1e-6)
    assert problem.status == cp.OPTIMAL
