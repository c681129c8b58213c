"""A sum of Kronecker products, one for each row of data, factored in single precision."""

import itertools
from functools import cached_property

import numpy as np

from cvx_spqr.linalg.definite import Definite
from cvx_spqr.linalg.dense import Cholesky
from cvx_spqr.runtime.threads import in_parallel

# A variable that gets less than this share of its diagonal from the data is solved by itself.
_LEAST_SHARE = 0.1
# A pair of blocks is coupled by the rows that hold this share of its weight, and by no more rows.
_MASS, _MOST_ROWS = 0.98, 2000
# Rounding in a Gram matrix of single precision is about this share of its diagonal.
_SHIFT = 1e-5


class Coupled(Definite):
    """A diagonal plus the sum over the rows of `kron(curvatures[i], outer(data[i], data[i]))`.

    Each row of `places` lists the variables of one block, with one for each column of the data.
    """

    def __init__(
        self, diagonal: np.ndarray, data: np.ndarray, curvatures: np.ndarray, places: np.ndarray
    ) -> None:
        self._diagonal, self._data = diagonal, data
        self._curvatures, self._places = curvatures, places

    def plus(self, values: np.ndarray) -> "Coupled":
        return Coupled(self._diagonal + values, self._data, self._curvatures, self._places)

    @cached_property
    def _factor(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, Cholesky | None]:
        """The whole diagonal, the variables that are solved together, their units and factor."""
        data, places, diagonal = self._data, self._places, self._diagonal.copy()
        from_data = np.einsum("iaa->ai", self._curvatures) @ (data * data)
        is_kept = from_data > _LEAST_SHARE * diagonal[places]
        diagonal[places] += from_data
        together = places[is_kept]
        # Entries of about one stay within the range of single precision.
        sizes, top = np.abs(data).max(axis=0), self._curvatures.max()
        units = np.broadcast_to(sizes * np.sqrt(top), places.shape)[is_kept]
        if not together.size:
            return diagonal, together, units, None
        scaled = (data / np.where(sizes > 0, sizes, 1.0)).astype(np.float32)
        matrix = _upper_triangle(scaled, self._curvatures / top, is_kept)
        matrix.flat[:: together.size + 1] += self._diagonal[together] / units**2
        return diagonal, together, units, Cholesky(matrix, _SHIFT)

    def solve(self, vector: np.ndarray) -> np.ndarray:
        diagonal, together, units, factor = self._factor
        result, part = vector / diagonal, vector[together] / units
        if factor and (size := np.abs(part).max()):
            result[together] = factor.solve((part / size).astype(np.float32)) * (size / units)
        return result


def _upper_triangle(data: np.ndarray, curvatures: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """The blocks on and above the diagonal, in the variables that are kept."""
    ends = np.cumsum([0, *is_kept.sum(axis=1)])
    matrix, own = np.zeros((ends[-1],) * 2, np.float32), np.einsum("iaa->ai", curvatures).copy()

    def fill(a: int, b: int, weights: np.ndarray, rows: np.ndarray) -> None:
        picked = data[rows]
        left = picked[:, is_kept[a]] * weights[rows, None].astype(np.float32)
        matrix[ends[a] : ends[a + 1], ends[b] : ends[b + 1]] = left.T @ picked[:, is_kept[b]]

    def couple(pair: tuple[int, int]) -> np.ndarray:
        weights = curvatures[:, pair[0], pair[1]]
        left_out = np.abs(weights)
        order = np.argsort(-left_out)
        masses = np.cumsum(left_out[order])
        rows = order[: min(np.searchsorted(masses, _MASS * masses[-1]) + 1, _MOST_ROWS)]
        fill(*pair, weights, rows)
        left_out[rows] = 0.0
        return left_out

    pairs = list(itertools.combinations(range(len(own)), 2))
    for (a, b), left_out in zip(pairs, in_parallel(couple, pairs), strict=True):
        own[[a, b]] += left_out  # which keeps the matrix definite
    in_parallel(
        lambda a: fill(a, a, own[a], np.flatnonzero(own[a] > _SHIFT * own[a].mean())),
        range(len(own)),
    )
    return matrix
