"""Exact solves of one cvxpy problem, in better and better units, each judged by its residuals."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from cvx_spqr.certify import backends, scaling
from cvx_spqr.certify.cones import ConeProgram
from cvx_spqr.certify.settings import Clock, Options
from cvx_spqr.modeling.hooks import cone_data
from cvx_spqr.modeling.trees import Point

_UNDECIDED = cp.settings.INFEASIBLE_OR_UNBOUNDED
_DOUBTED = {cp.INFEASIBLE: cp.INFEASIBLE_INACCURATE, cp.UNBOUNDED: cp.UNBOUNDED_INACCURATE}
# A dual residual above this, in balanced units, gives no bound.
_DUAL_FEASIBLE = 1e-7
# How far out an unbounded ray is followed, in balanced units.
_FAR = 1e3
# How often a solve is repeated in units taken from its own solution.
_ZOOMS = 2


@dataclass(frozen=True)
class Answer:
    """One solve, in the problem's units.

    The status `optimal` says only that there is a point: `bound` and `residual` say how good.
    For an unbounded problem `point` lies far along a ray, if the solver gave one.
    """

    status: str
    point: Point = field(default_factory=dict)
    duals: Point = field(default_factory=dict)
    bound: float = -np.inf
    residual: float = np.inf


class ExactSolve:
    """A minimisation, compiled once. `unit` is the size of its objective that its data suggests."""

    def __init__(self, problem: cp.Problem, options: Options, clock: Clock) -> None:
        data, self._recover = cone_data(problem)
        self._program = ConeProgram.from_data(data)
        self._solver = options.exact_solver or backends.default_solver(self._program)
        self._clock = clock
        self._tolerance = float(np.clip(options.eps / 100, 1e-12, 1e-8))
        self._first = scaling.scaled(self._program)
        self.unit = self._first.unit
        self.variable_units = self._recover(self._first.columns, np.zeros_like(data["b"]))[0]

    def answers(self) -> Iterator[Answer]:
        """Answers for as long as the caller wants a better one and there are units left to try."""
        for fresh in (self._first, scaling.unscaled(self._program)):
            units, tolerance = fresh, self._tolerance
            for _ in range(_ZOOMS + 1 if fresh is self._first else 2):
                if self._clock.expired():
                    return
                reply = backends.call(self._solver, units.program, tolerance, self._clock.left())
                yield self._judged(units, reply)
                if reply.status != cp.OPTIMAL or reply.x is None or reply.z is None:
                    break
                units, tolerance = self._near(units, reply.x, reply.z), max(tolerance / 30, 1e-13)

    def feasibility(self) -> str:
        """The status without the objective, which tells an unbounded model from an empty one."""
        program = self._first.program.without_objective()
        return backends.call(self._solver, program, 1e-8, self._clock.left()).status

    def _near(self, units: scaling.Scaled, x: np.ndarray, z: np.ndarray) -> scaling.Scaled:
        program, cones = units.program, units.program.cones
        slack, place = program.b - program.A @ x, np.arange(program.b.size)
        active = (place < cones.zero) | ((place < cones.linear) & (slack < z))
        return scaling.scaled_near(self._program, units.primal(x), active)

    def _judged(self, units: scaling.Scaled, reply: backends.Reply) -> Answer:
        program, x = units.program, reply.x
        z = np.zeros(program.b.size) if reply.z is None else reply.z
        if reply.status in cp.settings.INF_OR_UNB:
            return self._without_optimum(units, reply)
        if x is None or not (np.isfinite(x).all() and np.isfinite(z).all()):
            return Answer(cp.USER_LIMIT if reply.status == cp.USER_LIMIT else cp.SOLVER_ERROR)
        slack = program.b - program.A @ x
        if reply.slack is None:
            place = np.arange(slack.size)
            allowed = np.where(place < program.cones.zero, 0, np.maximum(slack, 0))
            misfit = np.where(place < program.cones.linear, slack - allowed, 0)
        else:
            misfit = slack - reply.slack
        residual = np.abs(misfit).max(initial=0.0) / max(1.0, np.abs(x).max())
        bound = reply.bound
        if reply.z is not None:
            gradient = program.P @ x + program.c
            size = max(np.abs(gradient).max(), np.abs(z).max(initial=0.0)) or 1.0
            if np.abs(gradient + program.A.T @ z).max() <= _DUAL_FEASIBLE * size:
                bound = program.dual_bound(x, z)
        point, duals = self._recover(units.primal(x), units.dual(z))
        return Answer(
            cp.OPTIMAL, point, {} if reply.z is None else duals, units.unit * bound, residual
        )

    def _without_optimum(self, units: scaling.Scaled, reply: backends.Reply) -> Answer:
        """Doubt a proof that does not reach as far out as the program's own rows do."""
        program, status = units.program, reply.status
        if reply.x is None or reply.z is None:
            return Answer(cp.UNBOUNDED if status == _UNDECIDED else status)
        sizes = scaling.row_sizes(program.A)
        reach = np.max(np.abs(program.b[sizes > 0]) / sizes[sizes > 0], initial=1.0)
        point: Point = {}
        if status.startswith(cp.INFEASIBLE):
            error, gain = program.A.T @ reply.z, -program.b @ reply.z
        else:
            error, gain = program.A @ reply.x + reply.slack, -program.c @ reply.x
            far = units.primal(reply.x * _FAR / np.abs(reply.x).max())
            point = self._recover(far, np.zeros(program.b.size))[0]
        if not np.abs(error).max(initial=0.0) * reach <= 1e-3 * gain:
            status = _DOUBTED.get(status, status)
        return Answer(status, point)
