"""A quick slice of the campaign, and invariances that need no reference solver."""

import cvxpy as cp
import numpy as np
import pytest

from cvx_spqr import superquantile
from cvx_spqr.compiler.model import Model
from cvx_spqr.evidence.iterate import Iterate
from cvx_spqr.evidence.position import Position
from tests.differential.families import (
    FIRST_BROAD_SEED,
    FIRST_EXPECTILE_SEED,
    FIRST_SPECTRAL_SEED,
    FIRST_WIDE_SEED,
    random_model,
)
from tests.differential.marks import needs_broad_family
from tests.differential.verdicts import AGREES, REFUSED, judge, kind

# Each of these once drew a wrong or unsettled answer.
FAULTS = {
    "SPQR_LBFGS": {
        "infinity times zero along a ray": [7, 109, 181],
        "radii far from the solution's scale": [150, 891, 1395],
        "an optimum of zero": [492, 569, 599, 602, 834],
        "multipliers left over at an objective of zero": [1667],
        "a ray under a quadratic term": [228, 257, 977, 1049],
        "a power near 1 at its kink": [1391],
        "variables that only a norm connects": [3506],
        "a violation that swings between rounds": [2161],
        "bounds and sparse rows left out of the preconditioner": [1_000_046],
        "a few radii far too large, which excused the other gradients": [1_000_291],
        "units from terms that cancel": [1_000_404],
    },
    "SPQR": {
        "units around one point, as proof of infeasibility": [10009, 12590],
        "units around one point, as proof of feasibility": [4020],
        "units around one point, that hide a variable": [1391, 1408],
        "an optimum of zero": [262, 353, 602, 1141],
        "a ray that the solver does not vouch for": [3494],
    },
}


@pytest.mark.parametrize(
    "seed", [*range(20, 45), *range(FIRST_WIDE_SEED + 4, FIRST_WIDE_SEED + 10)]
)
def test_random_model(seed):
    assert set(judge(seed).values()) == {AGREES}


# One turn of the family's kinds. Clarabel settles nothing on the seed that is left out.
@needs_broad_family
@pytest.mark.parametrize("seed", [FIRST_BROAD_SEED + i for i in range(25) if i != 13])
def test_broad_model(seed):
    verdicts = judge(seed).values()
    assert [verdict for verdict in verdicts if kind(verdict) not in (AGREES, REFUSED)] == []


# Two turns of the kinds. Clarabel settles nothing on the seed that is left out.
@needs_broad_family
@pytest.mark.parametrize("seed", [FIRST_EXPECTILE_SEED + i for i in range(12) if i != 5])
def test_model_with_expectiles(seed):
    verdicts = judge(seed).values()
    assert [verdict for verdict in verdicts if kind(verdict) not in (AGREES, REFUSED)] == []


@needs_broad_family
@pytest.mark.parametrize("seed", range(FIRST_SPECTRAL_SEED, FIRST_SPECTRAL_SEED + 8))
def test_model_with_spectra_evar_and_drawdowns(seed):
    verdicts = judge(seed).values()
    assert [verdict for verdict in verdicts if kind(verdict) not in (AGREES, REFUSED)] == []


@pytest.mark.parametrize(
    ("solver", "seed"),
    [(solver, s) for solver, kinds in FAULTS.items() for seeds in kinds.values() for s in seeds],
)
def test_former_fault(solver, seed):
    assert set(judge(seed, [solver]).values()) == {AGREES}


@needs_broad_family
@pytest.mark.parametrize(
    ("seed", "first_order"),
    [
        pytest.param(2_201_312, AGREES, id="unbounded, with no constraint left after presolve"),
        pytest.param(2_201_458, AGREES, id="a hand-written tail of losses that are all zero"),
        pytest.param(2_201_943, AGREES, id="Parameters of zero leave no hinge"),
        pytest.param(2_300_845, AGREES, id="a general solver's duals beside a bound by sign"),
        pytest.param(2_301_973, REFUSED, id="the shape of the dual of a quantum entropy"),
        pytest.param(2_303_892, REFUSED, id="listed integers inside a support function"),
        pytest.param(2_500_978, AGREES, id="prices left over where the objective is constant"),
        pytest.param(2_931_362, AGREES, id="a cap that stands on the side of the variables"),
        pytest.param(2_952_723, REFUSED, id="a point outside a cone refutes the true bounds"),
        pytest.param(2_952_796, REFUSED, id="a point outside a cone is better than the optimum"),
    ],
)
def test_former_fault_of_a_broad_model(seed, first_order):
    assert set(judge(seed, ["SPQR"]).values()) == {AGREES}
    assert set(map(kind, judge(seed, ["SPQR_LBFGS"]).values())) == {first_order}


@needs_broad_family
def test_a_point_that_runs_off_under_a_square_root_gives_no_bound():
    problem = random_model(2_302_982).problem  # it is unbounded, but along no ray
    problem.solve(solver="SPQR")
    assert problem.solver_stats.extra_stats["lower_bound"] == -np.inf


@pytest.mark.parametrize(("slope", "is_unbounded"), [(0.0, False), (1e-8, True)])
def test_terms_that_cancel_to_rounding_are_no_ray(slope, is_unbounded):
    rng, x = np.random.default_rng(0), cp.Variable(10)
    residuals = rng.normal(size=100) - rng.normal(size=(100, 10)) @ x
    excess = superquantile(residuals, 0.0) - (1 + slope) * cp.sum(residuals) / 100
    problem = cp.Problem(cp.Minimize(excess))
    assert problem.solve(solver="SPQR") == (-np.inf if is_unbounded else pytest.approx(0))


def test_a_point_so_far_out_that_its_scales_overflow_is_not_optimal():
    x = cp.Variable(2)
    program = Model(cp.Problem(cp.Minimize(superquantile(x + 1, 0.5) - x[0] / 2))).compile()
    with np.errstate(all="ignore"):
        assert Position(program, Iterate(np.array([-1e155, -2e155])), 1e-6).measured.error > 1e-6


@pytest.mark.parametrize("solver", ["SPQR_LBFGS", "SPQR"])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("level", "status"), [(0.3, "optimal"), (0.301, "infeasible")])
def test_a_row_without_variables_may_be_off_by_rounding(level, status, unit, solver):
    x = cp.Variable(2)
    empty = unit * (np.zeros(2) @ x + 0.1 + 0.2 + 1e-16) == unit * level
    problem = cp.Problem(cp.Minimize(superquantile(cp.abs(x - 1), 0.5)), [empty, x <= 0])
    problem.solve(solver=solver)
    assert problem.status == status


@pytest.mark.parametrize("solver", ["SPQR_LBFGS", "SPQR"])
def test_stacked_diagonals_that_cvxpy_cannot_compile(solver):
    M, targets = cp.Variable((4, 4)), np.arange(4.0)
    stacked = cp.vstack([cp.diag(M), targets, cp.diag(M) - 2 * targets])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(stacked)))
    assert problem.solve(solver=solver) == pytest.approx(3 * targets @ targets, rel=1e-6)


@pytest.mark.parametrize("solver", ["SPQR_LBFGS", "SPQR"])
def test_a_quadratic_form_that_cvxpy_cannot_compile(solver):
    x = cp.Variable(3)
    cost = cp.quad_form(cp.cumsum(x), np.eye(3)) + cp.norm1(cp.cumsum(x) - 1)
    assert cp.Problem(cp.Minimize(cost)).solve(solver=solver) == pytest.approx(2.25, rel=1e-6)


@pytest.mark.parametrize("solver", ["SPQR_LBFGS", "SPQR"])
@pytest.mark.parametrize("rows", [300, 9000])
@pytest.mark.parametrize("loss", [cp.abs, cp.square, cp.pos])
def test_invariances(loss, rows, solver):
    rng = np.random.default_rng(rows)
    X = rng.standard_normal((rows, 4))
    y = X @ [1, -2, 0, 3] + rng.standard_t(4, rows)

    def solved(order=slice(None), columns=1.0, factor=1.0, shift=0.0):
        w = cp.Variable(4)
        losses = factor * loss(y[order] - (X * columns)[order] @ w) + shift
        limits = [cp.norm1(cp.multiply(columns, w)) <= 4]
        problem = cp.Problem(cp.Minimize(superquantile(losses, 0.9)), limits)
        problem.solve(solver=solver)
        assert problem.status == "optimal"
        return (problem.value - shift) / factor

    plain = solved()
    for change in (
        {"order": rng.permutation(rows)},
        {"order": np.tile(np.arange(rows), 2)},
        {"columns": np.array([1e-6, 1e6, 1, 1e3])},
        {"factor": 1e-6},
        {"factor": 1e6},
    ):
        assert solved(**change) == pytest.approx(plain, rel=3e-6)
    # SPQR's gap is relative to the whole objective, shift included.
    allowed = 1e-7 * 1e6 if solver == "SPQR" else 1e-4
    assert solved(shift=1e6) == pytest.approx(plain, abs=allowed)
