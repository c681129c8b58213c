"""Models at the edges of what is legal, and large enough to leave the route of the tiny ones."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.workloads import factor_returns
from cvx_spqr import entropic_value_at_risk, spectral_risk, superquantile
from cvx_spqr.compiler.model import Model
from cvx_spqr.evidence.iterate import Iterate
from cvx_spqr.evidence.optimality import USABLE
from cvx_spqr.evidence.position import Position
from cvx_spqr.program.tape import Tape
from tests.differential.marks import needs_broad_family

both_solvers = pytest.mark.parametrize("solver", ["SPQR", "SPQR_LBFGS"])
R = np.random.default_rng(0).normal(0.01, 0.05, (6000, 4))


def by_clarabel(problem):
    return cp.Problem(problem.objective, problem.constraints).solve(solver="CLARABEL")


@both_solvers
def test_a_long_logarithm_keeps_its_domain_at_a_weight_of_zero(solver):
    w, weight = cp.Variable(4, bounds=[0, 20]), cp.Parameter(nonneg=True, value=0.0)
    gain = R.mean(axis=0) @ w
    problem = cp.Problem(cp.Maximize(gain + weight * cp.mean(cp.log(1 + R @ w))))
    best = cp.Problem(cp.Maximize(gain), [1 + R @ w >= 0]).solve(solver="CLARABEL")
    with np.errstate(all="ignore"):
        problem.solve(solver=solver)
    assert (problem.status, gain.value) == ("optimal", pytest.approx(best, rel=1e-5))


@both_solvers
def test_the_limits_of_many_scenarios_may_become_infinite(solver):
    returns, w, limits = np.vstack([R, R[:, ::-1]]), cp.Variable(4), cp.Parameter(12_000)
    gain = cp.Maximize(returns.mean(axis=0) @ w)
    problem = cp.Problem(gain, [-returns @ w <= limits])
    for lifted in (0, 6500, 3):
        limits.value = np.where(np.arange(12_000) < lifted, np.inf, 0.2)
        best = cp.Problem(gain, [-returns[lifted:] @ w <= 0.2]).solve(solver="CLARABEL")
        assert problem.solve(solver=solver) == pytest.approx(best, rel=1e-5)


@needs_broad_family
@both_solvers
@pytest.mark.parametrize("exponent", [2, 4])
def test_a_slack_under_an_exact_even_power_stops_at_zero(exponent, solver):
    w, shortfalls = cp.Variable(3), cp.Variable(100)
    cost = cp.mean(cp.power(shortfalls, exponent, approx=False))
    problem = cp.Problem(cp.Minimize(cost), [shortfalls >= 20 * R[:100, 3] - R[:100, :3] @ w])
    assert problem.solve(solver=solver) == pytest.approx(by_clarabel(problem), rel=1e-5)


def beside_a_narrow_wedge(risk, angle):
    """Two more variables, which are feasible only far away and have no bearing on the risk."""
    w, x, y = cp.Variable(4, nonneg=True), cp.Variable(), cp.Variable()
    objective = cp.Minimize(risk(-R[:1500] @ w))
    alone = cp.Problem(objective, [cp.sum(w) == 1])
    return alone, cp.Problem(objective, [cp.sum(w) == 1, x - y >= 1, (1 + angle) * y >= x])


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("angle", [1e-5, 1e-7])
@pytest.mark.parametrize(
    "risk", [lambda z: entropic_value_at_risk(z, 0.9), lambda z: spectral_risk(z, "gini")]
)
def test_a_distant_variable_excuses_no_miss_of_the_budget(risk, angle):
    alone, problem = beside_a_narrow_wedge(risk, angle)
    best = alone.solve(solver="SPQR")
    problem.solve(solver="SPQR", warm_start=False, time_limit=3)
    assert problem.status != "optimal" or problem.value == pytest.approx(best, rel=1e-6)
    assert problem.solver_stats.extra_stats["lower_bound"] <= best * (1 + 1e-6)


def test_a_distant_variable_does_not_make_a_missed_budget_look_usable():
    _, problem = beside_a_narrow_wedge(lambda z: cp.Constant(0), 1e-7)
    program = Model(problem).compile()
    for distance in np.geomspace(1e8, 1e12, 9):
        point = np.array([0.25, 0.25, 0.25, 0.5, distance + 1, distance])
        assert Position(program, Iterate(point), 1e-6).measured.error > USABLE


@needs_broad_family
@pytest.mark.parametrize(("axis", "keepdims"), [(0, False), (1, True)])
def test_many_exact_geometric_means(axis, keepdims):
    tilts, powers, w = np.exp(5 * R[:300]), np.array([1, 0, 2, 3.5]), cp.Variable(4, nonneg=True)
    factors = cp.multiply(tilts, cp.reshape(w, (1, 4), order="C"))
    means = cp.geo_mean(
        factors if axis else factors.T, powers, approx=False, axis=axis, keepdims=keepdims
    )
    tilted = np.arange(300.0).reshape(means.shape)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(tilted, means))), [cp.sum(w) == 1])
    shares = powers / powers.sum()
    best = np.arange(300) @ np.prod((tilts * shares) ** shares, axis=1)
    assert problem.solve(solver="SPQR") == pytest.approx(best, rel=1e-6)


def five_tails(losses):
    return [superquantile(losses, p) for p in (0.5, 0.75, 0.9, 0.95, 0.99)]


@both_solvers
def test_a_floor_under_a_mixture_of_tails(solver):
    returns = np.random.default_rng(0).standard_t(3, (250, 20)) / 50
    w = cp.Variable(20, nonneg=True)
    charge = cp.maximum(sum(five_tails(-returns @ w)) / 5, 0.015)
    problem = cp.Problem(cp.Minimize(charge - np.linspace(0, 0.002, 20) @ w), [cp.sum(w) == 1])
    assert problem.solve(solver=solver) == pytest.approx(by_clarabel(problem), rel=1e-5)


def test_two_mixtures_of_the_same_tails_have_their_own_duals():
    w = cp.Variable(4, nonneg=True)
    tails = five_tails(-R[:1500] @ w)
    mild, harsh = (
        sum(share * tail for share, tail in zip(shares, tails, strict=True))
        for shares in ([0.6, 0.2, 0.1, 0.05, 0.05], [0.05, 0.05, 0.1, 0.2, 0.6])
    )
    problem = cp.Problem(cp.Minimize(mild), [harsh <= 1, cp.sum(w) == 1])
    assert problem.solve(solver="SPQR") == pytest.approx(by_clarabel(problem), rel=1e-6)
    assert problem.status == "optimal"


@pytest.mark.parametrize("loss", [cp.abs, cp.pos])
def test_a_long_sum_of_kinks_beside_a_semidefinite_cone_stays_on_few_rows(loss):
    returns, w = factor_returns(20_000, 20, seed=1), cp.Variable(20, nonneg=True)
    cost, budget = cp.Minimize(cp.mean(loss(returns @ w))), cp.sum(w) == 1
    # On two weights, the cone says that their product is at least 0.02 squared.
    plain = cp.Problem(cost, [budget, cp.geo_mean(w[:2]) >= 0.02])
    problem = cp.Problem(cost, [budget, cp.diag(w[:2]) + 0.02 * (1 - np.eye(2)) >> 0])
    assert problem.solve(solver="SPQR") == pytest.approx(plain.solve(solver="SPQR_LBFGS"), rel=1e-5)
    assert max(entry["rows"] for entry in problem.solver_stats.extra_stats["history"]) < 2500


def two_residuals(seed, rows, columns):
    rng = np.random.default_rng(seed)
    matrices, offsets = rng.normal(size=(2, rows, columns)), rng.normal(size=(2, rows))
    return matrices, offsets + matrices @ rng.random(columns)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "cost",
    [
        lambda u, v: cp.mean(cp.maximum(cp.square(u), 3 + v)),
        lambda u, v: cp.maximum(cp.mean(cp.abs(u)), cp.mean(cp.abs(v))),
    ],
)
def test_booleans_under_a_maximum_of_long_convex_terms(cost, seed):
    (A, B), (a, b) = two_residuals(seed, 1500, 8)
    x, prices = cp.Variable(8, boolean=True), np.linspace(-0.1, 0.1, 8)
    total, values = cost(A @ x - a, B @ x - b) + prices @ x, []
    for x.value in np.array(list(itertools.product([0.0, 1.0], repeat=8))):
        values.append(total.value)
    assert cp.Problem(cp.Minimize(total)).solve(solver="SPQR") == pytest.approx(min(values))


def test_every_variable_may_be_fixed():
    (A, B), (a, b) = two_residuals(0, 1500, 8)
    x, point = cp.Variable(8), np.linspace(0, 1, 8)
    cost = cp.mean(cp.maximum(cp.abs(A @ x - a), cp.abs(B @ x - b)))
    best = np.maximum(abs(A @ point - a), abs(B @ point - b)).mean()
    assert cp.Problem(cp.Minimize(cost), [x == point]).solve(solver="SPQR") == pytest.approx(best)


@both_solvers
def test_rows_of_rounding_among_many_are_no_limits(solver):
    returns, w = R.copy(), cp.Variable(4, nonneg=True)
    returns[:, 0] = returns[:, 1:].mean(axis=1) + 0.001
    excess = returns - returns[:, 1:].mean(axis=1, keepdims=True)
    excess[100:140] = -2e-19  # as on days when every asset earns the same
    problem = cp.Problem(cp.Maximize(returns.mean(axis=0) @ w), [cp.sum(w) == 1, excess @ w >= 0])
    assert problem.solve(solver=solver) == pytest.approx(by_clarabel(problem), rel=1e-5)


def test_the_duals_of_a_slack_that_two_bands_read():
    rng = np.random.default_rng(1)
    (A, B), (a, b) = rng.normal(size=(2, 6200, 5)), rng.normal(size=(2, 6200))
    x, slack, limit = cp.Variable(5), cp.Variable(6200), cp.Parameter(6200)
    floors = [slack >= A @ x - limit, slack >= B @ x - b]
    cap, budget = A @ x + slack <= 3 + abs(a) + abs(b), cp.sum(x) == 0.3
    problem = cp.Problem(cp.Minimize(cp.mean(slack) - 3 * x[0]), [*floors, cap, budget])
    for limit.value in (a, np.where(np.arange(6200) % 3, a, 50), a + 50, a):
        problem.solve(solver="SPQR")
        first, second = (floor.dual_value for floor in floors)
        gradient = A.T @ (first + cap.dual_value) + B.T @ second + budget.dual_value
        assert gradient == pytest.approx(3 * np.eye(5)[0], abs=1e-6)
        assert sum(abs(floor.expr.value) @ floor.dual_value for floor in floors) < 1e-6


def test_a_cap_of_zero_on_a_maximum_of_squares_stays_convex():
    x = cp.Variable()
    program = Model(cp.Problem(cp.Minimize(x), [cp.maximum(cp.square(x), x - 1) <= 0])).compile()
    tape = Tape(program.roots, [program.x])
    points = np.linspace(-3, 3, 25)[:, None]
    traces = [tape.forward(tape.direct(point)) for point in points]
    (hinge,) = (n for n in tape.nodes if tape.nested_links[n] and n not in program.roots)
    # With the hinge's slope held at one, the base must cancel and leave the line `x - 1`.
    sides = [t.inputs[program.constraints] - t.outputs[hinge] + t.inputs[hinge] for t in traces]
    assert np.ravel(sides) == pytest.approx(points.ravel() - 1)
