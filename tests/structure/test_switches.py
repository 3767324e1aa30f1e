"""The size of a change in a reward that the usual states do not show."""

import numpy as np
import pytest
from reference import checked

from cosimla_dsl.ir.ranges import reachable_box
from cosimla_dsl.structure.switches import Scouted, largest_switch

MODEL = """ctmc machine
state n in 0..100
state broken in 0..1
rule arrive when n < 100 rate 1: n += 1
rule depart when n > 0 rate 2: n -= 1
rule fail when broken == 0 and n == 100 rate 1: broken = 1
"""
USUAL = np.array([[n, 0] for n in range(8)])
SCOUTED = np.array([[100, 1], [51, 0]])


def switch(reward, scouted):
    model = checked(MODEL, queries=[f"cost = mean({reward})"])
    scouted = None if scouted is None else Scouted.of(scouted, USUAL)
    return largest_switch(model, model.queries[0].value.args[0], USUAL, lambda: reachable_box(model), (), scouted)


@pytest.mark.parametrize("scouted", [None, SCOUTED], ids=["deadline", "long run"])
@pytest.mark.parametrize(
    ("reward", "size"),
    [
        ("n + 1000 * (n > 50)", 1000),
        ("n + 1000 * (n == 77)", 1000),  # no scout is there
        ("n + 1000 * broken", 1000),
        ("n + 1000 * max(n - 50, 0)", 1000),
        ("n + 1000 * floor(n / 50)", 1000),
        ("n + 1000 * choose(n, 51)", 1000),
        ("n + 1000 * sum(1 for i in 51..n)", 1000),
        ("n + 1000 * (n > 3)", 0),  # the usual states show both sides
        ("n + 1000 * (n > 100)", 0),  # out of reach
    ],
)
def test_each_kind_of_switch_is_found(reward, size, scouted):
    assert switch(reward, scouted).size == size


def test_a_switch_is_named_with_the_nearest_state_that_shows_it():
    found = switch("n + 1000 * (n > 50)", SCOUTED)
    assert "n > 50" in found.part
    assert "51" in found.place


def test_a_condition_is_forced_in_more_than_the_state_where_its_factor_is_0():
    assert switch("n * (n == 77)", SCOUTED).size > 0
