from dataclasses import replace

import numpy as np
import pytest
from reference import checked
from scipy import stats

from cosimla_dsl.codegen import alias
from cosimla_dsl.codegen.constants import Constants
from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.sums import Horizon
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.runtime import lanes, random
from cosimla_dsl.simulation.space import DEEP_CUT, Space
from cosimla_dsl.simulation.walks import Walk, run_walk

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
    whole = compile_model(model_of(law), Request(Horizon()))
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
    edges = np.unique(truth.ppf([1e-3, *np.linspace(0.02, 0.98, 49), 0.999]))
    edges = edges[truth.cdf(edges) < 1]
    expected = np.diff([0, *truth.cdf(edges), 1]) * len(values)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, values)), expected).pvalue > 1e-4


@pytest.mark.parametrize(("law", "truth"), LAWS)
@pytest.mark.parametrize("cut", [1e-20, DEEP_CUT])
def test_exact_rows_hold_the_law_to_the_cut(law, truth, cut):
    space = Space(program(law), cut)
    space.explore(START, rows=1)
    values, masses = space.states[1:, 0], space.exact_rows().moves[[0]].toarray()[0, 1:]
    assert masses == pytest.approx(truth.pmf(values), rel=1e-7, abs=1e-305)
    assert truth.pmf(values.max() + 1) + truth.pmf(values.min() - 1) <= 2 * cut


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
