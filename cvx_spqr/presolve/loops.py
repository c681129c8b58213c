"""Scalar terms that a Python loop built alike, as one vector expression."""

import operator
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvx_spqr.modeling.constants import kind
from cvx_spqr.modeling.outcome import Outcome
from cvx_spqr.modeling.trees import POWERS, rewriter, walk
from cvx_spqr.presolve.rewrite import ParametersRead

# Fewer terms than this compile quickly one by one.
_FEWEST_TERMS = 100
_ELEMENTWISE = (
    *("AddExpression", "NegExpression", "multiply", "DivExpression", "abs", "maximum", "minimum"),
    *("exp", "log", "log1p", "logistic", "entr", "huber", "HuberAtom", *POWERS),
)
_DCP_FACTS = ("is_convex", "is_concave", "is_nonneg", "is_nonpos")

Terms = Sequence[Any]


class VectoriseLoops:
    """Puts vectors into long sums and stacks of scalars, and joins scalar inequalities."""

    # Stacking terms would copy their constants to the driver.
    suits_remote_data: ClassVar[bool] = False
    suits_batches: ClassVar[bool] = True

    def __init__(self) -> None:
        #: For the id of each joined constraint, those of its entries.
        self._joined: dict[int, list[int]] = {}

    def apply(self, problem: cp.Problem, read: ParametersRead) -> cp.Problem:
        rewritten = roots = [problem.objective.args[0], *problem.constraints]
        if any(map(_is_loop, walk(roots))):
            rewritten = list(map(rewriter(_without_loop), roots))
        constraints = self._with_joined(rewritten[1:])
        if not self._joined and all(map(operator.is_, rewritten, roots)):
            return problem
        return cp.Problem(type(problem.objective)(rewritten[0]), constraints)

    def _with_joined(self, constraints: list[cp.Constraint]) -> list[cp.Constraint]:
        alike: dict[Hashable, dict[int, cp.Constraint]] = defaultdict(dict)
        for constraint in constraints if len(constraints) >= _FEWEST_TERMS else ():
            if kind(constraint) == "Inequality" and constraint.shape == ():
                alike[tuple(map(_signature, constraint.args))][constraint.id] = constraint
        for group in (group for group in alike.values() if len(group) >= _FEWEST_TERMS):
            left, right = map(
                _Stacker().merged, zip(*(c.args for c in group.values()), strict=True)
            )
            if left is not None and right is not None:
                constraints = [*(c for c in constraints if c.id not in group), left <= right]
                self._joined[constraints[-1].id] = list(group)
        return constraints

    def invert(self, outcome: Outcome) -> Outcome:
        dual = dict(outcome.dual)
        for key, entries in self._joined.items():
            if (values := dual.pop(key, None)) is not None:
                dual |= zip(entries, np.ravel(values), strict=True)
        return replace(outcome, dual=dual)


def _is_loop(node: Any) -> bool:
    is_scalar_sum = kind(node) == "AddExpression" and node.shape == ()
    is_list = kind(node) == "Hstack" and node.shape == (len(node.args),)
    return (is_scalar_sum or is_list) and len(node.args) >= _FEWEST_TERMS


def _without_loop(node: Any) -> Any:
    if not _is_loop(node):
        return node
    if kind(node) == "Hstack":
        # cvxpy reshapes each scalar to a vector of one entry.
        terms = [arg.args[0] if kind(arg) == "reshape" else arg for arg in node.args]
        vector = _Stacker().merged(terms) if all(term.shape == () for term in terms) else None
        return node if vector is None else vector
    alike, parts = defaultdict(list), []
    for term in node.args:
        alike[_pattern(term)].append(term)
    for terms in alike.values():
        vector = _Stacker().merged(terms) if len(terms) >= _FEWEST_TERMS else None
        parts += terms if vector is None else [cp.sum(vector)]
    if len(parts) == len(node.args):
        return node
    return parts[0] if len(parts) == 1 else node.copy(parts)


def _is_data(node: Any) -> bool:
    return kind(node) == "Constant" and not sp.issparse(node.value)


def _pattern(term: Any) -> Hashable:
    """What terms must have in common to become the entries of one atom. None if nothing will do."""
    name, args = kind(term), term.args
    if _is_data(term):
        return "data"
    if name == "index" and args[0].ndim == 1:
        return name, id(args[0])
    if name == "MulExpression" and args[0].ndim == args[1].ndim == 1:
        row, vector = args if _is_data(args[0]) else args[::-1]
        return (name, id(vector)) if _is_data(row) and not _is_data(vector) else None
    if name in _ELEMENTWISE and all(arg.shape == () for arg in args):
        # The domain of a power binds an affine argument, and not a convex one.
        is_bound = name in POWERS and args[0].is_affine()
        return name, len(args), is_bound, *map(_setting, term.get_data() or ())
    return None


def _signature(term: Any) -> Hashable:
    """The patterns of a term and of all its parts. A part without one must be the very same."""
    pattern = _pattern(term)
    if pattern is None:
        return id(term)
    return (pattern, *map(_signature, term.args)) if kind(term) in _ELEMENTWISE else pattern


def _setting(item: Any) -> Hashable:
    if not isinstance(item, cp.Expression):
        return item
    return float(item.value) if _is_data(item) else ("expression", id(item))


class _Stacker:
    """Makes a vector of scalar terms, from as few atoms as it can."""

    def __init__(self) -> None:
        self._vectors: dict[tuple[int, ...], cp.Expression] = {}

    def merged(self, terms: Terms) -> cp.Expression | None:
        """The terms as the entries of one atom, if they can be."""
        vector = self._atom(terms)
        # Factors of both signs can hide from the DCP rules what they know of every term.
        is_usable = vector is not None and all(
            getattr(vector, fact)() or not all(getattr(term, fact)() for term in terms)
            for fact in _DCP_FACTS
        )
        return vector if is_usable else None

    def _stacked(self, terms: Terms) -> cp.Expression:
        key = tuple(map(id, terms))
        if key not in self._vectors:
            vector = self.merged(terms)
            self._vectors[key] = cp.hstack(terms) if vector is None else vector
        return self._vectors[key]

    def _atom(self, terms: Terms) -> cp.Expression | None:
        first, pattern = terms[0], _pattern(terms[0])
        if all(term is first for term in terms):
            return cp.promote(first, (len(terms),))
        if pattern is None or any(_pattern(term) != pattern for term in terms):
            return None
        if pattern == "data":
            return cp.Constant(np.array([term.value for term in terms]))
        if kind(first) == "index":
            places = np.arange(first.args[0].size)
            return first.args[0][np.array([int(term.numeric([places])) for term in terms])]
        if kind(first) == "MulExpression":
            rows = [next(filter(_is_data, term.args)).value for term in terms]
            return np.array(rows) @ next(arg for arg in first.args if not _is_data(arg))
        columns = zip(*(term.args for term in terms), strict=True)
        return first.copy(list(map(self._stacked, columns)))
