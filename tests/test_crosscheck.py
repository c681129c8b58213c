"""cross_check accepts right answers, catches wrong ones, and leaves no trace."""

import cvxpy as cp
import numpy as np
import pytest

from cvx_spqr import cross_check, superquantile
from cvx_spqr.modeling.outcome import Outcome

R = np.random.default_rng(0).normal(size=(60, 3))
TIGHT_SCS = ("SCS", {"eps": 1e-9})


@pytest.fixture
def problem():
    w = cp.Variable(3, nonneg=True)
    return cp.Problem(cp.Minimize(superquantile(-R @ w, 0.9)), [cp.sum(w) == 1])


@pytest.fixture
def check_point(stand_in):
    """The row of a solver that returns `point` and claims that it is optimal."""

    def check(problem, point, reference="CLARABEL"):
        stand_in(Outcome("optimal", 0.0, {problem.variables()[0].id: np.array(point, float)}))
        return cross_check(problem, "STAND_IN", reference).rows[0]

    return check


def test_exact_solvers_agree(problem):
    report = cross_check(problem, ["highs", TIGHT_SCS])
    assert report.agrees
    assert [row.solver for row in report.rows] == ["HIGHS", "SCS"]
    assert report.reference.objective == pytest.approx(problem.solve(solver="HIGHS"))
    assert report.rows[0].speedup == report.reference.seconds / report.rows[0].seconds
    assert len(str(report).splitlines()) == 5
    assert report._repr_html_().count("<tr>") == 4


def test_our_solver_is_the_default(problem):
    report = cross_check(problem)
    assert report.rows[0].solver == "SPQR_LBFGS"
    assert report.agrees, report


def test_solves_are_cold_and_leave_no_trace(problem, stand_in):
    w, seen = problem.variables()[0], []
    calls = stand_in(lambda fresh: seen.append(w.value) or Outcome("infeasible", np.inf))
    cross_check(problem, "HIGHS")
    assert (w.value, problem.status, problem.constraints[0].dual_value) == (None, None, None)
    value = problem.solve(solver="SCS")
    point, dual = w.value, problem.constraints[0].dual_value
    assert not cross_check(problem, "STAND_IN").agrees
    assert (seen, calls[0]["warm_start"]) == ([None], False)
    assert w.value is point
    assert (problem.value, problem.constraints[0].dual_value) == (value, dual)
    assert problem.solver_stats.solver_name == "SCS"


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_the_true_objective_is_compared_at_any_scale(check_point, scale):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(scale * x), [x >= 1])
    assert check_point(problem, 1 + 1e-6, "HIGHS").agrees
    row = check_point(problem, 1 + 1e-4, "HIGHS")
    assert not row.agrees
    assert row.difference == pytest.approx(1e-4)


def test_a_large_offset_does_not_hide_an_error(check_point):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.abs(x - 1e6) + 1))
    assert not check_point(problem, 1e6 + 1e-3, "HIGHS").agrees


@pytest.mark.parametrize(
    ("attributes", "constrain", "point"),
    [
        ({}, lambda x: [x <= 1e-6], [1.001e-6, 0]),
        ({}, lambda x: [1e-4 * (x[0] - x[1]) == 0], [1, 1.001]),
        ({}, lambda x: [x <= 1], [np.nan, 0]),
        ({"nonneg": True}, lambda x: [], [-1e-3, 1]),
        ({"integer": True}, lambda x: [], [0.5, 1]),
        ({"boolean": True}, lambda x: [], [2, 1]),
    ],
)
def test_an_infeasible_point_never_agrees(check_point, attributes, constrain, point):
    x = cp.Variable(2, **attributes)
    problem = cp.Problem(cp.Minimize(1), [*constrain(x), cp.sum(x) <= 9])
    assert check_point(problem, [0, 0], "HIGHS").agrees
    row = check_point(problem, point, "HIGHS")
    assert (row.difference, row.agrees) == (0, False)


@pytest.mark.parametrize("loss", [cp.abs, cp.square])
@pytest.mark.parametrize("truth", [np.zeros(3), np.array([1.0, 2.0, 3.0])])
def test_an_optimum_of_zero(check_point, loss, truth):
    w = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(superquantile(loss(R @ truth - R @ w), 0.9)), [w >= 0])
    assert check_point(problem, truth - 1e-9).agrees
    assert not check_point(problem, truth + 1e-2).agrees


def test_noise_in_one_entry_is_judged_by_the_whole_variable(check_point):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(x[0]), [x >= 0, x[1] == 0, cp.sum(x) == 100])
    assert check_point(problem, [1e-7, 1e-5, 100]).agrees
    assert not check_point(problem, [1e-2, 0, 100 - 1e-2]).agrees


def test_infeasible_and_unbounded(stand_in):
    x = cp.Variable()
    stand_in(Outcome("infeasible", np.inf))
    assert cross_check(cp.Problem(cp.Minimize(x), [x >= 1, x <= 0]), ["SCS", "STAND_IN"]).agrees
    report = cross_check(cp.Problem(cp.Minimize(x), [x <= 0]), ["SCS", "STAND_IN"])
    assert [row.agrees for row in report.rows] == [True, False]


def test_a_failure_is_a_row(problem):
    report = cross_check(problem, ["<missing>", "HIGHS"])
    assert [row.agrees for row in report.rows] == [False, True]
    assert not report.agrees
    assert "not installed" in str(report)
    assert "&lt;MISSING&gt;" in report._repr_html_()


@pytest.mark.parametrize("reference", ["MISSING", ("CLARABEL", {"max_iter": 2})])
def test_nothing_agrees_with_a_failed_reference(problem, reference):
    report = cross_check(problem, [reference, "HIGHS"], reference)
    assert not any(row.agrees for row in report.rows)
    assert "reference gave no answer" in str(report)


@pytest.mark.parametrize(
    ("keywords", "error"),
    [({"solvers": []}, ValueError), ({"rtol": -1}, ValueError), ({"solvers": [3]}, TypeError)],
)
def test_bad_input(problem, keywords, error):
    with pytest.raises(error):
        cross_check(problem, **keywords)
