"""The rules of the atoms built on the logarithm, each with the constraints of its domain."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import xlogy

from cvx_spqr.compiler import layout
from cvx_spqr.compiler.affine_rules import argument
from cvx_spqr.compiler.builder import Builder, Rule, unsupported
from cvx_spqr.compiler.classes import VECTOR, exact_class
from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.logarithms import (
    NegativeEntropy,
    NegativeGeoMean,
    NegativeLog,
    RelativeEntropy,
)
from cvx_spqr.program.graph import Affine, add, stack


def _negative_log(build: Builder, expr: Any, z: Affine) -> Affine:
    build.domains[id(expr), "log"] = z
    return build.node(expr, NegativeLog(), z)


def _log(shift: float) -> Rule:
    def rule(build: Builder, expr: Any) -> Affine:
        return -_negative_log(build, expr, build(expr.args[0]) + Affine(expr.size, {}, shift))

    return rule


def _entr(build: Builder, expr: Any) -> Affine:
    build.require_nonnegative(expr.args[0])
    return -build.node(expr, NegativeEntropy(), build(expr.args[0]))


def _rel_entr(build: Builder, expr: Any) -> Affine:
    """`x * log(x / y)`. A constant on either side leaves a function of one argument."""
    x, y = argument(build, expr, 0), argument(build, expr, 1)
    build.require_nonnegative(expr.args[0])
    if expr.args[0].is_constant():
        return _of_constant(build, expr, np.maximum(ops.full(x.offset, x.size), 0), y)
    build.require_nonnegative(expr.args[1])
    if expr.args[1].is_constant():
        reference = ops.full(y.offset, y.size)
        zeros = np.flatnonzero(reference <= 0)
        build.domains[id(expr), "zeros"] = -x.gathered(zeros)
        ratio = x.mapped(1 / np.where(reference > 0, reference, 1))
        return build.node(expr, NegativeEntropy(), ratio).mapped(np.maximum(reference, 0))
    pairs = layout.arranged(stack([x, y]), layout.positions((2, x.size)).T)
    return build.node(expr, RelativeEntropy(), pairs)


def _of_constant(build: Builder, expr: Any, x: np.ndarray, y: Affine) -> Affine:
    """The relative entropy of a constant. Where it is zero, y may be zero too."""
    is_zero = x == 0
    build.domains[id(expr), "zeros"] = y.gathered(np.flatnonzero(is_zero))
    z = y.mapped(1.0 * ~is_zero) + Affine(y.size, {}, 1.0 * is_zero)
    return _negative_log(build, expr, z).mapped(x) + Affine(y.size, {}, xlogy(x, x))


def _kl_div(build: Builder, expr: Any) -> Affine:
    return add([_rel_entr(build, expr), -argument(build, expr, 0), argument(build, expr, 1)])


def _geo_mean(build: Builder, expr: Any) -> Affine:
    arg, axis = expr.args[0], getattr(expr, "axis", None)
    axes = list(range(arg.ndim)) if axis is None else np.atleast_1d(axis).tolist()
    # The powers follow the reduced axes in column-major order, and skip the zeros that were given.
    places = np.moveaxis(layout.positions(arg.shape), axes[::-1], range(-len(axes), 0))
    places = places.reshape(-1, math.prod(arg.shape[a] for a in axes))
    places, powers = places[:, getattr(expr, "_keep", slice(None))], np.array(expr.w, float)
    if places.shape[1] != powers.size:
        raise unsupported("the atom geo_mean with powers of zero")
    z = layout.arranged(build(arg), places[:, powers > 0])
    if len(expr.w) == 1:
        return z
    build.domains[id(expr), "mean"] = z
    return -build.node(expr, NegativeGeoMean(powers[powers > 0]), z)


RULES: dict[type, Rule] = {
    type(cp.log(VECTOR)): _log(0.0),
    type(cp.log1p(VECTOR)): _log(1.0),
    type(cp.entr(VECTOR)): _entr,
    type(cp.rel_entr(VECTOR, VECTOR)): _rel_entr,
    type(cp.kl_div(VECTOR, VECTOR)): _kl_div,
    exact_class(cp.geo_mean(VECTOR)): _geo_mean,
}
