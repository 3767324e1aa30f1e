"""`now` rules: each step against firing them one at a time, and some answers against closed forms."""

import math
import random
from collections import Counter

import pytest
from scipy import stats

import cosimla_dsl
from cosimla_dsl import languages
from cosimla_dsl.errors import Source
from cosimla_dsl.ir.interpret import diagnose, evaluate, transitions

PLACES = "a", "b", "c", "d"
STATE = "ctmc m\nstate a, b, c, d in 0..\nstate open in bool\nstate mode in 0..2\n"
CONDITIONS = [
    *("true", "true", "open", "not open", "mode == 1", "mode != 2", "{x} < 2", "{x} == 0", "{x} <= 1.5", "{x} > {y}"),
    *("{x} + {y} < 3", "2 * {x} < 5", "{x} < 2 or open", "{x} * {y} < 2", "min({x}, 2) <= {y}", "{x} % 2 == 0"),
]
EFFECTS = ["", "", "", "", ", open = false", ", mode = 2", ", mode = (mode + 1) % 3", ", open = {x} > 1"]


def checked(text, queries=()):
    return languages.parse(Source("m.chain", text), "chain", None).check({}, tuple(queries))


def random_rules(seed):
    """The text of some rules that take time, and of some `now` rules, which all move jobs forward and so end."""
    r = random.Random(seed)
    timed = [
        "rule come rate 1 draw k ~ uniform(1, 3): a += k",
        *(f"rule go_{place} rate 1: first {place} ->" for place in "bcd"),
        "rule flip rate 1: open = not open, mode = 1",
        "rule clear rate 1: all d ->",
    ]
    now = []
    for number in range(r.randint(1, 4)):
        source, target = sorted(r.sample(PLACES, 2))
        names = {"x": r.choice([target, target, *PLACES]), "y": r.choice(PLACES)}
        draw = r.random() < 0.15
        move = f"first {source} -> {target}" + (", mode = z" if draw else r.choice(EFFECTS).format(**names))
        condition = r.choice(CONDITIONS).format(**names)
        now.append(f"rule n{number} when {condition} now{' draw z ~ bernoulli(0.25)' * draw}: {move}")
    return timed, now


def settled(now, state, chance=1.0, fired=0):
    """Yield each state of rest with its chance and the firings of the first rule. `now` has these rules as rates."""
    moves = transitions(now, state)
    if not moves:
        yield state, chance, fired
    for rule, target, weight in moves:
        if rule == moves[0][0]:
            yield from settled(now, target, chance * weight, fired + (rule == 0))


@pytest.mark.parametrize("seed", range(60))
def test_a_step_ends_where_single_firings_do(seed, monkeypatch):
    monkeypatch.setattr("cosimla_dsl.languages.checking.now._MOST_TERMS", math.inf)  # nothing is compiled
    monkeypatch.setattr("cosimla_dsl.ir.cascades.sequences._EFFORT", 8000)  # enough for most that have an end
    timed, now = random_rules(seed)
    whole = checked(STATE + "\n".join(timed + now))
    plain = checked(STATE + "\n".join(timed))
    one_by_one = checked(STATE + "\n".join(now).replace(" now", " rate 1"))
    r, state = random.Random(seed), whole.initial
    for _ in range(25):
        expected = Counter()
        for rule, target, weight in transitions(plain, state):
            for end, chance, _ in settled(one_by_one, target):
                expected[rule, end] += weight * chance
        if fault := diagnose(whole, state):  # a long cascade may be refused, but must not be cut short
            assert "passes" in fault.message
            assert sum(state[:4]) > 5
            return
        steps = transitions(whole, state)
        found = Counter()
        for rule, target, weight in steps:
            found[rule, target] += weight
        assert found == pytest.approx(expected)
        state = r.choice(steps)[1]


def solve(text, **queries):
    lines = "".join(f"\nquery {name} = {query}" for name, query in queries.items())
    result = cosimla_dsl.loads(text + lines).solve(seed=1, rtol=1e-7)
    assert not result.warnings
    return {name: result[name].value for name in queries}


THREE = """ctmc m
state waiting, busy in 0..
rule come rate 2: -> waiting
rule start when busy < 3 now: first waiting -> busy
rule finish each busy rate 1: busy ->"""


def test_three_servers():
    found = solve(THREE, queue="mean(waiting)", starts="mean(flow(start))", idle="mean(waiting > 0 and busy < 3)")
    assert found == pytest.approx({"queue": 8 / 9, "starts": 2, "idle": 0}, rel=1e-7, abs=1e-12)


def test_the_rules_fire_at_the_start():
    model = checked(THREE.replace("state waiting, busy in 0..", "state waiting in 0.. init 5\nstate busy in 0.."))
    assert model.initial == (2, 3)


@pytest.mark.parametrize("opens", ["time >= 2", "time > 2", "schedule([0, 1], 2) == 1"])
def test_time_lets_all_who_wait_in(opens):
    text = f"ctmc m\nstate a, b in 0..\nrule come rate 3: -> a\nrule enter when {opens} now: first a -> b"
    found = solve(text, before="mean(a at 1.9)", inside="mean(b at 2.5)", n="total(flow(enter) within 3)")
    assert found == pytest.approx({"before": 5.7, "inside": 7.5, "n": 9}, rel=1e-7, abs=1e-9)


def test_a_gate_that_opens_in_each_period():
    text = """ctmc m period 4
    state a, b in 0..
    rule come rate 1: -> a
    rule enter when time < 1 now: first a -> b
    rule leave each b rate 1: b ->"""
    assert solve(text, a="mean(a)", b="mean(b)") == pytest.approx({"a": 9 / 8, "b": 1}, rel=1e-7)


def test_staff_that_grows_takes_as_many_as_it_can():
    text = """ctmc m
    state a, b in 0..
    rule come when time < 1 rate 6: -> a
    rule enter when b < schedule([1, 5], 2) now: first a -> b"""
    inside = sum(min(k, 5) * stats.poisson.pmf(k, 6) for k in range(60))
    expected = {"early": 1 - math.exp(-6), "late": inside}
    assert solve(text, early="mean(b at 1.5)", late="mean(b at 2)") == pytest.approx(expected, rel=1e-7)


def test_a_clock_does_not_see_the_states_in_between():
    """M/D/1, by Pollaczek and Khinchine."""
    text = """gsmp m
    state waiting in 0..
    state busy in 0..1
    rule come rate 0.8: -> waiting
    rule start when busy == 0 now: first waiting -> busy
    rule finish each busy after 1: busy ->"""
    assert solve(text, queue="mean(waiting)") == pytest.approx({"queue": 1.6}, rel=1e-7)


def test_blocking_in_a_line():
    """Two stations with no room between them, and a first that never lacks work, make 2/3 jobs in a unit of time."""
    text = """ctmc m
    state first_busy, blocked, second_busy in 0..1
    rule pass when second_busy == 0 now: blocked -> second_busy
    rule load when first_busy + blocked == 0 now: -> first_busy
    rule done rate 1: first_busy -> blocked
    rule leave rate 1: second_busy ->"""
    assert solve(text, out="mean(flow(pass))") == pytest.approx({"out": 2 / 3}, rel=1e-7)


def test_a_long_line_with_blocking_stays_small():
    """Read backwards, a line of single servers with blocking has the same throughput (Muth 1979)."""
    text = """ctmc m
    param mu = {}
    state w[4], b[4], k[4] in 0..1
    rule load when w[1] == 0 now: -> w[1]
    rule start for i in 1..4 when b[i] + k[i] == 0 now: w[i] -> b[i]
    rule pass for i in 1..3 when w[i + 1] < 1 now: k[i] -> w[i + 1]
    rule done for i in 1..3 rate mu[i]: b[i] -> k[i]
    rule leave rate mu[4]: b[4] ->"""
    forward, backward = (solve(text.format(mu), out="mean(flow(leave))") for mu in ([1, 2, 3, 1.5], [1.5, 3, 2, 1]))
    assert forward == pytest.approx(backward, rel=1e-9)
    assert forward["out"] < 1


def test_a_dtmc_takes_no_step_for_them():
    text = """dtmc m
    state n in 0..3
    rule wrap when n == 3 now: n = 0
    rule up prob 0.5: n += 1
    rule idle prob rest: stay"""
    assert solve(text, n="mean(n)", wraps="mean(flow(wrap))") == pytest.approx({"n": 1, "wraps": 1 / 6}, rel=1e-7)


def test_a_flow_has_the_value_of_its_state():
    model = checked(THREE, ["x = mean(flow(start))"])
    reward = model.queries[0].value.args[0]
    assert [evaluate(model, reward, state) for state in [(0, 2), (0, 3), (4, 3)]] == [2, 0, 3]


PING = "ctmc m\nstate a in 0..1 init {}\nstate b in 0..1\nrule come when a + b == 0 rate 1: -> a\n"
PING += "rule ping now: a -> b\nrule pong now: b -> a"


@pytest.mark.parametrize(
    ("text", "query", "words"),
    [
        (PING.format(0), "mean(a)", "`ping`, `pong` never end"),
        (PING.format(1), "mean(a)", "`ping`, `pong` never end"),
        (THREE.replace("waiting, busy in 0..", "waiting in 0..\nstate busy in 0..2"), "mean(busy)", "full"),
        (THREE.replace("2: -> waiting", "1 draw k ~ uniform(1, 2): waiting += k"), "mean(flow(start))", "a draw"),
        (THREE.replace("busy in 0..", "busy in 0.. init 1"), "total(flow(start) within 1)", "at the start"),
        (THREE + "\ntilt start = 1", "mean(busy)", "fires at once"),
    ],
)
def test_a_mistake_is_named(text, query, words):
    with pytest.raises(cosimla_dsl.CosimlaError) as error:
        solve(text, x=query)
    assert words in str(error.value)


def test_two_rules_that_exclude_each_other_make_a_preemptive_priority():
    text = """ctmc m state low, served, high in 0..
    rule come_low rate 0.3: -> low
    rule come_high rate 0.2: -> high
    rule push when high > 0 now: first served -> low
    rule start when served + high == 0 now: first low -> served
    rule end_low rate 1: first served ->
    rule end_high rate 1: first high ->"""
    assert max(len(rule.moves) for rule in checked(text).rules) <= 4
    answer = cosimla_dsl.loads(text + " query x = mean(sojourn(low, served))").solve(threads=1)["x"]
    assert answer.value == pytest.approx(1 / ((1 - 0.2) * (1 - 0.5)), rel=1e-5)


def preemption(classes, servers, full="==", arrival="rate 1: -> q{}", domain="0.."):
    """The declarations, the rules that take time and the `now` rules of a queue in which class 0 is the most urgent."""
    waiting, served = ([f"{place}{k}" for k in range(classes)] for place in "qs")
    head = f"ctmc m\nparam c = {servers}\nstate {', '.join(waiting)} in 0..\nstate {', '.join(served)} in {domain}\n"
    head += f"let busy = {' + '.join(served)}\n"
    timed = [f"rule come{k} {arrival.format(k)}" for k in range(classes)]
    timed += [f"rule end{k} each s{k} rate 2: s{k} ->" for k in range(classes)]
    now = [
        f"rule push{k} when {' + '.join(waiting[:k])} > 0 and busy {full} c now: last s{k} -> q{k}"
        for k in range(classes - 1, 0, -1)
    ]
    now += [f"rule see{k} when busy < c now: first q{k} -> s{k}" for k in range(classes)]
    return head, timed, now


@pytest.mark.parametrize(
    ("queue", "extra"),
    [
        (preemption(2, 2), ""),
        (preemption(2, 5, ">=", "rate 1 draw k ~ uniform(1, 3): q{} += k"), ""),
        (preemption(2, 20, domain="0..c"), ""),
        (preemption(3, 5, ">="), ""),
        (preemption(5, 3), ""),
        (preemption(2, 2, ">="), "rule walk_in when busy < c + 2 rate 1: -> s1"),  # `busy <= c` does not hold
    ],
)
def test_preemption_ends_where_single_firings_do(queue, extra):
    head, timed, now = queue
    whole, plain = (checked(head + "\n".join([*timed, extra, *more])) for more in (now, []))
    one_by_one = checked(head + "\n".join(now).replace(" now", " rate 1"))
    r, state = random.Random(1), whole.initial
    for _ in range(80):
        steps = transitions(whole, state)
        single = transitions(plain, state)
        expected = {(rule, end) for rule, target, _ in single for end, _, _ in settled(one_by_one, target)}
        assert {(rule, target) for rule, target, _ in steps} == expected
        state = r.choice(steps)[1]


def erlang_mean(servers, load):
    """The mean number of jobs in an M/M/c queue."""
    waiting = stats.poisson.pmf(servers, load) / (1 - load / servers)
    return load + waiting / (waiting + stats.poisson.cdf(servers - 1, load)) * load / (servers - load)


def test_with_preemption_the_urgent_class_and_the_total_are_queues_of_their_own():
    head, timed, now = preemption(2, 2)
    found = solve(head + "\n".join(timed + now), urgent="mean(q0 + s0)", total="mean(q0 + q1 + busy)")
    assert found == pytest.approx({"urgent": erlang_mean(2, 0.5), "total": erlang_mean(2, 1)}, rel=1e-7)


def test_too_long_a_chain_of_firings_gets_a_hint(monkeypatch):
    monkeypatch.setattr("cosimla_dsl.languages.checking.now._MOST_TERMS", 10)
    head, timed, now = preemption(5, 3)
    with pytest.raises(cosimla_dsl.CosimlaError, match=r"(?s)too many terms.*hint: up to 5 firings of `push4`"):
        checked(head + "\n".join(timed + now))


@pytest.mark.parametrize("start", [2, 5])
def test_a_rule_that_stays_enabled_is_named(start):
    text = f"""gsmp m
    state stock in 0..5 init {start}
    state ordered in 0..5
    rule sell when stock > 0 rate 1: stock -= 1
    rule reorder when stock <= 2 now: ordered = 5 - stock
    rule deliver when ordered > 0 after 1: stock += ordered, ordered = 0"""
    with pytest.raises(cosimla_dsl.CosimlaError) as error:
        solve(text, x="mean(stock)")
    assert "`reorder` is still enabled after it has fired" in str(error.value)
    assert "must make its condition false" in str(error.value)
    assert "ticks" not in str(error.value)
