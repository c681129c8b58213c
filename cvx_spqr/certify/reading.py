"""Reading a long cvxpy expression as rows of data, without copying the data."""

import functools
import operator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvx_spqr.certify import curves
from cvx_spqr.certify.rows import Linear, Rows
from cvx_spqr.modeling import constants
from cvx_spqr.modeling.constants import kind
from cvx_spqr.modeling.trees import POWERS, dense, flattened, is_opaque

_MOST_COLUMNS = 64
_MOST_TERMS = 1024
# Rows repeat a shared part at each use, which cvxpy's own form may not.
_MOST_USES = 64

Table = list[Rows]
"""The columns of a matrix that has a row for each scenario, or the rows of its transpose."""


class _NotByRow(Exception):
    """The expression mixes scenarios, or has an atom with no rule."""


def total(table: Table) -> Rows:
    return functools.reduce(operator.add, table)


def read(expr: cp.Expression) -> Table | None:
    """An expression as a table along its longest axis, if each row depends on its own data only."""
    try:
        return _Reader(max(expr.shape, default=1)).table(expr)
    except (_NotByRow, RecursionError):
        return None


def _across(curve: curves.Curve, table: Table) -> Rows:
    return table[0] if len(table) == 1 else table[0].through(curve, *table[1:])


def _magnitudes(table: Table) -> Table:
    return [column.through(curves.ABS) for column in table]


_REDUCTIONS = {
    "Sum": total,
    "max": lambda table: _across(curves.MAXIMUM, table),
    "min": lambda table: _across(curves.MINIMUM, table),
    "log_sum_exp": lambda table: _across(curves.LOG_SUM_EXP, table),
    "norm1": lambda table: total(_magnitudes(table)),
    "norm_inf": lambda table: _across(curves.MAXIMUM, _magnitudes(table)),
}


class _Reader:
    def __init__(self, size: int) -> None:
        self._size = size
        self._tables: dict[int, Table] = {}

    def table(self, expr: Any) -> Table:
        if id(expr) not in self._tables:
            narrow = expr.size <= _MOST_COLUMNS * self._size and expr.ndim <= 2
            if expr.shape.count(self._size) != 1 or not narrow or expr.is_complex():
                raise _NotByRow
            table = self._read(expr)
            terms = [term for column in table for term in column.linear_terms()]
            distinct = {(id(term.matrix), id(term.z)) for term in terms}
            if len(terms) > min(_MOST_TERMS, _MOST_USES * len(distinct)):
                raise _NotByRow
            self._tables[id(expr)] = table
        return self._tables[id(expr)]

    def _is_long(self, expr: Any) -> bool:
        return self._size in expr.shape

    def _read(self, expr: Any) -> Table:
        if expr.is_constant():
            values = constants.array(expr)
            values = np.atleast_2d(values.T if expr.shape[0] == self._size else values)
            return [Rows(self._size, constants.flat(column)) for column in values]
        if is_opaque(expr):
            raise _NotByRow
        name, args = kind(expr), expr.args
        if name == "MulExpression":
            return self._matmul(expr)
        if name in ("index", "special_index"):
            return self._index(expr)
        if name in ("transpose", "reshape"):
            # Reshaping a true matrix would mix its rows.
            if name == "reshape" and expr.size != self._size:
                raise _NotByRow
            return self.table(args[0])
        if name in ("Hstack", "Vstack", "Concatenate") and expr.ndim == 2:
            return [column for arg in args for column in self.table(arg)]
        if name in _REDUCTIONS:
            return [_REDUCTIONS[name](self.table(args[0]))]
        if name in ("Pnorm", "PnormApprox") and expr.p == 2:
            first, *others = self.table(args[0])
            return [first.through(curves.NORM, *others)]
        if name == "quad_over_lin" and args[1].is_constant():
            squares = [column.through(curves.SQUARE) for column in self.table(args[0])]
            return [total(squares).times(1 / constants.number(args[1]))]
        return self._elementwise(expr)

    def _elementwise(self, expr: Any) -> Table:
        name, args = kind(expr), expr.args
        if name in ("Promote", "broadcast_to"):
            return self._operand(args[0], expr)
        if name == "NegExpression":
            return [column.times(-1.0) for column in self.table(args[0])]
        if name == "AddExpression":
            return [total(list(parts)) for parts in self._operands(args, expr)]
        if name == "DivExpression":
            return [a.times(np.divide(1, b.offset)) for a, b in self._operands(args, expr)]
        if name == "multiply":
            pairs = self._operands(sorted(args, key=lambda arg: arg.is_constant()), expr)
            return [a.times(b.offset) for a, b in pairs]
        curve = curves.elementwise(expr)
        if curve is None:
            raise _NotByRow
        if name in POWERS and float(expr.p.value) > 1 and (inner := _fusable(args[0])):
            curve, args = curves.power(expr, inner), args[0].args[:1]
        return [first.through(curve, *rest) for first, *rest in self._operands(args, expr)]

    def _operands(self, args: list[Any], expr: Any) -> list[tuple[Rows, ...]]:
        return list(zip(*(self._operand(arg, expr) for arg in args), strict=True))

    def _operand(self, arg: Any, expr: Any) -> Table:
        """An argument broadcast to the shape of `expr`."""
        if self._is_long(arg):
            table = self.table(arg)
        elif arg.is_constant():
            table = [Rows(self._size, value) for value in constants.array(arg).ravel()]
        else:
            ones, entries = np.ones((self._size, 1)), flattened(arg)
            table = [self._linear(1.0, ones, entries[j : j + 1]) for j in range(arg.size)]
        return table * (expr.size // self._size // len(table))

    def _linear(self, factor: float, matrix: Any, z: cp.Expression) -> Rows:
        return Rows(self._size, 0.0, (Linear(factor, matrix, z),))

    def _matmul(self, expr: Any) -> Table:
        """Either data times a short expression, or a long expression times a short constant."""
        left, right = expr.args
        along_rows = left.ndim == 2 and left.shape[0] == self._size
        long, short = (left, right) if along_rows else (right, left)
        if self._is_long(short) or max(left.ndim, right.ndim) > 2:
            raise _NotByRow
        if not long.is_constant():
            factors = constants.array(short)
            factors = np.atleast_2d(factors.T if along_rows else factors)
            columns = self.table(long)
            mixed = [
                [c.times(f) for c, f in zip(columns, row, strict=True) if f] for row in factors
            ]
            return [total([Rows(self._size), *parts]) for parts in mixed]
        factor, matrix = constants.matrix(long)
        matrix = matrix if along_rows else matrix.T
        matrix = sp.csr_array(matrix) if sp.issparse(matrix) else matrix
        if short.ndim == 1:
            return [self._linear(factor, matrix, short)]
        short = short if along_rows else short.T
        return [self._linear(factor, matrix, short[:, j]) for j in range(short.shape[1])]

    def _index(self, expr: Any) -> Table:
        """Some columns or rows of a table, or a look-up in a short expression."""
        (source,) = expr.args
        if source.size < self._size and expr.size == self._size:
            places = np.arange(source.size).reshape(source.shape, order="F")
            chosen = dense(expr.numeric([places])).astype(int).ravel()
            selection = sp.eye_array(source.size, format="csr")[chosen]
            return [self._linear(1.0, selection, flattened(source))]
        table = read(source)
        if table is None:
            raise _NotByRow
        size = table[0].size
        places = np.arange(source.size).reshape(len(table), size)
        places = (places.T if source.shape[0] == size else places).reshape(source.shape)
        chosen = dense(expr.numeric([places])).astype(int).reshape(expr.shape)
        result = []
        for wanted in np.atleast_2d(chosen.T if expr.shape[0] == self._size else chosen):
            columns, rows = np.divmod(wanted, size)
            if np.ptp(columns):
                raise _NotByRow
            is_range = (np.diff(rows) == 1).all()
            result.append(
                table[columns[0]].take(slice(rows[0], rows[-1] + 1) if is_range else rows)
            )
        return result


def _fusable(expr: Any) -> str:
    """ "abs" or "pos" if the expression is one, whose power is smooth."""
    if kind(expr) == "maximum" and len(expr.args) == 2 and expr.args[1].is_constant():
        return "" if constants.array(expr.args[1]).any() else "pos"
    return "abs" if kind(expr) == "abs" else ""
