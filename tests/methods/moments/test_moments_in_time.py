"""The moment equations of a model that `time` changes in steps."""

import math

import mpmath
import pytest

import cosimla_dsl
from cosimla_dsl.control import grouping

WARD = """\
ctmc ward period 24
state n in 0..
rule admit rate schedule([0, 4000, 2000], [0, 8, 18]): n += 1
rule leave when 9 <= time < 17 rate n / 4: n -= 1
rule send_home at 12 draw k ~ binomial(n, 0.5): n -= k
"""


class CompiledError(Exception):
    pass


@pytest.fixture(autouse=True)
def without_kernels(monkeypatch):
    def refuse(*_):
        raise CompiledError

    monkeypatch.setattr(grouping, "compile_model", refuse)


def in_the_ward(hours):
    """The mean of the count, which is Poisson, and the mean number that have left by themselves."""
    mean = left = mpmath.mpf(0)
    for hour in range(math.ceil(hours)):
        of_day, length = hour % 24, min(1, hours - hour)
        arrivals = 0 if of_day < 8 else 4000 if of_day < 18 else 2000
        unchecked = mean + arrivals * length
        if 9 <= of_day < 17:
            mean = 4 * arrivals + (mean - 4 * arrivals) * mpmath.exp(-length / 4)
            left += unchecked - mean
        else:
            mean = unchecked
        if of_day + length == 12:
            mean /= 2
    return mean, left


@pytest.mark.parametrize("hours", ["5", "12", "48", "82.3"])
def test_a_ward_with_a_daily_round(hours):
    queries = [f"a = mean(n at {hours})", f"b = variance(n at {hours})", f"c = total(flow(leave) within {hours})"]
    result = cosimla_dsl.loads(WARD).solve(query=queries)
    with mpmath.workdps(40):
        mean, left = in_the_ward(mpmath.mpf(hours))
    for name, truth in {"a": mean, "b": mean, "c": left}.items():
        assert result[name].kind == "exact"
        assert result[name].low <= truth <= result[name].high <= result[name].low + 1e-9 * truth


def test_a_reward_reads_the_time():
    queries = ["a = mean(n * (time > 9) + 1 at 9)", "b = mean(n given 8 <= time < 9 within 24)"]
    result = cosimla_dsl.loads(WARD).solve(query=queries)
    assert (result["a"].value, result["b"].value) == pytest.approx((1, 2000), rel=1e-12)


@pytest.mark.parametrize(
    ("rule", "query"),
    [
        ("rule wave rate 1 + sin(time): n += 1", "mean(n at 30)"),
        ("rule take when n > 0 at 20: n -= 1", "mean(n at 30)"),
        ("rule take at 1: n -= 1", "mean(n at 30)"),  # this and the next have faults
        ("rule late rate schedule([1, -1], 12): n += 1", "mean(n at 30)"),
        ("", "total(flow(send_home) within 30)"),
        ("", "mean(n * time at 30)"),
        ("", "total(n until n > 5 within 30)"),
    ],
)
def test_it_gives_way(rule, query):
    with pytest.raises(CompiledError):
        cosimla_dsl.loads(WARD + rule).solve(query=f"a = {query}")
