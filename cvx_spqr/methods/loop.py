"""Solving on few rows and columns: start on samples, iterate on a band, and verify by a full pass.

A reduced program has the value and gradient of the whole one at the point where it was built.
An answer is accepted only when it is already optimal for a reduction built at that very answer,
and the bounds and kinks cancel the gradient of every variable that is fixed.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from cvx_spqr.evidence import iterate as it
from cvx_spqr.evidence.iterate import Iterate, Result
from cvx_spqr.evidence.optimality import USABLE, Optimality
from cvx_spqr.evidence.position import Position
from cvx_spqr.evidence.proofs import is_descent_ray
from cvx_spqr.evidence.scaling import initial_scaling
from cvx_spqr.methods.run import Method, Run
from cvx_spqr.program.graph import Program
from cvx_spqr.program.tape import Tape
from cvx_spqr.runtime.tuning import tuning
from cvx_spqr.sampling.lagrangian import Lagrangian
from cvx_spqr.sampling.restricted import Restricted
from cvx_spqr.sampling.sizing import SMOOTHED
from cvx_spqr.sampling.working_set import Bands, Reduction, WorkingSet

# A start with a larger error or more rounding than this would only pass on its wrong scales.
_TOO_FAR, _MOST_NOISE = 30, 1e-6
# Duals that leave a larger gap may belong to other data.
_STALE_GAP = 0.3
# A point that has gone this many radii without reaching an optimum is running off.
_RAN_OFF = 1000
_CHEAP = replace(SMOOTHED, long_rows=6000, long_rows_per_column=20)


@dataclass(frozen=True)
class State:
    """An iterate, and the bands that the duals of its long nodes refer to."""

    iterate: Iterate
    bands: Bands = field(default_factory=dict)


def solve(program: Program, state: State, method: Method, run: Run) -> tuple[Result, Bands]:
    """Solve from a bare point, or from the state that an earlier solve left."""
    working_set = _working_set(program, run)
    working_set.start_from(program.clip(state.iterate.x))
    if not working_set.is_partial:
        run.stage, run.rows = "all", max(node.input.size for node in program.nodes)
        eps = run.settings.eps
        return method(_warm_or_cold(program, state.iterate, eps), run, eps, None), {}
    loop = _Loop(working_set, method, run)
    loop.start(state)
    while (result := loop.step()) is None:
        pass
    return result


def _working_set(program: Program, run: Run) -> WorkingSet:
    working_set = WorkingSet(program, run.rng, sizing=_CHEAP)
    free = np.count_nonzero(working_set.columns.free) / max(program.x.size, 1)
    if free * Tape(program.roots, [program.x]).cost >= tuning.costly_evaluation:
        working_set.size_for(SMOOTHED)
    if not working_set.columns.is_partial:
        # Only kinks at zero, as of a long-only portfolio or a lasso, promise few free variables.
        working_set.free_all_columns()
    return working_set


def _is_near(start: Optimality) -> bool:
    """Whether a start is of use. Far along a flat direction it has lost the objective's digits."""
    return start.error <= _TOO_FAR and start.noise <= _MOST_NOISE * start.scale


def _is_at(kinks: np.ndarray, at: Iterate) -> np.ndarray:
    """Which variables are as near to their kinks as smoothing lets them come."""
    margin = 0.0 if at.scaling is None else tuning.kink_margin * at.scaling.size * at.scaling.unit
    return np.abs(at.x - kinks) <= margin


def _warm_or_cold(program: Program, start: Iterate, eps: float) -> Position:
    here = Position(program, start, eps)
    if start.width and here.measured.gap > _STALE_GAP:
        # A rolling window moves every scenario to another row, away from its dual.
        prices = {key: dual for key, dual in start.duals.items() if key == program.constraints.key}
        fresh = Position(program, replace(start, duals=prices), eps)
        here = min(here, fresh, key=lambda position: position.measured.distance)
    if start.x.any() and not _is_near(here.measured):
        return Position(program, Iterate(np.zeros(program.x.size)), eps)
    return here


def _worth_keeping(result: Result, first: Iterate) -> Iterate:
    """What a solve on a sample, begun at `first`, passes on.

    A sample can be unbounded or infeasible when the whole is not. Its point is still of use,
    unless it ran off: the whole would never come back along a direction in which it is flat.
    """
    found = result.iterate
    if result.status == it.OPTIMAL:
        return found
    if result.ray is not None:
        return Iterate(result.ray)
    assert first.scaling is not None
    if np.max(np.abs(found.x) / first.scaling.radius(first.x), initial=0) > _RAN_OFF:
        return Iterate(first.x)
    return Iterate(found.x, scaling=found.scaling)


@dataclass(frozen=True)
class _Pass:
    """A full pass: its reduction, that on the free columns, and the position on those."""

    reduction: Reduction
    part: Restricted
    here: Position
    #: Whether the position's errors are those of all the columns too.
    is_complete: bool

    def result(self, status: str) -> Result:
        return self.part.lifted(self.here.result(status))


@dataclass(frozen=True)
class _Step:
    """A solve on one working set: where it began, and what the reduced program promised."""

    reduction: Reduction
    before: Result
    result: Result
    tolerance: float

    def shortfall(self, after: Position) -> float:
        """The share of the promised progress that the rows left out have undone."""
        penalties = 2 * np.abs(after.duals[after.program.constraints])
        if not after.scales.has_objective:
            penalties = 1 / after.scales.scale_of(after.program.constraints)
        start, promised, reached = (
            measured.objective + measured.noise + penalties @ measured.excess
            for measured in (self.before.measured, self.result.measured, after.measured)
        )
        slack = self.tolerance * after.measured.scale
        return float((reached - promised) / (max(start - promised, 0) + slack))


class _Loop:
    """Alternates solves on a working set with full passes. `step` gives the answer at the end."""

    def __init__(self, working_set: WorkingSet, method: Method, run: Run) -> None:
        self._set, self._method, self._run = working_set, method, run
        self._eps = run.settings.eps
        self._pass: _Pass
        #: The solve that led to this pass, unless it was taken back.
        self._last: _Step | None = None
        #: The least error of any pass, and how many passes in a row have not halved it.
        self._least_error, self._idle = np.inf, 0

    def start(self, state: State) -> None:
        working_set, start = self._set, state.iterate
        if start.scaling and working_set.nodes.keys() <= state.bands.keys():
            self._count_active(start)
            self._stand_on(
                working_set.resumed(start, state.bands, 1, stratified=True), may_end=True
            )
            if _is_near(self._pass.here.measured):
                return
            self._run.log.fall_back("cold_start")
            start = Iterate(np.zeros(start.x.size))
            working_set.start_from(working_set.program.clip(start.x))
        if not self._is_worth_sampling():
            start = self._solve_roughly(working_set.whole(start), tuning.loosest_tolerance)
            self._stand_on(working_set.resumed(start, {}, tuning.sample_growth, stratified=True))
            return
        reduction, is_first = working_set.first(start), True
        while reduction.is_sample:
            tolerance = min(0.05 * working_set.noise / working_set.share, tuning.loosest_tolerance)
            found = self._solve_roughly(reduction, tolerance)
            # The first columns are random. Bands around their optimum would be of little use.
            for _ in range(
                tuning.column_rounds if is_first and working_set.columns.is_partial else 0
            ):
                found = self._solve_roughly(replace(reduction, iterate=found), tolerance)
            reduction, is_first = working_set.after_sample(found), False
        self._stand_on(reduction)

    def _is_worth_sampling(self) -> bool:
        """A sample of a short node says too little: it makes tight caps infeasible or idle."""
        return any(
            node.input.size
            >= max(_CHEAP.long_rows, tuning.sampled_rows_per_column * self._set.freedom(key))
            for key, node in self._set.nodes.items()
        )

    def _solve_roughly(self, reduction: Reduction, tolerance: float) -> Iterate:
        """A start for the bands, from a sample or from all rows."""
        working_set, run = self._set, self._run
        if run.exhausted and run.iterations:
            return reduction.iterate
        run.stage, run.rows = "sample" if reduction.is_sample else "all", reduction.rows
        part = self._restricted(reduction)
        begin = Position if reduction.iterate.scaling and reduction.is_sample else _warm_or_cold
        here = begin(part.program, part.start, self._eps)
        first = part.lifted(here.result(it.LIMIT)).iterate
        # One round on all the rows ranks them well enough for stratified bands.
        rounds = tuning.sample_rounds if reduction.is_sample or not working_set.nodes else 1
        result = part.lifted(self._method(here, run, tolerance, rounds))
        found = _worth_keeping(result, first)
        if working_set.screens_columns and result.status == it.OPTIMAL:
            found = self._repriced(reduction.program, found)
        elif part.is_partial and result.status != it.LIMIT:
            self._free_all_columns()
        elif result.status == it.LIMIT and rounds == 1:
            found = result.iterate
        self._count_active(found)
        return found

    def _repriced(self, solved: Program, found: Iterate) -> Iterate:
        """Choose columns by the duals of the program that was solved, and fix the others."""
        was = self._set.columns
        self._set.reprice(Lagrangian(solved, found), was, may_fix=True, growth=tuning.column_growth)
        columns = self._set.columns
        # A rough solution has some variables with both a price and a distance from their kink.
        columns = replace(columns, free=columns.free | (was.free & ~_is_at(columns.resting, found)))
        self._set.columns = columns
        return replace(found, x=columns.point(found.x))

    def _restricted(self, reduction: Reduction) -> Restricted:
        program, start = reduction.program, reduction.iterate
        if self._set.columns.is_partial and start.scaling is None:
            scaling = initial_scaling(program, Tape(program.roots, [program.x]))
            start = replace(start, scaling=scaling)
        return Restricted(program, self._set.columns, start)

    def _count_active(self, at: Iterate) -> None:
        """Without prices, guess that most variables near a bound will stay there."""
        working_set, program = self._set, self._set.program
        if working_set.screens_columns:
            return
        inside = np.count_nonzero(~_is_at(program.lower, at) & ~_is_at(program.upper, at))
        active = min(int(1.5 * inside) + 10, at.x.size) if inside else at.x.size
        working_set.columns = replace(working_set.columns, active=active)

    def _stand_on(self, reduction: Reduction, *, may_end: bool = False) -> None:
        """Measure a full pass. If it `may_end` the solve, free every column that wants to move."""
        working_set, run, columns = self._set, self._run, self._set.columns
        if columns.is_partial:
            free = columns.free | (columns.resting != reduction.iterate.x)
            if may_end:
                prices = Lagrangian(reduction.program, reduction.iterate)
                free |= columns.wanting(prices)
                iterate = replace(reduction.iterate, duals=it.save(prices.duals))
                reduction = replace(reduction, iterate=iterate)
            working_set.columns = replace(columns, free=free)
        part = self._restricted(reduction)
        here = Position(part.program, part.start, self._eps)
        if part.is_partial and not here.scales.has_objective:
            # Any duals would do for this part, so they say nothing about the other columns.
            self._free_all_columns()
            self._stand_on(reduction)
            return
        self._pass = _Pass(reduction, part, here, may_end or not part.is_partial)
        run.stage, run.rows = "band" if reduction.bands else "all", reduction.rows
        run.full_passes += 1
        run.record(here.measured, "full pass")

    def _free_all_columns(self) -> None:
        self._run.log.fall_back("all_columns")
        self._set.free_all_columns()

    def step(self) -> tuple[Result, Bands] | None:
        now, last = self._pass, self._last
        error, bands = now.here.measured.error, now.reduction.bands
        if now.is_complete and error <= self._eps:
            return now.result(it.OPTIMAL), bands
        if self._run.exhausted:
            if last and not now.here.improves_on(last.before.measured):
                return last.before, last.reduction.bands
            return now.result(it.LIMIT), bands
        # New peaks are the remedy for what they undid, so the step stands and no band widens.
        is_cut = now.reduction.has_new_peaks
        shortfall = (
            last.shortfall(now.here) if last and not (last.reduction.is_whole or is_cut) else 0.0
        )
        if last and not shortfall <= 1:
            self._take_back(last)
            return None
        has_stalled = last and last.result.status == it.INACCURATE and now.is_complete
        if last and has_stalled and error <= 2 * last.result.measured.error:
            return now.result(it.INACCURATE if error <= USABLE else it.LIMIT), bands
        self._idle = 0 if error < 0.5 * self._least_error or is_cut else self._idle + 1
        self._least_error = min(error, self._least_error)
        tolerance = self._tolerance()
        if tolerance is None:
            return self._method(now.here, self._run, self._eps, None), bands
        before = now.result(it.LIMIT)
        result = now.part.lifted(self._method(now.here, self._run, tolerance, tuning.band_rounds))
        self._last = _Step(now.reduction, before, result, tolerance)
        if result.status == it.INFEASIBLE:
            return self._after_infeasible(result)
        assert result.iterate.scaling is not None
        unit = result.iterate.scaling.unit
        if result.ray is not None and is_descent_ray(self._set.whole_program, result.ray, unit):
            return result, bands
        self._move_to(result, tolerance, shortfall)
        return None

    def _tolerance(self) -> float | None:
        """How well to solve on this working set, or None if it is the whole for good."""
        now, eps = self._pass, self._eps
        error = now.here.measured.error
        # A stratified band is only a step on the way to a narrow one, and needs no accurate solve.
        is_wide = self._idle <= 1 and any(band.stratified for band in now.reduction.bands.values())
        if not now.is_complete or now.reduction.has_new_peaks:
            return max(eps / 2, min(error / 10, tuning.loosest_tolerance))
        if now.reduction.is_whole and not now.part.is_partial:
            # Ties can make a band the whole at first. If they remain, so does the whole.
            return (
                max(eps, min(error / 4, tuning.loosest_tolerance))
                if is_wide and not self._last
                else None
            )
        return (
            max(eps, min(error / 4, 0.03 * self._set.noise, tuning.stratified_tolerance))
            if is_wide
            else eps / 2
        )

    def _move_to(self, result: Result, tolerance: float, shortfall: float) -> None:
        working_set, now, idle, found = self._set, self._pass, self._idle, result.iterate
        factor = (
            tuning.widening if idle >= 2 else 1 if shortfall > 0.1 or idle else 1 / tuning.narrowing
        )
        # Fixing a variable moves the point, which a solve near its end cannot afford.
        may_fix = working_set.screens_columns and tolerance > self._eps and idle < 3
        if may_fix and shortfall < 0.5:
            factor = min(factor, 1)  # it is the columns that hold progress back
        if may_fix and result.status == it.OPTIMAL:
            found = self._repriced(now.reduction.program, found)
        self._count_active(found)
        bands = working_set.resized(now.reduction.bands, factor, keeps_strata=True)
        if may_fix and tolerance > tuning.stratified_tolerance / 2:
            # New columns carry many rows across, so the strata stay while the error is large.
            bands = {key: replace(band, stratified=True) for key, band in bands.items()}
        self._stand_on(working_set.around(found, bands), may_end=not may_fix)

    def _take_back(self, last: _Step) -> None:
        """Return to where a step began, with wider bands that keep the rows that crossed."""
        self._run.log.fall_back("wider_bands")
        crossed = self._pass.reduction.bands
        bands = {
            key: replace(
                band,
                half_width=tuning.widening * band.half_width,
                pinned=crossed[key].pinned,
                has_failed=True,
            )
            for key, band in last.reduction.bands.items()
        }
        self._restart(last.reduction.iterate, bands)

    def _after_infeasible(self, result: Result) -> tuple[Result, Bands] | None:
        """Only a relaxation on all the columns proves that the whole is infeasible."""
        reduction = self._pass.reduction
        bands = reduction.bands
        if self._pass.part.is_partial:
            self._free_all_columns()
        elif reduction.is_relaxation:
            return result, bands
        else:
            self._run.log.fall_back("relaxing_bands")
            bands = {key: replace(band, must_relax=True) for key, band in bands.items()}
        self._restart(reduction.iterate, bands)
        return None

    def _restart(self, iterate: Iterate, bands: Bands) -> None:
        self._last = None
        self._stand_on(self._set.around(iterate, bands), may_end=self._pass.is_complete)
