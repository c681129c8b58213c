"""Odd shapes, hidden domains, infinite limits and long models, where a rewrite could go wrong."""

import gc
import weakref
from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvx_spqr.modeling.outcome import Outcome
from cvx_spqr.presolve import substitution
from cvx_spqr.presolve.chain import presolve
from cvx_spqr.runtime.tuning import tuning
from tests.presolve.test_forms import FORMS, N, R, check, dual_bound, model

GRID = np.random.default_rng(1).uniform(0.5, 2, (10, 12))
B = np.random.default_rng(2).normal(size=(50, 3))
OPTIONS = {"solver": "SPQR", "time_limit": 20}


def folded(x, shape=GRID.shape):
    return cp.reshape(x, shape, order="F")


def broadcast_limits(x):
    u = cp.Variable(GRID.shape)
    limits = [cp.multiply(GRID, u) >= folded(x), u >= GRID[0] - 1, u >= -GRID[:, :1]]
    return cp.sum(cp.multiply(GRID, u)) / N, limits


def sparse_floor(x):
    u = cp.Variable(GRID.shape)
    return cp.mean(u), [u >= folded(x), u >= sp.csr_array(GRID * (GRID > 1.5))]


def even_power(x):
    u = cp.Variable(N)
    return cp.mean(cp.power(u, 6, approx=False)), [u >= x / 2]


def unused_falls_with_a_domain(x):
    d = cp.Variable(N + 1, nonneg=True)
    return cp.sum_squares(x) / N, [d[0] >= -cp.sqrt(x[0] - 0.9 * R[0].max()), d[1:] >= d[:-1] - x]


def entropic_terms_in_a_matrix(x):
    t, s, u = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(GRID.shape)
    return t + s, [cp.ExpCone(-x - t, s * np.ones(N), folded(u, N)), cp.sum(u) / N <= s]


def rank_prices_in_a_matrix(x):
    a, b, omega = cp.Variable(GRID.shape), cp.Variable((N, 1)), np.linspace(0, 2, N)[None] / N
    return cp.sum(a) + cp.sum(b), [folded(-x, (N, 1)) @ omega <= folded(a, (1, N)) + b]


EDGES = {
    broadcast_limits: ["slack"],
    sparse_floor: ["slack"],
    even_power: [],
    unused_falls_with_a_domain: [],
    entropic_terms_in_a_matrix: ["entropic_value_at_risk"],
    rank_prices_in_a_matrix: ["ordered_weights"],
}


@pytest.fixture(params=[0, np.inf], ids=["engines", "general"])
def route(request, monkeypatch):
    monkeypatch.setattr(tuning, "fewest_entries", request.param)


@pytest.mark.parametrize("form", EDGES)
def test_the_answer_point_and_duals_are_right(form, route):
    assert check(model(form), model(form).solve(solver="CLARABEL"), **OPTIONS) == EDGES[form]


def test_a_cap_that_is_listed_twice_has_one_dual(route):
    def form(x):
        t, u, risk = cp.Variable(), cp.Variable(N, nonneg=True), cp.Variable()
        return risk, 2 * [t + cp.sum(u) / 12 <= risk, u >= -x - t]

    problem = model(form)
    value = problem.solve(**OPTIONS)
    once = cp.Problem(problem.objective, problem.constraints[2:])
    assert dual_bound(once) == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("has_threshold", [False, True])
@pytest.mark.parametrize("is_parameter", [False, True])
def test_a_variable_that_only_an_unused_slack_reads_keeps_its_bounds(is_parameter, has_threshold):
    z = cp.Variable(nonneg=True, bounds=[cp.Parameter(value=1.0) if is_parameter else 1, 2])
    u, t = cp.Variable(N, nonneg=True), cp.Variable() if has_threshold else 0
    model(lambda x: (cp.sum_squares(x) / N, [u >= x + z - t])).solve(**OPTIONS)
    assert 1 - 1e-6 <= z.value <= 2 + 1e-6


def test_a_limit_may_become_infinite_between_solves(route):
    u, floor = cp.Variable(N), cp.Parameter(N)
    problem = model(lambda x: (cp.mean(u), [u >= x, u >= floor]))
    chains = []
    for floor.value in (np.zeros(N), np.ones(N), np.where(GRID.ravel() > 1.5, -np.inf, 0)):
        expected = model(lambda x: (cp.mean(u), [u >= x, u >= floor.value]))
        assert problem.solve(**OPTIONS) == pytest.approx(expected.solve(solver="CLARABEL"), 1e-5)
        chains.append(presolve(problem))
    assert chains[0] is chains[1] is not chains[2]


def test_a_finite_set_leaves_no_duals():
    u, k = cp.Variable(N), cp.Variable()
    problem = model(lambda x: (cp.mean(u) + k / 3, [u >= -x - k, u >= 0, cp.FiniteSet(k, [0, 2])]))
    problem.solve(**OPTIONS)
    assert problem.solver_stats.extra_stats["rewrites"] == ["slack"]
    assert all(constraint.dual_value is None for constraint in problem.constraints[:2])


@pytest.mark.parametrize("form", FORMS)
def test_the_chain_does_not_keep_the_problem_alive(form):
    problem = model(form)
    chain, reference = presolve(problem), weakref.ref(problem)
    del problem
    if reference() is not None:
        gc.collect()
    assert reference() is None and chain.problem is not None


def test_dynamics_stay_as_they_are():
    states, controls = [cp.Variable(50) for _ in range(20)], cp.Variable(3)
    steps = [new == 1.5 * old + B @ controls for old, new in pairwise(states)]
    assert presolve(cp.Problem(cp.Minimize(cp.norm(states[-1])), steps)).problem is None


def test_recursions_do_not_nest_without_end():
    w, slacks = cp.Variable(3), [cp.Variable(50, nonneg=True) for _ in range(25)]
    wealth = [cp.Variable() for _ in range(12)]
    steps = [new >= old + B @ w for old, new in pairwise(slacks)]
    growth = [new == old + 0.01 * old + B[0] @ w for old, new in pairwise(wealth)]
    for cost, constraints, most in [(cp.sum(slacks[-1]), steps, 10), (wealth[-1], growth, 4)]:
        presolved = presolve(cp.Problem(cp.Minimize(cost), constraints)).problem
        assert substitution.nested_probes(substitution.roots(presolved)) <= most


def test_many_small_slacks_get_few_passes(monkeypatch):
    monkeypatch.setattr(substitution, "_FEWEST_VISITS", 0)
    w, slacks = cp.Variable(3), [cp.Variable(50, nonneg=True) for _ in range(30)]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.hstack(slacks))), [u >= B @ w + 1 for u in slacks])
    expected = problem.solve(solver="CLARABEL")
    assert problem.solve(**OPTIONS) == pytest.approx(expected, rel=1e-5)
    assert 0 < len(problem.solver_stats.extra_stats["rewrites"]) < len(slacks)


def test_a_solve_that_stops_just_outside_a_domain_leaves_finite_slacks():
    x, threshold, excess = cp.Variable(3), cp.Variable(), cp.Variable(50)
    tail = [excess >= 0, excess >= -cp.log(1 + B @ x) - threshold]
    problem = cp.Problem(cp.Maximize(x[0]), [*tail, threshold + cp.sum(excess) / 10 <= 1])
    outside = np.array([-(1 + 1e-7) / B[:, 0].min(), 0, 0])
    restored = presolve(problem).invert(Outcome(cp.USER_LIMIT, outside[0], {x.id: outside})).primal
    assert np.isfinite([restored[threshold.id], *restored[excess.id]]).all()
    np.testing.assert_array_equal(restored[x.id], outside)
