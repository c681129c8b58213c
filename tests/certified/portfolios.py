"""Small portfolio models, each built from any spelling of the superquantile."""

import cvxpy as cp
import numpy as np

from benchmarks.workloads import factor_returns
from cvx_spqr import risk, superquantile

R = factor_returns(1500, 8, seed=3)
EVEN_RISK = risk.superquantile(-R.mean(axis=1), 0.9)


def long_only(w, budget=1.0):
    return [cp.sum(w) == budget, w >= 0]


def least_risk(sq, returns=R):
    w = cp.Variable(returns.shape[1])
    return cp.Problem(cp.Minimize(sq(-returns @ w, 0.9)), long_only(w))


def capped(sq, share=0.95):
    w = cp.Variable(8)
    utility = R.mean(axis=0) @ w - 0.1 * cp.quad_form(w, np.cov(R.T))
    return cp.Problem(cp.Maximize(utility), [*long_only(w), sq(-R @ w, 0.9) <= share * EVEN_RISK])


def risk_budgeting(sq):
    w = cp.Variable(8)
    return cp.Problem(cp.Minimize(sq(-R @ w, 0.9)), [cp.sum(cp.log(w)) >= 0])


def semidefinite(sq):
    points, M = 100 * R[:, :3], cp.Variable((3, 3), PSD=True)
    distances = cp.sum(cp.multiply(points @ M, points), axis=1)
    return cp.Problem(cp.Minimize(sq(distances, 0.9)), [cp.log_det(M) >= 0])


def explicit_cone(sq):
    w = cp.Variable(8)
    cone = cp.SOC(cp.Constant(0.1), w - 1 / 8)
    return cp.Problem(cp.Minimize(sq(-R @ w, 0.9)), [cp.sum(w) == 1, cone])


def nested(sq):
    w = cp.Variable(8)
    inner = sq(-R[:1200] @ w, 0.5)
    # The reference would repeat the inner slacks in every outer row, so it adds them outside.
    total = sq(-R @ w + inner, 0.9) if sq is superquantile else sq(-R @ w, 0.9) + inner
    return cp.Problem(cp.Minimize(total), long_only(w))


def squared_risk(sq):
    w = cp.Variable(8)
    tail = sq(cp.abs(100 * R @ w), 0.9)
    squared = cp.square(tail if tail.is_nonneg() else cp.pos(tail))
    return cp.Problem(cp.Minimize(squared), long_only(w))


def growth(sq):
    w = cp.Variable(8)
    gain = cp.sum(cp.log(1 + 5 * R @ w)) / len(R)
    return cp.Problem(cp.Maximize(gain - 0.1 * sq(-cp.log1p(5 * R @ w), 0.9)), long_only(w))


def few_assets(sq, most=3):
    w, held = cp.Variable(8), cp.Variable(8, boolean=True)
    costs = 0.001 * cp.norm1(w - 1 / 8)
    limits = [*long_only(w), w <= 0.6 * held, cp.sum(held) <= most]
    return cp.Problem(cp.Minimize(sq(costs - R[:1000] @ w, 0.9)), limits)


def whole_lots(sq):
    lots = cp.Variable(4, integer=True)
    limits = [lots >= 0, cp.sum(lots) <= 30, sq(-R[:1000, :4] @ lots, 0.9) <= 15 * EVEN_RISK]
    return cp.Problem(cp.Maximize(np.array([1.0, 1.3, 0.8, 1.1]) @ lots), limits)
