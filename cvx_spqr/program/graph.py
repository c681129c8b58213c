"""The graph: nodes apply a function to an affine combination of earlier nodes."""

import itertools
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.dual_sets import Cone
from cvx_spqr.program.functions.function import Dualised, Function
from cvx_spqr.program.operators import Entries, Operator, Rows
from cvx_spqr.remote import local

_clock = itertools.count()


class Affine:
    """The vector `offset + sum(operator @ node)`. It is never changed once built."""

    __slots__ = ("offset", "size", "terms")

    def __init__(self, size: int, terms: dict["Node", Operator], offset: Entries = 0.0) -> None:
        self.size, self.terms, self.offset = size, terms, offset

    def __add__(self, other: "Affine") -> "Affine":
        return add([self, other])

    def __neg__(self) -> "Affine":
        return self.mapped(-1.0)

    def __sub__(self, other: "Affine") -> "Affine":
        return add([self, -other])

    @property
    def is_centred(self) -> bool:
        return isinstance(self.offset, float) and self.offset == 0

    def mapped(self, op: Operator) -> "Affine":
        """`op @ self`."""
        terms = {node: ops.compose(op, inner) for node, inner in self.terms.items()}
        size = ops.output_size(op, self.size)
        if self.is_centred:
            return Affine(size, terms)
        if ops.is_diagonal(op):
            return Affine(size, terms, ops.compose(op, self.offset))
        return Affine(size, terms, op @ ops.full(self.offset, self.size))

    def gathered(self, rows: Rows) -> "Affine":
        """Some entries, in any order. The nodes below stay whole."""
        terms = {node: ops.take(op, rows, node.size) for node, op in self.terms.items()}
        return Affine(ops.count(rows), terms, ops.entries(self.offset, rows))

    def reads_one(self, source: "Node") -> np.ndarray:
        """Which entries depend on one entry of `source` and on nothing else."""
        alone = np.full(self.size, source in self.terms)
        for node, op in self.terms.items():
            alone &= ops.row_counts(ops.as_matrix(op, node.size)) == (node is source)
        return alone

    def value(self, values: dict["Node", np.ndarray]) -> np.ndarray:
        total = local(self.offset)
        for node, op in self.terms.items():
            total = total + ops.apply(op, values[node])
        return ops.full(total, self.size)


class Node:
    """`function(input)`. The node of the variables has a size and no terms.

    `key` names the node from one compilation or working set to the next, and `rows` tells
    which groups of the node of that name it keeps.
    """

    __slots__ = ("function", "input", "key", "order", "rows", "size")

    def __init__(
        self, function: Function, argument: Affine, key: Hashable = None, rows: Rows | None = None
    ) -> None:
        self.function, self.input, self.key, self.rows = function, argument, key, rows
        self.size = function.output_size(argument.size)
        self.order = next(_clock)

    @classmethod
    def variables(cls, size: int) -> "Node":
        return cls(Function(), Affine(size, {}))

    @property
    def output(self) -> Affine:
        return Affine(self.size, {self: 1.0})

    @property
    def dualised(self) -> Dualised:
        """The function of a node that has duals."""
        assert isinstance(self.function, Dualised)
        return self.function

    def reading(self, argument: Affine) -> "Node":
        """This node with another input."""
        if argument is self.input:
            return self
        return Node(self.function, argument, self.key, self.rows)


@dataclass(frozen=True)
class Program:
    """Minimise `objective` over `x`, subject to the cone at `constraints`.

    `sizes` holds, for each constraint, the size of its constant side, or zero. `lower` and
    `upper` repeat those constraints that bound one variable.
    """

    x: Node
    objective: Node
    constraints: Node
    sizes: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    #: Whether it is a reduction of a program that `is_nonnegative`. Its own form may not show it.
    reduces_nonnegative: bool = False

    @property
    def roots(self) -> tuple[Node, Node]:
        return self.objective, self.constraints

    @property
    def cone(self) -> Cone:
        assert isinstance(self.constraints.function, Cone)
        return self.constraints.function

    @property
    def nodes(self) -> list[Node]:
        return ordered(self.roots, {self.x})

    @cached_property
    def is_nonnegative(self) -> bool:
        """Whether an objective of zero is the least that the user's model can have."""
        if self.reduces_nonnegative:
            return True
        known: set[Node] = set()
        for node in ordered([self.objective], {self.x}):
            terms = node.input.terms
            adds_up = known.issuperset(terms) and all(np.min(op) >= 0 for op in terms.values())
            if node.function.is_nonnegative(adds_up and np.min(node.input.offset) >= 0):
                known.add(node)
        return self.objective in known

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def without_objective(self) -> "Program":
        """The search for any feasible point."""
        return replace(self, objective=self.objective.reading(Affine(1, {})))

    def rewritten(
        self,
        rule: Callable[[Node], Affine | None],
        edit: Callable[[Affine], Affine] = lambda argument: argument,
    ) -> "Program":
        """The program with each input edited, and each node replaced where `rule` says."""
        replaced: dict[Node, Affine] = {}
        rebuilt = {}
        for node in self.nodes:
            rebuilt[node] = node.reading(edit(substitute(node.input, replaced)))
            replacement = None if node in self.roots else rule(rebuilt[node])
            if replacement is not None or rebuilt[node] is not node:
                replaced[node] = replacement or rebuilt[node].output
        objective, constraints = (rebuilt[root] for root in self.roots)
        return replace(self, objective=objective, constraints=constraints)


def ordered(roots: Iterable[Node], leaves: Collection[Node]) -> list[Node]:
    """The roots and all that they read, short of any leaves, each after its sources."""
    found: set[Node] = set()
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node not in found and node not in leaves and type(node.function) is not Function:
            found.add(node)
            pending.extend(node.input.terms)
    return sorted(found, key=lambda node: node.order)


def add(parts: Sequence[Affine]) -> Affine:
    terms: dict[Node, Operator] = {}
    offset: Entries = 0.0
    for part in parts:
        if not part.is_centred:
            offset = (
                part.offset if isinstance(offset, float) and not offset else offset + part.offset
            )
        for node, op in part.terms.items():
            terms[node] = ops.add(terms[node], op, node.size) if node in terms else op
    # A term that cancels, as in `cummax(z) - z`, would still be evaluated.
    terms = {node: op for node, op in terms.items() if not (isinstance(op, float) and op == 0)}
    return Affine(parts[0].size, terms, offset)


def stack(parts: Sequence[Affine]) -> Affine:
    """The parts, end to end."""
    if len(parts) <= 1:
        return parts[0] if parts else Affine(0, {})
    blocks: dict[Node, list[tuple[int, ops.Matrix]]] = {}
    size = 0
    for part in parts:
        for node, op in part.terms.items():
            blocks.setdefault(node, []).append((size, ops.as_matrix(op, node.size)))
        size += part.size
    terms = {node: ops.stack(placed, size) for node, placed in blocks.items()}
    return Affine(size, terms, np.concatenate([ops.full(p.offset, p.size) for p in parts]))


def substitute(affine: Affine, replaced: dict[Node, Affine]) -> Affine:
    """The affine with some nodes replaced. It is the same object when none occurs."""
    changed = [replaced[node].mapped(op) for node, op in affine.terms.items() if node in replaced]
    if not changed:
        return affine
    kept = {node: op for node, op in affine.terms.items() if node not in replaced}
    return add([Affine(affine.size, kept, affine.offset), *changed])
