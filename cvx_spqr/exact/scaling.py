"""Units for a cone program in which its entries, and so its solution, are near one.

Solvers mix absolute and relative tolerances, which is harmless only in such units. The column
units come from a least-squares fit to the logarithms of the entries, so the scaled program is
the same whatever units the user chose.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, lsqr

from cvx_spqr.exact.cones import ConeProgram

# Weights in the fit, where a whole row counts one.
_UPPER_LIMITS = 1e-3
_OBJECTIVE = 1e-5
_PRIOR = 1e-7
# An entry this many times below its row's largest starts to lose weight.
_SMALL_ENTRY = 30
# Around a point, a row that is met exactly can shrink its variables by far more than this.
_UNEVEN = 1e-2
# A constant this far below its row, in the units of the integers, says nothing of sizes.
_STRAY = 1e-6
# An entry this far below the largest of both its cone and its column is rounding.
_RESIDUE = 1e-15
# The most that a big-M counts for in its row's size, in multiples of the other entries.
_BIG_M = 100.0


@dataclass(frozen=True)
class Scaled:
    """A program in new units, and the way back."""

    program: ConeProgram
    columns: np.ndarray
    rows: sp.csr_array
    unit: float
    origin: np.ndarray | float = 0.0
    is_balanced: bool = True

    @property
    def largest_switch(self) -> float:
        """The most by which an integer frees other columns, in their units."""
        if not self.program.integers.size:
            return 0.0
        switches = _switches(self.program, self.program.A)
        sizes, rest = row_sizes(switches), row_sizes(self.program.A - switches)
        return float((sizes[rest > 0] / rest[rest > 0]).max(initial=0.0))

    def primal(self, x: np.ndarray) -> np.ndarray:
        return self.origin + self.columns * x

    def dual(self, z: np.ndarray) -> np.ndarray:
        return self.unit * (self.rows.T @ z)

    def with_unit(self, factor: float) -> "Scaled":
        """The same program, with the objective's unit times a factor."""
        old = self.program
        new = replace(old, P=old.P / factor, c=old.c / factor, offset=old.offset / factor)
        return replace(self, program=new, unit=self.unit * factor)


def unscaled(program: ConeProgram) -> Scaled:
    rows = sp.eye_array(program.b.size, format="csr")
    return Scaled(program, np.ones(program.c.size), rows, 1.0, is_balanced=False)


def _square(size: int, diagonal: np.ndarray, *entries: tuple) -> sp.csr_array:
    """A diagonal matrix plus some (rows, columns, values)."""
    parts = [
        np.broadcast_arrays(*entry) for entry in ((*[np.arange(size)] * 2, diagonal), *entries)
    ]
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_array((values, (rows, columns)), (size, size))


def _product_cones(program: ConeProgram, table: sp.csr_array) -> np.ndarray:
    """The first rows of the cones `|(p - q, v)| <= p + q`, by which cvxpy says `|v|^2 <= 4pq`."""
    starts = program.cones.starts()["second_order"]
    starts = starts[np.asarray(program.cones.second_order, dtype=int) > 2]
    first, second = table[starts], table[starts + 1]
    before = np.diff(first.indptr) + np.diff(second.indptr)
    return starts[np.diff((first + second).indptr) + np.diff((first - second).indptr) < before]


def _ties(program: ConeProgram, products: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """The logarithms of row scales that keep each cone, as a matrix of free numbers.

    Also the cone of each row. Free number i belongs to row i, where that row has one.
    """
    starts = program.cones.starts()
    heights = np.concatenate([sizes for _, sizes in program.cones.blocks()])
    leader = np.repeat(np.concatenate(list(starts.values())), heights)
    every = np.arange(leader.size)
    # A common factor keeps any cone. The other numbers trade one side against another.
    entries: list[tuple] = [(every, leader, 1.0), (products, products + 1, 1.0)]
    entries += [(products + 1, products + 1, -1.0), (*[starts["exponential"] + 2] * 2, 1.0)]
    seconds, alpha = starts["power"] + 1, np.array(program.cones.power)
    entries += [(seconds, seconds, 1.0), (seconds + 1, seconds, 1 - alpha)]
    return _square(leader.size, np.zeros(leader.size), *entries), leader


class _Fit:
    """Logarithms r and d of row and column scales that bring `log|entry| + r + d` near zero."""

    def __init__(self, program: ConeProgram, A: sp.csr_array, ties: sp.csr_array) -> None:
        # The objective is two more rows with one free number: its unit, and that unit's root.
        objective = sp.csr_array(np.vstack([program.c, np.sqrt(np.abs(program.P.diagonal()))]))
        table = sp.vstack([A, objective], format="csr")
        table.eliminate_zeros()
        self._ties = sp.block_diag([ties, np.array([[1.0], [0.5]])], format="csr")
        self._table = table
        self._logs = np.log(np.abs(table.data))
        self._row_of = np.repeat(np.arange(table.shape[0]), np.diff(table.indptr))
        self._weigh(np.ones(table.nnz))
        self._free = np.ones(A.shape[1])
        self._free[program.integers] = 0.0
        self._solution = np.zeros(self._ties.shape[1] + A.shape[1])

    def _like_table(self, data: np.ndarray) -> sp.csr_array:
        return sp.csr_array((data, self._table.indices, self._table.indptr), self._table.shape)

    def _weigh(self, shares: np.ndarray) -> None:
        """Share the weight of each row among its entries."""
        totals = self._like_table(shares).sum(axis=1)
        totals[-2:] /= _OBJECTIVE
        self._weights = self._like_table(shares / totals[self._row_of])

    def discount_small_entries(self, log_columns: np.ndarray) -> None:
        """A term far below the rest of its row, such as an unlikely scenario's, says little."""
        sizes = np.exp(self._logs + log_columns[self._table.indices])
        largest = row_sizes(self._like_table(sizes))[self._row_of]
        self._weigh(np.clip(_SMALL_ENTRY * sizes / largest, 1e-4, 1))

    def solve(self, log_b: np.ndarray, b_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ties, free, split = self._ties, self._free, self._ties.shape[1]
        row_weights = self._weights.sum(axis=1) + np.r_[b_weights, 0, 0]
        column_weights = self._weights.sum(axis=0) + _PRIOR / free.size
        among_rows = sp.csr_array(ties.T @ sp.diags_array(row_weights) @ ties)
        among_rows += sp.eye_array(split) * (_PRIOR / split)
        across = sp.csr_array(ties.T @ self._weights @ sp.diags_array(free))
        back = across.T

        def normal(v: np.ndarray) -> np.ndarray:
            r, d = v[:split], v[split:]
            return np.concatenate([among_rows @ r + across @ d, back @ r + column_weights * d])

        weighted = self._like_table(self._weights.data * self._logs)
        row_logs = weighted.sum(axis=1) + np.r_[b_weights * log_b, 0, 0]
        target = -np.concatenate([ties.T @ row_logs, free * weighted.sum(axis=0)])
        diagonal = np.concatenate([among_rows.diagonal(), column_weights])
        shape = (target.size, target.size)
        self._solution, _ = cg(
            LinearOperator(shape, normal, dtype=float),
            target,
            self._solution,
            rtol=1e-9,
            maxiter=150,
            M=LinearOperator(shape, lambda v: v / diagonal, dtype=float),
        )
        logs = np.clip(self._solution, -150, 150)
        return (ties @ logs[:split])[:-2], logs[split:]


def row_sizes(A: sp.csr_array) -> np.ndarray:
    """The largest magnitude in each row."""
    sizes, filled = np.zeros(A.shape[0]), np.diff(A.indptr) > 0
    if filled.any():
        sizes[filled] = np.maximum.reduceat(np.abs(A.data), A.indptr[:-1][filled])
    return sizes


def _without_residues(A: sp.csr_array, b: np.ndarray, leader: np.ndarray) -> sp.csr_array:
    """The matrix less what terms that cancel leave behind, which would set absurd units."""
    sizes = np.abs(A.data)
    if sizes.min(initial=np.inf) >= _RESIDUE * sizes.max(initial=0.0):
        return A
    of_cones, of_columns = np.zeros(b.size), np.zeros(A.shape[1])
    np.maximum.at(of_cones, leader, np.maximum(row_sizes(A), np.abs(b)))
    np.maximum.at(of_columns, A.indices, sizes)
    peers = np.minimum(np.repeat(of_cones[leader], np.diff(A.indptr)), of_columns[A.indices])
    return sp.csr_array((A.data * (sizes >= _RESIDUE * peers), A.indices, A.indptr), A.shape)


def _switches(program: ConeProgram, A: sp.csr_array) -> sp.csr_array:
    """The entries by which a lone integer frees other columns, as in `w <= M * z` or `M * (1 - z)`.

    M is then a limit, which may be far too loose, and not a unit.
    """
    entries, b = A.tocoo(), program.b
    rows, is_integer = entries.row, np.isin(entries.col, program.integers) & (entries.data != 0)
    is_link = program.cones.inequalities(b.size) & (np.bincount(rows, is_integer, b.size) == 1)
    is_link &= np.bincount(rows, entries.data != 0, b.size) > 1
    frees = is_integer & is_link[rows] & ((entries.data < 0) | (entries.data <= b[rows]))
    return sp.csr_array((entries.data[frees], (rows[frees], entries.col[frees])), A.shape)


def _log_scales(
    fit: _Fit,
    program: ConeProgram,
    b: np.ndarray,
    uninformative: np.ndarray | None,
    is_link: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit twice. The second fit discounts right-hand sides that say little about x's size.

    A limit that the origin meets may be far too loose, and a demand may be far too slight.
    """
    linear = np.arange(b.size) < program.cones.linear
    known = b != 0 if uninformative is None else (b != 0) & ~uninformative
    if program.integers.size:
        # Integers keep their units. A stray 1e-17 must not shrink what is tied to them, or the
        # solver drops those entries and answers another problem.
        logs = np.log(np.where(known, np.abs(b), 1.0))
        logs[is_link] = np.minimum(logs[is_link], 0.0)  # beside a big-M, any budget looks stray
        known &= logs + fit.solve(logs, _OBJECTIVE * known)[0] > np.log(_STRAY)
    limits = known & (b > 0) & program.cones.inequalities(b.size)
    demands = known & linear & ~limits
    log_b = np.log(np.where(known, np.abs(b), 1.0))
    weights = 1.0 * known
    discount = 1e-2
    if uninformative is None:
        weights[limits] = _UPPER_LIMITS / max(limits.sum(), 1)
        discount /= max(limits.sum(), demands.sum(), 1)
    rows, columns = fit.solve(log_b, weights)
    excess = log_b + rows
    fit.discount_small_entries(columns)
    weights[(limits & (excess > 0)) | (demands & (excess < 0))] *= discount
    return fit.solve(log_b, weights)


def scaled(
    program: ConeProgram,
    origin: np.ndarray | None = None,
    uninformative: np.ndarray | None = None,
    even_with: Scaled | None = None,
) -> Scaled:
    """The program in balanced units, for the step from `origin`.

    The right-hand sides of `uninformative` rows get no say in the units. Beside `even_with`,
    no variable's unit shrinks far more than the others'.
    """
    origin = np.zeros(program.c.size) if origin is None else origin
    height = program.b.size
    products = _product_cones(program, sp.hstack([program.A, program.b[:, None]], format="csr"))
    signs = np.ones(height)
    signs[products + 1] = -1
    # Rows (p + q, p - q) become (2p, 2q). Done twice, that doubles them.
    turn = _square(height, signs, (products, products + 1, 1.0), (products + 1, products, 1.0))
    halves = np.ones(height)
    halves[np.r_[products, products + 1]] = 0.5
    A = turn @ program.A
    ties, leader = _ties(program, products)
    informative = _without_residues(sp.csr_array(A), turn @ program.b, leader)
    b = turn @ program.b - A @ origin  # in this order, or 1 + p would lose the digits of a tiny p
    program = replace(program, c=program.c + program.P @ origin, offset=program.objective(origin))

    limits, is_link = b, np.zeros(height, bool)
    if program.integers.size:
        switches = _switches(program, informative)
        informative, is_link = informative - switches, np.diff(switches.indptr) > 0
        limits = b + switches @ origin - switches.minimum(0).sum(axis=1)
    fit = _Fit(program, informative, ties)
    log_rows, log_columns = _log_scales(fit, program, limits, uninformative, is_link)
    columns = np.exp(log_columns)
    if even_with:
        shrinkage = min((columns / even_with.columns).max(), 1.0)
        columns = np.maximum(columns, _UNEVEN * shrinkage * even_with.columns)
        columns[program.integers] = 1.0
    A = A @ sp.diags_array(columns)
    largest, sizes = np.zeros(height), np.maximum(row_sizes(A), np.abs(b))
    if program.integers.size:
        rest = row_sizes(informative @ sp.diags_array(columns))
        sizes = np.where(is_link & (rest > 0), np.minimum(sizes, _BIG_M * rest), sizes)
    np.maximum.at(largest, leader, np.exp(log_rows) * sizes)
    factors = np.exp(log_rows) / np.where(largest > 0, largest, 1.0)[leader]

    # y exp(x / y) <= z survives a factor k on z alone if x gains y log(k).
    tops = program.cones.starts()["exponential"]
    shears = factors[tops] * (log_rows[tops + 2] - log_rows[tops])
    mixing = turn @ _square(height, factors * halves, (tops, tops + 1, shears))

    P = sp.csr_array(sp.diags_array(columns) @ program.P @ sp.diags_array(columns))
    c = columns * program.c
    unit = float(max(np.abs(c).max(), np.abs(P.data).max(initial=0.0))) or 1.0
    objective = {"P": P / unit, "c": c / unit, "offset": program.offset / unit}
    result = replace(program, A=sp.csr_array(mixing @ A), b=mixing @ b, **objective)
    return Scaled(result, columns, sp.csr_array(mixing @ turn), unit, origin)


def least_squares_point(units: Scaled) -> np.ndarray:
    """A point that takes up what the right-hand sides share, such as a large offset."""
    program, movable = units.program, np.ones(units.columns.size)
    movable[program.integers] = 0.0
    A = program.A @ sp.diags_array(movable)
    return units.primal(lsqr(A, program.b, atol=1e-12, btol=1e-12, iter_lim=200)[0])
