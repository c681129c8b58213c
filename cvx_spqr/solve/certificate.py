"""Bounds on a program's optimum from any point and any valid duals, however they were found.

The duals turn each nonsmooth function into an affine minorant, and so give a convex Lagrangian
that is below the objective wherever the constraints hold. The optimum is at least its value at
the point, less what its gradient could gain on the way to the optimum.
"""

from functools import cached_property

import numpy as np

from cvx_spqr.evidence.box import Box
from cvx_spqr.evidence.iterate import Iterate, SavedDuals, save
from cvx_spqr.evidence.scales import Scales
from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.powers import Power
from cvx_spqr.program.graph import Program
from cvx_spqr.remote import local
from cvx_spqr.sampling.kinks import lone_rows
from cvx_spqr.sampling.lagrangian import Lagrangian

# A slope this far below the terms that it sums is taken for the error of a solve.
_CANCELLED = 1e-7
_ROUNDING = 1e-15


class Certificate(Lagrangian):
    """What a point and its duals prove of a program.

    The program may be a reduction that has the value and gradient of the whole at that point.
    """

    def __init__(self, program: Program, iterate: Iterate) -> None:
        super().__init__(program, iterate)
        self.objective = float(self.true.outputs[program.objective][0])
        #: Each constraint's left side less its right, and by how much it is missed.
        self.sides = self.true.inputs[program.constraints]
        self.excess = program.cone.violation(self.sides)
        #: The objective, plus what the multipliers say that mending the violations would cost.
        self.merit = self.objective + float(np.abs(self.duals[program.constraints]) @ self.excess)

    @cached_property
    def _direct_sizes(self) -> np.ndarray:
        """For each constraint, the size of its terms that are plain multiples of variables."""
        z = self.program.constraints.input
        op = z.terms.get(self.program.x)
        return np.zeros(z.size) if op is None else ops.apply(abs(local(op)), np.abs(self.x))

    def spreads(self, sizes: np.ndarray) -> np.ndarray:
        """How far each constraint moves when the variables move by these sizes."""
        return Scales(self.program, self.tape, self.true, sizes).spreads[self.program.constraints]

    def size_of_terms(self, least_sizes: np.ndarray) -> float:
        """The size of what the variables add to the Lagrangian, before any of it cancels."""
        terms = self.term_sizes * np.maximum(np.abs(self.x), least_sizes)
        return float(np.sum(terms, where=terms < np.inf))

    def violation(self, least_sizes: np.ndarray, enough: float) -> float:
        """The worst miss of a constraint, relative to its variable terms, whatever their offset.

        Variables count for at least `least_sizes`. A result below `enough` may be too large.
        """
        missed, stated = self.excess != 0, self.program.sizes
        # A variable that its bounds fix is an offset, and counts only for its rounding.
        is_offset = (self.program.lower == self.program.upper) & (self.x != 0)
        worst = (self.excess[missed] / self._direct_sizes[missed]).max(initial=0.0)
        if not worst <= enough or (worst and is_offset.any()):
            sizes = np.abs(self.x) * np.where(is_offset, min(10 * _ROUNDING / enough, 1.0), 1.0)
            guessed = np.where(is_offset, 0.0, least_sizes)
            spreads = self.spreads(np.maximum(sizes, guessed))
            if guessed.max(initial=0.0) > 1:
                # One huge constant can inflate every guess, so they yield to a stated limit.
                most = np.maximum(stated, self.spreads(np.maximum(sizes, np.minimum(guessed, 1.0))))
                spreads = np.where(stated > 0, np.minimum(spreads, most), spreads)
            worst = (self.excess[missed] / spreads[missed]).max()
        return float(worst) if worst < np.inf else np.inf

    @cached_property
    def curvature_floor(self) -> np.ndarray:
        """What squares of single variables, as in a ridge term, add to the curvature anywhere."""
        floor, x = np.zeros(self.x.size), self.program.x
        for node in self.tape.nodes:
            is_square = isinstance(node.function, Power) and node.function.is_quadratic
            if is_square and x in node.input.terms and node in self.adjoints:
                _, rows, columns, factors, _ = lone_rows(node, x)
                floor += np.bincount(columns, 2 * self.adjoints[node][rows] * factors**2, x.size)
        return np.maximum(floor, 0)

    @property
    def faint_columns(self) -> np.ndarray:
        """Where a slope has not cancelled, yet all its terms look like rounding beside others'."""
        terms = self.term_sizes
        is_faint = terms < _CANCELLED * np.max(terms, initial=0.0, where=terms < np.inf)
        is_faint |= terms * np.abs(self.x) < _CANCELLED * abs(self.objective) * (self.x != 0)
        return is_faint & (np.abs(self.gradient) > _CANCELLED * terms) & self._is_inside

    @property
    def _is_inside(self) -> np.ndarray:
        """The variables that no bound stops from following their slope."""
        return np.isinf(np.where(self.gradient > 0, self.program.lower, self.program.upper))

    def without_prices_on(self, columns: np.ndarray) -> "Certificate":
        """The same point, with no multiplier on the constraints that read these variables.

        One that only defines a variable has a multiplier of zero, which a solve leaves as rounding.
        """
        program = self.program
        op = program.constraints.input.terms.get(
            program.x, np.zeros((program.sizes.size, columns.size))
        )
        prices = self.duals[program.constraints] * (ops.apply(abs(local(op)), 1.0 * columns) == 0)
        return Certificate(
            program, Iterate(self.x, save(self.duals | {program.constraints: prices}))
        )

    def count_terms_of(self, whole: Program, duals: SavedDuals) -> None:
        """Measure slopes against the terms of all the rows, which takes a few passes."""
        unmerged = Lagrangian(whole, Iterate(self.x, duals, width=1.0))
        self.term_sizes = np.maximum(self.term_sizes, unmerged.term_sizes)

    def lower_bound(self, box: Box, *, rigorous: bool) -> float:
        """A bound from the distance to the box, which holds all feasible points.

        Unless it must be `rigorous`, a slope whose terms have all but cancelled is followed only
        as far as the variable's size, or as those terms need to double the objective.
        """
        gradient, value, shift = self.gradient, self.value, 0.0
        if rigorous and box.budget is not None and box.is_finite:
            shift = self._best_shift(box)
            gradient, value = (
                gradient + shift * box.budget,
                value + shift * float(self.sides[box.budget_row]),
            )
        moved = gradient != 0
        slope = np.abs(gradient[moved])
        room = np.where(gradient > 0, self.x - box.lower, box.upper - self.x)[moved]
        if not rigorous:
            terms = self.term_sizes[moved]
            radius = np.maximum(np.abs(self.x[moved]), abs(self.objective) / terms)
            room = np.where(
                (slope <= _CANCELLED * terms) & (terms < np.inf), np.minimum(room, radius), room
            )
        gains = np.minimum(
            slope * np.maximum(room, 0), slope * slope / (2 * self.curvature_floor[moved])
        )
        rounding = np.abs(self.duals[self.program.constraints]) @ self._direct_sizes
        if shift:
            rounding += abs(shift) * self._direct_sizes[box.budget_row]
        bound = value - float(gains.sum() + _ROUNDING * rounding)
        return bound if np.isfinite(bound) else -np.inf

    def _best_shift(self, box: Box) -> float:
        """The change in the budget's multiplier that leaves the gradient least to gain in the box.

        On a simplex, the slopes then count for a unit of weight in all, and not for one each.
        """
        assert box.budget is not None
        used = box.budget != 0
        factors, x, lower, upper = (
            part[used] for part in (box.budget, self.x, box.lower, box.upper)
        )
        turns = -self.gradient[used] / factors
        order = np.argsort(turns)
        rise = self.sides[box.budget_row] + factors @ (np.where(factors > 0, upper, lower) - x)
        falls = np.cumsum((np.abs(factors) * (upper - lower))[order])
        return float(turns[order[min(np.searchsorted(falls, rise), order.size - 1)]])

    def gain_over(self, model: "Certificate") -> float:
        """What to add to a bound on a `model` of this program, solved at the same point and duals.

        The two Lagrangians must have the same gradient, up to the error of a solve.
        """
        difference = np.abs(self.gradient - model.gradient)
        if not (difference <= _CANCELLED * self.term_sizes).all():
            return -np.inf
        return self.value - model.value - float(difference @ np.abs(self.x))
