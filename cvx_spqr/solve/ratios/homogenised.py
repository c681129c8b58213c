"""A ratio as one convex problem: the least risk at a gain of one (Charnes and Cooper)."""

import cvxpy as cp
import numpy as np

from cvx_spqr.modeling import constants
from cvx_spqr.modeling.outcome import Outcome
from cvx_spqr.modeling.ratios import Ratio
from cvx_spqr.modeling.trees import Point
from cvx_spqr.solve.ratios.perspective import Perspective
from cvx_spqr.solve.ratios.search import Search, Settled
from cvx_spqr.solve.ratios.signs import LeastRisk, Signs

# A point this many times larger than anything in the model stands for a direction.
_AT_INFINITY = 1e6
# How much larger a point may be that takes such a direction's place.
_STAND_INS = (1.0, 1e3)


def _size(point: Point) -> float:
    return max((float(np.max(np.abs(x), initial=0.0)) for x in point.values()), default=0.0)


class Homogenised:
    """Keeps the problem for re-solves. Building it raises `NotHomogeneous` if there is none."""

    def __init__(self, ratio: Ratio, constraints: list[cp.Constraint]) -> None:
        self._cone = cone = Perspective()
        gain, risk = cone(ratio.gain), cone(ratio.risk)
        # With an inequality, a risk that can be zero would leave a whole ray of optima.
        scaled = [*map(cone, constraints), gain == 1 if gain.is_affine() else gain >= 1]
        self._problem = cp.Problem(cp.Minimize(risk), scaled + cone.bounds)
        self._gaining = {y.id for y in gain.variables()} - {cone.scale.id}

    def _largest_term(self) -> float:
        sizes = (np.max(np.abs(constants.array(term)), initial=0.0) for term in self._cone.terms)
        return float(np.max([0.0, *sizes]))

    @property
    def is_usable(self) -> bool:
        """An infinite limit, which a Parameter may hold at one solve only, cannot be scaled."""
        has_roots = all((constants.array(number) > 0).all() for number in self._cone.positive)
        return has_roots and bool(np.isfinite(self._largest_term()))

    def run(self, search: Search, signs: Signs, least: LeastRisk) -> None:
        """Close the gap if this form can."""
        asked = np.inf
        # The ratio's value decides how many digits an offset cancels.
        while not search.closed and search.tolerance < asked / 2:
            asked = search.tolerance
            self._solve(search, signs, least, asked / 2)

    def _solve(self, search: Search, signs: Signs, least: LeastRisk, eps: float) -> None:
        outcome = search.solve(self._problem, eps)
        stats = outcome.extra_stats
        if outcome.status.startswith(cp.INFEASIBLE):
            signs.most_gain(search)
        if outcome.status.startswith(cp.UNBOUNDED) and not least.floor:
            raise search.no_risk_at_a_gain()
        if not outcome.primal:
            return
        if outcome.status == cp.OPTIMAL and stats["lower_bound"] <= 0:
            if least.floor and signs.has_bounded_gain(search):
                return  # the ratio has a limit, so this zero is the error of the solve
            raise self._without_cost(search, least)
        search.offer_bound(stats["lower_bound"], outcome.dual, is_rigorous=stats["rigorous"])
        unit = max(_size(least.at.point) if least.floor else 0.0, self._largest_term()) or 1.0
        scale = _size({key: outcome.primal[key] for key in self._gaining}) / unit
        if self._scale(outcome) * _AT_INFINITY > scale:
            self._offer(search, least, outcome)
        elif outcome.status == cp.OPTIMAL:
            self._leave_infinity(search, signs, least, scale, eps)

    def _scale(self, outcome: Outcome) -> float:
        """A model without constant terms has no scale, and so no point at infinity."""
        return float(outcome.primal.get(self._cone.scale.id, np.inf))

    def _offer(self, search: Search, least: LeastRisk, outcome: Outcome) -> None:
        scale = self._scale(outcome) if self._cone.terms else 1.0
        point = self._cone.point(outcome.primal, scale)
        found = search.candidate(point, outcome.extra_stats["violation"])
        if not least.floor and outcome.status != cp.USER_LIMIT and search.has_no_risk(found):
            raise self._without_cost(search, least)
        search.offer_point(found)
        search.record("homogenised")

    def _leave_infinity(
        self, search: Search, signs: Signs, least: LeastRisk, scale: float, eps: float
    ) -> None:
        """The optimum is a direction. Look for a point that is as good."""
        search.record("homogenised")
        for growth in _STAND_INS:
            limits = [*self._problem.constraints, self._cone.scale >= scale / growth]
            outcome = search.solve(cp.Problem(self._problem.objective, limits), eps)
            if outcome.primal:
                self._offer(search, least, outcome)
            is_settled = outcome.status in (cp.OPTIMAL, cp.INFEASIBLE)
            if search.upper <= search.lower * (1 + 2 * eps) or not is_settled:
                return
        # A bounded gain has no such direction, so the point is only in very large units.
        if not signs.has_bounded_gain(search):
            raise search.not_attained(search.lower)

    @staticmethod
    def _without_cost(search: Search, least: LeastRisk) -> Exception:
        if not least.floor:
            return search.no_risk_at_a_gain()
        return search.not_attained(0.0) if search.ratio.is_inverted else Settled(cp.UNBOUNDED)
