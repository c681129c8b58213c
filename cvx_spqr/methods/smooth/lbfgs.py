"""L-BFGS, started from a Gauss-Newton matrix that is refreshed when that is worth its cost."""

from collections import deque

import numpy as np
from scipy.linalg.blas import daxpy

from cvx_spqr.evidence.metric import most_rows
from cvx_spqr.linalg.definite import Blocks, Definite, Dense, Diagonal, LowRank, Sparse
from cvx_spqr.methods.run import Run
from cvx_spqr.methods.smooth import line_search
from cvx_spqr.methods.smooth.subproblem import Goal, SmoothPoint, Subproblem
from cvx_spqr.program.measures.measure import RiskMeasure
from cvx_spqr.runtime.tuning import tuning


class _InverseHessian:
    """A preconditioner corrected by the latest steps and their changes of gradient."""

    def __init__(self, metric: Definite) -> None:
        self.metric, self.factor = metric, 1.0
        self.pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=tuning.lbfgs_memory)

    def learn(self, step: np.ndarray, change: np.ndarray) -> None:
        curvature = float(step @ change)
        if curvature > 0:
            self.pairs.append((step, change, 1 / curvature))
            if isinstance(self.metric, Diagonal | Blocks):
                self.factor = curvature / float(change @ self.metric.solve(change))

    def times(self, gradient: np.ndarray) -> np.ndarray:
        shares, gradient = [], gradient.copy()
        for step, change, weight in reversed(self.pairs):
            shares.append(weight * (step @ gradient))
            gradient = daxpy(change, gradient, a=-shares[-1])
        result = self.factor * self.metric.solve(gradient)
        for (step, change, weight), share in zip(self.pairs, reversed(shares), strict=True):
            result = daxpy(step, result, a=share - weight * (change @ result))
        return result


def _refresh_period(problem: Subproblem, metric: Definite) -> float:
    """How many steps cost as much as a new preconditioner. Counts, not clocks, keep runs alike."""
    size = problem.program.x.size
    if isinstance(metric, LowRank):
        return 2 + len(metric.rows) / 60
    if not isinstance(metric, Dense):
        return 8 if isinstance(metric, Sparse) else 40
    if problem.tape.is_opaque:
        return 5 + size / 10
    rows = min(most_rows(size), problem.tape.cost / size)
    # Each tail adds a Gram matrix, and one that was sampled is no better for being fresh.
    tails = sum(
        isinstance(node.function, RiskMeasure) and node.input.size > size for node in problem.mu
    )
    rows *= max(tails, 1) ** 1.5
    return (0.3 * rows + size) * size**2 / 32 / (problem.tape.cost + 4 * size**2 + 3e5)


def minimise(
    problem: Subproblem, point: SmoothPoint, goal: Goal, run: Run
) -> tuple[SmoothPoint, int]:
    """Minimise from `point`. Return the last point and the number of steps."""
    scales = problem.scales
    inverse = None
    decrease = 0.0
    achieved, damping_factor = 0.0, tuning.damping
    age, idle = 0.0, 0
    least_norm = np.inf
    for steps in range(goal.most_steps):
        gradient = point.gradient
        if inverse is not None:
            direction = -inverse.times(gradient)
            norm = scales.dual_norm(gradient)
            idle = 0 if norm < 0.7 * least_norm else idle
            least_norm = min(norm, least_norm)
            if norm <= goal.tolerance and -gradient @ direction <= tuning.settled_share * achieved:
                return point, steps
            if norm <= 1e-3 * goal.tolerance or idle >= 5 or run.exhausted:
                return point, steps
        if inverse is None or age >= _refresh_period(problem, inverse.metric):
            damping = damping_factor * scales.dual_norm(gradient) / scales.objective / goal.width
            proximal = (problem.weight + damping) * scales.proximal_metric.values
            barrier = tuning.barrier * (decrease or scales.dual_norm(gradient) * goal.width)
            inverse, age = _InverseHessian(problem.curvature(point, barrier).plus(proximal)), 0
            direction = -inverse.times(gradient)
        slope = float(gradient @ direction)
        if not slope < 0:
            return point, steps
        reached, step = line_search.search(problem.along(point, direction), point, slope)
        run.iterations += 1
        if step == 0 and age == 0:
            return point, steps + 1
        decrease = -0.5 * step * slope
        # Steps that change neither the value nor the gradient's size are rounding.
        idle = idle + 1 if decrease < 1e-15 * (abs(point.value) + scales.objective) else 0
        achieved += decrease
        change = reached.gradient - gradient
        inverse.learn(reached.x - point.x, change)
        if age == 0:
            # A short step met kinks that the matrix could not see. Allow for more next time.
            damping_factor *= 3 if step < 0.2 else 0.1 if step > 0.8 else 1
            damping_factor = min(damping_factor, 30 * tuning.damping)
        point, age = reached, age + 1 if step else np.inf
    return point, goal.most_steps
