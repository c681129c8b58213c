"""What shapes a solution: its risk terms, and the constraints that bind. No solve is needed."""

from collections.abc import Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvx_spqr.exact.as_written import has_integers
from cvx_spqr.explanation.names import label, variable_names
from cvx_spqr.explanation.recognition import Recognition
from cvx_spqr.explanation.report import Binding, Explanation, RiskTerm
from cvx_spqr.explanation.rules import Rule, reaches, rule_of, rules_of
from cvx_spqr.explanation.terms import measured, risks_in
from cvx_spqr.modeling.atoms import TailAtom
from cvx_spqr.modeling.constants import kind
from cvx_spqr.modeling.hooks.cones import listed_entries
from cvx_spqr.modeling.trees import Evaluator, Point, dense, sides

_NO_ROOM = 1e-5  # in the entry's unit; solvers stop about this near a bound, or nearer
_MISSED = 1e-4
_SOLVER_NOISE = 1e-7


def solved_point(problem: cp.Problem) -> Point | None:
    """The problem's own solution. Its variables may since have served in another problem."""
    stored, point = problem.solution.primal_vars or {}, {}
    for variable in problem.variables():
        value = stored.get(variable.id, variable.value)
        if value is None or not np.isfinite(value := dense(value)).all():
            return None
        point[variable.id] = value.reshape(variable.shape, order="F")
    return point


def _prices(problem: cp.Problem, rule: Rule) -> np.ndarray | None:
    """The slope of the optimal value in the bound of each entry."""
    if rule.position is None:  # cvxpy keeps no duals for a variable's attributes
        return None
    constraint = problem.constraints[rule.position]
    duals = constraint.dual_variables[0].value
    if sides(constraint):
        duals = (problem.solution.dual_vars or {}).get(constraint.id, duals)
    elif kind(constraint) == "PSD" and duals is not None:
        duals = np.trace(duals)
    if duals is None or np.size(duals) != rule.bounds.size:
        return None
    sign = 1.0 if rule.is_floor != isinstance(problem.objective, cp.Maximize) else -1.0
    return sign * np.reshape(dense(duals), rule.shape, order="F").ravel()


class _Solution:
    def __init__(self, problem: cp.Problem, point: Point) -> None:
        self._problem, self._recognition = problem, Recognition(problem)
        self.evaluate = Evaluator(point, is_accepted=True)
        self._rules = [r for r in rules_of(problem, self._recognition) if r.cone is None]
        largest = {key: float(np.max(np.abs(value), initial=0.0)) for key, value in point.items()}
        sizes = {key: size if size > _SOLVER_NOISE else 1.0 for key, size in largest.items()}
        exact = list(map(self._without_helpers, self._rules))
        units = reaches(exact, point, sizes)
        #: How far each entry is from holding, in its unit.
        self._misses = {
            rule: (same.misses(self.evaluate) / units[same])[rule.entries]
            for rule, same in zip(self._rules, exact, strict=True)
        }

    def _is_known(self, node: cp.Expression | cp.Constraint) -> bool:
        return all(variable.id in self.evaluate.point for variable in node.variables())

    def _without_helpers(self, rule: Rule) -> Rule:
        """A cap on a hand-written risk can look tight only because its slacks are loose."""
        if rule.position is not None and rule.shape == ():
            presolved = self._recognition.roots.get(self._problem.constraints[rule.position].id)
            has_helpers = any(v.id in self._recognition.helpers for v in rule.variables())
            if has_helpers and presolved is not None and self._is_known(presolved):
                return rule_of(presolved, rule.name)
        return rule

    def missed(self) -> list[str]:
        return [rule.name for rule, misses in self._misses.items() if (misses > _MISSED).any()]

    def binding(self, *, has_prices: bool) -> Iterator[Binding]:
        for rule, misses in self._misses.items():
            entries = rule.entries[(misses >= -_NO_ROOM) & (misses <= _MISSED)]
            # A boolean is always at one bound or the other.
            is_boolean = (
                rule.position is None and listed_entries(rule.variables()[0], "boolean").all()
            )
            if entries.size and rule.variables() and not is_boolean:
                prices = _prices(self._problem, rule) if has_prices else None
                prices = None if prices is None else prices[entries]
                yield Binding(rule.name, rule.position, rule.indices(entries), prices)

    def risks(self) -> Iterator[tuple[RiskTerm, set[int | None]]]:
        """Each term, and the positions of the constraints that hold it. None is the objective."""
        constraints = self._problem.constraints
        positions = {c.id: position for position, c in reversed([*enumerate(constraints)])}
        found: dict[int, tuple[str, TailAtom, dict[int | None, str]]] = {}
        for key, root in self._recognition.roots.items():
            position = positions.get(key, -1) if key is not None else None
            if position is None or position < 0:
                place = "the objective" if position is None else "a constraint"
            else:
                place = label(constraints[position]) or f"constraint #{position}"
            for node, name, atom in risks_in(root):
                found.setdefault(node, (name, atom, {}))[2][position] = place
        names = variable_names(self._problem.variables())
        for name, atom, places in found.values():
            if self._is_known(atom):
                for term in measured(atom, name, tuple(places.values()), self.evaluate, names):
                    yield term, set(places)


def explain_solution(problem: cp.Problem, point: Point, report: Explanation) -> Explanation:
    """The report with what can be read from the point."""
    solution, warnings, notes = _Solution(problem, point), [], [*report.notes]
    is_optimal = problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    value = float(np.real(dense(solution.evaluate(problem.objective.args[0]))).item())
    if missed := solution.missed():
        warnings.append(f"This point misses {len(missed)} of the constraints, first {missed[0]}.")
    is_stale = bool(problem.parameters()) and (
        not np.isclose(value, problem.value, rtol=1e-6, atol=1e-9) or (is_optimal and bool(missed))
    )
    if is_stale:
        warnings.append("A Parameter seems to have changed since the solve. Solve again first.")
    # HiGHS fills the duals of an integer model with zeros.
    has_duals = problem.is_dcp() or any(c.dual_value is not None for c in problem.constraints)
    has_prices = is_optimal and not is_stale and has_duals and not has_integers(problem)
    binding = tuple(solution.binding(has_prices=has_prices))
    if binding and not has_prices:
        notes.append("There are no prices, since only a continuous convex optimum has duals.")
    risks, slack = [], set(range(len(problem.constraints))) - {part.position for part in binding}
    for term, positions in solution.risks():
        risks.append(term)
        if term.tail_size < term.free_variables and positions - slack:
            warnings.append(
                f"The tail of {term.name} holds {term.tail_size:,} of the scenarios, fewer than "
                f"its {term.free_variables:,} free variables, so the optimum fits the sample. "
                "Use more scenarios, a lower level or a ridge term."
            )
    return replace(
        report, risks=tuple(risks), binding=binding, warnings=tuple(warnings), notes=tuple(notes)
    )
