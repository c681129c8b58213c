"""Continuous switches that the model fixes, as `y == 1` does beside `risk <= cap + M * (1 - y)`.

A solver meets `y == 1` only within a tolerance, and M multiplies that error. It would also judge a
miss of the cap by the size of `M * y`. With the value in the switch's place, neither happens.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvx_spqr.modeling import constants
from cvx_spqr.modeling.constants import kind
from cvx_spqr.modeling.trees import Point, flattened, rewriter, sides, walk
from cvx_spqr.presolve.algebra import Decomposer, Decomposition, NotLinear, require, variables_in
from cvx_spqr.presolve.fixed_entries import FixedEntries, dual_of
from cvx_spqr.presolve.rewrite import ParametersRead
from cvx_spqr.presolve.substitution import (
    Attempt,
    Substitution,
    bounds_of,
    distinct,
    is_equality,
    roots,
)

# A smaller factor costs at most two digits, which does not repay rewriting the model.
_BIG_M = 100.0


class SubstituteFixedSwitches(Substitution):
    """Puts fixed entries' values where they enter linearly with a large factor, all in one step.

    The variables stay, with the constraints that fix them, whose duals take up their slopes.
    """

    name = "fixed_switch"

    def attempts(self, problem: cp.Problem, read: ParametersRead) -> Iterator[Attempt]:
        if not self._steps and (products := _large_products(roots(problem))):
            yield partial(self._substituted, problem, products, read)

    def _substituted(
        self, problem: cp.Problem, products: list[cp.Expression], read: ParametersRead
    ) -> cp.Problem:
        looked_at: ParametersRead = {}
        candidates = variables_in(*products)
        fixed = FixedEntries(*_linked(candidates, distinct(problem.constraints)), looked_at)
        switches = [
            variable
            for key, variable in candidates.items()
            if key in fixed.places and fixed.is_fixed[fixed.places[key]].any()
        ]
        require(switches)
        decompose = _LinearPart(switches, looked_at)
        large, fixing = {id(product) for product in products}, fixed.fixing()
        others = (c for c in distinct(problem.constraints) if _is_real(c) and c.id not in fixing)
        uses = [
            use
            for use in [problem.objective.args[0], *others]
            if any(id(node) in large for node in walk([use])) and len(variables_in(use)) > 1
        ]
        jacobians = list(map(decompose.jacobian, uses))
        entries = np.concatenate([np.r_[fixed.places[variable.id]] for variable in switches])
        is_linear = np.concatenate(
            [np.full(v.size, v.id not in decompose.curved) for v in switches]
        )
        is_put = fixed.is_fixed[entries] & is_linear
        changed = {
            id(use): (use, jacobian)
            for use, jacobian in zip(uses, jacobians, strict=True)
            if np.abs(jacobian.data[is_put[jacobian.indices]]).max(initial=0.0) >= _BIG_M
        }
        require(changed)
        switches = [variable for variable in switches if variable.id not in decompose.curved]
        with_values = rewriter(lambda node: node, {id(v): _with_values(v, fixed) for v in switches})
        objective, *rest = (with_values(r) if id(r) in changed else r for r in roots(problem))
        sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0

        def values(point: Point) -> None:
            for variable in switches:
                is_fixed, known = _known(variable, fixed)
                point[variable.id] = np.where(is_fixed, known, point[variable.id])

        def duals(dual: Point, primal: Point, objective: float) -> None:
            slopes = np.zeros(fixed.values.size)
            for use, jacobian in changed.values():
                is_constraint = isinstance(use, cp.Constraint)
                weights = dual_of(use, dual) if is_constraint else np.array([sense * objective])
                slopes[entries] += is_put * (jacobian.T @ weights)
            fixed.absorb(slopes, dual)

        self.record(cp.hstack(list(map(flattened, switches))), values, duals)
        read.update(looked_at)
        return cp.Problem(type(problem.objective)(objective), rest)


class _LinearPart(Decomposer):
    """Counts what is not linear as part of the rest, and notes its variables in `curved`."""

    def __init__(self, nodes: list[cp.Expression], read: ParametersRead) -> None:
        super().__init__(nodes, read)
        self.curved: set[int] = set()

    def __call__(self, expr: cp.Expression) -> Decomposition:
        try:
            return super().__call__(expr)
        except NotLinear:
            self.curved.update(variables_in(expr))
            return Decomposition(sp.csr_array((expr.size, self._width)), expr)

    def jacobian(self, use: Any) -> sp.csr_array:
        parts = sides(use) if isinstance(use, cp.Constraint) else None
        return sp.csr_array(self.difference(*parts[:2], use) if parts else self(use).jacobian)


def _is_real(constraint: cp.Constraint) -> bool:
    """Whether it is an equality or inequality of real numbers, which has one dual for each row."""
    return sides(constraint) is not None and all(arg.is_real() for arg in constraint.args)


def _large_products(parts: list[Any]) -> list[cp.Expression]:
    """Affine products with a large factor. A factor that is longer than every variable is data."""
    nodes = list(walk(parts))
    longest = max((node.size for node in nodes if isinstance(node, cp.Variable)), default=0)

    def is_large(factor: cp.Expression) -> bool:
        is_small = factor.size <= longest and factor.is_constant() and factor.is_real()
        return is_small and np.abs(constants.array(factor)).max(initial=0.0) >= _BIG_M

    products = (node for node in nodes if kind(node) in ("multiply", "MulExpression"))
    return [p for p in products if any(map(is_large, p.args)) and p.is_affine()]


def _linked(
    variables: dict[int, cp.Variable], constraints: list[cp.Constraint]
) -> tuple[list[cp.Variable], list[cp.Constraint]]:
    """These variables, those that equalities tie to them, and the constraints that may fix any."""
    ties: dict[int, list[tuple[cp.Constraint, dict[int, cp.Variable]]]] = {}
    for constraint in filter(_is_real, constraints):
        inside = variables_in(constraint)
        if len(inside) == 1 or is_equality(constraint):
            for key in inside:
                ties.setdefault(key, []).append((constraint, inside))
    pending, seen, found, fixing = list(variables.values()), set(variables), [], {}
    for variable in filter(_has_plain_bounds, pending):
        found.append(variable)
        for constraint, inside in ties.get(variable.id, []):
            if id(constraint) not in fixing:
                fixing[id(constraint)] = constraint
                pending += [other for key, other in inside.items() if key not in seen]
                seen.update(inside)
    require(found)
    return found, list(fixing.values())


def _has_plain_bounds(variable: cp.Variable) -> bool:
    try:
        bounds_of(variable)
    except NotLinear:
        return False
    return True


def _known(variable: cp.Variable, fixed: FixedEntries) -> list[np.ndarray]:
    """Which entries are fixed, and their values, in the variable's shape."""
    parts = (fixed.is_fixed, fixed.values)
    return [part[fixed.places[variable.id]].reshape(variable.shape, order="F") for part in parts]


def _with_values(variable: cp.Variable, fixed: FixedEntries) -> cp.Expression:
    is_fixed, values = _known(variable, fixed)
    return cp.Constant(values) if is_fixed.all() else values + cp.multiply(1.0 - is_fixed, variable)
