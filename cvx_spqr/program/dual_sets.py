"""Nonsmooth functions and constraints, each given by its set of duals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvx_spqr.program.function import Curvature, Dualised, Local


class Interval(Dualised):
    """Duals in [low, 1]: `abs` for a low end of -1, `pos` for 0."""

    def __init__(self, low: float) -> None:
        self.low = low

    def exact(self, z: np.ndarray) -> Local:
        slope = np.maximum(np.sign(z), self.low)
        return self.value(z), slope

    def value(self, z: np.ndarray) -> np.ndarray:
        return np.abs(z) if self.low else np.maximum(z, 0)

    def neutral(self, size: int) -> np.ndarray:
        return np.full(size, (self.low + 1) / 2)

    def project(self, point: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(point, self.low), 1)

    def smoothing(self, z: np.ndarray, span: np.ndarray) -> np.ndarray:
        return span

    def curvature(self, z: np.ndarray, slope: np.ndarray, mu: Any) -> Curvature | None:
        return None if mu is None else Curvature(((self.low < slope) & (slope < 1)) / mu)

    def margin(self, z: np.ndarray) -> np.ndarray:
        return np.abs(z)


class Cone(Dualised):
    """The constraints `z <= 0`, or `z == 0` where `equality` holds. Duals are multipliers."""

    def __init__(self, equality: np.ndarray) -> None:
        self.equality = equality
        self.low = np.where(equality, -np.inf, 0.0)

    def exact(self, z: np.ndarray) -> Local:
        return np.zeros(z.size), np.zeros(z.size)

    def violation(self, z: np.ndarray) -> np.ndarray:
        return np.abs(self.project(z))

    def neutral(self, size: int) -> np.ndarray:
        return np.zeros(size)

    def project(self, point: np.ndarray) -> np.ndarray:
        return np.maximum(point, self.low)

    def curvature(self, z: np.ndarray, slope: np.ndarray, mu: Any) -> Curvature | None:
        return None if mu is None else Curvature((slope > self.low) / mu)

    def distance(self, z: np.ndarray) -> np.ndarray:
        return self.project(z) - z


class Ball(Dualised):
    """Duals in the unit ball: the 2-norm of each group, or of its positive part."""

    def __init__(self, width: int, *, one_sided: bool = False) -> None:
        self.width, self.one_sided = width, one_sided

    def _shrunk(self, point: np.ndarray, least: float) -> Local:
        """Each group's norm, and the point divided by that norm where it exceeds `least`."""
        if self.one_sided:
            point = np.maximum(point, 0)
        norms = np.sqrt(self.push(point, point))
        return norms, point / self.per_entry(np.maximum(norms, least))

    def exact(self, z: np.ndarray) -> Local:
        return self._shrunk(z, 1e-300)

    def neutral(self, size: int) -> np.ndarray:
        return np.zeros(size)

    def project(self, point: np.ndarray) -> np.ndarray:
        return self._shrunk(point, 1.0)[1]

    def smoothing(self, z: np.ndarray, span: np.ndarray) -> np.ndarray:
        return np.repeat(np.sqrt(self.push(span, span)), self.width)

    def curvature(self, z: np.ndarray, slope: np.ndarray, mu: Any) -> Curvature:
        on_sphere = self.per_entry(self.push(slope, slope) > 1 - 1e-12)
        # The centre is within 1 of zero, so this is the norm before projection, near enough.
        reach = self.per_entry(self.value(z)) * on_sphere + (1e-300 if mu is None else mu)
        live = slope > 0 if self.one_sided else np.ones(z.size)
        return Curvature(live / reach, slope * on_sphere)

    def typical_slope(self, z: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return np.full(z.size, self.width**-0.5)

    def margin(self, z: np.ndarray) -> np.ndarray:
        return self.value(z)


class BarrierPower(Dualised):
    """`-z ** exponent` for an exponent in (0, 1), `z ** exponent` for a negative one.

    Both are infinitely steep at zero. Smoothing the dual extends them to every z, so no
    iterate has to stay inside the domain.
    """

    def __init__(self, exponent: float) -> None:
        self.exponent = exponent
        self.sign = -1.0 if exponent > 0 else 1.0

    def _slope(self, z: np.ndarray) -> np.ndarray:
        return -abs(self.exponent) * z ** (self.exponent - 1)

    def _touching(self, dual: np.ndarray) -> np.ndarray:
        """The point at which the slope is `dual`."""
        return (-dual / abs(self.exponent)) ** (1 / (self.exponent - 1))

    def exact(self, z: np.ndarray) -> Local:
        inside = np.maximum(z, 0)
        return self.sign * inside**self.exponent, np.maximum(self._slope(inside), -1e100)

    def conjugate(self, dual: np.ndarray) -> np.ndarray:
        point = self._touching(dual)
        return dual * point - self.sign * point**self.exponent

    def neutral(self, size: int) -> np.ndarray:
        return self.nearest(np.zeros(size))

    def nearest(self, dual: np.ndarray) -> np.ndarray:
        return np.minimum(dual, -1e-30)

    def smoothing(self, z: np.ndarray, span: np.ndarray) -> np.ndarray:
        return span / self.typical_slope(z, span)

    def smoother(self, centre: np.ndarray, mu: np.ndarray) -> Callable[[np.ndarray], Local]:
        pull, order = mu * abs(self.exponent), 1 - self.exponent

        def smoothed(z: np.ndarray) -> Local:
            # Solve u - pull / u**order = target. The left side is concave and increasing,
            # so Newton's method rises to the root from this lower bound.
            target = z + mu * centre
            balance = pull ** (1 / (1 + order))
            u = np.maximum(target, (pull / (balance + np.maximum(-target, 0))) ** (1 / order))
            for _ in range(100):
                push = pull / u**order
                step = (target + push - u) / (1 + order * push / u)
                u = u + step
                if not np.any(step > 1e-14 * u):
                    break
            return self.penalised(z, self._slope(u), centre, mu)

        return smoothed

    def curvature(self, z: np.ndarray, slope: np.ndarray, mu: Any) -> Curvature:
        flatness = self._touching(slope) / (slope * (self.exponent - 1))
        return Curvature(1 / (flatness + (0.0 if mu is None else mu)))

    def typical_slope(self, z: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return -self._slope(np.where(z > 0, np.maximum(z, 1e-3 * spread), spread))

    def recession(self, direction: np.ndarray) -> np.ndarray:
        return np.where(direction < 0, np.inf, 0.0)
