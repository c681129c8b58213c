"""Whether merging scenarios pays, and a first-order start, judged by the size of a model."""

from dataclasses import dataclass

import cvxpy as cp

from cvx_spqr.certify.skeleton import Skeleton
from cvx_spqr.modeling.trees import is_opaque, walk

# Sizes in stored entries, with each row counting for some more. Below the first, the epigraph
# form is the fastest route. Below the second, loading the first-order kernels does not pay.
_ROW_OVERHEAD = 20
_LEAST_TO_MERGE = 150_000
_LEAST_FOR_FIRST_ORDER = 1_500_000
# A rest of this size takes tenths of a second, each time that it is solved.
_COSTLY_REST = 150_000
# Branching repeats the cost of every row, and cones take more iterations over them.
_BRANCHING, _CONES = 4, 2
# About how many exact solves it takes to start from a subsample.
_SOLVES_TO_START = 4


def has_integers(problem: cp.Problem) -> bool:
    # cvxpy does not count a finite set, though it compiles to booleans.
    return problem.is_mixed_integer() or any(
        isinstance(c, cp.FiniteSet) for c in problem.constraints
    )


@dataclass(frozen=True)
class Route:
    """The size of what can be merged, and of the `rest`, which every exact solve takes whole."""

    mergeable: int
    rest: int
    is_integer: bool
    cost: int

    @classmethod
    def of(cls, problem: cp.Problem, skeleton: Skeleton) -> "Route":
        mergeable, whole = 0, [skeleton.objective, *skeleton.constraints]
        for tail in skeleton.tails:
            if tail.rows:
                mergeable += sum(term.matrix.size for term in tail.rows.linear_terms())
                mergeable += _ROW_OVERHEAD * tail.size
            else:
                whole.append(tail.losses)
        varying = [n for n in walk(whole) if isinstance(n, cp.Expression) and not n.is_constant()]
        args = (arg for node in varying if not is_opaque(node) for arg in node.args)
        data = {id(arg): arg for arg in args if arg.is_constant()}
        rest = sum((c.value if isinstance(c, cp.Constant) else c).size for c in data.values())
        rest += _ROW_OVERHEAD * max((node.size for node in varying), default=0)
        is_integer = has_integers(problem)
        cost = _BRANCHING if is_integer else 1 if problem.is_qp() else _CONES
        return cls(mergeable, rest, is_integer, cost)

    @property
    def _rest_is_costly(self) -> bool:
        return not self.is_integer and self.cost * self.rest >= _COSTLY_REST

    def merges(self, *, from_first_order: bool) -> bool:
        """Whether the rows saved are worth solving the rest more than once."""
        repeats = 0.5 if from_first_order else _SOLVES_TO_START
        if self._rest_is_costly and self.mergeable < repeats * self.rest:
            return False
        return self.cost * self.mergeable >= _LEAST_TO_MERGE

    @property
    def tries_first_order(self) -> bool:
        is_large = self.mergeable >= _LEAST_FOR_FIRST_ORDER or self._rest_is_costly
        return is_large and not self.is_integer and self.merges(from_first_order=True)
