"""The benchmarks measure the stated problems, and report a time limit as a bound."""

import json

import numpy as np
import pytest

from benchmarks import peers
from benchmarks.workloads import WORKLOADS
from cvx_spqr import superquantile


def fingerprint(problem):
    """The sense, signs, objective and every constraint's value at one random point."""
    rng = np.random.default_rng(0)
    for variable in problem.variables():
        variable.value = rng.random(variable.shape)
    expressions = [problem.objective.expr, *(c.expr for c in problem.constraints)]
    kinds = [type(part) for part in (problem.objective, *problem.constraints)]
    signs = [variable.sign for variable in problem.variables()]
    return kinds + signs, np.hstack([expression.value for expression in expressions])


@pytest.mark.parametrize("name", WORKLOADS)
def test_workloads_equal_the_reference_ones(shared, name):
    theirs = shared("workloads").WORKLOADS[name]
    assert WORKLOADS[name].__defaults__ == theirs.__defaults__
    form, values = fingerprint(WORKLOADS[name](40_100, seed=3).problem())
    their_form, their_values = fingerprint(theirs(40_100, seed=3)(superquantile))
    assert form == their_form
    np.testing.assert_allclose(values, their_values, rtol=1e-12)


@pytest.mark.parametrize("time_limit", ["0", "60"])
def test_peers_table(tmp_path, time_limit):
    output = tmp_path / "peers.json"
    options = ["--size", "600", "--workloads", "min_cvar", "--solvers", "HIGHS"]
    peers.main([*options, "--time-limit", time_limit, "--output", str(output)])
    clarabel, highs = json.loads(output.read_text())["rows"]
    if time_limit == "0":
        assert clarabel["status"] == "time_limit"
        assert highs["vs CLARABEL"].startswith(">")
    else:
        assert highs["error"] < 1e-6
        assert highs["vs CLARABEL"] == clarabel["seconds"] / highs["seconds"]
