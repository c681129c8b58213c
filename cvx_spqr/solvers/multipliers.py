"""The outer loop: minimise the smoothed program, move each centre to its dual, and repeat.

Its fixed point is the exact optimum, so the smoothing never has to vanish.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvx_spqr.program.dual_sets import Cone
from cvx_spqr.program.graph import Program
from cvx_spqr.program.tail import Tail
from cvx_spqr.solvers import iterate as it
from cvx_spqr.solvers import optimality
from cvx_spqr.solvers.iterate import Iterate, Result
from cvx_spqr.solvers.position import Position
from cvx_spqr.solvers.run import Run
from cvx_spqr.solvers.subproblem import Goal, Point, Subproblem

Minimiser = Callable[[Subproblem, Point, Goal, Run], tuple[Point, int]]

_WIDEST, _NARROWEST = 0.3, 1e-11
_LEAST_RESTRAINT = 1e-9
_PATIENCE, _MOST_ROUNDS = 12, 500
# Beyond this error an answer that stalls is not worth calling inaccurate.
_USABLE = 1e-3


class MultiplierMethod:
    """Solves a program by rounds of `minimise`."""

    def __init__(self, minimise: Minimiser) -> None:
        self.minimise = minimise

    def __call__(self, here: Position, run: Run, eps: float, most_rounds: int | None) -> Result:
        if here.measured.error <= eps:
            run.record(here.measured)
            return here.result(it.OPTIMAL)
        program, schedule = here.program, _Schedule(here, eps)
        best, idle = here.result(it.LIMIT), 0
        x, stuck, may_be_infeasible = here.x, 0, True
        gain = schedule.first_gain(here)
        for _ in range(most_rounds or _MOST_ROUNDS):
            if run.exhausted or idle >= _PATIENCE:
                break
            before = here.measured
            problem = schedule.subproblem(here, x)
            start_point = problem.at(x, here.direct if np.array_equal(x, here.x) else None)
            point, steps = self.minimise(problem, start_point, Goal(gain, schedule.most_steps), run)
            x = point.x
            here.move(x, problem.duals(point), schedule.width)
            now = here.measured
            run.record(now)
            if now.error <= eps:
                return here.result(it.OPTIMAL)
            grew = here.stride > 0.1 and now.objective < before.objective
            if grew and optimality.is_descent_ray(here.scales, here.step, now.linear_size):
                return replace(here.result(it.RAY), ray=here.step)
            gain = schedule.next_gain(here)
            stuck = stuck + 1 if now.violation > max(0.7 * before.violation, eps) else 0
            if not here.scales.has_objective:
                gain, proven = optimality.infeasibility(here.scales, point.direct, here.duals)
                if proven:
                    return here.result(it.INFEASIBLE)
                gain = abs(gain) / 30
            elif stuck >= 3 and may_be_infeasible:
                may_be_infeasible = False
                if self.is_infeasible(program, Iterate(x, units=here.units), run, eps):
                    return here.result(it.INFEASIBLE)
            idle = 0 if now.error < 0.7 * best.measured.error or here.stride > 0.3 else idle + 1
            if now.error < best.measured.error or best.measured.error > _USABLE:
                best = here.result(it.LIMIT)
            schedule.tighten(before, now, steps)
        usable = not run.exhausted and best.measured.error <= _USABLE
        return replace(best, status=it.INACCURATE if usable else it.LIMIT)

    def is_infeasible(self, program: Program, start: Iterate, run: Run, eps: float) -> bool:
        stage, run.stage = run.stage, "feasibility"
        status = self(Position(program.without_objective(), start, eps), run, eps, None).status
        run.stage = stage
        return status == it.INFEASIBLE


class _Schedule:
    """The smoothing, penalties and proximal weight of each round, adapted to progress."""

    def __init__(self, here: Position, eps: float) -> None:
        self.eps, last_width = eps, here.width
        # The smoothing should span the distance that is left to go.
        distance = here.measured.distance
        self.width = (
            _WIDEST if last_width is None else min(max(last_width, P["c"] * distance), _WIDEST)
        )
        if last_width is not None and self.width > P["reset"] * last_width:
            for node, dual in here.duals.items():
                if isinstance(node.function, Tail):
                    here.duals[node] = node.function.neutral(dual.size)
        self.restraint = P["tau"] * self.width
        self.urgency = np.ones(here.program.constraints.size)
        self.most_steps = 100 if here.scales.metric.is_dense else 400

    def subproblem(self, here: Position, anchor: np.ndarray) -> Subproblem:
        cone_width = np.maximum(P["cone"] * self.width / self.urgency, _NARROWEST)
        mu = {
            node: here.scales.smoothing(
                node, cone_width if isinstance(node.function, Cone) else self.width
            )
            for node in here.duals
        }
        return Subproblem(here.scales, here.duals, mu, anchor, self.restraint)

    def first_gain(self, here: Position) -> float:
        return max(
            P["g"] * self.width * here.scales.objective,
            0.3 * self.eps * min(here.measured.gain_unit, here.scales.objective),
        )

    def next_gain(self, here: Position) -> float:
        now = here.measured
        target = min(max(P["g"] * max(now.gap, now.violation), 0.3 * self.eps), 0.1)
        return target * now.gain_unit

    def tighten(
        self, before: optimality.Optimality, now: optimality.Optimality, steps: int
    ) -> None:
        self.restraint = max(self.restraint / 10, _LEAST_RESTRAINT)
        if max(now.gap, now.violation) <= self.eps:
            # Only the gradient is left, and a wider smoothing leaves it less rounding.
            self.width *= 3 if now.stationarity > 0.5 * before.stationarity else 1
            self.width = min(self.width, _WIDEST)
            return
        if steps >= self.most_steps:
            return
        self.width = max(
            self.width / (P["fast"] if steps <= 0.1 * self.most_steps else P["slow"]), _NARROWEST
        )
        lagging = now.relative_excess > np.maximum(
            0.3 * before.relative_excess, max(self.eps, now.gap)
        )
        self.urgency = np.minimum(np.where(lagging, 5, 1) * self.urgency, 1e6)


P = dict(c=0.3, reset=10, tau=0.1, cone=0.1, g=0.1, fast=8, slow=4)
