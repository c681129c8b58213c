"""The outer loop: minimise the smoothed program, move each centre to its dual, and repeat.

Its fixed point is the exact optimum, so the smoothing never has to vanish.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cvx_spqr.program.graph import Node, Program
from cvx_spqr.program.recession import recession
from cvx_spqr.program.tail import Tail
from cvx_spqr.solvers import iterate as it
from cvx_spqr.solvers import proofs
from cvx_spqr.solvers.iterate import Iterate, Result
from cvx_spqr.solvers.optimality import Optimality
from cvx_spqr.solvers.position import Position
from cvx_spqr.solvers.run import Run
from cvx_spqr.solvers.subproblem import Goal, Point, Subproblem
from cvx_spqr.solvers.units import Units

Minimiser = Callable[[Subproblem, Point, Goal, Run], tuple[Point, int]]

_WIDEST, _NARROWEST = 0.3, 1e-11
_SHRINK = 3
# A round is solved to this share of the error that the round before left.
_INNER = 0.1
_FIRST_RESTRAINT, _LEAST_RESTRAINT = 0.03, 1e-9
_PATIENCE, _MOST_ROUNDS, _RAY_ROUNDS = 12, 500, 20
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
        schedule = _Schedule(here, eps)
        best, idle = here.result(it.LIMIT), 0
        x, stuck, running = here.x, 0, 0
        may_be_infeasible = may_be_unbounded = here.scales.has_objective
        for _ in range(most_rounds or _MOST_ROUNDS):
            if run.exhausted or idle >= _PATIENCE:
                break
            before = here.measured
            problem = schedule.subproblem(here, x)
            start_point = problem.at(x, here.direct if np.array_equal(x, here.x) else None)
            point, steps = self.minimise(problem, start_point, schedule.goal, run)
            x = point.x
            here.move(x, problem.duals(point), schedule.width)
            now = here.measured
            run.record(now)
            if now.error <= eps:
                return here.result(it.OPTIMAL)
            schedule.tighten(before, now, steps)
            if not here.scales.has_objective:
                proven, enough = proofs.infeasibility(here.scales, point.direct, here.duals)
                if proven:
                    return here.result(it.INFEASIBLE)
                schedule.gain = enough / 30
            falls = now.objective < before.objective and now.stationarity > _USABLE
            running = running + 1 if falls and (here.stride > 0.3 or idle > 3) else 0
            if running >= 2 and may_be_unbounded:
                may_be_unbounded = False
                if (ray := self.ray(here, run)) is not None:
                    return replace(here.result(it.RAY), ray=ray)
            stuck = stuck + 1 if now.violation > np.clip(0.7 * before.violation, eps, 1) else 0
            if stuck >= 3 and may_be_infeasible:
                may_be_infeasible = False
                if self.is_infeasible(here.program, Iterate(x, units=here.units), run, eps):
                    return here.result(it.INFEASIBLE)
            idle = 0 if now.error < 0.7 * best.measured.error or here.stride > 0.3 else idle + 1
            if now.error < best.measured.error or best.measured.error > _USABLE:
                best = here.result(it.LIMIT)
        usable = not run.exhausted and best.measured.error <= _USABLE
        return replace(best, status=it.INACCURATE if usable else it.LIMIT)

    def is_infeasible(self, program: Program, start: Iterate, run: Run, eps: float) -> bool:
        with run.aside("feasibility"):
            here = Position(program.without_objective(), start, eps)
            return self(here, run, eps, None).status == it.INFEASIBLE

    def ray(self, here: Position, run: Run) -> np.ndarray | None:
        """A direction in which the objective falls for ever, if one is found."""
        program, unit = here.program, here.units.unit
        if program.is_nonnegative or proofs.is_confined(program):
            return None
        eps = proofs.RAY_ROUNDING / 10
        start = Iterate(np.zeros(unit.size), units=Units(unit, 1.0, 1.0))
        far = Position(recession(program, unit), start, eps)
        with run.aside("ray"):
            self(far, run, eps, _RAY_ROUNDS)
        return far.x if proofs.is_descent_ray(program, far.x, unit) else None


class _Schedule:
    """The smoothing, penalties and proximal weight of each round, adapted to progress."""

    def __init__(self, here: Position, eps: float) -> None:
        self.eps, self.width = eps, _WIDEST
        if here.width is not None:
            # The smoothing should span the distance that is left to go.
            self.width = min(max(here.width, _WIDEST * here.measured.distance), _WIDEST)
        if here.width is not None and self.width > 3 * here.width:
            # Sharp centres would hide the curvature that a long move meets.
            for node, dual in here.duals.items():
                if isinstance(node.function, Tail):
                    here.duals[node] = node.function.neutral(dual.size)
        self.shares = {node: self._share(here, node) for node in here.duals}
        self.restraint = _FIRST_RESTRAINT * self.width
        self.urgency = np.ones(here.program.constraints.size)
        self.most_steps = 100 if here.scales.metric.is_dense else 400
        unit = here.scales.objective
        self.gain = max(_INNER * self.width * unit, 0.3 * eps * min(here.measured.gain_unit, unit))

    def _share(self, here: Position, node: Node) -> float:
        """How much of the common width a node takes. A tail is never smoothed past its own rows."""
        if here.width is None or not isinstance(node.function, Tail) or node.input.size < 500:
            return 1.0
        few = here.scales.inputs[node][:: node.input.size // 200]
        low, high = np.sort(few)[[few.size // 4, -few.size // 4]]
        extent = 0.5 * (high - low) / here.scales.spreads[node].mean()
        return float(np.clip(extent / self.width, 1e-4, 1))

    @property
    def goal(self) -> Goal:
        return Goal(self.gain, self.most_steps, self.width)

    def subproblem(self, here: Position, anchor: np.ndarray) -> Subproblem:
        widths: dict[Node, Any] = {n: self.width * share for n, share in self.shares.items()}
        widths[here.program.constraints] = np.maximum(0.1 * self.width / self.urgency, _NARROWEST)
        mu = {node: here.scales.smoothing(node, width) for node, width in widths.items()}
        return Subproblem(here.scales, here.duals, mu, anchor, self.restraint)

    def tighten(self, before: Optimality, now: Optimality, steps: int) -> None:
        unsettled = max(now.gap, now.violation)
        self.gain = min(max(_INNER * unsettled, 0.3 * self.eps), 0.1) * now.gain_unit
        self.restraint = max(self.restraint / 10, _LEAST_RESTRAINT)
        if unsettled <= self.eps:
            # Only the gradient is left, and a wider smoothing leaves it less rounding.
            if now.stationarity > 0.5 * before.stationarity:
                self.width = min(3 * self.width, _WIDEST)
        elif steps < self.most_steps:
            self.width = max(self.width / _SHRINK, _NARROWEST)
            lagging = now.relative_excess > np.maximum(0.3 * before.relative_excess, now.gap)
            lagging &= now.relative_excess > self.eps
            self.urgency = np.minimum(np.where(lagging, _SHRINK, 1) * self.urgency, 1e6)
