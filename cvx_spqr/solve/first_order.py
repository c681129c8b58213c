"""The first-order solvers as cvxpy sees them: compile, solve, and report in the user's terms."""

import weakref
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_spqr import remote
from cvx_spqr.compiler.model import Model
from cvx_spqr.evidence import iterate as it
from cvx_spqr.evidence.iterate import Iterate, Result
from cvx_spqr.methods.driver import METHODS, solve_program
from cvx_spqr.methods.loop import State
from cvx_spqr.methods.nonsmooth.batches import Refusal
from cvx_spqr.methods.run import Run
from cvx_spqr.modeling.outcome import Outcome
from cvx_spqr.modeling.probe import completed
from cvx_spqr.program.graph import Program
from cvx_spqr.runtime import threads
from cvx_spqr.runtime.clock import OutOfTime
from cvx_spqr.sampling.working_set import Bands
from cvx_spqr.solve.duals import duals_of_sign, users_duals


@dataclass
class _Memory:
    """What one problem keeps between solves."""

    model: Model
    state: State | None = None


# Kept beside the problem, not on it, so that copies and pickles carry none of it.
_memories: weakref.WeakKeyDictionary[cp.Problem, _Memory] = weakref.WeakKeyDictionary()


def solve(
    problem: cp.Problem, method: str, *, warm_start: bool, verbose: bool, options: dict[str, Any]
) -> Outcome:
    """Solve a DCP problem whose Parameters have values. The problem itself is not changed."""
    settings = METHODS[method].settings.from_options(method, options)
    memory = _memories.get(problem) or _memories.setdefault(problem, _Memory(Model(problem)))
    run = Run(settings, verbose=verbose, sense=memory.model.sense)
    with threads.solving(), remote.metered(run.log.line) as traffic:
        program = _compiled_in_time(memory.model, run)
        setup_time = run.clock.elapsed()
        if program is None:
            outcome = _without_a_point(memory.model)
        else:
            run.log.line(
                f"{method}: {program.x.size:,} variables, {program.constraints.size:,} "
                f"constraints, eps {settings.eps:g}, compiled in {setup_time:.3f} s"
            )
            outcome = _solved(memory, program, _start(memory, program, warm_start), method, run)
    run.log.line(
        f"{outcome.status} after {run.iterations} iterations and {run.clock.elapsed():.3f} s"
    )
    stats = {
        **outcome.extra_stats,
        "full_passes": run.full_passes,
        "history": run.log.history,
        "fallbacks": run.log.fallbacks,
    }
    if traffic.passes:
        stats |= {"full_passes": traffic.passes, "bytes_moved": traffic.bytes_moved}
    return replace(
        outcome,
        iterations=run.iterations,
        setup_time=setup_time,
        solve_time=run.clock.elapsed() - setup_time,
        extra_stats=stats,
    )


def _compiled_in_time(model: Model, run: Run) -> Program | None:
    try:
        return model.compile(run.clock.check)
    except OutOfTime:
        return None


def _solved(memory: _Memory, program: Program, start: State, method: str, run: Run) -> Outcome:
    try:
        result, bands = solve_program(program, start, method, run)
    except Refusal as refusal:
        raise cp.SolverError(str(refusal)) from None
    if _has_no_point(result, program, run):
        memory.state = None
        return _without_a_point(memory.model)
    solved = result.status in cp.settings.SOLUTION_PRESENT
    reusable = solved and np.isfinite(result.measured.error)
    memory.state = State(result.iterate, bands) if reusable else None
    outcome = _outcome(memory.model, program, result, bands)
    return replace(outcome, extra_stats=result.measured.residuals)


def _without_a_point(model: Model) -> Outcome:
    errors = dict.fromkeys(("gap", "violation", "stationarity"), np.inf)
    return Outcome(it.LIMIT, model.sense * np.inf, extra_stats=errors)


def _start(memory: _Memory, program: Program, warm_start: bool) -> State:
    """The last solve's state, else the variables' values, else zero."""
    if warm_start and memory.state is not None:
        return memory.state
    given = memory.model.point() if warm_start else None
    return State(Iterate(np.zeros(program.x.size) if given is None else given))


def _has_no_point(result: Result, program: Program, run: Run) -> bool:
    """Whether a limit left a point outside a domain, or the zeros that stood in for a start."""
    if result.status != it.LIMIT:
        return False
    measured = result.measured
    is_placeholder = np.array_equal(result.iterate.x, program.clip(np.zeros(program.x.size)))
    is_outside = not np.isfinite(measured.objective + measured.excess.sum())
    return is_outside or (is_placeholder and (measured.violation > 0 or not run.iterations))


def _outcome(model: Model, program: Program, result: Result, bands: Bands) -> Outcome:
    if result.status == it.UNBOUNDED:
        # The multipliers that go with a ray are zero, and Clarabel leaves them so.
        return Outcome(result.status, -model.sense * np.inf, dual=model.zero_dual())
    if result.status == it.INFEASIBLE:
        # The objective has no part in a proof of infeasibility.
        proof = completed(users_duals(model, program, result.iterate, bands, 0.0))
        return Outcome(result.status, model.sense * np.inf, dual=proof)
    duals = completed(
        duals_of_sign(model)
        if result.measured.is_least
        else users_duals(model, program, result.iterate, bands)
    )
    value = model.sense * result.measured.objective + 0.0
    return Outcome(result.status, value, model.primal(result.iterate.x), duals)
