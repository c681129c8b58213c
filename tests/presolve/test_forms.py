"""Each rewrite keeps the optimum, and gives back a feasible point and duals that prove it."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.workloads import factor_returns
from cvx_spqr.runtime.tuning import tuning
from tests.differential.feasibility import domain

N, D = 120, 5
R = 100 * factor_returns(N, D, seed=3)
SHARES = np.random.default_rng(0).uniform(0.5, 2, N) / N


def deviation(x):
    u = cp.Variable((N, 1))
    column = cp.reshape(x, (N, 1), order="F")
    return cp.sum(u) / N, [1000 * u >= -1000 * column, 1000 * u >= 0]


def semivariance(x):
    u = cp.Variable(N, nonneg=True)
    return cp.sum_squares(u) / N, [x >= -u]


def semideviation(x):
    u = cp.Variable(N)
    return cp.norm(u) / 10 + 1, [u >= 0.1 - x, u >= 0]


def split_in_two(x):
    up, down = cp.Variable(N, nonneg=True), cp.Variable(N, nonneg=True)
    return cp.sum(cp.square(down)) / N, [x - up + down == 0]


def three_limits(x):
    u = cp.Variable(N)
    return SHARES @ u, [u >= x / 2, cp.multiply(SHARES, u) >= -x / N, u >= 0.2]


def mirrored(x):
    u = cp.Variable(N, nonpos=True)
    return -cp.mean(u), [u <= x]


def worst_range(x):
    worst, best = cp.Variable(), cp.Variable((1, 1))
    return worst - best[0, 0], [-x <= worst, -x >= best[0, 0]]


def tail_range(x):
    t, b, u, z = cp.Variable(), cp.Variable(), cp.Variable(N), cp.Variable(N)
    risk = t + cp.sum(u) / 12 - b - cp.sum(z) / 12
    return risk, [u >= 0, u >= -x - t, z <= 0, z <= -x - b]


def unused(x):
    t, u, v = cp.Variable(), cp.Variable(N), cp.Variable(N)
    return cp.sum_squares(x) / N + 0 * (t + cp.sum(u)), [u >= 0, x + t + u >= 0, v >= x]


def floored_threshold(x):
    t, u = cp.Variable(), cp.Variable(N, nonneg=True)
    return t + cp.sum(u) / 80, [u >= -x - t, 2 * t >= 0.2]


def nonnegative_threshold(x):
    t, u = cp.Variable(nonneg=True), cp.Variable(N, nonneg=True)
    return t + cp.sum(u) / 12, [u >= -x - t]


def threshold_in_a_vector(x):
    v = cp.Variable(N + 1)
    return np.append(1, np.full(N, 1 / 12)) @ v, [v[1:] >= 0, v[1:] >= -x - v[0]]


def named(x):
    risk, y, t, u = cp.Variable(), cp.Variable(N), cp.Variable(), cp.Variable(N)
    return risk, [risk == t + cp.sum(u) / 12, 2 * y == x, u >= 0, u >= -2 * y - t]


def scalar_constraints(x):
    t, u = cp.Variable(), cp.Variable(N)
    return t + cp.sum(u) / 12, [c for i in range(N) for c in (u[i] >= -x[i] - t, u[i] >= 0)]


def drawdown_at_risk(x):
    d, t, u = cp.Variable(N + 1), cp.Variable(), cp.Variable(N, nonneg=True)
    chain = [d[0] == 0, 3 * d[1:] >= 3 * d[:-1] - 3 * x, d[1:] >= 0]
    return t + cp.sum(u) / 12, [*chain, u >= d[1:] - t]


def maximum_drawdown(x):
    d, worst = cp.Variable(N + 1, nonneg=True), cp.Variable()
    return worst, [d[0] == 0, d[1:] >= d[:-1] - x, worst >= d]


def mean_drawdown_from_day_one(x):
    d = cp.Variable(N)
    return cp.mean(d), [d[0] >= -x[0], d[1:] >= d[:-1] - x[1:], d >= 0]


def running_peak(x):
    peak, wealth = cp.Variable(N), cp.cumsum(x)
    return cp.mean(peak - wealth), [peak[1:] >= peak[:-1], peak >= wealth, peak >= 0]


def entropic(x, p=0.7):
    t, s, u = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(N)
    cone = cp.ExpCone(10 * (-x - t + s * np.log(SHARES)), 10 * s * np.ones(N), 10 * u)
    return t - s * np.log(1 - p), [cone, 2 * cp.sum(u) <= 2 * s]


def entropic_at_the_worst_loss(x):
    return entropic(x, 0.98)


def entropic_mirrored(x):
    t, s, u = cp.Variable(), cp.Variable(nonpos=True), cp.Variable(N)
    return s * np.log(0.3 * N) - t, [cp.sum(u) >= s, cp.ExpCone(t - x, -s * np.ones(N), -u)]


def logarithms(x):
    v = cp.Variable(N)
    return 1 - cp.mean(v), [cp.ExpCone(5 * v, np.full(N, 5.0), 5 + x / 4)]


def ordered_weights(x):
    y, a, b = (cp.Variable((N, 1)) for _ in range(3))
    omega, ones = -(np.linspace(-0.5, 1, N)[:, None] ** 3) / N, np.ones((N, 1))
    square = y @ omega.T <= ones @ a.T + b @ ones.T
    return cp.sum(a + b), [y == cp.reshape(x, (N, 1), order="F"), square]


FORMS = {
    deviation: ["slack"],
    semivariance: ["slack"],
    semideviation: ["slack"],
    split_in_two: ["equality", "slack"],
    three_limits: ["slack"],
    mirrored: ["slack"],
    worst_range: ["slack"] * 2,
    tail_range: ["superquantile"] * 2,
    unused: ["superquantile", "slack"],
    floored_threshold: ["superquantile"],
    nonnegative_threshold: ["superquantile"],
    threshold_in_a_vector: ["split_variable", "superquantile"],
    named: ["equality", "equality", "superquantile"],
    scalar_constraints: ["superquantile"],
    drawdown_at_risk: ["superquantile", "chain"],
    maximum_drawdown: ["chain", "slack"],
    mean_drawdown_from_day_one: ["chain"],
    running_peak: ["chain"],
    entropic: ["entropic_value_at_risk"],
    entropic_at_the_worst_loss: ["entropic_value_at_risk"],
    entropic_mirrored: ["entropic_value_at_risk"],
    logarithms: ["logarithm", "slack"],
    ordered_weights: ["equality", "ordered_weights"],
}


def model(form, cap=None):
    w = cp.Variable(D)
    risk, constraints = form(R @ w)
    constraints += [cp.sum(w) == 1, w >= 0]
    if cap is None:
        return cp.Problem(cp.Minimize(risk), constraints)
    return cp.Problem(cp.Maximize(np.arange(1, D + 1) @ w), [*constraints, risk <= cap])


def dual_bound(problem):
    """The least of the Lagrangian near the point. It is the optimum only for the right duals."""
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    total = sense * cp.sum(problem.objective.expr)
    for constraint in problem.constraints:
        dual = constraint.dual_value
        if isinstance(constraint, cp.ExpCone):
            u, v, w = dual
            assert (u <= 0).all() and (-u * np.exp(v / np.minimum(u, -1e-300)) <= np.e * w + 1e-7)[
                u < 0
            ].all()
            total -= sum(part @ arg for part, arg in zip(dual, constraint.args, strict=True))
            continue
        assert isinstance(constraint, cp.constraints.Equality) or np.min(dual) >= -1e-12
        total += cp.sum(cp.multiply(np.reshape(dual, constraint.shape), constraint.expr))
    nearby = [cp.abs(v - v.value) <= 1 for v in problem.variables()]
    tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-6)
    return sense * cp.Problem(cp.Minimize(total), nearby).solve(solver="CLARABEL", **tolerances)


def check(problem, expected, **options):
    value = problem.solve(**options)
    assert problem.status == cp.OPTIMAL
    assert [value, np.sum(problem.objective.value)] == pytest.approx([expected] * 2, rel=1e-5)
    for constraint in problem.constraints:
        if isinstance(constraint, cp.ExpCone):
            x, y, z = (arg.value for arg in constraint.args)
            assert ((x <= 1e-9) if not y.any() else y * np.exp(x / y) <= z + 1e-6).all()
        elif np.isnan(miss := np.max(constraint.violation())):
            # An optimum on the edge of a domain can lie outside it by a rounding.
            assert 0 < max(np.max(edge.violation()) for edge in domain(constraint)) <= 1e-14
        else:
            assert miss <= 1e-5
    assert dual_bound(problem) == pytest.approx(expected, rel=1e-3)
    return problem.solver_stats.extra_stats["rewrites"]


@pytest.mark.parametrize("is_capped", [False, True], ids=["cost", "cap"])
@pytest.mark.parametrize("form", FORMS)
def test_a_form_in_every_route(form, is_capped, monkeypatch):
    best, cap = model(form).solve(solver="CLARABEL"), None
    if is_capped:
        cap = best + 0.05 * abs(best)
        best = model(form, cap).solve(solver="CLARABEL")
    for solver, fewest in [("SPQR_LBFGS", 0), ("SPQR", 0), ("SPQR", np.inf)]:
        monkeypatch.setattr(tuning, "fewest_entries", fewest)
        assert check(model(form, cap), best, solver=solver) == FORMS[form]


@pytest.mark.parametrize("solver", ["SPQR", "SPQR_LBFGS"])
@pytest.mark.parametrize("form", [deviation, three_limits, drawdown_at_risk, maximum_drawdown])
def test_duals_come_back_from_a_working_set(form, solver, monkeypatch):
    size = 1500 if solver == "SPQR" else 6500
    sizes = {"N": size, "R": 100 * factor_returns(size, D, 3), "SHARES": np.full(size, 1 / size)}
    for name, value in sizes.items():
        monkeypatch.setitem(form.__globals__, name, value)
    monkeypatch.setattr(tuning, "simplex_entries", 0)
    problem = model(form)
    check(problem, model(form).solve(solver="CLARABEL", direct_solve_method="qdldl"), solver=solver)
    assert min(entry["rows"] for entry in problem.solver_stats.extra_stats["history"]) < size / 2


def rewarded(x):
    u = cp.Variable(N)
    return cp.sum_squares(u - 1) / N, [u >= -x, u >= 0]


def rewarded_with_one_limit(x):
    u = cp.Variable(N)
    return cp.sum_squares(u) / N, [u >= -x]


def with_a_hidden_floor(x):
    u = cp.Variable(N)
    return cp.mean(cp.power(u, 1.5)) + cp.mean(u), [u >= -x, u >= -1]


def falls_that_start_high(x):
    d = cp.Variable(N + 1)
    return cp.mean(d), [d[0] == 3, d[1:] >= d[:-1] - x, d >= 0]


def falls_that_fade(x):
    d = cp.Variable(N + 1)
    return cp.mean(d), [d[0] == 0, d[1:] >= 0.9 * d[:-1] - x, d >= 0]


def falls_without_a_floor(x):
    d = cp.Variable(N + 1)
    return cp.mean(d), [d[0] == 0, d[1:] >= d[:-1] - x, d[2:] >= 0]


def falls_with_a_target(x):
    d = cp.Variable(N + 1)
    return cp.mean(cp.abs(d - 1)), [d[0] == 0, d[1:] >= d[:-1] - x, d >= 0]


def capped_threshold(x):
    t, u = cp.Variable(), cp.Variable(N, nonneg=True)
    return t + cp.sum(u) / 12, [u >= -x - t, t <= 0.1]


def entropic_with_a_warm_floor(x):
    risk, constraints = entropic(x)
    (temperature,) = constraints[0].args[1].variables()
    return risk, [*constraints, temperature >= 3]


def entropic_with_a_loose_budget(x):
    t, s, u = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(N)
    return t + s, [cp.ExpCone(-x - t, s * np.ones(N), u), cp.mean(u) <= s + 0.1]


def unevenly_priced_ranks(x):
    a, b, omega = cp.Variable(N), cp.Variable((N, 1)), np.linspace(0, 2, N)[None] / N
    square = cp.reshape(-x, (N, 1), order="F") @ omega <= cp.reshape(a, (1, N), order="F") + b
    return SHARES / SHARES.mean() @ a + cp.sum(b), [square]


NEAR_MISSES = [
    *(rewarded, rewarded_with_one_limit, capped_threshold),
    *(falls_that_start_high, falls_that_fade, falls_without_a_floor, falls_with_a_target),
    *(entropic_with_a_warm_floor, entropic_with_a_loose_budget, unevenly_priced_ranks),
]


@pytest.mark.parametrize("form", NEAR_MISSES)
def test_a_near_miss_keeps_its_answer(form):
    rewrites = check(model(form), model(form).solve(solver="CLARABEL"), solver="SPQR")
    assert rewrites == (["slack"] if form is capped_threshold else [])


def test_a_power_keeps_the_floor_under_its_argument():
    problem = model(with_a_hidden_floor)
    expected = model(with_a_hidden_floor)
    expected.solve(solver="CLARABEL")
    assert problem.solve(solver="SPQR") == pytest.approx(expected.solution.opt_val, rel=1e-5)


@pytest.mark.parametrize("solver", ["SPQR", "SPQR_LBFGS"])
@pytest.mark.parametrize("form", [deviation, maximum_drawdown, named])
def test_a_proof_of_infeasibility_covers_the_removed_constraints(form, solver):
    problem = model(form, cap=model(form).solve(solver="CLARABEL") / 2)
    problem.solve(solver=solver)
    assert problem.status == cp.INFEASIBLE
    total = sum(cp.sum(cp.multiply(c.dual_value, c.expr)) for c in problem.constraints)
    nearby = [cp.abs(v) <= 100 for v in problem.variables()]
    assert cp.Problem(cp.Minimize(total), nearby).solve(solver="CLARABEL") > 0
