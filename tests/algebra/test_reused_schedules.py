"""A schedule of elimination is reused for a chain with the same moves, and nothing but the time shows it."""

import numpy as np
import pytest
from scipy import sparse

from cosimla_dsl.algebra import ReducedChain
from cosimla_dsl.algebra.direct import reuse
from cosimla_dsl.work import itemised


def solved(rate, side=40):
    """The law of a walk on a square, which is a product of geometric laws, and the work that was charged."""
    line = sparse.diags_array([np.full(side - 1, rate), np.ones(side - 1)], offsets=[1, -1])
    with itemised() as charges:
        chain = ReducedChain(sparse.csr_array(sparse.kronsum(line, line)) / 4, np.zeros(side**2))
        return chain.stationary().values, charges


@pytest.fixture
def planned(monkeypatch):
    calls, schedule = [], reuse.schedule
    monkeypatch.setattr(reuse, "schedule", lambda *arguments: calls.append(1) or schedule(*arguments))
    reuse._latest.clear()
    return calls


def test_other_rates_reuse_the_schedule_with_the_same_digits_and_work(planned):
    first_law, first_charges = solved(0.7)
    reuse._latest.clear()
    solved(0.5)
    law, charges = solved(0.7)
    assert len(planned) == 2
    assert np.array_equal(law, first_law)
    assert charges == first_charges
    assert law[0] == pytest.approx((0.3 / (1 - 0.7**40)) ** 2, rel=1e-12)


def test_other_moves_get_a_schedule_of_their_own(planned):
    solved(0.5)
    law, _ = solved(0.5, side=41)
    assert len(planned) == 2
    assert law[1] == pytest.approx(0.125, rel=1e-9)
