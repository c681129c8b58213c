"""The paper's experiments on tiny synthetic files, and their data loading."""

from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit


def write(name, target, columns=14):
    """A data file of 200 rows, whose target is a function of a noisy signal."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(0, 3, (200, columns))).add_prefix("x")
    table["target"] = target(table["x1"] + table["x2"] - 2 + 0.5 * rng.standard_normal(200))
    table.to_csv(f"{name}.csv.gz", index=False)


@pytest.fixture
def run(script, monkeypatch):
    """A function that runs an experiment from the command line and returns its printed table."""

    def run(name, *options, **constants):
        module, show = script(name), mock.Mock(wraps=script("common").show)
        for key, value in {"show": show, **constants}.items():
            monkeypatch.setattr(module, key, value)
        monkeypatch.setattr("sys.argv", [name, *options])
        module.main()
        rows, index = show.call_args.args
        return pd.DataFrame(rows).set_index(index)

    return run


def test_mixed_noise(run):
    tails = run("mixed_noise")["0.9-superquantile"]
    assert tails[True, 0.9] < 0.7 * tails[True, 0]
    assert Path("figures/mixed_noise.png").exists()


def test_sgd_batches(run):
    write("mnist_test10k", lambda signal: np.digitize(signal, [-0.5, 0.5]))
    small = {"COMPONENTS": 3, "EPOCHS": {10: 5, 100: 30}, "STEP_SIZES": (0.1, 0.3)}
    table = run("sgd_batches", "--data", ".", **small)
    assert list(table.index) == [10, 100]
    assert (table["least"] > -1e-5).all()
    assert (table["least"] < table["most"]).all()


def test_smoothing_sweep(run):
    write("australian", lambda signal: signal > 0)
    table = run("smoothing_sweep", "--data", ".")
    assert (table["smoothed"] <= table["exact"] + 1e-9).all()
    wide = table[table.index >= 1]
    np.testing.assert_allclose(wide["smoothed"], wide["scipy smoothed"], rtol=1e-4)


def test_ridge_levels(run):
    write("abalone", lambda signal: signal)
    table = run("ridge_levels", "--data", ".", "--datasets", "abalone", "--out", "elsewhere")
    assert table.loc[("abalone", 0), "mean"] == pytest.approx(0.25, rel=0.5)  # the noise
    assert Path("elsewhere/ridge_abalone.png").exists()


def test_class_shift(run):
    write("diabetes", lambda signal: signal > 0.3, columns=3)
    table = run("class_shift", "--data", ".", "--datasets", "diabetes").loc["diabetes"]
    assert table.loc["mean, balanced", "accuracy"] > table.loc["mean", "accuracy"]


def test_class_proportions(run):
    write("splice", lambda signal: np.where(signal > 0, "N", "EI"), columns=3)
    table = run("class_proportions", "--data", ".", "--datasets", "splice").loc["splice"]
    assert table.loc[0, "mean accuracy"] > 70
    assert len(list(Path("figures").glob("*.png"))) == 2


def test_margins_match_scikit_learn_and_a_collapse_is_a_coin_toss(script):
    shift, rng = script("shift"), np.random.default_rng(0)
    X = rng.standard_normal((300, 3))
    y = np.where(rng.random(300) < expit(X[:, 0]), 1.0, -1.0)
    margins = shift.margins_by_level(X, y, X, y, [0, 0.9])
    reference = script("sklearn.linear_model").LogisticRegression(tol=1e-8).fit(X, y)
    np.testing.assert_allclose(margins[0], y * reference.decision_function(X), atol=0.02)
    assert shift.accuracy(margins[0.9]) == 50


def test_openml_categories_become_one_hot(script):
    common = script("common")
    table = pd.DataFrame({"sex": pd.Categorical(["M", "F", "M"]), "length": [1.0, 2.0, 3.0]})
    common.fetch_openml.side_effect = [(table, pd.Series([7, 8, 9]))]
    features, target = common.load("abalone", None)
    assert common.fetch_openml.call_args.kwargs["data_id"] == 183
    assert list(target) == [7, 8, 9]
    scaled = common.standardised(features, features[:2])
    np.testing.assert_allclose(scaled, [[-1, 0, 1], [1, 1, 0], [3, 0, 1]])


def test_repeats_of_monks_and_column_b_of_boston_are_dropped(script):
    common = script("common")
    pd.DataFrame([[1] * 7, [2] * 7, [1] * 7]).to_csv("monks1.csv.gz", index=False)
    pd.DataFrame({"RM": [1], "B": [2], "target": [3]}).to_csv("boston.csv.gz", index=False)
    assert list(common.load("monks1", Path())[1]) == [1, 2]
    assert list(common.load("boston", Path())[0]) == ["RM"]


@pytest.mark.parametrize(
    ("options", "cause"), [((), "OpenML did not deliver"), (("--data", "."), "Cannot read")]
)
def test_without_data_the_remedy_is_named(run, options, cause):
    with pytest.raises(SystemExit, match=f"{cause} australian.*--data DIR.*australian.csv.gz"):
        run("smoothing_sweep", *options)


def test_resampling_counts_from_the_smaller_class(script):
    y, rng = np.repeat([1.0, -1.0], [12, 10]), np.random.default_rng(0)
    _, chosen = script("shift").resampled(y[:, None], y, 0.01, 0.99, rng)
    assert list(chosen) == [1] + 10 * [-1]
