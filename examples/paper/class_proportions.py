"""Experiment 6: train at every class proportion, and test at the natural one."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import arguments, save, show, split
from shift import accuracy, load_signed, log_losses, margins_by_level, resampled
from tqdm import tqdm

from cvx_spqr import risk

DATASETS = ("splice", "monks1", "australian", "skin_segmentation")
LEVELS = (0, 0.3, 0.5, 0.8, 0.9)


def sweep(name, folder, proportions, seeds):
    """The test loss and accuracy at each level and share of the majority class, over seeds."""
    table, labels = load_signed(name, folder)
    splits = [split(table, labels, seed) for seed in range(seeds)]
    shares, rng, rows = np.linspace(0, 1, proportions + 2)[1:-1], np.random.default_rng(0), []
    for (X, y, *test), share in tqdm(list(itertools.product(splits, shares)), name, disable=None):
        shifted = resampled(X, y, 1 - share, share, rng)
        for p, margins in margins_by_level(*shifted, *test, LEVELS).items():
            rows.append((p, share, log_losses(margins).mean(), accuracy(margins)))
    return pd.DataFrame(rows, columns=["p", "share", "loss", "accuracy"]).groupby(["p", "share"])


def summary(name, results):
    for p in LEVELS:
        loss, right = results.loc[p, "loss"], results.loc[p, "accuracy"]
        yield {
            "data": name,
            "p": p,
            "mean loss": loss.mean(),
            "loss q90": risk.quantile(loss, 0.9),
            "mean accuracy": right.mean(),
            "accuracy q10": risk.quantile(right, 0.1),
        }


def draw(results, measure):
    """Histograms over the class proportions: one row a data set, one column a level."""
    size = (11, 0.6 + 1.9 * len(results))
    figure, grid = plt.subplots(
        len(results), len(LEVELS) - 1, figsize=size, sharex="row", squeeze=False
    )
    for axes, (name, table) in zip(grid, results.items(), strict=True):
        bins = np.histogram_bin_edges(table[measure], 30)
        for ax, p in zip(axes, LEVELS[1:], strict=True):
            ax.hist(table.loc[0, measure], bins, alpha=0.5, label="mean")
            ax.hist(table.loc[p, measure], bins, alpha=0.5, label="superquantile")
            ax.set_title(f"{name}, p = {p}", fontsize="medium")
    grid[0, 0].legend(title="trained on the", fontsize="small")
    figure.supxlabel(f"test {measure}")
    figure.supylabel("number of class proportions")
    figure.set_layout_engine("constrained")
    return figure


def main():
    args = arguments(__doc__, DATASETS)
    proportions, seeds = (100, 5) if args.full else (15, 1)
    results = {name: sweep(name, args.data, proportions, seeds).mean() for name in args.datasets}
    show([row for item in results.items() for row in summary(*item)], ["data", "p"])
    for measure in ("loss", "accuracy"):
        save(draw(results, measure), args.out, f"class_proportions_{measure}")


if __name__ == "__main__":
    main()
