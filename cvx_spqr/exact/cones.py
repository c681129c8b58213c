"""A cone program in Clarabel's form, and the accuracy of a solution to it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

#: HiGHS drops entries up to its `small_matrix_value`, which cannot be set below this.
SMALLEST_ENTRY = 1e-12
_UNIT_MARGIN = 1e4


@dataclass(frozen=True)
class Cones:
    """The cones of the rows, in this order. `power` holds each cone's first exponent."""

    zero: int
    nonneg: int
    second_order: list[int]
    semidefinite: list[int]
    exponential: int
    power: list[float]

    def blocks(self) -> list[tuple[str, np.ndarray]]:
        """The heights of the cones of each kind. Each linear row counts as a cone."""
        heights = {
            "zero": np.ones(self.zero),
            "nonneg": np.ones(self.nonneg),
            "second_order": self.second_order,
            "semidefinite": [order * (order + 1) // 2 for order in self.semidefinite],
            "exponential": np.full(self.exponential, 3),
            "power": np.full(len(self.power), 3),
        }
        return [(name, np.asarray(sizes, dtype=int)) for name, sizes in heights.items()]

    def starts(self) -> dict[str, np.ndarray]:
        """The first row of each cone, by kind."""
        first, starts = 0, {}
        for name, heights in self.blocks():
            starts[name] = first + np.cumsum(heights) - heights
            first += heights.sum()
        return starts

    def inner_point(self) -> np.ndarray:
        """A point inside each cone, and zero for the equalities."""
        parts = [np.zeros(self.zero), np.ones(self.nonneg)]
        parts += [np.eye(1, height)[0] for height in self.second_order]
        parts += [np.eye(order)[np.tril_indices(order)] for order in self.semidefinite]
        parts += [np.tile([-1.0, 1.0, 1.0], self.exponential)]
        parts += [np.tile([1.0, 1.0, 0.0], len(self.power))]
        return np.concatenate(parts)

    def inequalities(self, height: int) -> np.ndarray:
        """Which of the rows are linear inequalities."""
        return (np.arange(height) >= self.zero) & (np.arange(height) < self.linear)

    @property
    def linear(self) -> int:
        return self.zero + self.nonneg


@dataclass(frozen=True)
class ConeProgram:
    """Minimise `x @ P @ x / 2 + c @ x + offset` with `b - A @ x` in the cones."""

    P: sp.csr_array
    c: np.ndarray
    offset: float
    A: sp.csr_array
    b: np.ndarray
    cones: Cones
    integer: np.ndarray
    boolean: np.ndarray

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        dims, c, b = data["dims"], data["c"], data["b"]
        cones = Cones(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, list(dims.p3d))
        P = sp.csr_array(data.get("P", (c.size, c.size)))
        A = sp.csr_array(data["A"])
        if np.isinf(b).any():
            # An infinite bound becomes 0 <= 1, or 0 <= -1 if nothing can meet it.
            A = sp.csr_array(sp.diags_array(1.0 * np.isfinite(b)) @ A)
            b = np.where(np.isinf(b), np.sign(b), b)
        if not all(np.isfinite(part).all() for part in (P.data, c, A.data, b, data["offset"])):
            raise ValueError(
                "The model's constants give NaN or an infinite value once they are combined. "
                "Look for a division by zero, or a constant outside an atom's domain."
            )
        return cls(P, c, data["offset"], A, b, cones, data["integer"], data["boolean"])

    @property
    def integers(self) -> np.ndarray:
        """The columns that must be whole numbers."""
        return np.concatenate([self.integer, self.boolean])

    @property
    def is_linear(self) -> bool:
        return self.cones.linear == self.b.size and not self.P.count_nonzero()

    def objective(self, x: np.ndarray) -> float:
        return float(x @ (self.P @ x / 2 + self.c) + self.offset)

    def without_rounding(self, size: float) -> Self:
        """The program with `0 == 1e-17` as `0 == 0`, where it came from numbers of this size."""
        is_empty = (abs(self.A).sum(axis=1) == 0) & (np.arange(self.b.size) < self.cones.linear)
        is_rounding = np.abs(self.b) <= 1e-14 * max(size, np.abs(self.b).max(initial=0.0))
        return replace(self, b=np.where(is_empty & is_rounding, 0.0, self.b))

    def without_objective(self) -> Self:
        return replace(self, P=sp.csr_array(self.P.shape), c=np.zeros_like(self.c), offset=0.0)

    def _largest_entries(self, columns: np.ndarray) -> np.ndarray:
        """Each row's largest magnitude among some columns."""
        entries, largest = self.A[:, columns].tocoo(), np.zeros(self.b.size)
        np.maximum.at(largest, entries.row, np.abs(entries.data))
        return largest

    def with_integer_rows_lifted(self) -> Self:
        """The same program, with an entry of at least one in each linear row of integers alone.

        An integer cannot change units, so `sum(x) <= 1e9` is balanced into entries of 1e-9,
        which HiGHS reads as zeros.
        """
        largest = self._largest_entries(self.integers)
        is_continuous = ~np.isin(np.arange(self.c.size), self.integers)
        is_lifted = (abs(self.A) @ is_continuous == 0) & (largest > 0) & (largest < 1)
        is_lifted[self.cones.linear :] = False
        factors = 1 / np.where(is_lifted, largest, 1.0)
        return replace(self, A=sp.csr_array(sp.diags_array(factors) @ self.A), b=factors * self.b)

    @property
    def faintest_integers(self) -> float:
        """The least say that the general integers have in any row that reads them."""
        largest = self._largest_entries(self.integer)
        return float(largest[largest > 0].min(initial=np.inf))

    @property
    def _largest_demand(self) -> float:
        is_limit = self.cones.inequalities(self.b.size) & (self.b > 0)
        return float(np.abs(self.b[~is_limit]).max(initial=0.0))

    @property
    def rounding(self) -> float:
        """The least error that a solver can be held to in the rows that the origin misses."""
        return 1e-14 * self._largest_demand

    @property
    def largest_unit(self) -> float:
        """The most that the objective's unit can be, by the numbers as they are written.

        Terms that cancel leave entries of 1e-17, from which a fit can take a unit of 1e17. Any
        optimum would then pass for zero.
        """
        size = max(self._largest_demand, np.abs(self.A.data).max(initial=1.0))
        linear, quadratic = np.abs(self.c).max(), np.abs(self.P.data).max(initial=0.0)
        return _UNIT_MARGIN * float(max(linear * size, quadratic * size**2) or 1.0)

    def phase_one(self) -> Self:
        """Minimise one more variable s, with s times an inner point of the cones added to b.

        A term `s**2 / 2` keeps it from falling without end, and leaves its sign as it is.
        """
        size = self.c.size + 1
        P = sp.csr_array(([1.0], ([size - 1], [size - 1])), (size, size))
        A = sp.hstack([self.A, -self.cones.inner_point()[:, None]], format="csr")
        return replace(self, P=P, c=P.diagonal(), offset=0.0, A=A)
