"""Our own exact methods as the certified loop's engine, judged by a certificate."""

import cvxpy as cp
import numpy as np

from cvx_spqr import remote
from cvx_spqr.compiler.model import Model
from cvx_spqr.evidence.box import implied_box
from cvx_spqr.evidence.iterate import Iterate, save
from cvx_spqr.exact.evaluation import Evaluation
from cvx_spqr.exact.progress import Progress
from cvx_spqr.modeling.trees import Point
from cvx_spqr.program.graph import Program
from cvx_spqr.sampling.columns import Columns
from cvx_spqr.sampling.working_set import Reduction
from cvx_spqr.solve.certificate import Certificate
from cvx_spqr.solve.certified_loop import Trial
from cvx_spqr.solve.duals import duals_of_sign, users_duals
from cvx_spqr.solve.exact_methods import ByInteriorPoints, ByPivots, ExactMethod

# An objective of zero is measured in this share of its terms, since they may be all offset.
_ROUNDING_SHARE = 1e-4


class ProgramEngine:
    """Solves the reductions of a model's program. `is_near` if they start near an optimum."""

    most_failures: float = 2

    def __init__(self, model: Model, program: Program, progress: Progress) -> None:
        self._model, self._program, self._progress = model, program, progress
        self._box = implied_box(program)
        #: A size for each variable, by which a violation near zero is judged.
        self.units = np.zeros(program.x.size)
        self._method: ExactMethod | None = None
        self.is_near, self._may_pivot = False, True

    def load(self, reduction: Reduction, columns: Columns) -> None:
        self._reduction, self._columns, self._method = reduction, columns, None

    def solve(self, tolerance: float) -> Trial:
        """Pivot if that suits. If pivots fail or prove too little, interior points take over."""
        program, x = self._reduction.program, self._reduction.iterate.x
        if (
            self._method is None
            and self._may_pivot
            and ByPivots.suits(program, is_near=self.is_near)
        ):
            trial = self._solved(ByPivots(program, x), tolerance)
            if trial.status == cp.OPTIMAL or self._progress.clock.expired():
                return trial
        method = self._method
        if isinstance(method, ByPivots):
            self._progress.log.fall_back("interior_point")
            method, self._may_pivot = None, False
            tolerance = max(tolerance, self._progress.options.eps / 100)
        return self._solved(method or ByInteriorPoints(program, x, self._columns), tolerance)

    def _solved(self, method: ExactMethod, tolerance: float) -> Trial:
        self._method = method
        trial = method.solve(tolerance, self._progress.clock.expired)
        if trial.iterate is not None:
            self.units = method.units
        return trial

    def judge(self, trial: Trial, here: Reduction, certificate: Certificate) -> float:
        assert trial.iterate is not None and self._method is not None
        bounds, eps, own = self._progress.bounds, self._progress.options.eps, self._reduction
        is_zero = abs(trial.objective) <= 10 * self._method.uncertainty
        violation = self.offer(here, certificate)
        if (
            not bounds.closed
            and (is_zero or trial.error <= eps)
            and own.is_relaxation
            and not (own.is_whole and here.is_whole)
        ):
            # Rows that tie may have left the new bands, and taken their duals with them.
            self._offer_bound(own, Certificate(own.program, trial.iterate))
        if is_zero and not bounds.closed:
            bounds.allow_for_zero(_ROUNDING_SHARE * certificate.size_of_terms(self.units))
            if bounds.floor:
                self.offer_sign()
        return max(abs(certificate.merit - trial.objective) / self._method.size, violation)

    def offer(self, here: Reduction, certificate: Certificate) -> float:
        """Offer the point and the bound of a certificate, and return the point's violation."""
        violation = certificate.violation(1e-3 * self.units, self._progress.options.eps)
        objective, price = certificate.objective, certificate.merit - certificate.objective
        if not np.isfinite(certificate.merit):
            objective, price = np.inf, 0.0
        point, bounds = self._model.primal(certificate.x), self._progress.bounds
        if self._program.objective.input.terms:
            bounds.offer_point(Evaluation(point, objective, violation, {}, price))
            self._offer_bound(here, certificate)
        else:  # any feasible point is optimal, and nothing has a price
            bounds.offer_point(Evaluation(point, objective, violation, {}))
            bounds.offer_bound(certificate.objective, self._model.zero_dual(), is_rigorous=True)
        return violation

    def proves_conflict(self, here: Reduction) -> bool:
        """Whether the constraints, weighted by these duals, exceed their tolerance everywhere."""
        proof = Certificate(here.program.without_objective(), here.iterate)
        prices = np.abs(proof.duals[proof.program.constraints])
        tolerance = self._progress.options.eps * float(prices @ proof.spreads(np.abs(proof.x)))
        return proof.lower_bound(self._box, rigorous=True) > tolerance

    def offer_sign(self) -> None:
        """An objective that is never negative has a bound of zero, with no price on anything."""
        if self._program.is_nonnegative:
            self._progress.bounds.offer_bound(0.0, duals_of_sign(self._model), is_rigorous=True)

    def _offer_bound(self, here: Reduction, certificate: Certificate) -> None:
        """The rigorous bound and, if that falls short where the Lagrangian does not, the other."""
        progress, spare = self._progress, abs(certificate.merit - certificate.value)
        may_close = not progress.options.eps < spare / (abs(certificate.merit) or np.inf) < 0.1
        for rigorous in (True, False) if may_close else (True,):
            if not rigorous and (faint := certificate.faint_columns).any():
                certificate = self._without_rounding(here, certificate, faint)
            bound = certificate.lower_bound(self._box, rigorous=rigorous)
            if bound > progress.bounds.lower:
                progress.bounds.offer_bound(
                    bound, self._duals(here, certificate), is_rigorous=rigorous
                )
            if progress.bounds.closed:
                return

    def _without_rounding(
        self, here: Reduction, certificate: Certificate, faint: np.ndarray
    ) -> Certificate:
        """A slope that is all rounding comes from idle multipliers, or from rows that cancelled."""
        cleaned = certificate.without_prices_on(faint)
        if not cleaned.faint_columns.any():
            return cleaned
        if not (here.is_whole or remote.is_in_use()):
            duals = {key: dual for key, dual in here.iterate.duals.items() if key not in here.bands}
            certificate.count_terms_of(self._program, duals)
        return certificate

    def _duals(self, here: Reduction, certificate: Certificate) -> Point:
        at = Iterate(certificate.x, save(certificate.duals))
        return users_duals(self._model, self._program, at, here.bands)
