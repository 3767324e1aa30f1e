"""The controls of a time average with clocks. They are fitted from the shortest samples here."""

import numpy as np
import pytest
from scipy import stats

from cosimla_dsl import loads
from cosimla_dsl.methods.time_average.balances import method
from cosimla_dsl.methods.time_average.balances.fitting import is_centred

WARD = loads("""gsmp ward
param leave = 0
state n in 0..28
rule admit when n < 28 rate 4: n += 1
rule discharge after lognormal(6, 7) copies n: n -= 1
rule transfer when n > 0 rate leave: n -= 1
query full = mean(n == 28)
""")


@pytest.fixture(autouse=True)
def _short_samples(monkeypatch):
    monkeypatch.setattr(method, "SHORTEST_SAMPLE", 1e8)


def erlang_loss(beds, load):
    loss = 1.0
    for k in range(1, beds + 1):
        loss = load * loss / (k + load * loss)
    return loss


def test_balances_narrow_the_interval_around_erlangs_loss():
    plain, controlled = (WARD.solve(estimator=each, steps=4e6, seed=1) for each in ("time-average", "auto"))
    assert "3 balances" in controlled.sets
    assert controlled.warnings == plain.warnings  # of the rule that is turned off
    assert controlled["full"].stderr < plain["full"].stderr / 2
    assert abs(controlled["full"].value - erlang_loss(28, 24)) < 4 * controlled["full"].stderr


def test_littles_law_is_not_used_for_clocks_that_are_thrown_away():
    """So few are thrown away that the balance would pass for one with a mean of 0."""
    assert "2 balances" in WARD.solve(params={"leave": 2e-3}, steps=4e6, seed=1).sets


def test_a_leap_that_has_not_happened_does_not_shift_the_average():
    """A surge comes once in 7 million days and lasts some weeks, so it adds under 1e-5 to the Poisson tail."""
    surges = loads("""gsmp surges
    state n in 0..
    rule admit rate 4: n += 1
    rule discharge after lognormal(6, 7) copies n: n -= 1
    rule surge when n == 40 rate 2e-4: n += 1000
    query busy = mean(n > 30)
    """)
    result = surges.solve(steps=4e6, seed=1)
    assert "by 1 balance" in result.sets
    assert abs(result["busy"].value - stats.poisson.sf(30, 24)) < 3 * result["busy"].stderr < 4e-3


def test_a_balance_that_few_cells_carry_is_not_taken_for_centred():
    noise = np.random.default_rng(1).normal(size=512)
    one_sided = np.arange(512) % 64 == 0  # under 3 standard errors from 0
    assert is_centred(np.column_stack([noise, noise + 1, one_sided])).tolist() == [True, False, False]
