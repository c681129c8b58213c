"""Compiled loops of the functions and their Hessians."""

import numpy as np

from cvx_spqr.risk.jit import kernel
from cvx_spqr.risk.kernels import project


@kernel(reorder=True)
def _penalised_gain(
    z: np.ndarray, dual: np.ndarray, centre: np.ndarray, mu: np.ndarray, level: float
) -> float:
    gain = 0.0
    for i in range(z.size):
        step = dual[i] - centre[i]
        gain += dual[i] * (z[i] - level) - 0.5 * mu[i] * step * step
    return gain


@kernel()
def smooth_tails(
    z: np.ndarray,
    anchor: np.ndarray,
    slope: np.ndarray,
    caps: np.ndarray,
    total: float,
    centre: np.ndarray,
    mu: np.ndarray,
    thresholds: np.ndarray,
    dual: np.ndarray,
    values: np.ndarray,
) -> None:
    """Fill each group's dual and smoothed value. `thresholds` are guesses, and are updated."""
    width = caps.size
    for group in range(thresholds.size):
        a, b = group * width, (group + 1) * width
        low = high = z[a]
        for i in range(a, b):
            low, high = min(low, z[i]), max(high, z[i])
        # A guess outside the losses, left by a wild trial step, would cost their digits.
        origin = thresholds[group] if low <= thresholds[group] <= high else high
        shift = project(z[a:b], anchor[a:b], slope[a:b], caps, total, origin, dual[a:b])
        level = min(max(origin + shift, low), high)
        thresholds[group] = level
        gain = _penalised_gain(z[a:b], dual[a:b], centre[a:b], mu[a:b], level)
        values[group] = total * level + gain


@kernel()
def add_sparse_gram(
    gram: np.ndarray,
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add `A.T @ diag(weights) @ A` to `gram`, for A in compressed rows."""
    for row in range(weights.size):
        for i in range(indptr[row], indptr[row + 1]):
            scaled, target = weights[row] * values[i], gram[columns[i]]
            for j in range(indptr[row], indptr[row + 1]):
                target[columns[j]] += scaled * values[j]


@kernel(reorder=True)
def weighted_row_sum(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`weights @ matrix`, without reading the rows of weight zero."""
    total = np.zeros(matrix.shape[1])
    for row in range(weights.size):
        weight = weights[row]
        if weight != 0:
            for column in range(total.size):
                total[column] += weight * matrix[row, column]
    return total


@kernel()
def sparse_row_sum(
    indptr: np.ndarray, columns: np.ndarray, values: np.ndarray, weights: np.ndarray, width: int
) -> np.ndarray:
    """`weights @ matrix` for a CSR matrix, without reading the rows of weight zero."""
    total = np.zeros(width)
    for row in range(weights.size):
        weight = weights[row]
        if weight != 0:
            for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                total[np.uint64(columns[at])] += weight * values[at]
    return total


@kernel()
def share_within_runs(
    z: np.ndarray,
    centre: np.ndarray,
    mu: np.ndarray,
    order: np.ndarray,
    weights: np.ndarray,
    masses: np.ndarray,
    edges: np.ndarray,
) -> np.ndarray:
    """The duals of a smoothed spectral risk. Each run of ranks shares out its own `weights`.

    Differences from the first row of a run keep the digits that the levels themselves would lose.
    """
    dual = np.zeros(z.size)
    for run in range(edges.size - 1):
        first, surplus, mass = z[order[edges[run]]], 0.0, 0.0
        for rank in range(edges[run], edges[run + 1]):
            row = order[rank]
            dual[row] = (z[row] - first) / mu[row] + (centre[row] - weights[rank])
            surplus, mass = surplus + dual[row], mass + masses[rank]
        for rank in range(edges[run], edges[run + 1]):
            row = order[rank]
            dual[row] = weights[rank] + (dual[row] - surplus / mass * masses[rank])
    return dual


@kernel()
def resort(order: np.ndarray, levels: np.ndarray, most_moves: int) -> bool:
    """Mend an order that was right for nearby levels, by insertion. Give up after many moves."""
    ranked = np.empty(order.size)
    for end in range(order.size):
        row, place = order[end], end
        while place and ranked[place - 1] > levels[row]:
            ranked[place], order[place] = ranked[place - 1], order[place - 1]
            place -= 1
        ranked[place], order[place] = levels[row], row
        most_moves -= end - place
        if most_moves < 0:
            return False
    return True
