"""What the rewrites share that put an expression in a variable's place."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from cvx_spqr.modeling.constants import kind
from cvx_spqr.modeling.outcome import Outcome
from cvx_spqr.modeling.probe import Probe
from cvx_spqr.modeling.trees import (
    POWERS,
    Evaluator,
    Point,
    attributes,
    dense,
    is_opaque,
    rewriter,
    sides,
    walk,
)
from cvx_spqr.presolve.algebra import (
    Decomposer,
    NotLinear,
    has_infinity,
    require,
    shaped,
    variables_in,
)
from cvx_spqr.presolve.rewrite import ParametersRead

#: So far along a ray, the constants in a loss no longer count.
FAR = 1e30
# An attempt may visit every node. Any model gets this many attempts, or this many visits.
_FEWEST_ATTEMPTS, _FEWEST_VISITS = 16, 20_000
# Substitutions nest deeper only in a recursion over time, which is best left as it is written.
_MOST_NESTED_PROBES = 10

Attempt = Callable[[], cp.Problem]
FillDuals = Callable[[Point, Point, float], None]


def _no_duals(dual: Point, primal: Point, objective: float) -> None:
    pass


class Substitution:
    """A rewrite that repeats the first of its `attempts` to succeed, until none does.

    An attempt raises NotLinear at the first thing amiss. One that succeeds calls `record`.
    """

    # A variable for each remote scenario would not fit on the driver, so none is looked for.
    suits_remote_data: ClassVar[bool] = False
    suits_batches: ClassVar[bool] = True
    name: ClassVar[str]

    def __init__(self) -> None:
        self._steps: list[tuple[list[cp.Variable], Callable[[Point], None], FillDuals]] = []
        self._names: list[str] = []
        self._removed: dict[int, cp.Constraint] = {}
        self._is_linear = self._has_duals = True

    def attempts(self, problem: cp.Problem, read: ParametersRead) -> Iterator[Attempt]:
        raise NotImplementedError

    def apply(self, problem: cp.Problem, read: ParametersRead) -> cp.Problem:
        turns = _turns(problem)
        with np.errstate(all="ignore"):
            while (rewritten := self._once(problem, read, turns)) is not None:
                kept = {constraint.id for constraint in rewritten.constraints}
                self._removed |= {
                    c.id: c for c in problem.constraints if c.id not in kept and sides(c)
                }
                self._has_duals = self._has_duals and not _is_discrete(problem)
                problem = rewritten
        return problem

    def _once(
        self, problem: cp.Problem, read: ParametersRead, turns: Iterator[int]
    ) -> cp.Problem | None:
        for attempt, _ in zip(self.attempts(problem, read), turns, strict=False):
            with contextlib.suppress(NotLinear):
                return attempt()
        return None

    def record(
        self,
        source: cp.Expression,
        values: Callable[[Point], None],
        duals: FillDuals = _no_duals,
        name: str | None = None,
    ) -> None:
        """Note how to add what was removed to a point, and to the duals, from an expression.

        `duals` gets those so far, the point if there is one, and the objective's multiplier.
        Without it, a removed constraint has the dual that a probe of its id gives it, or zero.
        """
        self._steps.append((list(variables_in(source).values()), values, duals))
        self._names.append(name or self.name)
        self._is_linear &= source.is_pwl()

    def record_value(
        self,
        variable: cp.Variable,
        value: cp.Expression,
        duals: FillDuals = _no_duals,
        name: str | None = None,
    ) -> None:
        def values(point: Point) -> None:
            point[variable.id] = evaluated(value, point).reshape(variable.shape)

        self.record(value, values, duals, name)

    def invert(self, outcome: Outcome) -> Outcome:
        if not self._steps:
            return outcome
        primal, dual, stats = dict(outcome.primal), dict(outcome.dual), dict(outcome.extra_stats)
        stats["rewrites"] = self._names + stats.get("rewrites", [])
        # The objective has no part in a proof that there is no optimum.
        objective = 0.0 if outcome.status in cp.settings.INF_OR_UNB else 1.0
        is_solved = outcome.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        # A rewritten problem may have no variable or no constraint left to give a value to.
        has_point = bool(primal) or is_solved
        has_duals = self._has_duals and (dual or is_solved or outcome.status == cp.UNBOUNDED)
        ray = stats.pop("ray", None)
        far = {key: FAR * part for key, part in ray.items()} if ray and self._is_linear else {}
        with np.errstate(all="ignore"):
            for variables, values, duals in reversed(self._steps):
                for point in [primal] * has_point + [far] * bool(far):
                    # A variable that only the removed parts read may have any value.
                    point |= {v.id: _anywhere(v) for v in variables if v.id not in point}
                    values(point)
                if has_duals:
                    duals(dual, primal, objective)
        if outcome.status == cp.USER_LIMIT:
            # A solve may stop outside a domain, where what was removed has no finite value.
            for key in primal.keys() - outcome.primal.keys():
                primal[key] = np.where(np.isfinite(primal[key]), primal[key], 0.0)
        for key, constraint in self._removed.items() if has_duals else ():
            value = dual.setdefault(key, np.zeros(constraint.shape))
            if value is not None and not is_equality(constraint):
                dual[key] = np.maximum(value, 0)  # a derivative can be below zero by rounding
        if far:
            stats["ray"] = {key: value / FAR for key, value in far.items()}
        return replace(outcome, primal=primal, dual=dual, extra_stats=stats)


def _turns(problem: cp.Problem) -> Iterator[int]:
    """As many attempts as cost about what a solve does, so that presolve is never quadratic."""
    yield from range(_FEWEST_ATTEMPTS)
    nodes = [node for node in walk(roots(problem)) if isinstance(node, cp.Expression)]
    entries = sum(node.size for node in nodes if not node.is_constant())
    yield from range(_FEWEST_ATTEMPTS, (_FEWEST_VISITS + entries // 2) // len(nodes))


def _is_discrete(problem: cp.Problem) -> bool:
    if any(isinstance(constraint, cp.FiniteSet) for constraint in problem.constraints):
        return True
    variables = variables_in(*roots(problem)).values()
    return any(attributes(variable) & {"integer", "boolean"} for variable in variables)


def _anywhere(variable: cp.Variable) -> np.ndarray:
    return dense(variable.project(np.zeros(variable.shape)))


def evaluated(expr: cp.Expression, point: Point) -> np.ndarray:
    return np.array(dense(Evaluator(point, is_accepted=True)(expr)), float)


def is_equality(constraint: cp.Constraint) -> bool:
    parts = sides(constraint)
    return parts is not None and parts[2]


def distinct(constraints: Iterable[cp.Constraint]) -> list[cp.Constraint]:
    """A constraint that is listed twice has one dual value, and so counts once."""
    return list({id(constraint): constraint for constraint in constraints}.values())


def roots(problem: cp.Problem) -> list[Any]:
    return [problem.objective.args[0], *problem.constraints]


def bounds_of(variable: cp.Variable) -> tuple[Any, Any]:
    """The numbers between which a variable's attributes hold it, if that is all that they do."""
    require(attributes(variable) <= {"nonneg", "nonpos", "pos", "neg", "bounds"})
    low, high = variable.bounds or (-np.inf, np.inf)
    require(not isinstance(low, cp.Expression) and not isinstance(high, cp.Expression))
    low = np.maximum(low, 0 if variable.is_nonneg() else -np.inf)
    return low, np.minimum(high, 0 if variable.is_nonpos() else np.inf)


def substituted(
    problem: cp.Problem,
    replaced: dict[int, cp.Expression],
    removed: Iterable[cp.Constraint],
    added: Iterable[cp.Constraint] = (),
) -> cp.Problem:
    """The problem with some nodes replaced, by their Python ids. It must still be DCP.

    With a convex expression in a variable's place, that shows that a smaller value is never worse.
    """
    gone = {id(constraint): constraint for constraint in removed}
    _require_finite(gone.values())
    kept = [root for root in roots(problem) if id(root) not in gone]
    is_curved = not all(value.is_affine() for value in replaced.values())
    touched = Decomposer([node for node in walk(kept) if id(node) in replaced], {})
    for node in filter(touched.mentions, walk(kept)):
        require(id(node) in replaced or not is_opaque(node) or isinstance(node, cp.Variable))
        require(not (is_curved and _seems_increasing(node)) or _stays_nonnegative(node, replaced))
    try:
        objective, *constraints = map(rewriter(lambda node: node, replaced), kept)
    except ValueError as error:  # a cone takes affine arguments only
        raise NotLinear from error
    result = cp.Problem(type(problem.objective)(objective), [*constraints, *added])
    require(nested_probes(roots(result)) <= _MOST_NESTED_PROBES and result.is_dcp())
    _require_bounds_kept(replaced.values(), result)
    return result


def _seems_increasing(node: Any) -> bool:
    """Whether the DCP rules call an atom increasing, though it is so only above zero."""
    if kind(node) not in POWERS or node.p.value <= 1:
        return kind(node) == "xexp"
    return kind(node) == "Power" or not np.log2(node.p.value).is_integer()


def _require_finite(removed: Iterable[cp.Constraint | None]) -> None:
    """A constraint may have infinite limits, and an atom may not. Data matrices are not read."""
    for constraint in (c for c in removed if c is not None):
        leaves = (n for n in walk([constraint]) if isinstance(n, cp.Constant | cp.Parameter))
        require(not any(leaf.size <= constraint.size and has_infinity(leaf) for leaf in leaves))


def _require_bounds_kept(values: Iterable[cp.Expression], result: cp.Problem) -> None:
    """A variable that vanishes with an unused value is set to zero, which bounds may forbid."""
    bounded = {key for key, v in variables_in(*values).items() if "bounds" in attributes(v)}
    require(not bounded or bounded <= variables_in(*roots(result)).keys())


def nested_probes(nodes: list[Any]) -> int:
    """The most probes on a path from one of the nodes to a leaf."""
    depths: dict[int, int] = {}

    def depth(node: Any) -> int:
        if id(node) not in depths:
            below = 0 if is_opaque(node) else max(map(depth, node.args), default=0)
            depths[id(node)] = below + isinstance(node, Probe)
        return depths[id(node)]

    return max(map(depth, nodes))


def _stays_nonnegative(node: Any, replaced: dict[int, cp.Expression]) -> bool:
    return bool(rewriter(lambda same: same, replaced)(node.args[0]).is_nonneg())


class ScalarUses:
    """The objective and scalar inequalities that read some nodes, which one risk is to replace.

    `rows` holds their Jacobians: by the id of each constraint, and the objective's under None.
    """

    def __init__(self, problem: cp.Problem, decompose: Decomposer) -> None:
        self._problem, self._decompose = problem, decompose
        self._sides: dict[int, tuple[cp.Expression, cp.Expression]] = {}
        self.rows: dict[int | None, np.ndarray] = {}
        if decompose.mentions(problem.objective.args[0]):
            self.rows[None] = decompose(problem.objective.args[0]).jacobian.toarray().ravel()

    def add(self, constraint: cp.Constraint) -> None:
        parts = sides(constraint)
        if parts is None or parts[2] or constraint.size > 1:
            raise NotLinear
        self._sides[constraint.id] = parts[:2]
        jacobian = self._decompose.difference(*parts[:2], constraint)
        self.rows[constraint.id] = jacobian.toarray().ravel()

    def with_risk(
        self, risk: cp.Expression, factors: dict[int | None, float], removed: Iterable[Any]
    ) -> cp.Problem:
        """The problem with a multiple of the risk in each use. Those constraints keep their ids."""

        def plus_risk(side: cp.Expression, factor: float) -> cp.Expression:
            rest = self._decompose(side).rest
            term = shaped(factor * risk if factor else cp.Constant(0.0), side.shape)
            return term if rest is None else term + rest

        # Without a use the losses go, and so must have no domain to be kept in.
        require(any(factors.values()) or risk.args[0].is_qpwa())
        gone = {id(constraint): constraint for constraint in removed}
        _require_finite(gone.values())
        objective, constraints = self._problem.objective, []
        if None in factors:
            objective = type(objective)(plus_risk(objective.args[0], factors[None]))
        for constraint in distinct(self._problem.constraints):
            if constraint.id in factors:
                left, right = self._sides[constraint.id]
                limit = self._decompose(right).rest
                limit = cp.Constant(0.0) if limit is None else limit
                risky = plus_risk(left, factors[constraint.id])
                constraints.append(cp.constraints.Inequality(risky, limit, constraint.id))
            elif id(constraint) not in gone:
                constraints.append(constraint)
        result = cp.Problem(objective, constraints)
        # The DCP rules fail exactly where a smaller risk is not better.
        require(result.is_dcp())
        _require_bounds_kept([risk], result)
        return result

    def multiplier(self, factors: dict[int | None, float]) -> Callable[[Point, float], float]:
        """The risk's weight in the Lagrangian, from the duals and the objective's own weight."""
        sense = -1.0 if isinstance(self._problem.objective, cp.Maximize) else 1.0

        def weight(dual: Point, objective: float) -> float:
            prices = (
                sense * objective if key is None else np.sum(dual.get(key, 0.0)) for key in factors
            )
            return float(np.dot(list(factors.values()), list(prices)))

        return weight
