"""The ways to move a vector through time, against a matrix exponential in decimal arithmetic."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import sparse, stats

from cosimla_dsl.algebra.transient.propagators import Propagator, propagate
from cosimla_dsl.algebra.transient.rates import Rates
from cosimla_dsl.algebra.transient.settled import decay_of
from cosimla_dsl.algebra.transient.stepping import ThreadTeam
from cosimla_dsl.algebra.transient.waves import are_smooth, travels_as_front


def rates_of(moves, leaks=0.0):
    moves = sparse.csr_array(moves)
    leaks = leaks * np.ones(moves.shape[0])
    return Rates(sparse.csr_array(moves.T), leaks, moves.sum(axis=1) + leaks, None)


def exponential(moves, leaks, time):
    """By a Taylor series and squaring, with 120 digits."""
    with localcontext(prec=120):
        q = np.vectorize(Decimal, otypes=[object])(moves)
        q -= np.diag(q.sum(axis=1) + [Decimal(leak) for leak in leaks])
        q *= Decimal(time) / 2**100
        term = total = np.eye(len(q), dtype=int).astype(object)
        for power in range(1, 12):
            term = term @ q / power
            total = total + term
        for _ in range(100):
            total = total @ total
        return total.astype(float)


def moved(method, rates, vector, time, threads=1, backward=False):
    with ThreadTeam(threads) as team:
        return propagate(method, rates, vector, [time], team, lambda each: each.end_error.sum() < 1e-9, backward)[0]


@pytest.mark.parametrize(
    ("method", "time"), [(Propagator.STEPS, 0.3), (Propagator.SQUARING, 1e7), (Propagator.IMPLICIT, 1e7)]
)
@pytest.mark.parametrize("backward", [False, True])
def test_stiff_random_chains_are_within_their_stated_errors(method, time, backward):
    random = np.random.default_rng(5)
    for _ in range(8):
        moves = 10 ** random.uniform(-12, 4, (6, 6)) * (random.random((6, 6)) < 0.5) * (1 - np.eye(6))
        leaks = 10 ** random.uniform(-12, -6, 6)
        truth = exponential(moves, leaks, time)
        found = moved(method, rates_of(moves, leaks), np.eye(6)[0], time, backward=backward)
        wanted = truth[:, 0] if backward else truth[0]
        assert np.all(np.abs(found.end - wanted) <= found.end_error + 1e-280)
        assert found.end_error.sum() < 1e-8


def test_long_rows_and_two_threads_change_no_digit():
    """A counter that is reset from everywhere at rate 1. Its law is geometric, but for the paths with no reset."""
    size, time = 6000, 0.5
    moves = sparse.lil_array(sparse.diags_array(np.full(size - 1, 900.0), offsets=1))
    moves[1:, 0] = 1.0
    one, two = (moved(Propagator.STEPS, rates_of(moves), np.eye(1, size)[0], time, threads) for threads in (1, 2))
    assert np.array_equal(one.end, two.end)
    assert np.array_equal(one.integral, two.integral)
    counts = np.arange(800)
    since_a_reset = (900 / 901) ** counts / 901 * stats.gamma.cdf(901 * time, counts + 1)
    truth = since_a_reset + np.exp(-time) * stats.poisson.pmf(counts, 900 * time)
    assert one.end[:800] == pytest.approx(truth, rel=1e-10, abs=0)
    assert one.integral.sum() == pytest.approx(time, rel=1e-12)


def test_a_front_is_told_from_a_law_that_only_spreads():
    ring, start = np.roll(np.eye(400), 1, axis=1), np.eye(400)[0]
    assert travels_as_front(rates_of(ring), start, 5000.0, 1)
    assert not travels_as_front(rates_of(ring + ring.T), start, 5000.0, 1)


@pytest.mark.parametrize("share", [1 / 6, 1e-6])
def test_a_front_is_found_in_a_small_part_of_the_mass(share):
    ring = np.roll(np.eye(400), 1, axis=1)
    start = share * np.eye(401)[0] + (1 - share) * np.eye(401)[400]
    assert travels_as_front(rates_of(np.pad(ring, (0, 1))), start, 5000.0, 1)


@pytest.mark.parametrize("time", [5000.0, 5e4])
def test_a_place_on_a_ring_is_not_smooth(time):
    ring, start = rates_of(np.roll(np.eye(400), 1, axis=1)), np.eye(400)[0]
    assert are_smooth(ring, start, [np.ones(400)], time, 1)
    assert not are_smooth(ring, start, [np.ones(400), np.arange(400.0)], time, 1)


def test_a_trend_along_a_line_hides_no_step_pulse_or_ripple():
    places = np.arange(15000.0)
    line, start = rates_of(sparse.eye_array(len(places), k=1)), 1.0 * (places == 0)
    assert are_smooth(line, start, [places, places**2, places + (places < 100)], 5000.0, 1)
    for rough in (places > 5000, places == 5000, places % 500 < 250, places % 40 < 20):
        assert not are_smooth(line, start, [places + 0.1 * rough], 5000.0, 1)


@pytest.mark.parametrize("continuous", [True, False])
@pytest.mark.parametrize("time", [40, 10**6])
def test_a_settled_law_only_decays(continuous, time):
    moves = np.array([[0, 0.3, 0], [0.5, 0, 1e-6], [0, 0, 0]])
    leaks = np.array([2e-6, 0, 0])
    rates = rates_of(moves, leaks)
    rates = rates if continuous else Rates(rates.inflow, leaks, rates.totals, 1 - rates.totals)
    early, law = (moved(Propagator.STEPS, rates, np.eye(3)[0], start).end for start in (3, 60))
    assert decay_of(rates, early).spread > 1e-3
    found, truth = (moved(method, rates, law, time) for method in (Propagator.SETTLED, Propagator.SQUARING))
    assert np.all(np.abs(found.end - truth.end) <= found.end_error + truth.end_error)
    assert np.all(np.abs(found.integral - truth.integral) <= found.integral_error + truth.integral_error)
    assert np.all(found.end_error < 1e-8 * found.end)
