"""The benchmark script runs at a small size, and its solves agree with their peers."""

from benchmarks import certified


def test_certified_benchmark(tmp_path):
    rows = certified.main(["--size", "300", "--output", str(tmp_path / "figures.json")])
    assert {"risk_budgeting", "cardinality", "small ridge"} <= {row["model"] for row in rows}
    assert all(row["status"] == "optimal" for row in rows)
    assert max(row["error"] or 0 for row in rows) < 1e-4
