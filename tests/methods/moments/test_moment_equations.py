"""The moment equations are those of the interpreter's chain, their answers are right, and else they give way."""

import math
import random
from fractions import Fraction

import mpmath
import pytest

import cosimla_dsl
from cosimla_dsl.ir.interpret import evaluate, transitions
from cosimla_dsl.measures import KINDS
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.answers import answers
from cosimla_dsl.methods.moments.generator import generators
from cosimla_dsl.study import jobs


def checked(text):
    return jobs.checked(cosimla_dsl.loads(text)._base)


def solved(text, *queries):
    """The answer to each query, which is one measure; or None where the method gives way."""
    model = checked(text + "".join(f"\nquery q{k} = {query}" for k, query in enumerate(queries)))
    measures = [KINDS[query.value.kind](query.value, model) for query in model.queries]
    found = answers(model, measures, None)
    return [found.get(measure) for measure in measures]


def assert_holds(text, truths):
    for (query, truth), answer in zip(truths.items(), solved(text, *truths), strict=True):
        assert answer, query
        assert abs(answer.value - truth) <= answer.error <= 1e-9 * abs(truth), query


def chain(kind, states, *rules):
    return f"{kind} m\n{states}\n" + "\n".join(f"rule r{k} {rule}" for k, rule in enumerate(rules))


def line(*rules, state="0..", kind="ctmc"):
    return chain(kind, f"state n in {state}", *rules)


def servers(arrive, leave=1):
    return line(f"rate {arrive}: n += 1", f"when n > 0 rate {leave} * n: n -= 1")


def cascade(length):
    passing = f"for i in 1..{length - 1} rate x[i]: x[i] -= 1, x[i + 1] += 1"
    last = f"x[{length}]"
    return chain("ctmc", f"state x[{length}] in 0..", "rate 100: x[1] += 1", passing, f"rate {last}: {last} -= 1")


exp = mpmath.exp


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(50):
        yield


PROMOTER = chain(
    "ctmc",
    "param make = [0, 2.5, 7]\nstate g in 1..3\nstate on in bool\nstate m, p in 0..",
    "when g < 3 rate 0.3 * g: g += 1",
    "when g == 3 or on rate 2: g = 1, on = not on",
    "rate make[g] draw k ~ geometric(0.6): m += k",
    "when m >= 1 and on rate m / 3: m -= 1",
    "rate if m > 0 then 2 * m else 0: p += 1 + on",
    "rate 0.1 draw a ~ binomial(m, 0.5), b ~ binomial(m - a, 1 / g): m = a, p += b",
)
WARD = chain(
    "dtmc",
    "state x[2] in 0..",
    "prob 0.3 draw new ~ poisson(1 + x[2] / 4), i ~ categorical([1, 3]): x[i] += new",
    "prob 0.2 draw k ~ uniform(2, 40), b ~ bernoulli(0.25): x[1] += if b then k else 1",
    "prob rest draw out ~ binomial(x[1], 0.4): x[1] -= out, x[2] += out",
)
URN = chain("dtmc", "state n in 0..50", "weight 50 - n: n += 1", "weight n draw k ~ binomial(50, n / 50): n = k")


@pytest.mark.parametrize(
    ("text", "reward"),
    [(PROMOTER, "on * (g == 2) * m + p^2 - m * p * g + flow(r3)"), (WARD, "x[1]^2 * x[2]"), (URN, "choose(n, 2)")],
)
def test_the_generator_is_that_of_the_interpreter(text, reward):
    model = checked(f"{text}\nquery q = mean({reward})")
    f, generator = model.queries[0].value.args[0], list(generators(model))[-1]
    generator.prove()
    image, rng = generator(generator.expand(f)), random.Random(1)
    for _ in range(8):
        state = [rng.randint(each.low, min(each.high or 4, 4)) for each in model.variables]
        moves = transitions(model, state)
        scale = 1 if model.continuous else sum(weight for *_, weight in moves)
        truth = sum(weight * (evaluate(model, f, to) - evaluate(model, f, state)) for _, to, weight in moves) / scale
        assert image.value(dict(enumerate(state)), generator.ranges) == pytest.approx(truth, rel=1e-9)


def test_infinitely_many_servers():
    truths = {"mean(n)": 6, "variance(n)": 6, "mean(n^3)": 6 + 3 * 36 + 216, "mean(flow(r1))": 3, "tavc(n)": 24}
    assert_holds(servers(3, 0.5), truths)
    mean = 6 * (1 - exp(-1))
    assert_holds(servers(3, 0.5), {"mean(n at 2)": mean, "variance(n at 2)": mean, "total(n within 2)": 12 - 2 * mean})
    assert_holds(servers(3, 0.5), {"mean(n at 0)": 0, "variance(n at 0)": 0})
    assert_holds(servers(3, 0.5), {"discounted(n rate 0.25)": 24 - 8, "bias(n)": -12})


def test_a_variance_survives_a_huge_mean():
    text = line("rate 1000: n += 1", state="0.. init 1000000000")
    assert_holds(text, {"variance(n at 1)": 1000, "mean(n at 1)": 10**9 + 1000})
    assert_holds(servers("1e15"), {"variance(n)": 10**15, "variance(n at 1e12)": 10**15})


def test_stiff_rates_and_a_late_deadline():
    rules = "rate 1e9 * a: a -= 1, b += 1", "rate 1e9 * b: b -= 1, a += 1", "rate 2e-9 * b: b -= 1"
    text = chain("ctmc", "state a in 0.. init 100\nstate b in 0..", *rules)
    left = exp(-1)  # up to 1e-18
    assert_holds(text, {"mean(a + b at 1e9)": 100 * left, "variance(a + b at 1e9)": 100 * left * (1 - left)})


def test_tiny_means_keep_their_digits():
    def filled(stage, time):
        return 100 * mpmath.gammainc(stage, 0, time, regularized=True)

    assert_holds(cascade(30), {"mean(x[30] at 1)": filled(30, 1), "mean(x[30] at 50)": filled(30, 50)})
    assert_holds(
        cascade(30),
        {"variance(x[30] at 1)": filled(30, 1), "variance(x[9] + x[30] at 7)": filled(9, 7) + filled(30, 7)},
    )
    assert_holds(line("rate n: n -= 1", state="0.. init 5"), {"mean(n at 100)": 5 * exp(-100)})


def test_a_colony_grows():
    text = line("rate 1.5 * n: n += 1", "rate 0.5 * n: n -= 1", state="0.. init 1")
    assert_holds(text, {"mean(n at 9)": exp(9), "variance(n at 9)": 2 * exp(9) * (exp(9) - 1)})
    assert solved(text, "mean(n)", "mean(n == 0 at 9)", "discounted(n rate 0.5)") == [None] * 3


def test_a_nearly_critical_colony():
    text = line("rate 1 + 0.999999999 * n: n += 1", "rate n: n -= 1")
    assert_holds(text, {"mean(n)": 10**9, "variance(n)": 10**18})
    critical = line("rate 1 + third * n: n += 1", "rate n / 3: n -= 1") + "\nparam third = 1 / 3"
    assert solved(critical, "mean(n)") == [None]


@pytest.mark.parametrize("is_closed", [False, True])
def test_a_network_with_many_cycles(is_closed):
    """The moves are in detailed balance with the weights i, so the counts are Poisson or multinomial."""
    rules = ["for i in 1..10, j in 1..10 when i != j rate j * x[i] / (1 + i + j): x[i] -= 1, x[j] += 1"]
    rules += ["rate 7 * new: new -= 1, x[1] += 1"] if is_closed else ["rate 2: x[1] += 1", "rate x[1]: x[1] -= 1"]
    text = chain("ctmc", "state x[10] in 0..\nstate new in 0.." + " init 110" * is_closed, *rules)
    assert_holds(text, {"mean(x[5])": 10, "variance(x[5])": Fraction(100, 11) if is_closed else 10})


@pytest.mark.parametrize(
    "text",
    [
        line("rate 2 * (900 - n): n += 1", "rate n: n -= 1"),
        line("when n < 900 rate 2 * (900 - n): n = n + 1", "when n != 0 rate n: n = n - 1", state="0..900"),
        chain(
            "ctmc",
            "state n in 0..900\nstate a in 0..900 init 900",
            "when a > 0 and n < 900 rate 2 * a: a -= 1, n += 1",
            "rate n: n -= 1, a += 1",
        ),
    ],
)
def test_molecules_that_switch(text):
    p = 2 * (1 - exp(-3)) / 3
    assert_holds(text, {"mean(n)": 600, "variance(n)": 200})
    assert_holds(text, {"mean(n at 1)": 900 * p, "variance(n at 1)": 900 * p * (1 - p)})


def test_closed_classes_are_weighed_by_their_chances():
    text = chain(
        "ctmc",
        "state fate in 0..2\nstate n in 0..",
        "when fate == 0 rate 1: fate = 1",
        "when fate == 0 rate 3: fate = 2",
        "rate if fate == 2 then 8 else 0: n += 1",
        "rate n: n -= 1",
    )
    assert_holds(text, {"mean(n)": 6, "variance(n)": 6 + 64 * Fraction(3, 16)})
    assert_holds(text, {"bias(n)": -6 * (1 / 4 + 1)})  # it lags by the mean times of the choice and of a stay
    assert solved(text, "tavc(n)") == [None]  # it is infinite
    moran = line("rate n * (100 - n): n += 1", "rate n * (100 - n): n -= 1", state="0..100 init 30")
    assert_holds(moran, {"mean(n)": 30, "variance(n)": 2100})


def test_steps_with_draws():
    text = line("prob 1 draw stay_ ~ binomial(n, 0.75), new ~ poisson(2): n = stay_ + new", kind="dtmc")
    mean = 8 * (1 - Fraction(3, 4) ** 5)  # the count is Poisson at each step
    assert_holds(text, {"mean(n)": 8, "variance(n)": 8, "tavc(n)": 8 * 7})
    assert_holds(text, {"mean(n at 5)": mean, "variance(n at 5)": mean, "total(n within 5)": 40 - 4 * mean})
    assert_holds(text, {"discounted(n factor 0.5)": 16 - Fraction(64, 5), "bias(n)": -32})


def test_bursts_and_catastrophes():
    bursts = line("rate 2 draw k ~ geometric(0.2): n += k", "rate n: n -= 1")
    assert_holds(bursts, {"mean(n)": 8, "variance(n)": 40})
    assert_holds(line("rate 3: n += 1", "rate 1: n = 0"), {"mean(n)": 3, "variance(n)": 12})  # a geometric law


def test_a_heavy_tail_has_only_its_low_moments():
    """Growth at the rate 1 until a catastrophe at the rate 1.5 leaves a tail of the power 1.5."""
    text = line("rate n: n += 1", "rate 1.5: n = 1", state="0.. init 1")
    mean, variance = solved(text, "mean(n)", "variance(n)")
    assert (mean.value, variance) == (3, None)


def test_a_random_factor_has_only_its_low_moments():
    text = line("prob 1 draw b ~ bernoulli(0.4): n = 2 * b * n + 1", kind="dtmc")
    mean, variance = solved(text, "mean(n)", "variance(n)")
    assert (mean.value, variance) == (5, None)


@pytest.mark.parametrize("rest", ["1 - 3 * third", "1 - p - q", "1 - p * (1 + on) - q * (1 + on) + on"])
def test_a_rate_that_cancels_is_zero(rest):
    """At a rate of 1e-16 the molecules would all be gone in the long run."""
    params = "\nparam third = 1 / 3\nparam p = exp(-3)\nparam q = 1 - p\nstate on in bool"
    assert_holds(line(f"rate ({rest}) * n: n -= 1", state="0.. init 5") + params, {"mean(n)": 5})
    assert solved(line("rate n - p * n - q * n: n -= 1", state="0.. init 5") + params, "mean(n)") == [None]


def test_draws_that_are_critical_but_for_rounding():
    rule = "prob 1 draw a ~ binomial(n, p), b ~ poisson(q * n + 1): n = a + b"
    assert solved(line(rule, kind="dtmc") + "\nparam p = exp(-3)\nparam q = 1 - p - 1e-15", "mean(n)") == [None]


def test_growth_against_a_discount():
    text = line("rate n: n += 1", state="0.. init 1")  # E n = exp(t), and E n² = 2 exp(2t) − exp(t)
    assert_holds(text, {"discounted(n rate 1.5)": 2})
    assert_holds(text, {"discounted(n^2 rate 3)": 1.5})
    assert solved(text, "discounted(n^2 rate 1.5)") == [None]
    doubling = line("prob 1: n = 2 * n", state="0.. init 1", kind="dtmc")
    assert_holds(doubling, {"discounted(n factor 0.25)": 2})
    assert solved(doubling, "discounted(n factor 0.5)") == [None]


@pytest.mark.parametrize(
    ("kind", "rules"),
    [
        ("ctmc", ["when a + b < 900 rate 2 * (900 - a - b): a += 1", "rate a: a -= 1, b += 1", "rate b: b -= 1"]),
        ("ctmc", ["rate 1800 * (1 - (a + b) / 900): a += 1", "rate a: a -= 1, b += 1", "rate b: b -= 1"]),
        (
            "dtmc",
            [
                "prob (900 - a - b) / 1800: a += 1",
                "prob a / 3600: a -= 1, b += 1",
                "prob b / 3600: b -= 1",
                "prob rest: stay",
            ],
        ),
    ],
)
def test_a_rate_of_what_is_left(kind, rules):
    """Each of 900 molecules goes round three states, and spends 2/5 of its time in a and as much in b."""
    assert_holds(chain(kind, "state a, b in 0..900", *rules), {"mean(a)": 360, "variance(b)": 216})


def test_a_rate_of_what_is_left_may_turn_negative():
    text = chain("ctmc", "state a, b in 0..", "rate 900 - a - b: a += 1", "rate a: a -= 1, b += 2", "rate b: b -= 1")
    assert solved(text, "mean(a at 1)") == [None]


def test_a_weighted_sum_is_conserved():
    rules = "rate a: a -= 1, b += 2", "rate b: b -= 1, c += 1", "rate 3 * c: c -= 1, b += 1"
    text = chain("ctmc", "state a in 0.. init 100\nstate b, c in 0..", *rules)
    assert_holds(text, {"mean(c)": 50, "variance(c)": 37.5})  # binomial, of 200 molecules


def test_decay_that_stops_in_one_phase():
    def text(growth):
        rules = "rate 1: on = not on", f"rate 1 + {growth} * n * (not on): n += 1", "when on rate n: n -= 1"
        return chain("ctmc", "state on in bool\nstate n in 0..", *rules)

    assert_holds(text(0), {"mean(n)": 2.5})
    mean, variance = solved(text(0.4), "mean(n)", "variance(n)")  # the k-th moment is finite for k < 1/0.4 − 1
    assert (mean.value, variance) == (11.5, None)


def test_a_chance_near_one_keeps_its_complement():
    (answer,) = solved(chain("ctmc", "state on in bool", "when not on rate 1: on = true"), "mean(on at 50)")
    assert answer.complement == pytest.approx(math.exp(-50), rel=1e-10, abs=0)


@pytest.mark.parametrize(
    "text",
    [
        line("rate n: n += 1", "rate n: n -= 1", state="0.. init 5"),  # it keeps its mean, and dies out
        line("rate 1: n += 1"),
        line("rate 1: n += 1", "rate 1: n -= 1", state=".."),
        line("rate 1: n = 2 * n", "rate 1: n = 0", state="0.. init 1"),
        line("prob 1 draw b ~ bernoulli(0.5): n = 2 * b * n", state="0.. init 1", kind="dtmc"),
        line("prob 1 draw k ~ poisson(n): n = k", state="0.. init 1", kind="dtmc"),
    ],
)
def test_it_gives_way_where_the_limit_of_the_mean_may_not_be_the_long_run(text):
    assert solved(text, "mean(n)") == [None]
    assert solved(text, "mean(n + 1 at 3)")[0]


@pytest.mark.parametrize(
    "text",
    [
        line("rate n^3: n += 1", "rate n^3: n -= 1", state="0.. init 5"),  # Qn = 0, and yet its mean falls
        line("rate n: n = 2 * n", "rate n: n = 0", state="0.. init 5"),
        line("rate 1: n += 1", "when n > 0 rate 2: n -= 1"),
        line("rate 1: n += 1", "when n > 1 rate n: n -= 1"),
        line("when n < 500 rate 1: n += 1", "rate n: n -= 1"),
        line("rate 1: n += 1", "rate min(n, 3): n -= 1"),
        line("rate 1: n += 1", "rate n: n -= 2"),  # this and those below have faults
        line("rate 1: n += 1", "rate n + 1: n -= 1"),
        line("rate 1: n += 1", "rate n: n -= 1", state="0..1000"),
        line("rate 10.5 - n: n += 1", "rate n: n -= 1"),
        line("rate 10 - n: n += 3", "rate n: n -= 1"),
        line("rate 1: n += 1", "rate 1: n = n / 2"),
        line("rate 1: n += 1", "rate 1 draw k ~ poisson(n / 2): n -= k"),
        line("rate 1: n += 1", "rate 1 draw k ~ binomial(n - 1, 0.5): n += k"),
        line("rate 1: n += 1", "rate 1 draw k ~ bernoulli(n / 9): n += k"),
        line("prob 0.5: n += 1", "prob 0.4: n = 0", kind="dtmc"),
        line("prob 1 - n / 9: n += 1", "prob n / 9: n += 2", kind="dtmc"),
        chain("ctmc", "state n in 0..\nstate g in 0..1", "rate 1: g += 1", "rate g: n += 1"),
    ],
)
def test_it_gives_way_to_a_fault_or_to_equations_that_do_not_hold(text):
    assert solved(text, "mean(n at 1)") == [None]


def test_switches_that_act_on_each_other_are_given_up_early():
    infect = "for i in 1..39 when s[i] and not s[i + 1] rate 2: s[i + 1] = true"
    model = checked(chain("ctmc", "state s[40] in bool", infect) + "\nquery q = mean(s[40])")
    generator = next(generators(model))
    with pytest.raises(NotClosed):
        generator.closure([generator.expand(model.queries[0].value.args[0])], 10**6)
    assert len(generator._images) < 5 * 40  # a few for each switch, of 2^40 products
