"""The compiled search for the threshold of the smoothed tail weights."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from cvx_spqr.risk.jit import kernel

Entries = float | np.ndarray

_MAX_STEPS = 400


def _at(values: Any, i: int) -> float:
    """Entry `i` of an array, or the one number that stands for every entry."""
    return values[i] if isinstance(values, np.ndarray) else values


@overload(_at)
def _compiled_at(values, i) -> Callable[[Any, int], float]:  # type: ignore[no-untyped-def]
    # numba requires these parameters to match the lambdas', annotations included.
    if isinstance(values, types.Array):
        return lambda values, i: values[i]
    return lambda values, i: values


@kernel(reorder=True)
def _mass(
    excess: np.ndarray, centre: Entries, slope: Entries, caps: Entries, shift: float
) -> tuple[float, float]:
    """The total weight at this shift of the threshold, and the rate at which it falls."""
    mass = rate = 0.0
    for i in range(excess.size):
        cap, steepness = _at(caps, i), _at(slope, i)
        weight = _at(centre, i) + steepness * (excess[i] - shift)
        mass += min(max(weight, 0.0), cap)
        rate += steepness if (weight > 0.0) & (weight < cap) else 0.0
    return mass, rate


@kernel()
def project(
    losses: np.ndarray,
    centre: Entries,
    slope: Entries,
    caps: Entries,
    total: float,
    origin: float,
    out: np.ndarray,
) -> float:
    """Write the weights into `out` and return the threshold less `origin`.

    Newton's method on a piecewise-linear function, kept inside a bracket by bisection.
    """
    for i in range(losses.size):
        out[i] = losses[i] - origin
    shift, low, high = 0.0, -np.inf, np.inf
    stride, previous = 0.0, np.inf
    for _ in range(_MAX_STEPS):
        mass, rate = _mass(out, centre, slope, caps, shift)
        surplus = mass - total
        if not abs(surplus) > 1e-14 * total:
            break
        if surplus > 0:
            low = shift
        else:
            high = shift
        trial = shift + surplus / rate
        if trial == shift or (abs(surplus) >= previous and abs(surplus) < 1e-11 * total):
            break  # the rest is rounding in the sum
        if np.isinf(high - low):
            if rate == 0:
                if stride == 0:
                    stride = _least_width(slope, caps, out.size)
                stride *= 8
                trial = shift + (stride if surplus > 0 else -stride)
                if np.isinf(trial) or (surplus < 0 and -surplus < 1e-11 * total):
                    break  # every weight is at its cap
        elif not low < trial < high or abs(surplus) > 0.7 * previous:
            trial = 0.5 * (low + high)
            if not low < trial < high:
                break
        shift, previous = trial, abs(surplus)
    for i in range(out.size):
        weight = _at(centre, i) + _at(slope, i) * (out[i] - shift)
        out[i] = min(max(weight, 0.0), _at(caps, i))
    return shift


@kernel()
def _least_width(slope: Entries, caps: Entries, n: int) -> float:
    """The shortest range of losses over which one weight goes from zero to its cap."""
    width = np.inf
    for i in range(n):
        if _at(caps, i) > 0:
            width = min(width, _at(caps, i) / _at(slope, i))
    return width
