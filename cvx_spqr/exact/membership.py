"""Moving a vector into the cones, so that a solver's error there shows in its residuals."""

import numpy as np

from cvx_spqr.exact.cones import Cones

# Steps towards the inside of a cone, as shares of the vector's size.
_STEPS = 4.0 ** np.arange(-26, 8)


def _second_order(v: np.ndarray, starts: np.ndarray, heights: np.ndarray) -> np.ndarray:
    if not starts.size:
        return np.zeros(0, bool)
    squares = v[: starts[-1] + heights[-1]] ** 2
    squares[starts] = 0.0
    return np.sqrt(np.add.reduceat(squares, starts)) <= v[starts]


def _semidefinite(triangle: np.ndarray, order: int) -> bool:
    rows, columns = np.tril_indices(order)
    matrix = np.zeros((order, order))
    matrix[rows, columns] = np.where(rows == columns, triangle, triangle / np.sqrt(2))
    return bool(np.linalg.eigvalsh(matrix)[0] >= 0)


def _exponential(x: np.ndarray, y: np.ndarray, z: np.ndarray, dual: bool) -> np.ndarray:
    x, y = (x - y, -x) if dual else (x, y)
    return (y > 0) & (y * np.exp(x / y) <= z)


def _power(v: np.ndarray, alpha: np.ndarray, dual: bool) -> np.ndarray:
    """Each row of `v` is the vector of one cone."""
    exponents = np.column_stack([alpha, 1 - alpha])
    bases = v[:, :2] / exponents if dual else v[:, :2]
    return (bases >= 0).all(axis=1) & (np.prod(np.abs(bases) ** exponents, axis=1) >= abs(v[:, 2]))


def _holds(cones: Cones, v: np.ndarray, dual: bool) -> np.ndarray:
    """For each row after the linear ones, whether its cone holds the vector."""
    starts, heights = cones.starts(), dict(cones.blocks())
    ends = starts["semidefinite"] + heights["semidefinite"]
    triangles = [v[start:end] for start, end in zip(starts["semidefinite"], ends, strict=True)]
    x, y, z = (v[starts["exponential"] + i] for i in range(3))
    verdicts = {
        "second_order": _second_order(v, starts["second_order"], heights["second_order"]),
        "semidefinite": list(map(_semidefinite, triangles, cones.semidefinite)),
        "exponential": _exponential(x, y, z, dual),
        "power": _power(v[starts["power"][:, None] + range(3)], np.array(cones.power), dual),
    }
    return np.concatenate([np.repeat(np.array(f, bool), heights[n]) for n, f in verdicts.items()])


def into_cones(cones: Cones, v: np.ndarray, *, dual: bool) -> np.ndarray:
    """A vector nearby that lies in the cones, or in their duals."""
    moved, conic = v.copy(), slice(cones.linear, None)
    moved[cones.zero : cones.linear] = np.maximum(v[cones.zero : cones.linear], 0)
    if not dual:
        moved[: cones.zero] = 0
    if cones.linear == v.size or not np.isfinite(v).all():
        return moved
    # The inner point lies inside each dual cone too.
    inward = cones.inner_point()[conic] * max(np.abs(v[conic]).max(), 1.0)
    for step in _STEPS:
        if (holds := _holds(cones, moved, dual)).all():
            break
        moved[conic] = np.where(holds, moved[conic], v[conic] + step * inward)
    return moved


def price_of_entering(cones: Cones, slack: np.ndarray, z: np.ndarray) -> float:
    """What the duals `z` say that moving the slacks into their cones would cost."""
    costs = z * (into_cones(cones, slack, dual=False) - slack)
    return float(np.abs(costs[: cones.linear]).sum() + abs(costs[cones.linear :].sum()))
