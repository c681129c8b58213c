"""Random samples of the scenarios, from which a solve starts."""

import numpy as np

from cvx_spqr.program import operators as ops
from cvx_spqr.program.graph import Affine, Node, Program
from cvx_spqr.program.linear import Total
from cvx_spqr.program.rows import Restriction
from cvx_spqr.program.simplify import folded
from cvx_spqr.program.tail import Tail

_FEWEST_ROWS = 6000
_ROWS_PER_VARIABLE = 20


def sums_scenarios(node: Node) -> bool:
    """Whether a node is one plain tail or sum over its whole input."""
    function = node.function
    plain_tail = isinstance(function, Tail) and not function.penalty
    return node.size == 1 and node.input.size > 1 and (plain_tail or isinstance(function, Total))


def is_long(node: Node, program: Program) -> bool:
    """Whether a node has enough scenarios for samples and a working set to pay."""
    enough = max(_FEWEST_ROWS, _ROWS_PER_VARIABLE * program.x.size)
    return sums_scenarios(node) and node.input.size >= enough


def row_weights(node: Node) -> float | np.ndarray:
    """The most weight that each row of a tail or sum can carry."""
    function = node.function
    assert isinstance(function, Tail | Total)
    return function.caps if isinstance(function, Tail) else function.weights


def weighted_rows(node: Node) -> float:
    """About how many rows carry the weight of a tail or sum."""
    weights, size = row_weights(node), node.input.size
    total = weights * size if isinstance(weights, float) else weights.sum()
    return size / total if isinstance(node.function, Tail) else size


def draw(node: Node, count: int, rng: np.random.Generator) -> tuple[np.ndarray, float | np.ndarray]:
    """About `count` rows in ascending order, and weights that make them stand for all rows.

    One row is drawn from each of `count` stretches of equal weight, so that sorted data is
    covered evenly and a heavy row is never missed.
    """
    weights, size = row_weights(node), node.input.size
    places = (np.arange(count) + rng.random(count)) / count
    if isinstance(weights, float):
        return np.minimum((places * size).astype(np.int64), size - 1), weights * size / count
    ends = np.cumsum(weights)
    rows, repeats = np.unique(np.searchsorted(ends, places * ends[-1]), return_counts=True)
    return rows, repeats * (ends[-1] / count)


def sampled(program: Program, share: float, rng: np.random.Generator) -> Program:
    """The program on this share of the rows of each long node."""

    def sample(node: Node) -> Affine | None:
        if not is_long(node, program):
            return None
        count = min(max(int(share * node.input.size), 10 * program.x.size, 1000), node.input.size)
        rows, weights = draw(node, count, rng)
        argument = Restriction(node.input, rows, program.x, node.key).affine
        if isinstance(node.function, Total):
            return Node(Total(weights, rows.size), argument, node.key).output
        # A tail of fewer rows than variables would be fitted exactly, and say little of the rest.
        ceiling = max(1 / max(program.x.size, 10), 2 / rows.size)
        caps = np.minimum(weights, ceiling)
        caps = caps / min(ops.full(float(caps) if caps.ndim == 0 else caps, rows.size).sum(), 1)
        return Node(Tail(rows.size, caps if caps.ndim else float(caps)), argument, node.key).output

    return folded(program.rewritten(sample))
