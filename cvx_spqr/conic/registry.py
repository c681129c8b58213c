"""The table of epigraphs by function class, and what they have in common."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvx_spqr.conic.affine import AffineRows
from cvx_spqr.conic.smooth import Smooth
from cvx_spqr.conic.standard_form import FormBuilder, Solution
from cvx_spqr.program.functions.function import Function

Weights = np.ndarray | None

SQUARE, TINY = Smooth("power"), 1e-300


class Epigraph(NamedTuple):
    """Rows that are at least a function's output, and how to read the function's dual."""

    output: AffineRows
    dual: Callable[[Solution], np.ndarray] | None = None


@functools.singledispatch
def epigraph(function: Function, form: FormBuilder, z: AffineRows, weights: Weights) -> Epigraph:
    """Add `function(z)` to a form.

    `weights` are given if only the objective reads the output, and linearly. A function may then
    add itself to the objective, and return the rest.
    """
    raise NotImplementedError(type(function).__name__)


def has_epigraph(function: Function) -> bool:
    return epigraph.dispatch(type(function)) is not epigraph.dispatch(object)


def run_sums(rows: AffineRows, width: int, weights: np.ndarray) -> AffineRows:
    """The weighted sum of each run of `width` rows."""
    inner = np.arange(rows.size)
    return rows.under_entries(rows.size // width, inner // width, inner, weights)


def repeated(rows: AffineRows, groups: np.ndarray) -> AffineRows:
    return rows.under_entries(groups.size, np.arange(groups.size), groups, np.ones(groups.size))
