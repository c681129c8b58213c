"""A quasi-definite matrix, factored as a sparse interior and a dense border.

With the interior as `L S L.T`, for signs S, and its coupling C to the border, `Y = L^-1 C`.
The Schur complement of the border loses `Y.T S Y`, which is one BLAS call for dense data.
"""

from typing import NamedTuple

import numpy as np

from cvx_spqr.linalg.dense import SaddlePoint, gram
from cvx_spqr.linalg.ordering import Graph, Structure, analyse
from cvx_spqr.linalg.symmetric import SymmetricMatrix
from cvx_spqr.risk.jit import kernel

# A solve reads each number a few times, which takes as long as this many multiplications in BLAS.
_READING_COST = 30


class TooCostly(Exception):
    """No way to factor the matrix was found within the limit."""


class _Factors(NamedTuple):
    """L by columns, with the inverse of its diagonal apart, and Y.

    `slots` gives each interior node's row in `y_dense`, or -1.
    """

    signs: np.ndarray
    inverse_roots: np.ndarray
    l_rows: np.ndarray
    l_values: np.ndarray
    y_sparse: np.ndarray
    slots: np.ndarray
    y_dense: np.ndarray


@kernel(reorder=True)
def _eliminate(
    graph: Graph,
    structure: Structure,
    factors: _Factors,
    values: np.ndarray,
    diagonal: np.ndarray,
    coupling: np.ndarray,
    schur: np.ndarray,
) -> None:
    """Fill the factors row by row, and add the border's own entries to half of `schur`."""
    order, place, row_starts, row_columns, column_starts, y_starts, y_columns, _ = structure
    starts, neighbours, entries = graph
    signs, inverse_roots, l_rows, l_values, y_sparse, slots, y_dense = factors
    interior, border = slots.size, len(schur)
    work, ends = np.zeros(order.size), column_starts.copy()
    pushed = work[interior:]
    for row in range(interior):
        for link in range(starts[order[row]], starts[order[row] + 1]):
            column = place[neighbours[link]]
            if column < row or column >= interior:
                work[column] += values[entries[link]]
        pivot = size = signs[row] * diagonal[order[row]]
        for index in range(row_starts[row], row_starts[row + 1]):
            column = row_columns[index]
            solved, work[column] = work[column] * inverse_roots[column], 0.0
            for below in range(column_starts[column], ends[column]):
                work[l_rows[below]] -= l_values[below] * solved
            entry = signs[column] * solved
            l_rows[ends[column]], l_values[ends[column]] = row, entry
            ends[column] += 1
            pivot -= signs[row] * entry * solved
            size += solved * solved
            for at in range(y_starts[column], y_starts[column + 1]):
                pushed[y_columns[at]] -= entry * y_sparse[at]
            if slots[column] >= 0:
                for at in range(border):
                    pushed[at] -= entry * y_dense[slots[column], at]
        # A pivot that has cancelled down to rounding may have either sign.
        factor = inverse_roots[row] = 1 / np.sqrt(max(pivot, 1e-15 * size))
        if slots[row] >= 0:
            for at in range(border):
                y_dense[slots[row], at] = factor * (coupling[slots[row], at] + pushed[at])
                pushed[at] = 0.0
        for at in range(y_starts[row], y_starts[row + 1]):
            y_sparse[at], pushed[y_columns[at]] = factor * pushed[y_columns[at]], 0.0
    for row in range(border):
        node = order[interior + row]
        schur[row, row] += diagonal[node]
        for link in range(starts[node], starts[node + 1]):
            column = place[neighbours[link]] - interior
            if column > row:
                schur[row, column] += values[entries[link]]


@kernel()
def _subtract_sparse_gram(
    structure: Structure,
    factors: _Factors,
    entries: np.ndarray,
    rows: np.ndarray,
    schur: np.ndarray,
) -> None:
    """The upper triangle. Y's entries come by columns, so a row of `schur` stays in the cache."""
    starts, columns, values = structure.y_starts, structure.y_columns, factors.y_sparse
    for index in range(entries.size):
        entry, row = entries[index], rows[index]
        target, factor = schur[columns[entry]], factors.signs[row] * values[entry]
        for other in range(np.uint64(entry), np.uint64(starts[row + 1])):
            target[np.uint32(columns[other])] -= factor * values[other]


@kernel(reorder=True)
def _forward(structure: Structure, factors: _Factors, vector: np.ndarray) -> np.ndarray:
    """The vector in the order of elimination, with the interior solved and taken off the border."""
    order, _, _, _, starts, y_starts, y_columns, _ = structure
    signs, inverse_roots, l_rows, l_values, y_sparse, slots, y_dense = factors
    work, interior = np.empty(vector.size), slots.size
    for row in range(vector.size):
        work[row] = vector[order[row]]
    border, weights = work[interior:], np.empty(len(y_dense))
    for row in range(interior):
        solved = work[row] = work[row] * inverse_roots[row]
        for below in range(starts[row], starts[row + 1]):
            work[l_rows[below]] -= l_values[below] * solved
        for at in range(y_starts[row], y_starts[row + 1]):
            border[y_columns[at]] -= signs[row] * solved * y_sparse[at]
        if slots[row] >= 0:
            weights[slots[row]] = signs[row] * solved
    if y_dense.size:
        taken = weights @ y_dense
        for at in range(border.size):
            border[at] -= taken[at]
    return work


@kernel()
def _backward(structure: Structure, factors: _Factors, work: np.ndarray) -> np.ndarray:
    """The solution in the nodes' own order, once the border of `work` is solved."""
    order, _, _, _, starts, y_starts, y_columns, _ = structure
    signs, inverse_roots, l_rows, l_values, y_sparse, slots, y_dense = factors
    interior, result = slots.size, np.empty(work.size)
    border = work[interior:]
    dense = y_dense @ border if y_dense.size else np.zeros(len(y_dense))
    for row in range(interior - 1, -1, -1):
        total = work[row] - (dense[slots[row]] if slots[row] >= 0 else 0.0)
        for at in range(y_starts[row], y_starts[row + 1]):
            total -= y_sparse[at] * border[y_columns[at]]
        total *= signs[row]
        for below in range(starts[row], starts[row + 1]):
            total -= l_values[below] * work[l_rows[below]]
        work[row] = total * inverse_roots[row]
    for row in range(work.size):
        result[order[row]] = work[row]
    return result


@kernel(reorder=True)
def _product(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    dense_nodes: np.ndarray,
    border_nodes: np.ndarray,
    coupling: np.ndarray,
    vector: np.ndarray,
) -> np.ndarray:
    """The entries and the coupling times a vector. The coupling is read once, for both sides."""
    result = np.zeros(vector.size)
    for entry in range(values.size):
        result[rows[entry]] += values[entry] * vector[columns[entry]]
        result[columns[entry]] += values[entry] * vector[rows[entry]]
    given, sums = np.empty(border_nodes.size), np.zeros(border_nodes.size)
    for at in range(given.size):
        given[at] = vector[border_nodes[at]]
    for slot in range(dense_nodes.size):
        total, own, dense = 0.0, vector[dense_nodes[slot]], coupling[slot]
        for at in range(given.size):
            total += dense[at] * given[at]
            sums[at] += dense[at] * own
        result[dense_nodes[slot]] += total
    for at in range(given.size):
        result[border_nodes[at]] += sums[at]
    return result


def _add(target: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    """Add a block to some rows and columns. Slices are far faster, and the usual case."""
    first, second = (
        slice(at[0], at[-1] + 1) if (np.diff(at) == 1).all() else at for at in (rows, columns)
    )
    are_lists = isinstance(first, np.ndarray) and isinstance(second, np.ndarray)
    target[np.ix_(rows, columns) if are_lists else (first, second)] += values


def _by_column(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """Sort each row of Y, and list its entries column by column, with their rows."""
    starts, width = structure.y_starts, structure.order.size
    rows, columns = np.repeat(np.arange(starts.size - 1), np.diff(starts)), structure.y_columns
    columns[: rows.size] = np.sort(rows * width + columns[: rows.size]) % width
    entries = np.argsort(columns[: rows.size], kind="stable")
    return entries.astype(np.uint32), rows[entries].astype(np.uint32)


class BorderedLdl:
    """Solves with a matrix plus any diagonal that makes it quasi-definite with these `signs`.

    `has_pivot` marks the nodes whose diagonal is more than regularisation. `values` may be
    changed between factorisations.
    """

    def __init__(
        self, matrix: SymmetricMatrix, signs: np.ndarray, has_pivot: np.ndarray, limit: float
    ) -> None:
        self._graph, structure, cost = analyse(matrix, signs, has_pivot, limit)
        if structure is None:
            raise TooCostly
        self._structure, self._entries = structure, (matrix.rows, matrix.columns)
        self.values = matrix.values
        interior, order = structure.is_dense.size, structure.order
        self._border = order[interior:]
        inner_signs, border_signs = signs[order[:interior]], signs[self._border]
        self._sign = border_signs[0] if border_signs.size else 1.0
        self._split = int(np.count_nonzero(border_signs == self._sign))
        sides = [np.flatnonzero(structure.is_dense & (inner_signs == sign)) for sign in (-1, 1)]
        dense, self._negative = np.concatenate(sides), sides[0].size
        self._dense_nodes, slots = order[dense], np.full(interior, -1)
        slots[dense] = np.arange(dense.size)
        self._coupling = np.zeros((dense.size, self._border.size))
        self._corner: np.ndarray | None = None
        for block in matrix.blocks:
            self._place(structure.place[block.rows], structure.place[block.columns], block, slots)
        self._by_column = _by_column(structure)
        filled = structure.column_starts[-1]
        read = self._coupling.size + self._border.size**2 + 10 * (matrix.values.size + order.size)
        self.solves_per_factor = cost / (_READING_COST * max(read, 1))
        self._factors = _Factors(
            inner_signs,
            np.empty(interior),
            np.empty(filled, np.int32),
            np.empty(filled),
            np.empty(structure.y_starts[-1]),
            slots,
            np.empty_like(self._coupling),
        )

    def _place(
        self, rows: np.ndarray, columns: np.ndarray, block: tuple, slots: np.ndarray
    ) -> None:
        """Add a block to the coupling, and to the corner where both its sides are in the border."""
        interior, values = slots.size, block[2]
        if columns.min() < interior:
            rows, columns, values = columns, rows, values.T
        inside, columns = rows < interior, columns - interior
        if inside.any():
            _add(
                self._coupling,
                slots[rows[inside]],
                columns,
                values if inside.all() else values[inside],
            )
        if not inside.all():
            if self._corner is None:
                self._corner = np.zeros((self._border.size,) * 2)
            _add(self._corner, rows[~inside] - interior, columns, values[~inside])
            _add(self._corner, columns, rows[~inside] - interior, values[~inside].T)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The product with the matrix alone, without a diagonal."""
        dense = self._dense_nodes, self._border, self._coupling
        result = _product(*self._entries, self.values, *dense, vector)
        if self._corner is not None:
            result[self._border] += self._corner @ vector[self._border]
        return result

    def factor(self, diagonal: np.ndarray) -> None:
        size, factors = self._border.size, self._factors
        self._schur: SaddlePoint | None = None  # two factors of a wide border are not held at once
        schur = np.zeros((size, size)) if self._corner is None else self._corner.copy()
        matrix = self.values, diagonal, self._coupling
        _eliminate(self._graph, self._structure, factors, *matrix, schur)
        _subtract_sparse_gram(self._structure, factors, *self._by_column, schur)
        if self._negative:
            schur += gram(factors.y_dense[: self._negative])
        if self._negative < len(factors.y_dense):
            schur -= gram(factors.y_dense[self._negative :])
        if size:
            self._schur = SaddlePoint(
                schur if self._sign > 0 else np.negative(schur, schur), self._split
            )

    def solve(self, vector: np.ndarray) -> np.ndarray:
        work = _forward(self._structure, self._factors, vector)
        if self._schur is not None:
            border = work[-self._border.size :]
            border[:] = self._sign * self._schur.solve(border)
        return _backward(self._structure, self._factors, work)
