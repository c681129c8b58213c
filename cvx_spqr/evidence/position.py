"""Where a method stands on one program, and how good that is."""

import numpy as np

from cvx_spqr.evidence import iterate as it
from cvx_spqr.evidence import optimality
from cvx_spqr.evidence.iterate import Iterate, Result
from cvx_spqr.evidence.optimality import Optimality
from cvx_spqr.evidence.scales import Scales
from cvx_spqr.evidence.scaling import initial_scaling
from cvx_spqr.program.graph import Program
from cvx_spqr.program.tape import Tape, Vectors


class Position:
    """A point within the bounds and its duals, with scales that follow it and its errors."""

    def __init__(self, program: Program, start: Iterate, eps: float) -> None:
        self.program, self.eps, self.width = program, eps, start.width
        self.tape = Tape(program.roots, [program.x])
        self.scaling = start.scaling or initial_scaling(program, self.tape)
        self._evaluate(start.x)
        self.duals = it.recall(start, self.trace)
        self.scaling = self.scaling.following(self.x) if self.x.any() else self.scaling
        self._rescale()
        self._measure(0.0)

    def _evaluate(self, x: np.ndarray) -> None:
        self.x = self.program.clip(x)
        self.direct = self.tape.direct(self.x)
        self.trace = self.tape.forward(self.direct)

    def _rescale(self) -> None:
        self.scales = Scales(self.program, self.tape, self.trace, self.scaling.radius(self.x))
        self._scaled_at = self.x
        self._terms: Scales | None = None

    def _are_scales_stale(self) -> bool:
        """Whether an exponential has changed so much that its scales are out of date."""
        return any(
            abs(np.log(self.trace.outputs[node].sum() / node.function.value(z).sum())) > 2
            for node, z in self.scales.inputs.items()
            if node.function.has_unit and node.function.is_positive
        )

    def move(self, x: np.ndarray, duals: Vectors, width: float | None = None) -> None:
        """Go to a new point and measure it. `width` is the smoothing that led there."""
        before, self.width = self.x, width
        self._evaluate(x)
        self.duals, self.scaling = duals, self.scaling.following(self.x)
        radius = self.scaling.radius(self.x)
        drift = _length((self.x - self._scaled_at) / radius)
        if (
            drift > 0.3
            or np.abs(np.log(radius / self.scales.radius)).max(initial=0) > 1
            or self._are_scales_stale()
        ):
            self._rescale()
        self.stride = _length((self.x - before) / self.scales.radius)
        self._measure(self.stride)

    def _measure(self, stride: float) -> None:
        point = self.direct, self.trace, self.duals, self.eps, stride
        self.measured = optimality.assess(self.scales, self._terms or self.scales, *point)
        if self.measured.error <= max(10 * self.eps, optimality.USABLE):
            # The radii are guesses, and too large a guess would excuse too much.
            self._terms = Scales(self.program, self.tape, self.trace, self.scaling.held(self.x))
            self.measured = optimality.assess(self.scales, self._terms, *point)

    def improves_on(self, other: Optimality) -> bool:
        """Whether this point is at least as good as another, with a price on any violation."""
        constraints, scales = self.program.constraints, self.scales
        prices = 2 * np.abs(self.duals[constraints]) + scales.objective / scales.scale_of(
            constraints
        )
        # Far along a flat direction the objective is rounding, which may look like any gain.
        mine, theirs = (
            measured.objective + measured.noise + float(prices @ measured.excess)
            for measured in (self.measured, other)
        )
        return mine <= theirs or not np.isfinite(other.objective + other.excess.sum())

    def result(self, status: str) -> Result:
        duals, constraints = self.duals, self.program.constraints
        if status == it.OPTIMAL and (self.measured.is_least or not self.scales.has_objective):
            duals = duals | {constraints: np.zeros_like(duals[constraints])}
        iterate = Iterate(self.x, it.save(duals), self.scaling, self.width)
        return Result(status, iterate, self.measured)


def _length(vector: np.ndarray) -> float:
    return float(np.sqrt(vector @ vector / max(vector.size, 1)))
