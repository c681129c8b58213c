"""Moving a vector into the cones, so that a solver's error there shows in its residuals."""

import numpy as np

from cvx_spqr.exact.cones import Cones

# Steps towards the inside of a cone, as shares of the vector's size.
_STEPS = 4.0 ** np.arange(-26, 8)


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

    def pieces(name: str) -> list[np.ndarray]:
        return [v[i : i + height] for i, height in zip(starts[name], heights[name], strict=True)]

    x, y, z = (v[starts["exponential"] + i] for i in range(3))
    verdicts = {
        "second_order": [np.linalg.norm(p[1:]) <= p[0] for p in pieces("second_order")],
        "semidefinite": list(map(_semidefinite, pieces("semidefinite"), cones.semidefinite)),
        "exponential": list(_exponential(x, y, z, dual)),
        "power": list(_power(v[starts["power"][:, None] + range(3)], np.array(cones.power), dual)),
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
