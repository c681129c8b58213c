"""Evidence: how far a point is from optimal.

Any valid duals turn every nonsmooth node into an affine minorant, and so give a Lagrangian
that is convex and below the objective wherever the constraints hold. Its value and gradient at
a point bound the optimum from below. How the point and the duals were found does not matter.
"""

from dataclasses import dataclass

import numpy as np

from cvx_spqr.evidence.scales import Scales
from cvx_spqr.program.functions.function import Local
from cvx_spqr.program.functions.smooth import Exp
from cvx_spqr.program.graph import Node, ordered
from cvx_spqr.program.measures.measure import RiskMeasure
from cvx_spqr.program.tape import Trace, Vectors

#: A stall within this error is `optimal_inaccurate`, which promises ten times as much in value.
USABLE = 1e-4
# The optimum is always sought at least this many radii away.
_LEAST_DISTANCE = 1e-3
# Guessed radii count for at most this many times the sizes that the variables really have.
_MOST_GUESSED = 3
# Rounding above this share of the objective at the origin does not make a value zero.
_RESOLUTION = 1e-5
# A gain this small beside the objective's spread is rounding in the gradient.
_GRADIENT_ROUNDING = 1e-13
# The most that a gradient may gain at an optimum, as a share of the objective's spread.
_MOST_LEFT = 0.01
# The rounding of an objective or a constraint, as a share of its spread.
_NOISE = 1e-14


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
    gradient_unit: float
    #: Each constraint's violation, in its own units and relative to its size.
    excess: np.ndarray
    relative_excess: np.ndarray
    #: Whether the objective is zero and never negative, so that no constraint costs anything.
    is_least: bool = False
    #: About how much floating point can have moved the objective.
    noise: float = 0.0

    @property
    def residuals(self) -> dict[str, float]:
        return {"gap": self.gap, "violation": self.violation, "stationarity": self.stationarity}

    @property
    def error(self) -> float:
        return max(self.gap, self.violation, self.stationarity)

    @property
    def distance(self) -> float:
        """A guess at how far the optimum is, in radii."""
        return max(self.gap**0.5, self.violation, self.stationarity)


def lagrangian(scales: Scales, direct: Vectors, duals: Vectors) -> Trace:
    def frozen(node: Node, z: np.ndarray) -> Local:
        return node.dualised.frozen(z, duals[node]) if node in duals else node.function.exact(z)

    return scales.tape.forward(direct, frozen)


def _ratio(error: float, scale: float) -> float:
    ratio = error / scale if scale else (np.inf if error else 0.0)
    return float(np.inf if np.isnan(ratio) or scale == np.inf else ratio)


def _worst(errors: np.ndarray) -> float:
    return _ratio(errors.max(initial=0.0), 1.0)


def assess(
    scales: Scales,
    terms: Scales,
    direct: Vectors,
    true: Trace,
    duals: Vectors,
    eps: float,
    move: float,
) -> Optimality:
    """Measure the point at which `direct` and `true` were taken.

    `terms` are scales at radii no larger than the point warrants, and set every allowance.
    `move` is the length of the last step in radii: the optimum may be as far away as that.
    """
    tape, (objective, constraints) = scales.tape, scales.program.roots
    value = float(true.outputs[objective][0])
    excess = scales.program.cone.violation(true.inputs[constraints])
    relative_excess = excess / _constraint_sizes(terms)
    violation = _worst(relative_excess)
    if not np.isfinite(scales.objective + terms.spreads[constraints].sum()):
        # Beside sizes that have overflowed, every error would look like none.
        return Optimality(value, np.inf, np.inf, np.inf, 1.0, 1.0, excess, relative_excess)
    if not scales.has_objective:
        return Optimality(value, 0.0, violation, 0.0, 1.0, 1.0, excess, relative_excess)

    bound = lagrangian(scales, direct, duals)
    adjoints = tape.backward(bound, {objective: np.ones(1), constraints: np.ones(constraints.size)})
    linear_size = _linear_size(scales, terms, bound)
    above = value - float(bound.outputs[objective][0] + bound.outputs[constraints].sum())
    below = float(np.abs(duals[constraints]) @ excess)
    gap = max(above, below, 0.0) if abs(value) < Exp.LARGEST else np.inf

    # An offset in the objective must not hide the part that the variables control.
    size = abs(value) if np.isfinite(value) else scales.objective
    scale = max(min(size, scales.objective), 1e-14 * size / eps)
    is_zero = abs(value) <= terms.rounding and _is_resolved(terms)
    noise = _NOISE * terms.objective
    if is_zero:
        scale = terms.rounding / eps
    elif abs(value) < noise:
        gap = np.inf  # far along a flat direction, the value is all rounding
    # The optimum is sought as far off as it takes to change the objective by its own scale,
    # and further when a loose eps allows the point to be far from it.
    distance = min(max(_ratio(scale, linear_size), move, _LEAST_DISTANCE, 100 * eps), 1.0)
    # Radii that are too small for the objective's digits must not excuse the whole gradient.
    gain = min(scale, scales.objective * max(_MOST_LEFT / eps, 1.0))
    gradient_unit = max(gain / distance, _GRADIENT_ROUNDING * terms.objective / eps)
    stationarity = _ratio(scales.dual_norm(adjoints[scales.program.x]), gradient_unit)
    if is_least := is_zero and scales.program.is_nonnegative:
        gap = stationarity = 0.0
    residuals = _ratio(gap, scale), violation, stationarity
    return Optimality(
        value, *residuals, scale, gradient_unit, excess, relative_excess, is_least, noise
    )


def _is_resolved(terms: Scales) -> bool:
    """Whether rounding is slight beside the model's constants. Far enough out, it hides them."""
    tape, program = terms.tape, terms.program
    offsets = tape.direct(np.zeros(program.x.size))
    own = set(ordered([program.objective], {program.x}))
    if not any(offset.any() for node, offset in offsets.items() if node in own):
        return True
    constants = abs(float(tape.forward(offsets).outputs[program.objective][0]))
    return not 0 < constants < terms.rounding / _RESOLUTION


def _linear_size(scales: Scales, terms: Scales, bound: Trace) -> float:
    """The gain that the Lagrangian's terms would offer over the radii if none cancelled."""
    slopes = dict(bound.slopes)
    for node, slope in slopes.items():
        if isinstance(node.function, RiskMeasure) and node.function.total > 0:
            slopes[node] = slope / node.function.total  # a band stands for the whole tail
    seeds = {root: np.ones(root.size) for root in scales.program.roots}
    cotangents = scales.tape.cotangents(bound._replace(slopes=slopes), seeds)
    guessed, warranted = (
        sum(
            float(np.abs(cotangent) @ at.direct_spreads[node])
            for node, cotangent in cotangents.items()
        )
        for at in (scales, terms)
    )
    # A few radii that are far too large would shorten the search along all the others.
    return min(guessed, _MOST_GUESSED * warranted)


def _constraint_sizes(scales: Scales) -> np.ndarray:
    """The size of each constraint's constant side or else of the variables, within its spread."""
    constraints, stated = scales.program.constraints, scales.program.sizes
    spread, variables = scales.spreads[constraints], scales.radius.max(initial=0)
    # `risk - cap <= 0` holds as tightly as `risk <= cap`, unless its constants only cancel.
    offset = np.abs(constraints.input.offset)
    implied = np.where(offset > _NOISE * spread, np.minimum(offset, variables), variables)
    return np.clip(np.where(stated > 0, stated, implied), 1e-6 * spread, spread)
