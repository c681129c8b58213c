"""The models inside `partial_optimize` and `indicator`, as parts of the problem around them.

By the DCP rules either term can only help by being at its best, so the outer solve may choose the
inner variables too. cvxpy compiles them in the same way.
"""

from typing import Any, ClassVar

import cvxpy as cp

from cvx_spqr.modeling.constants import kind
from cvx_spqr.modeling.outcome import Outcome
from cvx_spqr.modeling.trees import rewriter, walk
from cvx_spqr.presolve.rewrite import ParametersRead

_NESTED = ("PartialProblem", "indicator")


class LiftNestedProblems:
    """Removes no variable or constraint, so there is nothing to put back."""

    suits_remote_data: ClassVar[bool] = True
    suits_batches: ClassVar[bool] = True

    def apply(self, problem: cp.Problem, read: ParametersRead) -> cp.Problem:
        """Put each inner objective in its place, and all constraints in one list."""
        roots = [problem.objective.args[0], *problem.constraints]
        if not any(kind(node) in _NESTED for node in walk(roots)):
            return problem
        inner: dict[int, cp.Constraint] = {}

        def lift(node: Any) -> Any:
            if kind(node) == "indicator":
                value, constraints = cp.Constant(0.0), node.args
            elif kind(node) == "PartialProblem":
                value, constraints = node.args[0].objective.args[0], node.args[0].constraints
            else:
                return node
            for constraint in map(rewrite, constraints):
                inner[id(constraint)] = constraint
            return cp.reshape(rewrite(value), (), order="F") if value.shape else rewrite(value)

        rewrite = rewriter(lift)
        objective, *constraints = map(rewrite, roots)
        outer = set(map(id, constraints))
        constraints += [constraint for key, constraint in inner.items() if key not in outer]
        return cp.Problem(type(problem.objective)(objective), constraints)

    def invert(self, outcome: Outcome) -> Outcome:
        return outcome
