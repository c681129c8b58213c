"""Regression that also serves a small, different group, with p chosen by cross-validation."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV

from cvx_spqr import plots, risk
from cvx_spqr.learn import SuperquantileRegressor, TailScorer


def two_groups(n, rng):
    """One sample in ten follows other coefficients, and nothing says which."""
    X, is_rare = rng.standard_normal((n, 5)), rng.random(n) < 0.1
    y = X.sum(axis=1) + is_rare * (5 + X[:, 0]) + 0.5 * rng.standard_normal(n)
    return X, y


def main(n=10_000):
    rng = np.random.default_rng(0)
    (X, y), (X_test, y_test) = two_groups(n, rng), two_groups(n, rng)
    levels = {"p": [0, 0.5, 0.8, 0.9, 0.95, 0.99]}
    search = GridSearchCV(SuperquantileRegressor(), levels, scoring=TailScorer(0.95)).fit(X, y)
    models = {
        "least squares": SuperquantileRegressor(p=0).fit(X, y),
        f"superquantile, p = {search.best_params_['p']}": search.best_estimator_,
    }
    errors = {name: np.abs(y_test - model.predict(X_test)) for name, model in models.items()}
    for name, values in errors.items():
        worst = risk.superquantile(values, 0.95)
        print(f"{name}: mean test error {values.mean():.2f}, mean of the worst 5% {worst:.2f}")

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    plots.loss_distribution(errors, 0.95, ax=ax).set_xlabel("absolute test error")
    figure.savefig("robust_regression.png")
    print("Wrote robust_regression.png")
    return errors


if __name__ == "__main__":
    main()
