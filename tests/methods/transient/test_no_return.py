"""A growing population is followed only until it is proved not to come back. The answers are closed forms."""

import math

import pytest

from cosimla_dsl import CosimlaError, loads

COLONY = """
ctmc colony
state n in 0.. init 1
rule split rate 1.5 * n: n += 1
rule die rate 0.5 * n: n -= 1
"""
# Kendall's law at the time 9: extinct with the first chance, and else geometric with the second as its ratio.
GROWTH = math.exp(9)
EXTINCT, RATIO = (rate * (GROWTH - 1) / (1.5 * GROWTH - 0.5) for rate in (0.5, 1.5))


def has_ceiling(result):
    return any("not followed beyond" in reason for reason in result.reasons)


def test_bounded_rewards_of_a_colony_are_exact_on_few_states():
    queries = """
    query gone = mean(n == 0 at 9)
    query capped = mean(min(n, 50) at 9)
    query empty = total(n == 0 within 9)
    """
    result = loads(COLONY + queries).solve()
    capped = (1 - EXTINCT) * (1 - RATIO**50) / (1 - RATIO)
    empty = 9 - math.log(1.5 * GROWTH - 0.5) / 1.5
    for name, expected in {"gone": EXTINCT, "capped": capped, "empty": empty}.items():
        assert result[name].value == pytest.approx(expected, rel=1e-9)
    assert all(result[name].kind == "exact" for name in ("gone", "capped", "empty"))
    assert has_ceiling(result)


def test_a_conserved_sum_ties_the_susceptibles_to_the_infected():
    text = """
    ctmc sis
    state s in 0..1000000 init 999999
    state i in 0..1000000 init 1
    rule infect rate 2e-6 * s * i: s -= 1, i += 1
    rule recover rate i: s += 1, i -= 1
    query gone = reach(i == 0 within 60)
    """
    products = [math.prod(1 / (2 - 2e-6 * i) for i in range(1, k + 1)) for k in range(100)]
    result = loads(text).solve()
    assert result["gone"].value == pytest.approx(1 - 1 / sum(products), rel=1e-9)
    assert result["gone"].kind == "exact"
    assert has_ceiling(result)


def test_a_catastrophe_far_out_leaps_over_any_ceiling():
    text = """
    ctmc tower
    state n in 0.. init 1
    rule add rate 50: n += 1
    rule topple when n > 700 rate 50: n = 0
    """
    result = loads(text + "query gone = reach(n == 0 within 30)").solve()
    assert result["gone"].value > 0.999999
    assert not has_ceiling(result)


@pytest.mark.parametrize(("end", "time"), [(3000, 9), (200_000, 18)])
def test_a_ceiling_does_not_hide_the_end_of_a_domain(end, time):
    with pytest.raises(CosimlaError, match=f"outside its domain 0..{end}"):
        loads(COLONY.replace("0..", f"0..{end}")).solve(query=f"mean(n == 0 at {time})", rtol=0.05)


def test_paths_take_over_from_a_projection_that_has_no_ceiling():
    """A generation may fall to 0 from any size, so no collar holds. A generating function gives the answer."""
    text = "dtmc family\nstate n in 0.. init 1\nrule breed prob 1 draw k ~ poisson(1.5 * n): n = k\n"
    chances = [0.0]
    for _ in range(30):
        chances.append(math.exp(1.5 * (chances[-1] - 1)))
    result = loads(text + "query gone = mean(n == 0 at 30)\nquery empty = total(n == 0 within 30)").solve(
        rtol=0.02, seed=1
    )
    for name, expected in {"gone": chances[-1], "empty": sum(chances[:-1])}.items():
        assert abs(result[name].value - expected) <= 4 * result[name].stderr <= 0.05 * expected
    assert not has_ceiling(result)
