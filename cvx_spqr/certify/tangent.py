"""Lower bounds on convex rows that touch them at a centre and that add up over rows.

A convex row lies above its tangent, and a sum of tangents is one linear row. Tangents alone
would let the relaxation stray, so a group also keeps the curvature that its rows are sure to
have near the centre, as one sum of squares. Continued along its tangents beyond that region, the
parabola is a convex lower bound everywhere. A solution inside the region is a local, and hence
a global, optimum of the relaxation built on that bound.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvx_spqr.certify.rows import Curved, Linear, Rows, Scale
from cvx_spqr.modeling.trees import Evaluator, dense

_WIDEST_GRAM = 2000


def quadratic_step(gram: np.ndarray, rows: Rows, centre: Evaluator) -> cp.Expression:
    """`step @ gram @ step`, for the step from the centre in the inputs of some linear rows."""
    norms = np.sqrt(np.abs(np.diag(gram)))
    norms[norms == 0] = 1.0
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    kept = values > 1e-13 * values.size
    if not kept.any():
        return cp.Constant(0.0)
    # A triangular factor has half the entries.
    root = np.linalg.qr((vectors[:, kept] * np.sqrt(values[kept])).T, mode="r") * norms
    z = cp.hstack([term.z for term in rows.linear_terms()])
    return cp.sum_squares(root @ z - root @ dense(centre(z)))


@dataclass(frozen=True)
class Bend:
    """Row i gains at least `curvature[i] / 2 * step**2` over its tangent while |step| <= reach."""

    argument: Rows
    at_centre: np.ndarray
    curvature: np.ndarray
    reach: Scale

    @property
    def is_global(self) -> bool:
        return bool(np.all(np.isinf(self.reach)))

    def expression(self, weights: np.ndarray, centre: Evaluator) -> cp.Expression:
        """The weighted sum of the gains."""
        gram = self.argument.gram(np.where(weights > 0, weights * self.curvature / 2, 0.0))
        return quadratic_step(gram, self.argument, centre)

    def holds(self, weights: np.ndarray, evaluate: Evaluator) -> bool:
        if self.is_global:
            return True
        near = np.abs(self.argument.values(evaluate) - self.at_centre) <= self.reach
        return bool(np.all(near | (weights * self.curvature == 0)))


class Tangent:
    """The rows' `values` at a centre, their tangents there, and how far those can be trusted.

    `kink` is the change in a row's value at which its slope jumps. A `rough` row has no finite
    tangent, and a `flat` one has none but a constant.
    """

    def __init__(self, rows: Rows, centre: Evaluator) -> None:
        self.centre = centre
        self.values = rows.values(centre)
        self.bends: list[Bend] = []
        self.kink = np.full(rows.size, np.inf)
        self.rough = ~np.isfinite(self.values)
        self.flat = np.full(rows.size, not rows.is_linear)
        self.has_slopes = True
        self.rows = rows
        if not rows.is_linear:
            terms = self._terms(rows, 1.0)
            for term in terms:
                self.rough |= ~np.isfinite(term.scale)
                self.flat &= term.scale == 0
            slopes = Rows(rows.size, 0.0, tuple(terms))
            self.rows = slopes + Rows(rows.size, self.values - slopes.values(centre))

    def _terms(self, rows: Rows, adjoint: Scale) -> list[Linear]:
        """The linear terms of `adjoint * rows` by the chain rule."""
        found = []
        for term in rows.times(adjoint).terms:
            found += [term] if isinstance(term, Linear) else self._through(term)
        return found

    def _through(self, term: Curved) -> list[Linear]:
        curve, size = term.curve, np.abs(term.scale)
        if curve.slopes is None:
            self.has_slopes = False
            return []
        args = [arg.values(self.centre) for arg in term.args]
        if curve.kink:
            self.kink = np.fmin(self.kink, np.where(size > 0, size * curve.kink(*args), np.inf))
        if curve.bend and _is_short_and_affine(term.args[0]):
            least, reach = curve.bend(args[0])
            curvature = np.nan_to_num(np.zeros(args[0].size) + size * least, posinf=0.0)
            self.bends.append(Bend(term.args[0], args[0], curvature, reach))
        slopes = zip(term.args, curve.slopes(*args), strict=True)
        return [inner for arg, slope in slopes for inner in self._terms(arg, term.scale * slope)]


def _is_short_and_affine(rows: Rows) -> bool:
    inputs = [term.z for term in rows.linear_terms()]
    short = 0 < sum(z.size for z in inputs) <= _WIDEST_GRAM
    return rows.is_linear and short and all(z.is_affine() for z in inputs)
