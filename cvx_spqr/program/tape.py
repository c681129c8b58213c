"""Evaluation of a graph, with derivatives forwards and backwards."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.function import Local
from cvx_spqr.program.functions.linear import Product
from cvx_spqr.program.functions.row_losses import RowLosses
from cvx_spqr.program.graph import Node, ordered
from cvx_spqr.remote import local

Vectors = dict[Node, np.ndarray]
Rule = Callable[[Node, np.ndarray], Local]


class Trace(NamedTuple):
    """What each node read, returned and had as its slope in one evaluation."""

    inputs: Vectors
    outputs: Vectors
    slopes: Vectors


class Link:
    """One term of a node's input, ready for repeated use."""

    def __init__(self, source: Node, op: ops.Operator) -> None:
        self.source, self._op = source, op

    @cached_property
    def op(self) -> ops.LocalOperator:
        return local(self._op)

    @cached_property
    def forward(self) -> Callable[[np.ndarray], np.ndarray]:
        return _multiplier(self.op)

    @cached_property
    def backward(self) -> Callable[[np.ndarray], np.ndarray]:
        return _multiplier(ops.transpose(self.op))

    @cached_property
    def squares(self) -> "Link":
        return Link(self.source, ops.squared(self.op))

    @cached_property
    def magnitudes(self) -> "Link":
        return Link(self.source, abs(self.op))


def _multiplier(op: ops.LocalOperator) -> Callable[[np.ndarray], np.ndarray]:
    if isinstance(op, float):
        return (lambda vector: vector) if op == 1 else (lambda vector: op * vector)
    if op.ndim == 1:
        return op.__mul__
    return op.__matmul__ if ops.is_sparse(op) else op.dot


def exact(node: Node, z: np.ndarray) -> Local:
    """The rule that evaluates every function as it is."""
    return node.function.exact(z)


def _summed(
    start: float | np.ndarray | None, links: list[Link], values: Vectors, size: int
) -> np.ndarray:
    """`start` plus the links' terms. None stands for zero, and saves an addition."""
    for link in links:
        term = link.forward(values[link.source])
        start = term if start is None else start + term
    return ops.full(0.0 if start is None else start, size)


def accumulate(totals: Vectors, node: Node, term: np.ndarray) -> None:
    totals[node] = totals[node] + term if node in totals else term


class Tape:
    """The nodes between some leaves and some roots, in the order of evaluation.

    Each input is split into its `direct` part, which is affine in the leaves and holds all
    the products with data, and its `nested` part. Along a line only the latter is recomputed.
    """

    def __init__(self, roots: Iterable[Node], leaves: Sequence[Node]) -> None:
        self.leaves = leaves
        self.products: list[Node] = []
        self.nodes: list[Node] = []
        self.direct_links: dict[Node, list[Link]] = {}
        self.nested_links: dict[Node, list[Link]] = {}
        linear = set(leaves)
        for node in ordered(roots, linear):
            links = [Link(source, op) for source, op in node.input.terms.items()]
            self.direct_links[node] = [link for link in links if link.source in linear]
            self.nested_links[node] = [link for link in links if link.source not in linear]
            if isinstance(node.function, Product) and not self.nested_links[node]:
                linear.add(node)
                self.products.append(node)
            else:
                self.nodes.append(node)

    @cached_property
    def cost(self) -> int:
        """About how many numbers one evaluation reads."""
        return sum(
            4 * node.input.size
            + sum(ops.stored(op) for op in node.input.terms.values())
            + (ops.stored(node.function.data) if isinstance(node.function, Product) else 0)
            for node in self.direct_links
        )

    @cached_property
    def is_opaque(self) -> bool:
        """Whether a node runs the user's code, which has no tangents and need not be convex."""
        return any(isinstance(node.function, RowLosses) for node in self.nodes)

    def direct(self, *leaf_values: np.ndarray, offsets: bool = True) -> Vectors:
        """The direct part of each input or, without `offsets`, its change along a direction."""
        values = dict(zip(self.leaves, leaf_values, strict=True))

        def part(node: Node) -> np.ndarray:
            start = local(node.input.offset) if offsets and not node.input.is_centred else None
            return _summed(start, self.direct_links[node], values, node.input.size)

        for node in self.products:
            values[node] = node.function.value(part(node))
        return {node: part(node) for node in self.nodes}

    def forward(self, direct: Vectors, rule: Rule = exact) -> Trace:
        inputs, outputs, slopes = trace = Trace({}, {}, {})
        for node in self.nodes:
            z = direct[node]
            for link in self.nested_links[node]:
                z = z + link.forward(outputs[link.source])
            inputs[node] = z
            outputs[node], slopes[node] = rule(node, z)
        return trace

    def tangents(self, trace: Trace, direct_change: Vectors) -> tuple[Vectors, Vectors]:
        """The derivative of each input and each output, given that of each direct part."""
        inputs: Vectors = {}
        outputs: Vectors = {}
        for node in self.nodes:
            change = direct_change[node]
            for link in self.nested_links[node]:
                change = change + link.forward(outputs[link.source])
            inputs[node], outputs[node] = change, node.function.jvp(trace.slopes[node], change)
        return inputs, outputs

    def backward(self, trace: Trace, seeds: Vectors) -> Vectors:
        """The gradient, in every node's output and every leaf, of the roots weighted by seeds."""
        adjoints = dict(seeds)
        leaves = self.to_leaves(self.cotangents(trace, adjoints))
        return adjoints | leaves

    def cotangents(self, trace: Trace, adjoints: Vectors, own: Vectors | None = None) -> Vectors:
        """The gradient in every node's input. The outputs' are added to `adjoints`, the seeds.

        `own` holds any seeds that are given in the inputs.
        """
        cotangents = dict(own or {})
        for node in reversed(self.nodes):
            if node in adjoints:
                accumulate(cotangents, node, node.function.vjp(trace.slopes[node], adjoints[node]))
            for link in self.nested_links[node] if node in cotangents else ():
                accumulate(adjoints, link.source, link.backward(cotangents[node]))
        return cotangents

    def to_leaves(self, cotangents: Vectors, *, squares: bool = False) -> Vectors:
        """The transpose of `direct`, or of that map with its entries squared."""
        totals: Vectors = {}

        def distribute(node: Node, vector: np.ndarray) -> None:
            for link in self.direct_links[node]:
                accumulate(
                    totals, link.source, (link.squares if squares else link).backward(vector)
                )

        for node, vector in cotangents.items():
            distribute(node, vector)
        for node in reversed(self.products):
            if node in totals:
                vjp = node.function.vjp_squares if squares else node.function.vjp
                distribute(node, vjp(totals[node], totals[node]))
        return {leaf: ops.full(totals.get(leaf, 0.0), leaf.size) for leaf in self.leaves}

    def direct_spreads(self, radius: np.ndarray) -> Vectors:
        """How far each direct part moves when the one leaf moves by `radius`, at random."""
        variances = {self.leaves[0]: radius * radius}

        def part(node: Node) -> np.ndarray:
            links = [link.squares for link in self.direct_links[node]]
            return _summed(None, links, variances, node.input.size)

        for node in self.products:
            variances[node] = node.function.jvp_squares(radius, part(node))
        return {node: np.sqrt(part(node)) for node in self.nodes}
