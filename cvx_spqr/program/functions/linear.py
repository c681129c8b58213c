"""Linear functions that stay nodes: the product with the user's data, and long sums."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvx_spqr.program import kernels
from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.function import Function, Local
from cvx_spqr.program.operators import Matrix, Rows
from cvx_spqr.remote import Remote, byte_limit, local
from cvx_spqr.risk.checks import not_finite
from cvx_spqr.runtime.threads import in_parallel, row_parts

_NO_SLOPE = np.empty(0)
_BLOCK_ENTRIES = 1 << 16  # a converted or squared block stays in the cache
_KERNEL_ENTRIES = 200_000  # a shorter sparse matrix is not worth loading a kernel for


class Total(Function):
    """The sum of `width` entries, with non-negative weights (one number or one an entry)."""

    keeps_sign = True
    is_quadratic = True

    def __init__(self, weights: ops.Entries, width: int) -> None:
        self.row_weights, self.width = weights, width

    def exact(self, z: np.ndarray) -> Local:
        slope = ops.full(self.row_weights, z.size)
        return self.jvp(slope, z), slope

    def typical_slope(self, z: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return ops.full(self.row_weights, z.size)

    def distance(self, z: np.ndarray) -> float:
        return np.inf

    def family(self) -> None:
        return None


class RunningSum(Function):
    """The cumulative sum of each run of `length` entries. It serves for gradients alone."""

    is_rowwise = False

    def __init__(self, length: int) -> None:
        self.length = length

    def exact(self, z: np.ndarray) -> Local:
        return z.reshape(-1, self.length).cumsum(axis=1).ravel(), _NO_SLOPE

    def vjp(self, slope: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        return self.exact(adjoint[::-1])[0][::-1]


class Product(Function):
    """`data @ Z` for an input Z of `columns` columns. The data is never copied whole.

    `source` is the matrix that the user gave, of which `data` may be a few rows.
    """

    is_quadratic = True

    def __init__(self, data: Matrix, columns: int = 1, source: Matrix | None = None) -> None:
        self.data, self.columns = data, columns
        self.source = data if source is None else source

    def output_size(self, input_size: int) -> int:
        return self.data.shape[0] * self.columns

    def exact(self, z: np.ndarray) -> Local:
        product = self.jvp(_NO_SLOPE, z)
        if not np.isfinite(product.sum()) and np.isfinite(z).all():
            self.require_finite()
        return product, _NO_SLOPE

    def typical_slope(self, z: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return _NO_SLOPE

    def distance(self, z: np.ndarray) -> float:
        return np.inf

    def family(self) -> None:
        return None

    def jvp(self, slope: np.ndarray, change: np.ndarray) -> np.ndarray:
        return self._times(change, square=False)

    def vjp(self, slope: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        return self._transposed_times(adjoint, square=False)

    def jvp_squares(self, slope: np.ndarray, change: np.ndarray) -> np.ndarray:
        return self._times(change, square=True)

    def vjp_squares(self, slope: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        return self._transposed_times(adjoint, square=True)

    def jvp_sizes(self, slope: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.sqrt(self.jvp_squares(slope, sizes * sizes))

    def vjp_sizes(self, slope: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.sqrt(self.vjp_squares(slope, sizes * sizes))

    @property
    def _stays_remote(self) -> bool:
        return isinstance(self.data, Remote) and self.data.nbytes > byte_limit("working-set")

    @property
    def _is_plain(self) -> bool:
        data = self.data
        return isinstance(data, np.ndarray) and data.dtype == np.float64 and data.flags.c_contiguous

    @property
    def _is_long_sparse(self) -> bool:
        data = self.data
        is_rows = ops.is_sparse(data) and data.format == "csr" and data.dtype == np.float64
        return is_rows and self.columns == 1 and data.size >= _KERNEL_ENTRIES

    def _shaped(self, vector: np.ndarray) -> np.ndarray:
        return vector if self.columns == 1 else vector.reshape(-1, self.columns)

    def _blocks(self, *, square: bool) -> Iterator[tuple[slice, Matrix]]:
        """The data in float64: whole where that needs no copy, else in small blocks."""
        data = local(self.data)
        height, width = data.shape
        if ops.is_sparse(data):
            yield slice(0, height), ops.squared(data.astype(float, copy=False)) if square else data
        elif data.dtype == np.float64 and not square and (width == 1 or 8 in data.strides):
            yield slice(0, height), data
        else:
            step = max(_BLOCK_ENTRIES // width, 16)
            for start in range(0, height, step):
                rows = slice(start, start + step)
                block = np.array(data[rows], dtype=float)
                yield rows, np.square(block, out=block) if square else block

    def _times(self, vector: np.ndarray, *, square: bool) -> np.ndarray:
        right = self._shaped(vector)
        if self._stays_remote:
            assert isinstance(self.data, Remote)
            return self.data.times(right, square=square, transposed=False).ravel()
        if self.data.shape[1] == 1 and not square and isinstance(self.data, np.ndarray):
            return (self.data * vector).ravel()  # BLAS is slow on one column
        if self._is_plain and not square:
            parts = in_parallel(lambda rows: self.data[rows] @ right, row_parts(self.data))
        else:
            parts = [block @ right for _, block in self._blocks(square=square)]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts)).ravel()

    def _transposed_times(self, vector: np.ndarray, *, square: bool) -> np.ndarray:
        right = self._shaped(vector)
        if self._stays_remote:
            assert isinstance(self.data, Remote)
            return self.data.times(right, square=square, transposed=True).ravel()
        if self._is_long_sparse and not square:
            csr: Any = self.data
            return kernels.sparse_row_sum(csr.indptr, csr.indices, csr.data, vector, csr.shape[1])
        if self._is_plain and not square:

            def part(rows: slice) -> np.ndarray:
                weights = right[rows]
                if weights.ndim == 1 and np.count_nonzero(weights) < 0.7 * weights.size:
                    return kernels.weighted_row_sum(np.asarray(self.data[rows]), weights)
                return (weights.T @ self.data[rows]).T

            return np.ravel(sum(in_parallel(part, row_parts(self.data))))
        return np.ravel(sum(block.T @ right[rows] for rows, block in self._blocks(square=square)))

    def take(self, rows: Rows) -> "Product":
        """The product with some rows of the data."""
        return Product(ops.rows_of(self.data, rows), self.columns, self.source)

    def _rows(self, rows: Rows) -> Matrix:
        return local(ops.rows_of(self.data if self._stays_remote else local(self.data), rows))

    def matrix(self, rows: Rows) -> Matrix:
        """Some rows of the Jacobian."""
        if self.columns == 1:
            return self._rows(rows).astype(float, copy=False)
        data_rows, column = np.divmod(ops.indices(rows), self.columns)
        block = sp.csr_array(self._rows(data_rows), dtype=float)
        places = block.indices * np.int64(self.columns) + np.repeat(column, np.diff(block.indptr))
        shape = (data_rows.size, self.data.shape[1] * self.columns)
        return ops.compact(sp.csr_array((block.data, places, block.indptr), shape=shape))

    def require_finite(self) -> None:
        """Raise ValueError at the first NaN or infinite entry of the user's matrix."""
        name = f"The data matrix of shape {self.source.shape}"
        if isinstance(self.source, Remote):
            if (found := self.source.first_flaw()) is not None:
                raise not_finite(name, *found)
            return
        for rows, block in Product(self.source)._blocks(square=False):
            flawed = np.flatnonzero(~np.isfinite(block @ np.zeros(block.shape[1])))
            if flawed.size:
                row = ops.dense(block[flawed[:1]])[0]
                column = np.argmin(np.isfinite(row))
                raise not_finite(name, row[column], (rows.start + flawed[0], column))
