"""Plot time against scenarios on cvar_cap, the one workload that every peer can take.

Sizes run from 1,000 to --size. Only solves that end as optimal are drawn.
"""

from pathlib import Path

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

from benchmarks import harness
from benchmarks.workloads import cvar_cap

PEERS = ["CLARABEL", "cvqp at 1e-6"]


def solve(solver, workload, time_limit):
    if solver == "CLARABEL":
        return harness.limited_solve("cvar_cap", len(workload.matrix), solver, time_limit)
    if solver in PEERS:
        return harness.cvqp_solve(workload, time_limit, 1e-6)
    return harness.best_solve(workload, solver)


def measure(arguments):
    racing = [*PEERS, *arguments.solvers]
    half_decades = max(1, round(2 * np.log10(arguments.size / 1000)))
    for size in np.geomspace(1000, arguments.size, half_decades + 1).round(-2).astype(int):
        workload = cvar_cap(size)
        optimum = harness.proven_optimum(workload.problem())
        for solver in racing.copy():
            run = solve(solver, workload, arguments.time_limit)
            if run:
                yield {"scenarios": int(size), "solver": solver, **run.columns(optimum)}
            # The next size is three times this one, so it would not finish either.
            if not run or run.seconds > arguments.time_limit / 2:
                racing.remove(solver)


def plot(rows, path):
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    solved = [row for row in rows if row["status"] == cp.OPTIMAL]
    for solver in dict.fromkeys(row["solver"] for row in solved):
        points = [(row["scenarios"], row["seconds"]) for row in solved if row["solver"] == solver]
        axes.loglog(*np.transpose(points), "s--" if solver in PEERS else "o-", label=solver)
    axes.set(xlabel="scenarios", ylabel="seconds to solve")
    axes.set_title("Mean-variance portfolio of 100 assets under a CVaR cap")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=130)


def main(argv=None):
    parser = harness.argument_parser(__doc__, "scaling", size=1_000_000)
    parser.add_argument("--solvers", nargs="+", default=harness.OUR_SOLVERS, help="ours to run")
    parser.add_argument("--time-limit", type=float, default=50.0, help="seconds for each peer")
    parser.add_argument(
        "--figure", type=Path, default="docs/figures/scaling.png", help="the plot's file"
    )
    arguments = parser.parse_args(argv)
    plot(harness.report(measure(arguments), arguments), arguments.figure)


if __name__ == "__main__":
    main()
