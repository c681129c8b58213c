"""What is proven so far about a minimisation, and the best point in hand."""

import numpy as np

from cvx_spqr.certify.audit import Audit
from cvx_spqr.modeling.trees import Point

# An optimum below this share of the objective's unit cannot be told from zero.
_NEAR_ZERO = 1e-4


class Bounds:
    """`lower` and `duals` come from a relaxation, `upper` and `best` from a full pass."""

    def __init__(self, eps: float) -> None:
        self._eps = eps
        self.lower = -np.inf
        self.duals: Point = {}
        self.best: Audit | None = None
        self._floor = 0.0

    def _rank(self, audit: Audit) -> tuple[float, float]:
        """Feasible points come first, by their distance from the bound, and then the others.

        A point that gains from its slight violation is no better than one that loses as much.
        """
        feasible = audit.violation <= self._eps and audit.merit < np.inf
        gain = max(self.lower - audit.objective, 0.0)
        return (0.0, max(audit.merit, self.lower) + gain) if feasible else (1.0, audit.violation)

    def offer_point(self, audit: Audit) -> None:
        if self.best is None or self._rank(audit) <= self._rank(self.best):
            self.best = audit

    def offer_bound(self, bound: float, duals: Point) -> None:
        if bound > self.lower:
            self.lower, self.duals = bound, duals

    def allow_for_zero(self, unit: float) -> None:
        """Once nothing can be refined, measure a gap around zero against the objective's unit."""
        self._floor = _NEAR_ZERO * unit

    @property
    def upper(self) -> float:
        return self.best.merit if self.best and self._rank(self.best)[0] == 0 else np.inf

    @property
    def gap(self) -> float:
        """The relative spread of both bounds and the best point's objective."""
        if self.best is None or not np.isfinite([self.lower, self.upper]).all():
            return np.inf
        figures = np.array([self.lower, self.upper, self.best.objective])
        spread = float(np.ptp(figures))
        return spread and spread / max(float(np.abs(figures).max()), self._floor)

    @property
    def closed(self) -> bool:
        return self.gap <= self._eps

    def interval(self) -> tuple[float, float]:
        """The bounds, widened where rounding has let them cross."""
        if self.best is None or self.upper == np.inf:
            return self.lower, np.inf
        return min(self.lower, self.best.objective), max(self.lower, self.upper)
