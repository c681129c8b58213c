"""Logistic regression under a shift of the class proportions, for experiments 3, 5 and 6."""

import warnings

import cvxpy as cp
import numpy as np
from common import load

import cvx_spqr

EPS = 1e-4  # far below the scatter between seeds, and these experiments make thousands of fits
# All losses tie at w = 0, and L-BFGS may never confirm that optimum. SPQR then takes over.
MOST_STEPS = 1000


def load_signed(name, folder):
    """The features, and labels that are 1 for the minority class and -1 for the majority."""
    table, target = load(name, folder)
    classes, counts = np.unique(target, return_counts=True)
    return table, np.where(target == classes[counts.argmin()], 1.0, -1.0)


def resampled(X, y, minority, majority, rng):
    """Random rows of each class, counted as shares of the size of the minority class."""
    size = min(np.sum(y == 1), np.sum(y == -1))  # a split of balanced data can tip either way
    chosen = [
        rng.choice(np.flatnonzero(y == label), int(np.ceil(share * size)), replace=False)
        for label, share in ((1, minority), (-1, majority))
    ]
    return X[np.concatenate(chosen)], y[np.concatenate(chosen)]


def logistic_model(X, y):
    """The variables, each sample's log loss, and the paper's penalty of strength 1 / n."""
    w, intercept = cp.Variable(X.shape[1]), cp.Variable()
    losses = cp.logistic(cp.multiply(-y, cvx_spqr.scenarios(X) @ w + intercept))
    return w, intercept, losses, cp.sum_squares(w) / (2 * len(y))


def margins_by_level(X, y, X_test, y_test, levels, weights=None):
    """The test margins of the model of each level, fitted from the answer at the level before."""
    w, intercept, losses, penalty = logistic_model(X, y)
    p = cp.Parameter()
    problem = cp.Problem(cp.Minimize(cvx_spqr.superquantile(losses, p, weights) + penalty))
    margins = {}
    for p.value in levels:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            problem.solve(solver="SPQR_LBFGS", eps=EPS, max_iter=MOST_STEPS)
        if problem.status != cp.OPTIMAL:
            problem.solve(solver="SPQR", eps=EPS, time_limit=30)
        if problem.status != cp.OPTIMAL:
            warnings.warn(f"A fit at p = {p.value} ended as {problem.status}.", stacklevel=2)
        # When nothing beats w = 0, the signs of what the solver leaves are noise, not predictions.
        collapsed = problem.value > (1 - EPS) * np.log(2)
        scores = 0.0 if collapsed else X_test @ w.value + intercept.value
        margins[float(p.value)] = y_test * scores
    return margins


def log_losses(margins):
    return np.logaddexp(0, -margins)


def accuracy(margins):
    """In percent. A margin of zero is a coin toss."""
    return 50 * (1 + np.sign(margins).mean())
