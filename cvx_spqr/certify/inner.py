"""Exact solves of one cvxpy problem, in better and better units, each judged by its residuals."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvx_spqr.certify import backends, scaling
from cvx_spqr.certify.compiling import compiled
from cvx_spqr.certify.cones import ConeProgram
from cvx_spqr.certify.idle_cones import without_idle_cones
from cvx_spqr.certify.settings import Clock, Options
from cvx_spqr.modeling.trees import Point

_UNDECIDED = cp.settings.INFEASIBLE_OR_UNBOUNDED
_DOUBTED = {cp.INFEASIBLE: cp.INFEASIBLE_INACCURATE, cp.UNBOUNDED: cp.UNBOUNDED_INACCURATE}
# A dual residual above this, in balanced units, gives no bound.
_DUAL_FEASIBLE = 1e-7
# Nor does one above this in the first units, which the data alone has set.
_VISIBLE = 1e-5
# A long way, in balanced units.
_FAR = 1e3
_LOOSE = 1e-5
# Constraints that need this much more room, in balanced units, are infeasible.
_STRETCH = 1e-6
# A proof that there is no optimum, by its error over its gain: it stands if the solver vouches
# for it, or whatever the solver says.
_CREDIBLE, _PROVEN = 1e-3, 1e-8
# Duals that are all below this show an objective in too large a unit.
_CHEAP = 0.03
# How often a solve is repeated in units taken from its own solution.
_ZOOMS = 2


@dataclass(frozen=True)
class Answer:
    """One solve, in the problem's units.

    `bound` and `residual` say how good a point is, whatever the status. For an unbounded problem
    `point` lies far along a ray, if the solver gave one.
    """

    status: str
    point: Point = field(default_factory=dict)
    duals: Point = field(default_factory=dict)
    bound: float = -np.inf
    residual: float = np.inf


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
        self.first_unit = self._first.unit
        self.has_zoomed, self._zoomed_unit = False, 0.0
        self.variable_units = self._point(self._first.columns)

    @property
    def has_extreme_units(self) -> bool:
        """Whether a stray constant, such as 1e-17 for zero, may have set the units.

        Ordinary points then look infinitely far away, so other units get their turn.
        """
        return bool(np.abs(np.log10(self._first.columns)).max() > 8)

    def _point(self, x: np.ndarray) -> Point:
        return self._recover(x, np.zeros_like(self._program.b))[0]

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
                answer = self._judged(units, reply)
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
        return self._judged(units, reply)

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
            yield replace(answer, duals=duals, bound=self._dual_bound(units, reply.x, z))

    @functools.cached_property
    def feasibility(self) -> str:
        """`optimal` if the constraints can be met, `infeasible` if they cannot, or else neither.

        The least stretch that makes them feasible is easier to find than a solver's own proof.
        """
        verdict = self._feasibility_in(self._centred)
        if verdict in (cp.OPTIMAL, cp.INFEASIBLE) or self._clock.expired():
            return verdict
        return self._feasibility_in(self._first)

    def _feasibility_in(self, units: scaling.Scaled) -> str:
        if self._program.whole.size:
            program = units.program.without_objective()
            return backends.call(self._solver, program, 1e-9, self._clock.left()).status
        reply = backends.call(self._solver, units.program.stretched(), 1e-9, self._clock.left())
        stretch = reply.x[-1] if reply.status == cp.OPTIMAL and reply.x is not None else np.nan
        if reply.status == cp.INFEASIBLE or stretch > _STRETCH:
            return self._without_optimum(units, replace(reply, status=cp.INFEASIBLE)).status
        return cp.OPTIMAL if stretch < _STRETCH / 100 else cp.SOLVER_ERROR

    def _judged(self, units: scaling.Scaled, reply: backends.Reply) -> Answer:
        program, x = units.program, reply.x
        z = np.zeros(program.b.size) if reply.z is None else reply.z
        if reply.status in cp.settings.INF_OR_UNB:
            return self._without_optimum(units, reply)
        if x is None or not (np.isfinite(x).all() and np.isfinite(z).all()):
            return Answer(cp.USER_LIMIT if reply.status == cp.USER_LIMIT else cp.SOLVER_ERROR)
        misfit = program.b - program.A @ x
        misfit = np.where(program.cones.inequalities(z.size), np.minimum(misfit, 0), misfit)
        conic = slice(program.cones.linear, None)
        if reply.slack is not None:
            misfit[conic] -= reply.slack[conic]
        else:
            misfit[conic] = 0.0 if reply.status == cp.OPTIMAL else np.inf
        residual = np.abs(misfit).max(initial=0.0) / max(1.0, np.abs(x).max())
        point, duals = self._recover(units.primal(x), units.dual(z))
        if reply.z is None:
            return Answer(reply.status, point, {}, units.unit * reply.bound, residual)
        bound = self._dual_bound(units, x, z) if reply.status == cp.OPTIMAL else -np.inf
        return Answer(reply.status, point, duals, bound, residual)

    def _dual_bound(self, units: scaling.Scaled, x: np.ndarray, z: np.ndarray) -> float:
        """The dual objective, less what its residual could be worth at the true optimum."""
        program = units.program
        gradient = program.P @ x + program.c
        residual = np.abs(gradient + program.A.T @ z)
        if residual.max() > _DUAL_FEASIBLE * max(np.abs(gradient).max(), np.abs(z).max(initial=1)):
            return -np.inf
        # Units taken around one point can shrink a variable until its slope no longer shows.
        slope = units.unit * residual / units.columns
        if (slope * self._first.columns).max() > _VISIBLE * max(self._first.unit, units.unit):
            return -np.inf
        # That optimum may lie back towards zero, or be as large as the data suggests.
        elsewhere = np.minimum(np.abs(units.origin) / units.columns, _FAR)
        reach = np.abs(x) + (elsewhere if units.is_balanced else self._first.columns)
        dual = program.offset - x @ (program.P @ x) / 2 - program.b @ z
        return float(units.unit * (dual - residual @ reach))

    def _without_optimum(self, units: scaling.Scaled, reply: backends.Reply) -> Answer:
        """Doubt a proof that does not reach as far out as the program's own rows do."""
        program, status = units.program, reply.status
        doubted = _DOUBTED.get(status, status)
        if reply.x is None or reply.z is None:
            status = status if units.is_balanced else doubted
            return Answer(cp.UNBOUNDED if status == _UNDECIDED else status)
        point: Point = {}
        if status.startswith(cp.INFEASIBLE):
            # Units taken around one point can be far too small to reach the feasible ones.
            rulers = [self._first, units] if units.is_balanced else [self._first]
            slope = np.abs(program.A.T @ reply.z) / units.columns
            error = max((slope * r.columns).max(initial=0.0) * _reach(r, True) for r in rulers)
            gain = -program.b @ reply.z
        else:
            ray, slack = reply.x, reply.slack
            point = self._point(units.primal(ray * _FAR / np.abs(ray).max()))
            if not units.is_balanced:
                units = self._first
                program, ray, slack = units.program, ray / units.columns, units.rows @ slack
            misfit = np.r_[program.A @ ray + slack, program.P @ ray]
            error, gain = np.abs(misfit).max() * _reach(units, False), -program.c @ ray
        if error <= _PROVEN * gain:
            return Answer(status.removesuffix("_inaccurate"), point)
        return Answer(status if error <= _CREDIBLE * gain else doubted, point)


def _reach(units: scaling.Scaled, demands_only: bool) -> float:
    """How far out the rows of a program place its points. A loose upper limit demands nothing."""
    program = units.program
    b, sizes = program.b, scaling.row_sizes(program.A)
    if demands_only:
        sizes[(b > 0) & program.cones.inequalities(b.size)] = 0
    return float(np.max(np.abs(b[sizes > 0]) / sizes[sizes > 0], initial=1.0))
