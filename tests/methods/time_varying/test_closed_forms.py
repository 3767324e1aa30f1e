"""Models that depend on time, and whose answers have closed forms. Most were written to break the solver."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import cosimla_dsl

COUNT = "state n in 0..\n"
SERVERS = COUNT + "rule leave rate n: n -= 1\n"  # with one for each, the count is Poisson
QUEUE = COUNT + "rule serve when n > 0 rate 1: n -= 1\n"
SWITCH = "state on in 0..1\n"
E = math.exp


def integral(f, a, b, **options):
    return integrate.quad(f, a, b, epsabs=0, epsrel=1e-12, limit=500, **options)[0]


def poisson_mean(time, level=2.0, swing=1.0, speed=1.0, leaving=1.0):
    """The periodic mean count of a queue with a server for each, under the rate level + swing sin(speed time)."""
    return level / leaving + swing * (leaving * math.sin(speed * time) - speed * math.cos(speed * time)) / (
        leaving**2 + speed**2
    )


def two_wells(top, up, down):
    """The mean of a birth and death chain on 0..top."""
    logs = np.cumsum([0, *(math.log(up(n) / down(n + 1)) for n in range(top))])
    return float(np.average(np.arange(top + 1), weights=np.exp(logs - logs.max())))


def cohort(top):
    """People who die at the rate 0.1, and have a birthday in the middle of each period, until they are of this age."""
    return (
        f"ctmc m period 1\nstate age in 0..{top}\nstate dead in 0..1\n"
        f"rule die when dead == 0 and age < {top} rate 0.1: dead = 1\n"
        f"rule birthday when dead == 0 and age < {top} at 0.5: age += 1"
    )


def sigmoid(middle, slope=5):
    return f"1 / (1 + exp(-{slope} * (time - {middle})))"


WELL_UP = "(if n < 40 then 0.4 else 3)"
CASES = {
    # Deadlines.
    "a pulse on a wave": (
        "ctmc m\n" + COUNT + "rule r rate 2 + sin(time) + 5 * exp(-((time - 7.3) / 1e-4)^2): n += 1",
        "mean(n at 20)",
        41 - math.cos(20) + 5e-4 * math.sqrt(math.pi),
    ),
    "a smooth lockdown": (
        f"ctmc m\n{COUNT}rule r rate 1 - 0.8 * ({sigmoid(120)} - {sigmoid(134)}): n += 1",
        "mean(n at 365)",
        365 - 0.8 * 14,
    ),
    "two small steps that cancel": (
        f"ctmc m\n{COUNT}rule r rate 1 + time / 500 + 0.01 * {sigmoid(120)} - 0.01 * {sigmoid(134)}: n += 1",
        "mean(n at 365)",
        365 + 365**2 / 1000 + 0.14,
    ),
    "two steps whose times depend on the state": (
        f"ctmc m\n{SWITCH}rule r rate 1e-4 + ({sigmoid('120 - on')} - {sigmoid('134 - on')}) / 14: on = 1",
        "mean(on at 365)",
        1 - E(-1.0365),
    ),
    "an early hump": ("ctmc m\n" + COUNT + "rule r rate 0.001 + time * exp(-time): n += 1", "mean(n at 3650)", 4.65),
    "a dose": (
        "ctmc m\n" + SWITCH + "rule r rate 1e-5 + exp(-time) - exp(-2 * time): on = 1",
        "reach(on == 1 within 8760)",
        1 - E(-0.5876),
    ),
    "whole periods that are not whole in binary": (
        "ctmc m period 0.3\n" + SWITCH + "rule r rate 1: on = 1",
        "1 + mean(time > 0 at 0.9)",
        1,
    ),
    "a narrow tent": (
        "ctmc m\n" + COUNT + "rule r rate max(1, 1.2 - 1e3 * abs(time^2 - 50)): n += 1",
        "mean(n at 10)",
        10 + integral(lambda u: (0.2 - 1e3 * abs(u)) / 2 / math.sqrt(50 + u), -2e-4, 2e-4, points=[0]),
    ),
    "a pulse whose time depends on the state": (
        "ctmc m\nstate n in 0..2\nrule r when n < 2 rate 100 * exp(-((time - 3.37 * (n + 1)) / 0.01)^2): n += 1",
        "mean(n == 2 at 10)",
        (1 - E(-math.sqrt(math.pi))) ** 2,
    ),
    "a pulse in a reward": (
        "ctmc m\n" + COUNT + "rule r rate 1: n += 1",
        "total(n * exp(-((time - 5.37) / 1e-3)^2) within 10)",
        5.37e-3 * math.sqrt(math.pi),
    ),
    "a jump that cannot be read off the text": (
        "ctmc m\n" + COUNT + "rule r rate if sin(time) > 0.5 then 3 else 0: n += 1",
        "mean(n at 10)",
        4 * math.pi,
    ),
    "a hazard that grows by 20 digits": (
        "ctmc m\n" + SWITCH + "rule r when on == 0 rate 1e-20 * exp(time): on = 1",
        "reach(on == 1 within 3) + total(on == 0 within 60) * 1e-20",
        1e-20 * (E(3) - 1 + integral(lambda t: E(-1e-20 * math.expm1(t)), 0, 60)),
    ),
    "a far tail": (
        "ctmc m\n" + COUNT + "rule r rate 1 + sin(time): n += 1",
        "reach(n >= 60 within 2)",
        stats.poisson.sf(59, 3 - math.cos(2)),
    ),
    "a window that sweeps": ("ctmc m\n" + COUNT + "rule r rate 300 * time: n += 1", "variance(n at 6)", 5400),
    "a burst that sweeps": (
        "ctmc m\n" + COUNT + "rule r rate schedule([1, 1, 1, 1, 3e4], 1): n += 1",
        "variance(n at 5)",
        30004,
    ),
    "stiff and smooth": (
        "ctmc m\n" + COUNT + "rule come rate 1e5 * (2 + sin(time)): n += 1\nrule go rate 1e5 * n: n -= 1",
        "mean(n at 50)",
        poisson_mean(50, 2e5, 1e5, leaving=1e5),
    ),
    "a table that ends at the deadline": (
        "ctmc m\nparam c = [1, 2]\nlet now = c[floor(time / 3) + 1]\n" + COUNT + "rule r rate now: n += 1",
        "mean(n at 6) + total(now within 6)",
        18,
    ),
    "steps of a tenth": ("ctmc m\n" + COUNT + "rule r rate 1: n += 1", "mean(floor(time / 0.1) + n at 0.3)", 3.3),
    "a strict comparison at its instant": (
        "ctmc m\n" + COUNT + "rule r when time <= 2 at [2, 3]: n += 1",
        "reach(n == 1 and time <= 2 within 5) + 2 * reach(time > 3 within 3) + 4 * mean(n at 3)",
        5,
    ),
    "rules at one instant go in order": (
        "ctmc m\nstate n in 0.. init 1\nrule a at 1: n = 3 * n\n"
        "rule b when n == 3 at 1: n += 1\nrule c when n == 3 at 1: n = 0",
        "mean(n at 1) + 10 * reach(n == 3 within 1) + 100 * total(n * flow(b) + flow(c) within 1)",
        314,
    ),
    "a target that closes again": (
        "ctmc m period 2\n" + SWITCH + "rule r when on == 0 rate 1: on = 1",
        "reach(on == 1 and time < 1 within 3.5)",
        1 - E(-3),
    ),
    "a target that opens late": (
        "ctmc m period 2\n" + COUNT + "rule r rate schedule([1, 0], 1): n += 1",
        "reach(n == 1 before n == 2 after 2.5 within 5)",
        1.5 * E(-1.5) + E(-1.5) * (1 - E(-1.5)),
    ),
    "a flow at an instant": (
        "ctmc m\n" + COUNT + "rule r rate time: n += 1",
        "mean(flow(r) at 3) + total(flow(r) within 3)",
        7.5,
    ),
    "a total for ever": (
        "ctmc m\nstate n in 0.. init 5\nrule r rate n * schedule([1, 2], 1): n -= 1",
        "total(n within 1/0)",
        5 * (1 - E(-1) / 2),
    ),
    "phases": (
        "gsmp m\n" + COUNT + "rule come rate 2 * time: n += 1\nrule go after erlang(2, 2) copies n: n -= 1",
        "mean(n at 2)",
        integral(lambda s: 2 * s * (3 - s) * E(s - 2), 0, 2),
    ),
    "an urn": (
        "dtmc m\nstate n in 1..\nrule red prob n / (time + 2): n += 1\nrule blue prob rest: stay",
        "variance(n at 400)",
        (401**2 - 1) / 12,
    ),
    "a dtmc with long steps": (
        "dtmc m\n" + COUNT + "rule r prob schedule([0.2, 0.7], 1000): n += 1\nrule idle prob rest: stay",
        "variance(n at 2500) + total(flow(r) within 1500)",
        160 + 315 + 550,
    ),
    "a dtmc that waits": ("dtmc m\n" + COUNT + "rule r when time >= 3 prob 1: n += 1", "mean(n at 5)", 2),
    # The long run.
    "a rare count by the hour": (
        "ctmc m period 2 * pi\n" + SERVERS + "rule r rate 2 + sin(time): n += 1",
        "mean(n >= 40 given time < 1)",
        integral(lambda t: stats.poisson.sf(39, poisson_mean(t)), 0, 1),
    ),
    "a variance": ("ctmc m period 2 * pi\n" + SERVERS + "rule r rate 2 + sin(time): n += 1", "variance(n)", 2.25),
    "slow to mix": (
        "ctmc m period 1\n"
        + COUNT
        + "rule come rate 2e-7 * (2 + sin(2 * pi * time)): n += 1\nrule go rate 1e-8 * n: n -= 1",
        "mean(n)",
        40,
    ),
    "nearly critical": (
        "ctmc m period 2\n"
        + COUNT
        + "let g = schedule([1, 3], 1)\nrule come rate 0.99 * g: n += 1\nrule go when n > 0 rate g: n -= 1",
        "mean(n)",
        99,
    ),
    "stiff in the long run": (
        "ctmc m period 2 * pi\n"
        + COUNT
        + "rule come rate 1e6 * (40 + sin(time)): n += 1\nrule go rate 1e6 * n: n -= 1",
        "mean(n given time < pi)",
        40 + 2 / math.pi,
    ),
    "two wells": (
        "ctmc m period 2\nstate n in 0..90\nlet g = 1 + sin(pi * time) / 2\n"
        f"rule up when n < 90 rate g * {WELL_UP}: n += 1\nrule down when n > 0 rate g: n -= 1",
        "mean(n)",
        two_wells(90, lambda n: 0.4 if n < 40 else 3, lambda n: 1),
    ),
    "a rare switch in one piece": (
        "ctmc m period 2\n" + SERVERS + SWITCH + "rule come rate 1 + 9 * on: n += 1\n"
        "rule fail when on == 0 and time >= 1 rate 1e-30: on = 1\nrule mend when on == 1 rate 1e-30: on = 0",
        "mean(n)",
        4,
    ),
    "a rare switch from a large set": (
        "ctmc m period 2\n" + QUEUE + SWITCH + "rule come rate 0.985 - on / 2: n += 1\n"
        "rule fail when on == 0 and time >= 1 rate 1e-30: on = 1\nrule mend when on == 1 rate 1e-30: on = 0",
        "mean(on) + 1e-9 * mean(n)",
        1 / 3 + 1e-9 * (2 * 0.985 / 0.015 + 0.485 / 0.515) / 3,
    ),
    "a rare failure for good": (
        "ctmc m period 2\n" + QUEUE + SWITCH + "rule come rate 0.985 - on / 2: n += 1\n"
        "rule fail when on == 0 and time >= 1 rate 1e-30: on = 1",
        "mean(n)",
        0.485 / 0.515,
    ),
    "a deep second well": (
        "ctmc m period 2\n" + COUNT + "let g = schedule([1, 2], 1)\nrule down when n > 0 rate g: n -= 1\n"
        "rule up rate g * (if n < 150 or n >= 400 then 0.5 else 2): n += 1",
        "mean(n)",
        400,
    ),
    "an epidemic that dies out": (
        "ctmc m period 2\nstate s in 0.. init 60\nstate i in 0.. init 1\nlet g = 1 + sin(pi * time) / 2\n"
        "rule infect rate g * s * i: s -= 1, i += 1\nrule recover rate g * i: i -= 1",
        "mean(s == 60)",
        1 / 61,
    ),
    "closed classes": (
        "ctmc m period 2\n" + SERVERS + "state way in 0..2\nrule come rate way^2: n += 1\n"
        "rule a when way == 0 and time < 1 rate 1: way = 1\nrule b when way == 0 and time >= 1 rate 1: way = 2",
        "mean(n)",
        (1 + 4 * E(-1)) / (1 + E(-1)),
    ),
    "three birthdays": (cohort(3), "mean(age)", E(-0.05) + E(-0.15) + E(-0.25)),
    "forty birthdays": (cohort(40), "mean(dead)", 1 - E(-3.95)),
    "the fortieth birthday": (cohort(40), "reach(age == 40 before dead == 1)", E(-3.95)),
    "a smooth season": (
        f"ctmc m period 365\n{SERVERS}rule r rate 1 + 5 * ({sigmoid(120)} - {sigmoid(134)}): n += 1",
        "mean(n)",
        1 + 70 / 365,
    ),
    "a condition on time, beside a counter": (
        "ctmc m period 24\nstate served, n in 0..\nrule come rate 1: n += 1\n"
        "rule serve when n > 0 rate 2: n -= 1, served += 1",
        "mean(n given time < 12)",
        1,
    ),
    "two wells in seasons": (
        "ctmc m period 2\nstate n in 0..1000\nrule up when n < 1000 rate schedule([0.4, 0.6], 1): n += 1\n"
        "rule down when n > 0 rate schedule([0.4, 0.6], 1) * (if n < 300 then 2 else 0.2): n -= 1",
        "mean(n)",
        999.75,
    ),
    "a law that alternates": (
        "ctmc m period 1\nstate n in 0..2\nrule turn at 0.5: n = (n + 1) % 3",
        "mean(n)",
        1,
    ),
    "a slow change under a swap": (
        "ctmc m period 2\n" + SWITCH + "rule swap at [0, 1]: on = 1 - on\n"
        "rule up when on == 0 and time < 1 rate 1e-13: on = 1\nrule down when on == 1 and time < 1 rate 3e-13: on = 0",
        "mean(on given time < 1)",
        0.25,
    ),
    "daily doses": (
        "ctmc m period 24\n" + COUNT + "rule dose at 0: n += 100\nrule decay rate n / 10: n -= 1",
        "mean(n) + 24 * mean(flow(dose))",
        1000 / 24 + 1,
    ),
    "at rest": ("ctmc m\n" + QUEUE + "rule come rate if time < 50 then 2 else 0.9: n += 1", "mean(n)", 9),
    "at rest in one of many classes": ("ctmc m\n" + COUNT + "rule r when time < 4 rate time: n += 1", "variance(n)", 8),
    "a periodic dtmc": (
        "dtmc m period 2\n"
        + SWITCH
        + "rule up prob if time == 0 then 0.9 else 0.2: on = 1\nrule down prob rest: on = 0",
        "mean(on given time == 1)",
        0.9,
    ),
    # Targets and discounts.
    "a Weibull life": (
        "ctmc m\n" + SWITCH + "rule r rate 2 * time: on = 1",
        "total(1 until on == 1)",
        math.sqrt(math.pi) / 2,
    ),
    "a Pareto life": ("ctmc m\n" + SWITCH + "rule r rate 1.5 / (1 + time): on = 1", "total(1 until on == 1)", 2),
    "a rare slow branch": (
        "ctmc m\nstate n in 0..2\nrule a when n == 0 rate schedule([1, 2], 40): n = 1\n"
        "rule b when n == 0 rate 1e-12: n = 2\nrule c when n == 2 rate 1e-14: n = 1",
        "total(1 until n == 1)",
        101,
    ),
    "a race under a wave": (
        "ctmc m\nstate n in 0..2\nrule a when n == 0 rate 1 + sin(time): n = 1\nrule b when n == 0 rate 1: n = 2",
        "reach(n == 2)",
        integral(lambda t: E(-2 * t - 1 + math.cos(t)), 0, 30),
    ),
    "a hazard that dies away": ("ctmc m\n" + SWITCH + "rule r rate exp(-time): on = 1", "reach(on == 1)", 1 - E(-1)),
    "a long life in seasons": (
        "ctmc m period 2\n" + SWITCH + "rule r rate 1e-12 * schedule([1, 3], 1): on = 1",
        "total(1 until on == 1)",
        5e11,
    ),
    "a trap in seasons": (
        "ctmc m period 2\nstate n in 0..2\nrule a when n == 0 and time < 1 rate 1: n = 1\n"
        "rule b when n == 0 and time >= 1 rate 1: n = 2",
        "reach(n == 2)",
        1 / (1 + math.e),
    ),
    "a discount": ("ctmc m\n" + COUNT + "rule r rate 1 + sin(time): n += 1", "discounted(n rate 0.5)", 2 * (2 + 0.8)),
    "a discount in seasons": (
        "ctmc m period 2 * pi\n" + SERVERS + "rule r rate 1 + sin(time): n += 1",
        "discounted(n rate 0.5)",
        (2 + 0.8) / 1.5,
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.usefixtures("without_moments")
def test_the_answer_is_solved(name):
    text, query, value = CASES[name]
    result = cosimla_dsl.loads(f"{text}\nquery x = {query}").solve(rtol=1e-6, seed=1)
    answer = result["x"]
    assert not result.warnings
    assert result.work.paths == 0
    assert answer.value == pytest.approx(value, rel=1e-6, abs=0)
    assert answer.low - 1e-11 * value <= value <= answer.high + 1e-11 * value


def life(hazard, query):
    model = cosimla_dsl.loads(f"ctmc m\n{SWITCH}rule r when on == 0 rate {hazard}: on = 1\nquery x = {query}")
    return model.solve(seed=1)["x"]


def test_what_the_last_paths_earn_counts_in_the_interval():
    answer = life("1.1 / (1 + time)", "total(1 until on == 1)")
    assert 9.5 < answer.low <= 10 <= answer.high < 10.5


def test_a_life_that_may_never_end_has_no_finite_mean():
    assert life("25 * exp(-time)", "total(1 until on == 1)").value == math.inf


@pytest.mark.parametrize(("hazard", "reward"), [("1 / (1 + time)", "1"), ("2 / (1 + time)", "time")])
def test_a_total_that_goes_on_growing_is_refused(hazard, reward):
    with pytest.raises(cosimla_dsl.CosimlaError, match="still growing"):
        life(hazard, f"total({reward} until on == 1)")


def test_a_smooth_rate_that_is_solved_in_time_is_not_cut_short():
    model = cosimla_dsl.loads("ctmc m\n" + COUNT + "rule r rate 300 * time: n += 1")
    result = model.solve(query="m = mean(n at 0.1)", seconds=1000)
    assert result["m"].value == pytest.approx(1.5, rel=1e-4)
    assert not result.out_of_time
