"""Evidence: how far a point is from optimal, and proofs that no optimum exists.

Any valid duals turn every nonsmooth node into an affine minorant, and so give a Lagrangian
that is convex and below the objective wherever the constraints hold. Its value and gradient at
a point bound the optimum from below. How the point and the duals were found does not matter.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvx_spqr.program.function import Local
from cvx_spqr.program.graph import Node
from cvx_spqr.program.smooth import Exp
from cvx_spqr.program.tail import Tail
from cvx_spqr.program.tape import Trace, Vectors
from cvx_spqr.solvers.scales import Scales

# An objective this small beside its own terms is zero, and has no relative error.
_ZERO = 1e-10
# A proof of infeasibility excludes every point within this many radii.
_INFEASIBLE_WITHIN = 1e7
# Along a ray, a change this small beside an input's spread is rounding.
_RAY_ROUNDING = 1e-9


@dataclass(frozen=True)
class Optimality:
    """The true objective at a point, and its three relative errors."""

    objective: float
    gap: float
    violation: float
    stationarity: float
    #: What the gap is relative to.
    scale: float
    #: The gain, in the objective's units, that counts as a stationarity of 1.
    gain_unit: float
    #: The size of the terms of the Lagrangian's gradient, over the radii.
    linear_size: float
    #: Each constraint's violation, in its own units and relative to its size.
    excess: np.ndarray
    relative_excess: np.ndarray

    @property
    def residuals(self) -> dict[str, float]:
        return {"gap": self.gap, "violation": self.violation, "stationarity": self.stationarity}

    @property
    def error(self) -> float:
        return max(self.gap, self.violation, self.stationarity)

    def with_constraint_sizes(self, scales: Scales) -> "Optimality":
        """These errors, with each violation relative to its size under other scales."""
        relative = self.excess / _constraint_sizes(scales)
        return replace(self, relative_excess=relative, violation=_worst(relative))

    @property
    def distance(self) -> float:
        """A guess at how far the optimum is, in radii."""
        return max(self.gap**0.5, self.violation, self.stationarity)


def _lagrangian(scales: Scales, direct: Vectors, duals: Vectors) -> Trace:
    def frozen(node: Node, z: np.ndarray) -> Local:
        return node.function.frozen(z, duals[node]) if node in duals else node.function.exact(z)

    return scales.tape.forward(direct, frozen)


def _ratio(error: float, scale: float) -> float:
    ratio = error / scale if scale else (np.inf if error else 0.0)
    return float(np.inf if np.isnan(ratio) else ratio)


def _worst(errors: np.ndarray) -> float:
    return _ratio(errors.max(initial=0.0), 1.0)


def assess(
    scales: Scales, direct: Vectors, true: Trace, duals: Vectors, eps: float, move: float = 0.0
) -> Optimality:
    """Measure the point at which `direct` and `true` were taken.

    `move` is the length of the last step in radii: the optimum may be as far away as that.
    """
    tape, (objective, constraints) = scales.tape, scales.program.roots
    value = float(true.outputs[objective][0])
    excess = constraints.function.violation(true.inputs[constraints])
    relative_excess = excess / _constraint_sizes(scales)
    violation = _worst(relative_excess)
    if not scales.has_objective:
        return Optimality(value, 0.0, violation, 0.0, 1.0, 1.0, 0.0, excess, relative_excess)

    bound = _lagrangian(scales, direct, duals)
    adjoints = tape.backward(bound, {objective: np.ones(1), constraints: np.ones(constraints.size)})
    linear_size = _linear_size(scales, bound)
    above = value - float(bound.outputs[objective][0] + bound.outputs[constraints].sum())
    below = float(np.abs(duals[constraints]) @ excess)
    gap = max(above, below, 0.0) if abs(value) < Exp.LARGEST else np.inf

    # An offset in the objective must not hide the part that the variables control.
    scale = max(min(abs(value), scales.objective), 1e-14 * abs(value) / eps)
    zero = max(_ZERO * linear_size, _ZERO**2 * scales.objective)
    if abs(value) <= zero:
        scale = zero / eps
    # The optimum is sought as far off as it takes to change the objective by its own scale.
    distance = min(max(_ratio(scale, linear_size), move), 1.0)
    gain_unit = _ratio(scale, distance)
    stationarity = _ratio(scales.gain(adjoints[scales.program.x]), gain_unit)
    residuals = _ratio(gap, scale), violation, stationarity
    return Optimality(value, *residuals, scale, gain_unit, linear_size, excess, relative_excess)


def _linear_size(scales: Scales, bound: Trace) -> float:
    """The gain that the Lagrangian's terms would offer over the radii if none cancelled."""
    slopes = dict(bound.slopes)
    for node, slope in slopes.items():
        if isinstance(node.function, Tail) and node.function.total > 0:
            slopes[node] = slope / node.function.total  # a band stands for the whole tail
    seeds = {root: np.ones(root.size) for root in scales.program.roots}
    pulled = scales.tape.pulled(bound._replace(slopes=slopes), seeds)
    return sum(float(np.abs(pull) @ scales.direct_spreads[node]) for node, pull in pulled.items())


def _constraint_sizes(scales: Scales) -> np.ndarray:
    """The size of each constraint's constant side or else of the variables, within its spread."""
    spread = scales.spreads[scales.program.constraints]
    stated = scales.program.sizes
    return np.clip(np.where(stated > 0, stated, scales.radius.max()), 1e-6 * spread, spread)


def infeasibility(scales: Scales, direct: Vectors, duals: Vectors) -> tuple[float, bool]:
    """The constraints weighted by their multipliers, and whether that stays positive all round."""
    constraints = scales.program.constraints
    bound = _lagrangian(scales, direct, duals)
    level = float(bound.outputs[constraints].sum())
    rounding = 1e-12 * np.abs(duals[constraints]) @ scales.reach(constraints)
    gradient = scales.tape.backward(bound, {constraints: np.ones(constraints.size)})
    gain = scales.gain(gradient[scales.program.x])
    return level / _INFEASIBLE_WITHIN, level > rounding + _INFEASIBLE_WITHIN * gain


def is_descent_ray(scales: Scales, direction: np.ndarray, linear_size: float) -> bool:
    """Whether the objective falls for ever along `direction`, with no constraint ever rising."""
    objective, constraints = scales.program.roots
    direction = direction / np.abs(direction / scales.radius).max()

    def cleaned(node: Node, change: np.ndarray) -> np.ndarray:
        return np.where(np.abs(change) <= _RAY_ROUNDING * scales.direct_spreads[node], 0, change)

    def receding(node: Node, change: np.ndarray) -> Local:
        # A finite stand-in for infinity survives multiplication by an operator's zeros.
        return np.minimum(node.function.recession(cleaned(node, change)), 1e100), change

    far = scales.tape.forward(scales.tape.direct(direction, offsets=False), receding)
    rising = constraints.function.violation(cleaned(constraints, far.inputs[constraints]))
    return bool(far.inputs[objective][0] < -100 * _RAY_ROUNDING * linear_size and not rising.any())
