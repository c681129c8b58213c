"""Experiment 5, the paper's Table 1: train with the majority class cut to a tenth of the other."""

import numpy as np
import pandas as pd
from common import LEVELS, arguments, show, split
from shift import accuracy, load_signed, log_losses, margins_by_level, resampled
from sklearn.model_selection import StratifiedKFold
from sklearn.utils.class_weight import compute_sample_weight
from tqdm import trange

from cvx_spqr import risk

DATASETS = (
    "adult",
    "monks1",
    "splice",
    "diabetes",
    "spambase",
    "mammography",
    "electricity",
    "phoneme",
    "skin_segmentation",
)
# The paper does not say what its cross-validation scores, and the choice matters.
CRITERIA = {
    "p by accuracy": accuracy,
    "p by tail loss": lambda margins: -risk.superquantile(log_losses(margins), 0.9),
}


def cross_validated_levels(X, y, folds):
    """The best level by each criterion. A tie goes to the lower level."""
    held_out = [
        margins_by_level(X[fit], y[fit], X[check], y[check], LEVELS)
        for fit, check in StratifiedKFold(folds).split(X, y)
    ]
    pooled = {p: np.concatenate([fold[p] for fold in held_out]) for p in LEVELS}
    return {name: max(LEVELS, key=lambda p: score(pooled[p])) for name, score in CRITERIA.items()}


def trial(table, labels, seed, folds):
    X, y, *test = split(table, labels, seed)
    X, y = resampled(X, y, 1.0, 0.1, np.random.default_rng(seed))
    levels = {"mean": 0, **cross_validated_levels(X, y, folds)}
    by_level = margins_by_level(X, y, *test, sorted(set(levels.values())))
    models = {name: (p, by_level[p]) for name, p in levels.items()}
    # Not in the paper: the usual remedy when the shift is known to be one of class proportions.
    balanced = margins_by_level(X, y, *test, [0], compute_sample_weight("balanced", y))
    models["mean, balanced"] = (0, balanced[0])
    for name, (p, margins) in models.items():
        yield name, p, accuracy(margins), log_losses(margins).mean(), not margins.any()


def main():
    args = arguments(__doc__, DATASETS)
    seeds, folds = (5, 5) if args.full else (1, 3)
    rows = []
    for name in args.datasets:
        data = load_signed(name, args.data)
        trials = [r for s in trange(seeds, desc=name, disable=None) for r in trial(*data, s, folds)]
        results = pd.DataFrame(trials, columns=["model", "p", "accuracy", "loss", "collapsed"])
        rows += [
            {
                "data": name,
                "model": model,
                "median p": runs["p"].median(),
                "accuracy": runs["accuracy"].mean(),
                "accuracy sd": runs["accuracy"].std(ddof=0),
                "loss": runs["loss"].mean(),
                "loss sd": runs["loss"].std(ddof=0),
                "collapsed": runs["collapsed"].sum(),
            }
            for model, runs in results.groupby("model", sort=False)
        ]
    show(rows, ["data", "model"])


if __name__ == "__main__":
    main()
