"""Exact solves of one cvxpy problem, in better and better units."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvx_spqr.certify import backends, scaling
from cvx_spqr.certify.compiling import compiled
from cvx_spqr.certify.cones import ConeProgram
from cvx_spqr.certify.idle_cones import without_idle_cones
from cvx_spqr.certify.judging import Answer, Judge
from cvx_spqr.certify.settings import Clock, Options

_LOOSE = 1e-5
# Constraints that need this much more room, in balanced units, are infeasible.
_STRETCH = 1e-6
# Duals that are all below this show an objective in too large a unit.
_CHEAP = 0.03
# How often a solve is repeated in units taken from its own solution.
_ZOOMS = 2


def _without_loose_limits(units: scaling.Scaled) -> ConeProgram:
    """Limits far beyond the solution cost a solver its accuracy. The answer is judged with them."""
    program = units.program
    loose = program.cones.inequalities(program.b.size) & (
        scaling.row_sizes(program.A) < _LOOSE * program.b
    )
    if not loose.any() or program.whole.size:
        return program
    return replace(program, A=sp.csr_array(sp.diags_array(1.0 * ~loose) @ program.A))


def _near(
    program: ConeProgram,
    units: scaling.Scaled,
    x: np.ndarray,
    z: np.ndarray,
    even_with: scaling.Scaled | None,
) -> scaling.Scaled:
    """Units for the step from a nearly optimal point, from the slacks of its inactive rows."""
    active = program.cones.inequalities(z.size) & (units.program.b - units.program.A @ x < z)
    active[: program.cones.zero] = True
    return scaling.scaled(program, units.primal(x), active, even_with)


class ExactSolve:
    """A minimisation, compiled once. `has_zoomed` once a second solve has confirmed a first."""

    def __init__(self, problem: cp.Problem, options: Options, clock: Clock) -> None:
        self._program, self._recover = compiled(problem)
        self._solver = options.exact_solver or backends.default_solver(self._program)
        self._clock = clock
        self._tolerance = float(np.clip(options.eps / 100, 1e-12, 1e-8))
        self._first = scaling.scaled(self._program)
        self._judge = Judge(self._first, self._recover)
        self.first_unit = self._first.unit
        self.has_zoomed, self._zoomed_unit = False, 0.0
        self.variable_units = self._judge.point(self._first.columns)

    @property
    def has_extreme_units(self) -> bool:
        """Whether a stray constant, such as 1e-17 for zero, may have set the units.

        Ordinary points then look infinitely far away, so other units get their turn.
        """
        return bool(np.abs(np.log10(self._first.columns)).max() > 8)

    @functools.cached_property
    def _centred(self) -> scaling.Scaled:
        return scaling.scaled(
            self._program, scaling.least_squares_point(self._first), even_with=self._first
        )

    def unit(self, lenient: bool) -> float:
        """The size of the objective that the data suggests, with large offsets discounted.

        Data that can be fitted perfectly is all offset, so leniency keeps a share of that.
        """
        first, centred = self._first.unit, self._centred.unit
        return min(max(centred, self._zoomed_unit, 1e-4 * first) if lenient else centred, first)

    def _beginnings(self) -> Iterator[scaling.Scaled]:
        yield self._first
        if self._clock.expired():
            return  # finding other units takes time too
        yield self._centred
        yield scaling.unscaled(self._program)

    def answers(self) -> Iterator[Answer]:
        """Answers for as long as the caller wants a better one and there are units left to try."""
        for units in self._beginnings():
            # Uneven units suit squares that vanish, and hide other variables. Both get a turn.
            even_with = None if units is self._first else self._first
            for zoom in range(_ZOOMS + 1):
                if self._clock.expired():
                    return
                tolerance = max(self._tolerance / 30**zoom, 1e-13)
                program = _without_loose_limits(units) if units is self._first else units.program
                reply = backends.call(self._solver, program, tolerance, self._clock.left())
                answer = self._judge.answer(units, reply)
                self.has_zoomed |= zoom > 0 and answer.status == cp.OPTIMAL
                is_stuck = answer.status in (cp.SOLVER_ERROR, cp.INFEASIBLE_INACCURATE) and not zoom
                yield (
                    Answer(cp.INFEASIBLE)
                    if is_stuck and self.feasibility == cp.INFEASIBLE
                    else answer
                )
                if answer.status != cp.OPTIMAL or reply.x is None or reply.z is None:
                    break
                if units.is_balanced and 0 < (dearest := np.abs(reply.z).max(initial=0)) < _CHEAP:
                    yield self._solved(units.with_unit(max(dearest, 1e-5)), tolerance)
                if zoom == _ZOOMS or units is self._first:
                    yield from self._closer_bound(units, reply.z, answer)
                even_with = self._first if answer.bound == -np.inf else even_with
                units = _near(self._program, units, reply.x, reply.z, even_with)
                self._zoomed_unit = max(self._zoomed_unit, units.unit)

    def _solved(self, units: scaling.Scaled, tolerance: float) -> Answer:
        reply = backends.call(self._solver, units.program, tolerance, self._clock.left())
        return self._judge.answer(units, reply)

    def _closer_bound(
        self, units: scaling.Scaled, z: np.ndarray, answer: Answer
    ) -> Iterator[Answer]:
        """The same point with the bound from its binding cones alone, if there are others."""
        kept, program = without_idle_cones(units.program, z)
        if kept.all():
            return
        reply = backends.call(self._solver, program, 1e-13, self._clock.left())
        if reply.status == cp.OPTIMAL and reply.x is not None and reply.z is not None:
            z = np.zeros(z.size)
            z[kept] = reply.z
            duals = self._recover(units.primal(reply.x), units.dual(z))[1]
            yield replace(answer, duals=duals, bound=self._judge.dual_bound(units, reply.x, z))

    @functools.cached_property
    def feasibility(self) -> str:
        """`optimal` if the constraints can be met, `infeasible` if they cannot, or else neither.

        The least stretch that makes them feasible is easier to find than a solver's own proof.
        """
        verdict = self._feasibility_in(self._centred)
        if verdict == cp.INFEASIBLE:
            return verdict
        if self._clock.expired():
            return cp.USER_LIMIT
        # Units around one point can make a large stretch look like none.
        second = self._feasibility_in(self._first)
        if verdict != cp.OPTIMAL:
            return second
        if second == cp.INFEASIBLE:
            return cp.SOLVER_ERROR if self.has_extreme_units else second
        return verdict

    def _feasibility_in(self, units: scaling.Scaled) -> str:
        if self._program.whole.size:
            program = units.program.without_objective()
            return backends.call(self._solver, program, 1e-9, self._clock.left()).status
        reply = backends.call(self._solver, units.program.stretched(), 1e-9, self._clock.left())
        stretch = reply.x[-1] if reply.status == cp.OPTIMAL and reply.x is not None else np.nan
        if reply.status == cp.INFEASIBLE or stretch > _STRETCH:
            return self._judge.without_optimum(units, replace(reply, status=cp.INFEASIBLE)).status
        return cp.OPTIMAL if stretch < _STRETCH / 100 else cp.SOLVER_ERROR
