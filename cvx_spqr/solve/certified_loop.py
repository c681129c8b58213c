"""The certified loop: solve on a working set, judge on all the data, and mend the set."""

from dataclasses import dataclass
from typing import Protocol

import cvxpy as cp
import numpy as np

from cvx_spqr.evidence.iterate import Iterate
from cvx_spqr.exact.progress import Progress
from cvx_spqr.program.functions.linear import Total
from cvx_spqr.runtime.tuning import tuning
from cvx_spqr.sampling.columns import Columns
from cvx_spqr.sampling.working_set import Reduction, WorkingSet
from cvx_spqr.solve.certificate import Certificate

# No exact method reaches a smaller relative error.
_FINEST = 1e-14


@dataclass(frozen=True)
class Trial:
    """An engine's answer on a reduction: its status, `objective` and relative `error` there.

    Without an optimum the iterate, if there is one, lies far along a ray of the primal or dual.
    """

    status: str
    iterate: Iterate | None = None
    objective: float = np.nan
    error: float = np.inf


class Engine(Protocol):
    """An exact method, and the evidence that goes with it."""

    #: How many working sets in a row it may fail on before another route is the better bet.
    most_failures: float

    def load(self, reduction: Reduction, columns: Columns) -> None: ...

    def solve(self, tolerance: float) -> Trial:
        """Solve what was loaded. It may be asked again, for a tighter tolerance."""

    def judge(self, trial: Trial, here: Reduction, certificate: Certificate) -> float:
        """Offer a point and a bound, from a full pass at the trial. Return its relative miss."""


class CertifiedLoop:
    """`run` gives a status, or None if the engine can get no further."""

    def __init__(self, working_set: WorkingSet, engine: Engine, progress: Progress) -> None:
        self._set, self._engine, self._progress = working_set, engine, progress
        self._finest = max(progress.options.eps / 100, _FINEST)
        self._least_miss, self._idle, self._failures = np.inf, 0, 0
        #: Whether the rows left out, and not columns or peaks, kept the last round from gaining.
        self._lacks_rows = False
        self._null_steps = 0
        self._status: str | None = None
        #: The last full pass, from which a re-solve or another route can start.
        self.last: Reduction | None = None

    def run(
        self, first: Reduction, tolerance: float = tuning.rough_tolerance, *, is_near: bool = False
    ) -> str | None:
        """If the start `is_near` the optimum, a solution that overshoots is not followed."""
        self._null_steps = tuning.null_steps * is_near
        self._load(first, tolerance)
        while not self._progress.is_exhausted:
            if self._set.has_too_many_peaks or not self._step():
                return self._status
        return cp.USER_LIMIT

    def _load(self, reduction: Reduction, tolerance: float) -> None:
        self._reduction, self._columns, self._is_loaded = reduction, self._set.columns, False
        is_final = reduction.is_whole and not self._set.screens_columns
        self._tolerance = (
            self._finest if is_final else min(max(tolerance, self._finest), tuning.rough_tolerance)
        )
        if reduction.is_sample and not reduction.bands:
            self._tolerance = tuning.first_sample_tolerance
        self._progress.has_merged |= not reduction.is_whole

    def _step(self) -> bool:
        """Solve once, and prepare the next solve if there is to be one."""
        if not self._is_loaded:
            self._engine.load(self._reduction, self._columns)
            self._is_loaded = True
        trial = self._engine.solve(self._tolerance)
        if self._progress.clock.expired() and not trial.error <= tuning.rough_tolerance:
            return True
        if self._reduction.is_sample:
            return self._after_sample(trial)
        if trial.status != cp.OPTIMAL and not trial.error <= tuning.rough_tolerance:
            return self._after_failure(trial)
        return self._after_solution(trial)

    def _after_sample(self, trial: Trial) -> bool:
        """A sample can be unbounded or infeasible when the whole is not, so any point will do."""
        iterate = trial.iterate or Iterate(self._set.anywhere())
        if self._set.screens_columns:
            self._set.reprice(
                Certificate(self._reduction.program, iterate), self._columns, may_fix=True
            )
        self._load(self._set.after_sample(iterate), tuning.after_sample_tolerance)
        return True

    def _after_failure(self, trial: Trial) -> bool:
        reduction, progress = self._reduction, self._progress
        is_infeasible = trial.status == cp.INFEASIBLE
        is_unbounded = trial.status == cp.UNBOUNDED
        if (is_infeasible and reduction.is_relaxation) or (is_unbounded and reduction.is_whole):
            self._status = trial.status
            progress.record(reduction.rows)
            return False
        ray = trial.iterate if trial.status.startswith(cp.UNBOUNDED) else None
        if trial.iterate and not ray and self._has_freed_columns(trial.iterate):
            progress.log.fall_back("more_columns")
            self._load(reduction, self._tolerance)
            return True
        self._failures += 1
        if reduction.is_whole or self._failures > self._engine.most_failures:
            return False
        progress.log.fall_back("wider_bands")
        wider = self._set.widened(reduction, ray.x if ray else None, must_relax=is_infeasible)
        self._failures -= wider.has_new_peaks  # they only grow, so this cannot go on for ever
        self._load(wider, self._tolerance)
        return True

    def _has_freed_columns(self, diverged: Iterate) -> bool:
        """Duals that run off prove the free columns too few, and price the ones that would help."""
        if self._columns.is_partial:
            here = Certificate(self._reduction.program, diverged)
            self._set.reprice(here, self._columns, may_fix=False, growth=2.0)
        return bool((self._set.columns.free & ~self._columns.free).any())

    def _after_solution(self, trial: Trial) -> bool:
        assert trial.iterate is not None
        working_set, progress = self._set, self._progress
        may_shrink = self._idle < tuning.shrinking_patience
        factor = 2.0 if self._lacks_rows and not may_shrink else 1 / tuning.exact_narrowing
        bands = working_set.resized(self._reduction.bands, factor)
        here = self.last = working_set.around(trial.iterate, bands)
        certificate = Certificate(here.program, here.iterate)
        miss = self._engine.judge(trial, here, certificate)
        progress.record(self._reduction.rows)
        if progress.bounds.closed:
            self._status = cp.OPTIMAL
            return False
        self._failures = 0
        if self._null_steps and not here.has_new_peaks and self._has_overshot(here):
            self._null_steps -= 1
            progress.log.fall_back("wider_bands")
            self._load(working_set.widened(self._reduction, trial.iterate.x, must_relax=False), 0.0)
            return True
        if gain := working_set.reprice(certificate, self._columns, may_fix=may_shrink):
            gain /= abs(certificate.objective) or gain
        self._lacks_rows = (
            miss > max(gain, tuning.good_step * self._least_miss) and not here.has_new_peaks
        )
        miss = max(miss, gain)
        rows_hold = self._reduction.is_whole or miss <= max(2 * trial.error, self._finest)
        columns_hold = not gain or progress.options.eps < trial.error >= miss / 2
        if rows_hold and columns_hold:
            if self._has_tightened(trial):
                return True
            if self._reduction.is_whole or not may_shrink:
                return False
            # The evidence gets one try around a new centre.
            self._idle, self._lacks_rows = tuning.shrinking_patience, True
        else:
            self._idle = (
                0 if may_shrink and miss < tuning.good_step * self._least_miss else self._idle + 1
            )
        self._least_miss = min(miss, self._least_miss)
        self._load(here, tuning.share_of_miss * miss)
        return True

    def _has_overshot(self, here: Reduction) -> bool:
        """Whether many rows crossed a threshold, or the kinks of a sum are now at other rows."""
        for key, band in here.bands.items():
            solved = self._reduction.bands[key]
            is_sum = isinstance(self._set.nodes[key].function, Total)
            if band.half_width > 2 * solved.half_width:
                return True
            if is_sum and band.kept is not None and solved.kept is not None:
                shared = np.isin(band.kept, solved.kept).sum()
                if shared < min(band.kept.size, solved.kept.size) / 2:
                    return True
        return False

    def _has_tightened(self, trial: Trial) -> bool:
        """Ask the engine for more digits on the same working set, if it has any left."""
        is_rough = trial.error > tuning.rough_tolerance**2
        self._tolerance = (
            tuning.rough_tolerance * trial.error
            if is_rough
            else min(tuning.share_of_miss * trial.error, self._finest)
        )
        return trial.status == cp.OPTIMAL and self._tolerance >= _FINEST
