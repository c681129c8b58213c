"""A scorer of the tail of the validation loss, for choosing p by cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_classifier

from cvx_spqr import risk
from cvx_spqr.learn.optimizer import RiskOptimizer
from cvx_spqr.risk.checks import check_level

_MEASURES = {"superquantile": risk.superquantile, "quantile": risk.quantile}


@dataclass(frozen=True)
class TailScorer:
    """Minus the `measure`, "superquantile" or "quantile", at level `p` of an estimator's losses.

    They are the log losses of a classifier, the `L` of a RiskOptimizer and otherwise the squared
    errors, unless `loss(estimator, X, y)` gives them. Pass the scorer as `scoring=`.
    """

    p: float = 0.9
    measure: str = "superquantile"
    loss: Callable[[Any, Any, Any], ArrayLike] | None = None

    def __post_init__(self) -> None:
        check_level(self.p)
        if self.measure not in _MEASURES:
            raise ValueError(f"measure must be {' or '.join(_MEASURES)}, not {self.measure!r}.")

    def __call__(
        self, estimator: Any, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        losses = (self.loss or _own_losses)(estimator, X, y)
        return -_MEASURES[self.measure](losses, self.p, sample_weight)


def _own_losses(estimator: Any, X: Any, y: ArrayLike) -> np.ndarray:
    if isinstance(estimator, RiskOptimizer):
        return estimator.oracle.losses(estimator.solution, X, y)
    if is_classifier(estimator):
        is_true = np.reshape(np.asarray(y), (-1, 1)) == estimator.classes_
        likelihoods = np.sum(estimator.predict_proba(X) * is_true, axis=1)
        # A label that the fit never saw has no probability, and gets a large but finite loss.
        return -np.log(np.maximum(likelihoods, np.finfo(float).eps))
    predictions = np.asarray(estimator.predict(X))
    errors = np.reshape(np.asarray(y, dtype=float), predictions.shape) - predictions
    return np.square(errors).reshape(len(errors), -1).sum(axis=1)
