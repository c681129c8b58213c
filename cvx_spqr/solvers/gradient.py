"""Gradient descent with backtracking, on one round's smooth function."""

from cvx_spqr.solvers.descent import Descent
from cvx_spqr.solvers.run import Run
from cvx_spqr.solvers.subproblem import Goal, Point, Subproblem


def minimise(problem: Subproblem, point: Point, goal: Goal, run: Run) -> tuple[Point, int]:
    """Minimise from `point`. Return the last point and the number of steps."""
    descent = Descent(problem, goal, run)
    while not descent.is_finished(point) and (reached := descent.step(point)) is not None:
        point = reached
    return point, descent.steps
