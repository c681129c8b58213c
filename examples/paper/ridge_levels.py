"""Experiment 4: how the level p reshapes the test losses of ridge regression."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import LEVELS, arguments, error_summary, load, save, show, split
from tqdm import trange

from cvx_spqr import plots
from cvx_spqr.learn import SuperquantileRegressor

DATASETS = ("cpu_small", "abalone", "boston")


def squared_errors(table, target, seed):
    """The test losses at each level, on one random split."""
    X, y, X_test, y_test = split(table, target.astype(float), seed)
    models = {p: SuperquantileRegressor(p, alpha=1 / len(y)).fit(X, y) for p in (0, *LEVELS)}
    return {p: (y_test - model.predict(X_test)) ** 2 for p, model in models.items()}


def summary(name, splits):
    """Means over the splits, and on how many of them the quantile is below that of p = 0."""
    tables = {p: pd.DataFrame([error_summary(s[p]) for s in splits]) for p in (0, *LEVELS)}
    for p, table in tables.items():
        wins = np.sum(table["0.9-quantile"] < tables[0]["0.9-quantile"])
        yield {"data": name, "p": p, **table.mean(), "lower quantile": f"{wins}/{len(splits)}"}


def draw(name, losses):
    figure, axes = plt.subplots(2, 4, figsize=(11, 4.8), sharey=True, layout="constrained")
    errors = {p: np.sqrt(squares) for p, squares in losses.items()}
    bins = np.linspace(0, np.max(list(errors.values())), 40)
    for ax, p in zip(axes.flat, LEVELS, strict=False):
        pair = {"trained on the mean": errors[0], "trained on the superquantile": errors[p]}
        plots.loss_distribution(pair, 0.9, bins=bins, ax=ax)
        ax.set(title=f"p = {p}", yscale="log", xlabel="", ylabel="")
        legend = ax.get_legend()
        legend.remove()
    axes.flat[-1].legend(handles=legend.legend_handles, loc="center")
    axes.flat[-1].set_axis_off()
    figure.supxlabel(f"absolute test error on {name}")
    figure.supylabel("share of samples")
    return figure


def main():
    args, rows = arguments(__doc__, DATASETS), []
    for name in args.datasets:
        data, seeds = load(name, args.data), 10 if args.full else 1
        splits = [squared_errors(*data, seed) for seed in trange(seeds, desc=name, disable=None)]
        rows += summary(name, splits)
        save(draw(name, splits[0]), args.out, f"ridge_{name}")
    show(rows, ["data", "p"])


if __name__ == "__main__":
    main()
