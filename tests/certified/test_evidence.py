"""Each status, bound and point rests on something that was checked."""

import os
import subprocess
import sys
import textwrap
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from cvx_spqr import superquantile
from cvx_spqr.exact import as_written, backends, compiling
from cvx_spqr.exact.cones import Cones
from cvx_spqr.exact.membership import into_cones
from cvx_spqr.runtime.clock import Clock
from cvx_spqr.solve import certified as solver
from cvx_spqr.solve import on_program
from tests.certified.models import plain_superquantile, solve_exactly

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
R = np.random.default_rng(0).standard_t(4, (1200, 4)) / 10


def knapsack(sq):
    """Many points are within 1e-4 of the best, which is where solvers stop by default."""
    rng = np.random.default_rng(3)
    weight = rng.integers(1000, 9000, 22).astype(float)
    worth, losses = weight + rng.uniform(0, 3, 22), rng.normal(size=(10, 22)) / 10
    x = cp.Variable(22, boolean=True)
    gain = cp.Maximize(worth @ x - sq(losses @ x, 0.9))
    return cp.Problem(gain, [weight @ x <= weight.sum() / 2 + 0.5])


@pytest.fixture(scope="module")
def best_knapsack():
    problem = knapsack(plain_superquantile)
    assert solve_exactly(problem) == cp.OPTIMAL
    return problem.value


@pytest.mark.parametrize("name", ["HIGHS", "SCIPY", "SCIP", "GUROBI"])
def test_an_integer_optimum_from_another_solver(name, best_knapsack):
    if name not in cp.installed_solvers():
        pytest.skip(f"needs {name}")
    problem = knapsack(superquantile)
    assert problem.solve(solver="SPQR", exact_solver=name) == pytest.approx(best_knapsack, rel=1e-7)
    assert problem.status == cp.OPTIMAL


def test_a_solver_that_stops_early_gives_its_own_bound(monkeypatch, best_knapsack):
    monkeypatch.setattr(backends, "_options", lambda *_: {"scipy_options": {"mip_rel_gap": 1e-2}})
    problem = knapsack(superquantile)
    problem.solve(solver="SPQR", exact_solver="SCIPY")
    assert problem.value < best_knapsack * (1 - 1e-6) and problem.status != cp.OPTIMAL
    assert problem.solver_stats.extra_stats["upper_bound"] >= best_knapsack


def test_a_solver_that_reports_no_bound_proves_nothing(monkeypatch):
    monkeypatch.delitem(backends._INTEGER_BOUNDS, "SCIPY")
    x = cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(x), [x >= 1.5])
    assert problem.solve(solver="SPQR", exact_solver="SCIPY") == 2
    assert problem.status == cp.USER_LIMIT
    assert problem.solver_stats.extra_stats["lower_bound"] == -np.inf


@pytest.mark.parametrize(
    ("name", "is_integer"),
    [("HIGHS", True), ("HIGHS", False), ("SCIPY", True), ("CLARABEL", False)],
)
def test_a_solver_that_is_given_no_time_leaves_no_point(monkeypatch, name, is_integer):
    call = backends.call

    def last_call(*arguments):
        monkeypatch.setattr(Clock, "left", lambda _: 0.0)
        return call(*arguments[:-1], 1e-9)

    monkeypatch.setattr(backends, "call", last_call)
    A = np.random.default_rng(0).integers(0, 100, (6, 50)).astype(float)
    x = cp.Variable(50, integer=is_integer, bounds=[0, 1])
    problem = cp.Problem(cp.Minimize(superquantile(A @ x, 0.5) - 1000), [A @ x == A.sum(1) // 2])
    problem.solve(solver="SPQR", exact_solver=name, time_limit=1000)
    assert problem.status == cp.USER_LIMIT and x.value is None
    assert problem.solver_stats.extra_stats["lower_bound"] == -np.inf


@pytest.mark.parametrize(
    ("error", "status"), [(1e-5, cp.OPTIMAL_INACCURATE), (1e-1, cp.USER_LIMIT)]
)
def test_optimal_inaccurate_is_within_a_thousandth(monkeypatch, error, status):
    call = backends.call

    def rough(*arguments):
        reply = call(*arguments)
        return replace(reply, bound=reply.bound - error * abs(reply.bound))

    monkeypatch.setattr(backends, "call", rough)
    x = cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(x), [x >= 1.5])
    assert problem.solve(solver="SPQR") == 2
    assert problem.status == status


@pytest.mark.parametrize("dual", [False, True])
@np.errstate(all="ignore")
def test_vectors_are_moved_into_their_cones(dual):
    cones, rng = Cones(1, 2, [3], [2], 1, [0.3]), np.random.default_rng(0)
    for _ in range(50):
        v = into_cones(cones, rng.normal(size=15), dual=dual)
        np.testing.assert_array_equal(into_cones(cones, v, dual=dual), v)
        assert v[1:3].min() >= 0 and np.linalg.norm(v[4:6]) <= v[3]
        assert min(v[6], v[8], 2 * v[6] * v[8] - v[7] ** 2 + 1e-12) >= 0
        x, y, z, a, b, c = v[9:]
        if dual:
            assert x < 0 and -x * np.exp(y / x) <= np.e * z * (1 + 1e-12)
            assert (a / 0.3) ** 0.3 * (b / 0.7) ** 0.7 >= abs(c)
        else:
            assert y > 0 and y * np.exp(x / y) <= z and a**0.3 * b**0.7 >= abs(c)


@pytest.mark.parametrize(
    "disc",
    [lambda x: cp.SOC(cp.Constant(1), x), lambda x: cp.PSD(cp.bmat([[1, x[0]], [x[0], 1]]))],
    ids=["second_order", "semidefinite"],
)
def test_the_upper_bound_pays_for_missing_a_cone(monkeypatch, disc):
    call = backends.call

    def overshooting(*arguments):
        reply = call(*arguments)
        return replace(reply, x=1.0001 * reply.x)

    monkeypatch.setattr(backends, "call", overshooting)
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0]), [disc(x), x[1] == 0])
    assert problem.solve(solver="SPQR", eps=1e-2) < -1.00005
    assert problem.status == cp.OPTIMAL
    assert -1 <= problem.solver_stats.extra_stats["upper_bound"] < -0.999


def assert_farkas(problem, unit=1.0):
    """The duals combine the constraints into one that no point meets."""
    assert problem.status == cp.INFEASIBLE
    duals = [np.asarray(constraint.dual_value) for constraint in problem.constraints]
    for constraint, dual in zip(problem.constraints, duals, strict=True):
        assert dual.shape == constraint.shape
        assert isinstance(constraint, cp.constraints.Equality) or dual.min() >= -1e-9
    terms = (
        cp.sum(cp.multiply(y, c.expr)) for y, c in zip(duals, problem.constraints, strict=True)
    )
    combined, rng = sum(terms), np.random.default_rng(0)
    for _ in range(3):
        for variable in problem.variables():
            variable.value = unit * rng.normal(size=variable.shape)
        assert combined.value == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("name", ["CLARABEL", "HIGHS", "SCIPY", "SCS"])
@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_an_infeasible_model_leaves_its_proof(name, unit):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(x[0]), [x >= unit, cp.sum(x) / unit == 1])
    problem.solve(solver="SPQR", exact_solver=name)
    assert_farkas(problem, unit)


@pytest.mark.parametrize("is_minimised", [False, True])
def test_the_proof_covers_a_hand_written_superquantile(route, is_minimised):
    w, t, u = cp.Variable(4), cp.Variable(), cp.Variable(1200)
    tail = t + cp.sum(u) / 120
    limits = [cp.sum(w) == 1, u >= R @ w - t, u >= 0, tail <= 0.01]
    problem = cp.Problem(cp.Minimize(tail if is_minimised else w[0]), limits)
    problem.solve(solver="SPQR")
    assert problem.solver_stats.extra_stats["recognised"] == 1
    assert_farkas(problem)


def test_an_unbounded_model_leaves_its_ray(route):
    w, t, u = cp.Variable(4), cp.Variable(), cp.Variable(1200)
    limits = [u >= (R - 0.5) @ w - t + 7, u >= 0, w[0] == w[1] + 1]
    problem = cp.Problem(cp.Minimize(t + cp.sum(u) / 120), limits)
    assert problem.solve(solver="SPQR") == -np.inf
    dw, dt, du = (problem.solver_stats.extra_stats["ray"][v.id] for v in (w, t, u))
    assert dt + du.sum() / 120 < -1e-3 and dw[0] == pytest.approx(dw[1], abs=1e-6)
    assert (du >= np.maximum((R - 0.5) @ dw - dt, 0) - 1e-9).all()


def test_a_ray_leaves_bounded_variables_alone():
    x, y = cp.Variable(bounds=[2, 3]), cp.Variable(bounds=[5, np.inf])
    problem = cp.Problem(cp.Maximize(x + y))
    assert problem.solve(solver="SPQR") == np.inf
    ray = problem.solver_stats.extra_stats["ray"]
    assert (ray[x.id], ray[y.id]) == pytest.approx((0, 1), abs=1e-6)


@pytest.mark.parametrize("is_integer", [False, True])
@pytest.mark.parametrize("is_looped", [False, True])
def test_the_time_limit_cuts_compiling_short(merging, monkeypatch, is_integer, is_looped):
    """The time runs out as the first compilation begins, be it for a start or for a tree."""
    w, whole = cp.Variable(4), cp.Variable(integer=is_integer)
    floors = [row @ w >= -9 for row in R[:600]] if is_looped else [np.tile(R, (5, 1)) @ w >= -9]
    problem = cp.Problem(cp.Minimize(superquantile(R @ w, 0.9)), [cp.sum(w) == whole, *floors])
    monkeypatch.setattr(on_program.OnProgram, "settle", lambda *_, **__: None)
    cone_data, events = compiling.cone_data, []

    def watched(stated):
        events.append("began")
        monkeypatch.setattr(Clock, "left", lambda _: 0.0)
        result = cone_data(stated)
        events.append("finished")
        return result

    monkeypatch.setattr(Clock, "left", lambda _: 1.0)
    monkeypatch.setattr(compiling, "cone_data", watched)
    outcome = solver.solve(problem, warm_start=False, verbose=False, options={"time_limit": 1})
    assert events == ["began"] and outcome.status == cp.USER_LIMIT


def test_an_infimum_that_no_point_attains():
    problem = cp.Problem(cp.Minimize(cp.inv_pos(cp.Variable()) + 1))
    assert problem.solve(solver="SPQR") == pytest.approx(1, rel=2e-7)


def test_a_logarithm_without_limit_has_no_bound():
    problem = cp.Problem(cp.Maximize(cp.log(cp.Variable())))
    problem.solve(solver="SPQR")
    assert problem.status == cp.USER_LIMIT
    assert problem.solver_stats.extra_stats["upper_bound"] == np.inf


def test_a_second_solver_steps_in_when_clarabel_fails(monkeypatch):
    monkeypatch.setattr(backends, "_clarabel", lambda *_, **__: backends.Reply(cp.SOLVER_ERROR))
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.geo_mean(x)), [x[0] + 4 * x[1] <= 8])
    assert problem.solve(solver="SPQR") == pytest.approx(2, rel=1e-7)
    assert problem.status == cp.OPTIMAL
    assert "second_solver" in problem.solver_stats.extra_stats["fallbacks"]


def test_fallbacks_are_named(capsys):
    x = cp.Variable(2)
    problem = cp.Problem(
        cp.Minimize(cp.sum(x)), [x >= R[0, :2] - R[0, 1::-1]]
    )  # a second solve must confirm a zero
    problem.solve(solver="SPQR", verbose=True)
    assert "refinement" in problem.solver_stats.extra_stats["fallbacks"]
    assert "fallback: refinement" in capsys.readouterr().out


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("first", ["SPQR", "CLARABEL"])
def test_a_child_forked_after_a_wide_solve_can_solve(first):
    script = f"""
        import os, signal, sys, cvxpy as cp, numpy as np, cvx_spqr
        from cvx_spqr.solve import certified as solver
        D, w = np.random.default_rng(0).normal(size=(500, 300)), cp.Variable(300)
        def portfolio():
            risk = cvx_spqr.superquantile(D @ w, 0.9)
            return cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w >= 0])
        value = portfolio().solve(solver={first!r})
        if not os.fork():
            signal.alarm(200)  # ends a child that hangs
            found = solver.solve(portfolio(), warm_start=False, verbose=False, options={{}})
            os._exit(int(abs(found.value - value) > 1e-6))
        sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True)


def test_constraints_that_conflict_are_found_when_the_objective_defeats_the_solver(monkeypatch):
    status = as_written._Verdict.status

    def failing(verdict):
        return cp.SOLVER_ERROR if verdict._master.objective.variables() else status(verdict)

    monkeypatch.setattr(as_written._Verdict, "status", failing)
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x**4)), [x >= 1, cp.sum(x) <= 1])
    problem.solve(solver="SPQR")
    assert problem.status == cp.INFEASIBLE and problem.constraints[1].dual_value > 0


def test_a_constraint_on_imaginary_parts_alone_has_a_scale():
    z = cp.Variable(3, complex=True)
    limit = cp.sum(cp.imag(z) - [0.1, 0.7, 0.3]) / 3 - 0.9 == 0
    problem = cp.Problem(cp.Minimize(cp.norm2(z - 1)), [limit])
    assert problem.solve(solver="SPQR") == pytest.approx(3.8 / np.sqrt(3), rel=1e-7)
    assert problem.status == cp.OPTIMAL
