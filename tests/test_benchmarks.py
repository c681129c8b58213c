"""The benchmarks measure the stated problems, and report a time limit as a bound."""

import json
import sys

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import peers, speedups
from benchmarks.field import MODELS, memory, mixture, table, timing
from benchmarks.field.timing import Measurement
from benchmarks.workloads import WORKLOADS
from cvx_spqr import superquantile

REFERENCE_FAMILIES = (
    "history",
    "sweep",
    "wide",
    "lumpy",
    "recourse",
    "spectral",
    "drawdown",
    "integer",
)
FIELD = [name for name, model in MODELS.items() if model.family in REFERENCE_FAMILIES]


def _parts(constraint):
    return constraint.args if isinstance(constraint, cp.ExpCone) else [constraint.expr]


def fingerprint(problem):
    """The sense, signs, objective and every constraint's value at one random point."""
    rng = np.random.default_rng(0)
    for variable in problem.variables():
        variable.save_value(rng.random(variable.shape))  # a boolean too
    expressions = [problem.objective.expr, *(e for c in problem.constraints for e in _parts(c))]
    kinds = [type(part) for part in (problem.objective, *problem.constraints)]
    signs = [variable.sign for variable in problem.variables()]
    return kinds + signs, np.hstack([np.ravel(expression.value) for expression in expressions])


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
    options += ["--peers", "CLARABEL"]
    peers.main([*options, "--time-limit", time_limit, "--output", str(output)])
    clarabel, highs = json.loads(output.read_text())["rows"]
    if time_limit == "0":
        assert clarabel["status"] == "time_limit"
        assert highs["vs CLARABEL"].startswith(">")
    else:
        assert highs["error"] < 1e-6
        assert highs["vs CLARABEL"] == clarabel["seconds"] / highs["seconds"]


@pytest.mark.parametrize("name", FIELD)
def test_field_models_equal_the_reference_ones(shared, monkeypatch, name):
    reference = shared("field")
    if name.endswith("thousand_assets"):
        # Drawing these takes seconds. The stand-in still depends on each argument.
        def small(n, d, seed):
            return np.random.default_rng([n, d, seed]).random((100, 10))

        monkeypatch.setattr(reference, "factor_returns", small)
        monkeypatch.setattr("benchmarks.field.wide.factor_returns", small)
    ours, theirs = MODELS[name].instance(3), reference.MODELS[name][1](3)
    np.testing.assert_allclose(ours.sweep, getattr(theirs, "values", ()), rtol=1e-12)
    problems = ours.problem(superquantile), theirs(superquantile)
    for problem in problems if ours.sweep else ():
        problem.parameters()[0].value = ours.sweep[-1]
    (form, values), (their_form, their_values) = map(fingerprint, problems)
    assert form == their_form
    np.testing.assert_allclose(values, their_values, rtol=1e-12)


def test_field_targets_equal_the_reference_ones(shared):
    race = shared("race")
    families = {name: family for name, (family, _) in shared("field").MODELS.items()}
    assert set(FIELD) == {name for name in families if families[name] in REFERENCE_FAMILIES}
    assert (timing.PEER_OPTIONS, table.TOLERANCES) == (race.PEERS, race.TOLERANCE)
    for name in FIELD:
        yardstick, share, _ = race.TARGETS[name]
        shares = {"SPQR": share}
        if race.NOT_FIRST_ORDER.isdisjoint({name, families[name]}):
            shares["SPQR_LBFGS"] = race.FIRST_ORDER_SLACK * share
        model = MODELS[name]
        assert (model.family, model.yardstick, model.shares) == (families[name], yardstick, shares)


def test_cvqp_is_given_the_problem_that_we_solve():
    instance = mixture.cvqp_portfolio(0, n=20_000, d=400)
    returns = instance.arrays[0]
    is_calm = returns.std(axis=1) < 1.5
    moments = [(rows.mean(), rows.var()) for rows in (returns[is_calm], returns[~is_calm])]
    assert is_calm.mean() == pytest.approx(0.8, abs=0.01)
    np.testing.assert_allclose(moments, [(0.2, 1), (-0.2, 4)], rtol=0.03)

    problem, given = instance.problem(superquantile), mixture.cvqp_arguments(instance)
    w = problem.variables()[0].value = np.random.default_rng(0).dirichlet(np.ones(400))
    gains = returns @ w
    assert problem.objective.value == pytest.approx(gains.var() / 2 - gains.mean())
    assert problem.objective.value == pytest.approx(w @ given["P"] @ w / 2 + given["q"] @ w)
    excess = superquantile(given["A"] @ w, given["beta"]).value - given["kappa"]
    assert problem.constraints[-1].expr.value == pytest.approx(excess)
    assert excess == pytest.approx(np.sort(-gains)[-1000:].mean() - 0.3)


def test_field_table(tmp_path):
    output = tmp_path / "field.json"
    table.main(["one_year", "--seed", "1", "--output", str(output)])
    clarabel, *ours = json.loads(output.read_text())["rows"]
    assert [row["solver"] for row in ours] == ["SPQR", "SPQR_LBFGS"]
    for row in ours:
        assert (row["status"], row["from"]) == (cp.OPTIMAL, "CLARABEL")
        assert row["difference"] < 1e-5
        assert row["ratio"] == row["seconds"] / clarabel["seconds"]
        assert row["limit MB"] in (None, pytest.approx(200 + 2 * 250 * 50 * 8 / 1e6))


def test_field_table_refuses_an_unknown_model(capsys):
    with pytest.raises(SystemExit):
        table.main(["history", "two_years"])
    assert "unknown: two_years." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "met", "fits"),
    [
        ({}, True, True),
        ({"seconds": 10.1}, False, True),
        ({"objective": 1.00001}, False, True),
        ({"violation": 1e-5}, False, True),
        ({"status": cp.USER_LIMIT}, False, True),
        ({"peak": 401e6}, True, False),
    ],
)
def test_a_target_needs_speed_and_accuracy(change, met, fits):
    good = {"seconds": 9.9, "status": cp.OPTIMAL, "objective": 1.0, "violation": 0.0}
    run = Measurement(**good | {"bound": 1.0, "data": 100e6, "peak": 399e6} | change)
    (row,) = table.rows(MODELS["two_thousand_assets"], Measurement(2.0, cp.OPTIMAL), {"SPQR": run})
    assert (row["met"], row["fits"]) == (met, fits)


def test_a_solver_that_crashes_does_not_cost_the_next_its_turn():
    # cvqp cannot be given this model, so its turn ends the process.
    results = timing.measure("one_year", 0, {"CVQP": 60.0, "CLARABEL": 60.0})
    assert [run.status for run in results.values()] == ["crashed", cp.OPTIMAL]


def test_a_peer_is_stopped_at_its_limit_and_the_next_still_runs():
    results = timing.measure("ten_of_fifty_assets", 0, {"HIGHS": 0.01, "CLARABEL": 60.0})
    assert (results["HIGHS"].status, results["HIGHS"].seconds) == ("time_limit", 0.01)
    assert results["CLARABEL"].status == cp.SOLVER_ERROR  # it takes no integers


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can reset the peak")
def test_the_meter_sees_memory_that_was_freed_again():
    meter = memory.Meter()
    if meter.peak() is None:
        pytest.skip("this system does not let a process reset its peak")
    np.ones(10_000_000)
    assert 70e6 < meter.peak() < 120e6
    meter.reset()
    assert meter.peak() < 40e6


def test_the_picture_of_speed_ups(tmp_path):
    files = ["--output", str(tmp_path / "rows.json"), "--figure", str(tmp_path / "grid.png")]
    rows = speedups.main(["--scenarios", "60", "--assets", "3", "8", *files])
    assert [row["assets"] for row in rows] == [3, 8]
    assert all(row["status"] == "optimal" and row["difference"] < 1e-5 for row in rows)
    assert (tmp_path / "grid.png").read_bytes().startswith(b"\x89PNG")


def test_field_table_tries_the_peers_where_it_has_none(tmp_path, monkeypatch):
    def measure(name, seed, limits):
        return {solver: table.timing.Measurement(15.0, "time_limit") for solver in limits}

    monkeypatch.setattr(table.timing, "measure", measure)
    monkeypatch.setattr(table.timing, "gram_seconds", lambda: 1.0)
    output = str(tmp_path / "field.json")
    rows = table.main(["one_year", "fifty_caps", "--try-peers", "--output", output])
    solvers = [row["solver"] for row in rows if row["model"] == "fifty_caps"]
    assert solvers == ["SPQR", "SPQR_LBFGS", "CLARABEL", "QDLDL", "HIGHS_IPM"]
    assert len(rows) == len(solvers) + 3
