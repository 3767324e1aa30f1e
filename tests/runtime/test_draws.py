import math
from dataclasses import replace

import numpy as np
import pytest
from reference import checked
from scipy import optimize, stats

from cosimla_dsl import loads
from cosimla_dsl.codegen import alias
from cosimla_dsl.codegen.constants import Constants
from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.sums import Horizon, Score
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.ir.interpret import diagnose
from cosimla_dsl.ir.laws import rejection
from cosimla_dsl.runtime import lanes, random
from cosimla_dsl.simulation.space import DEEP_CUT, Space
from cosimla_dsl.simulation.walks import Walk, run_walk
from cosimla_dsl.simulation.workspace import KernelFault

BINOMIALS = (7, 0.2), (20, 0.5), (90, 0.8), (10**7, 0.3), (10**6, 1e-6)
LAWS = [
    *((f"poisson({m})", stats.poisson(m)) for m in (0.3, 9.9, 10, 47.5, 1e6)),
    *((f"binomial({n}, {p})", stats.binom(n, p)) for n, p in BINOMIALS),
    *((f"geometric({p})", stats.geom(p, loc=-1)) for p in (0.7, 0.01)),
    ("uniform(-3, 7)", stats.randint(-3, 8)),
    ("bernoulli(0.2)", stats.bernoulli(0.2)),
    ("categorical([1, 0, 3, 4])", stats.rv_discrete(values=([1, 3, 4], [1 / 8, 3 / 8, 4 / 8]))),
]
START = np.array([[-99]])


def model_of(law):
    return checked(f"dtmc m\nstate x in .. init -99\nrule r prob 1 draw z ~ {law}: x = z")


def program(law, general=False):
    return compiled(model_of(law), general)


def compiled(model, general=False):
    whole = compile_model(model, Request(Horizon()))
    sections = {name: source for name, source in whole.sections.items() if not (general and name == "step")}
    return replace(whole, sections=sections)


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        *(pair for pair in LAWS if pair[0] not in ("poisson(1000000.0)", "binomial(10000000, 0.3)", "geometric(0.01)")),
        ("binomial(5, 1)", stats.binom(5, 1)),
        ("poisson(0)", stats.poisson(0)),
        ("binomial(1e15, 1e-15)", stats.poisson(1)),
        ("bernoulli(1e-12)", stats.bernoulli(1e-12)),
    ],
)
def test_an_alias_table_holds_the_law(law, truth):
    model = model_of(law)
    table = alias.alias_table(model.rules[0].draws[0], Constants(model))
    columns = np.array(table.columns).view(np.uint64)
    own, others = (columns >> np.uint64(12)) / 2.0**52, (columns & np.uint64(4095)).astype(int)
    masses = (own + np.bincount(others, 1 - own, len(columns))) / len(columns)
    expected = truth.pmf(table.first + np.arange(len(columns)))
    assert masses == pytest.approx(expected, rel=1e-8, abs=2.0**-52)
    assert not masses[expected == 0].any()
    assert "step" in program(law).sections


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize(("law", "truth"), [*LAWS, ("poisson(1e14)", stats.norm(1e14, 1e7))])
def test_samples_follow_the_law(law, truth, general):
    values = run_walk(program(law, general), Walk((1,), START.repeat(16, axis=0), 1, 20_000)).states.ravel()
    assert_follows(values, truth)


def assert_follows(values, truth):
    edges = np.unique(truth.ppf([1e-3, *np.linspace(0.02, 0.98, 49), 0.999]))
    edges = edges[truth.cdf(edges) < 1]
    expected = np.diff([0, *truth.cdf(edges), 1]) * len(values)
    if len(edges):
        assert stats.chisquare(np.bincount(np.searchsorted(edges, values)), expected).pvalue > 1e-4
    else:
        assert (values == truth.mean()).all()


@pytest.mark.parametrize(("law", "truth"), LAWS)
@pytest.mark.parametrize("cut", [1e-20, DEEP_CUT])
def test_exact_rows_hold_the_law_to_the_cut(law, truth, cut):
    space = Space(program(law), cut)
    space.explore(START, rows=1)
    values, masses = space.states[1:, 0], space.exact_rows().moves[[0]].toarray()[0, 1:]
    assert masses == pytest.approx(truth.pmf(values), rel=1e-7, abs=1e-305)
    assert truth.pmf(values.max() + 1) + truth.pmf(values.min() - 1) <= 2 * cut


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("law", ["poisson(mean)", "binomial(3 * mean, 1 / 3)", "binomial(2 * mean + 1, 0.5 + 0.01)"])
def test_lanes_with_different_means_each_follow_their_own_law(law, general):
    """The means lie on both sides of the seams between inversion and rejection, and the last lanes fill no vector."""
    means = np.resize([0, 1, 9, 10, 19, 20, 21, 5000], 31 if general else 61)
    text = f"dtmc m\nstate mean, x in 0..\nrule r prob 1 draw z ~ {law}: x = z"
    walk = Walk((1,), np.column_stack([means, means]), 1, 10_000)
    values = run_walk(compiled(checked(text), general), walk).states[:, :, 1]
    for mean in np.unique(means):
        truth = eval(law, {"poisson": stats.poisson, "binomial": stats.binom, "mean": mean})
        assert_follows(values[:, means == mean].ravel(), truth)


@pytest.mark.parametrize("law", ["poisson(mean)", "binomial(3 * mean, 1 / 3)"])
def test_two_lanes_that_draw_one_by_one_follow_their_own_laws(law):
    text = f"dtmc m\nstate mean, x in 0..\nrule r prob 1 draw z ~ {law}: x = z"
    for means in ([20, 5000], [21, 3]):
        values = run_walk(compiled(checked(text)), Walk((1,), np.column_stack([means, means]), 1, 50_000)).states
        for mean, own in zip(means, values[:, :, 1].T, strict=True):
            assert_follows(own, eval(law, {"poisson": stats.poisson, "binomial": stats.binom, "mean": mean}))


@pytest.mark.parametrize("count", [3, 4, 7, 11])
def test_idle_lanes_that_fill_a_vector_change_no_path(count):
    """So the digits do not depend on the width of the processor's vectors. An idle lane's mean of 0 - 1 is no fault."""
    whole = compiled(checked("dtmc m\nstate mean, x in 0..\nrule r prob 1 draw z ~ poisson(mean - 1): x = z"))
    assert whole.fills_vectors
    walk = Walk((1,), np.resize([[4, 0], [30, 0]], (count, 2)), 1, 200)
    filled, plain = (run_walk(each, walk) for each in (whole, replace(whole, fills_vectors=False)))
    assert np.array_equal(filled.states, plain.states)
    assert np.array_equal(filled.sums, plain.sums)


def test_the_rule_that_wins_a_race_of_clocks_makes_its_own_draw():
    text = """gsmp m
    state size in 0.. init 30
    state kind, x in 0..
    rule tick after 1 draw a ~ binomial(size, 0.25): kind = 1, x = a
    rule jump rate 3 draw a ~ poisson(size): kind = 2, x = a
    """
    whole = compiled(checked(text))
    assert "step" in whole.sections
    _, kinds, values = run_walk(whole, Walk((1,), np.tile([30, 0, 0], (16, 1)), 1, 5000)).states.reshape(-1, 3).T
    assert np.mean(kinds == 1) == pytest.approx(1 / 4, abs=0.005)  # the standard error is under 0.001
    assert_follows(values[kinds == 1], stats.binom(30, 0.25))
    assert_follows(values[kinds == 2], stats.poisson(30))


def test_a_draw_that_reads_the_time_has_the_time_of_its_firing():
    text = "ctmc m\nstate n in 0..\nrule r rate 2 draw z ~ poisson(time): n += z\nquery q = mean(n at 3)"
    found = loads(text).solve(estimator="simulation", paths=20_000, seed=1)["q"]
    assert abs(found.value - 9) < 4 * found.stderr < 0.2


def test_the_scores_of_draws_are_the_slopes_of_their_log_probabilities():
    text = """dtmc m
    param p = 0.3
    state size in 0.. init 30
    state a, b, c, d in 0..
    rule r prob 1 draw w ~ poisson(p * size), x ~ binomial(w, p^2), y ~ geometric(p), z ~ bernoulli(p / (1 + x)):
        a = w, b = x, c = y, d = z
    query q = derivative(mean(a) wrt p)
    """
    model = checked(text)
    whole = compile_model(model, Request(Horizon(), (Score(None, param=model.queries[0].value.wrt),)))
    assert "step" in whole.sections
    walked = run_walk(whole, Walk((1,), np.tile([30, 0, 0, 0, 0], (16, 1)), 1, 50))
    _, a, b, c, d = walked.states.reshape(-1, 5).T

    def log_chance(p):
        counts = stats.poisson.logpmf(a, 30 * p) + stats.binom.logpmf(b, a, p**2) + stats.geom.logpmf(c + 1, p)
        return counts + stats.bernoulli.logpmf(d, p / (1 + b))

    scores = walked.sums[:, :, (lanes.SCORES - lanes.SURVIVAL) // lanes.STRIDE].ravel()
    assert scores == pytest.approx((log_chance(0.3 + 1e-6) - log_chance(0.3 - 1e-6)) / 2e-6, abs=1e-6)


def test_each_rule_makes_its_own_draws_from_its_earlier_ones():
    text = """dtmc m
    state size in 0.. init 30
    state kind, x in 0..
    rule thin prob 0.5 draw a ~ poisson(size), b ~ binomial(a, 0.25): kind = 1, x = b
    rule pick prob 0.3 draw a ~ uniform(1, 1), b ~ categorical([a, 0, size]), c ~ bernoulli(b / size): kind = 2, x = c
    rule wait prob 0.2 draw a ~ binomial(size, 1), b ~ geometric(3 / a): kind = 3, x = b
    """
    whole = compiled(checked(text))
    assert "step" in whole.sections
    _, kinds, values = run_walk(whole, Walk((1,), np.tile([30, 0, 0], (64, 1)), 1, 5000)).states.reshape(-1, 3).T
    assert_follows(kinds, stats.rv_discrete(values=([1, 2, 3], [0.5, 0.3, 0.2])))
    for kind, truth in enumerate([stats.poisson(7.5), stats.bernoulli(91 / 930), stats.geom(0.1, loc=-1)], 1):
        assert_follows(values[kinds == kind], truth)


@pytest.mark.parametrize("law", ["binomial(a, x / 2)", "categorical([a, 2 - x])", "poisson(a / (3 - x))"])
def test_bad_arguments_are_a_fault_only_where_their_rule_fires(law):
    text = f"""dtmc m
    state x in 0..
    state y in 0..
    rule bad when y == 0 prob 1 draw a ~ uniform(4, 4), b ~ {law}: x += 1 + 0 * b
    rule idle when y > 0 prob 1: y += 1
    """
    model = checked(text)
    whole = compiled(model)
    assert "step" in whole.sections
    assert run_walk(whole, Walk((1,), np.array([[3, 1], [0, 0]]), 1, 3)).states[-1].tolist() == [[3, 4], [3, 0]]
    messages = []
    for general in (False, True):
        with pytest.raises(KernelFault) as caught:
            run_walk(compiled(model, general), Walk((1,), np.array([[3, 1], [0, 0]]), 1, 4))
        stop = caught.value
        messages.append(str(diagnose(model, stop.state, [], None, stop.rule, stop.drawn)))
    assert messages[0] == messages[1]
    assert "after drawing a = 4" in messages[0]


@pytest.mark.parametrize("chance", [0, 0.01, 0.3, 0.5])
@pytest.mark.parametrize("mean", [10, 10.5, 20, 21, 300])
def test_rejection_accepts_each_count_in_proportion_to_its_mass(mean, chance):
    """A proposal's density times its chance of passing is the law, tails included. The quick test is never wrong."""
    trials = math.ceil(mean / chance) if chance else math.inf
    mean, truth = (trials * chance, stats.binom(trials, chance)) if chance else (mean, stats.poisson(mean))
    a, b = rejection._hat(mean, chance)
    points = np.linspace(-0.49, 0.49, 99)
    counts = [rejection.proposal(mean, chance, u) for u in points]
    shapes = truth.pmf(counts) * (a / (0.5 - abs(points)) ** 2 + b)

    def passes(k, v):
        return 0 <= counts[k] <= trials and rejection.accepts(mean, trials, chance, counts[k], points[k], v)

    middle = optimize.bisect(lambda v: passes(49, v) - 0.5, 1e-3, 1, xtol=1e-15)
    for k, v in enumerate(shapes * middle / shapes[49]):
        assert v < 1
        assert v < 1e-290 or (passes(k, v * (1 - 1e-10)) and not passes(k, v * (1 + 1e-10)))
        assert not rejection.surely_accepts(mean, chance, points[k], v)


def test_a_state_with_far_too_many_outcomes_is_known_by_counting_them():
    text = "dtmc m\nstate x, y in 0..\nrule r prob 1 draw a ~ uniform(1, x), b ~ uniform(1, a): x = a, y = b"
    space = Space(compiled(checked(text)))
    assert [space.has_too_many_outcomes(np.array([x, 0])) for x in (2895, 2896)] == [False, True]  # x(x + 1) / 2 > 2^22


def test_the_generator_is_xoshiro256_plus_plus():
    """Against the published recurrence in Python's own integers, through a draw that shows a word's top bits."""
    memory = np.zeros(4 * lanes.STRIDE, np.int64)
    random.seed_lanes(memory, (5, 1))
    s, mask, expected = memory[:: lanes.STRIDE].view(np.uint64).tolist(), 2**64 - 1, []

    def rotate(word, bits):
        return (word << bits | word >> 64 - bits) & mask

    for _ in range(20):
        expected.append((rotate(s[0] + s[3] & mask, 23) + s[0] & mask) // 4 % 2**40)
        shifted = s[1] << 17 & mask
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = rotate(s[3], 45)
    drawn = run_walk(program(f"uniform(0, {2**40 - 1})"), Walk((5, 1), START, 1, 10)).states.ravel()
    assert drawn.tolist() == expected[1::2]  # every other word chooses the rule
