"""A variable that only `now` rules keep small gets a ceiling, but never one that a far state breaks."""

import math

import pytest
from dense import checked

from cosimla_dsl.proofs import NoProof
from cosimla_dsl.proofs.search import find_proof

CENTRE = """ctmc centre
state waiting, talking in 0..
rule call rate {calls}: -> waiting
rule answer when talking < 3 now: first waiting -> talking
rule finish each talking rate 1: talking ->
query queue = mean(waiting)
"""


def test_the_servers_of_a_queue_need_no_declared_range():
    assert find_proof(checked(CENTRE.format(calls=2.9))).box == [(0, math.inf), (0, 3)]


def test_an_overloaded_queue_has_no_proof_under_its_ceiling():
    with pytest.raises(NoProof):
        find_proof(checked(CENTRE.format(calls=3)))


@pytest.mark.parametrize("far", ["n == 5000", "n >= 5000"])
def test_a_ceiling_that_a_far_state_breaks_is_not_used(far):
    """Near the start x stays 0. Once it is 1, it grows for ever."""
    model = checked(f"""ctmc leak
state n, x in 0..
rule come rate 1: n += 1
rule go when n > 0 rate 2: n -= 1
rule spark when {far} rate 1: x += 1
rule spread when x > 0 rate 1: x += 1
query y = mean(n)
""")
    with pytest.raises(NoProof):
        find_proof(model)
