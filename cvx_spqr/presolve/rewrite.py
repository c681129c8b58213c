"""What each link of the presolve chain provides."""

from typing import ClassVar, Protocol

import cvxpy as cp

from cvx_spqr.modeling.outcome import Outcome

ParametersRead = dict[int, cp.Parameter]


class Rewrite(Protocol):
    """An equivalent problem, and the way back from its solution.

    An instance is applied once and remembers what its inverse needs, which then serves every
    re-solve. It must not hold the problem it was given: that would keep the user's one alive.
    """

    # Whether it neither reads Dask arrays nor makes anything with an entry for each of their rows.
    suits_remote_data: ClassVar[bool]
    # Whether what it writes can be read a few rows at a time.
    suits_batches: ClassVar[bool]

    def apply(self, problem: cp.Problem, read: ParametersRead) -> cp.Problem:
        """The rewritten problem, or the same object if there is nothing to rewrite.

        Variables and constraints that remain keep their ids. Each Parameter whose value was
        looked at goes into `read` by id, so that the chain is built again when it changes.
        """

    def invert(self, outcome: Outcome) -> Outcome:
        """The outcome with the values and duals of whatever `apply` removed."""
