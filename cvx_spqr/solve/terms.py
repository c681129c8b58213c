"""A problem as a master that stays a cvxpy model, and scenario terms that become a program.

By the DCP rules a convex term can only help by being smaller. Any lower bound on a term
therefore relaxes the problem, and the term's true value restores it.
"""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_spqr.compiler.builder import Builder
from cvx_spqr.compiler.model import RULES, Model
from cvx_spqr.conic.epigraphs import has_epigraph
from cvx_spqr.modeling.constants import kind
from cvx_spqr.modeling.scenarios import loaded
from cvx_spqr.modeling.trees import (
    POWERS,
    Evaluator,
    Point,
    dense,
    is_opaque,
    rewriter,
    sees_positive_part,
    stand_in,
    walk,
)
from cvx_spqr.program.functions.linear import Product
from cvx_spqr.program.graph import Affine, ordered
from cvx_spqr.sampling.samples import sums_scenarios

# A term is cut out if it has this many scenarios, and this many for each input and output.
_FEWEST_ROWS, _ROWS_PER_VARIABLE = 1000, 8


def _link(variable: cp.Variable, expr: cp.Expression) -> cp.Constraint:
    if expr.is_affine():
        return expr == variable
    return expr <= variable if expr.is_convex() else variable <= expr


def _compiled(expr: cp.Expression) -> Affine | None:
    """An expression as a graph, if each of its parts has a rule and an epigraph, by rows."""
    build = Builder(expr.variables(), RULES)
    try:
        graph = build(expr)
    except cp.SolverError:
        return None
    nodes = ordered(graph.terms, {build.x})
    functions = [node.function for node in nodes]
    return graph if all(has_epigraph(f) and f.is_rowwise for f in functions) else None


def _varying_args(node: Any) -> list[Any]:
    return [] if is_opaque(node) else [arg for arg in node.args if not arg.is_constant()]


def _short_parts(term: cp.Expression, shortest: int) -> Iterator[cp.Expression]:
    """What a term's rows share: the short parts that are affine or that have no rule."""
    seen, pending = set(), _varying_args(term)
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            is_short = node.size < shortest
            if is_opaque(node) or (is_short and (node.is_affine() or _compiled(node) is None)):
                yield node
            else:
                pending += _varying_args(node)


class ScenarioTerms:
    """`master` has a variable for each term's value and inputs, and `model` relates those.

    The first rows of the model's constraints are the terms' links, entry by entry. Unless
    terms `may_curve`, only piecewise-linear ones are cut out.
    """

    def __init__(self, problem: cp.Problem, *, may_curve: bool = True) -> None:
        self._may_curve = may_curve
        self._inputs: dict[int, tuple[cp.Expression, cp.Variable]] = {}
        self._values: dict[int, cp.Variable] = {}
        self._links: list[cp.Constraint] = []
        roots = [problem.objective.args[0], *problem.constraints]
        seen, pending = set(), list(roots)
        while pending:
            node = pending.pop()
            if id(node) not in seen and not self._cut(node):
                pending += _varying_args(node)
            seen.add(id(node))
        self.variables = problem.variables()
        self.model = Model(cp.Problem(cp.Minimize(0), self._links), merges_levels=False)
        self._objective, self._roots = type(problem.objective), roots

    def __bool__(self) -> bool:
        return bool(self._links)

    def master(self) -> cp.Problem:
        """The problem without its terms. Any Dask array that is left in it is loaded."""
        rewrite = rewriter(loaded, self._values)
        objective, *constraints = map(rewrite, self._roots)
        inputs = [_link(variable, rewrite(expr)) for expr, variable in self._inputs.values()]
        return cp.Problem(self._objective(objective), constraints + inputs)

    def _cut(self, node: Any) -> bool:
        """Give a node a variable of its own, if it sums up many scenarios of few inputs."""
        rows = max((max(arg.shape, default=1) for arg in _varying_args(node)), default=0)
        shortest = rows // _ROWS_PER_VARIABLE
        if isinstance(node, cp.Constraint) or rows < _FEWEST_ROWS or node.size > shortest:
            return False
        if not (self._may_curve or node.is_pwl()):
            return False
        parts = list(_short_parts(node, shortest))
        if sum(part.size for part in parts) > shortest or any(p.is_complex() for p in parts):
            return False
        # A power has no domain on a convex argument, but would have one on its stand-in.
        powers = (n for n in walk([node]) if kind(n) in POWERS and sees_positive_part(n))
        if not all(part.is_affine() for part in parts) and any(True for _ in powers):
            return False
        inputs = {id(p): self._inputs.get(id(p)) or (p, stand_in(p)) for p in parts}
        term = rewriter(lambda same: same, {key: new for key, (_, new) in inputs.items()})(node)
        graph = _compiled(term)
        if graph is None or not _merges(graph):
            return False
        self._inputs |= inputs
        self._values[id(node)] = stand_in(node)
        self._links.append(_link(self._values[id(node)], term))
        return True

    @property
    def stacked(self) -> cp.Expression:
        """The model's variables as one vector, in the program's order."""
        return cp.hstack([cp.vec(variable, order="C") for variable in self.model.variables])

    @property
    def value_columns(self) -> np.ndarray:
        """The column of each term's value in the model, in the order of the links' rows."""
        places = self.model.primal(np.arange(sum(v.size for v in self.model.variables)))
        return np.concatenate([places[value.id].ravel() for value in self._values.values()])

    @property
    def link_signs(self) -> np.ndarray:
        """For each of the links' rows, 1 if it is the term less its value, and else -1."""
        pairs = zip(self._links, self._values.values(), strict=True)
        return np.concatenate([np.full(v.size, -1.0 if c.args[0] is v else 1.0) for c, v in pairs])

    def with_inputs(self, point: Point) -> Point:
        """A point of the problem's own variables, with the inputs that go with it."""
        evaluate = Evaluator(point, is_accepted=True)
        pairs = self._inputs.values()
        return point | {v.id: dense(evaluate(expr)).reshape(v.shape) for expr, v in pairs}

    def vector(self, point: Point) -> np.ndarray:
        """The model's variables at a point, or zero for those that it lacks."""
        parts = (point.get(v.id, np.zeros(v.shape)) for v in self.model.variables)
        return np.concatenate([np.ravel(part) for part in parts])


def _merges(graph: Affine) -> bool:
    """Whether each long part of a graph ends in a tail or a sum, or is one product with data."""
    pending, seen = list(graph.terms), set()
    while pending:
        node = pending.pop()
        if node in seen or sums_scenarios(node) or not node.input.terms:
            continue
        seen.add(node)
        if node.input.size >= _FEWEST_ROWS and not isinstance(node.function, Product):
            return False
        pending += node.input.terms
    return True
