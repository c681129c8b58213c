"""Functions built on the logarithm. Smoothing their duals extends them past their domains.

Each takes a negative input as zero, and relies on a constraint to exclude it.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import wrightomega

from cvx_spqr.program.functions.function import STEEPEST, Curvature, Dualised, Local
from cvx_spqr.program.functions.roots import bracketed_root, positive_root

_FLATTEST = 1 / STEEPEST
_LOG_STEEPEST = float(np.log(STEEPEST))
_TINY = float(np.finfo(float).tiny)


class _Logarithmic(Dualised):
    """Duals without bounds, which move by their own size as the input moves by its span."""

    def smoothing(self, z: np.ndarray, span: np.ndarray) -> np.ndarray:
        return span / self.typical_slope(z, span)


class NegativeLog(_Logarithmic):
    """`-log(z)`. It stays finite at zero, so that an entry of weight zero can rest there."""

    def exact(self, z: np.ndarray) -> Local:
        return self.value(z), np.where(z > _FLATTEST, -1 / np.maximum(z, _FLATTEST), -STEEPEST)

    def value(self, z: np.ndarray) -> np.ndarray:
        return -np.log(np.maximum(z, _TINY))

    def conjugate(self, dual: np.ndarray) -> np.ndarray:
        return -1 - np.log(-dual)

    def frozen(self, z: np.ndarray, dual: np.ndarray) -> Local:
        # Near z = 1, as in a growth rate, the ones must cancel before the logarithm is added.
        return (dual * z + 1) + np.log(-dual), dual

    def neutral(self, size: int) -> np.ndarray:
        return self.nearest(np.zeros(size))

    def nearest(self, dual: np.ndarray) -> np.ndarray:
        return np.minimum(dual, -_FLATTEST)

    def smoother(self, centre: np.ndarray, mu: np.ndarray) -> Callable[[np.ndarray], Local]:
        def smoothed(z: np.ndarray) -> Local:
            touching = positive_root(z + mu * centre, mu)
            return self.penalised(z, -1 / touching, centre, mu)

        return smoothed

    def curvature(self, z: np.ndarray, slope: np.ndarray, mu: np.ndarray | None) -> Curvature:
        return Curvature(1 / (slope**-2 + (0.0 if mu is None else mu)))

    def typical_slope(self, z: np.ndarray, spread: np.ndarray) -> np.ndarray:
        # The secant, since the tangent near zero would dwarf the function.
        size = np.where(z > 0, np.maximum(z, 1e-3 * spread), spread)
        return np.log1p(spread / size) / spread

    def margin(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(z, 0)


class NegativeEntropy(_Logarithmic):
    """`z * log(z)`."""

    has_unit = True

    def exact(self, z: np.ndarray) -> Local:
        logarithm = np.log(np.maximum(z, _FLATTEST))
        return np.maximum(z, 0) * logarithm, 1 + logarithm

    def conjugate(self, dual: np.ndarray) -> np.ndarray:
        return np.exp(dual - 1)

    def neutral(self, size: int) -> np.ndarray:
        return np.zeros(size)

    def nearest(self, dual: np.ndarray) -> np.ndarray:
        return dual

    def smoother(self, centre: np.ndarray, mu: np.ndarray) -> Callable[[np.ndarray], Local]:
        log_mu = np.log(mu)

        def smoothed(z: np.ndarray) -> Local:
            # Solve y + exp(y - 1) / mu = target. Each form of y keeps its digits on one side.
            target = centre + z / mu
            omega = wrightomega(target - 1 - log_mu)
            dual = np.where(omega > 1, 1 + log_mu + np.log(np.maximum(omega, 1)), target - omega)
            return self.penalised(z, dual, centre, mu)

        return smoothed

    def curvature(self, z: np.ndarray, slope: np.ndarray, mu: np.ndarray | None) -> Curvature:
        return Curvature(1 / (np.exp(slope - 1) + (0.0 if mu is None else mu)))

    def typical_slope(self, z: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return 1 + np.abs(np.log(np.maximum(z, 0) + spread))

    def margin(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(z, 0)


class RelativeEntropy(Dualised):
    """`x * log(x / y)` of each pair (x, y). Its duals (a, b) have `b <= -exp(a - 1)`."""

    width = 2

    def exact(self, z: np.ndarray) -> Local:
        x, y = np.maximum(self.groups(z).T, _TINY)
        logarithm = np.log(x) - np.log(y)
        bounded = np.clip(logarithm, -_LOG_STEEPEST, _LOG_STEEPEST)
        return np.maximum(z[::2], 0) * logarithm, _pairs(1 + bounded, -np.exp(bounded))

    def neutral(self, size: int) -> np.ndarray:
        return np.tile([1.0, -1.0], size // 2)

    def smoothing(self, z: np.ndarray, span: np.ndarray) -> np.ndarray:
        # The slope in y is x / y. Taken at an x of zero, it would keep that dual from moving.
        return _pairs(span[::2], span[1::2] ** 2 / span[::2])

    def smoother(self, centre: np.ndarray, mu: np.ndarray) -> Callable[[np.ndarray], Local]:
        stiffness = mu[1::2] / mu[::2]

        def smoothed(z: np.ndarray) -> Local:
            a, b = self.groups(centre + z / mu).T

            def along_boundary(first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                ratio = np.exp(first - 1)
                strength = stiffness * ratio
                return first - a + strength * (ratio + b), 1 + strength * (2 * ratio + b)

            highest = np.minimum(a, _LOG_STEEPEST)
            lowest = np.where(b <= -np.exp(highest - 1), highest, highest - 3 * _LOG_STEEPEST)
            first = bracketed_root(along_boundary, lowest, highest, centre[::2])
            return self.penalised(z, _pairs(first, np.minimum(b, -np.exp(first - 1))), centre, mu)

        return smoothed

    def curvature(self, z: np.ndarray, slope: np.ndarray, mu: np.ndarray | None) -> Curvature:
        ratio = np.exp(slope[::2] - 1)
        inside = np.repeat(slope[1::2] < -ratio * (1 + 1e-12), 2)
        mu = np.full(z.size, _FLATTEST) if mu is None else mu
        # On the boundary the Hessian has rank one, since the function is linear along a ray.
        curvature = 2 / (np.maximum(z[::2], 0) + mu[::2] + mu[1::2] * ratio * ratio)
        weights = np.where(inside, 1 / mu, _pairs(curvature, curvature * ratio * ratio))
        return Curvature(weights, _pairs(ratio, np.ones(ratio.size)) * ~inside)

    def typical_slope(self, z: np.ndarray, spread: np.ndarray) -> np.ndarray:
        x, y = self.groups(np.maximum(z, 0) + spread).T
        return _pairs(1 + np.abs(np.log(x / y)), x / y)


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.column_stack([first, second]).ravel()


class NegativeGeoMean(_Logarithmic):
    """`-prod(z ** powers)` of each group, for positive powers that sum to 1.

    Its duals are the negative y with `prod((-y / powers) ** powers) >= 1`.
    """

    def __init__(self, powers: np.ndarray) -> None:
        self.powers, self.width = powers, powers.size

    def _log_mean(self, groups: np.ndarray) -> np.ndarray:
        return np.log(groups) @ self.powers

    def _tangent(self, groups: np.ndarray) -> np.ndarray:
        """The slope at a positive point."""
        return (-np.exp(self._log_mean(groups))[:, None] * self.powers / groups).ravel()

    def exact(self, z: np.ndarray) -> Local:
        groups = self.groups(np.maximum(z, 0))
        with np.errstate(divide="ignore"):
            value = -np.exp(self._log_mean(groups))
        shares = groups / np.maximum(groups.max(axis=1, keepdims=True), _TINY)
        return value, self._tangent(np.maximum(shares, _FLATTEST))

    def neutral(self, size: int) -> np.ndarray:
        return -np.tile(self.powers, size // self.width)

    def smoother(self, centre: np.ndarray, mu: np.ndarray) -> Callable[[np.ndarray], Local]:
        powers, give = self.powers, self.powers / self.groups(mu)

        def smoothed(z: np.ndarray) -> Local:
            target = -self.groups(centre + z / mu)

            def on_boundary(log_price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                repulsion = np.exp(log_price)[:, None] * give
                sizes = positive_root(target, repulsion)
                return self._log_mean(sizes / powers), repulsion / (
                    sizes * sizes + repulsion
                ) @ powers

            # The boundary's multiplier is the mean itself, and is zero for a target inside.
            guess = np.log(np.maximum(-self.jvp(centre, z), _TINY))
            limit = np.full(guess.size, _LOG_STEEPEST)
            price = np.exp(bracketed_root(on_boundary, -limit, limit, guess))
            sizes = positive_root(target, price[:, None] * give)
            sizes /= np.exp(np.minimum(self._log_mean(sizes / powers), 0))[:, None]
            return self.penalised(z, -sizes.ravel(), centre, mu)

        return smoothed

    def curvature(self, z: np.ndarray, slope: np.ndarray, mu: np.ndarray | None) -> Curvature:
        point = self.powers / -self.groups(slope)
        on_boundary = (self._log_mean(point) > -1e-9)[:, None]
        mean = np.maximum(-self.jvp(slope, z), 0)[:, None] * on_boundary
        flatness = (mean * point * point / self.powers).ravel()
        weights = 1 / (flatness + (_FLATTEST if mu is None else mu))
        return Curvature(weights, (point * on_boundary).ravel())

    def typical_slope(self, z: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return -self._tangent(self.groups(np.maximum(z, 0) + spread))
