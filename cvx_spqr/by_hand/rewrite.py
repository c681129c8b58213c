"""A problem with vectors for its loops and atoms for its superquantiles, and the way back."""

import weakref
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvx_spqr import risk
from cvx_spqr.by_hand.forms import Form, rewritten_once
from cvx_spqr.by_hand.loops import vectorised
from cvx_spqr.modeling.outcome import Outcome
from cvx_spqr.modeling.trees import Evaluator, Point, dense


class Rewrite:
    """`problem` is None if there is nothing to rewrite. It must not keep the user's one alive."""

    def __init__(self, original: cp.Problem) -> None:
        self.problem = vectorised(original)
        self._forms: list[Form] = []
        read: dict[int, cp.Parameter] = {}
        with np.errstate(all="ignore"):
            while step := rewritten_once(original if self.problem is None else self.problem, read):
                self.problem = step[0]
                self._forms.append(step[1])
        self._read = [(parameter, np.array(dense(parameter.value))) for parameter in read.values()]

    @property
    def is_current(self) -> bool:
        """Whether each Parameter that went into a coefficient still has the same value."""
        return all(np.array_equal(dense(p.value), value) for p, value in self._read)

    def restored(self, outcome: Outcome) -> Outcome:
        """The outcome with the thresholds, the slacks and the duals of the removed constraints."""
        primal, dual = dict(outcome.primal), dict(outcome.dual)
        with np.errstate(all="ignore"):
            for form in reversed(self._forms) if primal else []:
                _fill_in(form, primal, dual)
        stats = outcome.extra_stats | {"recognised": len(self._forms)}
        return replace(outcome, primal=primal, dual=dual, extra_stats=stats)


def _fill_in(form: Form, primal: Point, dual: Point) -> None:
    atom = form.atom
    losses = dense(Evaluator(primal, is_accepted=True)(atom.args[0])).ravel()
    if not np.isfinite(losses).all():
        primal |= {
            v.id: np.full(v.shape, np.nan) for v in (form.threshold, form.slack) if v is not None
        }
        return
    quantile = risk.quantile(losses, atom.level, atom.weights)
    primal[form.threshold.id] = np.full(form.threshold.shape, form.direction * quantile)
    if form.slack is None or form.ceiling is None:
        return
    primal[form.slack.id] = (form.slopes * np.maximum(losses - quantile, 0)).reshape(
        form.slack.shape
    )
    if not dual or any(key is not None and key not in dual for key in form.uses):
        return
    prices = (
        factor * (1 if key is None else np.sum(dual[key])) for key, factor in form.uses.items()
    )
    price = sum(prices)
    # Only the solver knows how the scenarios that tie at the quantile share their weight. It may
    # say so under the atom's id.
    shares = dual.get(atom.id)
    if shares is None or not shares.sum() > 0:
        shares = risk.tail_weights(losses, atom.level, atom.weights)
    weights = price * shares / shares.sum()
    unused = np.maximum(price * form.caps - weights, 0) / max(len(form.floors), 1)
    for (constraint, factors), share in [
        (form.ceiling, weights),
        *((f, unused) for f in form.floors),
    ]:
        dual[constraint.id] = (share / (factors * form.slopes)).reshape(constraint.shape)


_rewrites: weakref.WeakKeyDictionary[cp.Problem, Rewrite] = weakref.WeakKeyDictionary()


def rewrite_of(problem: cp.Problem) -> Rewrite:
    """The same object for as long as it is valid, so that solvers keep their warm starts."""
    rewrite = _rewrites.get(problem)
    if rewrite is None or not rewrite.is_current:
        rewrite = _rewrites[problem] = Rewrite(problem)
    return rewrite
