"""Imports the scripts as Python does when it runs them, in a scratch folder and with no network."""

import importlib
import sys
from pathlib import Path
from unittest import mock
from urllib.error import URLError

import pytest

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture
def script(monkeypatch, tmp_path):
    """A function from a script's name to its module. OpenML is a mock that is out of reach."""
    pytest.importorskip("matplotlib").use("Agg")
    pytest.importorskip("tqdm")
    datasets = pytest.importorskip("sklearn.datasets")
    monkeypatch.setattr(datasets, "fetch_openml", mock.Mock(side_effect=URLError("no route")))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.syspath_prepend(EXAMPLES / "paper")
    yield importlib.import_module
    importlib.import_module("matplotlib.pyplot").close("all")
    for path in EXAMPLES.rglob("*.py"):
        sys.modules.pop(path.stem, None)
