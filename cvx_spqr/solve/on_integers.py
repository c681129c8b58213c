"""The route of SPQR for integer variables: the continuous optimum, and a search around it."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvx_spqr.compiler.model import Model
from cvx_spqr.evidence.iterate import Iterate
from cvx_spqr.exact.cones import ConeProgram, Cones
from cvx_spqr.exact.evaluation import Evaluation
from cvx_spqr.exact.progress import Progress
from cvx_spqr.exact.scaling import scaled
from cvx_spqr.integer.dual_simplex import has_compiled_kernels, load_kernels
from cvx_spqr.integer.lifting import Curve, Lifting
from cvx_spqr.integer.linear_form import LinearForm
from cvx_spqr.integer.perspective import Perspective, strengthened
from cvx_spqr.integer.relaxation import Lifted
from cvx_spqr.integer.rounding import Box, Indicators, Propagator
from cvx_spqr.integer.search import Search
from cvx_spqr.modeling.hooks.solvers import Solve
from cvx_spqr.modeling.outcome import Outcome
from cvx_spqr.presolve.chain import presolve
from cvx_spqr.program.graph import Program
from cvx_spqr.runtime.clock import OutOfTime
from cvx_spqr.runtime.threads import interruptibly
from cvx_spqr.runtime.tuning import tuning
from cvx_spqr.solve.certificate import Certificate
from cvx_spqr.solve.continuous import Continuous

# How many hinges of each sum have a say in the units.
_SHOWN_HINGES = 20
# A continuous solve leaves the rest of the time for making something of its point.
_CONTINUOUS_SHARE = 0.7


class OnIntegers:
    """Keeps the continuous twin of a problem, for `solve`, and the last values of its integers."""

    def __init__(self, solve: Solve) -> None:
        self._solve = solve
        self._twin: tuple[Continuous, Model] | None = None
        self._last: np.ndarray | None = None

    def settle(self, problem: cp.Problem, progress: Progress, *, warm_start: bool) -> str | None:
        try:
            if self._twin is None:
                twin = Continuous(problem)
                self._twin = twin, Model(twin.problem, merges_levels=False)
            twin, model = self._twin
            program = model.compile(progress.clock.check)
        except OutOfTime:
            return cp.USER_LIMIT
        except (cp.SolverError, ValueError):
            return None  # a later route takes the model, or says what is wrong with it
        attempt = _Attempt(self._solve, twin, model, program, progress)
        status = attempt.status(self._last if warm_start else None, warm_start)
        self._last = None if attempt.best is None else attempt.best[attempt.integers]
        if status is None and not progress.clock.expired():
            progress.log.fall_back("whole_integer_programs")
        return status


@dataclass(frozen=True)
class _Links:
    """Holds a point with whole integers to what they switch."""

    lifting: Lifting
    indicators: Indicators
    propagator: Propagator
    box: Box
    integers: np.ndarray
    least_sizes: np.ndarray

    def shut(self, v: np.ndarray) -> np.ndarray:
        """The point with exact zeros where it is switched off, so that `w > 0` counts rightly."""
        low, high = self.box[0].copy(), self.box[1].copy()
        low[self.integers] = high[self.integers] = v[self.integers]
        if (box := self.propagator.tightened(low, high, rounds=2)) is None:
            return v
        return np.where(((box[0] == 0) & (box[1] == 0))[: v.size], 0.0, v)

    def leak(self, x: np.ndarray) -> float:
        return self.indicators.leak(self.lifting.lifted(x), self.least_sizes)


class _Attempt:
    """One solve. It judges each point of the search on the program itself, and keeps the `best`."""

    def __init__(
        self, solve: Solve, twin: Continuous, model: Model, program: Program, progress: Progress
    ) -> None:
        self._solve, self._twin, self._progress = solve, twin.problem, progress
        self._model, self._program = model, program
        self._rows = max(node.input.size for node in program.nodes)
        self._least_sizes, self._unit = np.zeros(program.x.size), 0.0
        self.integers, self.cutoff = twin.columns(model.variables), np.inf
        self.best: np.ndarray | None = None
        self._links: _Links | None = None

    def status(self, last: np.ndarray | None, warm_start: bool) -> str | None:
        progress, lifting = self._progress, Lifting(self._program)
        if lifting.size > tuning.lifted_columns or not self.integers.size:
            return None
        progress.setup_time = progress.clock.elapsed()
        root = self._continuous(self._twin, warm_start)
        if not root.primal and root.status != cp.USER_LIMIT:
            return cp.INFEASIBLE if root.status == cp.INFEASIBLE else None
        side = "lower_bound" if progress.sense > 0 else "upper_bound"
        progress.bounds.offer_bound(progress.sense * root.extra_stats[side], {})
        if (prepared := self._prepared(lifting, self._vector(root))) is None:
            return None
        progress.start, progress.has_merged = "tree", True
        search = Search(*prepared, self, progress.clock)
        roundings = search.roundings(last)
        if not self._has_kernels(roundings):
            return cp.OPTIMAL if progress.bounds.closed else cp.USER_LIMIT
        for box in roundings:
            search.complete(box)
        if not progress.bounds.closed:
            search.search_nearby(lambda: self.best)
            # With few scenarios, the cuts and heuristics of HiGHS repay its larger programs.
            has_rival = not lifting.curves and self._rows < tuning.rows_for_own_tree
            lower = search.search_all(
                lambda nodes: nodes >= tuning.tree_solves and (has_rival or self.best is None)
            )
            if lower == np.inf and self.best is None:
                return cp.INFEASIBLE
            progress.bounds.offer_bound(min(lower, progress.bounds.upper), {})
            progress.record(self._rows)
        progress.log.line(f"tree: {search.nodes:,} nodes")
        return cp.OPTIMAL if progress.bounds.closed else None

    def offer(self, v: np.ndarray) -> float:
        program, bounds, eps = self._program, self._progress.bounds, self._progress.options.eps
        x = (self._links.shut(v) if self._links else v)[: program.x.size] + 0.0
        here = Certificate(program, Iterate(x))
        violation = here.violation(self._least_sizes, eps)
        if not (violation <= eps and np.isfinite(here.objective)):
            return np.inf
        if here.objective < bounds.upper:
            if self._links and self._links.leak(x) > eps:
                return np.inf
            self.best = x
            bounds.offer_point(Evaluation(self._model.primal(x), here.objective, violation, {}))
            bounds.allow_for_zero(self._unit)
            self.cutoff = bounds.upper - eps / 2 * max(abs(bounds.upper), bounds.floor)
            self._progress.record(self._rows)
        return here.objective

    def _continuous(self, problem: cp.Problem, warm_start: bool) -> Outcome:
        options, chain = self._progress.options, presolve(problem, has_remote_data=False)
        seconds = max(_CONTINUOUS_SHARE * self._progress.clock.left(), 1e-6)
        limit = None if options.time_limit is None else seconds
        found = self._solve(
            problem if chain.problem is None else chain.problem,
            warm_start=warm_start,
            verbose=False,
            options={"eps": options.eps, "seed": options.seed, "time_limit": limit},
        )
        return chain.invert(found)

    def _vector(self, found: Outcome) -> np.ndarray:
        """A solve's point or, if it had no time for one, the origin."""
        primal = found.primal or {}
        parts = [np.ravel(primal.get(v.id, np.zeros(v.shape))) for v in self._model.variables]
        return self._program.clip(np.concatenate(parts))

    def _prepared(self, lifting: Lifting, x: np.ndarray) -> tuple[Lifted, Box] | None:
        """The model for a search around a point, and a box that holds all feasible points."""
        form, centre, integers = lifting.form, lifting.lifted(x), self.integers
        propagator = Propagator(form, np.isin(np.arange(lifting.size), integers))
        box = propagator.tightened(*np.outer([-1, 1], np.full(lifting.size, np.inf)))
        if box is None or not np.isfinite(centre).all():
            return None
        form = Indicators(form, box, integers).with_tight_links(propagator)
        # A term is measured from its value here, which takes up any offset of the losses.
        origin = np.where(np.arange(lifting.size) < x.size, 0.0, centre)
        indicators, clock = Indicators(form, box, integers), self._progress.clock
        units, self._unit = _units(lifting, indicators.switched_on(), integers, x, origin)
        # The huge cost of a switch that is off must not make every objective look like zero.
        sizes = units[: x.size] * ~np.isin(np.arange(x.size), integers)
        terms = Certificate(self._program, Iterate(x)).size_of_terms(sizes)
        self._unit = min(self._unit, terms or np.inf)
        self._least_sizes = 1e-2 * units[: x.size]
        self._links = _Links(lifting, indicators, propagator, box, integers, 1e-2 * units)
        curves: list[Curve | Perspective] = [*lifting.curves]
        if lifting.size <= tuning.tree_width:
            curves = strengthened(
                lifting.curves, propagator, box, integers, indicators.on, clock.expired
            )
        eps = self._progress.options.eps
        return Lifted(lifting, form, curves, integers, indicators, centre, origin, units, eps), box

    def _has_kernels(self, roundings: list[Box]) -> bool:
        """Load the search's kernels in time, or else leave a point that needed none of them.

        After installing they are compiled first, which can outlast a time limit.
        """
        clock, size = self._progress.clock, self._program.x.size
        if clock.left() > tuning.compiling_seconds or has_compiled_kernels():
            return True
        for low, high in roundings[:1]:
            fixed = np.flatnonzero((low == high)[:size])
            x = cp.hstack([cp.vec(variable, order="C") for variable in self._model.variables])
            problem = cp.Problem(
                self._twin.objective, [*self._twin.constraints, x[fixed] == low[fixed]]
            )
            if (found := self._continuous(problem, warm_start=False)).primal:
                self.offer(np.clip(self._vector(found), low[:size], high[:size]))
        return not clock.expired() and bool(interruptibly(lambda _: load_kernels(), clock.left()))


def _units(
    lifting: Lifting, form: LinearForm, integers: np.ndarray, x: np.ndarray, origin: np.ndarray
) -> tuple[np.ndarray, float]:
    """A size for each column and for the objective, from the rows and a few tangents and hinges."""
    nearby = x + (np.abs(x) + np.abs(x).mean()) * np.random.default_rng(0).random(x.size) / 2
    parts = [(form.matrix, form.limits), lifting.tangents(x), lifting.tangents(nearby)]
    for hinges in form.sums:
        shown = slice(0, None, hinges.limits.size // _SHOWN_HINGES + 1)
        rows = np.zeros((hinges.limits[shown].size, lifting.size))
        rows[:, hinges.columns] = hinges.matrix[shown]
        parts.append((rows, hinges.limits[shown]))
    matrix = sp.vstack([sp.csr_array(rows) for rows, _ in parts], format="csr")
    limits = np.concatenate([limits for _, limits in parts]) - matrix @ origin
    cones, square = Cones(0, limits.size, [], [], 0, []), sp.csr_array((lifting.size,) * 2)
    program = ConeProgram(square, form.cost, 0.0, matrix, limits, cones, integers, integers[:0])
    found = scaled(program)
    return found.columns, min(found.unit, program.largest_unit)
