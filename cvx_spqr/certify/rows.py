"""A long vector that is computed row by row, and every operation that touches all its rows."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvx_spqr.certify.curves import Curve
from cvx_spqr.modeling.trees import Evaluator, dense, product, row_blocks

Scale = Any
"""One number, or one number a row."""


def _pick(scale: Scale, rows: Any) -> Scale:
    return scale[rows] if np.ndim(scale) else scale


@dataclass(frozen=True)
class Linear:
    """`scale * (matrix @ z)`, where z is a short vector expression of any curvature."""

    scale: Scale
    matrix: Any
    z: cp.Expression

    def values(self, evaluate: Evaluator) -> np.ndarray:
        return self.scale * product(self.matrix, dense(evaluate(self.z)).reshape(-1))

    def take(self, rows: Any) -> "Linear":
        return Linear(_pick(self.scale, rows), self.matrix[rows], self.z)

    def coefficients(self) -> Any:
        scale = np.broadcast_to(np.asarray(self.scale, float), self.matrix.shape[:1])
        return sp.diags_array(scale) @ self.matrix

    def expression(self) -> cp.Expression:
        return cp.Constant(self.coefficients()) @ self.z

    def combined(self, mixing: sp.csc_array) -> "Linear":
        """The rows of `mixing @ self`."""
        mixing = sp.csc_array(mixing.multiply(self.scale))
        if sp.issparse(self.matrix):
            return Linear(1.0, mixing @ self.matrix, self.z)
        blocks = (mixing[:, rows] @ self.matrix[rows] for rows in row_blocks(self.matrix))
        return Linear(1.0, sum(blocks), self.z)


@dataclass(frozen=True)
class Curved:
    """`scale * curve(*args)`."""

    scale: Scale
    curve: Curve
    args: tuple["Rows", ...]

    def values(self, evaluate: Evaluator) -> np.ndarray:
        return self.scale * self.curve.value(*(arg.values(evaluate) for arg in self.args))

    def take(self, rows: Any) -> "Curved":
        args = tuple(arg.take(rows) for arg in self.args)
        return Curved(_pick(self.scale, rows), self.curve, args)

    def expression(self) -> cp.Expression:
        return cp.multiply(self.scale, self.curve.build(*(arg.expression() for arg in self.args)))


@dataclass(frozen=True)
class Rows:
    """`offset` plus some terms, each with `size` rows."""

    size: int
    offset: Scale = 0.0
    terms: tuple[Linear | Curved, ...] = ()

    def __add__(self, other: "Rows") -> "Rows":
        """Terms that differ only in scale become one, or a shared part would double each time."""
        terms: dict[tuple[int, int], Linear | Curved] = {}
        for term in self.terms + other.terms:
            one, two = (
                (term.matrix, term.z) if isinstance(term, Linear) else (term.curve, term.args)
            )
            twin = terms.get(key := (id(one), id(two)))
            terms[key] = replace(term, scale=twin.scale + term.scale) if twin else term
        return Rows(self.size, self.offset + other.offset, tuple(terms.values()))

    def times(self, scale: Scale) -> "Rows":
        terms = tuple(replace(term, scale=term.scale * scale) for term in self.terms)
        return Rows(self.size, self.offset * scale, terms)

    def through(self, curve: Curve, *others: "Rows") -> "Rows":
        return Rows(self.size, 0.0, (Curved(1.0, curve, (self, *others)),))

    @property
    def is_linear(self) -> bool:
        return all(isinstance(term, Linear) for term in self.terms)

    def linear_terms(self) -> list[Linear]:
        """The linear terms at every depth."""
        found = []
        for term in self.terms:
            if isinstance(term, Linear):
                found.append(term)
            else:
                found += [inner for arg in term.args for inner in arg.linear_terms()]
        return found

    def values(self, evaluate: Evaluator) -> np.ndarray:
        total = np.zeros(self.size) + self.offset
        for term in self.terms:
            total += term.values(evaluate)
        return total

    def take(self, rows: np.ndarray | slice) -> "Rows":
        size = len(range(self.size)[rows] if isinstance(rows, slice) else rows)
        return Rows(size, _pick(self.offset, rows), tuple(term.take(rows) for term in self.terms))

    def expression(self) -> cp.Expression:
        offset = cp.Constant(np.zeros(self.size) + self.offset)
        return sum((term.expression() for term in self.terms), offset)

    def combined(self, mixing: sp.csc_array) -> "Rows":
        """The rows of `mixing @ self`, for linear rows."""
        offset = mixing @ np.broadcast_to(self.offset, self.size)
        terms = tuple(term.combined(mixing) for term in self.linear_terms())
        return Rows(mixing.shape[0], offset, terms)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """`J.T @ diag(weights) @ J` for linear rows, where J is their terms side by side."""
        terms, used = self.linear_terms(), np.flatnonzero(weights)
        width = sum(term.z.size for term in terms)
        total, step = np.zeros((width, width)), max(1, (1 << 19) // width)
        for start in range(0, used.size, step):
            rows = used[start : start + step]
            parts = [dense(term.take(rows).coefficients()) for term in terms]
            block = np.hstack(parts) * np.sqrt(weights[rows])[:, None]
            total += block.T @ block
        return total
