"""solver="SPQR" with qcp=True on a ratio: check the signs, pick a method, and report."""

import contextlib
import weakref
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvx_spqr.exact.bounds import ROUGHLY
from cvx_spqr.modeling.hooks.guards import warn
from cvx_spqr.modeling.outcome import Outcome, scaled_dual
from cvx_spqr.modeling.ratios import Ratio
from cvx_spqr.runtime.clock import Clock
from cvx_spqr.runtime.log import Log
from cvx_spqr.solve.ratios.dinkelbach import Dinkelbach
from cvx_spqr.solve.ratios.homogenised import Homogenised
from cvx_spqr.solve.ratios.perspective import NotHomogeneous
from cvx_spqr.solve.ratios.search import ConvexSolver, Search, Settled, SignError
from cvx_spqr.solve.ratios.signs import Signs

#: cvxpy's default for `max_iters`.
MOST_STEPS = 100


class _Methods:
    """The convex problems of one reading of a ratio. They do not hold the user's problem."""

    def __init__(self, ratio: Ratio, constraints: list[cp.Constraint]) -> None:
        self._ratio, self._constraints = ratio, constraints
        self.signs = Signs(ratio, constraints)
        self.homogenised: Homogenised | None = None
        with contextlib.suppress(NotHomogeneous):
            self.homogenised = Homogenised(ratio, constraints)

    @cached_property
    def dinkelbach(self) -> Dinkelbach:
        return Dinkelbach(self._ratio, self._constraints)


# A Parameter in front of the ratio can change which reading holds.
_memories: weakref.WeakKeyDictionary[cp.Problem, dict[tuple[bool, ...], _Methods]] = (
    weakref.WeakKeyDictionary()
)


def solve(
    problem: cp.Problem,
    ratios: list[Ratio],
    solver: ConvexSolver,
    *,
    eps: float,
    clock: Clock,
    most_steps: int = MOST_STEPS,
    warm_start: bool = False,
    verbose: bool = False,
) -> Outcome:
    """Solve the first reading whose numerator has the sign that it needs."""
    errors = []
    for ratio in ratios:
        search = Search(ratio, solver, eps, clock, Log(verbose))
        search.warm_start = warm_start
        try:
            outcome = _outcome(search, _settle(problem, search, most_steps))
        except SignError as error:
            errors.append(error)
            if error.is_of_numerator:
                continue
            break
        search.log.line(
            f"SPQR: {outcome.status}, value {outcome.value:.9g}, {clock.elapsed():.3f} s"
        )
        return outcome
    raise errors[0]


def _settle(problem: cp.Problem, search: Search, most_steps: int) -> Settled:
    ratio, memory = search.ratio, _memories.setdefault(problem, {})
    if (key := (ratio.is_inverted, *ratio.negations)) not in memory:
        memory[key] = _Methods(ratio, problem.constraints)
    methods = memory[key]
    try:
        least = methods.signs.least_risk(search)
        if methods.homogenised and methods.homogenised.is_usable:
            methods.homogenised.run(search, methods.signs, least)
            if not search.closed:
                # A limit that is far from binding, such as 1e12, has become a huge coefficient.
                search.log.fall_back("dinkelbach")
        if not search.closed:
            methods.dinkelbach.run(search, methods.signs, least, most_steps)
    except Settled as settled:
        return settled
    if not least.floor:
        warn(
            f"The risk in the ratio's {ratio.name(ratio.risk)} can reach zero where the other side "
            "is not positive, as with no investment. The ratio is the best among the other points, "
            "and multiples of the solution may be as good. "
            "A budget such as cp.sum(w) == 1 on risky assets avoids this."
        )
    if search.closed:
        return Settled(cp.OPTIMAL)
    is_close = search.users_bounds()["gap"] <= ROUGHLY
    return Settled(cp.OPTIMAL_INACCURATE if is_close else cp.USER_LIMIT)


def _outcome(search: Search, end: Settled) -> Outcome:
    ratio, best, outcomes = search.ratio, search.best, search.outcomes
    stats: dict[str, object] = {"method": "epigraph", "start": None, "rows": 0}
    stats |= outcomes[-1].extra_stats if outcomes else {"recognised": 0, "rewrites": []}
    stats.pop("ray", None)
    for key in {"full_passes", "bytes_moved"} & stats.keys():
        stats[key] = sum(outcome.extra_stats.get(key, 0) for outcome in outcomes)
    stats |= search.users_bounds() | {
        "violation": np.inf,
        "rigorous": search.is_rigorous,
        "fallbacks": search.log.fallbacks,
        "history": search.log.history,
    }
    value = -ratio.worst if end.status.startswith(cp.UNBOUNDED) else ratio.worst
    outcome = Outcome(end.status, value, dual=end.duals, extra_stats=stats)
    outcome.iterations = sum(outcome.iterations for outcome in outcomes)
    outcome.setup_time = sum(outcome.setup_time for outcome in outcomes)
    outcome.solve_time = search.clock.elapsed() - outcome.setup_time
    if end.status in (cp.INFEASIBLE, cp.UNBOUNDED):
        stats |= {"lower_bound": value, "upper_bound": value, "gap": 0.0}
    elif best and end.status in cp.settings.SOLUTION_PRESENT:
        outcome.value, outcome.primal = ratio.objective(best.cost), best.point
        stats["violation"] = best.violation
        # The gradient of the cost is that of `risk - cost * gain`, over the gain.
        factor = ratio.slope(best.cost) / best.gain
        outcome.dual = {key: scaled_dual(dual, factor) for key, dual in search.duals.items()}
    return outcome
