"""Each verdict is given when due. Clarabel's answer, spoilt in one way, stands in for ours."""

import cvxpy as cp
import numpy as np
import pytest

from tests.differential import families
from tests.differential.reference import TIGHT, Reference, confirmed, reference
from tests.differential.verdicts import trial

pytestmark = pytest.mark.filterwarnings("ignore")

REFUSAL = cp.SolverError("The first-order solvers cannot take the atom xexp.")


class Small:
    """The optimum is 3, at (1, 1). With a cap below 2, the model is infeasible."""

    factor, is_long, is_linear, is_first_order, cap = 1.0, False, True, True, 5

    def __init__(self, seed, disguised, frozen):
        x = cp.Variable(2)
        self.anchor, self.keywords = {x: None}, {}
        self.problem = cp.Problem(cp.Minimize(x[0] + 2 * x[1]), [x >= 1, cp.sum(x) <= self.cap])


@pytest.fixture
def verdict(monkeypatch):
    monkeypatch.setattr(families, "family", lambda seed: Small)
    solve = cp.Problem.solve

    def give(name, expected=None, error=None, status=None, x=None, duals=None, **stats):
        def spoilt(problem, solver, **options):
            if solver != name:
                return solve(problem, solver, **options)
            if error:
                raise error
            solve(problem, "CLARABEL", **TIGHT)
            problem._status, problem.solver_stats.extra_stats = status or problem.status, stats
            if x is not None:
                problem.variables()[0].value = np.array(x)
            for row, dual in zip(problem.constraints, duals or (), strict=False):
                row.dual_variables[0].save_value(dual)
            return problem.value

        monkeypatch.setattr(cp.Problem, "solve", spoilt)
        return trial(0, name, "plain", expected or reference(0), {})[0]

    return give


@pytest.mark.parametrize(
    ("solver", "flaw", "wanted"),
    [
        ("SPQR", {"lower_bound": 3.0, "upper_bound": 3.0}, "agrees"),
        ("SPQR", {"expected": Reference()}, "no reference"),
        ("SPQR", {"expected": Reference("optimal", 4.0), "x": [1, 1]}, "no reference: a feasible"),
        ("SPQR", {"status": "user_limit", "x": [2, 2]}, "unsettled"),
        ("SPQR", {"status": "infeasible"}, "wrong status"),
        ("SPQR", {"expected": Reference("optimal", 2.99999)}, "wrong value"),
        ("SPQR", {"x": [1, 1.00001]}, "wrong objective"),
        ("SPQR", {"x": [1.00002, 0.99999]}, "wrong point"),
        ("SPQR", {"status": "user_limit", "x": [1e13, 1]}, "wrong point"),
        ("SPQR", {"status": "user_limit", "lower_bound": 3.00001}, "wrong bound"),
        ("SPQR", {"status": "optimal_inaccurate", "upper_bound": 2.99999}, "wrong bound"),
        ("SPQR", {"duals": [np.array([1, 2.01])]}, "wrong duals"),
        ("SPQR", {"duals": [np.array([1, 2.0]), -0.1]}, "wrong duals"),
        ("SPQR", {"duals": [np.array([[1], [2.0]])]}, "wrong form"),
        ("SPQR", {"error": cp.SolverError("Name one that can with exact_solver=.")}, "crash"),
        ("SPQR_LBFGS", {"status": "optimal_inaccurate", "x": [1, 1.001]}, "unsettled"),
        ("SPQR_LBFGS", {"status": "optimal_inaccurate", "x": [1, 1.002]}, "wrong promise"),
        ("SPQR_LBFGS", {"error": REFUSAL}, "crash"),
    ],
)
def test_verdict(verdict, solver, flaw, wanted):
    assert verdict(solver, **flaw).startswith(wanted)


@pytest.mark.parametrize(
    ("solver", "error", "wanted"),
    [
        ("SPQR_LBFGS", REFUSAL, "refused"),
        ("SPQR_LBFGS", cp.SolverError("Solver 'SPQR_LBFGS' failed."), "crash"),
        ("SPQR_LBFGS", KeyError("cannot take"), "crash"),
        ("SPQR", REFUSAL, "crash"),
    ],
)
def test_only_a_clear_refusal_of_an_unsupported_part(verdict, monkeypatch, solver, error, wanted):
    monkeypatch.setattr(Small, "is_first_order", False)
    assert verdict(solver, error=error).startswith(wanted)


@pytest.mark.skipif(cp.__version__.startswith(("1.7", "1.8")), reason="no proof before cvxpy 1.9")
@pytest.mark.parametrize(
    ("duals", "wanted"),
    [(None, "agrees"), ([np.array([1, 3.0]), 1.0], "wrong duals"), ([None, None], "wrong form")],
)
def test_proof_of_infeasibility(verdict, monkeypatch, duals, wanted):
    monkeypatch.setattr(Small, "cap", 1)
    assert verdict("SPQR", duals=duals).startswith(wanted)


def test_a_value_that_cvxpy_does_not_bear_out_is_no_reference(verdict, monkeypatch):
    assert reference(0).value == pytest.approx(3)
    monkeypatch.setattr(cp.Minimize, "value", property(lambda self: self.args[0].value + 1e-5))
    assert reference(0).status is None


@pytest.mark.parametrize(("point", "wanted"), [([1, 1], None), ([1, 0.9], "optimal")])
def test_an_optimum_that_an_earlier_feasible_point_beats_is_no_reference(
    monkeypatch, point, wanted
):
    problem, solve = Small(0, False, False).problem, cp.Problem.solve
    floor = cp.Problem(problem.objective, [problem.variables()[0] >= 1.001])

    def stalling(_, solver, **options):
        solve(floor, solver, **options)
        problem.unpack(floor.solution)
        if TIGHT.items() <= options.items():
            problem._status, problem.variables()[0].value = cp.OPTIMAL_INACCURATE, np.array(point)

    monkeypatch.setattr(cp.Problem, "solve", stalling)
    assert confirmed(problem).status == wanted
