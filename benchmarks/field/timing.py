"""Timed solves of a model, in a process that can hang or die without ending the run."""

import functools
import gc
import multiprocessing
import time
import timeit
import warnings
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from benchmarks import harness
from benchmarks.field import MODELS, memory, mixture
from benchmarks.field.model import least_cvar
from benchmarks.harness import PEER_OPTIONS
from benchmarks.workloads import factor_returns
from cvx_spqr import superquantile

# A solve this short is repeated: one late import or kernel would be much of its time.
_BRIEF = 5.0
# Our solvers keep their own time limit, and their process is ended this many seconds past it.
_GRACE = 15.0
INTEGER_PEERS = {"HIGHS": {"solver": "HIGHS"}, "SCIP": {"solver": "SCIP"}}
_PEERS = PEER_OPTIONS | INTEGER_PEERS


@dataclass(frozen=True)
class Measurement(harness.Run):
    """A Run with SPQR's proven bound, and with bytes of data and of peak memory beyond it.

    A sweep has its total time, its mean objective and bound, and its worst violation.
    """

    bound: float | None = None
    data: int | None = None
    peak: int | None = None


@functools.cache
def gram_seconds():
    """The time of `X.T @ X` at 10,000 x 2,000."""
    X = np.random.default_rng(0).random((10_000, 2000))
    return min(timeit.repeat(lambda: X.T @ X, number=1, repeat=3))


def textbook_cvar(losses, level):
    """The Rockafellar-Uryasev form, so that a peer's time owes nothing to this package."""
    threshold, chances = cp.Variable(), np.full(losses.size, 1 / losses.size)
    return threshold + chances @ cp.pos(losses - threshold) / (1 - level)


def _solve(instance, solver, time_limit, meter, on_start=lambda: None):
    """Build the problem afresh and solve it, once for each value if it is a sweep."""
    gc.collect()
    meter.reset()
    problem = instance.problem(textbook_cvar if solver in _PEERS else superquantile)
    on_start()
    seconds, runs, bounds = 0.0, [], []
    for value in instance.sweep or [None]:
        if value is not None:
            problem.parameters()[0].value = value
        ours = {"solver": solver, "time_limit": max(time_limit - seconds, 1e-3)}
        start = time.perf_counter()
        problem.solve(**_PEERS.get(solver, ours))
        seconds += time.perf_counter() - start
        sizes = {"data": instance.nbytes, "peak": meter.peak()}
        if problem.status != cp.OPTIMAL:
            return Measurement(seconds, problem.status, **sizes)
        runs.append(harness.judged(problem, seconds, problem.status))
        if solver == "SPQR":
            bounds.append(harness.proven_bound(problem))
    objective = float(np.mean([run.objective for run in runs]))
    violation = float(np.max([run.violation for run in runs]))
    bound = float(np.mean(bounds)) if bounds else None
    return Measurement(seconds, cp.OPTIMAL, objective, violation, bound, **sizes)


def _solve_by_cvqp(instance):
    import cvqp

    arguments = mixture.cvqp_arguments(instance)
    start = time.perf_counter()
    result = cvqp.solve(**arguments)
    seconds = time.perf_counter() - start
    problem = instance.problem(superquantile)
    problem.variables()[0].value = result.x
    return Measurement(**vars(harness.judged(problem, seconds, result.status)))


def _measure(instance, solver, time_limit, meter, on_start):
    if solver == "CVQP":
        return _solve_by_cvqp(instance)
    first = _solve(instance, solver, time_limit, meter, on_start)
    if first.status != cp.OPTIMAL or first.seconds > _BRIEF:
        return first
    second = _solve(instance, solver, time_limit, meter, on_start)
    return replace(second, seconds=min(first.seconds, second.seconds), peak=first.peak)


def _warm_up(solver):
    """Load the solver's modules and kernels. Ours have more of them for many scenarios."""
    if solver != "CVQP":
        for n in (200,) if solver in _PEERS else (200, 30_000):
            _solve(least_cvar(factor_returns(n, 5)), solver, 60.0, memory.Meter())


def _measure_in_child(pipe, name, seed, time_limits):
    warnings.simplefilter("ignore")  # the table gives each status
    memory.cap_address_space()
    for solver in time_limits:
        _warm_up(solver)
    instance = MODELS[name].instance(seed)
    meter = memory.Meter()
    pipe.send("built")
    for solver, time_limit in time_limits.items():
        try:
            pipe.send(_measure(instance, solver, time_limit, meter, lambda: pipe.send(None)))
        except (cp.SolverError, MemoryError) as error:
            print(f"{solver} failed on {name}: {error!r}", flush=True)
            pipe.send(Measurement(np.nan, cp.SOLVER_ERROR))


def _until_one_is_lost(name, seed, time_limits):
    """Each solver and its Measurement from one process, up to the first that hangs or crashes."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_measure_in_child, args=(sender, name, seed, time_limits))
    child.start()
    sender.close()
    solver = next(iter(time_limits))
    try:
        receiver.recv()
        for solver, time_limit in time_limits.items():
            allowed, run = time_limit + (0 if solver in _PEERS else _GRACE), None
            while run is None:  # each start of a solve sends None, and so restarts the clock
                if not receiver.poll(allowed):
                    yield solver, Measurement(allowed, "time_limit")
                    return
                run = receiver.recv()
            yield solver, run
    except EOFError:
        yield solver, Measurement(np.nan, "crashed")
    finally:
        child.kill()
        child.join()


def measure(name, seed, time_limits):
    """A Measurement of the model for each solver in `time_limits`. They share its data."""
    results = {}
    while left := {solver: limit for solver, limit in time_limits.items() if solver not in results}:
        results.update(_until_one_is_lost(name, seed, left))
    return results
