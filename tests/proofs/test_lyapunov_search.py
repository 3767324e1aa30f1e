"""The search proves what is stable, and the check lets nothing else through."""

import random
from fractions import Fraction
from itertools import product

import pytest
from lyapunov_models import STABLE, UNSTABLE, confirm, exact_value, queue, random_state, read, slots, tandem

from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.polynomials import Polynomial
from cosimla_dsl.proofs import NoProof
from cosimla_dsl.proofs.cells import Cell
from cosimla_dsl.proofs.check import checked
from cosimla_dsl.proofs.function import Function
from cosimla_dsl.proofs.regions import Cover
from cosimla_dsl.proofs.search import find_proof
from cosimla_dsl.work import OverAllowanceError, at_most, itemised

A, B = Polynomial.count(0), Polynomial.count(1)


@pytest.mark.parametrize("name", STABLE)
def test_the_interpreter_confirms_the_proof_of_a_stable_model_and_reads_its_texts(name):
    model, rewards = read(STABLE[name])
    proof = find_proof(model, rewards)
    confirm(model, proof, 10 if name == "batches" else 60)  # tests/benchmarks/proved_drifts.py tries 10,000

    _, (_, function, outside) = read(
        f"{STABLE[name]}; query v = mean({proof.function_text}); query outside = mean({proof.outside_text})"
    )
    source = random.Random(1)
    for state in (random_state(proof.box, source) for _ in range(10)):
        expected = float(exact_value(model, proof.function, state))
        assert evaluate(model, function, state) == pytest.approx(expected, rel=1e-12, abs=0)
        assert evaluate(model, outside, state) == evaluate(model, proof.outside, state)


@pytest.mark.parametrize("name", UNSTABLE)
def test_an_unstable_model_gets_no_proof(name):
    with pytest.raises(NoProof, match="no polynomial up to degree 4"):
        find_proof(read(UNSTABLE[name])[0])


def test_a_reward_whose_mean_is_infinite_gets_no_proof():
    """The stationary law falls like 1 / n³, so it has a mean but no second moment."""
    model, (square,) = read(queue("n * n + 1", "n * n + n", "n^2"))
    assert find_proof(model).core[0][1] < 100
    with pytest.raises(NoProof):
        find_proof(model, [square])


def test_the_check_is_sharp():
    """With rates 0.9 and 1, V = 5 n² + 105 n has the drift −(n + 1) exactly, in every state but 0."""
    model, rewards = read(queue(0.9))
    cover, exact, tiny = Cover(model, rewards), A * A * 5 + A * 105, Fraction(1, 10**15)
    proof = checked(cover, Function(exact, {}), 1)
    assert (proof.function_text, proof.outside_text, proof.core) == ("5 * n^2 + 105 * n", "n > 0", [(0, 0)])
    for spoiled, radius in (exact, 0), (exact - A * tiny, 1), (exact - A * A * tiny + A * 1000, 10**6):
        with pytest.raises(NoProof, match="drift"):
            checked(cover, Function(spoiled, {}), radius)
    with pytest.raises(NoProof, match="grow"):
        checked(cover, Function(exact - 1, {}), 1)


def test_the_check_rejects_a_function_that_fails_only_on_an_edge_or_far_out():
    with pytest.raises(NoProof, match="drift"):
        checked(Cover(read(tandem(0.8))[0], ()), Function((A + B) * 100, {}), 1000)  # it rises where b = 0
    with pytest.raises(NoProof, match="drift"):
        checked(Cover(read(UNSTABLE["far cliff"])[0], ()), Function(A * 100, {}), 1)


def test_a_function_that_falls_as_the_chain_runs_away_is_rejected():
    with pytest.raises(NoProof, match="grow"):
        checked(Cover(read(queue(2))[0], ()), Function(-A + 10**9, {}), 1)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (queue("1 - n / 1000000"), "`arrive` may have a negative rate"),
        (tandem(0.5).replace("when a > 0", ""), "`move` may take `a` out of its range"),
        (queue(0.5).replace("n -= 1", "n = n / 2"), "`serve` may have an invalid update"),
        (slots("bernoulli(0.5 + n / 1000000)", "n + d"), "`slot` may draw with invalid arguments"),
        (slots("poisson(0.5)").replace("prob 1", "prob 1 + n / 1000000"), "do not add up to 1"),
        (queue("0.5 + 0.1 * sin(time)"), "`time`"),
    ],
)
def test_what_cannot_be_read_is_named(text, reason):
    with pytest.raises(NoProof, match=reason):
        find_proof(read(text)[0])


def test_a_fault_in_finitely_many_states_lies_in_the_core():
    assert find_proof(read(queue("if n == 700 then -1 else 0.5"))[0]).core == [(0, 700)]


def test_the_search_keeps_to_its_allowance_and_to_that_of_its_caller():
    model, rewards = read(STABLE["eight stations"])
    with itemised() as charges, pytest.raises(NoProof, match="limit"):
        find_proof(model, rewards, 1e7)
    assert 1e7 < sum(charges) < 1.2e7
    with pytest.raises(OverAllowanceError), at_most(1e6):
        find_proof(model, rewards)


def test_a_cell_knows_the_signs_of_polynomials_at_its_whole_states():
    source, certified = random.Random(2), 0

    def linear():
        return Polynomial.sum(Polynomial.count(k) * source.randint(-3, 3) for k in range(3)) + source.randint(-4, 9)

    for _ in range(40):
        cell, states = Cell.of([(0, 4)] * 3), [dict(enumerate(each)) for each in product(range(5), repeat=3)]
        for face in (linear() for _ in range(3)):
            cell, states = cell and cell.where(face), [state for state in states if face.value(state, {}) >= 0]
        if states:
            for p in linear(), linear() * linear():
                least = min(p.value(state, {}) for state in states)
                assert not cell.is_nonnegative(p - least - 1)
                certified += cell.is_nonnegative(p - least)
    assert certified > 10
