"""Our own exact methods, each on one reduction of a program."""

from collections.abc import Callable
from typing import Protocol

import cvxpy as cp
import numpy as np

from cvx_spqr.conic.hinges import hinge_form, is_polyhedral
from cvx_spqr.conic.interior_point import NEAR_ZERO, InteriorPoint
from cvx_spqr.conic.simplex import Simplex
from cvx_spqr.conic.translation import Translation
from cvx_spqr.evidence.iterate import Iterate, save
from cvx_spqr.program.functions.linear import Product, Total
from cvx_spqr.program.graph import Program
from cvx_spqr.runtime.tuning import tuning
from cvx_spqr.sampling.columns import Columns
from cvx_spqr.solve.certified_loop import Trial

# The relative error of a vertex, and the share of the objective's terms that is rounding.
_VERTEX_ERROR, _ROUNDING = 1e-10, 1e-15


class ExactMethod(Protocol):
    """After `solve`, it tells the scale of its answer."""

    #: A size for each variable, what the objective's error is relative to, and that error.
    units: np.ndarray
    size: float
    uncertainty: float

    def solve(self, tolerance: float, should_stop: Callable[[], bool]) -> Trial: ...


class ByInteriorPoints:
    """Any program with epigraphs, in its free columns. It can go on to a tighter tolerance."""

    def __init__(self, program: Program, x: np.ndarray, columns: Columns) -> None:
        self._program, self._free = program, columns.free
        self._translation = Translation(program, columns.point(x), columns.free)
        form = self._translation.form
        self._method = InteriorPoint(
            form, tuning.any_factor_cost + tuning.factor_cost_per_entry * form.entries
        )

    def solve(self, tolerance: float, should_stop: Callable[[], bool]) -> Trial:
        method = self._method
        converged = method.run(tolerance, should_stop)
        found = method.solution
        self.units, self.size, self.uncertainty = (
            np.zeros(self._free.size),
            method.size,
            method.uncertainty,
        )
        if not all(np.isfinite(part).all() for part in found):
            return Trial(cp.SOLVER_ERROR)
        self.units[self._free] = method.units[: np.count_nonzero(self._free)]
        x = self._program.clip(self._translation.point(found))
        iterate = Iterate(x, save(self._translation.duals(found)), width=1.0)
        doubt = cp.UNBOUNDED_INACCURATE if method.seems_unbounded else cp.INFEASIBLE_INACCURATE
        return Trial(cp.OPTIMAL if converged else doubt, iterate, method.objective, method.error)


class ByPivots:
    """A narrow polyhedral program, to its vertex whatever the tolerance."""

    def __init__(self, program: Program, x: np.ndarray) -> None:
        self._program, self._form = program, hinge_form(program, x)

    @staticmethod
    def suits(program: Program, *, is_near: bool) -> bool:
        """Whether pivots beat interior points on a program."""
        width = program.x.size
        if width > (tuning.simplex_warm_width if is_near else tuning.simplex_cold_width):
            return False
        rows = sum(
            n.input.size for n in program.nodes if not isinstance(n.function, Product | Total)
        )
        return rows * (width + 10) <= tuning.simplex_entries and is_polyhedral(program)

    def solve(self, tolerance: float, should_stop: Callable[[], bool]) -> Trial:
        if not self._form.columns.size:  # every term has a weight of zero
            return Trial(cp.SOLVER_ERROR)
        method, width = Simplex(self._form), self._program.x.size
        if not method.run(should_stop):
            return Trial(cp.SOLVER_ERROR)
        objective, terms = method.objective, method.terms
        self.units = np.abs(method.point / method.scales).max() * method.scales[:width]
        self.size, self.uncertainty = (
            max(abs(objective), NEAR_ZERO * terms) or 1.0,
            _ROUNDING * terms,
        )
        x, duals = self._program.clip(method.point[:width]), self._form.duals(method.slopes)
        return Trial(cp.OPTIMAL, Iterate(x, save(duals), width=1.0), objective, _VERTEX_ERROR)
