"""Walking, rewriting and evaluating cvxpy expressions, leaving the user's objects as they are."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from cvx_spqr.modeling import constants
from cvx_spqr.modeling.constants import kind
from cvx_spqr.modeling.hooks.state import store_value
from cvx_spqr.remote import Remote

Point = dict[int, Any]
"""Values by the id of their variable, or duals by the id of their constraint."""

POWERS = ("power", "Power", "PowerApprox")
_BLOCK_ENTRIES = 1 << 19
# Solvers end this far outside a domain, relative to the largest entry.
_DOMAIN_SLACK = 1e-8


def is_opaque(node: Any) -> bool:
    """Whether a node is a leaf, or wraps a model of its own and must be taken whole."""
    if isinstance(node, cp.Constraint):
        return False
    return not isinstance(node, Atom) or kind(node) in ("perspective", "SuppFuncAtom")


def walk(roots: Iterable[Any]) -> Iterator[Any]:
    """Each node below some expressions or constraints, once."""
    seen, pending = set(), list(roots)
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            if not is_opaque(node):
                pending.extend(node.args)


def attributes(leaf: cp.Variable | cp.Parameter) -> set[str]:
    """The names of the attributes that were set on a variable or a Parameter."""
    return {
        k for k, v in leaf.attributes.items() if not (v is None or v is False or v is np.False_)
    }


def copied(node: Any, args: list[Any]) -> Any:
    """A node on other arguments, with its own shape and id."""
    new = node.copy(args)
    if isinstance(node, cp.Constraint):
        return new
    new.id, shape = node.id, node.shape
    if new.shape == shape:
        return new
    # cvxpy's copies of some norms forget keepdims.
    if not getattr(node, "keepdims", False):
        raise cp.SolverError(f"A copy of {kind(node)} has shape {new.shape}, and not {shape}.")
    return cp.reshape(new, shape, order="F")


def rewriter(
    rule: Callable[[Any], Any], replaced: dict[int, Any] | None = None
) -> Callable[[Any], Any]:
    """A function that applies `rule` to each node, from the leaves up, sharing what is unchanged.

    Nodes whose `id` is in `replaced` are swapped whole. A rewritten node keeps its id and shape.
    """
    done = {name: (None, new) for name, new in (replaced or {}).items()}

    def rewrite(node: Any) -> Any:
        if id(node) not in done:
            before = [] if is_opaque(node) else node.args
            args = list(map(rewrite, before))
            same = all(new is old for new, old in zip(args, before, strict=True))
            done[id(node)] = node, rule(node if same else copied(node, args))
        return done[id(node)][1]

    return rewrite


def rebuilt(problem: cp.Problem, rule: Callable[[Any], Any]) -> cp.Problem:
    """A problem with `rule` applied to each of its nodes."""
    objective, *constraints = map(rewriter(rule), [problem.objective.args[0], *problem.constraints])
    return cp.Problem(type(problem.objective)(objective), constraints)


def stand_in(expr: cp.Expression) -> cp.Variable:
    """A variable with the shape and sign of an expression. The sign can make an atom monotone."""
    for part in reversed([*walk([expr])]):
        part.is_nonneg(), part.is_nonpos()  # cached from the leaves up, they need no recursion
    sign = {"nonneg": True} if expr.is_nonneg() else {"nonpos": expr.is_nonpos()}
    return cp.Variable(expr.shape, **sign)


def stored_entries(problem: cp.Problem) -> int:
    """How many numbers a problem's constants, Parameters and variables hold."""
    leaves = filter(is_opaque, walk([problem.objective.args[0], *problem.constraints]))
    return sum(np.size(n.value) if isinstance(n, cp.Constant) else n.size for n in leaves)


def sides(constraint: Any) -> tuple[Any, Any, bool] | None:
    """`left <= right` or `left == right` as (left, right, is_equality). None for other cones."""
    name, args = kind(constraint), constraint.args
    if name in ("Inequality", "Equality"):
        return args[0], args[1], name == "Equality"
    if name in ("NonPos", "Zero"):
        return args[0], cp.Constant(0.0), name == "Zero"
    return (cp.Constant(0.0), args[0], False) if name == "NonNeg" else None


def flattened(expr: cp.Expression) -> cp.Expression:
    return expr if expr.ndim == 1 else cp.reshape(expr, (expr.size,), order="F")


def dense(value: Any) -> np.ndarray:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def row_blocks(matrix: np.ndarray) -> Iterator[slice]:
    """Ranges of rows that are small enough to convert or copy."""
    step = max(1, _BLOCK_ENTRIES // max(1, matrix.shape[1]))
    return (slice(start, start + step) for start in range(0, len(matrix), step))


def product(matrix: Any, right: np.ndarray) -> np.ndarray:
    """`matrix @ right` in float64, without converting a whole float32 matrix."""
    if isinstance(matrix, Remote):
        return matrix.times(right, square=False, transposed=False)
    if sp.issparse(matrix) or matrix.dtype != np.float32 or matrix.ndim != 2:
        return matrix @ right
    return np.concatenate([matrix[rows].astype(float) @ right for rows in row_blocks(matrix)])


def needs_nonnegative(power: Any) -> bool:
    """Whether cvxpy's solvers define this power atom for non-negative arguments only."""
    exponent, arg = float(power.p.value), power.args[0]
    if kind(power) == "Power" and exponent > 0 and exponent % 2 == 0:
        # With approx=False an even power has both sides, yet the DCP rules call it increasing.
        # Solvers then lift a convex argument to zero, as they do under an odd power.
        return not (arg.is_concave() or arg.is_nonneg())
    return exponent != 0 and not (exponent >= 1 and np.log2(exponent).is_integer())


def sees_positive_part(power: Any) -> bool:
    """Whether solvers take this power of `pos(argument)`: they cannot keep a convex one above 0."""
    return needs_nonnegative(power) and power.p.value > 1 and not power.args[0].is_concave()


def into_domain(values: np.ndarray, slack: float = _DOMAIN_SLACK) -> np.ndarray:
    """Negative entries as zero if they are a solver's rounding, and otherwise as NaN."""
    least = -slack * np.max(np.abs(values), initial=0.0)
    return np.where(values < least, np.nan, np.maximum(values, 0.0))


class Evaluator:
    """The values of expressions at one point. Unlike `.value`, it copies no matrix.

    A point that `is_accepted` by a solver is in every domain, up to that solver's tolerance.
    """

    def __init__(self, point: Point, *, is_accepted: bool = False) -> None:
        self.point = point
        self._slack = 1.0 if is_accepted else _DOMAIN_SLACK
        # Each entry keeps its node alive, so that no other can take its id.
        self._values: dict[int, tuple[Any, Any]] = {}

    def __call__(self, expr: Any) -> Any:
        if id(expr) not in self._values:
            value = self._compute(expr)
            # Some atoms, such as upper_tri, give a value of another shape, which would broadcast.
            if isinstance(value, np.ndarray | np.generic) and value.size == expr.size:
                value = value if value.shape == expr.shape else value.reshape(expr.shape)
            self._values[id(expr)] = expr, value
        return self._values[id(expr)][1]

    def _compute(self, expr: Any) -> Any:
        if isinstance(expr, cp.Variable):
            return self.point[expr.id]
        name = kind(expr)
        if name == "perspective":
            return self._perspective(expr)
        if is_opaque(expr):
            return self._by_cvxpy(expr)
        if name == "MulExpression" and max(a.ndim for a in expr.args) <= 2:
            left, right = expr.args
            if left.is_constant() and left.ndim == 2 and not left.is_complex():
                factor, matrix = constants.matrix(left)
                return factor * product(matrix, dense(self(right)))
            if right.is_constant() and right.ndim == 2 and not right.is_complex():
                factor, matrix = constants.matrix(right)
                return factor * product(matrix.T, dense(self(left)).T).T
        args = list(map(self, expr.args))
        if name in POWERS and sees_positive_part(expr):
            args[0] = np.maximum(dense(args[0]), 0.0)
        elif name in ("log", "entr", "geo_mean", "GeoMean", "GeoMeanApprox") or (
            name in POWERS and needs_nonnegative(expr)
        ):
            args[0] = into_domain(dense(args[0]), self._slack)
        return expr.numeric(args)

    def _perspective(self, atom: Any) -> Any:
        """cvxpy's own value refuses a scale near zero, where solvers often end."""
        function, scale = atom.f, float(np.squeeze(self(atom.args[0])))
        if scale <= 0 and atom.f_recession is not None:
            function, scale = atom.f_recession, 1.0
        scale = max(scale, np.finfo(float).eps)
        point = {variable.id: self(variable) / scale for variable in function.variables()}
        return scale * dense(Evaluator(point, is_accepted=self._slack == 1)(function))

    def _by_cvxpy(self, expr: Any) -> Any:
        before = [(variable, variable.value) for variable in expr.variables()]
        try:
            for variable, _ in before:
                store_value(variable, self.point.get(variable.id))
            return expr.value
        finally:
            for variable, value in before:
                store_value(variable, value)
