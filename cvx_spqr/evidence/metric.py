"""The matrices that measure steps and gradients, and those that precondition."""

import numpy as np
import scipy.sparse as sp

from cvx_spqr.evidence.scores import of_scores
from cvx_spqr.linalg.definite import Definite, Dense, Diagonal, LowRank, Sparse
from cvx_spqr.program import hessian
from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.function import Curvature
from cvx_spqr.program.jacobians import Jacobians
from cvx_spqr.program.tape import Tape, Trace
from cvx_spqr.runtime.tuning import tuning

Metric = Dense | Diagonal

# A column in more than this share of the rows belongs to the dense border of a sparse matrix.
_BORDER_SHARE = 0.1
# Rows with more entries than this outside the border fill a sparse factor in.
_SHORT_ROW = 4
_PROBED_ROWS = 200


def metric(tape: Tape, local: hessian.Curvatures) -> Metric:
    """The Hessian of these curvatures in the direct parts of the inputs, or its diagonal."""
    if 0 < tape.leaves[0].size <= tuning.dense_limit:
        return _dense(tape, None, local, None)
    return Diagonal(hessian.diagonal(tape, None, local))


def preconditioner(
    tape: Tape, trace: Trace, local: hessian.Curvatures, held: np.ndarray | None
) -> Definite:
    """The Hessian of these curvatures at a trace, as nearly as its structure makes affordable."""
    size = tape.leaves[0].size
    if 0 < size <= tuning.dense_limit:
        return _dense(tape, trace, local, held)
    if size and (found := of_scores(tape, trace, local, most_rows) or _sparse(tape, trace, local)):
        return found
    return _low_rank(tape, trace, local)


def most_rows(size: int) -> float:
    """How many rows of a node are enough for a preconditioner."""
    return min(max(3 * size, min(1e7 / size**2, 2000)), tuning.preconditioner_entries / size)


def _dense(
    tape: Tape, trace: Trace | None, local: hessian.Curvatures, held: np.ndarray | None
) -> Dense:
    size = tape.leaves[0].size
    # Sparse rows are cheap, and one cannot stand for another.
    is_sparse = tape.cost <= most_rows(size) * size
    most = tuning.preconditioner_entries / size if is_sparse else most_rows(size)
    return Dense(hessian.matrix(tape, trace, local, most, held))


def _sparse(tape: Tape, trace: Trace, local: hessian.Curvatures) -> Sparse | None:
    """The whole Hessian, if rows are short but for a few common columns, as with fixed effects."""
    jacobians, size = Jacobians(tape, trace), tape.leaves[0].size
    curved = {}
    for node, own in local.items():
        if not isinstance(own, Curvature) or (own.flat is not None and node.size > 1):
            return None
        if (rows := np.flatnonzero(own.weights)).size:
            curved[node] = own, rows
            if not _is_short(jacobians.of_input(node, rows[:: rows.size // _PROBED_ROWS + 1])):
                return None
    roots, flats = [], []
    for node, (own, rows) in curved.items():
        scale = np.sqrt(own.weights[rows])
        roots.append(
            ops.compose(scale, sp.csr_array(hessian.curved_jacobian(jacobians, node, own, rows)))
        )
        # A flat direction is one more variable, such as the threshold of a tail.
        flat = np.empty((rows.size, 0))
        if own.flat is not None and own.flat[rows].any():
            flat = (scale * own.flat[rows])[:, None]
        flats.append(sp.csr_array(flat))
    if not roots:
        return None
    root = sp.hstack([sp.vstack(roots), sp.block_diag(flats)], format="csr")
    return Sparse(np.zeros(size), sp.csr_array(root.T @ root))


def _is_short(rows: ops.Matrix) -> bool:
    columns = ops.nonzeros(rows)[1]
    counts = np.bincount(columns)
    is_border = counts > max(_BORDER_SHARE * rows.shape[0], 1)
    is_narrow = np.count_nonzero(is_border) <= _PROBED_ROWS
    return bool(is_narrow and counts[~is_border].sum() <= _SHORT_ROW * rows.shape[0])


def _low_rank(tape: Tape, trace: Trace, local: hessian.Curvatures) -> Diagonal | LowRank:
    """The stiffest rows as they are, and the diagonal of the others."""
    rest, stiff = dict(local), []
    room = (
        min(tuning.most_rank, tuning.preconditioner_entries // (tape.leaves[0].size + 1))
        if tape.leaves[0].size
        else 0
    )
    jacobians = Jacobians(tape, trace)
    # The last nodes are the constraints and tails, whose few curved rows are the stiffest.
    for node, own in reversed(local.items()):
        if not isinstance(own, Curvature) or (own.flat is not None and node.size > 1):
            continue
        curved = own.weights > 0
        if own.flat is None and own.partners is None:
            curved &= ~node.input.reads_one(tape.leaves[0])
        rows = np.flatnonzero(curved)
        if 0 < rows.size <= room:
            room -= rows.size
            stiff.append(_root(hessian.curved_jacobian(jacobians, node, own, rows), own, rows))
            rest[node] = Curvature(own.weights * ~curved)
    diagonal = hessian.diagonal(tape, trace, rest)
    return LowRank(diagonal, np.vstack(stiff)) if stiff else Diagonal(diagonal)


def _root(jacobian: ops.Matrix, own: Curvature, rows: np.ndarray) -> np.ndarray:
    """Rows whose Gram matrix is the Hessian of one group."""
    scale = np.sqrt(own.weights[rows])
    root = scale[:, None] * ops.dense(jacobian)
    if own.flat is not None and own.flat[rows].any():
        flat = scale * own.flat[rows]
        root -= np.outer(flat, flat @ root / (flat @ flat))
    return root
