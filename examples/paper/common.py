"""What the experiments share: arguments, data sets and output. docs/experiments.md has credits."""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.datasets import fetch_openml
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

from cvx_spqr import risk

LEVELS = (0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)
OPENML_IDS = {
    "abalone": 183,
    "adult": 1590,
    "australian": 40981,
    "boston": 531,
    "cpu_small": 227,
    "diabetes": 37,
    "electricity": 151,
    "mammography": 310,
    "mnist_test10k": 554,
    "monks1": 333,
    "phoneme": 1489,
    "skin_segmentation": 1502,
    "spambase": 44,
    "splice": 46,
}
# The positions of categories that are stored as numbers. Text columns need no entry.
CODED = {"australian": [0, 3, 4, 5, 7, 8, 10, 11], "electricity": [1], "monks1": range(6)}


def arguments(description, datasets=()):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="run the paper's sizes")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for figures")
    if datasets:
        parser.add_argument("--data", type=Path, help="folder of NAME.csv.gz, in place of OpenML")
    if len(datasets) > 1:
        parser.add_argument("--datasets", nargs="+", choices=datasets, default=datasets)
    return parser.parse_args()


def read(name, folder):
    """The feature table and the target, from `folder` or, if that is None, from OpenML."""
    remedy = (
        f"Pass --data DIR, a folder with {name}.csv.gz: a header, then rows that end in the target."
    )
    if folder is None:
        try:
            table, target = fetch_openml(data_id=OPENML_IDS[name], as_frame=True, return_X_y=True)
        except (OSError, ValueError) as error:
            sys.exit(f"OpenML did not deliver {name} ({error}). Check the network. Or: {remedy}")
        # OpenML's MNIST ends with the test images.
        return (table[-10_000:], target[-10_000:]) if name == "mnist_test10k" else (table, target)
    try:
        table = pd.read_csv(folder / f"{name}.csv.gz")
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot read {name} ({error}). {remedy} Without --data it comes from OpenML.")
    return table.iloc[:, :-1], table.iloc[:, -1]


def load(name, folder):
    """The features as a table of numbers and one-hot booleans, and the target as an array."""
    table, target = read(name, folder)
    if name == "boston":  # B is derived from race. OpenML holds CHAS and RAD as categories.
        table = table.drop(columns="B").astype(float)
    if name == "monks1":  # its training rows recur among its test rows, and would leak
        table, target = table[~table.duplicated()], target[~table.duplicated()]
    if name == "splice":  # two kinds of junction against none
        target = target != "N"
    coded = dict.fromkeys(table.columns[list(CODED.get(name, ()))], "category")
    return pd.get_dummies(table.astype(coded)), target.to_numpy()


def standardised(table, fitted_on):
    """An array in which the numeric columns are scaled by the rows of `fitted_on`."""
    X, numeric = table.to_numpy(dtype=float, copy=True), (table.dtypes != "bool").to_numpy()
    if numeric.any():
        scaler = StandardScaler().fit(fitted_on.to_numpy(dtype=float)[:, numeric])
        X[:, numeric] = scaler.transform(X[:, numeric])
    return X


def split(table, y, seed):
    """X and y for training on 80% of the rows, then X and y for testing on the rest."""
    train, test, y_train, y_test = train_test_split(table, y, test_size=0.2, random_state=seed)
    return standardised(train, train), y_train, standardised(test, train), y_test


def error_summary(losses):
    return {
        "mean": losses.mean(),
        "0.9-quantile": risk.quantile(losses, 0.9),
        "0.9-superquantile": risk.superquantile(losses, 0.9),
        "max": losses.max(),
    }


def show(rows, index):
    """Print a list of dictionaries as a table."""
    print(pd.DataFrame(rows).set_index(index).to_string(float_format="{:.4g}".format))


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90)
    plt.close(figure)
    print(f"Wrote {folder / name}.png")
