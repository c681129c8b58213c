"""Other spellings for the nodes whose meaning cvxpy's compiler would lose."""

from typing import Any

import cvxpy as cp

from cvx_spqr.modeling.constants import kind
from cvx_spqr.modeling.hooks.cones import compiled_exponent, factors_of, with_sound_copies
from cvx_spqr.modeling.trees import POWERS, attributes, copied, rewriter

_HUBERS = ("huber", "HuberAtom")
_NORMS = ("norm1", "norm_inf", "Pnorm", "PnormApprox")
_REDUCTIONS = ("Sum", "max", "min", "log_sum_exp", "norm1", "norm_inf")
_ROUNDING = 1e-12


def repaired(node: Any) -> Any:
    """A node of equal value that is safe to compile, given that its arguments are."""
    name = kind(node)
    if isinstance(node, cp.Parameter):
        return _as_declared(node) if attributes(node) else node
    if isinstance(node, cp.Variable):
        return _with_tuples_of_indices(node)
    if name in _REDUCTIONS and isinstance(node.axis, int) and node.axis < 0:
        # cvxpy 1.7 compiles a negative axis as the first.
        axis = node.axis + node.args[0].ndim
        return repaired(type(node)(node.args[0], axis=axis, keepdims=node.keepdims))
    if name in _NORMS and node.keepdims:
        return copied(node, node.args)  # the compiler's own copies would forget keepdims
    if name in ("diag_mat", "upper_tri"):
        # Each is a vector in one place and a column in another, which corrupts cvxpy's memory.
        return cp.reshape(node, node.shape, order="F")
    if name in _HUBERS and node.M.parameters():
        # The width is no argument, so no rule meets it. It may be below zero by rounding.
        return cp.huber(node.args[0], max(float(node.M.value), 0.0))
    if name in POWERS:
        return _with_its_own_exponent(node)
    if name == "GeoMean" and node.size > 1 and len(node.w) > 2:
        return cp.reshape(_in_pairs(factors_of(node), node.w), node.shape, order="F")
    if name == "perspective":
        function = rewriter(repaired)(node.f)
        return with_sound_copies(cp.perspective(function, node.args[0], node.f_recession))
    if name == "SuppFuncAtom":
        # It denies having Parameters, so cvxpy would never put their values in.
        return with_sound_copies(node, [rewriter(_repaired_without_parameters)(node.args[0])])
    return node


def _repaired_without_parameters(node: Any) -> Any:
    return _as_declared(node) if isinstance(node, cp.Parameter) else repaired(node)


def value_of(leaf: cp.Constant | cp.Parameter) -> Any:
    return leaf.value_sparse if leaf.attributes["sparsity"] else leaf.value


def _as_declared(parameter: cp.Parameter) -> cp.Expression:
    """cvxpy lets a value miss its attribute by rounding. As a constant, that is not DCP."""
    declared, value = parameter.attributes, value_of(parameter)
    constant = cp.Constant(value if declared["sparsity"] else parameter.project(value))
    # A constant is tested for definiteness again, and a singular one can fail.
    if declared["PSD"] and constant.ndim == 2:
        return cp.psd_wrap(constant)
    return -cp.psd_wrap(-constant) if declared["NSD"] and constant.ndim == 2 else constant


def _with_its_own_exponent(power: Any) -> cp.Expression:
    """cvxpy would compile a fraction near the exponent, and the bound would be another model's."""
    exponent, fraction = float(power.p.value), compiled_exponent(power)
    # A whole number has another domain, on which the DCP rules may rest.
    if abs(exponent - fraction) <= _ROUNDING or fraction.is_integer():
        return power
    if kind(power) == "PowerApprox":
        return cp.power(power.args[0], exponent, approx=False)
    return cp.power(power.args[0], exponent, max_denom=2**17)


def _in_pairs(factors: cp.Expression, powers: tuple[float, ...]) -> cp.Expression:
    """Each column's geometric mean. cvxpy would split longer cones one by one, in Python."""
    if (half := len(powers) // 2) == 0:
        return factors[0]
    parts = slice(half), slice(half, None)
    means = cp.vstack([_in_pairs(factors[part], powers[part]) for part in parts])
    return cp.geo_mean(means, [sum(powers[part]) for part in parts], approx=False, axis=0)


def _with_tuples_of_indices(variable: cp.Variable) -> cp.Variable:
    """Given its whole entries in a list, cvxpy rounds entire rows of a variable's solution."""
    declared = {name: variable.attributes[name] for name in attributes(variable)}
    lists = [name for name in ("integer", "boolean") if isinstance(declared.get(name), list)]
    if not lists:
        return variable
    declared |= {name: tuple(declared[name]) for name in lists}
    return cp.Variable(variable.shape, variable.name(), variable.id, **declared)
