"""Reading the constant parts of a model, without copying a large matrix."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvx_spqr.program import operators as ops
from cvx_spqr.risk.checks import require_finite


def kind(expr: Any) -> str:
    """The name of a cvxpy class. Names outlast the modules that cvxpy keeps them in."""
    cls = type(expr)
    ours = cls.__module__.startswith(("cvxpy.", "cvx_spqr."))
    return cls.__name__ if ours else f"{cls.__module__}.{cls.__name__}"


def _real(value: Any) -> Any:
    if np.iscomplexobj(value):
        raise cp.SolverError("The first-order solvers take no complex data. Use solver='CLARABEL'.")
    return value


def array(expr: cp.Expression) -> np.ndarray:
    """A constant's value in its own shape. Repeated numbers are not written out."""
    name = kind(expr)
    if name in ("Promote", "broadcast_to"):
        return np.broadcast_to(array(expr.args[0]), expr.shape)
    if name == "NegExpression" and kind(expr.args[0]) == "Promote":
        return np.broadcast_to(-array(expr.args[0].args[0]), expr.shape)
    value = _real(expr.value)
    return np.asarray(value.toarray() if sp.issparse(value) else value, float).reshape(expr.shape)


def flat(values: np.ndarray) -> Any:
    """An array as a vector in row-major order, or as one number if it repeats one."""
    if values.size == 1 or (values.size and not any(values.strides)):
        return float(values.flat[0])
    return values.ravel()


def finite(expr: cp.Expression) -> np.ndarray:
    values = array(expr)
    require_finite(values, f"A constant of shape {expr.shape}")
    return values


def number(expr: Any) -> float:
    return float(finite(expr).item()) if isinstance(expr, cp.Expression) else float(expr)


def matrix(expr: cp.Expression) -> tuple[float, ops.Matrix]:
    """A constant as a factor times an array, leaving signs and scalings out of the array."""
    name, args = kind(expr), expr.args
    if name == "NegExpression":
        factor, data = matrix(args[0])
        return -factor, data
    if name == "transpose" and expr.ndim == 2 and expr.axes in (None, (1, 0), [1, 0]):
        factor, data = matrix(args[0])
        return factor, data.T
    if name in ("multiply", "DivExpression"):
        for scalar, other in [args[::-1], args][: 1 + (name == "multiply")]:
            if kind(scalar) == "Promote" and other.shape == expr.shape:
                factor, data = matrix(other)
                scale = np.float64(number(scalar.args[0]))
                factor = factor * scale if name == "multiply" else factor / scale
                require_finite(np.asarray(factor), "A constant factor")
                return float(factor), data
    value = _real(expr.value)
    if sp.issparse(value):
        return 1.0, value
    value = np.asarray(value).reshape(expr.shape)
    return 1.0, value if value.dtype in (np.float32, np.float64) else value.astype(float)
