"""The walk over an expression tree. Every value is a flat vector in row-major order."""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_spqr.compiler import constants
from cvx_spqr.modeling.scenarios import Scenarios
from cvx_spqr.program.function import Function
from cvx_spqr.program.graph import Affine, Node

Rule = Callable[["Builder", Any], Affine]


def unsupported(what: str, solver: str = "CLARABEL") -> cp.SolverError:
    return cp.SolverError(
        f"The first-order solvers cannot take {what}. Use solver='SPQR' or solver='{solver}'."
    )


class Builder:
    """Compiles expressions, each once. What no Parameter can change is kept between solves."""

    def __init__(self, variables: list[cp.Variable], rules: Mapping[str, Rule]) -> None:
        ends = np.cumsum([0, *(variable.size for variable in variables)]).tolist()
        self.x = Node.variables(ends[-1])
        self.places = {v.id: slice(ends[i], ends[i + 1]) for i, v in enumerate(variables)}
        #: For each power that implies one, an affine that must be non-negative.
        self.domains: dict[int, Affine] = {}
        self._rules = rules
        # Each entry holds its expression, so that no id is used twice.
        self._compiled: dict[int, tuple[cp.Expression, Affine]] = {}
        self._changeable: dict[int, bool] = {}

    def forget_changeable(self) -> None:
        """Drop whatever depends on a Parameter, or on an array that the user still holds."""
        self._compiled = {
            name: entry for name, entry in self._compiled.items() if not self._can_change(entry[0])
        }

    def _can_change(self, expr: cp.Expression) -> bool:
        if id(expr) not in self._changeable:
            held = [item for item in expr.get_data() or () if isinstance(item, cp.Expression)]
            self._changeable[id(expr)] = isinstance(expr, cp.Parameter | Scenarios) or any(
                self._can_change(part) for part in (*expr.args, *held)
            )
        return self._changeable[id(expr)]

    def __call__(self, expr: cp.Expression) -> Affine:
        if id(expr) not in self._compiled:
            self._compiled[id(expr)] = expr, self._build(expr)
        return self._compiled[id(expr)][1]

    def _build(self, expr: cp.Expression) -> Affine:
        if expr.size == 0:
            return Affine(0, {})
        if isinstance(expr, cp.Variable):
            whole = self.x.output
            return whole if expr.size == whole.size else whole.gathered(self.places[expr.id])
        if expr.is_constant():
            return Affine(expr.size, {}, constants.flat(constants.finite(expr)))
        name = constants.kind(expr)
        if name not in self._rules:
            raise unsupported(f"the atom {name}")
        return self._rules[name](self, expr)

    def node(self, expr: Any, function: Function, argument: Affine, part: Any = 0) -> Affine:
        """`function(argument)`, as one part of the atom `expr`."""
        return Node(function, argument, key=(id(expr), part)).output
