import pytest

from cvx_spqr.certify import route as route_module


@pytest.fixture
def merging(monkeypatch):
    """Merge scenarios even in problems that are small enough for a quick exact reference."""
    monkeypatch.setattr(route_module, "_LEAST_TO_MERGE", 1)


@pytest.fixture(params=["epigraph", "subsample", "first_order"])
def route(request, monkeypatch):
    """Each way through the solver in turn."""
    is_direct = request.param == "epigraph"
    monkeypatch.setattr(route_module, "_LEAST_TO_MERGE", 10**12 if is_direct else 1)
    if request.param == "first_order":
        monkeypatch.setattr(route_module, "_LEAST_FOR_FIRST_ORDER", 1)
    return request.param
