"""The table of methods, and what surrounds any of them: fixed smoothing and unboundedness."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvx_spqr.evidence import iterate as it
from cvx_spqr.evidence.iterate import Iterate, Result, SavedDuals
from cvx_spqr.evidence.position import Position
from cvx_spqr.methods import loop
from cvx_spqr.methods.loop import State
from cvx_spqr.methods.nonsmooth import sgd
from cvx_spqr.methods.nonsmooth.averaging import AveragingMethod
from cvx_spqr.methods.nonsmooth.dual_averaging import DualAveraging
from cvx_spqr.methods.nonsmooth.subgradient import Subgradient
from cvx_spqr.methods.run import Method, Run
from cvx_spqr.methods.smooth import gradient, lbfgs, nesterov
from cvx_spqr.methods.smooth.multipliers import MultiplierMethod
from cvx_spqr.methods.step_settings import NesterovSettings, SgdSettings, StepSettings
from cvx_spqr.program.graph import Affine, Node, Program
from cvx_spqr.program.measures.measure import RiskMeasure
from cvx_spqr.remote import local
from cvx_spqr.runtime.settings import Settings
from cvx_spqr.sampling.samples import row_weights
from cvx_spqr.sampling.working_set import Bands


@dataclass(frozen=True)
class Solver:
    """A named method: the class of its options, and how it solves a program."""

    settings: type[Settings]
    solve: Callable[..., tuple[Result, Bands]]


def _on_working_sets(settings: type[Settings], method: Method) -> Solver:
    return Solver(settings, partial(loop.solve, method=method))


METHODS = {
    "SPQR_LBFGS": _on_working_sets(Settings, MultiplierMethod(lbfgs.minimise)),
    "SPQR_NESTEROV": _on_working_sets(NesterovSettings, MultiplierMethod(nesterov.minimise)),
    "SPQR_GRADIENT": _on_working_sets(StepSettings, MultiplierMethod(gradient.minimise)),
    "SPQR_SUBGRADIENT": _on_working_sets(StepSettings, AveragingMethod(Subgradient)),
    "SPQR_DUAL_AVERAGING": _on_working_sets(StepSettings, AveragingMethod(DualAveraging)),
    "SPQR_SGD": Solver(SgdSettings, sgd.solve),
}


def solve_program(program: Program, start: State, name: str, run: Run) -> tuple[Result, Bands]:
    """Solve with the named method. The status is one of cvxpy's."""
    solve, mu = METHODS[name].solve, run.settings.mu
    smoothed = program if mu is None else _with_fixed_smoothing(program, mu)
    result, bands = solve(smoothed, start, run=run)
    if result.status == it.RAY:
        origin = State(Iterate(np.zeros(program.x.size)))
        search, searched = solve(program.without_objective(), origin, run=run)
        if search.status == it.INFEASIBLE:
            return search, searched
        status = it.UNBOUNDED if search.status == it.OPTIMAL else it.LIMIT
        return replace(result, status=status), bands
    if mu is not None and result.status not in (it.INFEASIBLE, it.UNBOUNDED):
        return _judged_without_smoothing(program, result, bands, run), {}
    return result, bands


def tail_weights(node: Node, duals: SavedDuals, bands: Bands) -> np.ndarray:
    """The weight of every row of a risk measure, whether or not it was solved on a band."""
    dual = duals[node.key][1]
    if node.key not in bands:
        return dual
    return bands[node.key].weights(local(row_weights(node)), node.input.size, dual)


def _with_fixed_smoothing(program: Program, mu: float) -> Program:
    def rule(node: Node) -> Affine | None:
        if not isinstance(node.function, RiskMeasure):
            return None
        smoothed = node.function.with_fixed_smoothing(mu)
        return None if smoothed is node.function else Node(smoothed, node.input, node.key).output

    return program.rewritten(rule)


def _judged_without_smoothing(program: Program, result: Result, bands: Bands, run: Run) -> Result:
    """The smoothed optimum is `optimal` only if it is also that of the user's own model."""
    duals = dict(result.iterate.duals)
    for node in program.nodes:
        if node.key in bands and isinstance(node.function, RiskMeasure):
            duals[node.key] = (None, tail_weights(node, duals, bands))
    eps = run.settings.eps
    here = Position(program, replace(result.iterate, duals=duals), eps)
    unearned = result.status == it.OPTIMAL and here.measured.error > 3 * eps
    return here.result(it.INACCURATE if unearned else result.status)
