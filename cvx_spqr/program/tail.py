"""The superquantile and its kin (`max`, `sum_largest`): duals in a capped simplex."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvx_spqr.program import kernels
from cvx_spqr.program import operators as ops
from cvx_spqr.program.function import Curvature, Dualised, Local
from cvx_spqr.remote import Remote, local
from cvx_spqr.risk import simplex


class Tail(Dualised):
    """The maximum of `q @ z` in each group, over `0 <= q <= caps` with `sum(q) == total`.

    With a `penalty`, `penalty / 2 * |q - probabilities|^2` is subtracted inside the maximum.
    `is_superquantile` tells the user's superquantiles from other uses of the simplex.
    """

    keeps_sign = True

    def __init__(
        self,
        width: int,
        caps: simplex.Caps | Remote,
        total: float = 1.0,
        *,
        probabilities: np.ndarray | None = None,
        penalty: float = 0.0,
        is_superquantile: bool = False,
    ) -> None:
        self.width, self.row_weights, self.total = width, caps, total
        self.probabilities = 1 / width if probabilities is None else probabilities
        self.penalty, self.is_superquantile = penalty, is_superquantile

    @property
    def caps(self) -> simplex.Caps:
        return local(self.row_weights)

    def with_penalty(self, penalty: float) -> "Tail":
        probabilities = ops.full(self.probabilities, self.width)
        return Tail(self.width, self.caps, probabilities=probabilities, penalty=penalty)

    def _tiled(self, values: Any, size: int) -> np.ndarray:
        return np.tile(ops.full(values, self.width), size // self.width)

    def exact(self, z: np.ndarray) -> Local:
        if self.penalty:
            return self.smoother(np.zeros(z.size), np.zeros(z.size))(z)
        if not np.isfinite(z).all():
            dual = self.exact(np.clip(np.nan_to_num(z, nan=1e300), -1e300, 1e300))[1]
            return self.push(dual, np.where(dual > 0, z, 0)), dual
        if z.size == self.width:
            dual = simplex.maximiser(z, self.caps, self.total)[0]
        else:
            order, sorted_dual = self._ranked(z)
            dual = np.empty(z.size)
            np.put_along_axis(self.groups(dual), order, sorted_dual, axis=1)
        return self.push(dual, z), dual

    def _ranked(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's entries from the largest down, and their weights in that order."""
        order = np.argsort(-self.groups(z), axis=1)
        caps = ops.full(self.caps, self.width)[order]
        return order, np.clip(self.total - (np.cumsum(caps, axis=1) - caps), 0, caps)

    def conjugate(self, dual: np.ndarray) -> Any:
        if not self.penalty:
            return 0.0
        return (
            self.penalty / 2 * np.sum((self.groups(dual) - local(self.probabilities)) ** 2, axis=1)
        )

    def neutral(self, size: int) -> np.ndarray:
        return self.total * self._shares(size)

    def _shares(self, size: int) -> np.ndarray:
        caps = self._tiled(self.caps, size)
        return caps / caps[: self.width].sum()

    def nearest(self, dual: np.ndarray) -> np.ndarray:
        plain = Tail(self.width, self.caps, self.total)
        return Dualised.nearest(plain, dual)

    def typical_slope(self, z: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return self._shares(z.size)

    def distance(self, z: np.ndarray) -> Any:
        return 0.0

    def smoothing(self, z: np.ndarray, span: np.ndarray) -> np.ndarray:
        mean = self.per_entry(self.push(self._shares(z.size), span))
        caps = self._tiled(self.caps, z.size)
        return mean / np.maximum(caps, 1e-30)

    def smoother(self, centre: np.ndarray, mu: np.ndarray) -> Callable[[np.ndarray], Local]:
        slope, anchor = 1 / (mu + self.penalty), centre
        if self.penalty:
            probabilities = self._tiled(self.probabilities, centre.size)
            anchor = slope * (mu * centre + self.penalty * probabilities)
        caps = ops.full(self.caps, self.width)
        thresholds = np.full(centre.size // self.width, np.nan)

        def smoothed(z: np.ndarray) -> Local:
            if thresholds.size == 1 and np.isnan(thresholds[0]) and np.isfinite(z).all():
                thresholds[0] = simplex.threshold(z, self.caps, self.total)
            dual, values = np.empty(z.size), np.empty(thresholds.size)
            kernels.smooth_tails(
                z, anchor, slope, caps, self.total, centre, mu, thresholds, dual, values
            )
            return values - self.conjugate(dual) if self.penalty else values, dual

        return smoothed

    def curvature(self, z: np.ndarray, slope: np.ndarray, mu: Any) -> Curvature | None:
        if mu is None and not self.penalty:
            return None
        dual = self.groups(slope)
        fractional = ((dual > 0) & (dual < self.caps)).ravel()
        return Curvature(fractional / (self.penalty + (0.0 if mu is None else mu)), np.ones(z.size))

    def slack(
        self, z: np.ndarray, dual: np.ndarray, centre: np.ndarray, mu: np.ndarray
    ) -> np.ndarray | None:
        if self.penalty or z.size > self.width:
            return None
        levels = z - mu * (dual - centre)
        # The threshold is the level of any row with room left, and below those of the full ones.
        return levels - np.max(levels, where=dual < self.caps, initial=levels.min())

    def margin(self, z: np.ndarray) -> np.ndarray | None:
        if self.penalty:
            return None
        order, dual = self._ranked(z)
        gaps = -np.diff(np.take_along_axis(self.groups(z), order, axis=1), axis=1)
        caps = ops.full(self.caps, self.width)[order]
        # Swapping two neighbours changes nothing when both are full or both are empty.
        matters = (dual[:, :-1] > 0) & (dual[:, 1:] < caps[:, 1:])
        return np.where(matters, gaps, np.abs(z).max()).min(axis=1, initial=np.inf)
