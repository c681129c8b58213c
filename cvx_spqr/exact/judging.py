"""What an exact solver's reply proves, by its residuals and whatever status it claims."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

from cvx_spqr.exact import backends, scaling
from cvx_spqr.exact.membership import price_of_entering
from cvx_spqr.modeling.trees import Point

_UNDECIDED = cp.settings.INFEASIBLE_OR_UNBOUNDED
_DOUBTED = {cp.INFEASIBLE: cp.INFEASIBLE_INACCURATE, cp.UNBOUNDED: cp.UNBOUNDED_INACCURATE}
# A dual residual above this, in balanced units, gives no bound.
_DUAL_FEASIBLE = 1e-7
# Nor does one above this in the first units, which the data alone has set.
_VISIBLE = 1e-5
# A long way, in balanced units.
_FAR = 1e3
_HORIZON = 1e30
# A solver that gets this far has followed an objective without an optimum, such as a logarithm.
_RUNAWAY = 1e12
# A proof that there is no optimum, by its error over its gain: it stands if the solver vouches
# for it, or whatever the solver says.
_CREDIBLE, _PROVEN = 1e-3, 1e-8


@dataclass(frozen=True)
class Answer:
    """One solve, in the problem's units.

    `bound`, `residual` and the `price` of mending that residual say how good a point is, whatever
    the status. For an unbounded problem `point` lies far along the `ray`, if the solver gave one.
    For an infeasible one, `duals` hold the Farkas proof.
    """

    status: str
    point: Point = field(default_factory=dict)
    duals: Point = field(default_factory=dict)
    bound: float = -np.inf
    residual: float = np.inf
    ray: Point = field(default_factory=dict)
    price: float = 0.0


class Judge:
    """Judges the replies on one program. `first` holds the units that its data alone has set."""

    def __init__(
        self,
        first: scaling.Scaled,
        recover: Callable[[np.ndarray, np.ndarray], tuple[Point, Point]],
    ) -> None:
        self._first, self._recover = first, recover

    def point(self, x: np.ndarray) -> Point:
        return self._recover(x, np.zeros_like(self._first.program.b))[0]

    def answer(self, scaled: scaling.Scaled, reply: backends.Reply) -> Answer:
        program, x = scaled.program, reply.x
        z = np.zeros(program.b.size) if reply.z is None else reply.z
        if reply.status in cp.settings.INF_OR_UNB:
            return self.without_optimum(scaled, reply)
        if x is None or not (np.isfinite(x).all() and np.isfinite(z).all()):
            return Answer(cp.USER_LIMIT if reply.status == cp.USER_LIMIT else cp.SOLVER_ERROR)
        slack = program.b - program.A @ x
        misfit = np.where(program.cones.inequalities(z.size), np.minimum(slack, 0), slack)
        if reply.slack is not None:
            misfit[program.cones.linear :] -= reply.slack[program.cones.linear :]
        residual = np.abs(misfit).max(initial=0.0) / max(1.0, np.abs(x).max())
        point, duals = self._recover(scaled.primal(x), scaled.dual(z))
        if reply.z is None:
            return Answer(reply.status, point, {}, scaled.unit * reply.bound, residual)
        bound = self.dual_bound(scaled, x, z) if reply.status == cp.OPTIMAL else -np.inf
        price = scaled.unit * price_of_entering(program.cones, slack, z)
        return Answer(reply.status, point, duals, bound, residual, price=price)

    def dual_bound(self, scaled: scaling.Scaled, x: np.ndarray, z: np.ndarray) -> float:
        """The dual objective, less what its residual could be worth at the true optimum."""
        program = scaled.program
        # A refinement's units are those of the far point, and a stray constant may set the first.
        reach = np.abs(scaled.primal(x)) / np.maximum(self._first.columns, 1)
        if max(reach.max(), scaled.is_balanced * np.abs(x).max()) > _RUNAWAY:
            return -np.inf
        gradient = program.P @ x + program.c
        residual = np.abs(gradient + program.A.T @ z)
        if residual.max() > _DUAL_FEASIBLE * max(np.abs(gradient).max(), np.abs(z).max(initial=1)):
            return -np.inf
        # Units taken around one point can shrink a variable until its slope no longer shows.
        slope = scaled.unit * residual / scaled.columns
        if (slope * self._first.columns).max() > _VISIBLE * max(self._first.unit, scaled.unit):
            return -np.inf
        # That optimum may lie as far out again, back towards zero, or where the data suggests.
        elsewhere = np.minimum(np.abs(scaled.origin) / scaled.columns, _FAR)
        radius = 2 * np.abs(x) + (elsewhere if scaled.is_balanced else self._first.columns)
        # Beside a big-M a unit can be so small that a cost without any multiplier goes unseen.
        terms = np.abs(gradient) + abs(program.A).T @ np.abs(z)
        is_unanswered = (program.c != 0) & (residual > terms / 2)
        radius = np.where(is_unanswered, np.maximum(radius, 1 / scaled.columns), radius)
        dual = program.offset - x @ (program.P @ x) / 2 - program.b @ z
        return float(scaled.unit * (dual - residual @ radius))

    def without_optimum(self, scaled: scaling.Scaled, reply: backends.Reply) -> Answer:
        """Doubt a proof that does not reach as far out as the program's own rows do."""
        program, status = scaled.program, reply.status
        doubted = _DOUBTED.get(status, status)
        if reply.x is None or reply.z is None:
            # Only an integer program can be infeasible without a Farkas proof.
            is_owed = status == cp.INFEASIBLE and not program.integers.size
            status = status if scaled.is_balanced and not is_owed else doubted
            return Answer(cp.UNBOUNDED if status == _UNDECIDED else status)
        answer = Answer(status)
        if status.startswith(cp.INFEASIBLE):
            # Units taken around one point can be far too small to reach the feasible ones.
            rulers = [self._first, scaled] if scaled.is_balanced else [self._first]
            slope = np.abs(program.A.T @ reply.z) / scaled.columns
            error = max((slope * r.columns).max(initial=0.0) * _radius(r, True) for r in rulers)
            gain = -program.b @ reply.z
            if gain > 0:
                answer = Answer(status, duals=self._duals(scaled, reply.z / (gain * scaled.unit)))
        else:
            ray, slack = reply.x, reply.slack
            point = self.point(scaled.primal(ray * _FAR / np.abs(ray).max()))
            # cvxpy clips a point to its variables' bounds, which no longer shows this far out.
            far = self.point(_HORIZON * scaled.columns * ray / np.abs(scaled.columns * ray).max())
            direction = {key: value / _HORIZON for key, value in far.items()}
            answer = Answer(status, point, self._duals(scaled, reply.z), ray=direction)
            if not scaled.is_balanced:
                scaled = self._first
                program, ray, slack = scaled.program, ray / scaled.columns, scaled.rows @ slack
            misfit = np.r_[program.A @ ray + slack, program.P @ ray]
            error, gain = np.abs(misfit).max() * _radius(scaled, False), -program.c @ ray
        if error < _PROVEN * gain:
            return replace(answer, status=status.removesuffix("_inaccurate"))
        return answer if gain > 0 and error <= _CREDIBLE * gain else replace(answer, status=doubted)

    def _duals(self, scaled: scaling.Scaled, z: np.ndarray) -> Point:
        return self._recover(np.zeros(scaled.columns.size), scaled.dual(z))[1]


def _radius(scaled: scaling.Scaled, demands_only: bool) -> float:
    """How far out the rows of a program place its points. A loose upper limit demands nothing."""
    program = scaled.program
    b, sizes = program.b, scaling.row_sizes(program.A)
    if demands_only:
        sizes[(b > 0) & program.cones.inequalities(b.size)] = 0
    return float(np.max(np.abs(b[sizes > 0]) / sizes[sizes > 0], initial=1.0))
