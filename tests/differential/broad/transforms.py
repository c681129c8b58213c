"""Expressions that hold whole problems, sets or functions, with Parameters inside.

cvxpy often fails to compile these, and evaluates them by rough solves. So the frozen model has
their closed forms, and an indicator's constraints among its own.
"""

import cvxpy as cp
import numpy as np
from cvxpy.transforms.partial_optimize import partial_optimize

from tests.differential.broad.convex import Convex


def _has_integers(argument):
    return cp.Problem(cp.Minimize(argument[0])).is_mixed_integer()


def _has_no_solver(argument):
    """cvxpy evaluates a partial optimum by a solve, and has none for integers beside a PSD cone."""
    return _has_integers(argument) and any(x.is_psd() or x.is_nsd() for x in argument.variables())


class Transforms(Convex):
    def convex(self, shape, depth=1):
        # cvxpy does not look for complex numbers inside a transform.
        if shape or depth <= 0 or self.complex_unknowns or not self.chance(self.rare_share / 2):
            return super().convex(shape, depth)
        self.is_first_order = False
        return self.choose(
            linear=[self._partial_minimum, self._partial_maximum, self._support],
            smooth=[self._perspective],
        )

    def _partial_minimum(self):
        t, target = cp.Variable(2), self.affine((2,), 0) - self.number(self.normal(2))
        size = self.number(self.positive(), nonneg=True)
        linear = [
            lambda: (
                cp.sum(t),
                [t >= target, t >= size - target],
                cp.maximum(target, size - target),
            ),
            lambda: (cp.norm1(t - target), [cp.abs(t) <= size], cp.pos(cp.abs(target) - size)),
        ]
        smooth = [
            lambda: (
                cp.sum_squares(t) + 2 * size * cp.norm1(target - t),
                [],
                cp.huber(target, size),
            )
        ]
        # cvxpy has no solver with which to evaluate a quadratic over integer variables.
        cost, rows, closed = self.choose(linear, () if _has_integers(target) else smooth)
        if self.frozen or _has_no_solver(target):
            return cp.sum(closed)
        return partial_optimize(cp.Problem(cp.Minimize(cost), rows), opt_vars=[t])

    def _partial_maximum(self):
        t, prices = cp.Variable(2), self.positive(2)
        caps = self.affine((2,), 0), self.number(self.normal(2))
        if self.frozen or _has_no_solver(caps[0]):
            return -prices @ cp.minimum(*caps)
        inner = cp.Problem(cp.Maximize(prices @ t), [t <= cap for cap in caps])
        return -partial_optimize(inner, opt_vars=[t])

    def _support(self):
        # cvxpy refuses Parameters in the set, so they are in the argument alone.
        y, centre, slope = cp.Variable(3), self.normal(3) / 3, self.affine((3,))
        members, closed = self.choose(
            linear=[
                lambda: ([y >= 0, cp.sum(y) == 1, y <= 0.6], cp.dotsort(slope, [0.6, 0.4])),
                lambda: ([cp.abs(y - centre) <= 1], centre @ slope + cp.norm1(slope)),
            ],
            smooth=[lambda: ([cp.norm(y - centre) <= 1], centre @ slope + cp.norm(slope))],
        )
        return closed if self.frozen else cp.suppfunc(y, members)(slope)

    def _perspective(self):
        target = self.affine((2,))
        z, scale = self.variable(self.at_anchor(target)), self.variable(1.0, nonneg=True)
        self.links += [z == target, scale >= 0.3, scale <= 2]
        centre, weight = self.number(self.normal(2)), self.weights()
        moved = z - scale * centre
        function, closed = self.one_of(
            [
                (cp.sum_squares(z - centre), cp.quad_over_lin(moved, scale)),
                (weight * cp.norm1(z - centre) + 1, weight * cp.norm1(moved) + scale),
                (cp.max(z - centre), cp.max(moved)),
            ]
        )
        return closed if self.frozen else cp.perspective(function, scale)

    def indicator(self):
        self.is_first_order = False
        side = self.pick(lambda: self.affine((2,)), lambda: cp.norm1(self.affine((2,))))
        limit = self.number(self.at_anchor(side) + self.one_of([0.05, 0.5]))
        rows = [side <= limit, self.around(np.ones(2)) >= 0]
        if self.frozen:
            self.indicated += rows
            return 0
        return cp.transforms.indicator(rows)
