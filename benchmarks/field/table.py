"""Our solvers on the models of the field, each beside the model's yardstick.

The yardstick is the fastest open solver known for the model or, where all take a minute or more,
GRAM: the time of `X.T @ X` at 10,000 x 2,000. A time is that of solve(), on plain arrays with
loaded kernels. "ratio" is that time over the yardstick's. "met" also needs an optimal, accurate
answer. "difference" is relative, from an exact peer's objective or else from SPQR's proven bound.
"peak MB" is the resident memory beyond the data while the problem is built and solved.
"""

from importlib.util import find_spec

import cvxpy as cp

from benchmarks import harness
from benchmarks.field import MODELS, timing

TOLERANCES = {"SPQR": 2e-6, "SPQR_LBFGS": 1e-5}
# Against CVQP, the claim is that both solvers reach this first.
_TOLERANCE_AGAINST_CVQP = 1e-6
# At their defaults, the exact peers' own answers are no better than this.
_PEER_ACCURACY = 3e-5
_SPARE_BYTES = 200e6
# Time limits in seconds: for a peer, for ours at least, and for ours with no yardstick.
_PEER_LIMIT, _SHORTEST_LIMIT, _LIMIT_WITHOUT_YARDSTICK = 150.0, 5.0, 45.0
# With --try-peers, a peer gets the longer of these seconds and this multiple of our time.
_TRIAL_LIMIT, _TRIAL_MULTIPLE = 15.0, 3


def _yardstick(model, seed):
    """The yardstick's Measurement, or None if it is not installed."""
    if model.yardstick == "GRAM":
        return timing.Measurement(timing.gram_seconds(), cp.OPTIMAL)
    if model.yardstick == "CVQP" and find_spec("cvqp") is None:
        print("cvqp is not installed and is left out: pip install cvqp")
        return None
    return timing.measure(model.name, seed, {model.yardstick: _PEER_LIMIT})[model.yardstick]


def _unit(yardstick):
    """The yardstick's seconds, unless it was left out or failed."""
    has_time = yardstick is not None and yardstick.status not in ("crashed", cp.SOLVER_ERROR)
    return yardstick.seconds if has_time else None


def _memory_columns(run):
    if run.peak is None:
        return {"peak MB": None, "limit MB": None, "fits": None}
    limit = 2 * run.data + _SPARE_BYTES
    return {"peak MB": run.peak / 1e6, "limit MB": limit / 1e6, "fits": run.peak <= limit}


def rows(model, yardstick, runs):
    """The table's lines for one model: its peer's if it has one, and one for each of `runs`."""
    unit, is_cvqp = _unit(yardstick), model.yardstick == "CVQP"
    has_exact_peer = model.yardstick in timing.PEER_OPTIONS and yardstick.status == cp.OPTIMAL
    if has_exact_peer:
        optimum, source = yardstick.objective, model.yardstick
    else:
        optimum = runs["SPQR"].bound if "SPQR" in runs else None
        source = None if optimum is None else "SPQR's bound"

    def line(solver, run):
        return {
            "model": model.name,
            "solver": solver,
            "status": run.status,
            "seconds": run.seconds,
            "difference": run.error(optimum),
            "from": source,
            "violation": run.violation,
        }

    if yardstick is not None and model.yardstick != "GRAM":
        yield line(model.yardstick, yardstick)
    for solver, run in runs.items():
        tolerance = _TOLERANCE_AGAINST_CVQP if is_cvqp else TOLERANCES[solver]
        is_accurate = (
            run.status == cp.OPTIMAL
            and run.violation <= tolerance
            and (run.error(optimum) or 0) <= (_PEER_ACCURACY if has_exact_peer else tolerance)
        )
        ratio, share = unit and run.seconds / unit, model.shares[solver]
        verdict = {"yardstick": model.yardstick, "ratio": ratio, "at most": share}
        verdict["met"] = None if unit is None else bool(is_accurate and ratio <= share)
        yield line(solver, run) | verdict | _memory_columns(run)


def _compare(model, arguments):
    solvers = [solver for solver in arguments.solvers if solver in model.shares]
    if not solvers:
        return []
    yardstick = _yardstick(model, arguments.seed)
    limits = dict.fromkeys(solvers, _LIMIT_WITHOUT_YARDSTICK)
    if unit := _unit(yardstick):
        for solver in solvers:
            limits[solver] = max(arguments.patience * model.shares[solver] * unit, _SHORTEST_LIMIT)
    runs = timing.measure(model.name, arguments.seed, limits)
    lines = list(rows(model, yardstick, runs))
    if arguments.try_peers and model.yardstick == "GRAM":
        lines += _peer_rows(model, runs[solvers[0]], arguments.seed)
    return lines


def _peer_rows(model, ours, seed):
    """Each installed peer on a model whose yardstick is not a solver."""
    peers = timing.INTEGER_PEERS if model.family == "integer" else timing.PEER_OPTIONS
    installed = [name for name, how in peers.items() if how["solver"] in cp.installed_solvers()]
    limit = max(_TRIAL_LIMIT, _TRIAL_MULTIPLE * ours.seconds)
    for peer, run in timing.measure(model.name, seed, dict.fromkeys(installed, limit)).items():
        line = {"model": model.name, "solver": peer, "status": run.status, "seconds": run.seconds}
        yield line | {"difference": run.error(ours.bound), "violation": run.violation}


def main(argv=None):
    parser = harness.argument_parser(__doc__, "field", size=None)
    parser.add_argument("wanted", nargs="*", metavar="MODEL_OR_FAMILY", help="all, if none")
    parser.add_argument(
        "--solvers", nargs="+", choices=TOLERANCES, default=list(TOLERANCES), help="ours to run"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the data")
    parser.add_argument(
        "--patience", type=float, default=1.5, help="stop ours at this multiple of its target"
    )
    parser.add_argument(
        "--try-peers", action="store_true", help="also run the peers on the models of GRAM"
    )
    arguments = parser.parse_args(argv)
    known = {*MODELS, *(model.family for model in MODELS.values())}
    wanted = set(arguments.wanted) or known
    if not wanted <= known:
        parser.error(
            f"unknown: {', '.join(sorted(wanted - known))}. Try {', '.join(sorted(known))}"
        )
    models = [model for model in MODELS.values() if wanted & {model.name, model.family}]
    return harness.report(
        (row for model in models for row in _compare(model, arguments)), arguments
    )
