"""Fixtures that several test folders use."""

import importlib
from pathlib import Path

import cvxpy as cp
import pytest

from cvx_spqr.modeling.hooks.solvers import register_solver

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture
def shared(monkeypatch):
    """A function that imports a module of ../shared; the test is skipped without that folder."""
    if not (SHARED / "corpus.py").exists():
        pytest.skip("needs the corpus in ../shared")
    monkeypatch.syspath_prepend(SHARED)
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    return importlib.import_module


@pytest.fixture
def stand_in():
    """A function that registers the solver STAND_IN for one test and returns its calls.

    Its argument is the Outcome to return, or a function from the problem to one.
    """
    calls = []

    def register(answer):
        def solve(problem, **keywords):
            calls.append(keywords)
            return answer(problem) if callable(answer) else answer

        register_solver("STAND_IN", solve)
        return calls

    yield register
    cp.Problem._solve.spqr_solvers.pop("STAND_IN", None)
