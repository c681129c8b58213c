"""The smooth function that one round of the outer loop minimises."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvx_spqr.evidence.metric import preconditioner
from cvx_spqr.evidence.scales import Scales
from cvx_spqr.linalg.definite import Definite
from cvx_spqr.program import hessian
from cvx_spqr.program.functions.function import Curvature, Local
from cvx_spqr.program.graph import Node
from cvx_spqr.program.tape import Trace, Vectors
from cvx_spqr.runtime.tuning import tuning


@dataclass
class SmoothPoint:
    """The smooth function evaluated at `x`. `proximal` is the gradient of its proximal term."""

    problem: "Subproblem"
    x: np.ndarray
    direct: Vectors
    proximal: np.ndarray
    trace: Trace
    value: float

    @cached_property
    def adjoints(self) -> Vectors:
        return self.problem.tape.backward(self.trace, self.problem.seeds)

    @cached_property
    def gradient(self) -> np.ndarray:
        return self.adjoints[self.problem.program.x] + self.proximal


class Subproblem:
    """Every nonsmooth node and constraint smoothed about its centre, plus a proximal term.

    The proximal term, `weight / 2 * |x - anchor|^2`, gives a minimum even to a sample or a
    working set that is unbounded.
    """

    def __init__(
        self, scales: Scales, centres: Vectors, mu: Vectors, anchor: np.ndarray, weight: float
    ) -> None:
        self.scales, self.tape, self.program = scales, scales.tape, scales.program
        self._centres, self.mu, self.anchor, self.weight = centres, mu, anchor, weight
        self.seeds = {root: np.ones(root.size) for root in self.program.roots}
        self._functions: dict[Node, Callable[[np.ndarray], Local]] = {
            node: node.function.exact for node in self.tape.nodes
        }
        for node, centre in centres.items():
            self._functions[node] = node.dualised.smoother(centre, mu[node])

    def _smoothed(self, node: Node, z: np.ndarray) -> Local:
        return self._functions[node](z)

    def _point(self, x: np.ndarray, direct: Vectors, proximal: np.ndarray) -> SmoothPoint:
        trace = self.tape.forward(direct, self._smoothed)
        value = self._total(trace.outputs) + 0.5 * float(proximal @ (x - self.anchor))
        return SmoothPoint(self, x, direct, proximal, trace, value)

    def _total(self, outputs: Vectors) -> float:
        objective, constraints = self.program.roots
        return float(outputs[objective][0] + outputs[constraints].sum())

    def at(self, x: np.ndarray, direct: Vectors | None = None) -> SmoothPoint:
        proximal = self.weight * self.scales.proximal_metric.times(x - self.anchor)
        return self._point(x, direct or self.tape.direct(x), proximal)

    def along(
        self, start: SmoothPoint, direction: np.ndarray
    ) -> Callable[[float], tuple[SmoothPoint, float]]:
        """The point and derivative at any step along a line, for one product with the data."""
        change = self.tape.direct(direction, offsets=False)
        proximal_change = self.weight * self.scales.proximal_metric.times(direction)

        def at_step(step: float) -> tuple[SmoothPoint, float]:
            direct = {node: z + step * change[node] for node, z in start.direct.items()}
            point = self._point(
                start.x + step * direction, direct, start.proximal + step * proximal_change
            )
            if self.tape.is_opaque:
                return point, _opaque_derivative(start, point, direction, step)
            derivative = self._total(self.tape.tangents(point.trace, change)[1])
            return point, derivative + float(point.proximal @ direction)

        return at_step

    def curvature(self, point: SmoothPoint, energy: float = 0.0) -> Definite:
        """The Hessian at a point, without the proximal term.

        A kink that is not yet reached adds what a barrier of this `energy` would. Steps then
        slow down for many kinks at once, instead of stopping at each in turn.
        """
        trace = point.trace
        local = hessian.curvatures(self.tape, trace, point.adjoints, self.mu.get)
        for node in [node for node in self.mu if node in local and energy > 0]:
            mu, dual = self.mu[node], trace.slopes[node]
            slack = node.dualised.slack(trace.inputs[node], dual, self._centres[node], mu)
            if slack is not None:
                stiffness = np.maximum(point.adjoints[node], 0) / mu
                share = 1 / (1 + stiffness * slack * slack / energy)
                # Each row costs its part of a Gram matrix, but a bound costs nothing.
                least: float | np.ndarray = tuning.least_barrier_share
                if node is self.program.constraints:
                    least = np.where(self.scales.is_bound, 0, least)
                own = local[node]
                assert isinstance(own, Curvature)
                local[node] = Curvature((share > least) * share * stiffness, own.flat)
        for node in local.keys() & self.scales.still.keys():
            # Constant rows would crowd the others out of a sample. A group needs all of its own.
            if isinstance(own := local[node], Curvature) and own.flat is None:
                local[node] = own._replace(weights=self.scales.where_moving(node, own.weights))
        cone, held = self.program.constraints, None
        if isinstance(of_cone := local.get(cone), Curvature) and self.scales.is_bound.any():
            bounds = {cone: of_cone.weights * self.scales.is_bound}
            held = self.tape.to_leaves(bounds, squares=True)[self.program.x]
        return preconditioner(self.tape, trace, local, held)

    def duals(self, point: SmoothPoint) -> Vectors:
        return {node: point.trace.slopes[node] for node in self.mu}


def _opaque_derivative(
    start: SmoothPoint, point: SmoothPoint, direction: np.ndarray, step: float
) -> float:
    """The derivative along a line or, beyond a hill, that of the parabola through both values."""
    rise = point.value - start.value
    if rise <= 1e-12 * abs(start.value):
        return float(point.gradient @ direction)
    return 2 * rise / step - float(start.gradient @ direction)


@dataclass(frozen=True)
class Goal:
    """When a round may end: the gradient's dual norm is within `tolerance`."""

    tolerance: float
    most_steps: int
    #: The smoothing, as a fraction of the spreads.
    width: float
