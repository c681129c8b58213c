"""The solves that check the signs of a ratio's two sides."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvx_spqr.modeling.outcome import Outcome
from cvx_spqr.modeling.ratios import Ratio
from cvx_spqr.modeling.trees import Evaluator, Point, dense, sides
from cvx_spqr.solve.ratios.search import Candidate, Search, Settled, nearest, rounding_in

# A sign needs few digits.
_ROUGH = 1e-2
# Only with integers can the first box hold no gain.
_BOXES = (1.0, 1e2, 1e4, 1e8)


@dataclass(frozen=True)
class LeastRisk:
    """The point of least risk, and a positive bound below that risk, or zero if there is none."""

    at: Candidate
    floor: float
    is_rigorous: bool


class Signs:
    """Keeps the problems of least risk and of most gain for re-solves."""

    def __init__(self, ratio: Ratio, constraints: list[cp.Constraint]) -> None:
        self._least_risk = cp.Problem(cp.Minimize(ratio.risk), constraints)
        self._most_gain = cp.Problem(cp.Maximize(ratio.gain), constraints)
        self._gain, self._constraints = ratio.gain, constraints
        self._variables = ratio.gain.variables() + self._least_risk.variables()

    @property
    def _zero(self) -> Point:
        """The point nearest zero. It fills in the variables that only the other side reads."""
        return {v.id: nearest(v, np.zeros(v.shape)) for v in self._variables}

    def _admits_zero(self) -> bool:
        evaluate = Evaluator(self._zero)
        for constraint in self._constraints:
            if (parts := sides(constraint)) is None:
                return False
            with np.errstate(all="ignore"):
                excess = dense(evaluate(parts[0])) - dense(evaluate(parts[1]))
            if not np.all(excess == 0 if parts[2] else excess <= 0):
                return False
        return True

    def least_risk(self, search: Search) -> LeastRisk:
        """Raises if the risk is seen to be negative."""
        if self._admits_zero():
            # All the scenarios tie there, which makes for a slow solve that could find no floor.
            at = search.candidate(self._zero, 0.0)
            if at.risk == 0 and at.gain <= 0:
                return LeastRisk(at, 0.0, False)
        for eps in (max(_ROUGH, search.eps), search.eps):
            outcome = search.solve_on_set(self._least_risk, eps)
            if not outcome.primal:
                raise search.no_risk("under the constraints it falls without limit")
            stats = outcome.extra_stats
            at = search.candidate(self._zero | outcome.primal, stats["violation"])
            rounding = rounding_in(search.ratio.risk, at.point, at.risk)
            if is_positive := stats["lower_bound"] > rounding:
                search.offer_point(at)
            search.record("least risk")
            if is_positive:
                return LeastRisk(at, stats["lower_bound"], stats["rigorous"])
            if outcome.status == cp.USER_LIMIT:
                raise Settled(cp.USER_LIMIT)
            if stats["upper_bound"] >= -rounding:
                return LeastRisk(at, 0.0, False)
        # The point of least risk may be all rounding, so one of some gain gives the scale.
        other = self.most_gain(search)
        rounding = max(rounding, rounding_in(search.ratio.risk, other.point, other.risk))
        if stats["upper_bound"] < -rounding:
            raise search.no_risk(f"under the constraints it falls to {outcome.value:.6g}")
        return LeastRisk(at, 0.0, False)

    def least_risk_at_a_gain(self, search: Search, least: LeastRisk) -> LeastRisk:
        """A floor need only hold where the gain is not negative, which may leave zero risk out."""
        if least.floor or least.at.gain >= 0:
            return least
        outcome = search.solve(self._least_risk_at_a_gain, max(_ROUGH, search.eps))
        if not outcome.primal:
            return least
        stats = outcome.extra_stats
        at = search.candidate(outcome.primal, stats["violation"])
        search.record("least risk")
        if stats["lower_bound"] <= rounding_in(search.ratio.risk, at.point, at.risk):
            return least
        return LeastRisk(at, stats["lower_bound"], stats["rigorous"])

    @cached_property
    def _least_risk_at_a_gain(self) -> cp.Problem:
        return cp.Problem(self._least_risk.objective, [*self._constraints, self._gain >= 0])

    def has_bounded_gain(self, search: Search) -> bool:
        return bool(
            search.solve_on_set(self._most_gain, _ROUGH).extra_stats["upper_bound"] < np.inf
        )

    def most_gain(self, search: Search) -> Candidate:
        """A point of positive gain. Raises if there is none."""
        whole = search.solve_on_set(self._most_gain, search.eps)
        # A gain such as a square root is endless along no ray, and leaves a point with no bound.
        is_bounded = whole.primal and whole.extra_stats["upper_bound"] < float("inf")
        for outcome in [whole] if is_bounded else self._within_boxes(search):
            stats = outcome.extra_stats
            found = search.candidate(self._zero | outcome.primal, stats["violation"])
            search.record("most gain")
            rounding = rounding_in(self._gain, found.point, found.gain)
            if min(found.gain, stats["lower_bound"]) > max(rounding, stats["upper_bound"] / 2):
                return found
        if not outcome.status.startswith(cp.OPTIMAL):
            raise Settled(outcome.status)
        raise search.no_gain(min(outcome.value, 0.0))

    def _within_boxes(self, search: Search) -> Iterator[Outcome]:
        """An endless gain, from the model's own scale outwards, which a far start would hide."""
        size = cp.max(cp.hstack([cp.max(cp.abs(v)) for v in self._gain.variables()]))
        nearest_gain = cp.Problem(cp.Minimize(size), [*self._constraints, self._gain >= 0])
        least = search.solve_on_set(nearest_gain, search.eps)
        radius = 2 * least.value if least.extra_stats["lower_bound"] > 0 else 1.0
        for growth in _BOXES:
            limits = [*self._constraints, size <= growth * radius]
            yield search.solve_on_set(cp.Problem(self._most_gain.objective, limits), search.eps)
