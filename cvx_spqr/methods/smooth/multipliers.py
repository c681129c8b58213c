"""The outer loop: minimise the smoothed program, move each centre to its dual, and repeat.

Its fixed point is the exact optimum, so the smoothing never has to vanish.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvx_spqr.evidence import iterate as it
from cvx_spqr.evidence import proofs
from cvx_spqr.evidence.box import implied_box
from cvx_spqr.evidence.iterate import Iterate, Result
from cvx_spqr.evidence.optimality import USABLE, Optimality
from cvx_spqr.evidence.position import Position
from cvx_spqr.evidence.scaling import Scaling
from cvx_spqr.methods.run import Run
from cvx_spqr.methods.smooth.schedule import Schedule
from cvx_spqr.methods.smooth.subproblem import Goal, SmoothPoint, Subproblem
from cvx_spqr.program.recession import recession

Minimiser = Callable[[Subproblem, SmoothPoint, Goal, Run], tuple[SmoothPoint, int]]

_PATIENCE, _MOST_ROUNDS, _RAY_ROUNDS = 12, 500, 20
# Beyond this error a point is still on its way, and its errors rank it poorly.
_FAR = 1e-3
# A round that moves the point by this many radii is progress, whatever the errors say.
_LONG_STRIDE = 0.3


class MultiplierMethod:
    """Solves a program by rounds of `minimise`."""

    def __init__(self, minimise: Minimiser) -> None:
        self.minimise = minimise

    def __call__(self, here: Position, run: Run, eps: float, most_rounds: int | None) -> Result:
        if here.measured.error <= eps:
            run.record(here.measured)
            return here.result(it.OPTIMAL)
        rounds = _Rounds(self, here, run, eps)
        for _ in range(most_rounds or _MOST_ROUNDS):
            if not rounds.may_go_on:
                break
            if verdict := rounds.step():
                return verdict
        return rounds.terminate(is_last=most_rounds is None)

    def infeasibility(self, here: Position, run: Run, eps: float) -> Result | None:
        """The verdict that no point is feasible, with the multipliers that prove it, if found."""
        with run.aside("feasibility"):
            start = Iterate(here.x, scaling=here.scaling)
            result = self(Position(here.program.without_objective(), start, eps), run, eps, None)
        return result if result.status == it.INFEASIBLE else None

    def ray(self, here: Position, run: Run) -> Result | None:
        """The verdict that the objective falls for ever, with the direction, if one is found."""
        program, unit = here.program, here.scaling.unit
        if program.is_nonnegative or implied_box(program).is_finite:
            return None
        eps = proofs.RAY_ROUNDING / 10
        start = Iterate(np.zeros(unit.size), scaling=Scaling(unit, 1.0, 1.0))
        far = Position(recession(program, unit), start, eps)
        with run.aside("ray"):
            self(far, run, eps, _RAY_ROUNDS)
        is_ray = proofs.is_descent_ray(program, far.x, unit)
        return replace(here.result(it.RAY), ray=far.x) if is_ray else None


class _Rounds:
    """The state of one solve between its rounds."""

    def __init__(self, method: MultiplierMethod, here: Position, run: Run, eps: float) -> None:
        self.method, self.here, self.run, self.eps = method, here, run, eps
        self.schedule = Schedule(here, eps)
        self.width = self.schedule.width
        #: The last minimiser. Unlike the position's point, it may be outside the bounds.
        self.x = here.x
        #: The point with the least error, and the one with the best objective and violation.
        self.nearest = here.result(it.LIMIT)
        self.best = self.nearest if here.measured.violation <= eps else None
        self.objectives = deque([here.measured.objective], maxlen=_PATIENCE)
        #: Rounds in a row without progress, without less violation, and with a point that runs.
        self.idle = self.stuck = self.running = 0
        #: What the objective gained in the last round.
        self.fall = 0.0
        #: The fallbacks not yet tried. Each is a solve without this objective.
        self.untried = {it.RAY, it.INFEASIBLE} if here.scales.has_objective else set()

    @property
    def may_go_on(self) -> bool:
        # However short a positive time limit is, one step replaces the arbitrary start.
        is_first = not self.run.iterations and self.run.settings.time_limit != 0
        return (is_first or not self.run.exhausted) and self.idle < _PATIENCE

    def step(self) -> Result | None:
        """Take one round, and return the verdict if it gives one."""
        here, schedule, before = self.here, self.schedule, self.here.measured
        problem = schedule.subproblem(here, self.x)
        start = problem.at(self.x, here.direct if np.array_equal(self.x, here.x) else None)
        point, steps = self.method.minimise(problem, start, schedule.goal, self.run)
        self.x = point.x
        here.move(self.x, problem.duals(point), schedule.width)
        self.run.record(here.measured)
        if here.measured.error <= self.eps:
            return here.result(it.OPTIMAL)
        schedule.tighten(before, here.measured, steps)
        if not here.scales.has_objective:
            proven, enough = proofs.infeasibility(here.scales, point.direct, here.duals)
            if proven:
                return proofs.normalised(here, point.direct)
            schedule.tolerance = enough / 30
        verdict = self._ray_if_running(before) or self._infeasibility_if_stuck(before)
        self._note_progress()
        return verdict

    def _ray_if_running(self, before: Optimality) -> Result | None:
        now = self.here.measured
        fall, last_fall = before.objective - now.objective, self.fall
        self.fall = fall if np.isfinite(fall) else 0.0
        # Along a ray each round gains more, as the proximal weight shrinks. A fit gains less.
        strides = self.here.stride > _LONG_STRIDE and fall > 0.5 * last_fall
        runs = fall > 0 and now.stationarity > _FAR and (strides or self.idle > 3)
        self.running = self.running + 1 if runs else 0
        if self.running >= 2 and self._is_first_try(it.RAY):
            return self.method.ray(self.here, self.run)
        return None

    def _infeasibility_if_stuck(self, before: Optimality) -> Result | None:
        now = self.here.measured
        bar = np.clip(0.7 * before.violation, self.eps, 1)
        self.stuck = self.stuck + 1 if now.violation > bar or not now.objective < np.inf else 0
        if self.stuck >= 3 and self._is_first_try(it.INFEASIBLE):
            return self.method.infeasibility(self.here, self.run, self.eps)
        return None

    def _is_first_try(self, fallback: str) -> bool:
        is_first = fallback in self.untried
        self.untried.discard(fallback)
        return is_first

    def _note_progress(self) -> None:
        here, error, least = self.here, self.here.measured.error, self.nearest.measured.error
        if error < 0.7 * least or here.stride > _LONG_STRIDE:
            self.idle = 0
        elif not (self._is_blurred() and self.schedule.width < self.width):
            self.idle += 1
        self.width = self.schedule.width
        self.objectives.append(here.measured.objective)
        if error < least or least > _FAR:
            self.nearest = here.result(it.LIMIT)
        if self.best is None or here.improves_on(self.best.measured):
            self.best = here.result(it.LIMIT)

    def _is_blurred(self) -> bool:
        """Whether only the gap is large, as it stays while the smoothing is wider than the losses.

        That takes many rounds where the variables are far larger than the losses.
        """
        now = self.here.measured
        return now.gap > 0.1 and max(now.violation, now.stationarity) <= _FAR

    def terminate(self, *, is_last: bool) -> Result:
        """The result of stopping short. Unless it `is_last`, the caller goes on from it."""
        measured = self.nearest.measured
        # Along a narrow valley the errors are small while the objective still creeps down.
        is_still = np.ptp(self.objectives) <= USABLE * measured.scale
        if measured.error <= USABLE and is_still and not self.run.exhausted:
            return replace(self.nearest, status=it.INACCURATE)
        return self.best if is_last and self.best else self.nearest
