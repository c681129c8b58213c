"""Reaching into cvxpy, and clear words for when that fails."""

import contextlib
import importlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import cvxpy as cp

_LIBRARIES = ("cvxpy", "cvx_spqr")


def internal(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line that belongs to neither cvxpy nor this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def hooking(feature: str) -> Iterator[None]:
    """Turn a change in cvxpy's internals into a warning, so that the import survives."""
    try:
        yield
    except (ImportError, AttributeError, TypeError) as error:
        warn(
            f"cvx_spqr cannot provide {feature} with cvxpy {cp.__version__}, whose internals "
            f"have changed ({error}). Upgrade cvx_spqr or install an earlier cvxpy. "
            "The rest of cvxpy is unaffected.",
            RuntimeWarning,
        )


@contextlib.contextmanager
def refusing_deep_nesting(error: type[Exception]) -> Iterator[None]:
    """cvxpy analyses an expression by recursion. Explain the limit that this sets."""
    try:
        yield
    except RecursionError:
        raise error(
            "The model is nested too deeply for Python's recursion limit of "
            f"{sys.getrecursionlimit()}. Write the loop that nests it with vectors, give each "
            "step a variable of its own, or raise the limit with sys.setrecursionlimit."
        ) from None
