"""The least-risk portfolio of 20 assets through each library, with SPQR and with Clarabel.

A time is that of the library's own `problem.solve()`. The n x n form gets at most 500
scenarios. A ratio after ">" means that Clarabel was stopped at the time limit.
"""

import time
import warnings
from contextlib import contextmanager, suppress
from functools import partial
from importlib.util import find_spec

import cvxpy as cp
import pandas as pd

from benchmarks import harness
from benchmarks.workloads import factor_returns


def _skfolio(measure, returns, solver):
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    MeanRisk(risk_measure=RiskMeasure[measure], solver=solver).fit(returns)


def _riskfolio(measure, returns, solver):
    from riskfolio import Portfolio

    portfolio = Portfolio(returns=returns)
    portfolio.mu, portfolio.cov = returns.mean().to_frame().T, returns.cov()
    portfolio.solvers = [solver]
    if measure == "OWA":
        portfolio.owa_optimization(obj="MinRisk")
    else:
        portfolio.optimization(rm=measure, obj="MinRisk")


def _pypfopt(measure, returns, solver):
    import pypfopt

    frontier = getattr(pypfopt, f"Efficient{measure}")(returns.mean(), returns, solver=solver)
    getattr(frontier, f"min_{measure.lower()}")()


_SKFOLIO = [
    *("CVAR", "WORST_REALIZATION", "MEAN_ABSOLUTE_DEVIATION", "FIRST_LOWER_PARTIAL_MOMENT"),
    *("SEMI_VARIANCE", "CDAR", "MAX_DRAWDOWN", "AVERAGE_DRAWDOWN", "EVAR"),
]
_RISKFOLIO = ["CVaR", "CVRG", "WR", "MAD", "FLPM", "MSV", "CDaR", "MDD", "ADD", "EVaR", "OWA"]
LIBRARIES = {
    "skfolio": (_skfolio, _SKFOLIO),
    "riskfolio": (_riskfolio, _RISKFOLIO),
    "pypfopt": (_pypfopt, ["CVaR", "CDaR", "Semivariance"]),
}


@contextmanager
def _timed(runs, time_limit):
    """Note each solve that a library makes, and give it a time limit."""
    solve = cp.Problem.solve

    def watched(problem, *args, **options):
        start = time.perf_counter()
        with suppress(cp.SolverError):
            solve(problem, *args, **options, time_limit=time_limit)
        runs.append(harness.Run(time.perf_counter() - start, str(problem.status), problem.value))

    cp.Problem.solve = watched
    try:
        yield
    finally:
        cp.Problem.solve = solve


def _best(optimise, solver, repeats, time_limit):
    runs = []
    for _ in range(repeats):
        # A library raises an error of its own when its solver stops short.
        with (
            _timed(runs, time_limit),
            warnings.catch_warnings(action="ignore"),
            suppress(Exception),
        ):
            optimise(solver)
    return min(runs, key=lambda run: run.seconds)


def rows(arguments):
    for library, (call, measures) in LIBRARIES.items():
        for measure in measures if find_spec(library) else ():
            size = min(arguments.size, 500) if measure == "OWA" else arguments.size
            optimise = partial(call, measure, pd.DataFrame(factor_returns(size, 20, seed=0)))
            ours = _best(optimise, "SPQR", 2, arguments.time_limit)
            peer = _best(optimise, "CLARABEL", 1, arguments.time_limit)
            is_stopped = peer.status == cp.USER_LIMIT
            yield {
                "library": library,
                "risk": measure,
                "scenarios": size,
                "Clarabel": peer.status,
                "Clarabel, s": peer.seconds,
                "SPQR": ours.status,
                "SPQR, s": ours.seconds,
                "ratio": f"{'> ' * is_stopped}{peer.seconds / ours.seconds:.1f}",
                "difference": None if is_stopped else peer.error(ours.objective),
            }


def main(argv=None):
    parser = harness.argument_parser(__doc__, "libraries", size=20_000)
    parser.add_argument("--time-limit", type=float, default=10.0, help="seconds for each solve")
    arguments = parser.parse_args(argv)
    return harness.report(rows(arguments), arguments)


if __name__ == "__main__":
    main()
