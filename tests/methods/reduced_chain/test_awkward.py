"""Chains on which other tools give a confident wrong number."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_close
from scipy import special, stats

from cosimla_dsl import CosimlaError, loads
from cosimla_dsl.methods.reduced_chain import growth
from cosimla_dsl.methods.reduced_chain.exits import edge_masses

pytestmark = pytest.mark.usefixtures("without_moments")

QUEUE = """ctmc queue
param rho = 0.8
state n in 0..
rule arrive rate rho: n += 1
rule serve when n > 0 rate 1: n -= 1
"""
LINE = """ctmc line
param d = 2
param rho = 0.8
state q[d] in 0..
rule arrive rate rho: q[1] += 1
rule move for i in 1..d - 1 when q[i] > 0 rate 1: q[i] -= 1, q[i + 1] += 1
rule depart when q[d] > 0 rate 1: q[d] -= 1
"""


def solve(text, query, **options):
    return loads(text).solve(query=f"x = {query}", **{"seed": 1, **options})


def answer(text, query, **options):
    result = solve(text, query, **options)
    assert not result.warnings
    return result["x"]


@pytest.mark.parametrize(
    ("text", "params", "query", "truth"),
    [
        (QUEUE, {"rho": 0.999}, "mean(n)", 999),
        (QUEUE, {"rho": 0.5}, "mean(n >= 990)", 0.5**990),
        (QUEUE, {"rho": 0.999}, "mean(n >= 100000)", 0.999**100000),
        (QUEUE, {"rho": 0.3}, "mean(2^n)", 0.7 / 0.4),
        (QUEUE, {"rho": 0.5}, "total(1 until n == 200)", 2.0**202 - 404),
        (QUEUE, {"rho": 2}, "total(1 until n == 50)", 49 + 2.0**-50),
        (QUEUE, {"rho": 2}, "discounted(n == 0 rate 1)", 2 / (2 + 8**0.5)),
        (QUEUE, {"rho": 0.999}, "mean(-n)", -999),
        (LINE, {"rho": 0.95}, "mean(sum(q))", 38),
        (LINE, {"rho": 0.5}, "mean(q[2] >= 150)", 0.5**150),
        (LINE, {"d": 3, "rho": 0.6}, "mean(sum(q))", 4.5),
    ],
)
def test_the_sets_grow_to_what_the_query_needs(text, params, query, truth):
    assert_close(answer(text, query, params=params, rtol=1e-5), truth, 1e-5)


def test_in_many_dimensions_auto_simulates():
    result = solve(LINE, "mean(sum(q))", params={"d": 8, "rho": 0.7}, rtol=0.01)
    assert result.estimator == "control-variates"
    assert_close(result["x"], 8 * 0.7 / 0.3, 0.006)


@pytest.mark.parametrize("estimator", ["auto", "cosimla", "semi-regen", "regen", "splitting", "time-average"])
def test_a_start_far_from_the_mode(estimator):
    text = "ctmc m\nstate n in 0..\nrule make rate 1000: n += 1\nrule decay rate n: n -= 1"
    for seed in range(3):
        assert_close(answer(text, "mean(n)", estimator=estimator, steps=1e7, seed=seed), 1000, 0.003)


def test_a_second_mode_across_a_valley_in_two_dimensions():
    """Two independent birth-death chains, the first with a far mode that no pilot run finds."""
    n = np.arange(2000.0)
    up, down = 0.015 * n * (n - 1) + 200, 1e-4 / 6 * n * (n - 1) * (n - 2) + 3.5 * n
    law = special.softmax(np.cumsum([0, *np.log(up[:-1] / down[1:])]))
    text = """ctmc m
    state n in 0.. init 80
    state k in 0..
    rule grow   rate 0.03 * choose(n, 2) + 200:     n += 1
    rule shrink rate 1e-4 * choose(n, 3) + 3.5 * n: n -= 1
    rule come   rate 100: k += 1
    rule go     when k > 0 rate 200: k -= 1"""
    for seed in range(5):  # some seeds cross the valley in one direction only at first
        assert_close(answer(text, "mean(n + k)", rtol=1e-4, seed=seed), law @ n + 1, 1e-4)


@pytest.mark.parametrize("estimator", ["auto", "semi-regen", "regen"])
def test_two_infinite_closed_classes(estimator):
    text = """dtmc m
    state x in ..
    rule left  when x == 0 weight 1: x = -1
    rule right when x == 0 weight 3: x = 1
    rule outer when x > 0 weight 1: x += 1
    rule inner when x > 0 weight 2: x = max(x - 1, 1)
    rule lower when x < 0 weight 1: x -= 1
    rule upper when x < 0 weight 3: x = min(x + 1, -1)"""
    assert_close(answer(text, "mean(x)", estimator=estimator, rtol=0.01), 0.75 * 2 - 0.25 * 1.5, 0.006)


@pytest.mark.parametrize("estimator", ["cosimla", "semi-regen", "regen"])
def test_absorbing_states_that_only_paths_find(estimator):
    text = "ctmc m\nstate n in 0..\nstate done in bool\ntruncation n <= 2 and not done\n"
    text += "rule count when not done rate 3: n += 1\nrule stop when not done rate 1: done = true"
    assert_close(answer(text, "mean(n)", estimator=estimator, rtol=0.01), 3, 0.006)
    assert_close(answer(text, "reach(n == 6)", estimator=estimator, rtol=0.01), 0.75**6, 0.006)
    assert answer(text, "total(1 until n == 6)", estimator=estimator, rtol=0.01).value == math.inf


def test_a_small_probability_beyond_the_usual_cut_of_a_draw():
    text = "dtmc m\nstate n in 0..\nrule r prob 1 draw z ~ poisson(2): n = z"
    assert_close(answer(text, "mean(n >= 60)"), stats.poisson.sf(59, 2), 1e-4)


def test_a_trap_in_the_far_tail_of_a_draw():
    text = "dtmc m\nstate n in 0..50\nrule r when n < 50 prob 1 draw z ~ poisson(1): n = min(z, 50)"
    result = solve(text, "mean(n)")
    assert result["x"].value == 50
    assert "takes about 8e+64 steps" in result.warnings[0]  # e 50!, less 2% for the outcomes above 50


def test_the_complement_of_a_nearly_certain_event():
    text = "dtmc m\nstate n in 0..100 init 1\nrule up when 0 < n < 100 prob 0.25: n += 1\n"
    text += "rule down when 0 < n < 100 prob 0.75: n -= 1"
    assert answer(text, "1 - reach(n == 0)").value == pytest.approx(2 / (3**100 - 1), rel=1e-9, abs=0)


def test_integers_have_64_bits():
    big = 2**62 + 1
    text = f"dtmc m\nstate n in 0.. init {big}\nrule r prob 1: n = {big} + (n + 1 - {big}) % 4"
    assert answer(text, f"mean(n - {big})").value == pytest.approx(1.5, rel=1e-12)
    text = "dtmc m\nparam a = 48271\nstate x in 0..\nrule r prob 1: x = (x * a + 10000000000001) % 100000000000003 % 7"
    states = [0]
    for _ in range(6 * 420):
        states.append((states[-1] * 48271 + 10000000000001) % 100000000000003 % 7)
    assert answer(text, "mean(x)").value == pytest.approx(np.mean(states[-420:]), rel=1e-12)


@pytest.mark.parametrize("estimator", ["auto", "cosimla", "semi-regen", "regen", "splitting", "time-average"])
def test_a_chain_that_drifts_names_the_variable(estimator):
    text = LINE.replace("when q[d] > 0 rate 1", "when q[d] > 0 rate 0.7") + "truncation sum(q) <= 10" * (
        estimator == "cosimla"
    )
    with pytest.raises(CosimlaError, match=r"q\[2\] drifts away.*no stationary law"):
        solve(text, "mean(q[2])", estimator=estimator, max_steps=1e8)


@pytest.mark.parametrize("estimator", ["auto", "regen", "time-average"])
@pytest.mark.parametrize(("rho", "query"), [(1, "mean(n)"), (0.8, "mean(2^n)")])
def test_an_infinite_mean_is_never_a_quiet_number(estimator, rho, query):
    try:
        said = " ".join(
            solve(QUEUE, query, params={"rho": rho}, estimator=estimator, max_steps=3e7, max_states=2e5).warnings
        )
    except CosimlaError as error:
        said = str(error)
    assert "stationary law" in said


def test_a_regeneration_set_that_is_left_for_good():
    text = QUEUE.replace("n > 0", "n > 1") + "truncation n <= 9\nregeneration n == 0"
    with pytest.raises(CosimlaError, match="leaves that set for good"):
        solve(text, "mean(n)", max_steps=1e7)


@pytest.mark.parametrize("estimator", ["cosimla", "semi-regen", "regen"])
def test_an_empty_regeneration_set(estimator):
    with pytest.raises(CosimlaError, match="regeneration set is empty"):
        solve(QUEUE + "truncation n <= 9\nregeneration n == 12", "mean(n)", estimator=estimator)


def test_derivatives_of_stiff_blocks_are_right_or_flagged():
    text = """ctmc m
    param e = 1
    param up = 0.5
    state block in 0..1
    state x in 0..5
    rule up   when x < 5 rate up: x += 1
    rule down when x > 0 rate 1:  x -= 1
    rule cross when x == 0 rate e * (1 + 2 * block): block = 1 - block"""
    for e in (1e-3, 1e-17, 1e-60):
        result = solve(text, "derivative(mean(block) wrt up)", params={"e": e})
        assert result["x"].low <= 0 <= result["x"].high
        assert result["x"].high < 1e-9 or "solver error" in result.warnings[0]


GENERAL = loads("""ctmc m
param r = [[0, 0, 0, 0, 0], [0, 0, 0, 0, 0], [0, 0, 0, 0, 0], [0, 0, 0, 0, 0], [0, 0, 0, 0, 0]]
state x in 1..5
rule jump for i in 1..5, j in 1..5 when x == i rate r[i, j]: x = j
query last = mean(x == 5)
query hit = reach(x == 5 before x == 4)
query cost = discounted(x == 4 rate 0.001)
""")
RATES = st.one_of(st.just(0.0), st.floats(-12, 12).map(lambda power: 10**power))


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.lists(RATES, min_size=5, max_size=5), min_size=5, max_size=5))
def test_random_stiff_chains_against_high_precision(rates):
    """Each measure is a resolvent, or the limit of one as its discount vanishes."""

    def resolvent(discount, reward, stopped=()):
        system = mpmath.eye(5) * discount
        for i, j in np.ndindex(5, 5):
            if i != j and i not in stopped:
                system[i, j] -= rates[i][j]
                system[i, i] += rates[i][j]
        return mpmath.lu_solve(system, mpmath.matrix([i == reward for i in range(5)]))[0]

    with mpmath.workdps(800):
        tiny = mpmath.mpf(10) ** -350
        expected = {
            "last": float(tiny * resolvent(tiny, 4)),
            "hit": float(tiny * resolvent(tiny, 4, stopped=(3, 4))),
            "cost": float(resolvent(mpmath.mpf(0.001), 3)),
        }
    result = GENERAL.solve(params={"r": rates})
    assert all("has been absorbed" in warning for warning in result.warnings)  # which such rates can make take ages
    assert {name: result[name].value for name in expected} == pytest.approx(expected, rel=1e-10, abs=1e-200)


@pytest.mark.parametrize(
    "text",
    [
        "dtmc m state n in 0.. rule a prob 4e-10: n += 1 rule b when n > 0 prob 5e-10: n -= 1 rule c prob rest: stay",
        QUEUE.replace("rate rho", "rate 2 * rho * on") + "state on in bool\nrule flip rate 1e12: on = not on",
    ],
)
def test_an_infinite_chain_too_stiff_to_simulate_is_closed_off(text):
    result = solve(text, "mean(n)")
    assert (result["x"].kind, result.warnings) == ("estimate", ())
    assert_close(result["x"], 4, 1e-8)
    assert "closed off" in result.sets


def test_auto_simulates_a_draw_that_is_too_wide_to_list():
    text = "dtmc m\nstate n in 0..\nrule r prob 1 draw z ~ uniform(0, 1e9): n = z"
    assert_close(answer(text, "mean(n)", rtol=1e-3), 5e8, 1e-3)


def test_a_population_that_explodes_is_an_error():
    text = "dtmc m\nstate n in 0.. init 1\nrule r when n > 0 prob 1 draw z ~ poisson(1.5 * n): n = z"
    with pytest.raises(CosimlaError, match="running away"):
        solve(text, "mean(n)")


def test_a_line_of_islands_outgrows_its_mass_in_few_solves(monkeypatch):
    """The age since a reset is geometric: n has the chance 1e-4 × 0.9999ⁿ, which is 1e-9 at n = 115,000."""
    sets, solves = [], []
    monkeypatch.setattr(growth.GrowingSet, "grow", lambda growing, *_: sets.append(growing))
    monkeypatch.setattr(growth, "_MOST_LINE_EXITS", 0)  # or the first set would be long enough already
    text = "ctmc m state n in 0.. rule age rate 1: n += 1 rule reset rate 1e-4: n = 0 query x = mean(n)"
    loads(text).solve(seed=1, max_steps=3e7)
    growing = growth.GrowingSet(sets[0].context)
    islands = np.arange(200, 100_000, 200)[:, None]
    growing.extend(islands, growing.space.row_count + 2 * len(islands), np.inf)
    monkeypatch.setattr(growth, "edge_masses", lambda rows: solves.append(rows.known.sum()) or edge_masses(rows))
    growing.outgrow_the_mass(1e-9)
    assert growing.edge_mass < 1e-9
    assert growing.space.row_count > 115_000
    assert len(solves) < 10


def test_a_set_with_many_gaps_does_not_grow_one_gap_at_a_time():
    """The pilot run of a slow gene climbs in one phase and falls in the other, and leaves thousands of gaps."""
    text = """ctmc gene state active in bool state rna in 0..
    rule switch rate 1: active = not active
    rule transcribe when active rate 3e4: rna += 1
    rule decay rate rna: rna -= 1"""
    result = solve(text, "mean(rna)", estimator="cosimla")
    assert_close(result["x"], 15_000, 1e-4)
    assert 0 < sum(reason.startswith("A grew") for reason in result.reasons) < 5
