"""The chain runs its rewrites in order, inverts them in reverse, and is built only when needed."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

from cvx_spqr import scenarios, superquantile
from cvx_spqr.modeling.trees import rewriter
from cvx_spqr.presolve import chain
from tests.certified.models import plain_superquantile

R = np.random.default_rng(0).normal(size=(120, 3))


def substitution(calls, forward):
    """A rewrite that puts `forward(new)` in place of the problem's only variable."""

    class Substitute:
        suits_remote_data, suits_batches = False, True

        def apply(self, problem, read):
            calls.append(problem.objective)
            read.update({parameter.id: parameter for parameter in problem.parameters()})
            self.old, self.new = problem.variables()[0], cp.Variable()
            swap = rewriter(lambda node: node, {id(self.old): forward(self.new)})
            return cp.Problem(cp.Minimize(swap(problem.objective.expr)))

        def invert(self, outcome):
            value = forward(outcome.primal[self.new.id])
            return replace(outcome, primal={self.old.id: value})

    return Substitute


def test_added_rewrites_are_inverted_last_first_and_kept_while_valid(monkeypatch):
    calls = []
    added = [substitution(calls, lambda y: y + 1), substitution(calls, lambda z: 2 * z)]
    monkeypatch.setattr(chain, "REWRITES", [*chain.REWRITES, *added])
    x, target = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.square(x - target)))
    for target.value, applications in [(7.0, 2), (7.0, 2), (-3.0, 4)]:
        problem.solve(solver="SPQR")
        assert x.value == pytest.approx(target.value, abs=1e-4)
        assert len(calls) == applications


def nested_loop(w):
    """A superquantile that only all three rewrites together can find."""
    t = cp.Variable()
    risk = t + cp.sum(cp.hstack([cp.pos(row @ w - t) for row in R])) / 12
    return partial_optimize(cp.Problem(cp.Minimize(risk)), opt_vars=[t], dont_opt_vars=[w])


def least(risk):
    w = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(risk(R @ w, 0.9)), [cp.sum(w) == 1])
    return problem.solve(solver="CLARABEL")


def test_each_rewrite_works_on_what_the_last_one_left():
    w = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(nested_loop(w)), [cp.sum(w) == 1])
    assert problem.solve(solver="SPQR") == pytest.approx(least(plain_superquantile), rel=1e-6)
    assert problem.solver_stats.extra_stats["recognised"] == 1


@pytest.mark.parametrize("has_chain", [False, True])
def test_batches_get_a_chain_of_their_own_only_where_they_need_one(has_chain):
    w, falls = cp.Variable(3), cp.Variable(121, nonneg=True)
    links = [falls[1:] >= (falls[:-1] if has_chain else 0) - R @ w, falls[0] == 0]
    problem = cp.Problem(cp.Minimize(superquantile(falls[1:], 0.9)), [cp.sum(w) == 1, *links])
    whole, batched = chain.presolve(problem), chain.presolve(problem, in_batches=True)
    assert (batched is whole) != has_chain
    assert chain.presolve(problem) is whole and chain.presolve(problem, in_batches=True) is batched


def test_remote_data_gets_only_the_lifting():
    w = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(nested_loop(w)))
    lifted = chain.presolve(problem, has_remote_data=True).problem
    names = [atom.__name__ for atom in lifted.atoms()]
    assert "Hstack" in names and len(lifted.variables()) == 2


@pytest.mark.parametrize("solver", ["SPQR", "SPQR_LBFGS"])
def test_a_nested_model_on_dask(solver):
    data = scenarios(pytest.importorskip("dask.array").from_array(R, chunks=(40, 3)))
    w = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(superquantile(data @ w, 0.9) + indicator([cp.sum(w) == 1])))
    assert problem.solve(solver=solver) == pytest.approx(least(plain_superquantile), rel=1e-5)
    assert problem.solver_stats.extra_stats["rewrites"] == []
