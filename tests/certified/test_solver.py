"""solver="SPQR" as a user sees it: answers, bounds, duals, statuses and options."""

import functools
import gc
import itertools
import subprocess
import sys
import types
import weakref

import clarabel
import cvxpy as cp
import numpy as np
import pytest

from benchmarks.workloads import factor_returns
from cvx_spqr import risk, scenarios, superquantile
from cvx_spqr.runtime.clock import Clock
from cvx_spqr.runtime.tuning import tuning
from cvx_spqr.solve import on_terms
from cvx_spqr.solve.terms import ScenarioTerms
from tests.certified.models import plain_superquantile, solve_exactly
from tests.certified.portfolios import (
    R,
    capped,
    explicit_cone,
    few_assets,
    growth,
    least_risk,
    long_only,
    nested,
    risk_budgeting,
    semidefinite,
    squared_risk,
    whole_lots,
)


@functools.cache
def optimum(build):
    exact = build(plain_superquantile)
    assert solve_exactly(exact) == cp.OPTIMAL
    return exact.value


def assert_encloses(problem, value):
    stats, slack = problem.solver_stats.extra_stats, 2e-8 * abs(value)
    assert stats["lower_bound"] - slack <= value <= stats["upper_bound"] + slack


def assert_proven(problem, value):
    stats = problem.solver_stats.extra_stats
    assert problem.status == cp.OPTIMAL
    assert_encloses(problem, value)
    assert stats["lower_bound"] <= problem.value <= stats["upper_bound"]
    assert stats["upper_bound"] - stats["lower_bound"] <= 1e-7 * abs(value)
    assert max(stats["gap"], stats["violation"]) <= 1e-7
    assert problem.objective.value == pytest.approx(problem.value, rel=1e-12)


MODELS = [least_risk, capped, risk_budgeting, semidefinite, explicit_cone, nested, squared_risk]


@pytest.mark.parametrize("build", MODELS)
def test_bounds_enclose_the_exact_optimum(route, build):
    problem = build(superquantile)
    problem.solve(solver="SPQR")
    assert_proven(problem, optimum(build))
    stats = problem.solver_stats.extra_stats
    assert stats["method"] == ("epigraph" if route == "epigraph" else "relaxation")
    assert (stats["rows"] < 750) == (route != "epigraph")


def test_losses_with_a_domain(merging):
    problem = growth(superquantile)
    problem.solve(solver="SPQR")
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(optimum(growth), rel=1e-6)


def test_an_impossible_scenario_keeps_its_domain(route):
    floor, weights = np.zeros_like(R), np.arange(len(R)) > 0
    floor[0, 3] = 1
    w = cp.Variable(8)
    losses = cp.inv_pos(floor @ w + np.where(weights, 1, -0.9)) - 100 * R @ w
    problem = cp.Problem(cp.Minimize(superquantile(losses, 0.9, weights)), long_only(w))
    stated = cp.Minimize(plain_superquantile(1 - 100 * R[1:] @ w, 0.9))
    best = cp.Problem(stated, [*long_only(w), w[3] >= 0.9]).solve(solver="CLARABEL")
    assert problem.solve(solver="SPQR") == pytest.approx(best, rel=1e-6)


def test_a_power_of_a_convex_loss_that_can_be_negative(route):
    def build(sq):
        w = cp.Variable(8)
        return cp.Problem(cp.Minimize(sq((cp.abs(100 * R @ w) - 0.5) ** 3, 0.9)), long_only(w))

    problem, best = build(superquantile), build(plain_superquantile).solve(solver="CLARABEL")
    assert problem.solve(solver="SPQR") == pytest.approx(best, rel=1e-5)
    assert problem.status == "optimal"


def test_a_model_whose_bulk_cannot_be_merged_is_not_relaxed():
    returns, w = factor_returns(6000, 8, seed=3), cp.Variable(8)
    wide = np.random.default_rng(0).standard_normal((200, 1600))
    bulk = cp.sum_squares(wide[:, :1592] @ cp.Variable(1592, bounds=[0, 1]) + wide[:, 1592:] @ w)
    problem = cp.Problem(
        cp.Minimize(superquantile(-returns @ w, 0.9) + bulk), [cp.sum(cp.log(w)) >= 0]
    )
    terms = ScenarioTerms(problem)
    program, small = terms.model.compile(), cp.Problem(cp.Minimize(0))
    assert not on_terms._pays(problem, terms.master(), program, is_integer=False)
    assert on_terms._pays(problem, small, program, is_integer=False)


def test_all_in_cash_is_proven_without_splitting_every_row():
    returns = factor_returns(70_000, 8, seed=3) * (np.arange(8) > 0)
    problem = least_risk(superquantile, returns)
    assert problem.solve(solver="SPQR") == pytest.approx(0, abs=1e-12)
    assert problem.status == "optimal" and problem.solver_stats.extra_stats["rows"] < 20_000


def test_an_indicator_holds_constraints_and_not_expressions(route):
    w = cp.Variable(8)
    cost = superquantile(-R @ w, 0.9) + cp.transforms.indicator([w >= 0.1])
    best = cp.Problem(cp.Minimize(plain_superquantile(-R @ w, 0.9)), [cp.sum(w) == 1, w >= 0.1])
    value = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1]).solve(solver="SPQR")
    assert value == pytest.approx(best.solve(solver="CLARABEL"), rel=1e-6)


def test_the_start_is_reported(route):
    problem = least_risk(superquantile)
    problem.solve(solver="SPQR")
    start = {"epigraph": None, "terms": "subsample"}.get(route, route)
    assert problem.solver_stats.extra_stats["start"] == start


@pytest.mark.parametrize("build", [least_risk, capped, explicit_cone])
def test_duals_match_the_exact_ones(route, build):
    problem, exact = build(superquantile), build(plain_superquantile)
    problem.solve(solver="SPQR")
    solve_exactly(exact)
    for ours, theirs in zip(problem.constraints, exact.constraints, strict=True):
        for mine, other in zip(ours.dual_variables, theirs.dual_variables, strict=True):
            size = np.abs(other.value).max()
            np.testing.assert_allclose(
                np.ravel(mine.value), np.ravel(other.value), atol=1e-3 * size + 1e-9
            )


@pytest.mark.parametrize(("data", "budget"), [(1e-6, 1), (1e6, 1), (1, 1e7), (1e-6, 1e-6)])
def test_units_do_not_matter(route, data, budget):
    w = cp.Variable(8)
    problem = cp.Problem(cp.Minimize(superquantile(-data * R @ w, 0.9)), long_only(w, budget))
    problem.solve(solver="SPQR")
    assert_proven(problem, data * budget * optimum(least_risk))


def test_an_offset_does_not_excuse_a_broken_cap(route):
    problem = capped(lambda losses, p: superquantile(losses + 1e6, p) - 1e6)
    problem.solve(solver="SPQR")
    assert problem.value == pytest.approx(optimum(capped), rel=1e-6)


def test_an_optimum_of_zero(route):
    w = cp.Variable(8, nonneg=True)
    problem = cp.Problem(cp.Minimize(superquantile(-R @ w, 0.9)), [cp.sum(w) <= 1])
    problem.solve(solver="SPQR")
    assert problem.status == cp.OPTIMAL
    assert abs(problem.value) < 1e-11


@pytest.mark.parametrize(
    "spelling",
    [
        lambda losses: cp.cvar(losses, 0.9),
        lambda losses: cp.sum_largest(losses, 150) / 150,
        lambda losses: -cp.sum_smallest(-losses, 150) / 150,
        lambda losses: cp.max(superquantile(cp.vstack([losses, losses / 2]), 0.9, axis=1)),
    ],
)
def test_other_atoms_are_merged_and_can_be_solved_twice(merging, spelling):
    problem = least_risk(lambda losses, _: spelling(losses))
    for _ in range(2):
        problem.solve(solver="SPQR")
        assert_proven(problem, optimum(least_risk))
        assert problem.solver_stats.extra_stats["rows"] < 750


def test_a_catastrophe_that_every_sample_misses(route):
    returns = R.copy()
    returns[:, 0] = 0.01
    returns[777, 0] = -50

    def build(sq):
        w = cp.Variable(8)
        return cp.Problem(cp.Minimize(sq(-returns @ w, 0.9)), [w[1:] >= 0, cp.sum(w[1:]) == 1])

    problem = build(superquantile)
    problem.solve(solver="SPQR")
    assert_proven(problem, optimum(build))


def test_rows_that_depend_on_each_other_are_not_merged(merging):
    def build(sq):
        w, drawdown = cp.Variable(8), cp.Variable(1501, nonneg=True)
        path = [drawdown[0] == 0, drawdown[1:] >= 0.9 * drawdown[:-1] - R @ w]
        return cp.Problem(cp.Minimize(sq(drawdown[1:], 0.9)), long_only(w) + path)

    problem = build(superquantile)
    problem.solve(solver="SPQR")
    assert_proven(problem, optimum(build))
    assert problem.solver_stats.extra_stats["method"] == "epigraph"


@pytest.mark.parametrize("build", [few_assets, whole_lots])
@pytest.mark.parametrize("most_solves", [10**6, 5], ids=["tree", "tree gives up"])
def test_integer_variables(merging, monkeypatch, build, most_solves):
    monkeypatch.setattr(tuning, "tree_solves", most_solves)
    problem = build(superquantile)
    problem.solve(solver="SPQR")
    assert_proven(problem, optimum(build))
    assert max(np.max(constraint.violation()) for constraint in problem.constraints) < 1e-8


@pytest.mark.parametrize("build", [lambda sq: capped(sq, 0.3), lambda sq: few_assets(sq, 1)])
def test_infeasible(route, build):
    problem = build(superquantile)
    value = problem.solve(solver="SPQR")
    assert problem.status == cp.INFEASIBLE
    assert value == (np.inf if isinstance(problem.objective, cp.Minimize) else -np.inf)
    assert all(variable.value is None for variable in problem.variables())


def test_unbounded(route):
    problem = cp.Problem(cp.Minimize(superquantile(-(R + 0.5) @ cp.Variable(8), 0.9)))
    assert problem.solve(solver="SPQR") == -np.inf
    assert problem.status == cp.UNBOUNDED


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("build", [capped, risk_budgeting, few_assets])
def test_bounds_hold_wherever_the_time_limit_falls(merging, monkeypatch, build):
    value, statuses = optimum(build), set()
    for limit in (0, 6, 14, 24, 36, 10**6):
        # Each look at the clock takes one second.
        ticks = itertools.count()
        monkeypatch.setattr(Clock, "elapsed", lambda _, ticks=ticks: next(ticks))
        problem = build(superquantile)
        problem.solve(solver="SPQR", time_limit=limit)
        assert_encloses(problem, value)
        statuses.add(problem.status)
    assert statuses == {cp.USER_LIMIT, cp.OPTIMAL}


@pytest.mark.parametrize("route", ["epigraph"], indirect=True)
def test_an_interrupted_exact_solve_proves_nothing(route, monkeypatch):
    """Clarabel is stopped when it is all but done, and says so as it does at its time limit."""
    solver, interrupted = clarabel.DefaultSolver, []

    class Interrupted:
        def __init__(self, *data):
            self.solver = solver(*data)
            self.set_termination_callback = self.solver.set_termination_callback

        def solve(self):
            done = self.solver.solve()
            interrupted.append(done.iterations)
            monkeypatch.setattr(Clock, "left", lambda _: 0.0)
            fields = {name: getattr(done, name) for name in ("x", "z", "s", "iterations")}
            return types.SimpleNamespace(status="MaxTime", **fields)

    monkeypatch.setattr(clarabel, "DefaultSolver", Interrupted)
    problem = least_risk(superquantile)
    with pytest.warns(UserWarning, match="user_limit"):
        problem.solve(solver="SPQR", time_limit=1000)
    assert len(interrupted) == 1 and interrupted[0] > 0
    stats = problem.solver_stats.extra_stats
    assert stats["lower_bound"] == -np.inf
    # Its point has been checked on all the data, and is kept.
    assert stats["upper_bound"] == pytest.approx(optimum(least_risk), rel=1e-6)


def test_parameters_are_never_stale(route):
    w, p, scale = cp.Variable(8), cp.Parameter(), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(superquantile(-scale * (R @ w), p)), long_only(w))
    for p.value, scale.value in [(0.9, 1.0), (0.5, 3.0), (1.0, 2.0), (0.0, 1.0)]:
        problem.solve(solver="SPQR")
        exact = optimum(lambda sq: least_risk(lambda losses, _: sq(losses, p.value)))
        assert problem.value == pytest.approx(scale.value * exact, rel=2e-7)


@pytest.mark.parametrize(
    ("name", "build"),
    [("highs", least_risk), ("SCS", risk_budgeting), ("SCS", semidefinite)],
)
def test_another_exact_solver(merging, name, build):
    problem = build(superquantile)
    problem.solve(solver="SPQR", exact_solver=name, eps=1e-5)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(optimum(build), rel=1e-5)


def test_an_exact_solver_that_cannot_take_the_model():
    with pytest.raises(cp.SolverError, match="exact_solver"):
        risk_budgeting(superquantile).solve(solver="SPQR", exact_solver="HIGHS")


@pytest.mark.parametrize(
    "option", [{"mu": 1.0}, {"epsilon": 1e-3}, {"exact_solver": "SPQR"}, {"time_limit": -1}]
)
def test_bad_options(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        least_risk(superquantile).solve(solver="SPQR", **option)


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_bad_data_is_named(route, entry):
    returns = R.copy()
    returns[40, 2] = entry
    with pytest.raises(ValueError, match="row 40, column 2"):
        least_risk(superquantile, scenarios(returns)).solve(solver="SPQR")


def test_models_without_scenarios():
    x = cp.Variable(3)
    box = cp.Problem(cp.Maximize(cp.sum(x)), [x <= np.array([1, np.inf, 2]), x[1] <= 4])
    assert box.solve(solver="SPQR") == pytest.approx(7)
    assert cp.Problem(cp.Minimize(3)).solve(solver="SPQR") == 3
    assert cp.Problem(cp.Minimize(0), [x >= 1]).solve(solver="SPQR") == 0


def test_an_atom_that_wraps_a_model_of_its_own():
    x, z = cp.Variable(), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(x), z) + z), [x == 3])
    assert problem.solve(solver="SPQR") == pytest.approx(6)


@pytest.mark.filterwarnings("ignore::FutureWarning")  # cvxpy warns of its own call to flatten
def test_a_finite_set_is_integer(merging):
    w = cp.Variable(2)
    limits = [cp.sum(w) == 1, cp.FiniteSet(w[0], [0.1, 0.8])]
    problem = cp.Problem(cp.Minimize(superquantile(-R[:, :2] @ w, 0.9)), limits)
    choices = [risk.superquantile(-R[:, :2] @ [share, 1 - share], 0.9) for share in (0.1, 0.8)]
    assert problem.solve(solver="SPQR") == pytest.approx(min(choices), rel=1e-7)


def test_verbose_prints_a_table(merging, capsys):
    capped(superquantile).solve(solver="SPQR", verbose=True)
    assert {"lower_bound", "upper_bound", "optimal,"} <= set(capsys.readouterr().out.split())


def test_a_solved_problem_can_be_collected(merging):
    problem = least_risk(superquantile)
    problem.solve(solver="SPQR")
    reference = weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None


def test_a_small_problem_does_not_load_numba():
    script = (
        "import sys, cvxpy as cp, numpy as np, cvx_spqr\n"
        "losses = cp.abs(np.arange(50.0) - cp.Variable())\n"
        "cp.Problem(cp.Minimize(cvx_spqr.superquantile(losses, 0.9))).solve(solver='SPQR')\n"
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
