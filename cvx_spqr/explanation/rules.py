"""Everything that restricts a model, in one form: its constraints and its variables' attributes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvx_spqr.explanation.names import entry_names, label, short_form, variable_names
from cvx_spqr.explanation.recognition import Recognition
from cvx_spqr.modeling.constants import kind
from cvx_spqr.modeling.hooks.cones import listed_entries
from cvx_spqr.modeling.trees import Evaluator, Point, dense, sides


@dataclass(frozen=True, eq=False)
class Rule:
    """`left <= right` or `left == right`, whose entries are counted in row-major order.

    A rule with a `cone` is that constraint, and has no limit to move. It counts as one entry, and
    so does one with a domain, since cvxpy holds all its entries in the domain if it holds any.
    """

    name: str
    left: cp.Expression
    right: cp.Expression
    is_equality: bool = False
    position: int | None = None
    cone: cp.Constraint | None = None
    has_domain: bool = False
    is_integrality: bool = False

    @classmethod
    def of_cone(cls, name: str, cone: cp.Constraint, position: int | None = None) -> "Rule":
        is_integrality = kind(cone) == "FiniteSet"
        zero = cp.Constant(0.0)
        return cls(name, zero, zero, False, position, cone, False, is_integrality)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.left.shape, self.right.shape)

    @property
    def is_floor(self) -> bool:
        """Whether the number that a user would move is on the left."""
        return self.left.is_constant() and not self.right.is_constant()

    @cached_property
    def bounds(self) -> np.ndarray:
        """The constant side for each entry, or zero as a bound on `left - right`."""
        side = self.left if self.is_floor else self.right
        values = dense(side.value).reshape(side.shape) if side.is_constant() else 0.0
        return np.broadcast_to(values, self.shape).astype(float).ravel()

    @cached_property
    def entries(self) -> np.ndarray:
        """Those that restrict anything."""
        if self.has_domain:
            return np.zeros(1, int)
        return np.flatnonzero(self.bounds != (-np.inf if self.is_floor else np.inf))

    def variables(self) -> list[cp.Variable]:
        parts = [self.left, self.right] if self.cone is None else [self.cone]
        return [variable for part in parts for variable in part.variables()]

    def indices(self, entries: np.ndarray) -> tuple[int | tuple[int, ...], ...]:
        return entry_names(np.arange(self.bounds.size) if self.has_domain else entries, self.shape)

    def common_bound(self, entries: np.ndarray) -> float | None:
        bounds = self.bounds if self.has_domain else self.bounds[entries]
        return float(bounds[0]) if self.cone is None and (bounds == bounds[0]).all() else None

    def sides(self, entries: np.ndarray) -> tuple[cp.Expression, cp.Expression]:
        """Both sides on some entries, as vectors or scalars."""

        def picked(side: cp.Expression) -> cp.Expression:
            if side.size == 1:
                return cp.reshape(side, (), order="C") if side.ndim else side
            side = side if side.shape == self.shape else cp.multiply(side, np.ones(self.shape))
            side = side if side.ndim == 1 else cp.vec(side, order="C")
            if self.has_domain or entries.size == side.size:
                return side
            return cp.Constant(dense(side.value)[entries]) if side.is_constant() else side[entries]

        return picked(self.left), picked(self.right)

    def constraint(self, entries: np.ndarray) -> cp.Constraint:
        if self.cone is not None:
            return self.cone
        left, right = self.sides(entries)
        return left == right if self.is_equality else left <= right

    def differences(self, evaluate: Evaluator) -> np.ndarray:
        """`left - right` for each entry."""
        values = np.ravel(dense(evaluate(self.left)) - dense(evaluate(self.right)))
        return values.max(keepdims=True) if self.has_domain else values

    def misses(self, evaluate: Evaluator) -> np.ndarray:
        """How far each entry is from holding. It is negative where there is room."""
        values = self.differences(evaluate)
        return np.abs(values) if self.is_equality else values


def reaches(rules: list[Rule], point: Point, sizes: dict[int, float]) -> dict[Rule, np.ndarray]:
    """About how far each entry moves when the variables move by their sizes. This is its unit."""
    rng, step = np.random.default_rng(0), 1e-4
    start = Evaluator(point, is_accepted=True)
    found = {rule: np.zeros(1) for rule in rules}
    for _ in range(3):
        moved = {k: x + step * sizes[k] * rng.uniform(-1, 1, np.shape(x)) for k, x in point.items()}
        end = Evaluator(moved, is_accepted=True)
        for rule in rules:
            try:
                change = np.abs(rule.differences(end) - rule.differences(start)) / step
            except (ValueError, np.linalg.LinAlgError):  # as for a matrix that must be symmetric
                change = np.zeros(1 if rule.has_domain else rule.bounds.size)
            found[rule] = np.fmax(found[rule], change)
    return {rule: np.where((r > 0) & (r < np.inf), r, 1.0) for rule, r in found.items()}


def rule_of(constraint: cp.Constraint, name: str, position: int | None = None) -> Rule:
    args = constraint.args
    if any(arg.is_complex() for arg in args):
        return Rule.of_cone(name, constraint, position)
    if parts := sides(constraint):
        return Rule(name, *parts, position)
    if kind(constraint) == "SOC":
        lengths = cp.norm(args[1], 2, axis=constraint.axis if args[1].ndim == 2 else None)
        return Rule(name, lengths, args[0], position=position)
    if kind(constraint) == "PSD" and args[0].ndim == 2:
        least = cp.lambda_min((args[0] + args[0].T) / 2)
        return Rule(name, cp.Constant(0.0), least, position=position)
    return Rule.of_cone(name, constraint, position)


def constraint_name(constraint: cp.Constraint, position: int) -> str:
    return label(constraint) or f"#{position}: {short_form(constraint)}"


def _attribute_rules(variable: cp.Variable, name: str) -> Iterator[Rule]:
    """The variable's own bounds. Its integrality is left to those who solve."""
    if variable.attributes["PSD"] or variable.attributes["NSD"]:
        is_positive = variable.attributes["PSD"]
        cone = variable >> 0 if is_positive else variable << 0
        yield rule_of(cone, f"{name} is {'PSD' if is_positive else 'NSD'}")
    if variable.is_complex():
        return
    low, high = (
        np.broadcast_to(dense(b.value if isinstance(b, cp.Expression) else b), variable.shape)
        for b in variable.bounds or (-np.inf, np.inf)
    )
    is_boolean = listed_entries(variable, "boolean")
    low = np.where(is_boolean | variable.is_nonneg(), np.maximum(low, 0), low)
    high = np.where(is_boolean, np.minimum(high, 1), high)
    high = np.minimum(high, 0) if variable.is_nonpos() else high
    if np.isfinite(low).any():
        yield Rule(f"lower bound of {name}", cp.Constant(low), variable)
    if np.isfinite(high).any():
        yield Rule(f"upper bound of {name}", variable, cp.Constant(high))


def rules_of(problem: cp.Problem, recognition: Recognition) -> list[Rule]:
    """The constraints in their order and then the variables' bounds, but for the definitions."""
    seen = {c.id for group in recognition.definitions for c in group.constraints}
    rules = []
    for position, constraint in enumerate(problem.constraints):
        if constraint.id not in seen:
            seen.add(constraint.id)
            rules.append(rule_of(constraint, constraint_name(constraint, position), position))
    names = variable_names(problem.variables())
    for variable in problem.variables():
        if variable.id not in recognition.helpers:
            rules += _attribute_rules(variable, names[variable.id])
    return [rule for rule in rules if rule.entries.size]
