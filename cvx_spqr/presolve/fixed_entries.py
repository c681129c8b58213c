"""The entries that bounds and linear constraints fix at whole numbers, and the rows that do so.

Other values are not looked for: once they are put in, their rounding could pass for a conflict.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvx_spqr.modeling.trees import Point, sides
from cvx_spqr.presolve.algebra import Decomposer, NotLinear
from cvx_spqr.presolve.rewrite import ParametersRead
from cvx_spqr.presolve.substitution import bounds_of, is_equality

# Each round reads every row, and a recursion over time would need a round for each period.
_MOST_ROUNDS = 4


class FixedEntries:
    """`is_fixed` and `values` cover the variables one after another, in column-major order.

    A row limits an entry once all its other entries are fixed, so `z == 1` and `y == z` fix `y`.
    """

    def __init__(
        self, variables: list[cp.Variable], constraints: list[cp.Constraint], read: ParametersRead
    ) -> None:
        ends = np.cumsum([variable.size for variable in variables])
        self.places = {v.id: slice(e - v.size, e) for v, e in zip(variables, ends, strict=True)}
        linear = list(_linear(constraints, Decomposer(variables, read)))
        self._constraints = [constraint for constraint, _, _ in linear]
        self._matrix = sp.vstack([sp.csr_array((0, ends[-1])), *(p[1] for p in linear)], "csr")
        self._matrix.eliminate_zeros()
        self._offsets = np.concatenate([[], *(p[2] for p in linear)])
        self._sizes = np.array([constraint.size for constraint in self._constraints], int)
        self._is_equality = np.repeat(list(map(is_equality, self._constraints)), self._sizes) > 0
        # For the lower and the upper limit of each entry: its value, and the row that sets it.
        self._limits = np.hstack(
            [[flat(side, v.shape) for side in bounds_of(v)] for v in variables]
        )
        self._rows = np.full(self._limits.shape, -1)
        self._factors = np.ones(self._limits.shape)
        self.is_fixed, self.values = np.zeros(ends[-1], bool), np.zeros(ends[-1])
        self._rounds: list[np.ndarray] = []
        while len(self._rounds) < _MOST_ROUNDS and (entries := self._newly_fixed()).size:
            self.is_fixed[entries], self.values[entries] = True, self._limits[0, entries]
            self._rounds.append(entries)

    def _newly_fixed(self) -> np.ndarray:
        free = self._matrix.tocoo()
        is_free = ~self.is_fixed[free.col]
        is_lone = is_free & (np.bincount(free.row, is_free)[free.row] == 1)
        rows, entries, factors = free.row[is_lone], free.col[is_lone], free.data[is_lone]
        at = -(self._offsets + self._matrix @ self.values)[rows] / factors
        for side, tighter, sign in ((0, np.maximum, -1), (1, np.minimum, 1)):
            holds = self._is_equality[rows] | (sign * factors > 0)
            tighter.at(self._limits[side], entries[holds], at[holds])
            holds &= at == self._limits[side, entries]
            self._rows[side, entries[holds]] = rows[holds]
            self._factors[side, entries[holds]] = factors[holds]
        low, high = self._limits
        return np.flatnonzero(~self.is_fixed & (low == high) & (low % 1 == 0))

    def fixing(self) -> set[int]:
        """The ids of the constraints on which the fixed values rest."""
        rows = self._rows[:, self.is_fixed]
        owners = np.searchsorted(np.cumsum(self._sizes), rows[rows >= 0], side="right")
        return {self._constraints[owner].id for owner in np.unique(owners)}

    def absorb(self, slopes: np.ndarray, duals: Point) -> None:
        """Cancel the Lagrangian's slopes in fixed entries by the duals of their rows."""
        changes = np.zeros(self._offsets.size)
        for entries in reversed(self._rounds):
            left = (slopes + self._matrix.T @ changes)[entries]
            side = (left < 0).astype(int)
            rows, factors = self._rows[side, entries], self._factors[side, entries]
            changes[rows[rows >= 0]] -= (left / factors)[rows >= 0]
        parts = np.split(changes, np.cumsum(self._sizes))[:-1]
        for constraint, change in zip(self._constraints, parts, strict=True):
            if change.any():
                dual = dual_of(constraint, duals) + change
                duals[constraint.id] = dual.reshape(constraint.shape, order="F")


def flat(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(values, shape).astype(float).ravel(order="F")


def dual_of(constraint: cp.Constraint, duals: Point) -> np.ndarray:
    value = duals.get(constraint.id)
    return np.zeros(constraint.size) if value is None else np.ravel(value, order="F")


def _linear(
    constraints: list[cp.Constraint], decompose: Decomposer
) -> Iterator[tuple[cp.Constraint, sp.csr_array, np.ndarray]]:
    """Those that read `matrix @ variables + offsets <= 0` or `== 0`, with matrix and offsets."""
    for constraint in constraints:
        with contextlib.suppress(NotLinear):
            if parts := sides(constraint):
                found = decompose.compared(*parts[:2], constraint)
                rest = 0.0 if found.rest is None else decompose.constant(found.rest)
                yield constraint, found.jacobian, flat(rest, constraint.shape)
