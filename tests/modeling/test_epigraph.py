"""The exact forms under cvxpy's solvers, against hand-written models and the array kernels."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

from cvx_spqr import risk, smoothed_superquantile, superquantile

RNG = np.random.default_rng(0)
R = RNG.normal(0.1, 1, (40, 4))
WEIGHTS = RNG.random(40) * (np.arange(40) % 4 > 0)
LEVELS = [0.9, 0, 1, 0.5, 1 - 1e-12, 0.98, 1e-9, 0.9]


def portfolio(atom, *args):
    w = cp.Variable(4)
    return cp.Problem(cp.Minimize(atom(-R @ w, *args)), [cp.sum(w) == 1, w >= 0])


def by_hand(losses, p, weights=None):
    weights = np.ones(losses.size) if weights is None else weights
    if p > 1 - 1e-9:
        return cp.max(losses[weights > 0])
    t = cp.Variable()
    return t + weights / weights.sum() @ cp.pos(losses - t) / (1 - p)


def assert_optimum(problem, expected, solver="CLARABEL", **options):
    """Both the form's own optimum and the atom's value at its solution are right."""
    assert problem.solve(solver=solver, **options) == pytest.approx(expected, abs=2e-6)
    assert problem.solution.opt_val == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("solver", ["CLARABEL", "HIGHS", "SCIPY"])
def test_every_level_as_a_number_and_as_a_parameter(solver, weights):
    p = cp.Parameter()
    parametric = portfolio(superquantile, p, weights)
    assert parametric.parameters() == [p]
    for p.value in LEVELS:
        expected = portfolio(by_hand, p.value, weights).solve(solver="HIGHS")
        assert_optimum(portfolio(superquantile, p.value, weights), expected, solver)
        assert_optimum(parametric, expected, solver, enforce_dpp=True)


def test_one_solver_after_another():
    problem = portfolio(superquantile, 0.8)
    assert problem.objective.expr.is_pwl()
    assert problem.is_qp()
    expected = portfolio(by_hand, 0.8).solve(solver="HIGHS")
    for solver in ["CLARABEL", "SCS", "HIGHS", "SCIPY", None]:
        assert problem.solve(solver=solver) == pytest.approx(expected, abs=1e-4)


def test_a_quadratic_program_stays_one():
    def with_penalty(atom):
        return lambda losses: atom(losses, 0.8) + cp.sum_squares(losses)

    expected = portfolio(with_penalty(by_hand)).solve(solver="CLARABEL")
    value = portfolio(with_penalty(superquantile)).solve(solver="OSQP")
    assert value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "HIGHS", None])
def test_without_constraints(solver):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(superquantile([x - 1, 3 - x], 0.75)))
    assert problem.solve(solver=solver) == pytest.approx(1, abs=1e-4)
    problem = cp.Problem(cp.Minimize(smoothed_superquantile([x - 1, 3 - x], 0.75, 1)))
    assert problem.solve(solver=solver) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("ignore_dpp", [False, True])
def test_level_as_an_expression_is_never_stale(ignore_dpp):
    tail = cp.Parameter()
    problem = portfolio(superquantile, 1 - tail)
    for tail.value in (0.1, 0.5):
        expected = portfolio(by_hand, 1 - tail.value).solve(solver="HIGHS")
        assert_optimum(problem, expected, ignore_dpp=ignore_dpp)
    tail.value = -94
    with pytest.raises(ValueError, match=r"0\.95"):
        problem.solve(solver="CLARABEL", ignore_dpp=ignore_dpp)


@pytest.mark.filterwarnings("ignore:.*not DPP")
def test_constant_losses():
    x, p = cp.Variable(), cp.Parameter()
    constant = superquantile([1, 2, 3, 4], p)
    floor = cp.Problem(cp.Minimize(x), [x >= constant])
    ceiling = cp.Problem(cp.Maximize(x), [constant * x <= superquantile([1, 3], 0.5)])
    for p.value, expected in [(0, 2.5), (0.5, 3.5), (1, 4)]:
        assert_optimum(floor, expected)
        assert_optimum(ceiling, 3 / expected)


def test_atoms_that_differ_only_in_their_settings_are_not_merged():
    X, data = cp.Variable((4, 4)), R[:4]
    x, levels = X[0], [cp.Parameter(value=0.1), cp.Parameter(value=0.6)]
    atoms = [superquantile(x, p) for p in (0.3, 0.7, *levels)]
    atoms += [superquantile(x, 0.3, weights) for weights in ([1, 2, 3, 4], [4, 3, 2, 1])]
    atoms += [smoothed_superquantile(x, 0.3, mu) for mu in (1, 5)]
    atoms += [cp.sum(superquantile(X, 0.3, axis=axis)) for axis in (0, 1)]
    X.value = data
    assert_optimum(cp.Problem(cp.Minimize(sum(atoms)), [data == X]), sum(atoms).value)


@pytest.mark.parametrize("keepdims", [False, True])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("p", [0, 0.7, 1, cp.Parameter(value=0.7)])
def test_axis(p, axis, keepdims):
    data = R.T if axis else R
    X = cp.Variable(data.shape)
    atom = superquantile(X, p, WEIGHTS, axis=axis, keepdims=keepdims)
    bound = cp.Variable(atom.shape)
    cp.Problem(cp.Minimize(cp.sum(bound)), [atom <= bound, data == X]).solve(solver="HIGHS")
    expected = [risk.superquantile(column, atom.level, WEIGHTS) for column in R.T]
    np.testing.assert_allclose(bound.value.ravel(), expected, atol=1e-8)


def test_nested_and_capped_with_the_dual():
    def solved(atom):
        w = cp.Variable(4)
        cap = atom(cp.abs(R @ w), 0.8) <= 1
        spread = cp.square(cp.pos(atom(cp.hstack([atom(R @ w, 0.5), w[0], w[1]]), 0.4)))
        problem = cp.Problem(cp.Maximize(cp.sum(w) - spread), [cap])
        return problem.solve(solver="CLARABEL"), cap.dual_value

    assert solved(superquantile) == pytest.approx(solved(by_hand), rel=1e-4)


def test_complex_and_integer_models():
    z = cp.Variable(complex=True)
    distances = cp.abs(z - np.array([1j, -1j, 0.5]))
    assert_optimum(cp.Problem(cp.Minimize(superquantile(distances, 0.5))), 1)
    k = cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(superquantile(cp.abs(k - np.array([0.2, 1.4])), 1)))
    assert_optimum(problem, 0.8, "HIGHS")


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("mu", [0.01, 30])
@pytest.mark.parametrize("p", [0, 0.8, 1])
def test_smoothed_form_equals_the_maximum_that_defines_it(p, mu, weights):
    pi = np.full(40, 1 / 40) if weights is None else weights / weights.sum()
    q = cp.Variable(40, bounds=[np.zeros(40), pi / (1 - p) if p < 1 else np.sign(pi)])
    gain = q @ R[:, 0] - mu / 2 * cp.sum_squares(q - pi)
    expected = cp.Problem(cp.Maximize(gain), [cp.sum(q) == 1]).solve(solver="CLARABEL")
    x, bound = cp.Variable(40), cp.Variable()
    for level in (p, cp.Parameter(value=p)):
        atom, fixed = smoothed_superquantile(x, level, mu, weights), x == R[:, 0]
        assert_optimum(cp.Problem(cp.Minimize(atom), [fixed]), expected)
        assert_optimum(cp.Problem(cp.Minimize(bound), [atom <= bound, fixed]), expected)


def test_smoothed_atom_is_a_qp_in_the_objective_and_a_cone_in_a_cap():
    problem = portfolio(smoothed_superquantile, 0.8, 2.0)
    assert problem.is_qp()
    expected = problem.solve(solver="CLARABEL", use_quad_obj=False)
    for solver in ("OSQP", "HIGHS", "CLARABEL"):
        assert_optimum(problem, expected, solver)
    capped = cp.Problem(cp.Minimize(0), [problem.objective.expr <= 1])
    with pytest.raises(cp.SolverError):
        capped.solve(solver="HIGHS")
    assert capped.solve() == 0


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("earlier_solver", [None, "CLARABEL", "HIGHS", "SCS"])
def test_copies_follow_their_own_parameter(clone, earlier_solver):
    problem = portfolio(superquantile, cp.Parameter(value=0.9), WEIGHTS)
    if earlier_solver:
        problem.solve(solver=earlier_solver)
    twin = clone(problem)
    twin.parameters()[0].value = 0.5
    for model, p in [(twin, 0.5), (problem, 0.9)]:
        assert_optimum(model, portfolio(by_hand, p, WEIGHTS).solve(solver="HIGHS"))
