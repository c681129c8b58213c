"""The natural size of everything, derived from the data so that no default assumes 1.

Each variable has a radius. Moving the variables by their radii moves each input by its spread,
and the objective by `Scales.objective`. Smoothing, penalties and tolerances are fractions of
these.
"""

from functools import cached_property

import numpy as np

from cvx_spqr.evidence.metric import Metric, metric
from cvx_spqr.program import hessian
from cvx_spqr.program.functions.function import Curvature
from cvx_spqr.program.functions.linear import Product, Total
from cvx_spqr.program.functions.smooth import QuadraticForm
from cvx_spqr.program.graph import Node, Program
from cvx_spqr.program.tape import Tape, Trace, Vectors, accumulate


class Scales:
    """Spreads and the metric around the point that `trace` was taken at."""

    def __init__(self, program: Program, tape: Tape, trace: Trace, radius: np.ndarray) -> None:
        self.program, self.tape, self.radius = program, tape, radius
        self.inputs = {node: _finite(z) for node, z in trace.inputs.items()}
        self.direct_spreads = tape.direct_spreads(radius)
        #: For each node that has any, the entries of its input that no variable moves.
        self.still: Vectors = {}
        self.spreads, self._slopes, objective = self._propagated(1.0, 0.0)
        self.has_objective, self.objective = objective > 0, objective or 1.0

    def _propagated(self, share: float, noise: float) -> tuple[Vectors, Vectors, float]:
        """Each input's spread and slope, and the objective's spread, over a share of the radii.

        `noise` is added to the spread of the functions whose output has a natural unit.
        """
        spreads, slopes = {}, {}
        outputs: Vectors = {}
        for node in self.tape.nodes:
            function, z = node.function, self.inputs[node]
            spread = share * self.direct_spreads[node]
            for link in self.tape.nested_links[node]:
                spread = spread + link.magnitudes.forward(outputs[link.source])
            # A constraint that nothing moves may be missed by the rounding of its constant side.
            if share == 1 and not spread.all():
                self.still[node] = spread == 0
            is_stated = node is self.program.constraints and not spread.all()
            spreads[node] = _positive(
                spread, np.fmax(abs(z), self.program.sizes) if is_stated else z
            )
            slopes[node] = function.typical_slope(z, spreads[node])
            if share < 1:
                # Beside a pole, the slope over a short way would let any value pass for rounding.
                slopes[node] = np.minimum(slopes[node], self._slopes[node])
            outputs[node] = function.jvp_sizes(slopes[node], spread) + noise * function.has_unit
        return spreads, slopes, float(outputs[self.program.objective][0])

    @cached_property
    def rounding(self) -> float:
        """What a change in the variables' last digits does to the objective."""
        return self._propagated(1e-11, 1e-14)[2]

    @cached_property
    def is_bound(self) -> np.ndarray:
        """Which constraints involve one variable and nothing else."""
        return self.program.constraints.input.reads_one(self.program.x)

    def where_moving(self, node: Node, values: np.ndarray) -> np.ndarray:
        """Values for a node's input, with zero where fixed variables leave it constant."""
        return np.where(self.still[node], 0.0, values) if node in self.still else values

    def scale_of(self, node: Node) -> np.ndarray:
        """How far each entry of an input has to move to matter."""
        return self.spreads[node] + node.function.distance(self.inputs[node])

    def smoothing(self, node: Node, fraction: float | np.ndarray) -> np.ndarray:
        """The `mu` that smooths a node over this fraction of its spread."""
        if node is self.program.constraints:
            return fraction * self.scale_of(node) ** 2 / self.objective
        return node.dualised.smoothing(self.inputs[node], fraction * self.spreads[node])

    def _curvatures(self, constraint_weights: np.ndarray | float) -> hessian.Curvatures:
        """The curvature that each node would have if smoothed over its whole scale."""
        objective, constraints = self.program.roots
        multipliers = constraint_weights * self.objective / self.scale_of(constraints)
        weights = {objective: np.ones(1), constraints: multipliers}
        local: hessian.Curvatures = {}
        for node in reversed(self.tape.nodes):
            function = node.function
            cotangents = function.vjp_sizes(self._slopes[node], weights[node])
            for link in self.tape.nested_links[node]:
                accumulate(weights, link.source, link.magnitudes.backward(cotangents))
            if isinstance(function, QuadraticForm):
                local[node] = float(weights[node][0]) * function.hessian
            elif self.tape.direct_links[node] and not isinstance(function, Product | Total):
                local[node] = Curvature(self.where_moving(node, cotangents / self.scale_of(node)))
        return local

    @cached_property
    def _gram(self) -> Metric:
        constraints = self.program.constraints
        nearness = self.spreads[constraints] / self.scale_of(constraints)
        near = np.sum(self.where_moving(constraints, nearness) ** 2)
        # Constraints beyond the number of variables must not make every step look long.
        return metric(self.tape, self._curvatures(1 / max(near / (self.radius.size + 1), 1)))

    @cached_property
    def metric(self) -> Metric:
        """A step of squared length `objective` changes some part of the model by its scale."""
        return self._gram.plus(1e-14 * self.objective / self.radius**2)

    @cached_property
    def proximal_metric(self) -> Metric:
        """The metric of the proximal term, which also holds back a variable that nothing bends."""
        return self._gram.plus(1e-6 * self.objective / self.radius**2)

    def dual_norm(self, gradient: np.ndarray) -> float:
        """The most that a gradient can gain over a step of one scale."""
        return self.metric.dual_norm(gradient) * self.objective**0.5

    def balanced_units(self) -> np.ndarray:
        """Units in which every variable has about the same effect on the model."""
        # A bound says nothing of how one variable compares with another, and a cost says little.
        local = self._curvatures(1.0 * ~self.is_bound)
        effect = hessian.diagonal(self.tape, None, local)
        if not effect.all():
            cost: hessian.Curvatures = {
                self.program.objective: Curvature(np.array([1 / self.objective]))
            }
            effect = np.where(effect > 0, effect, hessian.diagonal(self.tape, None, cost))
        known = (effect > 0) & np.isfinite(effect)
        unit = np.where(known, effect, 1.0) ** -0.5
        typical = np.exp(np.mean(np.log(unit[known] / self.radius[known]))) if known.any() else 1.0
        return np.where(known, unit / typical, self.radius)

    def size_in_data(self) -> float:
        """The factor on the radii at which they match the model's own constants."""
        constraints = self.program.constraints
        ratios = self.where_moving(constraints, self.inputs[constraints])
        ratios = ratios / self.spreads[constraints]
        violated = self.program.cone.violation(ratios)
        if violated.any():
            return float(violated.max())
        sizes = []
        for node in self.tape.nodes:
            if node is not constraints and not isinstance(node.function, Product | Total):
                z = np.abs(self.inputs[node]).mean() + node.function.has_unit
                sizes.append(z / self.direct_spreads[node].mean())
        found = [size for size in sizes if 0 < size < np.inf]
        if found:
            return float(np.exp(np.mean(np.log(found))))
        return float(np.abs(ratios[ratios != 0]).min()) if ratios.any() else 1.0


def _finite(z: np.ndarray) -> np.ndarray:
    return z if np.isfinite(z.sum()) else np.where(np.isfinite(z), z, 0.0)


def _positive(spread: np.ndarray, z: np.ndarray) -> np.ndarray:
    """An entry that nothing moves takes its own size, or any, as its spread."""
    if spread.all():
        return spread
    return np.where(spread > 0, spread, np.where(z != 0, np.abs(z), spread.mean() or 1.0))
