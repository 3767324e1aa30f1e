"""What follows from the drift, on birth-death chains whose laws are known in closed form."""

import math

import numpy as np
import pytest

from cosimla_dsl.structure.drift import Fate, follow_drift
from cosimla_dsl.structure.explosion import follow_through_time
from cosimla_dsl.structure.moves import list_moves
from cosimla_dsl.structure.rare_moves import unlikely_moves
from cosimla_dsl.structure.tails import geometric_tails, power_tails

TYPICAL = np.arange(1, 9)[:, None]


@pytest.fixture
def birth_death(compiled):
    def build(birth, death):
        chain = compiled(
            f"ctmc chain\nstate n in 0..\nrule up rate {birth}: n += 1\n"
            f"rule down when n > 0 rate {death}: n -= 1\nquery size = mean(n)\n"
        )
        return chain.program, chain.model

    return build


def test_the_drift_and_the_diffusion_of_one_step(birth_death):
    moves = list_moves(birth_death("1", "n")[0], np.array([[0], [3], [3]]))
    assert moves.drift[:, 0] == pytest.approx([1, -0.5, -0.5])
    assert moves.diffusion[:, 0] == pytest.approx([1, 1, 1])


@pytest.mark.parametrize("load", [0.1, 0.999])
def test_the_tail_of_a_queue_is_geometric(birth_death, load):
    chain = birth_death(load, 1)
    (tail,) = geometric_tails(*chain, TYPICAL)
    assert -0.995 * math.log(load) < tail.decay <= -math.log(load)
    assert not power_tails(*chain, TYPICAL)


def test_an_unstable_queue_has_no_tail(birth_death):
    assert not geometric_tails(*birth_death(2, 1), TYPICAL)


@pytest.mark.parametrize("excess", [1.5, 4])
def test_a_drift_that_fades_gives_a_power_tail(birth_death, excess):
    # By detailed balance π(n) / π(n − 1) = n / (n + excess), so π(n) ~ n^−excess.
    (tail,) = power_tails(*birth_death("n + 1", f"n + {excess}"), TYPICAL)
    assert tail.power == pytest.approx(excess - 1, abs=0.005 * (excess + 1))
    assert tail.memory == pytest.approx(1, abs=0.001)


def test_the_drift_is_followed_to_a_far_mode(birth_death):
    destination = follow_drift(*birth_death("1e8", "n"), np.array([1000]), np.array([1000.0]), (1,))
    assert destination.fate is Fate.SETTLES
    assert abs(destination.state[0] - 1e8) < 5e4  # the law is Poisson, with a standard deviation of 1e4


def test_the_drift_is_followed_to_infinity(birth_death):
    assert follow_drift(*birth_death(2, 1), np.array([1000]), np.array([1000.0]), (1,)).fate is Fate.ESCAPES


@pytest.mark.parametrize(("birth", "variable"), [("1 + n^2", 0), ("1 + 2 * n", -1)])
def test_births_explode_only_if_their_mean_times_have_a_finite_sum(birth_death, birth, variable):
    assert follow_through_time(*birth_death(birth, 1), np.array([[5]]), np.array([100.0])).exploding[0] == variable


def test_an_ordinary_move_from_a_brief_state_is_not_taken_for_a_frequent_unseen_one(compiled):
    chain = compiled("""ctmc m state ringing in bool state n in 0..
    rule answer when ringing rate 1e9: ringing = false
    rule call rate 1: n += 1, ringing = true
    rule hang_up rate n: n -= 1
    query size = mean(n)""")
    moves = unlikely_moves(chain.program, chain.model, np.array([[1, 3]]), 1e-8, steps=1e6, hold=0.25)
    assert moves.frequencies.sum() == pytest.approx(4e-9, rel=0.05)
