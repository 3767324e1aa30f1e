"""Derivatives of measures with a deadline."""

import math

import numpy as np
import pytest
from random_slopes import RandomChain, queries_of
from scipy import sparse
from scipy.linalg import expm

import cosimla_dsl
from cosimla_dsl.algebra.transient.adjoint import InStages, Moves, Squared, Uniformised
from cosimla_dsl.algebra.transient.extrapolation import FINENESSES, limit
from cosimla_dsl.algebra.transient.rates import Rates
from cosimla_dsl.algebra.transient.stepping import ThreadTeam

IMMIGRATION = """ctmc m
param lam = 3
param idle = 1
state n in 0..
rule arrive rate lam: n += 1
rule leave rate n / 2: n -= 1
"""


def solve(text, queries, **options):
    result = cosimla_dsl.loads(text).solve(query=list(queries), seed=1, **options)
    assert not result.warnings
    return list(result.results.values())


@pytest.mark.parametrize(("kind", "names"), [("ctmc", "abT"), ("dtmc", "b"), ("steps", "bT")])
def test_a_random_chain_is_solved(kind, names):
    chain = RandomChain.of(kind, 0)
    queries, truths = queries_of(chain, names)
    answers = solve(chain.text, queries)
    assert {answer.kind for answer in answers} == {"exact"}
    assert [answer.value for answer in answers] == pytest.approx(truths, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize(("kind", "names"), [("ctmc", "b"), ("steps", "b"), ("smooth", "b")])
def test_a_random_chain_is_simulated(kind, names):
    chain = RandomChain.of(kind, 0)
    queries, truths = (both[5:8] for both in queries_of(chain, names))
    for answer, truth in zip(solve(chain.text, queries, estimator="simulation", paths=20_000), truths, strict=True):
        assert abs(answer.value - truth) < 4 * answer.stderr < 0.2


def test_an_infinite_chain_is_solved_near_and_far():
    measures = ["mean(n at 2) wrt lam", "mean(n at 1e9) wrt lam", "mean(n == 60 at 2) wrt lam", "mean(n at 2) wrt idle"]
    mean = 6 * -math.expm1(-1)
    truths = [mean / 3, 2, math.exp(-mean) * mean**60 / math.factorial(60) * (60 - mean) / 3, 0]
    answers = solve(IMMIGRATION, (f"q{k} = derivative({each})" for k, each in enumerate(measures)))
    for answer, truth in zip(answers, truths, strict=True):
        assert answer.low <= truth <= answer.high <= answer.low + 2e-4 * truth
    assert [answer.kind for answer in answers] == ["estimate"] * 3 + ["exact"]


def test_a_narrow_pulse_in_a_smooth_rate_is_found():
    text = "ctmc m\nparam a = 2\nstate x in 0..1\nrule r rate a * exp(-((time - 3.3) / 0.01)^2): x = 1"
    (answer,) = solve(text, ["q = derivative(mean(x at 10) wrt a)"])
    area = 0.01 * math.sqrt(math.pi)
    assert answer.value == pytest.approx(area * math.exp(-2 * area), rel=1e-6)


def test_a_parameter_that_acts_on_unseen_moves_gets_a_warning():
    text = "ctmc m\nparam e = 1e-9\nstate x in 0..1\nrule r rate e: x = 1"
    query = "q = derivative(mean(x at 2) wrt e)"
    result = cosimla_dsl.loads(text).solve(query=query, estimator="simulation", paths=2000, seed=1)
    assert "too rare for the simulated paths" in result.warnings[0]


@pytest.mark.parametrize(
    ("header", "rule", "measure", "words"),
    [
        ("ctmc", "rate 1 - p", "mean(x at 2)", "vanishes"),
        ("ctmc", "at p", "mean(x at 2)", "the time at which a rule fires"),
        ("ctmc", "rate schedule([1, 2], 1)", "mean(x at p)", "changes in a step"),
        ("ctmc", "rate p", "reach(x == 1 after 1)", "needs a last time"),
        ("ctmc", "rate 1", "reach(x == 1 after p within 1)", "of length 0"),
        ("dtmc", "prob 1", "mean(x at p)", "a number of steps"),
        ("gsmp", "after uniform(0, p)", "mean(x * time at 2)", "with the clock"),
    ],
)
def test_refusals(header, rule, measure, words):
    text = f"{header} m\nparam p = 1\nstate x in 0..1\nrule r {rule}: x = 1"
    with pytest.raises(cosimla_dsl.CosimlaError, match=words):
        solve(text, [f"q = derivative({measure} wrt p)"])


@pytest.mark.parametrize("sweep", [Uniformised, Squared, InStages])
def test_each_sweep_gives_the_derivative_by_every_rate(sweep):
    random = np.random.default_rng(1)
    dense = random.uniform(0.2, 1, (3, 4)) * (1 - np.eye(3, 4))  # the last column leaves the set
    rows, (law, later, accruing) = sparse.csr_array(dense), random.uniform(size=(3, 3))
    moves = Moves(3, rows.indptr, rows.indices, rows.data)
    rates = Rates(sparse.csr_array(dense[:, :3].T), dense[:, 3], dense.sum(axis=1), None)

    def by_complex_step(source, target):
        moved = dense + 1e-30j * np.outer(np.eye(3)[source], np.eye(4)[target])
        generator = np.vstack([np.column_stack([moved[:, :3] - np.diag(moved.sum(axis=1)), accruing]), np.zeros(4)])
        return (law @ expm(1.5 * generator)[:3] @ np.append(later, 1)).imag * 1e30

    with ThreadTeam(1) as team:
        adjoints = [sweep(rates, moves, 1.5, team, each).backward(law, later, accruing) for each in FINENESSES[:6]]
    slopes, _ = limit([each.arriving - each.staying[moves.sources] for each in adjoints], 1)
    assert slopes == pytest.approx(list(map(by_complex_step, moves.sources, moves.targets)), abs=1e-7)


def test_a_fast_state_lags_behind_a_smooth_rate():
    text = "ctmc m\nparam p = 1\nstate x in 0..1\nrule up when x == 0 rate 500 * p * time: x = 1\n"
    text += "rule down when x == 1 rate 500 * (2 - p * time): x = 0"
    (answer,) = solve(text, ["q = derivative(mean(x at 1) wrt p)"])
    assert answer.value == pytest.approx((1 - 1 / 1000) / 2, rel=1e-7)
