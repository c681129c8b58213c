"""The Hessian in the variables, assembled from each node's own curvature."""

import functools
import operator
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

from cvx_spqr.program import kernels
from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.dual_sets import Cone
from cvx_spqr.program.functions.function import Curvature
from cvx_spqr.program.functions.row_losses import RowLosses
from cvx_spqr.program.graph import Node
from cvx_spqr.program.jacobians import Jacobians
from cvx_spqr.program.operators import Matrix
from cvx_spqr.program.tape import Tape, Trace, Vectors, accumulate
from cvx_spqr.runtime.threads import in_parallel, row_parts

Curvatures = dict[Node, Curvature | Matrix]  # already weighted by the node's adjoint

_GOLDEN = (5**0.5 - 1) / 2


def curvatures(
    tape: Tape, trace: Trace, adjoints: Vectors, mu: Callable[[Node], np.ndarray | None]
) -> Curvatures:
    """The curvature of every node that has any, times the weight of its output."""
    found: Curvatures = {}
    for node in tape.nodes:
        if node not in adjoints or not adjoints[node].any():
            continue
        weight = np.maximum(adjoints[node], 0)
        if isinstance(node.function, RowLosses):
            rows, weights, _ = curved_rows(node, Curvature(weight), 100 + 8 * node.input.size)
            found[node] = node.function.hessian(trace.inputs[node], rows, weights)
            continue
        local = node.function.curvature(trace.inputs[node], trace.slopes[node], mu(node))
        if isinstance(local, Curvature):
            found[node] = local._replace(weights=local.weights * node.function.per_entry(weight))
        elif local is not None:
            found[node] = float(weight[0]) * local
    return found


def diagonal(tape: Tape, trace: Trace | None, local: Curvatures) -> np.ndarray:
    """The Hessian's diagonal, leaving out cross terms between paths. It costs one pass."""
    return tape.to_leaves(input_weights(tape, trace, local), squares=True)[tape.leaves[0]]


def input_weights(tape: Tape, trace: Trace | None, local: Curvatures) -> Vectors:
    """The diagonal curvature in each node's input, with that of the nodes above it."""
    cotangents: Vectors = {}
    from_above: Vectors = {}
    for node in reversed(tape.nodes):
        if node in local:
            own = local[node]
            cotangents[node] = own.weights if isinstance(own, Curvature) else own.diagonal()
        if trace is None:
            continue
        if node in from_above:
            accumulate(
                cotangents, node, node.function.vjp_squares(trace.slopes[node], from_above[node])
            )
        if node in cotangents:
            for link in tape.nested_links[node]:
                accumulate(from_above, link.source, link.squares.backward(cotangents[node]))
    return cotangents


def times(tape: Tape, trace: Trace, local: Curvatures, direct_change: Vectors) -> Vectors:
    """The Hessian times a change of the direct parts, as a cotangent of each node's input.

    It leaves out what joins different rows: the flat direction of a whole tail, and partners.
    """
    cotangents: Vectors = {}
    for node, change in tape.tangents(trace, direct_change)[0].items():
        function = node.function
        if isinstance(own := local.get(node), Curvature):
            if own.flat is not None and node.size > 1:
                weighted = own.weights * own.flat
                lengths = np.maximum(function.jvp(weighted, own.flat), 1e-300)
                along = function.per_entry(function.jvp(weighted, change) / lengths)
                change = change - own.flat * along
            cotangents[node] = own.weights * change
    return tape.cotangents(trace, {}, cotangents)


def matrix(
    tape: Tape,
    trace: Trace | None,
    local: Curvatures,
    most_rows: float,
    held: np.ndarray | None = None,
) -> np.ndarray:
    """The dense Hessian. A node with more than `most_rows` curved rows gives a sample of them.

    `held` is the curvature that bounds give each variable. Where it dwarfs a node's, that node's
    part in the variable is left out, as most assets of a long-only portfolio are.
    """
    size = tape.leaves[0].size
    total = np.zeros((size, size))
    jacobians = Jacobians(tape, trace)
    sampled: Curvatures = {}
    seen = np.zeros(size)
    # Several tails hold the variables down together, so each needs fewer rows.
    tall = sum(
        isinstance(own, Curvature) and own.flat is not None and own.weights.size > most_rows
        for own in local.values()
    )
    most_rows /= max(tall, 1) ** 0.5
    for node, own in local.items():
        if not isinstance(own, Curvature):
            whole = jacobians.of_input(node, np.arange(node.input.size))
            total += ops.dense(whole.T @ (own @ whole))
            continue
        # A bound that is left out of the sample would be overstepped, so there is room for all.
        room = 4 * size if isinstance(node.function, Cone) else 0
        rows, weights, complete = curved_rows(node, own, most_rows + room)
        if not rows.size:
            continue
        jacobian = curved_jacobian(jacobians, node, own, rows)
        free: ops.Rows = slice(None)
        if held is not None and own.flat is not None and not ops.is_sparse(jacobian):
            free = _free_columns(jacobian, weights, held)
            jacobian = jacobian[:, free]
        part = gram(jacobian, weights)
        if not complete:
            sampled[node] = own
            seen[free] += part.diagonal()
        if own.flat is not None:
            along = flat_parts(node, own.flat[rows], weights, jacobian)
            _subtract_gram(part, along)
        total[free if isinstance(free, slice) else np.ix_(free, free)] += part
    if sampled and not (seen if held is None else seen + held).all():
        # A sample can miss a column that few rows use, and Newton's step would explode there.
        expected = diagonal(tape, trace, sampled)
        total[np.diag_indices(size)] += np.where(seen < 0.03 * expected, expected, 0)
    return total


def curved_jacobian(jacobians: Jacobians, node: Node, own: Curvature, rows: np.ndarray) -> Matrix:
    """The gradients of what the weights of some rows act on."""
    jacobian = jacobians.of_input(node, rows)
    if own.partners is None:
        return jacobian
    return jacobian - jacobians.of_input(node, own.partners[rows])


def curved_rows(node: Node, own: Curvature, most: float) -> tuple[np.ndarray, np.ndarray, bool]:
    """The rows with curvature, their weights, and whether they are all there.

    A sample favours heavy rows. Groups with a flat direction are kept whole.
    """
    function = node.function
    grouped = own.flat is not None and node.size > 1
    mass = function.groups(own.weights).sum(axis=1) if grouped else own.weights
    picked = np.flatnonzero(mass)
    importance = np.ones(picked.size)
    allowed = max(most / function.width, 1) if grouped else most
    complete = picked.size <= allowed
    if not complete:
        mass = mass[picked]
        chance = np.minimum(0.5 * allowed * (mass / mass.sum() + 1 / mass.size), 1)
        drawn = np.arange(picked.size) * _GOLDEN % 1 < chance
        picked, importance = picked[drawn], 1 / chance[drawn]
    if grouped:
        picked, importance = (
            ops.indices(function.input_rows(picked)),
            np.repeat(importance, function.width),
        )
    return picked, own.weights[picked] * importance, complete


def flat_parts(node: Node, flat: np.ndarray, weights: np.ndarray, jacobian: Matrix) -> Matrix:
    """One row a group, whose Gram matrix is the curvature that the flat directions remove."""
    width = node.function.width if node.size > 1 else flat.size
    weighted = (weights * flat).reshape(-1, width)
    norms = np.sqrt(np.einsum("ij,ij->i", weighted, flat.reshape(-1, width)))
    unit = weighted / np.maximum(norms, 1e-300)[:, None]
    return (unit if node.size == 1 else ops.group_sums(unit.ravel(), width)) @ jacobian


def _subtract_gram(total: np.ndarray, rows: Matrix) -> None:
    if rows.shape[0] == 1 and total.size and total.flags.c_contiguous:
        row = ops.dense(rows)[0]
        blas.dger(-1.0, row, row, a=total.T, overwrite_a=True)  # in place, with no second matrix
    else:
        total -= ops.dense(rows.T @ rows)


def _free_columns(jacobian: np.ndarray, weights: np.ndarray, held: np.ndarray) -> ops.Rows:
    """The variables that no bound holds far more stiffly than these rows do."""
    step = weights.size // 100 + 1
    own = step * weights[::step] @ jacobian[::step] ** 2
    free = np.flatnonzero((held <= max(0.1 * held.size, 10) * own) | (own == 0))
    return free if free.size < 0.7 * held.size else slice(None)


def gram(jacobian: Matrix, weights: np.ndarray) -> np.ndarray:
    if not ops.is_sparse(jacobian):

        def part(rows: slice) -> np.ndarray:
            scaled = np.sqrt(weights[rows])[:, None] * jacobian[rows]
            return scaled.T @ scaled

        parts = in_parallel(part, row_parts(jacobian, jacobian.shape[1] / 100))
        return functools.reduce(operator.iadd, parts)
    total = np.zeros((jacobian.shape[1],) * 2)
    layout = jacobian.indptr.astype(np.int64), jacobian.indices.astype(np.int64)
    kernels.add_sparse_gram(total, *layout, jacobian.data, weights)
    return total
