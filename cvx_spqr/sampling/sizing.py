"""How many rows a sample or a band needs."""

import sys
from dataclasses import dataclass, replace

from cvx_spqr.program.functions.linear import Product
from cvx_spqr.program.graph import Node, Program, ordered
from cvx_spqr.sampling.samples import weighted_rows


@dataclass(frozen=True)
class Sizing:
    """The least sizes that suit a kind of method. Those `per_column` are for each free variable."""

    #: The rows from which a node gets samples and a band.
    long_rows: int
    long_rows_per_column: float
    #: The rows that a band keeps on each side of its threshold.
    half_width: int
    half_width_per_column: float
    #: The rows of the first sample, those of its tail, and the most of all rows that it takes.
    sample_rows: int
    sample_rows_per_column: float
    tail_rows_per_column: float
    first_share: float
    #: The largest share of the rows that is worth copying into a band.
    most_kept: float
    #: A row stays in a band while its dual is at odds with its side by this share of its weight.
    least_misfit: float
    #: Nodes hold the variables down together. Each counts them over this power of their number.
    sharing: float
    #: A drawdown gets candidate peaks unless more than this share of its days carry weight.
    weighted_days: float
    #: The most by which rows that crossed widen a band in one pass. Some are pinned in any case.
    most_widening: int


#: An exact method pays for every row in every step, and needs no room around a vertex.
EXACT = Sizing(1000, 6, 40, 1, 300, 8, 0, 1 / 3, 0.7, 0.03, 0.9, 0.3, 8)
UNSPLIT = replace(EXACT, long_rows=sys.maxsize)
#: Every drawdown stays whole, even one in which no day carries weight.
WITHOUT_PEAKS = replace(EXACT, weighted_days=-1.0)
#: A smoothed tail spreads its weight over several rows for each variable.
SMOOTHED = Sizing(1000, 6, 300, 5, 2000, 10, 4, 1 / 8, 0.35, 0.0, 0.5, 1.0, 1000)


def crossing_rows(node: Node, variables: float, growth: float) -> float:
    """About how many rows change sides when a sample grows by a factor of `growth`."""
    return min(2 * (variables * weighted_rows(node) * growth) ** 0.5, 0.1 * node.input.size)


def rank(node: Node, program: Program) -> int:
    """A bound on the directions in which a node's input can move, such as a model's factors."""
    ranks = {program.x: program.x.size}
    for part in ordered([node], ranks):
        ranks[part] = sum(ranks[source] for source in part.input.terms)
        if isinstance(part.function, Product):
            ranks[part] = min(ranks[part], part.input.size)
    return min(ranks[node], program.x.size)
