"""Experiment 1, the paper's Example 2.1: regression when a fifth of the noise is far off."""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, error_summary, save, show
from sklearn.datasets import make_low_rank_matrix

from cvx_spqr import plots
from cvx_spqr.learn import SuperquantileRegressor


def mixed_noise_data(n):
    rng = np.random.default_rng(0)
    X = make_low_rank_matrix(n, 40, effective_rank=30, random_state=0)
    noise = np.where(rng.random(n) < 0.8, rng.standard_normal(n), rng.laplace(10, 1, n))
    return X, X @ rng.standard_normal(40) + noise


def main():
    args = arguments(__doc__)
    n = 10_000 if args.full else 2000
    X, y = mixed_noise_data(n + 2000)
    rows, errors = [], {}
    # The paper's formula has no intercept, but the gain comes from one. The figure has it.
    for intercept in (False, True):
        for label, p in (("least squares", 0), ("superquantile, p = 0.9", 0.9)):
            model = SuperquantileRegressor(p, 1 / n, fit_intercept=intercept).fit(X[:n], y[:n])
            errors[label] = np.abs(y - model.predict(X))
            rows.append({"intercept": intercept, "p": p, **error_summary(errors[label][n:] ** 2)})
    print("Squared errors on the test set")
    show(rows, ["intercept", "p"])

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
    for ax, title, part in zip(axes, ("training", "test"), (slice(n), slice(n, None)), strict=True):
        shown = {label: values[part] for label, values in errors.items()}
        plots.loss_distribution(shown, 0.9, bins=np.linspace(0, 14, 57), ax=ax)
        ax.set(title=f"{title} set", xlabel="absolute error")
        ax.label_outer()
    axes[0].get_legend().remove()
    save(figure, args.out, "mixed_noise")


if __name__ == "__main__":
    main()
