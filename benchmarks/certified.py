"""solver="SPQR" on models beyond a first-order method, on skfolio, and on small problems.

Each peer runs once, under its own time limit; SPQR takes the best of three fresh problems. A
speed-up written with ">" is a bound: the peer hit the limit. The error is the peer's objective
against SPQR's. A small model meets its target within twice the peer's time plus 50 ms.
"""

import time
import warnings

import cvxpy as cp
import numpy as np

from benchmarks import harness
from benchmarks.peers import speedup
from benchmarks.workloads import WORKLOADS, factor_returns
from cvx_spqr import superquantile

# Scenarios and variables of the small models.
SMALL = [(50, 5), (500, 10), (2000, 20), (4000, 30)]


def timed(problem, solver, **options):
    start = time.perf_counter()
    try:
        problem.solve(solver=solver, **options)
    except cp.SolverError:
        return harness.Run(time.perf_counter() - start, cp.SOLVER_ERROR)
    return harness.judged(problem, time.perf_counter() - start, problem.status)


def fastest(solve, solver):
    return min((solve(solver) for _ in range(3)), key=lambda run: run.seconds)


def risk_budgeting(n, d=100):
    R = factor_returns(n, d)

    def solve(solver, **options):
        w = cp.Variable(d)
        budgets = cp.sum(cp.log(w)) >= 0
        problem = cp.Problem(cp.Minimize(superquantile(-R @ w, 0.95)), [budgets])
        return timed(problem, solver, **options)

    return solve


def cardinality(n, d=20):
    R = factor_returns(n, d)

    def solve(solver, **options):
        w, held = cp.Variable(d), cp.Variable(d, boolean=True)
        limits = [cp.sum(w) == 1, w >= 0, w <= held, cp.sum(held) <= d // 4]
        problem = cp.Problem(cp.Minimize(superquantile(-R @ w, 0.95)), limits)
        return timed(problem, solver, **options)

    return solve


def skfolio_fit(n, d=100):
    """The whole `fit`, with the estimation that skfolio does before it solves."""
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    R = factor_returns(n, d)

    def solve(solver, **options):
        # Options replace skfolio's own tolerances for Clarabel, so these repeat them.
        settings = options and {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, **options}
        model = MeanRisk(
            risk_measure=RiskMeasure.CVAR,
            solver=solver,
            solver_params=settings or None,
            save_problem=True,
        )
        start = time.perf_counter()
        model.fit(R)
        return harness.judged(model.problem_, time.perf_counter() - start, model.problem_.status)

    return solve


# Each large model, with its share of --size, its peer and the speed-up to reach.
LARGE = {
    "skfolio": (skfolio_fit, 1, "CLARABEL", 30),
    "risk_budgeting": (risk_budgeting, 1, "CLARABEL", 30),
    "cardinality": (cardinality, 0.2, "HIGHS", 5),
}


def row(name, n, peer_name, peer, ours, time_limit, is_fast):
    return {
        "model": name,
        "scenarios": n,
        "peer": peer_name,
        "peer's status": peer.status,
        "peer's seconds": peer.seconds,
        "status": ours.status,
        "seconds": ours.seconds,
        "error": peer.error(ours.objective) if peer.status == cp.OPTIMAL else None,
        "speed-up": speedup(peer, ours, time_limit),
        "met": bool(is_fast and ours.status == cp.OPTIMAL),
    }


def large(name, arguments):
    make, share, peer_name, target = LARGE[name]
    n, limit = int(share * arguments.size), arguments.time_limit
    try:
        solve = make(n)
    except ImportError:
        print("skfolio is not installed and is left out: pip install --no-deps skfolio")
        return
    ours, peer = fastest(solve, "SPQR"), solve(peer_name, time_limit=limit)
    yield row(name, n, peer_name, peer, ours, limit, peer.seconds >= target * ours.seconds)


def small_models(n, d):
    for name in ("min_cvar", "ridge", "logistic", "quantile_regression"):
        problem = WORKLOADS[name](n, d).problem
        yield name, "CLARABEL", lambda solver, fresh=problem: timed(fresh(np.asarray), solver)
    yield "risk_budgeting", "CLARABEL", risk_budgeting(n, d)
    if n <= 500:
        yield "cardinality", "HIGHS", cardinality(n, d)


def small(arguments):
    for n, d in SMALL:
        if n <= arguments.size:
            for name, peer_name, solve in small_models(n, d):
                ours, peer = fastest(solve, "SPQR"), fastest(solve, peer_name)
                is_fast = ours.seconds <= 2 * peer.seconds + 0.05
                yield row(f"small {name}", n, peer_name, peer, ours, np.inf, is_fast)


def main(argv=None):
    parser = harness.argument_parser(__doc__, "certified")
    names = [*LARGE, "small"]
    parser.add_argument("--models", nargs="+", choices=names, default=names)
    parser.add_argument("--time-limit", type=float, default=200.0, help="seconds for each peer")
    arguments = parser.parse_args(argv)
    groups = (small(arguments) if m == "small" else large(m, arguments) for m in arguments.models)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the rows show it
        return harness.report((line for group in groups for line in group), arguments)


if __name__ == "__main__":
    main()
