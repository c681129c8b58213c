"""Factors that bring the far smaller rows of one long constraint up to the rest.

The constraint becomes a cap on its worst row, whose miss is judged by the size of a typical row.
That would hide any miss of a limit on weights that is stacked below limits in dollars.
"""

import numpy as np

from cvx_spqr.evidence.scales import Scales
from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.dual_sets import Cone
from cvx_spqr.program.functions.linear import Product, Total
from cvx_spqr.program.graph import Affine, Node, Program
from cvx_spqr.program.tape import Tape
from cvx_spqr.remote import Remote

_FAR_SMALLER = 0.03
# A row this much smaller is the rounding of a row of zeros, and must not become a limit.
_ROUNDING = 1e-11


def row_factors(z: Affine, x: Node) -> np.ndarray | None:
    """A factor for each row of `z <= 0`, or None if they are alike or would have to be fetched."""
    roots = Node(Total(1.0, 1), Affine(1, {})), Node(Cone(np.zeros(z.size, bool)), z)
    ones, rows = np.ones(x.size), roots[1]
    program = Program(x, *roots, np.zeros(z.size), -np.inf * ones, np.inf * ones)
    if any(map(_is_remote, program.nodes)):
        return None
    tape = Tape(roots, [x])
    with np.errstate(all="ignore"):
        scales = Scales(program, tape, tape.forward(tape.direct(ones)), ones)
        spreads = scales.where_moving(rows, scales.spreads[rows])
        shares = (spreads + np.abs(ops.full(z.offset, z.size))) / spreads.mean()
    is_small = (spreads > 0) & (shares > _ROUNDING) & (shares < _FAR_SMALLER)
    return 1 / np.where(is_small, shares, 1.0) if is_small.any() else None


def _is_remote(node: Node) -> bool:
    data = node.function.data if isinstance(node.function, Product) else None
    parts = data, node.input.offset, *node.input.terms.values()
    return any(isinstance(part, Remote) for part in parts)
