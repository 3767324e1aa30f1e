"""`control-variates` against closed forms: what it gains, and that what it gains hides nothing."""

import numpy as np
import pytest
from known_models import BUFFER, FIVE_POOLS
from reference import Dense, assert_close

from cosimla_dsl import CosimlaError, loads

pytestmark = pytest.mark.usefixtures("without_moments")

LINE = """ctmc line
state q[4] in 0..
rule arrive rate 0.6: q[1] += 1
rule move for i in 1..3 when q[i] > 0 rate 1: q[i] -= 1, q[i + 1] += 1
rule leave when q[4] > 0 rate 1: q[4] -= 1
"""
# Its mean m solves m = 0.8 + m / 2.
OFFSPRING = "dtmc offspring\nstate n in 0..\nrule breed prob 1 draw z ~ poisson(0.8 + n / 2): n = z\n"
# Its period is 2, and its stationary law binomial.
URN = "dtmc urn\nstate n in 0..20\nrule add weight 20 - n: n += 1\nrule take weight n: n -= 1\n"


def solve(text, query, estimator="control-variates", **options):
    return loads(text).solve(query=f"x = {query}", estimator=estimator, **{"seed": 1, "steps": 4e6, **options})


def answer(text, query, **options):
    result = solve(text, query, **options)
    assert not result.warnings
    return result["x"]


@pytest.mark.parametrize(
    ("text", "query", "truth", "gain"),
    [
        (LINE, "mean(sum(q))", 6, 1.5),
        (FIVE_POOLS, "mean(sum(q))", 50, 20),
        (FIVE_POOLS, "variance(q[1] + q[2])", 20, 10),
        (FIVE_POOLS, "mean(q[1] * q[2]) / mean(flow(go))", 2, 10),
        (OFFSPRING, "mean(n)", 1.6, 2),
        (URN, "mean(n^2)", 105, 5),
    ],
)
def test_it_is_right_and_beats_the_plain_average(text, query, truth, gain):
    controlled, plain = answer(text, query), answer(text, query, estimator="time-average")
    assert_close(controlled, truth, 0.01)
    assert controlled.stderr < plain.stderr / gain


def test_a_reward_that_no_function_explains_loses_only_the_pilot_run():
    text = "dtmc dice\nstate n in 1..1000 init 1\nrule throw prob 1 draw d ~ uniform(1, 1000): n = d\n"
    result = solve(text, "mean(n % 7 == 3)", steps=1e6)
    assert_close(result["x"], 0.143, 0.01)
    # The steps are independent, so the plain standard error is known. That of 32 batches is good to an eighth.
    assert result["x"].stderr < 1.5 * np.sqrt(0.143 * 0.857 / 1e6)


def test_a_given_basis_solves_what_polynomials_cannot():
    text = "ctmc ring\nstate n in 0..59\nrule turn for d in 0..1 rate 1: n = (n + 2 * d - 1) % 60\n"
    query = "mean(n % 20 == 7)"  # h is a parabola from one such state to the next
    helped = answer(text, f"{query} basis ((n + 13) % 20)^k for k in 1..2")
    assert_close(helped, 0.05, 0.01)
    assert helped.stderr < answer(text, query).stderr / 2


def test_a_basis_function_with_no_mean_is_left_out():
    text = BUFFER.replace("0..size", "0..").replace("when n < size ", "")
    result = solve(text, "mean(n) basis (1 / 0.7)^n")
    assert_close(result["x"], 0.7 / 0.3, 0.01)
    assert any("left out" in reason for reason in result.reasons)


@pytest.mark.parametrize("size", [20, 28, 34, 40, 46])
def test_a_buffer_that_is_seldom_or_never_full_is_within_the_interval(size):
    """A quadratic h is exact but for the full buffer, so the sample may show no variance at all."""
    truth = 0.7 / 0.3 - (size + 1) * 0.7 ** (size + 1) / (1 - 0.7 ** (size + 1))
    for seed in range(4):
        estimate = answer(BUFFER, "mean(n)", params={"size": size}, seed=seed)
        assert_close(estimate, truth, 0.002)


def test_an_exact_control_meets_a_tolerance_that_the_plain_average_could_not():
    result = solve(FIVE_POOLS, "mean(sum(q))", steps=None, rtol=2e-6)
    assert not result.warnings
    assert result["x"].high - result["x"].low <= 2 * 2e-6 * 50.001
    assert result["x"].value == pytest.approx(50, rel=1e-9)
    assert result.work.steps < 1e9  # the plain average would need 4e12


def test_an_exact_control_stops_soon_after_it_has_met_its_tolerance():
    x = answer(FIVE_POOLS, "variance(q[1])", steps=None, rtol=1e-4)
    assert 0.4e-3 < x.high - x.value <= 1e-3
    assert x.low < 10 < x.high


def test_a_flood_that_no_path_sees_is_not_hidden():
    text = LINE + "rule flood rate 1e-9: q[1] += 100000\n"
    result = solve(text, "mean(sum(q))")
    assert any("too rare" in warning for warning in result.warnings)


def test_a_rare_penalty_is_not_hidden():
    result = solve(FIVE_POOLS, "mean(sum(q) + 1e12 * (sum(q) > 110))")
    assert any("may be missing" in warning for warning in result.warnings)


@pytest.mark.parametrize("estimator", ["control-variates", "time-average"])
@pytest.mark.parametrize("seed", range(4))
def test_a_reward_whose_mean_lies_beyond_the_paths_is_doubted(estimator, seed):
    """Its mean comes from totals near 136, and paths get to about 85."""
    assert solve(FIVE_POOLS, "mean(exp(sum(q)))", estimator=estimator, seed=seed).warnings


def test_under_a_power_tail_there_is_no_control():
    text = "ctmc power\nstate n in 0..\nrule up rate ((n + 1) / (n + 2))^8: n += 1\nrule down when n > 0 rate 1: n -= 1"
    result = solve(text, "mean(n)")
    levels = np.arange(1.0, 1e4)
    assert result.sets == "batch means"
    assert_close(result["x"], np.sum(levels**-7) / np.sum(levels**-8) - 1, 0.01)
    assert any("heavy tail" in warning for warning in solve(text, "tavc(n)").warnings)


@pytest.mark.parametrize("seed", range(8))
def test_a_chain_that_drifts_gets_no_silent_number(seed):
    """A cubic solves Poisson's equation for any mean, so the controlled average can look exact."""
    text = "ctmc walk\nstate n in 0..\nrule up rate 1: n += 1\nrule down when n > 0 rate 1: n -= 1"
    assert solve(text, "mean(n)", seed=seed).warnings


@pytest.mark.parametrize(
    ("text", "query", "truth"),
    [
        (FIVE_POOLS, "tavc(sum(q))", 100),
        (FIVE_POOLS, "tavc(q[1]) / mean(q[1])", 2),
        (URN, "tavc(n)", 95),
        (BUFFER, "tavc(n % 3 == 0)", None),
        (BUFFER, "tavc(n > 5)", None),
    ],
)
def test_variance_constants(text, query, truth):
    assert_close(answer(text, query, steps=2e7), truth or Dense(text).tavc(query[5:-1]), 0.1)


def test_a_variance_keeps_its_digits_beside_a_large_mean():
    assert_close(answer(FIVE_POOLS, "variance(offset + q[1])", params={"offset": 1e9}), 10, 0.001)


def test_a_draw_with_too_many_outcomes_leaves_the_plain_average():
    text = "dtmc wide\nstate n in 0..\nrule draw_ prob 1 draw d ~ uniform(0, 100000000): n = d\n"
    result = solve(text, "mean(n)", steps=1e6)
    assert_close(result["x"], 5e7, 0.001)
    assert any("too many outcomes" in reason for reason in result.reasons)


def test_threads_change_no_digit():
    one, three = (solve(LINE, "mean(sum(q)) + tavc(q[1])", steps=1e7, threads=count)["x"] for count in (1, 3))
    assert one == three


def test_it_takes_steps_and_not_paths():
    with pytest.raises(CosimlaError, match="control-variates takes --steps"):
        solve(LINE, "mean(q[1])", steps=None, paths=100)
