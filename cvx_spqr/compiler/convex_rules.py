"""The rules of the nonlinear atoms. A concave atom is minus a convex one."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvx_spqr.compiler import layout
from cvx_spqr.compiler.affine_rules import argument, long_sum
from cvx_spqr.compiler.builder import Builder, Rule, unsupported
from cvx_spqr.compiler.classes import VECTOR, exact_class
from cvx_spqr.compiler.measure_rules import by_group, largest
from cvx_spqr.modeling import constants
from cvx_spqr.modeling.trees import needs_nonnegative
from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.dual_sets import Ball, Interval
from cvx_spqr.program.functions.function import Function
from cvx_spqr.program.functions.linear import Product
from cvx_spqr.program.functions.powers import BarrierPower, power
from cvx_spqr.program.functions.smooth import Exp, Huber, Logistic, LogSumExp, QuadraticForm
from cvx_spqr.program.graph import Affine, add, ordered
from cvx_spqr.program.simplify import depths
from cvx_spqr.remote import Remote

# So few nested maxima cannot inflate a scale by much.
_SHALLOW = 6
# An offset of this size costs the other side of a maximum three of its digits.
_HUGE = 1e3


def _magnitude(build: Builder, arg: Any) -> tuple[Affine, bool]:
    """The argument z of an even function, and whether the function should see only `pos(z)`.

    DCP admits a nonlinear argument only if its sign is known. An `abs` or `pos` at its top is
    absorbed, so that `abs(z) ** p` and `square(pos(z))` are smooth.
    """
    if arg.is_affine():
        return build(arg), False
    z = build(arg) if arg.is_convex() else -build(arg)
    if z.is_centred and len(z.terms) == 1:
        ((node, op),) = z.terms.items()
        if isinstance(node.function, Interval) and ops.is_diagonal(op):
            return node.input.mapped(op), node.function.low == 0
    return z, True


def _absolute(build: Builder, expr: Any) -> Affine:
    arg = expr.args[0]
    if arg.is_affine():
        return build.node(expr, Interval(-1.0), build(arg), "abs")
    return build(arg) if arg.is_convex() else -build(arg)


def _reduced_sum(build: Builder, expr: Any, convex: Affine) -> Affine:
    runs, width = layout.grouped(convex, expr.args[0].shape, getattr(expr, "axis", None))
    return long_sum(build, expr, runs) if width == runs.size else layout.summed(runs, width)


def _even_power(build: Builder, expr: Any, exponent: float) -> Affine:
    z, one_sided = _magnitude(build, expr.args[0])
    if exponent == 2 and z.is_centred and len(z.terms) == 1:
        ((node, op),) = z.terms.items()
        ball = node.function
        if isinstance(ball, Ball) and ops.is_diagonal(op):
            squares = build.node(expr, power(2.0, one_sided=ball.one_sided), node.input)
            return layout.summed(squares, ball.width).mapped(op * op)
    return build.node(expr, power(exponent, one_sided=one_sided), z)


def _power(build: Builder, expr: Any) -> Affine:
    arg, exponent = expr.args[0], constants.number(expr.p)
    if exponent in (0, 1):
        return build(arg) if exponent else Affine(expr.size, {}, 1.0)
    if exponent > 1 and (not needs_nonnegative(expr) or (arg.is_nonneg() and arg.is_convex())):
        return _even_power(build, expr, exponent)
    if arg.is_concave():
        build.require_nonnegative(arg)
    if exponent > 1:
        return build.node(expr, power(exponent, one_sided=True), build(arg))
    barrier = BarrierPower(exponent)
    return build.node(expr, barrier, build(arg)).mapped(barrier.sign)


def _quad_over_lin(build: Builder, expr: Any) -> Affine:
    if not expr.args[1].is_constant():
        raise unsupported("the atom quad_over_lin with a variable denominator")
    denominator = constants.number(expr.args[1])
    if denominator <= 0:
        raise ValueError(f"quad_over_lin needs a positive denominator, not {denominator:g}.")
    return _reduced_sum(build, expr, _even_power(build, expr, 2.0)).mapped(1 / denominator)


def _semidefinite(matrix: np.ndarray) -> np.ndarray:
    """The matrix less the small negative eigenvalues that cvxpy allows a PSD Parameter."""
    rounding = 1e-14 * matrix.diagonal().max()
    if not lapack.dpotrf(matrix + rounding * np.eye(len(matrix)))[1]:
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    root = vectors * np.sqrt(np.maximum(values, 0))
    return root @ root.T


def _quad_form(build: Builder, expr: Any) -> Affine:
    factor, data = constants.matrix(expr.args[1])
    data = sp.csr_array(data, dtype=float) if sp.issparse(data) else data.astype(float)
    Product(data).require_finite()
    sign = 1.0 if expr.is_convex() else -1.0
    hessian = ops.compact(sign * factor * (data + data.T))
    if expr.args[1].parameters() and not sp.issparse(hessian):
        hessian = _semidefinite(hessian)
    return build.node(expr, QuadraticForm(hessian), build(expr.args[0])).mapped(sign)


def _huber(build: Builder, expr: Any) -> Affine:
    if not expr.M.is_constant():
        raise unsupported("the atom huber with a variable threshold")
    z, one_sided = _magnitude(build, expr.args[0])
    return build.node(expr, Huber(constants.number(expr.M), one_sided=one_sided), z)


def _elementwise(function: Function) -> Rule:
    return lambda build, expr: build.node(expr, function, build(expr.args[0]))


def _depth(build: Builder, affine: Affine) -> int:
    return max(depths(ordered(affine.terms, {build.x})).values(), default=0)


def _larger(build: Builder, expr: Any, parts: list[Affine], start: int = 0) -> Affine:
    """The elementwise maximum, as a balanced tree of `base + pos(other - base)`."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    base = _larger(build, expr, parts[:half], start)
    other = _larger(build, expr, parts[half:], start + half)
    # The base cancels wherever it loses, so a large constant must not be the base.
    if (
        build.is_fixed(other)
        if other.is_centred
        else (build.is_fixed(base) and not base.is_centred)
    ):
        base, other = other, base
    # It is also read twice, so a recursion through it would double every scale at each step.
    if _depth(build, base) > max(_SHALLOW, _depth(build, other)):
        base, other = other, base
    base, other = _without_huge_base(base, other)
    return add([base, build.node(expr, Interval(0.0), other - base, start + half)])


def _without_huge_base(base: Affine, other: Affine) -> tuple[Affine, Affine]:
    """The two swapped wherever the base's offset, such as a loose limit, would swamp the other."""
    if isinstance(base.offset, Remote) or isinstance(other.offset, Remote):
        return base, other
    swaps = np.abs(base.offset) > _HUGE * np.maximum(np.abs(other.offset), 1)
    if swaps.all() or not swaps.any():
        return (other, base) if swaps.any() else (base, other)
    kept, swapped = 1.0 * ~swaps, 1.0 * swaps
    return base.mapped(kept) + other.mapped(swapped), other.mapped(kept) + base.mapped(swapped)


def _extremum(sign: float) -> Rule:
    def rule(build: Builder, expr: Any) -> Affine:
        parts = [argument(build, expr, index).mapped(sign) for index in range(len(expr.args))]
        return _larger(build, expr, parts).mapped(sign)

    return rule


def _pnorm(build: Builder, expr: Any) -> Affine:
    if expr.p != 2:
        raise unsupported(f"the atom pnorm with p = {float(expr.p):g}")
    z, one_sided = _magnitude(build, expr.args[0])
    return by_group(build, expr, z, lambda width: Ball(width, one_sided=one_sided))


def _log_sum_exp(build: Builder, expr: Any) -> Affine:
    return by_group(build, expr, build(expr.args[0]), LogSumExp)


_SAMPLES: list[tuple[cp.Expression, Rule]] = [
    (cp.abs(VECTOR), _absolute),
    (cp.maximum(VECTOR, 0), _extremum(1.0)),
    (cp.minimum(VECTOR, 0), _extremum(-1.0)),
    (cp.huber(VECTOR), _huber),
    (cp.logistic(VECTOR), _elementwise(Logistic())),
    (cp.exp(VECTOR), _elementwise(Exp())),
    (cp.quad_over_lin(VECTOR, 1), _quad_over_lin),
    (cp.quad_form(VECTOR, np.eye(2)), _quad_form),
    (cp.norm1(VECTOR), lambda build, expr: _reduced_sum(build, expr, _absolute(build, expr))),
    (cp.norm_inf(VECTOR), lambda build, expr: largest(build, expr, _absolute(build, expr))),
    (cp.max(VECTOR), lambda build, expr: largest(build, expr, build(expr.args[0]))),
    (cp.min(VECTOR), lambda build, expr: -largest(build, expr, -build(expr.args[0]))),
    (
        cp.sum_largest(VECTOR, 1),
        lambda build, expr: largest(build, expr, build(expr.args[0]), expr.k),
    ),
    (cp.log_sum_exp(VECTOR), _log_sum_exp),
]

RULES: dict[type, Rule] = {
    **{type(sample): rule for sample, rule in _SAMPLES},
    exact_class(cp.power(VECTOR, 2)): _power,
    exact_class(cp.pnorm(VECTOR, 2)): _pnorm,
}
