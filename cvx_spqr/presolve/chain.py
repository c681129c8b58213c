"""The rewrites in their order, applied to a problem and kept for its re-solves."""

import weakref
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvx_spqr.modeling.outcome import Outcome
from cvx_spqr.modeling.trees import dense
from cvx_spqr.presolve.algebra import has_infinity
from cvx_spqr.presolve.chains import ReplaceChains
from cvx_spqr.presolve.entropic import RecogniseEntropic, RecogniseLogarithms
from cvx_spqr.presolve.equalities import SubstituteNames
from cvx_spqr.presolve.loops import VectoriseLoops
from cvx_spqr.presolve.nested import LiftNestedProblems
from cvx_spqr.presolve.ordered_weights import RecogniseOrderedWeights
from cvx_spqr.presolve.rewrite import ParametersRead, Rewrite
from cvx_spqr.presolve.slacks import EliminateSlacks
from cvx_spqr.presolve.switches import SubstituteFixedSwitches
from cvx_spqr.presolve.thresholds import EliminateThresholds

# Each uncovers work for the next. An inner problem may hold a loop, and a loop a superquantile.
# The forms of whole risks go before the chains and slacks that they are made of.
# Chains go before switches, since the fixed start of a scaled chain looks like a switch.
REWRITES: list[type[Rewrite]] = [
    LiftNestedProblems,
    VectoriseLoops,
    SubstituteNames,
    EliminateThresholds,
    RecogniseEntropic,
    RecogniseLogarithms,
    RecogniseOrderedWeights,
    ReplaceChains,
    SubstituteFixedSwitches,
    EliminateSlacks,
]


class Chain:
    """`problem` is the presolved one, or None if that is the user's, which must not be held."""

    def __init__(
        self, original: cp.Problem, has_remote_data: bool, in_batches: bool = False
    ) -> None:
        self._rewrites = [
            new()
            for new in REWRITES
            if (new.suits_remote_data or not has_remote_data)
            and (new.suits_batches or not in_batches)
        ]
        problem, self.suits_batches = original, True
        read: ParametersRead = {}
        for rewrite in self._rewrites:
            before, problem = problem, rewrite.apply(problem, read)
            self.suits_batches &= rewrite.suits_batches or problem is before
        self.problem = None if problem is original else problem
        self._read = [(parameter, np.array(dense(parameter.value))) for parameter in read.values()]
        # An infinite limit cannot go into an atom. Any other new value of one needs no new chain.
        parameters = [] if self.problem is None else original.parameters()
        self._finite = [parameter for parameter in parameters if not has_infinity(parameter)]

    @property
    def is_current(self) -> bool:
        """Whether each Parameter that a rewrite read is the same, and no other turned infinite."""
        is_same = all(np.array_equal(dense(p.value), value) for p, value in self._read)
        return is_same and not any(map(has_infinity, self._finite))

    def invert(self, outcome: Outcome) -> Outcome:
        """The outcome of the presolved problem as one of the user's."""
        outcome = replace(
            outcome, extra_stats=outcome.extra_stats | {"recognised": 0, "rewrites": []}
        )
        for rewrite in reversed(self._rewrites):
            outcome = rewrite.invert(outcome)
        return outcome


_chains: weakref.WeakKeyDictionary[cp.Problem, dict[bool, Chain]] = weakref.WeakKeyDictionary()


def presolve(
    problem: cp.Problem, *, has_remote_data: bool = False, in_batches: bool = False
) -> Chain:
    """The same chain for as long as it is valid, so that solvers keep their warm starts."""
    kept = _chains.setdefault(problem, {})

    def current(for_batches: bool) -> Chain:
        if for_batches not in kept or not kept[for_batches].is_current:
            kept[for_batches] = Chain(problem, has_remote_data, for_batches)
        return kept[for_batches]

    chain = current(for_batches=False)
    return current(for_batches=True) if in_batches and not chain.suits_batches else chain
