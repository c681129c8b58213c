"""A general exact solver as the certified loop's engine, on a master and reduced terms."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvx_spqr.conic.translation import Translation
from cvx_spqr.evidence.iterate import Iterate, save
from cvx_spqr.exact import as_written
from cvx_spqr.exact.evaluation import PrimalEvaluator
from cvx_spqr.exact.master import MasterProblem
from cvx_spqr.exact.progress import Progress
from cvx_spqr.modeling.trees import Point
from cvx_spqr.program.graph import Program
from cvx_spqr.sampling.columns import Columns
from cvx_spqr.sampling.working_set import Reduction
from cvx_spqr.solve.certificate import Certificate
from cvx_spqr.solve.certified_loop import Trial
from cvx_spqr.solve.cuts import Tangents
from cvx_spqr.solve.duals import users_duals
from cvx_spqr.solve.restating import Restatement
from cvx_spqr.solve.terms import ScenarioTerms

# A sample only shows where to look.
_SAMPLE_EPS = 1e-4


class MasterEvaluator:
    """Offers the points of a master, with each term's variable at that term's true value."""

    def __init__(self, terms: ScenarioTerms, master: cp.Problem, progress: Progress) -> None:
        self._terms, self._progress = terms, progress
        self._columns, self._signs = terms.value_columns, terms.link_signs
        self.evaluator = PrimalEvaluator(MasterProblem(master))

    def completed(self, point: Point) -> Point:
        """The point within its variables' attributes, and the terms' inputs there."""
        return self._terms.with_inputs(point | self.evaluator.admissible(point))

    def offer(
        self, point: Point, duals: Point, here: Certificate, residual: float, price: float
    ) -> tuple[float, float]:
        """The merit and violation of a point, from a certificate of the terms at its inputs."""
        model, links = self._terms.model, self._columns.size
        x, sizes = here.x.copy(), np.abs(here.x)
        x[self._columns] += self._signs * here.sides[:links]
        sizes[self._columns] = 0.0
        spreads = here.spreads(sizes)
        # A term is measured by what its inputs can do to it, whatever its offset.
        rulers = np.full(x.size, np.nan)
        rulers[self._columns] = spreads[:links]
        self.evaluator.rulers = {
            k: r for k, r in model.primal(rulers).items() if not np.isnan(r).any()
        }
        evaluation = self.evaluator(point | model.primal(x), duals)
        outside = np.max(here.excess[links:] / spreads[links:], initial=residual)
        outside = outside if outside < np.inf else np.inf
        evaluation = self.evaluator.with_cones(evaluation, outside, price)
        self._progress.bounds.offer_point(evaluation)
        return evaluation.merit, evaluation.violation


class ExactEngine:
    """Solves the master together with a reduction of its terms, as one cvxpy problem."""

    most_failures = np.inf

    def __init__(
        self, terms: ScenarioTerms, master: cp.Problem, program: Program, progress: Progress
    ) -> None:
        self._terms, self._master, self._program, self._progress = terms, master, program, progress
        self._x = terms.stacked
        self._evaluate = MasterEvaluator(terms, master, progress)
        # A band says little of other integer points, so each point that was tried leaves a cut.
        self._cuts: list[cp.Constraint] | None = [] if as_written.has_integers(master) else None

    def load(self, reduction: Reduction, columns: Columns) -> None:
        self._reduction, x = reduction, reduction.iterate.x
        self._translation = Translation(reduction.program, x, np.ones(x.size, bool))
        self._rows = Restatement(self._translation.form, self._x)
        constraints = self._master.constraints + self._rows.constraints + (self._cuts or [])
        self._relaxation = cp.Problem(self._master.objective, constraints)
        self._eps = _SAMPLE_EPS if reduction.is_sample else self._progress.options.eps / 3

    def solve(self, tolerance: float) -> Trial:
        outer = self._progress
        inner = self._inner = outer.quiet(self._eps)
        status = as_written.settle(self._relaxation, inner)
        outer.log.fallbacks += inner.log.fallbacks
        self._eps /= 10
        if status in cp.settings.INF_OR_UNB:
            return self._without_optimum(status)
        best = inner.bounds.best
        if best is None or not inner.bounds.has_usable_point:
            return Trial(status)
        self._point = self._evaluate.completed(best.point)
        iterate = self._iterate(self._terms.vector(self._point), inner.bounds.duals)
        # One more try may gain a digit. More would only repeat the solver's own fallbacks.
        is_last = self._eps < outer.options.eps / 100
        return Trial(
            cp.OPTIMAL_INACCURATE if is_last else status, iterate, best.objective, inner.bounds.gap
        )

    def _iterate(self, x: np.ndarray, duals: Point) -> Iterate:
        x = self._program.clip(np.nan_to_num(x))
        if not all(constraint.id in duals for constraint in self._rows.constraints):
            return Iterate(x, width=1.0)
        return Iterate(x, save(self._translation.duals(self._rows.solution(x, duals))), width=1.0)

    def _duals(self, duals: Point, iterate: Iterate) -> Point:
        """The master's duals, and the weights of the scenarios where they are known."""
        if not iterate.duals:
            return duals
        return duals | users_duals(self._terms.model, self._program, iterate, self._reduction.bands)

    def _without_optimum(self, status: str) -> Trial:
        proof, centre = self._inner.proof, self._reduction.iterate.x
        self._progress.proof = replace(
            proof, duals=self._duals(proof.duals, self._iterate(centre, proof.duals))
        )
        if not status.startswith(cp.UNBOUNDED) or not proof.point:
            return Trial(status)
        return Trial(status, self._iterate(self._terms.vector(proof.point), {}))

    def judge(self, trial: Trial, here: Reduction, certificate: Certificate) -> float:
        inner, bounds = self._inner.bounds, self._progress.bounds
        assert trial.iterate is not None and inner.best is not None
        self._evaluate.evaluator.units = self._inner.units
        merit, violation = self._evaluate.offer(
            self._point, inner.duals, certificate, inner.best.violation, inner.best.price
        )
        bound = inner.lower
        if not self._reduction.is_relaxation:
            own = Certificate(self._reduction.program, trial.iterate)
            bound += certificate.gain_over(own) if trial.iterate.duals else -np.inf
        bounds.offer_bound(bound, self._duals(inner.duals, trial.iterate))
        bounds.inherit_floor(inner)
        if self._cuts is not None:
            tangents = Tangents(here.program, self._terms)
            self._cuts += [
                cut.row @ self._x <= cut.limit for cut in tangents.at(certificate.x) or []
            ]
        miss = max(abs(merit - trial.objective) / (max(abs(merit), bounds.floor) or 1.0), violation)
        # Without a bound it is a new centre that is needed, and not more digits.
        return miss if bound > -np.inf else max(miss, 3 * trial.error, 1e-14)
