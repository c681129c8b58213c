"""The capped simplex {q : 0 <= q <= caps, sum(q) = total}, without input checks.

The superquantile is its support function. Caps are one number or one number per scenario.
"""

import numpy as np

Caps = float | np.ndarray

# Masses this close count as equal, so that 10 * (1 - 0.9) is one whole scenario.
_ROUNDING = 8 * np.finfo(float).eps


def tail_caps(n: int, p: float, probabilities: np.ndarray | None) -> Caps:
    """The most weight that each scenario can carry at level `p`."""
    if probabilities is None:
        count = n * (1 - p)
        if abs(count - round(count)) <= _ROUNDING * n:
            count = round(count)
        return 1 / max(count, 1)
    if p == 1:
        return (probabilities > 0).astype(np.float64)
    return np.minimum(probabilities / (1 - p), 1.0)


def threshold(losses: np.ndarray, caps: Caps, total: float = 1.0) -> float:
    """The least loss such that the scenarios strictly above it have caps within `total`."""
    if not isinstance(caps, np.ndarray):
        n = losses.size
        rank = max(n - 1 - int(total / caps + _ROUNDING * n), 0)
        return float(np.partition(losses, rank)[rank])
    possible = caps > 0
    if not possible.all():
        losses, caps = losses[possible], caps[possible]
    room = total + _ROUNDING * caps.sum()
    answer = np.nan
    while losses.size > 256:
        middle = losses.size // 2
        pivot = np.partition(losses, middle)[middle]
        above = losses > pivot
        if caps @ above > room:
            keep = above
        else:
            answer, keep = pivot, losses < pivot
            room -= caps @ ~keep
        losses, caps = losses[keep], caps[keep]
    if losses.size and (room >= 0 or np.isnan(answer)):
        order = np.argsort(-losses)
        fitting = np.searchsorted(np.cumsum(caps[order]), room, side="right")
        answer = losses[order[min(fitting, losses.size - 1)]]
    return float(answer)


def maximiser(losses: np.ndarray, caps: Caps, total: float = 1.0) -> tuple[np.ndarray, float]:
    """The weights that maximise `q @ losses`, and their threshold. Ties share by their caps."""
    level = threshold(losses, caps, total)
    weights = (losses > level) * caps
    remainder = total - weights.sum()
    if remainder > _ROUNDING * total:
        tied = np.flatnonzero(losses == level)
        shares = caps[tied] if isinstance(caps, np.ndarray) else np.ones(tied.size)
        weights[tied] = shares * (remainder / shares.sum())
    return weights, level


def support(losses: np.ndarray, caps: Caps) -> float:
    """The maximum of `q @ losses`, summed from the threshold so that a large offset is harmless."""
    level = threshold(losses, caps, 1.0)
    above = np.flatnonzero(losses > level)
    excess = losses[above] - level
    tail = caps[above] @ excess if isinstance(caps, np.ndarray) else caps * excess.sum()
    return float(level + tail)


def projection(
    losses: np.ndarray,
    centre: Caps,
    slope: Caps,
    caps: Caps,
    total: float = 1.0,
    guess: float | None = None,
) -> tuple[np.ndarray, float]:
    """The weights `clip(centre + slope * (losses - t), 0, caps)` that sum to `total`, and t.

    `guess` is an earlier t. The search is relative to it, which also preserves the digits of
    losses with a large common offset.
    """
    from cvx_spqr.risk.kernels import project  # numba is slow to import

    origin = threshold(losses, caps, total) if guess is None else guess
    weights = np.empty(losses.size)
    return weights, origin + project(losses, centre, slope, caps, total, origin, weights)
