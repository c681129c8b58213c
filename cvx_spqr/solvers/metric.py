"""Positive definite matrices that measure steps and gradients, and precondition."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from cvx_spqr.program import hessian
from cvx_spqr.program import operators as ops
from cvx_spqr.program.function import Curvature
from cvx_spqr.program.jacobians import Jacobians
from cvx_spqr.program.tape import Tape, Trace

# With more variables a dense matrix costs too much, and a diagonal one stands in.
DENSE_LIMIT = 2000
_MOST_RANK = 1000
_MOST_ENTRIES = 12_000_000


def _solved(factor: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The solution for a Cholesky factor. LAPACK's own routine is slower on one vector."""
    return blas.dtrsv(factor, blas.dtrsv(factor, vector, lower=1), lower=1, trans=1)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """The factor of `matrix`, with as little added to its diagonal as rounding requires."""
    diagonal = matrix.diagonal()
    for jitter in (1e-13, 1e-11, 1e-8, 1e-5, 1e-2):
        shifted = matrix.copy()
        shifted.flat[:: diagonal.size + 1] += jitter * diagonal
        factor, failed = lapack.dpotrf(shifted.T, lower=True, overwrite_a=True, clean=False)
        if not failed:
            return factor
    return np.diag(np.sqrt(np.abs(diagonal)))


class Metric:
    """A dense matrix or, for many variables, a diagonal plus the Gram matrix of a few `rows`."""

    def __init__(self, values: np.ndarray, rows: np.ndarray | None = None) -> None:
        self.values, self.rows = values, rows

    @property
    def is_dense(self) -> bool:
        return self.values.ndim == 2

    def plus(self, values: np.ndarray) -> "Metric":
        """This metric plus a diagonal, or plus a matrix if it is dense."""
        if values.ndim == self.values.ndim:
            return Metric(self.values + values, self.rows)
        return Metric(self.values + np.diag(values))

    def times(self, vector: np.ndarray) -> np.ndarray:
        product = ops.apply(self.values, vector)
        return product if self.rows is None else product + self.rows @ vector @ self.rows

    @cached_property
    def _factor(self) -> np.ndarray:
        if self.rows is None:
            return _cholesky(self.values)
        scaled = self.rows / np.sqrt(self.values)
        return _cholesky(scaled @ scaled.T + np.eye(len(scaled)))

    def solve(self, vector: np.ndarray) -> np.ndarray:
        if self.is_dense:
            return _solved(self._factor, vector)
        plain = vector / self.values
        if self.rows is None:
            return plain
        weights = _solved(self._factor, self.rows @ plain)
        return plain - weights @ self.rows / self.values

    def dual_norm(self, gradient: np.ndarray) -> float:
        return float(np.sqrt(abs(gradient @ self.solve(gradient))))


def assemble(
    tape: Tape, trace: Trace | None, local: hessian.Curvatures, held: np.ndarray | None = None
) -> Metric:
    """The Hessian of these curvatures at a trace or, without one, of the direct parts."""
    size = tape.leaves[0].size
    if 0 < size <= DENSE_LIMIT:
        # Sparse rows are cheap, and one cannot stand for another.
        is_sparse = tape.cost <= most_rows(size) * size
        most = _MOST_ENTRIES / size if is_sparse else most_rows(size)
        return Metric(hessian.matrix(tape, trace, local, most, held))
    rest, stiff = dict(local), []
    room = min(_MOST_RANK, _MOST_ENTRIES // (size + 1)) if trace is not None and size else 0
    jacobians = Jacobians(tape, trace)
    # The last nodes are the constraints and tails, whose few curved rows are the stiffest.
    for node, own in reversed(local.items()):
        if not isinstance(own, Curvature) or (own.flat is not None and node.size > 1):
            continue
        curved = own.weights > 0
        if own.flat is None:
            curved &= ~node.input.reads_one(tape.leaves[0])
        rows = np.flatnonzero(curved)
        if 0 < rows.size <= room:
            room -= rows.size
            stiff.append(_root(jacobians.of_input(node, rows), own, rows))
            rest[node] = Curvature(own.weights * ~curved)
    return Metric(hessian.diagonal(tape, trace, rest), np.vstack(stiff) if stiff else None)


def most_rows(size: int) -> float:
    """How many rows of a node are enough for a preconditioner."""
    return min(max(3 * size, min(1e7 / size**2, 2000)), _MOST_ENTRIES / size)


def _root(jacobian: Any, own: Curvature, rows: np.ndarray) -> np.ndarray:
    """Rows whose Gram matrix is the Hessian of one group."""
    scale = np.sqrt(own.weights[rows])
    root = scale[:, None] * (jacobian.toarray() if sp.issparse(jacobian) else jacobian)
    if own.flat is not None and own.flat[rows].any():
        flat = scale * own.flat[rows]
        root -= np.outer(flat, flat @ root / (flat @ flat))
    return root
