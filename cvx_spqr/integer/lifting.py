"""A program as linear rows, in its variables and a column for the value of each short node.

A tail or a sum of hinges of linear losses stays exact, as a `HingeSum`. Any other function is a
`Curve`, which tangents bound from below.
"""

import numpy as np
import scipy.sparse as sp

from cvx_spqr.integer.linear_form import HingeSum, LinearForm
from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.dual_sets import Interval
from cvx_spqr.program.functions.function import STEEPEST
from cvx_spqr.program.functions.linear import Product, Total
from cvx_spqr.program.graph import Affine, Node, Program, substitute
from cvx_spqr.program.jacobians import Jacobians
from cvx_spqr.program.measures.tail import Tail
from cvx_spqr.program.tape import Tape
from cvx_spqr.runtime.tuning import tuning


def _linear(affine: Affine, v: Node) -> tuple[ops.Matrix, np.ndarray]:
    """The matrix and the offset of an affine that reads only v, and products with it."""
    node = Node(Total(1.0, 1), affine)
    tape = Tape([node], [v])
    matrix = Jacobians(tape, None).of_input(node, slice(0, affine.size))
    return matrix, tape.direct(np.zeros(v.size))[node]


def _used(matrix: ops.Matrix) -> tuple[np.ndarray, np.ndarray]:
    """The columns that hold a nonzero, and their dense matrix."""
    columns, used = ops.used_columns(matrix)
    return columns, ops.dense(used)


class Curve:
    """A convex function of v, whose outputs the columns in `own` stand for."""

    def __init__(self, node: Node, v: Node, own: np.ndarray) -> None:
        self.own, self._node, self._v, self._tape = own, node, v, Tape([node], [v])
        self.columns = np.arange(v.size)
        self._matrix: np.ndarray | None = None
        is_direct = self._tape.nodes == [node] and (node.size == 1 or node.function.is_rowwise)
        if is_direct and node.input.size * v.size <= tuning.hinge_entries / 10:
            matrix, self._offset = _linear(node.input, v)
            self.columns, self._matrix = _used(matrix)

    def lone_inputs(self) -> np.ndarray | None:
        """The one column that each output reads, if that is how the curve acts."""
        if self._matrix is None or len(self._matrix) != self.own.size:
            return None
        reads = self._matrix != 0
        is_lone = (reads.sum(axis=0) == 1).all() and (reads.sum(axis=1) == 1).all()
        return self.columns[reads.argmax(axis=1)] if is_lone else None

    def values(self, v: np.ndarray) -> np.ndarray:
        """The outputs at a point, at which `slopes` then gives the tangents."""
        if self._matrix is None:
            self._trace = self._tape.forward(self._tape.direct(v))
            return self._trace.outputs[self._node]
        values, self._slope = self._node.function.exact(
            self._matrix @ v[self.columns] + self._offset
        )
        return values

    def slopes(self, outputs: np.ndarray) -> np.ndarray:
        """A subgradient of each of these outputs, or NaN for one that has none."""
        slopes, size = np.zeros((outputs.size, self._v.size)), self._node.size
        if self._matrix is None:
            for row, output in zip(slopes, outputs, strict=True):
                seeds = {self._node: 1.0 * (np.arange(size) == output)}
                row[:] = self._tape.backward(self._trace, seeds)[self._v]
        elif size == 1:
            slopes[:, self.columns] = self._slope @ self._matrix
        else:
            groups = self._matrix.reshape(size, -1, self.columns.size)[outputs]
            inner = self._slope.reshape(size, -1)[outputs]
            slopes[:, self.columns] = np.einsum("ij,ijk->ik", inner, groups)
        slopes[~(np.abs(slopes).max(axis=1) < STEEPEST**0.5)] = np.nan
        return slopes


class Lifting:
    """The `form` and the `curves` of a program. Its variables are the first columns."""

    def __init__(self, program: Program) -> None:
        self._program, self.variables = program, program.x.size
        self._longest = max(program.x.size, tuning.longest_lifted)
        # Only a walk through the graph tells how many columns it needs.
        self.size = program.x.size
        self._lift(Node.variables(program.x.size + 2 * sum(map(self._room, program.nodes))))
        if self.size <= tuning.lifted_columns:
            self._build(*self._lift(Node.variables(self.size)))

    def _room(self, node: Node) -> int:
        return node.size if node in self._program.roots or node.size <= self._longest else 0

    def _lift(self, v: Node) -> tuple[Node, Affine, Affine]:
        """The objective and the constraints as linear maps of v. Each other node is a term."""
        program, self.size = self._program, self._program.x.size
        self._terms: list[tuple[Node, np.ndarray]] = []
        self._curved: set[Node] = set()
        replaced = {program.x: v.output.gathered(slice(0, self.size))}
        for old in program.nodes:
            node = old.reading(substitute(old.input, replaced))
            function, is_linear = node.function, isinstance(node.function, Product)
            if old is program.constraints:
                replaced[old] = node.input
            elif isinstance(function, Total):
                weights = ops.full(function.row_weights, node.input.size)
                replaced[old] = node.input.mapped(ops.group_sums(weights, function.width))
            elif is_linear or node.size > self._longest or self._may_be_concave(node):
                replaced[old] = node.output
                if not (is_linear and self._curved.isdisjoint(node.input.terms)):
                    self._curved.add(node)
            else:
                replaced[old] = self._named(node, v)
        objective, constraints = (self._straight(replaced[root], v) for root in program.roots)
        return v, objective, constraints

    def _may_be_concave(self, node: Node) -> bool:
        """The hinge of a maximum subtracts its base, and is convex only together with that."""
        return isinstance(node.function, Interval) and not self._curved.isdisjoint(node.input.terms)

    def _named(self, node: Node, v: Node) -> Affine:
        """Columns for a node's outputs. A tail's threshold takes the next one."""
        own = np.arange(self.size, self.size + node.size)
        self.size += node.size + self._is_hinged_tail(node)
        self._terms.append((node, own))
        return v.output.gathered(own)

    def _straight(self, rows: Affine, v: Node) -> Affine:
        """The rows, with a column for what each of them reads of each long curved node.

        A row that reads the hinge of a maximum has one column for all its curved nodes.
        """
        linear = {node: op for node, op in rows.terms.items() if node not in self._curved}
        result = Affine(rows.size, linear, rows.offset)
        matrices = {n: ops.as_matrix(op, n.size) for n, op in rows.terms.items() if n not in linear}
        reads = {node: ops.row_counts(matrix) > 0 for node, matrix in matrices.items()}
        joint = np.zeros(rows.size, bool)
        for node in filter(self._may_be_concave, reads):
            joint |= reads[node]
        groups = [([node], reads[node] & ~joint) for node in reads]
        groups.append(([node for node in reads if reads[node][joint].any()], joint))
        for nodes, is_reader in groups:
            if (readers := np.flatnonzero(is_reader)).size:
                part = Affine(readers.size, {node: matrices[node][readers] for node in nodes})
                placing = ops.selection(readers, rows.size).T
                placing = sp.csr_array(placing) if ops.is_sparse(placing) else placing
                result += self._named(Node(Total(1.0, 1), part), v).mapped(placing)
        return result

    def _has_hinges(self, node: Node) -> bool:
        rows = node.input.size
        fits = rows <= tuning.most_hinges and rows * self._program.x.size <= tuning.hinge_entries
        return fits and self._curved.isdisjoint(node.input.terms)

    def _is_hinged_tail(self, node: Node) -> bool:
        tail = node.function
        if not (isinstance(tail, Tail) and node.size == 1 and self._has_hinges(node)):
            return False
        return not tail.penalty and 0 < tail.total < 0.999 * ops.full(tail.caps, tail.width).sum()

    def _build(self, v: Node, objective: Affine, constraints: Affine) -> None:
        cost, constant = _linear(objective, v)
        matrix, offset = _linear(constraints, v) if constraints.size else (cost[:0], constant[:0])
        equal = np.flatnonzero(self._program.cone.equality)
        blocks, offsets = [matrix, -matrix[equal]], [offset, -offset[equal]]
        self.curves: list[Curve] = []
        self._functions = [Curve(node, v, own) for node, own in self._terms]
        self._thresholds: dict[int, tuple[Tail, HingeSum]] = {}
        sums = []
        for (node, own), curve in zip(self._terms, self._functions, strict=True):
            function = node.function
            if isinstance(function, Interval) and self._curved.isdisjoint(node.input.terms):
                inner, shift = _linear(node.input, v)
                above = sp.csr_array(ops.selection(own, v.size))
                blocks += [slope * sp.csr_array(inner) - above for slope in (1.0, function.low)]
                offsets += [shift, function.low * shift]
            elif found := self._hinge_sums(node, own, v):
                sums += found
            else:
                self.curves.append(curve)
        matrix = sp.vstack([sp.csr_array(block) for block in blocks], format="csr")
        matrix.eliminate_zeros()
        limits = -np.concatenate(offsets)
        self.form = LinearForm(ops.dense(cost)[0], float(constant[0]), matrix, limits, sums)

    def _hinge_sums(self, node: Node, own: np.ndarray, v: Node) -> list[HingeSum]:
        if isinstance(node.function, Tail) and self._is_hinged_tail(node):
            tail, base = node.function, np.zeros(v.size)
            losses, offset = _linear(node.input, v)
            columns, matrix = _used(losses)
            base[own[0]], base[own[0] + 1] = -1.0, tail.total
            # A cap above the total changes no value, and leaves one best threshold.
            caps = ops.full(tail.caps, tail.width)
            caps = np.where(caps >= tail.total, 2 * tail.total, caps)
            matrix = np.column_stack([matrix, np.full(caps.size, -1.0)])
            hinges = HingeSum(own[0], base, 0.0, matrix, np.append(columns, own + 1), -offset, caps)
            self._thresholds[own[0]] = tail, hinges
            return [_without_idle_hinges(hinges)]
        if not (isinstance(node.function, Total) and node.size == len(node.input.terms) == 1):
            return []
        ((source, op),) = node.input.terms.items()
        weights = ops.dense(op)[0]
        if not (isinstance(source.function, Interval) and self._has_hinges(source)):
            return []
        # The function is `low * z + (1 - low) * max(z, 0)`.
        (losses, offset), low, base = (
            _linear(source.input, v),
            source.function.low,
            np.zeros(v.size),
        )
        columns, matrix = _used(losses)
        base[columns], base[own] = low * (weights @ matrix), -1.0
        rest = -low * float(weights @ offset), matrix, columns, -offset, (1 - low) * weights
        return [_without_idle_hinges(HingeSum(own[0], base, *rest))]

    def lifted(self, x: np.ndarray) -> np.ndarray:
        """The variables, and every other column at its true value there."""
        v = np.concatenate([x, np.zeros(self.size - x.size)])
        for function in self._functions:
            v[function.own] = function.values(v)
            if pair := self._thresholds.get(function.own[0]):
                v[function.own[0] + 1] = pair[0].threshold(pair[1].excess(v))
        return v

    def tangents(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and limits of every term's finite tangents at a point."""
        v, rows = self.lifted(x), [np.empty((0, self.size))]
        for function in self._functions:
            rows.append(function.slopes(np.arange(function.own.size)))
            rows[-1][np.arange(function.own.size), function.own] = -1.0
        matrix = np.vstack(rows)
        limits = matrix @ v
        return matrix[np.isfinite(limits)], limits[np.isfinite(limits)]


def _without_idle_hinges(hinges: HingeSum) -> HingeSum:
    if (counts := hinges.weights > 0).all():
        return hinges
    return hinges._replace(
        matrix=hinges.matrix[counts], limits=hinges.limits[counts], weights=hinges.weights[counts]
    )
