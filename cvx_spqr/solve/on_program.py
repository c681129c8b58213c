"""The first route of SPQR: the whole model as a program, for our own methods."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvx_spqr.compiler.model import Model
from cvx_spqr.conic.epigraphs import has_epigraph
from cvx_spqr.evidence.iterate import Iterate, Result
from cvx_spqr.exact.judging import Answer
from cvx_spqr.exact.progress import Progress
from cvx_spqr.linalg.bordered import TooCostly
from cvx_spqr.methods.driver import solve_program
from cvx_spqr.methods.loop import State
from cvx_spqr.methods.run import Run
from cvx_spqr.modeling.constants import is_remote
from cvx_spqr.program.graph import Program
from cvx_spqr.program.measures.measure import RiskMeasure
from cvx_spqr.program.tape import Tape
from cvx_spqr.runtime.clock import OutOfTime
from cvx_spqr.runtime.settings import Settings
from cvx_spqr.runtime.tuning import tuning
from cvx_spqr.sampling.columns import Columns
from cvx_spqr.sampling.sizing import EXACT, UNSPLIT, WITHOUT_PEAKS, Sizing
from cvx_spqr.sampling.working_set import Bands, Reduction, WorkingSet
from cvx_spqr.solve.certificate import Certificate
from cvx_spqr.solve.certified_loop import CertifiedLoop
from cvx_spqr.solve.duals import users_duals
from cvx_spqr.solve.exact_methods import ByPivots
from cvx_spqr.solve.program_engine import ProgramEngine


class OnProgram:
    """Keeps the compiled parts of a problem, and the working set of its last solve."""

    def __init__(self) -> None:
        self._model: Model | None = None
        self._last: tuple[Iterate, Bands, Columns] | None = None

    def settle(self, problem: cp.Problem, progress: Progress, *, warm_start: bool) -> str | None:
        try:
            model = self._model = self._model or Model(problem)
            program = model.compile(progress.clock.check)
        except OutOfTime:
            return cp.USER_LIMIT
        except (cp.SolverError, ValueError):
            return None  # a later route takes the model, or says what is wrong with it
        lacking = [node.function for node in program.nodes if not has_epigraph(node.function)]
        if not program.x.size or (lacking and not any(isinstance(f, RiskMeasure) for f in lacking)):
            return None
        progress.setup_time = progress.clock.elapsed()
        last, self._last = self._last if warm_start else None, None
        attempt = _Attempt(
            model, program, progress, is_warm=last is not None, is_remote=is_remote(problem)
        )
        status = attempt.by_duals_alone(last) if lacking else attempt.status(last)
        if status == cp.OPTIMAL and (found := attempt.loop.last):
            self._last = found.iterate, found.bands, attempt.working_set.columns
        elif status is None:
            progress.log.fall_back("general_solver")
        return status


class _Attempt:
    """One solve of a program, from the best start that there is."""

    def __init__(
        self, model: Model, program: Program, progress: Progress, *, is_warm: bool, is_remote: bool
    ) -> None:
        self._model, self._program, self._progress = model, program, progress
        # Pivots read a row faster than a pass can merge it, unless the row must be fetched.
        self._pivots = not is_remote and ByPivots.suits(program, is_near=is_warm)
        sizing = UNSPLIT if self._pivots else EXACT
        if not all(has_epigraph(node.function) for node in program.nodes):
            sizing = replace(sizing, weighted_days=1.0)  # first-order duals refer to peaks
        self._engine = ProgramEngine(model, program, progress)
        self._work_with(sizing)
        self._rows = max(node.input.size for node in self.working_set.program.nodes)
        fewest = max(tuning.tall_rows, tuning.tall_rows_per_column * program.x.size)
        self._is_tall = self._rows >= fewest

    def _work_with(self, sizing: Sizing) -> None:
        rng = np.random.default_rng(self._progress.options.seed)
        self.working_set = WorkingSet(self._program, rng, sizing=sizing)
        self.loop = CertifiedLoop(self.working_set, self._engine, self._progress)

    def status(self, last: tuple[Iterate, Bands, Columns] | None) -> str | None:
        try:
            status = self._exactly(last)
            if status is None and self.working_set.has_too_many_peaks:
                self._progress.log.fall_back("whole_chain")
                self._work_with(WITHOUT_PEAKS)
                status = self._exactly(None)
            return status
        except TooCostly:
            # Where no factorisation is cheap, a ridge term lets first-order duals prove the gap.
            origin = Iterate(self._program.clip(np.zeros(self._program.x.size)))
            if np.mean(Certificate(self._program, origin).curvature_floor > 0) < 0.5:
                return None
            self._progress.log.fall_back("first_order_duals")
            return self.by_duals_alone(last)

    def _exactly(self, last: tuple[Iterate, Bands, Columns] | None) -> str | None:
        working_set, progress, program = self.working_set, self._progress, self._program
        self._engine.is_near = last is not None
        if last is not None and working_set.is_partial:
            iterate, bands, columns = last
            if working_set.screens_columns:
                working_set.columns = columns
            progress.start, iterate = "last_solution", replace(iterate, x=program.clip(iterate.x))
            return self.loop.run(working_set.resumed(iterate, bands, tuning.resolve_drift), 0.0)
        start = Iterate(program.clip(last[0].x if last else np.zeros(program.x.size)))
        eps = max(tuning.first_order_share * progress.options.eps, tuning.least_first_order_eps)
        if starts_first_order := self._starts_first_order():
            result, bands = self._first_order(State(last[0] if last else start), eps)
            if result.status in cp.settings.INF_OR_UNB:
                return self._after_no_optimum(result, bands)
            if max(result.measured.gap, result.measured.violation) <= tuning.useful_error:
                progress.start = "first_order"
                return self._from_near(result, bands, eps)
            progress.log.fall_back("subsample")
        progress.start = "subsample" if working_set.is_partial else last and "last_solution"
        status = self.loop.run(working_set.first(start))
        is_lost = self.loop.last is None and not working_set.has_too_many_peaks
        if status is None and is_lost and not starts_first_order:
            # Exact methods only run off where there is no optimum. First-order steps tell why.
            progress.log.fall_back("first_order_proof")
            result, bands = self._first_order(State(start), eps)
            if result.status in cp.settings.INF_OR_UNB:
                return self._after_no_optimum(result, bands)
        return status

    def _after_no_optimum(self, result: Result, bands: Bands) -> str | None:
        """A conflict that its duals do not prove goes to a general solver, from this point."""
        if result.status != cp.INFEASIBLE or self._engine.proves_conflict(
            self.working_set.resumed(result.iterate, bands, 0.0)
        ):
            return self._without_optimum(result, bands)
        self._progress.hint = self._model.primal(result.iterate.x)
        return None

    def _starts_first_order(self) -> bool:
        working_set, program = self.working_set, self.working_set.program
        has_chain = not all(node.function.is_rowwise for node in program.nodes)
        if self._pivots or has_chain or working_set.screens_columns:
            return False
        measures = [n for n in working_set.nodes.values() if isinstance(n.function, RiskMeasure)]
        if (
            working_set.nodes
            and Tape(program.roots, [program.x]).cost >= tuning.least_for_first_order
        ):
            return not working_set.has_peaks or self._rows >= tuning.days_for_first_order
        # Exact solves on bands are quick only where a threshold tells which rows matter.
        return self._is_tall and not (measures and len(measures) == len(working_set.nodes))

    def _first_order(
        self, start: State, eps: float, patience: int = tuning.first_order_patience
    ) -> tuple[Result, Bands]:
        """It may spend half of the time, while it makes progress."""
        options, left = self._progress.options, self._progress.clock.left()
        limit = None if options.time_limit is None else left / 2
        settings = Settings(eps, time_limit=limit, seed=options.seed)
        run = Run(settings, patience=patience, far_patience=tuning.tall_patience * self._is_tall)
        return solve_program(self._program, start, "SPQR_LBFGS", run)

    def _from_near(self, result: Result, bands: Bands, eps: float) -> str | None:
        """Prove a first-order point that was solved to `eps`, or go on from it exactly."""
        working_set, iterate, self._engine.is_near = self.working_set, result.iterate, True
        here = working_set.resumed(iterate, bands, 0.0 if result.status == cp.OPTIMAL else 1.0)
        certificate = self._offered(here, result)
        if self._progress.bounds.closed:
            self.loop.last = here
            self._progress.has_merged = not here.is_whole
            return cp.OPTIMAL
        if result.status == cp.OPTIMAL and here.is_whole and eps > tuning.least_first_order_eps:
            # An exact solve would read every row, so more digits are the cheaper proof.
            # A semideviation of 20,000 rows takes six times as long without them.
            finer = tuning.least_first_order_eps
            closer, its_bands = self._first_order(State(iterate, bands), finer)
            if closer.status == cp.OPTIMAL:
                return self._from_near(closer, its_bands, finer)
        working_set.reprice(certificate, Columns.every(self._program), may_fix=True)
        return self.loop.run(here, 0.0, is_near=True)

    def _offered(self, here: Reduction, result: Result) -> Certificate:
        certificate = Certificate(here.program, here.iterate)
        self._engine.offer(here, certificate)
        if result.measured.is_least:  # the objective is the rounding of the variables' last digits
            self._engine.offer_sign()
            self._progress.bounds.floor = (
                2 * abs(certificate.objective) / self._progress.options.eps
            )
        if self._progress.bounds.closed:
            self._progress.record(here.rows)
        return certificate

    def _without_optimum(self, result: Result, bands: Bands) -> str:
        """The first-order proof, which was checked against every row."""
        if result.status == cp.INFEASIBLE:
            duals = users_duals(self._model, self._program, result.iterate, bands, 0.0)
            self._progress.proof = Answer(result.status, duals=duals)
        else:
            ray = {} if result.ray is None else self._model.primal(result.ray)
            self._progress.proof = Answer(result.status, duals=self._model.zero_dual(), ray=ray)
        return result.status

    def by_duals_alone(self, last: tuple[Iterate, Bands, Columns] | None) -> str | None:
        """Prove the gap by first-order duals, at ever finer tolerances."""
        progress, origin = self._progress, Iterate(np.zeros(self._program.x.size))
        state = State(*last[:2]) if last else State(origin)
        progress.start = "last_solution" if last else "first_order"
        for share in tuning.duals_shares:
            result, bands = self._first_order(
                state, share * progress.options.eps, tuning.duals_patience
            )
            if result.status in cp.settings.INF_OR_UNB:
                return self._without_optimum(result, bands)
            state = State(result.iterate, bands)
            here = self.loop.last = self.working_set.resumed(result.iterate, bands, 0.0)
            assert result.iterate.scaling is not None
            self._engine.units = result.iterate.scaling.held(result.iterate.x)
            certificate, progress.has_merged = self._offered(here, result), not here.is_whole
            is_zero = abs(certificate.objective) <= progress.options.eps * result.measured.scale
            if is_zero and not progress.bounds.closed:
                progress.bounds.allow_for_zero(certificate.size_of_terms(self._engine.units))
                progress.record(here.rows)
            if progress.bounds.closed:
                return cp.OPTIMAL
        measures = (n.function for n in self._program.nodes if isinstance(n.function, RiskMeasure))
        if all(m.has_small_form or m.width <= tuning.longest_network for m in measures):
            return None
        progress.record(here.rows)
        return cp.OPTIMAL_INACCURATE if progress.bounds.is_roughly_closed(0.0) else cp.USER_LIMIT
