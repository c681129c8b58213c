"""A copy of a model whose restrictions can each be held, moved or dropped, and solves of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvx_spqr.dispatch import SPQR
from cvx_spqr.explanation.names import short_form, variable_names
from cvx_spqr.explanation.recognition import Definition, Recognition
from cvx_spqr.explanation.rules import Rule, reaches, rule_of, rules_of
from cvx_spqr.modeling.hooks.cones import listed_entries
from cvx_spqr.modeling.hooks.results import QuietProblem
from cvx_spqr.modeling.trees import Evaluator, Point, attributes, dense, is_opaque, rewriter, walk
from cvx_spqr.runtime.clock import Clock

Selection = dict[Rule, np.ndarray]
"""Some rules, each with some of its entries in rising order."""

_RESTRICTIONS = {"nonneg", "nonpos", "pos", "neg", "bounds", "integer", "boolean", "PSD", "NSD"}
_FEASIBLE = 1e-7  # the relative violation that SPQR allows an optimum


@dataclass(frozen=True)
class Answer:
    """What a solve showed. It may have neither found a point nor proved that there is none."""

    is_infeasible: bool = False
    point: Point | None = None
    optimum: float | None = None
    duals: Point = field(default_factory=dict)
    lower_bound: float = -np.inf


def _domain(expression: cp.Expression) -> list[cp.Constraint]:
    """What the atoms of an expression ask of its variables. `.domain` adds their attributes."""
    atoms = (node for node in walk([expression]) if not is_opaque(node))
    return [c for atom in atoms for c in atom._domain() if c.variables() and c.is_dcp()]


def _inner_models(*roots: cp.Expression | cp.Constraint) -> list[cp.Expression]:
    leaves = (node for node in walk(roots) if is_opaque(node))
    return [leaf for leaf in leaves if not isinstance(leaf, cp.Variable) and leaf.variables()]


def _has_domain(*sides: cp.Expression) -> bool:
    return any(map(_domain, sides)) or bool(_inner_models(*sides))


def _freed(variable: cp.Variable) -> cp.Variable:
    is_symmetric = bool(attributes(variable) & {"PSD", "NSD"})
    return cp.Variable(variable.shape, variable.name(), symmetric=is_symmetric)


class Twin:
    """The model on variables without attributes, and with a rule for each attribute instead.

    A variable keeps its attributes if the model is not convex without them, or if an inner model
    reads it. Its bounds then hold in every solve.
    """

    def __init__(
        self, problem: cp.Problem, recognition: Recognition, clock: Clock, *, has_objective: bool
    ) -> None:
        self.clock, self.solves = clock, 0
        objective, self._helpers = problem.objective.args[0], recognition.helpers
        needed = [problem.objective] * has_objective + problem.constraints
        free = self._free_variables(problem, needed)
        rewrite = rewriter(lambda node: node, {id(old): new for old, new in free})
        names = variable_names(problem.variables())
        #: The variables that a user decides, by their names.
        self.variables = {
            names[v.id]: rewrite(v) for v in problem.variables() if v.id not in self._helpers
        }
        self._all_variables = [rewrite(v) for v in problem.variables()]
        sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self.cost = sense * rewrite(objective)
        self.definitions = [
            Definition(group.helpers, list(map(rewrite, group.constraints)))
            for group in recognition.definitions
        ]
        self.rules: list[Rule] = []
        for rule in rules_of(problem, recognition):
            left, right = rewrite(rule.left), rewrite(rule.right)
            if rule.position is not None or not any(map(_is_restricted, (left, right))):
                cone = None if rule.cone is None else rewrite(rule.cone)
                has_domain = _has_domain(left, right)
                self.rules.append(
                    replace(rule, left=left, right=right, cone=cone, has_domain=has_domain)
                )
        for old, new in free:
            self.rules += _integrality(old, new, names[old.id])
        for c in _domain(self.cost):
            rule = rule_of(c, f"domain of the objective: {short_form(c)}")
            self.rules.append(replace(rule, has_domain=_has_domain(*c.args)))

    def _free_variables(
        self, problem: cp.Problem, needed: list[cp.Constraint | cp.Minimize | cp.Maximize]
    ) -> list[tuple[cp.Variable, cp.Variable]]:
        inner = _inner_models(problem.objective.args[0], *problem.constraints)
        fixed = self._helpers | {v.id for node in inner for v in node.variables()}
        pairs = [
            (v, _freed(v))
            for v in problem.variables()
            if v.id not in fixed and attributes(v) <= _RESTRICTIONS
        ]

        def stays_convex(pairs: list[tuple[cp.Variable, cp.Variable]]) -> bool:
            rewrite = rewriter(lambda node: node, {id(old): new for old, new in pairs})
            try:
                rewrite(problem.objective.args[0])
                return all(part.copy(list(map(rewrite, part.args))).is_dcp() for part in needed)
            except ValueError:  # a logical atom takes booleans only
                return False

        if stays_convex(pairs):
            return pairs
        free: list[tuple[cp.Variable, cp.Variable]] = []
        for pair in pairs:
            free += [pair] if not attributes(pair[0]) or stays_convex([*free, pair]) else []
        return free

    @property
    def everything(self) -> Selection:
        return {rule: rule.entries for rule in self.rules}

    def origin(self) -> Point:
        """Zero for each variable that may be zero, by its attributes and the definitions."""
        point = {v.id: np.zeros(v.shape) for v in self._all_variables}
        evaluate, unfit = Evaluator(point), set()
        for group in self.definitions:
            rules = [rule_of(c, "") for c in group.constraints]
            if not all(r.cone is None and (r.misses(evaluate) <= 0).all() for r in rules):
                unfit |= group.helpers
        unfit |= {v.id for v in self._all_variables if v.attributes["bounds"] is not None}
        return {key: value for key, value in point.items() if key not in unfit}

    def random_point(self, rng: np.random.Generator) -> Point:
        """A point with positive entries, which is in the domain of most atoms."""
        point = {v.id: rng.uniform(0.5, 1.5, v.shape) for v in self._all_variables}
        for v in (v for v in self._all_variables if v.ndim == 2 and v.is_symmetric()):
            point[v.id] = (point[v.id] + point[v.id].T) / 2 + len(point[v.id]) * np.eye(v.shape[0])
        return point

    @cached_property
    def units(self) -> dict[Rule, np.ndarray]:
        """A unit for each entry, so that dollars and millionths weigh alike."""
        point = self.random_point(np.random.default_rng(0))
        return reaches(self.rules, point, dict.fromkeys(point, 1.0))

    def definitions_of(self, variables: Sequence[cp.Variable]) -> list[Definition]:
        keys = {variable.id for variable in variables}
        return [group for group in self.definitions if group.helpers & keys]

    def solve(
        self, cost: cp.Expression | None, held: Selection, extra: Sequence[cp.Constraint] = ()
    ) -> Answer:
        """Minimise a cost, or with None find any point."""
        if self.clock.expired():
            return Answer()
        constraints = [*(rule.constraint(entries) for rule, entries in held.items()), *extra]
        read = {v.id: v for part in constraints for v in part.variables()}
        if cost is None:
            # Every point is optimal for a constant, and then no working set of scenarios settles.
            sizes = [cp.norm1(v) for key, v in read.items() if key not in self._helpers]
            cost = sum(sizes, cp.Constant(1.0))
        for group in self.definitions_of([*read.values(), *cost.variables()]):
            constraints += group.constraints
        problem = QuietProblem(cp.Minimize(cost), constraints)
        self.solves += 1
        try:
            problem.solve(solver=SPQR, time_limit=max(self.clock.left(), 1e-3))
        except cp.SolverError:
            return Answer()
        if problem.status == cp.INFEASIBLE:
            return Answer(is_infeasible=True)
        is_optimal, solution = problem.status == cp.OPTIMAL, problem.solution
        stats = problem.solver_stats.extra_stats
        if not (is_optimal or (solution.primal_vars and stats["violation"] <= _FEASIBLE)):
            return Answer()
        point = {key: dense(value) for key, value in solution.primal_vars.items()}
        # A limit is printed to five digits, so a gap a little above SPQR's own does no harm.
        is_accurate = is_optimal or stats["gap"] <= 1e-6
        optimum = float(problem.value) if is_accurate else None
        return Answer(False, point, optimum, solution.dual_vars, stats["lower_bound"])


def _is_restricted(side: cp.Expression) -> bool:
    return any(attributes(variable) & _RESTRICTIONS for variable in side.variables())


def _integrality(old: cp.Variable, new: cp.Variable, name: str) -> Iterator[Rule]:
    places = np.flatnonzero(listed_entries(old, "integer") | listed_entries(old, "boolean"))
    if places.size:
        tie = cp.vec(new, order="C")[places] == cp.Variable(places.size, integer=True)
        yield replace(Rule.of_cone(f"{name} is integer", tie), is_integrality=True)
