"""Continuous switches that the model fixes, as `y == 1` does beside `risk <= cap + M * (1 - y)`.

A solver meets `y == 1` only within a tolerance, and M multiplies that error. It would also judge a
miss of the cap by the size of `M * y`. With the value in the switch's place, neither happens.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvx_spqr.modeling.trees import Point, dense, rewriter, sides, walk
from cvx_spqr.presolve.algebra import Decomposer, NotLinear, require, variables_in
from cvx_spqr.presolve.rewrite import ParametersRead
from cvx_spqr.presolve.substitution import Attempt, Substitution, bounds_of, distinct, roots

# A smaller factor costs at most two digits, which does not repay rewriting the model.
_BIG_M = 100.0


@dataclass(frozen=True)
class _Limits:
    """The rows of a constraint that limit single entries: `factors * entries <= factors * at`."""

    constraint: cp.Constraint
    rows: np.ndarray
    entries: np.ndarray
    factors: np.ndarray
    at: np.ndarray
    is_equality: bool

    def hold(self, slopes: Any) -> np.ndarray:
        """Which rows keep their entry from moving down these slopes."""
        return self.is_equality | (self.factors * slopes < 0)


class SubstituteFixedSwitches(Substitution):
    """Puts fixed entries' values where they enter linearly with a large factor.

    The variable stays, with the constraints that fix it. Their duals take up what it would gain.
    """

    name = "fixed_switch"

    def attempts(self, problem: cp.Problem, read: ParametersRead) -> Iterator[Attempt]:
        parts = [problem.objective.args[0], *distinct(problem.constraints)]
        if not _has_large_number(parts):
            return
        alone: dict[int, list[Any]] = {}
        uses: dict[int, tuple[cp.Variable, list[Any]]] = {}
        for part in parts:
            variables = variables_in(part)
            if len(variables) == 1 and isinstance(part, cp.Constraint):
                alone.setdefault(next(iter(variables)), []).append(part)
            elif len(variables) > 1 and _has_large_number([part]):
                for key, variable in variables.items():
                    uses.setdefault(key, (variable, []))[1].append(part)
        for key, (variable, where) in uses.items():
            if key in alone or variable.bounds is not None:
                yield partial(self._substituted, problem, variable, alone.get(key, []), where, read)

    def _substituted(
        self,
        problem: cp.Problem,
        variable: cp.Variable,
        own: list[cp.Constraint],
        uses: list[Any],
        read: ParametersRead,
    ) -> cp.Problem:
        looked_at: ParametersRead = {}
        decompose = Decomposer([variable], looked_at)
        low, high = (_flat(np.broadcast_to(side, variable.shape)) for side in bounds_of(variable))
        limits = list(_limits(own, decompose))
        for limit in limits:
            for bound, tighter, slope in ((low, np.maximum, 1), (high, np.minimum, -1)):
                tighter.at(bound, limit.entries[limit.hold(slope)], limit.at[limit.hold(slope)])
        is_fixed = (low == high) & np.isfinite(low)
        require(is_fixed.any())
        jacobians = [
            (use, jacobian)
            for use, jacobian in _jacobians(uses, decompose)
            if np.abs(jacobian.data[is_fixed[jacobian.indices]]).max(initial=0.0) >= _BIG_M
        ]
        require(jacobians)
        mask, fixed = (part.reshape(variable.shape, order="F") for part in (is_fixed, low))
        value = cp.Constant(np.where(mask, fixed, 0.0))
        value = value if mask.all() else value + cp.multiply(1.0 - mask, variable)
        with_value = rewriter(lambda node: node, {id(variable): value})
        changed = {id(use) for use, _ in jacobians}
        objective, *constraints = (with_value(r) if id(r) in changed else r for r in roots(problem))
        sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0

        def values(point: Point) -> None:
            point[variable.id] = np.where(mask, fixed, point[variable.id])

        def duals(dual: Point, primal: Point, objective: float) -> None:
            slopes = np.zeros(variable.size)
            for use, jacobian in jacobians:
                weights = _dual(dual, use) if isinstance(use, cp.Constraint) else sense * objective
                slopes += is_fixed * (jacobian.T @ _flat(weights))
            _absorb(slopes, limits, low, dual)

        self.record(variable, values, duals)
        read.update(looked_at)
        return cp.Problem(type(problem.objective)(objective), constraints)


def _flat(values: Any) -> np.ndarray:
    return np.array(values, float).ravel(order="F")


def _dual(duals: Point, constraint: cp.Constraint) -> np.ndarray:
    value = duals.get(constraint.id)
    return np.zeros(constraint.size) if value is None else _flat(value)


def _has_large_number(parts: list[Any]) -> bool:
    """A quick look that spares most models. A leaf larger than every variable is data."""
    leaves = [node for node in walk(parts) if isinstance(node, cp.Expression) and not node.args]
    longest = max((leaf.size for leaf in leaves if isinstance(leaf, cp.Variable)), default=0)
    small = (n for n in leaves if isinstance(n, cp.Constant | cp.Parameter) and n.size <= longest)
    return any(np.abs(dense(leaf.value)).max(initial=0.0) >= _BIG_M for leaf in small)


def _limits(constraints: list[cp.Constraint], decompose: Decomposer) -> Iterator[_Limits]:
    for constraint in constraints:
        if (parts := sides(constraint)) is None:
            continue
        with contextlib.suppress(NotLinear):
            found = decompose.compared(*parts[:2], constraint)
            rest = 0.0 if found.rest is None else decompose.constant(found.rest)
            entries = sp.coo_array(found.jacobian)
            entries.eliminate_zeros()
            is_lone = np.bincount(entries.row)[entries.row] == 1
            rows, factors = entries.row[is_lone], entries.data[is_lone]
            at = -_flat(np.broadcast_to(rest, constraint.shape))[rows] / factors
            yield _Limits(constraint, rows, entries.col[is_lone], factors, at, parts[2])


def _jacobians(uses: list[Any], decompose: Decomposer) -> Iterator[tuple[Any, sp.csr_array]]:
    """Those of the uses that are linear in the variable."""
    for use in uses:
        with contextlib.suppress(NotLinear):
            if not isinstance(use, cp.Constraint):
                yield use, sp.csr_array(decompose(use).jacobian)
            elif parts := sides(use):
                yield use, sp.csr_array(decompose.difference(*parts[:2], use))


def _absorb(slopes: np.ndarray, limits: list[_Limits], values: np.ndarray, duals: Point) -> None:
    """Cancel each entry's slope by the dual of the first row that holds it at its value."""
    for limit in limits:
        holds = np.flatnonzero(
            limit.hold(slopes[limit.entries]) & (limit.at == values[limit.entries])
        )
        entries, first = np.unique(limit.entries[holds], return_index=True)
        dual = _dual(duals, limit.constraint)
        dual[limit.rows[holds[first]]] -= slopes[entries] / limit.factors[holds[first]]
        duals[limit.constraint.id] = dual.reshape(limit.constraint.shape, order="F")
        slopes[entries] = 0.0
