"""Minimum CVaR on more scenarios than fit in memory, on two Dask workers on this machine."""

import resource
import time
from functools import partial

import cvxpy as cp
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

from benchmarks import harness
from cvx_spqr import scenarios, superquantile

ASSETS, FACTORS, BLOCK_ROWS = 100, 5, 40_000


def returns_block(loadings, volatility, drift, block_info):
    """Heavy-tailed daily returns, the same each time that this block is asked for."""
    rng = np.random.default_rng([1, block_info[None]["chunk-location"][0]])
    rows = block_info[None]["chunk-shape"][0]
    block = np.empty((rows, ASSETS))
    # Small pieces stay in the cache. Generating the data is most of a pass.
    for piece in np.array_split(block, rows // 500 + 1):
        rng.random(out=piece)
        piece -= 0.5
        piece *= 12**0.5 * volatility
        # One random scale a day gives the noise heavy tails, for far less than t draws cost.
        piece *= np.sqrt(4 / rng.chisquare(4, (len(piece), 1)))
        piece += 0.006 * rng.standard_t(4, (len(piece), FACTORS)) @ loadings
        piece += drift
    return block


def lazy_returns(size):
    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 0.5, (FACTORS, ASSETS)) + np.eye(FACTORS, 1)
    volatility, drift = rng.uniform(0.005, 0.02, ASSETS), rng.uniform(0, 0.001, ASSETS)
    chunks = da.core.normalize_chunks((BLOCK_ROWS, ASSETS), (size, ASSETS))
    block = partial(returns_block, loadings, volatility, drift)
    return da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0)))


def measure(size, solver):
    returns, w = lazy_returns(size), cp.Variable(ASSETS)
    risk = superquantile(-scenarios(returns) @ w, 0.95)
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w >= 0])
    start = time.perf_counter()
    problem.solve(solver=solver, verbose=True)
    stats = problem.solver_stats.extra_stats
    return {
        "solver": solver,
        "data, GB": returns.nbytes / 1e9,
        "status": problem.status,
        "value": f"{problem.value:.9g}",
        "seconds": time.perf_counter() - start,
        "full passes": stats["full_passes"],
        "moved, MB": stats["bytes_moved"] / 1e6,
        # Linux counts kilobytes. The scheduler runs in this process too.
        "driver's peak, GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    }


def main(argv=None):
    parser = harness.argument_parser(__doc__, "cluster", size=40_000_000)
    parser.add_argument("--solver", default="SPQR_LBFGS", choices=harness.OUR_SOLVERS)
    arguments = parser.parse_args(argv)
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )
    with cluster, Client(cluster):
        return harness.report([measure(arguments.size, arguments.solver)], arguments)


if __name__ == "__main__":
    main()
