"""Preconditioners for data times a matrix of variables, as in a classifier's scores."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cvx_spqr.linalg.coupled import Coupled
from cvx_spqr.linalg.definite import Blocks
from cvx_spqr.program import hessian
from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.function import Curvature
from cvx_spqr.program.functions.linear import Product
from cvx_spqr.program.functions.smooth import LogSumExp
from cvx_spqr.program.graph import Node
from cvx_spqr.program.jacobians import Jacobians
from cvx_spqr.program.tape import Tape, Trace
from cvx_spqr.runtime.tuning import tuning


def of_scores(
    tape: Tape, trace: Trace, local: hessian.Curvatures, most_rows: Callable[[int], float]
) -> Blocks | Coupled | None:
    """A Gram matrix of the data for each column of scores or, under a softmax, for each pair."""
    x = tape.leaves[0]
    node = max(tape.products, key=lambda product: product.input.size, default=None)
    if node is None or (places := _coefficients(node, x)) is None:
        return None
    product, (width, count) = node.function, places.shape
    assert isinstance(product, Product)
    own = {part: _without_flat(part, curvature) for part, curvature in local.items()}
    above = Tape(tape.nodes, [x, node])
    weights = above.to_leaves(hessian.input_weights(tape, trace, own), squares=True)
    by_row = weights[node].reshape(-1, count)
    if (intercepts := _intercepts(tape, node, places)) is not None:
        # The data can often imitate a constant, and the pair is then nearly flat.
        places = np.vstack([places, intercepts])
        weights[x][intercepts] = 0.0

    def sample(masses: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray, ops.Matrix]:
        picked, scaled, _ = hessian.curved_rows(node, Curvature(masses), most)
        data = Product(product.data).matrix(picked)
        if intercepts is not None:
            ones = np.ones((picked.size, 1))
            data = (
                sp.hstack([data, ones], "csr") if ops.is_sparse(data) else np.hstack([data, ones])
            )
        return picked, scaled, data

    # A softmax of each row's entries does not notice what is added to them all.
    are_relative = any(
        isinstance(reader.function, LogSumExp) and reader.function.width == count
        for reader in local
        if isinstance(reader.input.terms.get(node), float)
    )
    masses = by_row.sum(axis=1)
    is_small = places.size <= tuning.coupled_limit and count <= tuning.coupled_columns
    if are_relative and is_small and masses.any():
        picked, scaled, data = sample(masses, tuning.preconditioner_entries / max(width, count**2))
        curvatures = _by_row(above, trace, local, picked, count)
        curvatures *= (scaled / masses[picked])[:, None, None]
        return Coupled(weights[x], ops.dense(data), curvatures, places.T)
    samples = (sample(column, most_rows(width)) for column in by_row.T)
    blocks = [
        hessian.gram(data, scaled) if picked.size else np.zeros((len(places),) * 2)
        for picked, scaled, data in samples
    ]
    return Blocks(weights[x], blocks, places.T, are_relative)


def _coefficients(node: Node, x: Node) -> np.ndarray | None:
    """The places of the variables that a product reads, if they are a matrix and most of all."""
    product = node.function
    assert isinstance(product, Product)
    if node.input.terms.keys() != {x} or 2 * node.input.size < x.size:
        return None
    width = product.data.shape[1]
    if product.columns == 1 or width**2 * product.columns > tuning.preconditioner_entries:
        return None
    rows, places, factors = ops.stored_entries(ops.as_matrix(node.input.terms[x], x.size))
    is_selection = np.array_equal(rows, np.arange(node.input.size)) and (factors == 1).all()
    is_distinct = np.unique(places).size == places.size
    return places.reshape(width, -1) if is_selection and is_distinct else None


def _by_row(
    above: Tape, trace: Trace, local: hessian.Curvatures, rows: np.ndarray, count: int
) -> np.ndarray:
    """Each row's Hessian in its own scores. One product moves the same score in all the rows."""
    x, scores = above.leaves
    height = scores.size // count
    # What curves above a sum of the rows would mix them.
    own = {node: part for node, part in local.items() if node.input.size % height == 0}
    found = np.empty((rows.size, count, count))
    for column, unit in enumerate(np.eye(count)):
        change = above.direct(np.zeros(x.size), np.tile(unit, height), offsets=False)
        product = above.to_leaves(hessian.times(above, trace, own, change))[scores]
        found[:, column] = product.reshape(height, count)[rows]
    return found


def _intercepts(tape: Tape, product: Node, places: np.ndarray) -> np.ndarray | None:
    """The variable that is added to each column of a product, judging by its first row."""
    count = places.shape[1]
    for reader in tape.nodes:
        if isinstance(op := reader.input.terms.get(product), float):
            first = Jacobians(tape, None).of_input(reader, np.arange(count))
            rows, columns, factors = ops.nonzeros(first)
            added = ~np.isin(columns, places)
            is_one_each = np.array_equal(np.sort(rows[added]), np.arange(count))
            if is_one_each and np.unique(columns[added]).size == count:
                return (
                    columns[added][np.argsort(rows[added])]
                    if (factors[added] == op).all()
                    else None
                )
    return None


def _without_flat(node: Node, own: Curvature | ops.Matrix) -> Curvature | ops.Matrix:
    """The true diagonal of many small groups. That of a confident softmax is nearly zero."""
    if not isinstance(own, Curvature) or own.flat is None or node.size == 1:
        return own
    along = node.function.groups(own.weights * own.flat**2)
    shares = along / np.maximum(along.sum(axis=1, keepdims=True), 1e-300)
    return Curvature(own.weights * (1 - shares.ravel()))
