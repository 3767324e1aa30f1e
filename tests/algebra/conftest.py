import pytest

from cosimla_dsl.algebra import reduced_chain
from cosimla_dsl.algebra.iterative import halves


@pytest.fixture
def no_elimination(monkeypatch):
    """As if no factors could be afforded."""
    monkeypatch.setattr(reduced_chain, "schedule", lambda *_: None)
    monkeypatch.setattr(reduced_chain, "fresh_schedule", lambda *_: None)


@pytest.fixture
def in_halves(monkeypatch, no_elimination):
    """Every graph is cut, however small it is and however wide its seam."""
    monkeypatch.setattr(halves, "_LEAST_MOVES", 1)
    monkeypatch.setattr(halves, "_WIDEST_SEAM", 1.0)


@pytest.fixture(params=["elimination", "iteration"])
def solver(request):
    if request.param == "iteration":
        request.getfixturevalue("no_elimination")
    return request.param
