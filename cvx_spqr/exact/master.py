"""A problem with a variable in place of each superquantile, and the constraints that define it.

cvxpy could compile the atoms itself, but would not tell how tied scenarios share their weight.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import nonneg_wrap

from cvx_spqr.exact.repairs import repaired
from cvx_spqr.modeling import constants
from cvx_spqr.modeling.atoms import Superquantile
from cvx_spqr.modeling.constants import kind
from cvx_spqr.modeling.probe import Probe
from cvx_spqr.modeling.trees import (
    Evaluator,
    Point,
    dense,
    flattened,
    is_opaque,
    rewriter,
    stand_in,
)
from cvx_spqr.risk import simplex


class TailForm:
    """`risk`, the Rockafellar-Uryasev form of an atom, for which the variable `bound` stands."""

    def __init__(self, atom: Superquantile) -> None:
        self.losses, self.key, self.bound = atom.args[0], atom.id, stand_in(atom)
        self.size = self.losses.size
        self.caps = simplex.tail_caps(self.size, atom.level, atom.weights)
        self.row_caps = np.broadcast_to(self.caps, self.size)
        self._possible = np.flatnonzero(self.row_caps)
        losses, caps = self.losses, self.row_caps[self._possible]
        if caps.size < self.size:
            losses = sp.eye_array(self.size, format="csr")[self._possible] @ losses
        self.constraints: list[cp.Constraint] = []
        if caps.sum() <= 1 + 1e-12:
            self.risk = caps @ losses
        elif caps.min() >= 1:
            self.risk = cp.Variable()  # a row that can fill the tail is never above the threshold
            self.constraints = [losses <= self.risk]
        else:
            threshold, excess = cp.Variable(), cp.Variable(caps.size)
            self.risk = threshold + np.minimum(caps, 1) @ excess
            self.constraints = [excess >= 0, losses <= threshold + excess]

    def weights(self, duals: Point) -> np.ndarray:
        """The derivative of the optimum by each scenario's loss."""
        weights = np.zeros(self.size)
        weights[self._possible] = np.ravel(duals[self.constraints[-1].id])
        return weights

    def values(self, evaluate: Evaluator) -> np.ndarray:
        """The losses: infinite outside their domain, and zero for an impossible scenario."""
        values = dense(evaluate(self.losses)).ravel()
        if np.isfinite(values).all():
            return values
        return np.where(self.row_caps > 0, np.where(np.isfinite(values), values, np.inf), 0.0)

    def measure(self, values: np.ndarray) -> float:
        return simplex.support(values, self.caps) if values.max() < np.inf else np.inf


class MasterProblem:
    """The `objective` to minimise, the `constraints`, and the `tails`, inner ones first."""

    def __init__(self, problem: cp.Problem) -> None:
        self.variables = problem.variables()
        self.tails: list[TailForm] = []
        self._links: list[tuple[Probe, cp.Constraint, float]] = []
        rewrite = rewriter(self._cut)
        objective = cp.reshape(rewrite(problem.objective.args[0]), (), order="F")
        self.objective = -objective if isinstance(problem.objective, cp.Maximize) else objective
        self.constraints = list(map(rewrite, problem.constraints))

    def _cut(self, node: Any) -> Any:
        node = repaired(node)
        if isinstance(node, cp.Constraint) or is_opaque(node) or node.is_constant():
            return node
        if isinstance(node, Superquantile):
            return self._superquantile(node)
        if kind(node) == "sum_largest":
            return self._largest(node, node.k)
        if kind(node) == "dotsort" and (count := _count_of_largest(node)):
            return self._largest(node, count)
        return node

    def _superquantile(self, atom: Superquantile) -> cp.Expression:
        if atom.axis is not None:
            return atom
        self.tails.append(TailForm(atom))
        return self.tails[-1].bound

    def _largest(self, node: Any, count: float) -> cp.Expression:
        """The sum of the largest entries. cvxpy's own form fails once they have a value."""
        losses, axis = node.args[0], getattr(node, "axis", None)
        if node.size == 1:
            losses, axis = flattened(losses), None
        elif losses.ndim != 2 or not isinstance(axis, int):
            return node
        length = losses.size // node.size
        count = min(count, length)
        level = min(1 - count / length, 1.0)
        mean = self._superquantile(Superquantile(losses, level, None, axis and axis % 2))
        return cp.reshape(count * mean, node.shape, order="F")

    def stated(self, inline: bool = True) -> cp.Problem:
        """Solvers do best with each risk in place of its bound, but only the bound has a sign."""
        nested = {v.id for tail in self.tails for v in tail.losses.variables()}
        risks, constraints = {}, []
        for tail in self.tails:
            constraints += tail.constraints
            if inline and tail.bound.id not in nested:
                risks[id(tail.bound)] = tail.risk
            else:
                constraints.append(tail.risk <= tail.bound)
        # cvxpy compiles no problem without variables.
        constraints += [] if self.variables else [cp.Variable() == 0]
        self._links = []
        linked = rewriter(self._linked)
        risks = {key: linked(risk) for key, risk in risks.items()}
        rewrite = rewriter(lambda node: risks.get(id(node), node))
        objective, *own = map(linked, [self.objective, *self.constraints])
        constraints = [*map(linked, constraints), *(rewrite(link) for _, link, _ in self._links)]
        problem = cp.Problem(cp.Minimize(rewrite(objective)), [*map(rewrite, own), *constraints])
        return self.stated(inline=False) if inline and not problem.is_dcp() else problem

    def _linked(self, node: Any) -> Any:
        """A probe as a variable, and a constraint whose dual is the probe's derivative."""
        if not isinstance(node, Probe):
            return node
        inner = node.args[0]
        copy: cp.Expression = cp.Variable(node.shape)
        if inner.is_affine():
            # A loose limit stays in its inequality. In an equality it would set the units.
            offset = dense(Evaluator({v.id: np.zeros(v.shape) for v in inner.variables()})(inner))
            copy = copy + offset if offset.any() else copy
            self._links.append((node, inner == copy, 1.0))
        else:
            self._links.append(
                (node, *((inner <= copy, 1.0) if inner.is_convex() else (copy <= inner, -1.0)))
            )
        # A sign that was declared would be a constraint too, and take a share of the dual.
        return (
            nonneg_wrap(copy)
            if inner.is_nonneg()
            else -nonneg_wrap(-copy)
            if inner.is_nonpos()
            else copy
        )

    def with_tail_weights(self, duals: Point) -> Point:
        """Any duals, and by the ids of their atoms each tail's weights and probe's derivative."""
        tails = (tail for tail in self.tails if duals and tail.constraints)
        found = {tail.key: tail.weights(duals) for tail in tails}
        for probe, link, sign in self._links if duals else ():
            part = sign * np.reshape(duals[link.id], probe.shape, order="F")
            found[probe.id] = found.get(probe.id, 0.0) + part
        return duals | found


def _count_of_largest(dotsort: Any) -> float:
    """k if the atom sums the k largest entries, as `cp.cvar` does in cvxpy 1.7; otherwise 0."""
    weights = np.sort(constants.array(dotsort.args[1]).ravel())
    weights = weights[weights != 0]
    plain = weights.size and 0 < weights[0] <= 1 and (weights[1:] == 1).all()
    return float(weights.sum()) if plain else 0.0
