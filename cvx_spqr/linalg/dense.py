"""Dense factorisations."""

import contextlib
import functools
import operator
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack

from cvx_spqr.runtime.threads import all_cores, in_parallel, row_parts

# Shares of the diagonal that are added to it in turn, until rounding leaves a matrix definite.
_SHIFTS = (1e-15, 1e-13, 1e-11, 1e-8, 1e-5, 1e-2)
# From this many rows on, a factorisation is worth threads.
_LARGE = 1500


class LinearSolver(Protocol):
    """A factored symmetric matrix."""

    def solve(self, vector: np.ndarray) -> np.ndarray: ...


def gram(rows: np.ndarray) -> np.ndarray:
    """`rows.T @ rows`, on two cores if that pays."""
    parts = row_parts(rows, rows.shape[1] / 25)
    return functools.reduce(operator.iadd, in_parallel(lambda p: rows[p].T @ rows[p], parts))


class Cholesky:
    """The factor of a positive semidefinite matrix, of which only the upper triangle is read."""

    def __init__(self, matrix: np.ndarray, least_shift: float = 0.0) -> None:
        diagonal, is_single = matrix.diagonal(), matrix.dtype == np.float32
        potrf, self._trsv = (
            (lapack.spotrf, blas.strsv) if is_single else (lapack.dpotrf, blas.dtrsv)
        )
        for shift in (shift for shift in _SHIFTS if shift >= least_shift):
            shifted = matrix.copy()
            shifted.flat[:: diagonal.size + 1] += shift * diagonal
            with all_cores() if diagonal.size >= _LARGE else contextlib.nullcontext():
                self.lower, failed = potrf(shifted.T, lower=1, overwrite_a=1, clean=0)
            if not failed:
                return
        self.lower = np.diag(np.sqrt(np.abs(diagonal)))

    def forward(self, vector: np.ndarray) -> np.ndarray:
        return self._trsv(self.lower, vector, lower=1)

    def backward(self, vector: np.ndarray) -> np.ndarray:
        return self._trsv(self.lower, vector, lower=1, trans=1)

    def solve(self, vector: np.ndarray) -> np.ndarray:
        # LAPACK's own routine is slower on one vector.
        return self.backward(self.forward(vector))


class SaddlePoint:
    """The factors of `[[H, B], [B.T, -W]]`, where H has `split` rows and both are definite.

    Only the upper triangle is read.
    """

    def __init__(self, matrix: np.ndarray, split: int) -> None:
        self._split = split
        self._first = Cholesky(matrix[:split, :split])
        self._second: Cholesky | None = None
        if split < len(matrix):
            self._coupling = blas.dtrsm(1.0, self._first.lower, matrix[:split, split:], lower=1)
            self._second = Cholesky(self._coupling.T @ self._coupling - matrix[split:, split:])

    def solve(self, vector: np.ndarray) -> np.ndarray:
        if self._second is None:
            return self._first.solve(vector)
        half = self._first.forward(vector[: self._split])
        second = self._second.solve(half @ self._coupling - vector[self._split :])
        return np.concatenate([self._first.backward(half - self._coupling @ second), second])
