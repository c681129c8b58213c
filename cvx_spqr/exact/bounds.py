"""What is proven so far about a minimisation, and the best point in hand."""

from typing import NamedTuple

import numpy as np

from cvx_spqr.exact.evaluation import Evaluation
from cvx_spqr.modeling.trees import Point

# Bounds this close to zero, in units of the objective and of eps, cannot be told from it.
_NEAR_ZERO = 1e-3
#: The relative error and violation that `optimal_inaccurate` promises.
ROUGHLY = 1e-3
# Short of eps, an answer this close is not worth another solve.
_NEARLY = 1e-4
# Bounds that are closer than this, relative to their size, exclude an optimum of zero.
_APART = 0.9
# Below this share of its unit, an objective is rounding, and so are its bounds.
_ROUNDING = 1e-14


def _spread(figures: list[float], floor: float) -> float:
    if not np.isfinite(figures).all():
        return np.inf
    spread = float(np.ptp(figures))
    return spread and spread / max(float(np.abs(figures).max()), floor)


class _Offer(NamedTuple):
    bound: float
    duals: Point
    is_rigorous: bool


class Bounds:
    """`lower` and `duals` come from a relaxation, `upper` and `best` from a full pass."""

    def __init__(self, eps: float) -> None:
        self._eps = eps
        self._offers: list[_Offer] = []
        #: What a gap around zero is measured against.
        self.floor = 0.0
        self.best: Evaluation | None = None

    def _rank(self, evaluation: Evaluation) -> tuple[float, float]:
        """Feasible points go by their merit, ahead of all others, which go by their violation."""
        feasible = evaluation.violation <= self._eps and evaluation.merit < np.inf
        return (
            (0.0, evaluation.merit + evaluation.price) if feasible else (1.0, evaluation.violation)
        )

    def offer_point(self, evaluation: Evaluation) -> None:
        if self.best is None or self._rank(evaluation) <= self._rank(self.best):
            self.best = evaluation

    def offer_bound(self, bound: float, duals: Point, *, is_rigorous: bool = False) -> None:
        if bound > -np.inf:
            self._offers.append(_Offer(bound, duals, is_rigorous))
            self.best = self.best and self.best.priced(duals)

    def _standing(self) -> _Offer:
        """The best bound that no feasible point has refuted."""
        ceiling = self.upper + self._eps * max(abs(self.upper), self.floor)
        standing = [offer for offer in self._offers if offer[0] <= ceiling]
        return max(standing, key=lambda offer: offer[0], default=_Offer(-np.inf, {}, False))

    @property
    def lower(self) -> float:
        return self._standing()[0]

    @property
    def duals(self) -> Point:
        return self._standing()[1]

    @property
    def is_rigorous(self) -> bool:
        """Whether `lower` assumes nothing of where the optimum lies."""
        return self._standing().is_rigorous

    @property
    def upper(self) -> float:
        return self.best.merit if self.best and self._rank(self.best)[0] == 0 else np.inf

    @property
    def is_near_zero(self) -> bool:
        """Whether there are bounds, and zero may be what they enclose."""
        bounds = [offer.bound for offer in self._offers]
        return self.upper < np.inf and any(
            abs(self.upper) <= 10 * abs(self.upper - b) for b in bounds[-1:]
        )

    def inherit_floor(self, relaxed: "Bounds") -> None:
        """Measure a gap around zero as the solve of a relaxation did."""
        self.allow_for_zero(relaxed.floor / _NEAR_ZERO)

    def allow_for_zero(self, unit: float) -> None:
        """Measure a gap around zero against a share of the objective's unit."""
        # A huge penalty can make the unit so large that any objective looks like zero.
        may_be_zero = _spread([self.lower, self.upper], 0.0) >= _APART
        may_be_zero |= abs(self.upper) <= _ROUNDING * unit
        if unit and may_be_zero and abs(self.upper) <= self._eps * _NEAR_ZERO * unit:
            self.floor = _NEAR_ZERO * unit

    @property
    def gap(self) -> float:
        """The relative spread of both bounds and the best point's objective."""
        objective = self.best.objective if self.best else np.inf
        return _spread([self.lower, self.upper, objective], self.floor)

    @property
    def has_usable_point(self) -> bool:
        return bool(self.best and self.best.violation <= ROUGHLY and self.best.objective < np.inf)

    def is_roughly_closed(self, unit: float) -> bool:
        """Whether the best point earns `optimal_inaccurate`. The unit counts only around zero."""
        if self.best is None or not self.has_usable_point:
            return False
        figures = [self.lower, self.best.merit, self.best.objective]
        may_be_zero = _spread(figures, 0.0) >= _APART
        floor = max(self.floor, _NEAR_ZERO * unit if may_be_zero else 0.0)
        if _spread(figures, floor) > ROUGHLY:
            return False
        self.floor = floor
        return True

    @property
    def is_nearly_closed(self) -> bool:
        return self.gap <= _NEARLY

    @property
    def closed(self) -> bool:
        return self.gap <= self._eps

    def interval(self) -> tuple[float, float]:
        """The bounds, widened where rounding has let them cross."""
        if self.best is None or self.upper == np.inf:
            return self.lower, np.inf
        return min(self.lower, self.best.objective), max(self.lower, self.upper)
