"""A registered solver behaves like one of cvxpy's, and cvxpy's own behave as before."""

import subprocess
import sys
import types
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from cvx_spqr.modeling.hooks.state import preserved
from cvx_spqr.modeling.outcome import Outcome


@pytest.fixture
def problem():
    x = cp.Variable(2, nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) == 2, x <= 5])


def answer(problem, status="optimal"):
    # The value is not the objective at this point, which shows that the hook does not evaluate it.
    primal = {problem.variables()[0].id: np.array([2.0, -1e-3])}
    dual = {problem.constraints[0].id: np.array([-2.0])}
    return Outcome(status, 7.0, primal, dual, 12, 0.25, 0.5, {"gap": 0.0})


def run_python(source):
    root = Path(__file__).resolve().parents[2]
    done = subprocess.run(
        [sys.executable, "-c", source], cwd=root, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return done


def test_the_outcome_replaces_an_earlier_solve(problem, stand_in):
    stand_in(answer)
    problem.solve(solver="CLARABEL")
    assert problem.solve(solver="STAND_IN") == problem.value == problem.solution.opt_val == 7
    assert problem.status == "optimal"
    assert problem.variables()[0].value.tolist() == [2, -1e-3]
    budget, bound = problem.constraints
    assert isinstance(budget.dual_value, float)
    assert (budget.dual_value, bound.dual_value) == (-2, None)
    stats = problem.solver_stats
    assert (stats.solver_name, stats.num_iters, stats.extra_stats) == ("STAND_IN", 12, {"gap": 0})
    assert (problem.compilation_time, stats.setup_time, stats.solve_time) == (0.25, 0.25, 0.5)
    assert problem.solve(solver="CLARABEL") == pytest.approx(2)


def test_duals_of_a_cone(stand_in):
    t, x = cp.Variable(), cp.Variable(2)
    cone = cp.SOC(t, x)
    stand_in(Outcome("optimal", 0, {t.id: 0, x.id: [0, 0]}, {cone.id: [1.0, np.ones(2)]}))
    cp.Problem(cp.Minimize(t), [cone]).solve(solver="STAND_IN")
    assert [np.size(part) for part in cone.dual_value] == [1, 2]


def test_infeasible_clears_the_point(problem, stand_in):
    stand_in(Outcome("infeasible", np.inf))
    problem.solve(solver="CLARABEL")
    assert problem.solve(solver="STAND_IN") == np.inf
    assert problem.variables()[0].value is None
    assert [constraint.dual_value for constraint in problem.constraints] == [None, None]


def test_ways_to_name_the_solver_and_pass_options(problem, stand_in):
    calls = stand_in(answer)
    problem.solve("stand_in", False, True, eps=1)
    problem.solve(solver="Stand_In", ignore_dpp=True, canon_backend="SCIPY", qcp=True, gp=False)
    problem.solve(solver_path=["MISSING", ("stand_in", {"solver_verbose": True})])
    assert calls == [
        {"warm_start": False, "verbose": True, "options": {"eps": 1}},
        {"warm_start": True, "verbose": False, "options": {}},
        {"warm_start": True, "verbose": True, "options": {}},
    ]


def test_a_failure_raises_and_solver_path_moves_on(problem, stand_in):
    stand_in(Outcome("solver_error", np.nan))
    with pytest.raises(cp.SolverError, match="STAND_IN"):
        problem.solve(solver="STAND_IN")
    assert problem.status is None
    assert problem.solve(solver_path=["STAND_IN", "CLARABEL"]) == pytest.approx(2)


@pytest.mark.parametrize(
    ("objective", "keywords", "error"),
    [
        (lambda x: cp.Parameter() * x, {}, cp.error.ParameterError),
        (cp.sqrt, {}, cp.DCPError),
        (cp.sqrt, {"qcp": True}, cp.SolverError),
        (cp.exp, {"gp": True}, cp.SolverError),
        (cp.exp, {"requires_grad": True}, ValueError),
        (lambda x: cp.Parameter(value=1) ** 2 * x, {"enforce_dpp": True}, cp.error.DPPError),
    ],
)
def test_refusals(stand_in, objective, keywords, error):
    calls = stand_in(answer)
    with pytest.raises(error):
        cp.Problem(cp.Minimize(objective(cp.Variable()))).solve(solver="STAND_IN", **keywords)
    assert not calls


@pytest.mark.parametrize("status", ["optimal_inaccurate", "user_limit"])
def test_the_inaccuracy_warning_points_at_the_user(problem, stand_in, status):
    stand_in(answer(problem, status))
    with pytest.warns(UserWarning, match="Solution may be inaccurate") as caught:
        problem.solve(solver="STAND_IN")
    assert (caught[0].filename, problem.status) == (__file__, status)


def test_cvxpys_own_warnings_are_not_pinned_on_the_hook(problem):
    with pytest.warns(UserWarning, match="Solution may be inaccurate") as caught:
        problem.solve(solver="CLARABEL", max_iter=1)
    assert caught[0].filename in (__file__, cp.problems.problem.__file__)


def test_listed_but_never_the_default(problem, stand_in, monkeypatch):
    skfolio = types.SimpleNamespace(INSTALLED_SOLVERS=[])
    monkeypatch.setitem(sys.modules, "skfolio.optimization.convex._base", skfolio)
    calls = stand_in(answer)
    assert {"STAND_IN", "SPQR_LBFGS", "CLARABEL"} <= set(cp.installed_solvers())
    assert skfolio.INSTALLED_SOLVERS == ["STAND_IN"]
    assert problem.solve() == pytest.approx(2, rel=1e-4)
    assert not calls


def test_preserved_undoes_a_solve_even_after_an_error(problem):
    def state():
        duals = [constraint.dual_value for constraint in problem.constraints]
        results = [problem.status, problem.solution, problem.solver_stats, problem._value]
        return [problem.variables()[0].value, *duals, *results, problem._cache.param_prog]

    def solve_and_fail():
        problem.solve(solver="SCS")
        raise KeyboardInterrupt

    problem.solve(solver="CLARABEL")
    before = state()
    with pytest.raises(KeyboardInterrupt), preserved(problem):
        solve_and_fail()
    assert all(now is then for now, then in zip(state(), before, strict=True))


def test_import_is_light_and_a_reload_wraps_nothing_twice():
    run_python("""
import importlib, sys
import cvxpy as cp, cvx_spqr
assert "numba" not in sys.modules
solve, names = cp.Problem._solve, cp.installed_solvers()
for module in (cvx_spqr.modeling.hooks.solvers, cvx_spqr.dispatch, cvx_spqr):
    importlib.reload(module)
assert cp.Problem._solve is solve and cp.installed_solvers() == names
""")


def test_a_changed_cvxpy_gets_a_warning_and_keeps_its_solvers():
    done = run_python("""
import cvxpy as cp
cp.Problem.solve = cp.Problem._solve
del cp.Problem._solve, cp.atoms.NONPOS_ATOMS
import cvx_spqr
x = cp.Variable()
assert abs(cp.Problem(cp.Minimize(x), [x >= 1]).solve(solver="CLARABEL") - 1) < 1e-6
assert "SPQR_LBFGS" not in cp.installed_solvers()
""")
    assert "cannot provide solver='SPQR_LBFGS'" in done.stderr
    assert "cannot provide the exact form" in done.stderr
