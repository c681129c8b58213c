"""Proofs that a program has no optimum."""

from dataclasses import replace

import numpy as np

from cvx_spqr.evidence import iterate as it
from cvx_spqr.evidence.optimality import lagrangian
from cvx_spqr.evidence.position import Position
from cvx_spqr.evidence.scales import Scales
from cvx_spqr.program.graph import Program
from cvx_spqr.program.recession import recession
from cvx_spqr.program.tape import Tape, Vectors

# A proof of infeasibility excludes every point within this many radii.
_INFEASIBLE_WITHIN = 1e7
#: Along a ray, a change this small beside an input's spread is rounding.
RAY_ROUNDING = 1e-9


def infeasibility(scales: Scales, direct: Vectors, duals: Vectors) -> tuple[bool, float]:
    """Whether the constraints, weighted by their multipliers, stay positive all around a point.

    The second result is the gain below which their gradient would prove it.
    """
    constraints = scales.program.constraints
    bound = lagrangian(scales, direct, duals)
    rounding = 1e-12 * np.abs(duals[constraints]) @ scales.scale_of(constraints)
    enough = float(bound.outputs[constraints].sum() - rounding) / _INFEASIBLE_WITHIN
    gradient = scales.tape.backward(bound, {constraints: np.ones(constraints.size)})
    return scales.dual_norm(gradient[scales.program.x]) < enough, abs(enough)


def normalised(here: Position, direct: Vectors) -> it.Result:
    """A proof of infeasibility, scaled as Farkas's is: its weighted constraints sum to 1."""
    constraints = here.program.constraints
    total = lagrangian(here.scales, direct, here.duals).outputs[constraints].sum()
    duals = it.save(here.duals | {constraints: here.duals[constraints] / total})
    result = here.result(it.INFEASIBLE)
    return replace(result, iterate=replace(result.iterate, duals=duals))


def is_descent_ray(program: Program, direction: np.ndarray, unit: np.ndarray) -> bool:
    """Whether the objective falls for ever along `direction`, with no constraint ever rising."""
    if not direction.any():
        return False
    length = np.abs(direction / unit).max()
    far = recession(program, 2 * length * unit)
    tape = Tape(far.roots, [far.x])

    def holds(ray: np.ndarray) -> bool:
        trace = tape.forward(tape.direct(ray))
        # Only the terms that the ray really moves can excuse a rise as rounding.
        scales = Scales(far, tape, trace, np.abs(ray))
        rise = far.cone.violation(trace.inputs[far.constraints])
        falls = trace.outputs[far.objective][0] < -1e3 * RAY_ROUNDING * scales.objective
        return bool(falls and np.all(rise <= RAY_ROUNDING * scales.spreads[far.constraints]))

    # Entries that should be zero come with noise, of a size that is not known.
    kept = {tuple(np.abs(direction) > cut * length * unit) for cut in (1e-13, 1e-11, 1e-9, 1e-7)}
    return any(holds(direction * np.array(mask)) for mask in sorted(kept))
