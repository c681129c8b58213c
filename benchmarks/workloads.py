"""The six seeded problems on which speed and memory are stated."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvx_spqr import risk, scenarios, superquantile


@dataclass(frozen=True)
class Workload:
    """Data and a model of it. `matrix` is the largest array, whose product is our unit of time."""

    matrix: Any
    model: Callable[[Callable], cp.Problem]
    data: dict[str, Any] = field(default_factory=dict)

    def problem(self, wrap=scenarios):
        """A problem with fresh variables, in which `wrap` is applied to each scenario matrix."""
        return self.model(wrap)


def _blocks(n):
    """Row ranges of about 20,000, so that generating data needs no second matrix."""
    return [slice(rows[0], rows[-1] + 1) for rows in np.array_split(np.arange(n), n // 20_000 or 1)]


def factor_returns(n, d, seed=0):
    """Daily returns driven by a market and four other factors, all with heavy tails."""
    rng = np.random.default_rng(seed)
    exposures = rng.normal(0, 0.5, (5, d)) + np.eye(5, 1)
    own_risk = rng.uniform(0.005, 0.02, d)
    drift = rng.uniform(0, 0.001, d)
    R = np.empty((n, d))
    for rows in _blocks(n):
        factors = 0.006 * rng.standard_t(4, (rows.stop - rows.start, 5))
        R[rows] = factors @ exposures + (own_risk * rng.standard_t(4, R[rows].shape) + drift)
    return R


def _features_and_signal(n, d, rng):
    """Correlated, unevenly scaled columns, and a linear function of them with variance near 1."""
    rotation, _ = np.linalg.qr(rng.standard_normal((d, d)))
    column_scales = rng.permutation(np.geomspace(0.1, 10, d))
    mixing = (rotation * np.geomspace(1, 0.1, d)).T * column_scales
    coefficients = rng.standard_normal(d) / np.sqrt(d)
    X, signal = np.empty((n, d)), np.empty(n)
    for rows in _blocks(n):
        latent = rng.standard_normal(X[rows].shape)
        X[rows] = latent @ mixing
        signal[rows] = latent @ coefficients
    return X, signal


def regression_data(n, d, seed=0):
    """Features and targets, of which a fifth are outliers about 10 too high."""
    rng = np.random.default_rng(seed)
    X, signal = _features_and_signal(n, d, rng)
    is_outlier = rng.random(n) >= 0.8
    ordinary, outlying = rng.standard_normal(n), rng.laplace(10, 1, n)
    return X, 5 * signal + np.where(is_outlier, outlying, ordinary)


def _long_only(w):
    return [cp.sum(w) == 1, w >= 0]


def min_cvar(n=100_000, d=100, seed=0):
    """The long-only portfolio of least CVaR."""
    R = factor_returns(n, d, seed)

    def model(wrap):
        w = cp.Variable(d)
        return cp.Problem(cp.Minimize(superquantile(-wrap(R) @ w, 0.95)), _long_only(w))

    return Workload(R, model)


def cvar_cap(n=100_000, d=100, seed=0):
    """A mean-variance portfolio whose CVaR is held to 80% of the equal-weight portfolio's."""
    R = factor_returns(n, d, seed)
    mean, covariance = R.mean(axis=0), np.cov(R[:100_000], rowvar=False)
    level = 0.95
    cap = 0.8 * risk.superquantile(-R.mean(axis=1), level)

    def model(wrap):
        w = cp.Variable(d)
        variance = cp.quad_form(w, covariance, assume_PSD=True)
        limit = superquantile(-wrap(R) @ w, level) <= cap
        return cp.Problem(cp.Maximize(mean @ w - 0.5 * variance), [*_long_only(w), limit])

    return Workload(R, model, {"mean": mean, "covariance": covariance, "cap": cap, "level": level})


def ridge(n=100_000, d=40, seed=0):
    """Ridge regression on the worst tenth of the squared errors."""
    X, y = regression_data(n, d, seed)

    def model(wrap):
        w, intercept = cp.Variable(d), cp.Variable()
        errors = cp.square(y - wrap(X) @ w - intercept)
        return cp.Problem(cp.Minimize(superquantile(errors, 0.9) + cp.sum_squares(w) / (2 * n)))

    return Workload(X, model, {"y": y})


def logistic(n=100_000, d=50, seed=0):
    """Logistic regression on the worst fifth of the losses."""
    rng = np.random.default_rng(seed)
    X, signal = _features_and_signal(n, d, rng)
    y = np.sign(20 * signal + rng.logistic(size=n))

    def model(wrap):
        w = cp.Variable(d)
        losses = cp.logistic(-cp.multiply(y, wrap(X) @ w))
        return cp.Problem(cp.Minimize(superquantile(losses, 0.8) + cp.sum_squares(w) / (2 * n)))

    return Workload(X, model, {"y": y})


def quantile_regression(n=100_000, d=50, seed=0):
    """Quantile regression as the least gap between the residuals' superquantile and mean."""
    X, y = regression_data(n, d, seed)

    def model(wrap):
        errors = y - wrap(X) @ cp.Variable(d)
        return cp.Problem(cp.Minimize(superquantile(errors, 0.9) - cp.sum(errors) / n))

    return Workload(X, model, {"y": y})


def sparse_dose(n=100_000, d=500, seed=0):
    """Spare one organ, given a floor on the tumour's coldest voxels and a cap on another organ."""
    rng = np.random.default_rng(seed)

    def influence(voxels, density):
        return sp.random_array((voxels, d), density=density, format="csr", rng=rng)

    tumour = influence(n // 5, 0.04)
    shading = np.repeat([1.0, 0.2], [d // 2, d - d // 2])  # half the beams face each organ
    spared = influence(2 * n // 5, 0.01) @ sp.diags_array(shading)
    capped = influence(2 * n // 5, 0.01) @ sp.diags_array(shading[::-1])
    even_intensity = -60 / risk.superquantile(-tumour.sum(axis=1), 0.95)
    cap = even_intensity * risk.superquantile(capped.sum(axis=1), 0.9)

    def model(wrap):
        x = cp.Variable(d, nonneg=True)
        floor = superquantile(-(wrap(tumour) @ x), 0.95) <= -60
        ceiling = superquantile(wrap(capped) @ x, 0.9) <= cap
        return cp.Problem(cp.Minimize(superquantile(wrap(spared) @ x, 0.9)), [floor, ceiling])

    return Workload(tumour, model)


DENSE = {make.__name__: make for make in (min_cvar, cvar_cap, ridge, logistic, quantile_regression)}
WORKLOADS = {**DENSE, "sparse_dose": sparse_dose}
