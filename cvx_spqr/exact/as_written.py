"""A whole problem through an exact solver, with every answer judged. It takes any DCP model."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvx_spqr.exact.attempts import ExactSolve
from cvx_spqr.exact.bounds import ROUGHLY
from cvx_spqr.exact.evaluation import PrimalEvaluator, require_finite_data
from cvx_spqr.exact.judging import Answer
from cvx_spqr.exact.master import MasterProblem
from cvx_spqr.exact.progress import Progress
from cvx_spqr.modeling.outcome import scaled_dual


def has_integers(problem: cp.Problem) -> bool:
    # cvxpy does not count a finite set, though it compiles to booleans.
    return problem.is_mixed_integer() or any(
        isinstance(c, cp.FiniteSet) for c in problem.constraints
    )


def settle(problem: cp.Problem, progress: Progress) -> str:
    """The problem's status. Its bounds, best point and any proof go into `progress`."""
    require_finite_data(problem)
    master = MasterProblem(problem)
    solve = ExactSolve.in_time(master.stated(), progress.options, progress.clock, progress.log)
    status = cp.USER_LIMIT
    if solve is not None:
        progress.units = solve.variable_units
        status = _Verdict(master, solve, progress, has_integers(problem)).status()
        progress.record(sum(tail.size for tail in master.tails))
    is_lost = progress.bounds.upper == np.inf and status in (cp.SOLVER_ERROR, cp.USER_LIMIT)
    if is_lost and problem.objective.variables() and not progress.clock.expired():
        # The cones of a steep objective can hide that the constraints alone conflict.
        progress.log.fall_back("constraints_alone")
        alone = progress.quiet(progress.options.eps)
        if settle(cp.Problem(cp.Minimize(0), problem.constraints), alone) == cp.INFEASIBLE:
            status, progress.proof = cp.INFEASIBLE, alone.proof
    return status


class _Verdict:
    """Takes the answers of one exact solve until they settle the problem or run out."""

    def __init__(
        self, master: MasterProblem, solve: ExactSolve, progress: Progress, is_integer: bool
    ) -> None:
        self._master, self._solve, self._progress = master, solve, progress
        self._bounds, self._is_integer = progress.bounds, is_integer
        self._evaluate = PrimalEvaluator(master)
        self._evaluate.units = solve.variable_units
        self._claims: dict[str, Answer] = {}

    def status(self) -> str:
        claims = self._claims
        for answer in self._solve.answers():
            if answer.ray and self._evaluate.cancels_along(answer.point):
                continue  # the slope is rounding, which the units have made look large
            claims[answer.status] = answer
            is_verdict = answer.status == cp.UNBOUNDED or (
                answer.status == cp.INFEASIBLE and not self._solve.has_extreme_units
            )
            if is_verdict and cp.OPTIMAL not in claims:
                return self._conclusion()
            if answer.point and answer.status not in cp.settings.INF_OR_UNB:
                self._take(answer)
                if self._is_closed(lenient=False):
                    return cp.OPTIMAL
        # A claim that was in doubt stands only once every fallback has had its turn.
        return cp.USER_LIMIT if self._progress.clock.expired() else self._conclusion()

    def _take(self, answer: Answer) -> None:
        evaluation = self._evaluate(answer.point, answer.duals)
        is_below_sign = -np.inf < answer.bound < 0 and self._master.objective.is_nonneg()
        duals = self._master.with_tail_weights(answer.duals)
        if is_below_sign:  # the objective's sign proves zero, with no price on any constraint
            own = {constraint.id for constraint in self._master.constraints} & duals.keys()
            duals |= {key: scaled_dual(duals[key], 0.0) for key in own}
        # A tree's bound has no duals to check. It is as good as the units, and so as its point.
        if not (self._is_integer and evaluation.violation > ROUGHLY):
            self._bounds.offer_bound(0.0 if is_below_sign else answer.bound, duals)
        self._bounds.offer_point(
            self._evaluate.with_cones(evaluation, answer.residual, answer.price)
        )

    def _is_closed(self, *, lenient: bool) -> bool:
        solve, bounds = self._solve, self._bounds
        if (solve.is_refined or self._is_integer) and (lenient or bounds.is_near_zero):
            bounds.allow_for_zero(self._unit(lenient))
        return bounds.closed

    def _unit(self, lenient: bool) -> float:
        """The objective's unit. The huge cost of a switch that is off must not set it."""
        unit, best = self._solve.unit(lenient), self._bounds.best
        if self._is_integer and best:
            return min(unit, self._evaluate.objective_terms(best.point) or np.inf)
        return unit

    def _conclusion(self) -> str:
        """The exact solver has nothing more to give."""
        solve, bounds, claims = self._solve, self._bounds, self._claims
        if self._is_closed(lenient=True):
            return cp.OPTIMAL
        if cp.OPTIMAL in claims and bounds.is_nearly_closed:
            return cp.OPTIMAL_INACCURATE
        has_no_point = bounds.upper == np.inf
        if has_no_point and cp.INFEASIBLE in claims:
            return self._proven(claims[cp.INFEASIBLE])
        if has_no_point and solve.feasibility.status == cp.INFEASIBLE:
            return self._proven(solve.feasibility)
        for status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
            has_ray = status in claims and bounds.lower == -np.inf
            if has_ray and solve.feasibility.status == cp.OPTIMAL:
                return self._proven(claims[status])
        if bounds.is_roughly_closed(self._unit(lenient=True)):
            return cp.OPTIMAL_INACCURATE
        seems_empty = has_no_point and cp.INFEASIBLE_INACCURATE in claims
        if seems_empty and solve.feasibility.status != cp.OPTIMAL:
            return self._proven(claims[cp.INFEASIBLE_INACCURATE])
        is_limited = cp.USER_LIMIT in claims or self._progress.clock.expired()
        return cp.USER_LIMIT if bounds.has_usable_point or is_limited else cp.SOLVER_ERROR

    def _proven(self, proof: Answer) -> str:
        self._progress.proof = replace(proof, duals=self._master.with_tail_weights(proof.duals))
        return proof.status
