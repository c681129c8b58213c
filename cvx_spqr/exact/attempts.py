"""Exact solves of one cvxpy problem, and the fallbacks for when an answer falls short."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvx_spqr.exact import backends, scaling
from cvx_spqr.exact.compiling import compiled, within_limit
from cvx_spqr.exact.cone_tree import with_tight_links
from cvx_spqr.exact.cones import ConeProgram
from cvx_spqr.exact.idle_cones import without_idle_cones
from cvx_spqr.exact.judging import Answer, Judge
from cvx_spqr.exact.settings import Options
from cvx_spqr.runtime.clock import Clock
from cvx_spqr.runtime.log import Log

_LOOSE = 1e-5
# Constraints that need this much more room, in balanced units, are infeasible.
_INFEASIBLE_SLACK = 1e-6
# Duals that are all below this show an objective in too large a unit.
_CHEAP = 0.03
# How often a solve is repeated in units taken from its own solution.
_REFINEMENTS = 2
# With more entries, SCS can take minutes over its last digits.
_MOST_FOR_SCS = 50_000
# Beside a larger big-M, in balanced units, HiGHS reports bounds that are false.
_MOST_FOR_HIGHS = 1e6


def _without_loose_limits(scaled: scaling.Scaled) -> ConeProgram:
    """Limits far beyond the solution cost a solver its accuracy. The answer is judged with them."""
    program = scaled.program
    loose = program.cones.inequalities(program.b.size) & (
        scaling.row_sizes(program.A) < _LOOSE * program.b
    )
    if not loose.any() or program.integers.size:
        return program
    return replace(program, A=sp.csr_array(sp.diags_array(1.0 * ~loose) @ program.A))


@dataclass(frozen=True)
class _Attempt:
    """The units of one solve, and how many solves led to them.

    Uneven units suit squares that vanish, and hide other variables, so both kinds get a turn.
    `is_even` says which kind its refinements take. After an answer with no bound, one is even.
    """

    scaled: scaling.Scaled
    is_even: bool
    refinements: int = 0
    solver: str | None = None


@dataclass(frozen=True)
class _Optimum:
    """An attempt that reached a primal and dual solution, in its own units."""

    attempt: _Attempt
    x: np.ndarray
    z: np.ndarray
    answer: Answer


class ExactSolve:
    """A minimisation, compiled once.

    `is_refined` once a second solve has confirmed a first.
    """

    def __init__(
        self, problem: cp.Problem, options: Options, clock: Clock, log: Log | None = None
    ) -> None:
        program, self._recover = compiled(problem)
        self._program = with_tight_links(program)
        self._solver = options.exact_solver or backends.default_solver(self._program)
        self._clock, self._log = clock, log or Log()
        self._tolerance = float(np.clip(options.eps / 100, 1e-12, 1e-8))
        self._first = scaling.scaled(self._program)
        if options.exact_solver is None and self._first.largest_switch > _MOST_FOR_HIGHS:
            self._solver = cp.CLARABEL
        self._judge = Judge(self._first, self._recover)
        self.first_unit = min(self._first.unit, self._program.largest_unit)
        self.is_refined, self._refined_unit = False, 0.0
        self.variable_units = self._judge.point(self._first.columns)
        self._has_failed = self._may_switch = options.exact_solver is None

    @classmethod
    def in_time(
        cls, problem: cp.Problem, options: Options, clock: Clock, log: Log | None = None
    ) -> Self | None:
        """A solve that is ready to begin, or None if the time ran out first."""
        roots = [problem.objective.args[0], *problem.constraints]
        return within_limit(lambda: cls(problem, options, clock, log), roots, clock)

    @property
    def has_extreme_units(self) -> bool:
        """Whether a stray constant, such as 1e-17 for zero, may have set the units.

        Ordinary points then look infinitely far away, so other units get their turn.
        """
        return bool(np.abs(np.log10(self._first.columns)).max() > 8)

    @functools.cached_property
    def _centred(self) -> scaling.Scaled:
        return scaling.scaled(
            self._program, scaling.least_squares_point(self._first), even_with=self._first
        )

    def unit(self, lenient: bool) -> float:
        """The size of the objective that the data suggests, with large offsets discounted.

        Data that can be fitted perfectly is all offset, so leniency keeps a share of that.
        """
        first, centred = self.first_unit, self._centred.unit
        return min(max(centred, self._refined_unit, 1e-4 * first) if lenient else centred, first)

    def answers(self) -> Iterator[Answer]:
        """Answers for as long as the caller wants a better one and a fallback is left.

        An optimum is followed by `objective_unit`, `binding_cones` and `refinement`. When those
        lead no further, the solve begins again with `centred_scaling`, then with `no_scaling`, and
        last with a `second_solver`.
        """
        beginnings = [self._second_solver, self._no_scaling, self._centred_scaling]
        attempt: _Attempt | None = _Attempt(self._first, is_even=False)
        while attempt and not self._clock.expired():
            answer, optimum = self._solved(attempt)
            yield answer
            self._has_failed &= answer.status == cp.SOLVER_ERROR
            attempt = None
            if optimum:
                yield from self._objective_unit(optimum)
                yield from self._binding_cones(optimum)
                attempt = self._refinement(optimum)
            if not attempt and beginnings and not self._clock.expired():
                attempt = beginnings.pop()()

    def _call(
        self, program: ConeProgram, tolerance: float, solver: str | None = None
    ) -> backends.Reply:
        return backends.call(solver or self._solver, program, tolerance, self._clock.left())

    def _tolerance_of(self, attempt: _Attempt) -> float:
        return max(self._tolerance / 30**attempt.refinements, 1e-13)

    def _solved(self, attempt: _Attempt) -> tuple[Answer, _Optimum | None]:
        scaled = attempt.scaled
        program = _without_loose_limits(scaled) if scaled is self._first else scaled.program
        reply = self._call(program, self._tolerance_of(attempt), attempt.solver)
        answer = self._judge.answer(scaled, reply)
        is_stuck = answer.status in (cp.SOLVER_ERROR, cp.INFEASIBLE_INACCURATE)
        if is_stuck and not attempt.refinements and self.feasibility.status == cp.INFEASIBLE:
            return self.feasibility, None
        self.is_refined |= attempt.refinements > 0 and answer.status == cp.OPTIMAL
        if answer.status != cp.OPTIMAL or reply.x is None or reply.z is None:
            return answer, None
        return answer, _Optimum(attempt, reply.x, reply.z, answer)

    def _objective_unit(self, optimum: _Optimum) -> Iterator[Answer]:
        """The same solve with the objective in a smaller unit, if all its duals were small."""
        scaled, dearest = optimum.attempt.scaled, np.abs(optimum.z).max(initial=0)
        if scaled.is_balanced and 0 < dearest < _CHEAP and not self._clock.expired():
            self._log.fall_back("objective_unit")
            scaled = scaled.with_unit(max(dearest, 1e-5))
            reply = self._call(
                scaled.program, self._tolerance_of(optimum.attempt), optimum.attempt.solver
            )
            yield self._judge.answer(scaled, reply)

    def _binding_cones(self, optimum: _Optimum) -> Iterator[Answer]:
        """The same point with the bound from its binding cones alone, if there are others."""
        scaled = optimum.attempt.scaled
        if self._clock.expired() or not (
            optimum.attempt.refinements == _REFINEMENTS or scaled is self._first
        ):
            return
        kept, program = without_idle_cones(scaled.program, optimum.z)
        if kept.all():
            return
        self._log.fall_back("binding_cones")
        reply = self._call(program, 1e-13, optimum.attempt.solver)
        if reply.status == cp.OPTIMAL and reply.x is not None and reply.z is not None:
            z = np.zeros(kept.size)
            z[kept] = reply.z
            duals = self._recover(scaled.primal(reply.x), scaled.dual(z))[1]
            bound = self._judge.dual_bound(scaled, reply.x, z)
            yield replace(optimum.answer, duals=duals, bound=bound)

    def _refinement(self, optimum: _Optimum) -> _Attempt | None:
        """Units for the step from a nearly optimal point, from the slacks of its inactive rows."""
        if self._clock.expired():
            return None
        last, cones = optimum.attempt, self._program.cones
        slack = last.scaled.program.b - last.scaled.program.A @ optimum.x
        active = cones.inequalities(slack.size) & (slack < optimum.z)
        active[: cones.zero] = True
        is_even = last.is_even or optimum.answer.bound == -np.inf
        origin = last.scaled.primal(optimum.x)
        scaled = scaling.scaled(self._program, origin, active, self._first if is_even else None)
        self._refined_unit = max(self._refined_unit, scaled.unit)
        if last.refinements == _REFINEMENTS:
            return None
        self._log.fall_back("refinement")
        return _Attempt(scaled, last.is_even, last.refinements + 1, last.solver)

    def _centred_scaling(self) -> _Attempt:
        """Begin again around a least-squares point, which takes up a large offset."""
        self._log.fall_back("centred_scaling")
        return _Attempt(self._centred, is_even=True)

    def _no_scaling(self) -> _Attempt:
        """Begin again in the user's units, in case a stray constant has misled the others."""
        self._log.fall_back("no_scaling")
        return _Attempt(scaling.unscaled(self._program), is_even=True)

    def _second_solver(self) -> _Attempt | None:
        """Begin again with SCS if Clarabel only ever failed, as it can among power cones.

        HiGHS takes a nearly whole number for whole, which a big-M can exploit. Our tree does not.
        """
        if self._program.integers.size and self._solver == cp.HIGHS and self._may_switch:
            self._log.fall_back("second_solver")
            return _Attempt(self._first, is_even=True, solver=cp.CLARABEL)
        is_quick = self._program.A.nnz <= _MOST_FOR_SCS and not self._program.integers.size
        if not (self._has_failed and is_quick and cp.SCS in cp.installed_solvers()):
            return None
        self._log.fall_back("second_solver")
        return _Attempt(self._first, is_even=True, solver=cp.SCS)

    @functools.cached_property
    def feasibility(self) -> Answer:
        """`optimal` if the constraints can be met, `infeasible` if they cannot, or else neither.

        The least slack of a phase-one problem is easier to find than a solver's own proof.
        """
        self._log.fall_back("feasibility")
        verdict = self._feasibility_in(self._centred)
        if verdict.status == cp.INFEASIBLE:
            return verdict
        if self._clock.expired():
            return Answer(cp.USER_LIMIT)
        # Units around one point can make a large slack look like none.
        second = self._feasibility_in(self._first)
        if verdict.status != cp.OPTIMAL:
            return second
        if second.status == cp.INFEASIBLE:
            return Answer(cp.SOLVER_ERROR) if self.has_extreme_units else second
        return verdict

    def _feasibility_in(self, scaled: scaling.Scaled) -> Answer:
        if self._program.integers.size:
            return Answer(self._call(scaled.program.without_objective(), 1e-9).status)
        # The slack has a square, which not every exact solver takes.
        reply = backends.call(cp.CLARABEL, scaled.program.phase_one(), 1e-9, self._clock.left())
        slack = reply.x[-1] if reply.status == cp.OPTIMAL and reply.x is not None else np.nan
        if reply.status == cp.INFEASIBLE or slack > _INFEASIBLE_SLACK:
            return self._judge.without_optimum(scaled, replace(reply, status=cp.INFEASIBLE))
        return Answer(cp.OPTIMAL if slack < _INFEASIBLE_SLACK / 100 else cp.SOLVER_ERROR)
