"""Quantiles, superquantiles and their scenario weights, on arrays and in linear time."""

from cvx_spqr.risk.measures import (
    quantile,
    smoothed_superquantile,
    smoothed_tail_weights,
    superquantile,
    tail_weights,
)

__all__ = [
    "quantile",
    "smoothed_superquantile",
    "smoothed_tail_weights",
    "superquantile",
    "tail_weights",
]
