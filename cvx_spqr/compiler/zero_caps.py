"""A cap of zero on squares, as the same cap on magnitudes.

Both admit the same points. The first has no finite multiplier, so a method that looks for one
ends about the square root of its tolerance away.
"""

import numpy as np

from cvx_spqr.program.functions.dual_sets import Ball, Interval
from cvx_spqr.program.functions.linear import Total
from cvx_spqr.program.functions.powers import Power
from cvx_spqr.program.functions.smooth import Huber, QuadraticForm
from cvx_spqr.program.graph import Affine, Node, add
from cvx_spqr.program.measures.measure import RiskMeasure


def sharpened(z: Affine) -> Affine | None:
    """A left side for `z <= 0` with a kink for each power, if z only adds up magnitudes."""
    is_centred = z.is_centred or (isinstance(z.offset, np.ndarray) and not z.offset.any())
    if not (is_centred and z.terms):
        return None
    parts = []
    for node, op in z.terms.items():
        part = _with_same_zeros(node)
        if part is None or np.min(op) < 0:
            return None
        parts.append(part.mapped(op))
    result = add(parts)
    # A maximum subtracts its base again inside a hinge, and the two must cancel.
    inside = {source for node in z.terms for source in node.input.terms}
    return None if inside & (z.terms.keys() - result.terms.keys()) else result


def _with_same_zeros(node: Node) -> Affine | None:
    # The original may be read elsewhere too, and keeps its own key.
    function, z, key = node.function, node.input, (node.key, "sharpened")
    match function:
        case Interval() | Ball():
            return node.output
        case Power():
            return Node(Interval(0.0 if function.one_sided else -1.0), z, key).output
        case Huber() if function.limit:
            return Node(Interval(-1.0 if function.low else 0.0), z, key).output
        case QuadraticForm():
            return Node(Ball(z.size), z.mapped(function.hessian), key).output
        case Total() | RiskMeasure(penalty=0) if inner := sharpened(z):
            return (
                node.output
                if inner.terms.keys() == z.terms.keys()
                else Node(function, inner, key).output
            )
    return None
