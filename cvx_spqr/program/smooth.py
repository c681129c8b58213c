"""The differentiable functions.

`one_sided` makes an even function ignore negative inputs. It is then increasing, and stays
convex on top of a smoothed `abs` or `pos`, which can dip below zero.
"""

from typing import Any

import numpy as np
from scipy.special import expit

from cvx_spqr.program import operators as ops
from cvx_spqr.program.function import Curvature, Function, Local


class Power(Function):
    """`|z| ** exponent`, for an exponent above 1."""

    def __init__(self, exponent: float, *, one_sided: bool = False) -> None:
        self.exponent, self.one_sided = exponent, one_sided
        self.is_quadratic = exponent == 2 and not one_sided

    def exact(self, z: np.ndarray) -> Local:
        if self.one_sided:
            z = np.maximum(z, 0)
        if self.exponent == 2:
            return z * z, z + z
        root = np.copysign(np.abs(z) ** (self.exponent - 1), z)
        return root * z, self.exponent * root

    def value(self, z: np.ndarray) -> np.ndarray:
        return z * z if self.is_quadratic else self.exact(z)[0]

    def curvature(self, z: np.ndarray, slope: np.ndarray, mu: Any) -> Curvature:
        if self.exponent == 2:
            weights = np.full(z.size, 2.0)
        else:
            # Below 2 the second derivative is infinite at zero, and Newton's step overshoots
            # it. The secant through the origin does neither.
            size = np.maximum(np.abs(z), 1e-12 * np.abs(z).max() or 1.0)
            weights = self.exponent * max(self.exponent - 1, 1) * size ** (self.exponent - 2)
        return Curvature(weights * (z > 0) if self.one_sided else weights)

    def typical_slope(self, z: np.ndarray, spread: np.ndarray) -> np.ndarray:
        size = np.abs(z)
        # A high power of the whole spread would dwarf the function where it matters.
        reach = spread if self.exponent <= 2 else np.minimum(spread, size.mean() or np.inf)
        return self.exponent * (size + reach) ** (self.exponent - 1)

    def recession(self, direction: np.ndarray) -> np.ndarray:
        return np.where(direction > 0 if self.one_sided else direction != 0, np.inf, 0.0)


class Huber(Function):
    """`z ** 2` up to `limit`, and linear beyond."""

    def __init__(self, limit: float, *, one_sided: bool = False) -> None:
        self.low, self.limit = 0.0 if one_sided else -limit, limit

    def exact(self, z: np.ndarray) -> Local:
        inner = np.clip(z, self.low, self.limit)
        return inner * (2 * z - inner), 2 * inner

    def curvature(self, z: np.ndarray, slope: np.ndarray, mu: Any) -> Curvature:
        return Curvature(2.0 * ((self.low < z) & (z < self.limit)))

    def typical_slope(self, z: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return 2 * np.minimum(np.abs(z) + spread, self.limit)

    def recession(self, direction: np.ndarray) -> np.ndarray:
        return 2 * direction * np.where(direction > 0, self.limit, self.low)


class Logistic(Function):
    """`log(1 + exp(z))`."""

    has_unit = True

    def exact(self, z: np.ndarray) -> Local:
        small = np.exp(-np.abs(z))
        return np.maximum(z, 0) + np.log1p(small), np.where(z > 0, 1.0, small) / (1 + small)

    def value(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z)))

    def curvature(self, z: np.ndarray, slope: np.ndarray, mu: Any) -> Curvature:
        return Curvature(slope * (1 - slope))

    def typical_slope(self, z: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return expit(z + spread)

    def recession(self, direction: np.ndarray) -> np.ndarray:
        return np.maximum(direction, 0)


class Exp(Function):
    """`exp(z)`, continued as a line past `LARGEST` so that a trial step cannot overflow."""

    LARGEST = 1e100
    has_unit = True
    _TOP = np.log(LARGEST)

    def exact(self, z: np.ndarray) -> Local:
        slope = np.exp(np.minimum(z, self._TOP))
        return slope * (1 + np.maximum(z - self._TOP, 0)), slope

    def curvature(self, z: np.ndarray, slope: np.ndarray, mu: Any) -> Curvature:
        return Curvature(slope)

    def typical_slope(self, z: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(z + np.minimum(spread, 1), -self._TOP, self._TOP))

    def distance(self, z: np.ndarray) -> Any:
        return 0.0

    def recession(self, direction: np.ndarray) -> np.ndarray:
        return np.where(direction > 0, np.inf, 0.0)


class LogSumExp(Function):
    """`log(sum(exp(z)))` of each group."""

    has_unit = True

    def __init__(self, width: int) -> None:
        self.width = width

    def exact(self, z: np.ndarray) -> Local:
        top = self.recession(z)
        shares = np.exp(self.groups(z) - top[:, None])
        total = np.einsum("ij->i", shares)
        return top + np.log(total), (shares / total[:, None]).ravel()

    def curvature(self, z: np.ndarray, slope: np.ndarray, mu: Any) -> Curvature:
        return Curvature(slope, np.ones(z.size))

    def distance(self, z: np.ndarray) -> Any:
        return 0.0

    def recession(self, direction: np.ndarray) -> np.ndarray:
        return self.groups(direction).max(axis=1)


class QuadraticForm(Function):
    """`z @ hessian @ z / 2`, for a positive semidefinite matrix."""

    is_quadratic = True

    def __init__(self, hessian: ops.Matrix) -> None:
        self.hessian, self.width = hessian, hessian.shape[0]

    def exact(self, z: np.ndarray) -> Local:
        slope = self.hessian @ z
        return 0.5 * self.push(slope, z), slope

    def curvature(self, z: np.ndarray, slope: np.ndarray, mu: Any) -> ops.Matrix:
        return self.hessian

    def typical_slope(self, z: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return np.abs(self.hessian @ z) + self.hessian.diagonal() * spread

    def recession(self, direction: np.ndarray) -> np.ndarray:
        cancelled = np.abs(self.hessian @ direction) <= 1e-9 * (abs(self.hessian) @ abs(direction))
        return np.array([0.0 if cancelled.all() else np.inf])
