"""Clocks that become phases or ticks, against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from cosimla_dsl import loads

# With `room` places. The laws differ only in tables, so they share their code.
QUEUE = """gsmp queue
param lam = 0.8
param room = 1e15
state n in 0..
rule arrive when n < room rate lam: n += 1
rule serve when n > 0 after {}: n -= 1
"""


def solved(text, **options):
    result = loads(text).solve(seed=1, **options)
    assert not result.warnings
    assert not any("simulated" in reason for reason in result.reasons)
    return result


def assert_holds(answer, truth, rtol=1e-8):
    assert answer.high - answer.low <= 2 * rtol * truth
    assert abs(answer.value - truth) <= 2 * (answer.high - answer.low) + 1e-13 * truth


@pytest.mark.parametrize(
    ("law", "square"),
    [
        ("1", 1),
        ("uniform(0, 2)", 4 / 3),
        ("triangular(0, 0.5, 2.5)", 1 + 5.25 / 18),
        ("empirical([0, 0.5, 2.5])", 6.5 / 3),
        ("gamma(0.5, 1)", 3),
        ("weibull(2, 2 / sqrt(3.141592653589793))", 4 / math.pi),
        ("lognormal(1, 0.5)", 1.25),
        ("erlang(3, 1)", 4 / 3),
        ("hyperexponential([1, 6, 3], [4, 0.25, 1.5])", 2 * (1.6 + 0.0375 + 0.675)),
    ],
)
def test_pollaczek_and_khinchine(law, square):
    result = solved(QUEUE.format(law), query=["n = mean(n)", "served = mean(flow(serve))"], rtol=1e-7)
    assert_holds(result["n"], 0.8 + 0.64 * square / 0.4, 1e-7)
    assert_holds(result["served"], 0.8, 1e-7)


def test_a_finite_queue_is_exact_far_into_its_tail():
    """The chain at departures, by level crossings, which subtract nothing."""
    lam, room = 0.01, 40
    beyond = stats.poisson.sf(np.arange(room + 60), lam)
    law = [1.0]
    for n in range(room + 60):
        law.append((beyond[n] + sum(law[k] * beyond[n - k + 1] for k in range(1, n + 1))) / math.exp(-lam))
    truth = law[room - 1] / (1 + lam * sum(law[:room]))
    answer = solved(QUEUE.format(1), params={"lam": lam, "room": room}, query="p = mean(n == room - 1)")["p"]
    assert answer.kind == "exact"
    assert truth < 1e-100
    assert answer.value == pytest.approx(truth, rel=1e-11, abs=0)


def test_an_arrival_clock():
    """G/M/1: the root of σ = E exp(−T (1 − σ))."""
    root = optimize.brentq(lambda s: (math.exp(s - 1) - math.exp(2 * (s - 1))) / (1 - s) - s, 0, 0.99, xtol=1e-15)
    text = "gsmp m state n in 0.. rule arrive after uniform(1, 2): n += 1 rule serve when n > 0 rate 1: n -= 1"
    assert_holds(solved(text, query="n = mean(n)", rtol=1e-8)["n"], 2 / 3 / (1 - root))


@pytest.mark.parametrize(("law", "laplace"), [("2", math.exp(-1)), ("erlang(2, 2)", (1 / 1.5) ** 2)])
@pytest.mark.parametrize("resumes", [True, False])
def test_work_that_is_paused_or_lost(law, laplace, resumes):
    """A job on a machine that fails at the rate 0.5, and takes 1/3 to mend."""
    text = f"""gsmp job
        state up in bool init true
        state done in bool
        rule fail when up rate 0.5: up = false
        rule mend when not up rate 3: up = true
        rule work {f"after {law} speed up" if resumes else f"when up after {law}"}: done = true"""
    working = 2 if resumes else (1 / laplace - 1) / 0.5
    assert_holds(solved(text, query="t = total(1 until done)")["t"], working * (1 + 0.5 / 3))


def test_clocks_that_take_turns():
    """M/D/1 with vacations: a customer also waits for the rest of one."""
    text = """gsmp vacations
        state n in 0..
        state away in bool init true
        rule arrive rate 0.5: n += 1
        rule serve when not away after 1: n -= 1, away = n == 1
        rule back when away after uniform(1, 3): away = n == 0"""
    assert_holds(solved(text, query="n = mean(n)", rtol=1e-8)["n"], 0.75 + 0.5 * (13 / 3) / 4)


def test_a_semi_markov_chain_needs_only_the_means():
    text = "gsmp m param d = [1, 2, 7] state k in 1..3 rule go after lognormal(d[k], 5): k = k % 3 + 1"
    law = solved(text, query="k = distribution(k)")["k"]
    assert law.kind == "exact"
    assert law.probabilities == pytest.approx([0.1, 0.2, 0.7], rel=1e-14)


@pytest.mark.parametrize("law", ["erlang(3, 1)", "hyperexponential([0.8, 0.2], [0.5, 3])", "exponential(1)"])
def test_many_copies_in_phases_lose_as_erlang_says(law):
    text = f"gsmp m state n in 0..5 rule admit when n < 5 rate 4: n += 1 rule leave after {law} copies n: n -= 1"
    full = solved(text, query="full = mean(n == 5)")["full"]
    assert_holds(full, stats.poisson.pmf(5, 4) / stats.poisson.cdf(5, 4))


def test_phases_serve_every_measure():
    text = "gsmp m param m = 2 state x in bool rule end when not x after erlang(3, m): x = true"
    queries = ["at = mean(x at 1.5)", "worth = discounted(x rate 0.5)", "count = total(flow(end) within 1.5)"]
    result, time = solved(text, query=queries), stats.gamma(3, scale=2 / 3)
    assert_holds(result["at"], time.cdf(1.5))
    assert_holds(result["count"], time.cdf(1.5))
    assert_holds(result["worth"], integrate.quad(lambda t: math.exp(-t / 2) * time.cdf(t), 0, 99, epsabs=1e-14)[0])
    slope = solved(text + " rule back when x rate 1: x = false", query="s = derivative(mean(not x) wrt m)")["s"]
    assert_holds(slope, 1 / 9)


def test_each_start_has_fresh_clocks():
    table = solved(QUEUE.format(1), params={"room": 50, "lam": 0.2}, query="t from n <= 3 = total(1 until n == 0)")["t"]
    assert table.value == pytest.approx(np.arange(4) / 0.8, rel=1e-9)
