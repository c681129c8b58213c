"""The full pass: the true objective and violation at a point, from all the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import cvxpy as cp
import numpy as np

from cvx_spqr.exact.master import MasterProblem, TailForm
from cvx_spqr.exact.repairs import value_of
from cvx_spqr.modeling.constants import kind
from cvx_spqr.modeling.hooks.cones import listed_entries
from cvx_spqr.modeling.trees import Evaluator, Point, attributes, dense, is_opaque, sides, walk
from cvx_spqr.risk.checks import not_finite

_NUDGE = 1e-6
# A variable near zero counts for this share of its unit.
_GUESSED = 0.1
# Losses that vanish are measured against this share of their terms.
_VANISHED = 1e-2
# A sum below this share of its terms is their rounding.
_CANCELLED = 1e-12


@dataclass(frozen=True)
class Evaluation:
    """A point, with each tail's bound set to its value.

    `violation` is relative. `excess` holds, by id, how far the violated constraints are missed,
    and `price` is what the duals say that mending them would cost.
    """

    point: Point
    objective: float
    violation: float
    excess: Point
    price: float = 0.0

    def priced(self, duals: Point) -> "Evaluation":
        """The same point under these duals, if they make it dearer."""
        costs = (np.abs(duals.get(key, 0.0)).ravel() * x.ravel() for key, x in self.excess.items())
        return replace(self, price=max(self.price, float(sum(map(np.nansum, costs)))))

    @property
    def merit(self) -> float:
        return self.objective + self.price


class PrimalEvaluator:
    """Judges points. `units` are the variables' natural sizes, for those that end near zero."""

    def __init__(self, master: MasterProblem) -> None:
        self._master = master
        self.units: Point = {}
        #: For variables that stand for a function, how far that function can move.
        self.rulers: Point = {}

    def admissible(self, point: Point) -> Point:
        """A value for each variable that meets its attributes: the given one if it can."""
        variables = self._master.variables + [tail.bound for tail in self._master.tails]
        return {v.id: _projected(v, point.get(v.id)) for v in variables}

    def __call__(self, point: Point, duals: Point) -> Evaluation:
        evaluate, losses = Evaluator(self.admissible(point)), []
        for tail in self._master.tails:
            losses.append(tail.values(evaluate))
            evaluate.point[tail.bound.id] = np.float64(tail.measure(losses[-1]))
        return self._judged(evaluate, losses, duals)

    def with_cones(self, evaluation: Evaluation, residual: float, price: float) -> Evaluation:
        """The evaluation with an exact solver's residual and its price, which cover the cones."""
        if not all(map(sides, self._master.constraints)):
            evaluation = replace(evaluation, price=max(evaluation.price, price))
        return replace(evaluation, violation=max(evaluation.violation, residual))

    def objective_terms(self, point: Point) -> float:
        """The size of the objective's terms at a point, apart from the costs of its switches."""
        evaluate = Evaluator(self(point, {}).point)
        losses = [tail.values(evaluate) for tail in self._master.tails]
        nudged = self._nudged(evaluate.point, losses, np.inf)
        return float(self._terms(evaluate, nudged, self._master.objective, cp.Constant(0)))

    def cancels_along(self, far: Point) -> bool:
        """Whether the objective's terms cancel to rounding from a point to twice that point."""
        total = self._master.objective
        while len(moving := [arg for arg in total.args if not arg.is_constant()]) == 1:
            total = moving[0]
        if kind(total) != "AddExpression":
            return False
        here, beyond = (
            Evaluator(self({key: times * dense(x) for key, x in far.items()}, {}).point)
            for times in (1, 2)
        )
        changes = [dense(beyond(term)) - dense(here(term)) for term in moving]
        return bool(np.all(np.abs(sum(changes)) < _CANCELLED * sum(map(np.abs, changes))))

    def _judged(self, evaluate: Evaluator, losses: list[np.ndarray], duals: Point) -> Evaluation:
        objective = float(dense(evaluate(self._master.objective)).real)
        violation, missed = 0.0, {}
        nudged = cache(partial(self._nudged, evaluate.point, losses))
        has_large_units = any(
            np.max(np.abs(dense(u)), initial=0.0) > 1 / _GUESSED for u in self.units.values()
        )
        for constraint in self._master.constraints:
            # Cones hold no tails, and the exact solver's own residual covers them.
            if parts := sides(constraint):
                excess, size = _excess(evaluate, *parts)
                if excess.any():
                    terms = self._terms(evaluate, nudged(np.inf), *parts[:2])
                    limit = next((side for side in parts[:2] if side.is_constant()), None)
                    if limit is not None and has_large_units:
                        # One huge constant can inflate every unit, so they yield to a stated limit.
                        stated = np.abs(dense(evaluate(limit)))
                        most = np.fmax(stated, self._terms(evaluate, nudged(1.0), *parts[:2]))
                        terms = np.where(stated > 0, np.fmin(terms, most), terms)
                    size = np.fmax(_NUDGE * size, terms)
                    relative = np.nan_to_num(excess / size, nan=np.inf, posinf=np.inf)
                    violation = max(violation, float(relative[excess != 0].max()))
                    missed[constraint.id] = excess
        objective = objective if np.isfinite(objective) else np.inf
        return Evaluation(evaluate.point, objective, violation, missed).priced(duals)

    def _terms(
        self, evaluate: Evaluator, nudged: list[Evaluator], *both: cp.Expression
    ) -> np.ndarray:
        """The size of a constraint's terms. A switch's big-M would excuse a miss by the others."""
        sizes, point = _sensitivity(evaluate, nudged, *both), evaluate.point
        switches = {
            v.id: (listed_entries(v, "integer") | listed_entries(v, "boolean"))
            & (np.abs(point[v.id]) <= 1)
            for v in self._master.variables
            if attributes(v) & {"integer", "boolean"}
        }
        if not switches:
            return sizes
        held = [
            Evaluator(
                at.point | {k: np.where(m, point[k], at.point[k]) for k, m in switches.items()}
            )
            for at in nudged
        ]
        others = _sensitivity(evaluate, held, *both)
        return np.where(others > 0, others, sizes)

    def _nudged(
        self, point: Point, losses: list[np.ndarray], most_guessed: float
    ) -> list[Evaluator]:
        """A few points nearby. A tail moves by the spread of its losses, whatever their offset."""
        units = {key: _GUESSED * np.abs(dense(self.units.get(key, 0.0))) for key in point}
        sizes = {
            key: np.maximum(np.abs(value), np.minimum(units[key], most_guessed))
            for key, value in point.items()
        } | self.rulers
        rng = np.random.default_rng(0)

        def nearby() -> list[Evaluator]:
            """A step and its opposite, since a hinge moves on one side only."""
            steps = {key: _NUDGE * sizes[key] * _direction(rng, x) for key, x in point.items()}
            return [Evaluator({k: x + way * steps[k] for k, x in point.items()}) for way in (1, -1)]

        pair = nearby()
        for tail, values in zip(self._master.tails, losses, strict=True):
            key = tail.bound.id
            spread = float(np.abs(values - values.mean()).mean())
            if np.isfinite(spread):
                sizes[key] = max(spread, 1e-3 * sizes[key]) if spread else sizes[key]
            # Losses that all vanish, as under a cap of zero, leave only their terms as a ruler.
            change = _typical_change(tail, values, pair)
            if sizes[key] <= change:
                sizes[key] = _VANISHED * change / _NUDGE
        return [*nearby(), *nearby()]


def _direction(rng: np.random.Generator, like: np.ndarray) -> np.ndarray:
    """Random entries between a half and one in size, in each part that a value has."""
    if np.iscomplexobj(like):
        return _direction(rng, like.real) + 1j * _direction(rng, like.imag)
    draws = rng.uniform(-0.5, 0.5, np.shape(like))
    return draws + np.sign(draws) / 2


def _typical_change(tail: TailForm, losses: np.ndarray, nearby: list[Evaluator]) -> float:
    """How far the worst loss, or else a typical one, moves on the way to some points nearby."""
    possible = tail.row_caps > 0
    moved = np.array([tail.values(at) for at in nearby])
    changes = np.nan_to_num(np.abs(moved - losses)[:, possible], posinf=0.0).max(axis=0)
    return float(max(changes[np.argmax(losses[possible])], changes.mean()))


def _projected(variable: cp.Variable, value: np.ndarray | None) -> np.ndarray:
    value = np.zeros(variable.shape) if value is None else dense(value).reshape(variable.shape)
    if variable.attributes["sparsity"]:
        return value
    declared = attributes(variable)
    if declared.isdisjoint(("integer", "boolean")):
        value = dense(variable.project(value))
    else:
        # cvxpy's `project` reads a list of entries as whole rows.
        is_integer, is_boolean = (listed_entries(variable, name) for name in ("integer", "boolean"))
        value = np.where(is_boolean, np.clip(value, 0, 1), value)
        value = np.where(is_integer | is_boolean, np.round(value), value)
    # cvxpy does not project on several attributes at once.
    if declared & {"nonneg", "pos"}:
        value = np.maximum(value, 0)
    return np.minimum(value, 0) if declared & {"nonpos", "neg"} else value


def _excess(
    evaluate: Evaluator, left: cp.Expression, right: cp.Expression, is_equality: bool
) -> tuple[np.ndarray, np.ndarray]:
    """By how much each entry of a constraint is missed, and the size of its sides."""
    a, b = np.atleast_1d(dense(evaluate(left)), dense(evaluate(right)))
    excess = np.abs(a - b) if is_equality else np.where(a <= b, 0.0, a - b)
    return excess, np.maximum(np.abs(a), np.abs(b))


def _sensitivity(
    evaluate: Evaluator, nudged: list[Evaluator], left: cp.Expression, right: cp.Expression
) -> np.ndarray:
    """The size of a constraint's variable terms, however they cancel or are split between sides."""
    here, *near = (dense(at(left)) - dense(at(right)) for at in (evaluate, *nudged))
    return np.fmax.reduce(np.abs(np.array(near) - here)) / _NUDGE


def require_finite_data(problem: cp.Problem) -> None:
    """Raise ValueError for NaN anywhere, and for infinity anywhere but in a bound."""
    finite_parts: list[cp.Expression] = [problem.objective.args[0]]
    bounds: list[cp.Expression] = []
    for constraint in problem.constraints:
        for arg in constraint.args:
            is_bound = kind(constraint) == "Inequality" and arg.is_constant()
            (bounds if is_bound else finite_parts).append(arg)
    for roots, is_bad in ((finite_parts, lambda v: ~np.isfinite(v)), (bounds, np.isnan)):
        for leaf in filter(is_opaque, walk(roots)):
            if isinstance(leaf, cp.Constant | cp.Parameter):
                _check(leaf, is_bad)


def _check(leaf: cp.Expression, is_bad: Callable[..., np.ndarray]) -> None:
    value, name = value_of(leaf), f"A constant of shape {leaf.shape}"
    if hasattr(value, "tocoo"):
        if is_bad(value.data).any():
            entries = value.tocoo()
            first = np.argmax(is_bad(entries.data))
            raise not_finite(name, entries.data[first], [axis[first] for axis in entries.coords])
        return
    value = np.asarray(value)
    # One product finds a bad entry faster than a look at each.
    if value.ndim == 2 and np.isfinite(value @ np.ones(value.shape[1], value.dtype)).all():
        return
    if is_bad(value).any():
        index = np.unravel_index(np.argmax(is_bad(value)), value.shape)
        raise not_finite(name, value[index], index)
