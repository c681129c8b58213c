"""Fixed switches beside a big-M, against the model without them and against Clarabel's duals."""

import cvxpy as cp
import numpy as np
import pytest

from cvx_spqr import entropic_value_at_risk, superquantile

both_solvers = pytest.mark.parametrize("solver", ["SPQR", "SPQR_LBFGS"])
rng = np.random.default_rng(0)
R = rng.standard_t(4, (600, 12)) * rng.uniform(0.005, 0.02, 12) + rng.normal(0, 0.005, (600, 1))
R += rng.uniform(0.0005, 0.002, 12)
MEANS = R.mean(axis=0)

SPELLINGS = {
    "equality": lambda: (y := cp.Variable(), [y == 1]),
    "scaled": lambda: (y := cp.Variable(), [3 - 3 * y == 0]),
    "parameter": lambda: (y := cp.Variable(), [y == cp.Parameter(value=1.0)]),
    "one entry": lambda: ((y := cp.Variable(3, nonneg=True))[1], [y[1] == 1, y <= 1]),
    "of a matrix": lambda: ((y := cp.Variable((2, 3), bounds=[0, 1]))[0, 2], [y[0] >= 1]),
    "bounds": lambda: (cp.Variable(bounds=[1, 1]), []),
    "two limits": lambda: (y := cp.Variable(), [y >= 1, y <= 1]),
    "alias": lambda: (y := cp.Variable(), [y == (z := cp.Variable()), z == 1]),
    "one of two": lambda: ((y := cp.Variable(2, nonneg=True))[0], [cp.sum(y) == 1, y[1] <= 0]),
}


def rewrites(problem):
    return problem.solver_stats.extra_stats["rewrites"]


@both_solvers
@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(
    ("risk", "cap", "big_m"), [(superquantile, 0.0153, 1e12), (entropic_value_at_risk, 0.0142, 1e9)]
)
def test_a_fixed_switch_lifts_no_cap(risk, cap, big_m, spelling, solver):
    w, (on, fixed) = cp.Variable(12, nonneg=True), SPELLINGS[spelling]()
    tail, budget = risk(-R @ w, 0.9), cp.sum(w) == 1
    best = cp.Problem(cp.Maximize(MEANS @ w), [budget, tail <= cap]).solve(solver="CLARABEL")
    limits = [budget, tail <= cap + big_m * (1 - on), *fixed]
    problem = cp.Problem(cp.Maximize(MEANS @ w - big_m * (1 - on)), limits)
    assert problem.solve(solver=solver) == pytest.approx(best, rel=1e-5)
    assert problem.status == cp.OPTIMAL
    assert on.value == 1
    assert tail.value == pytest.approx(cap, rel=1e-5)


@both_solvers
@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("spelling", ["equality", "mirrored", "two limits", "in part", "alias"])
def test_the_duals_are_clarabels(spelling, sense, solver):
    w, held, dropped = cp.Variable(12), cp.Variable(12), cp.Variable(12)
    chosen, fees = 1.0 * (np.arange(12) % 3 > 0), np.linspace(-1e-3, 1e-3, 12)
    fixed = {
        "equality": [held == chosen],
        "mirrored": [2 * chosen == 2 * held],
        "two limits": [held >= chosen, held <= chosen],
        "in part": [held[:9] == chosen[:9], cp.square(held[9:]) <= 1e-6],
        "alias": [dropped == 1 - chosen, 2 * held + 2 * dropped == 2],
    }[spelling]
    link = w <= 200 * held
    cost = superquantile(-R @ w, 0.9) + fees @ held
    objective = cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost)
    problem = cp.Problem(objective, [cp.sum(w) == 1, link, *fixed])

    def solved(solver):
        value, duals = problem.solve(solver=solver), [c.dual_value for c in fixed]
        assert spelling != "two limits" or np.min(duals) >= 0
        return value, link.dual_value, duals[0] - duals[1] if spelling == "two limits" else duals[0]

    theirs, ours = solved("CLARABEL"), solved(solver)
    assert rewrites(problem) == ["fixed_switch"]
    assert np.abs(theirs[2]).max() > 0.05
    assert ours[0] == pytest.approx(theirs[0], rel=1e-5)
    for found, expected in zip(ours[1:], theirs[1:], strict=True):
        assert found == pytest.approx(expected, abs=1e-2 * np.abs(expected).max())


def test_a_new_value_of_the_switch_counts():
    w, on, state = cp.Variable(12, nonneg=True), cp.Variable(), cp.Parameter()
    limits = [cp.sum(w) == 1, superquantile(-R @ w, 0.9) <= 0.0153 + 1e3 * (1 - on), on == state]
    problem = cp.Problem(cp.Maximize(MEANS @ w), limits)
    for state.value in (1.0, 0.0, 1.0):
        ours = problem.solve(solver="SPQR")
        assert ours == pytest.approx(problem.solve(solver="HIGHS"), rel=1e-6)


def test_the_switch_has_its_part_in_a_proof_of_infeasibility():
    w, held = cp.Variable(12), cp.Variable(12)
    budget, link, fixed = cp.sum(w) == 1, w <= 1e9 * held, held == 0
    problem = cp.Problem(cp.Minimize(superquantile(-R @ w, 0.9)), [budget, link, fixed])
    problem.solve(solver="SPQR")
    assert problem.status == cp.INFEASIBLE
    assert budget.dual_value < 0
    assert link.dual_value == pytest.approx(np.full(12, -budget.dual_value), rel=1e-5)
    assert fixed.dual_value == pytest.approx(1e9 * link.dual_value)


@pytest.mark.parametrize(("big_m", "low"), [(1e3, 0.0), (2.0, 1.0)])
def test_a_free_switch_or_a_small_factor_is_left_as_written(big_m, low):
    w, on = cp.Variable(12, nonneg=True), cp.Variable(bounds=[low, 1])
    limits = [cp.sum(w) == 1, 1e3 * superquantile(-R @ w, 0.9) <= 15.3 + big_m * (1 - on)]
    problem = cp.Problem(cp.Maximize(MEANS @ w - (1 - on)), limits)
    best = problem.solve(solver="HIGHS")
    assert problem.solve(solver="SPQR") == pytest.approx(best, rel=1e-6)
    assert rewrites(problem) == []


@both_solvers
def test_many_switches_are_all_seen(solver):
    w, switches = cp.Variable(12, nonneg=True), [cp.Variable() for _ in range(120)]
    tail, budget = superquantile(-R @ w, 0.9), cp.sum(w) == 1
    best = cp.Problem(cp.Maximize(MEANS @ w), [budget, tail <= 0.0153]).solve(solver="HIGHS")
    limits = [w[i % 12] <= 1e3 * on for i, on in enumerate(switches[:-1])]
    limits += [budget, tail <= 0.0153 + 1e9 * (1 - switches[-1]), *(on == 1 for on in switches)]
    problem = cp.Problem(cp.Maximize(MEANS @ w), limits)
    assert problem.solve(solver=solver) == pytest.approx(best, rel=1e-5)


@both_solvers
def test_a_fixed_weight_inside_the_risk_does_not_hide_the_switch(solver):
    w, on = cp.Variable(12, nonneg=True), cp.Variable()
    tail, limits = superquantile(-R @ (1e3 * w), 0.9), [cp.sum(w) == 1, w[0] == 0]
    best = cp.Problem(cp.Maximize(MEANS @ w), [*limits, tail <= 15.3]).solve(solver="HIGHS")
    problem = cp.Problem(cp.Maximize(MEANS @ w), [*limits, tail <= 15.3 + 1e12 * (1 - on), on == 1])
    assert problem.solve(solver=solver) == pytest.approx(best, rel=1e-5)


@both_solvers
def test_the_rounding_of_fixed_fractions_is_no_conflict(solver):
    held, cash = cp.Variable(3), cp.Variable(nonneg=True)
    limits = [held == [0.33, 0.56, 0.11], cash == 1e6 * (1 - cp.sum(held))]
    problem = cp.Problem(cp.Minimize(cash + 1), limits)
    assert problem.solve(solver=solver) == pytest.approx(1.0, abs=1e-5)


def test_a_switch_may_stand_in_a_complex_equality():
    on, z = cp.Variable(), cp.Variable(complex=True)
    problem = cp.Problem(cp.Minimize(cp.abs(z - 1j)), [z == 200 * on, on == 1])
    assert problem.solve(solver="SPQR") == pytest.approx(abs(200 - 1j), rel=1e-6)


@both_solvers
def test_a_constraint_that_fixes_a_switch_keeps_its_variables(solver):
    first, second, x = cp.Variable(), cp.Variable(), cp.Variable()
    limits = [first == 1, 200 * second == 200 * first, x >= 1e3 * (1 - second), x >= second]
    problem = cp.Problem(cp.Minimize(x), limits)
    assert problem.solve(solver=solver) == pytest.approx(1.0, rel=1e-5)


@both_solvers
def test_a_switch_beside_a_risk_written_by_hand(solver):
    w, on, t, u = cp.Variable(12, nonneg=True), cp.Variable(), cp.Variable(), cp.Variable(600)
    tail, limits = t + cp.sum(u) / 60, [cp.sum(w) == 1, u >= 0, u >= -R @ w - t]
    best = cp.Problem(cp.Maximize(MEANS @ w), [*limits, tail <= 0.0153]).solve(solver="HIGHS")
    limits += [tail <= 0.0153 + 1e12 * (1 - on), on == 1]
    problem = cp.Problem(cp.Maximize(MEANS @ w), limits)
    assert problem.solve(solver=solver) == pytest.approx(best, rel=1e-5)
    assert sorted(rewrites(problem)) == ["fixed_switch", "superquantile"]


def test_the_fixed_start_of_a_scaled_chain_is_no_switch():
    w, d = cp.Variable(12, nonneg=True), cp.Variable(601)
    limits = [1e3 * d[0] == 0, 1e3 * d[1:] >= 1e3 * d[:-1] - 1e3 * (R @ w), d[1:] >= 0]
    problem = cp.Problem(cp.Minimize(cp.max(d[1:])), [cp.sum(w) == 1, *limits])
    best = problem.solve(solver="HIGHS")
    assert problem.solve(solver="SPQR") == pytest.approx(best, rel=1e-6)
    assert rewrites(problem) == ["chain"]
