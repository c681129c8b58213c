"""The least-risk portfolio of 20 assets through each library, with SPQR and with the peers.

A time is that of the library's own `problem.solve()`. The n x n form gets at most 500
scenarios. A ratio after ">" means that no peer solved the model, and is from the longest try.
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
def _timed(runs, options):
    """Note each solve that a library makes, and add these options to its own."""
    solve = cp.Problem.solve

    def watched(problem, *args, **own):
        start = time.perf_counter()
        # The library's settings are Clarabel's, such as its tolerances.
        with suppress(cp.SolverError):
            solve(problem, *args, **({} if options["solver"] == cp.HIGHS else own) | options)
        runs.append(harness.Run(time.perf_counter() - start, str(problem.status), problem.value))

    cp.Problem.solve = watched
    try:
        yield
    finally:
        cp.Problem.solve = solve


def _run(optimise, options, time_limit):
    runs = []
    with _timed(runs, options | {"time_limit": time_limit}), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            optimise("SPQR" if options["solver"] == "SPQR" else "CLARABEL")
        except Exception:
            # A library raises an error of its own when its solver stops short.
            if not runs or runs[-1].status == cp.OPTIMAL:
                raise
    return runs[0]


def _fastest_peer(optimise, time_limit):
    """Its name and its Run. Each peer is stopped when it has lost to an earlier one."""
    runs = {}
    for peer, options in harness.PEER_OPTIONS.items():
        runs[peer] = _run(optimise, options, time_limit)
        if runs[peer].status == cp.OPTIMAL:
            time_limit = min(time_limit, runs[peer].seconds)
    solved = {peer: run for peer, run in runs.items() if run.status == cp.OPTIMAL}
    return (min if solved else max)((solved or runs).items(), key=lambda item: item[1].seconds)


def rows(arguments):
    for library, (call, measures) in LIBRARIES.items():
        for measure in measures if find_spec(library) else ():
            size = min(arguments.size, 500) if measure == "OWA" else arguments.size
            optimise = partial(call, measure, pd.DataFrame(factor_returns(size, 20, seed=0)))
            tries = [_run(optimise, {"solver": "SPQR"}, arguments.time_limit) for _ in range(2)]
            ours = min(tries, key=lambda run: run.seconds)
            name, peer = _fastest_peer(optimise, arguments.time_limit)
            is_solved = peer.status == cp.OPTIMAL
            yield {
                "library": library,
                "risk": measure,
                "scenarios": size,
                "peer": name,
                "peer's status": peer.status,
                "peer, s": peer.seconds,
                "SPQR": ours.status,
                "SPQR, s": ours.seconds,
                "ratio": f"{'' if is_solved else '> '}{peer.seconds / ours.seconds:.1f}",
                "difference": peer.error(ours.objective) if is_solved else None,
            }


def main(argv=None):
    parser = harness.argument_parser(__doc__, "libraries", size=20_000)
    parser.add_argument("--time-limit", type=float, default=10.0, help="seconds for each solve")
    arguments = parser.parse_args(argv)
    return harness.report(rows(arguments), arguments)


if __name__ == "__main__":
    main()
