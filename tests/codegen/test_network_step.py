"""The step of a network, against the general step and the interpreter."""

import numpy as np
import pytest
from reference import checked

from cosimla_dsl.codegen.constants import Constants
from cosimla_dsl.codegen.products import product_of
from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.sums import Horizon, Sum
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.ir import interpret
from cosimla_dsl.methods.transient.paths import even_share
from cosimla_dsl.runtime import lanes, network, random, stepper
from cosimla_dsl.runtime.hash_table import keys_of
from cosimla_dsl.simulation.workspace import Workspace

COUNT = 13  # of lanes: not a whole number of vectors


def mixed(size):
    """Products, other formulas, a draw, updates that set or compute, and a long sum that is kept."""
    return f"""ctmc m
state x[{size}] in 0.. init 2
state on in 0..1
rule make for i in 1..{size} rate 2 / (1 + x[i]): x[i] += 1
rule pair for i in 2..{size} when x[i] >= 2 rate 0.3 * choose(x[i], 2): x[i] -= 2, x[i - 1] += 1
rule bind for i in 2..{size} rate 0.1 * i * x[i] * x[i - 1] / {size}: x[i] -= 1, x[i - 1] -= 1
rule burst rate 4 * on draw k ~ poisson(2): x[1] += k, on = 0
rule open rate 3 * (1 - on): on = 1
rule halve rate 0.1 * sum(x): x[2] = x[2] // 2
query all = mean(sum(x))"""


class Lanes:
    """Paths of one model that one of the two steps moves."""

    def __init__(self, model, kernel, state=None):
        program = compile_model(model, Request(Horizon(), (Sum(model.queries[0].value.args[0], adds=False),)))
        assert program.is_network
        self.workspace, self.kernel = Workspace(program, COUNT), kernel
        self.workspace.place(np.array([state or model.initial] * COUNT))
        random.seed_lanes(self.workspace.lanes, (1,))
        self.states = self.workspace.states[:COUNT]

    def row(self, first):
        return self.workspace.lanes[first : first + COUNT]

    def step(self, uniforms):
        self.row(lanes.UNIFORM).view(float)[:] = uniforms
        self.kernel(self.workspace.rules, self.workspace.scratch, self.workspace.lanes, COUNT)


@pytest.mark.parametrize("size", [12, 30, 60])  # the root of the tree has 8, 2 and 4 children
def test_a_network_takes_the_paths_of_the_general_step(size):
    model = checked(mixed(size))
    wide, general = Lanes(model, network.step), Lanes(model, stepper.step)
    for uniforms in np.random.default_rng(size).random((400, COUNT)):
        before = wide.states.tolist()
        wide.step(uniforms)
        general.step(uniforms)
        assert not wide.row(lanes.SIGNAL).any()
        assert not wide.row(lanes.STALE).any()
        assert (wide.states == general.states).all()
    assert (wide.row(lanes.KEY) == keys_of(wide.states)).all()
    assert wide.row(lanes.SCORES).view(float).tolist() == [sum(state[:size]) for state in before]
    totals = [sum(interpret.weights(model, state)) for state in before]
    assert wide.row(lanes.TOTAL).view(float) == pytest.approx(totals, rel=1e-14)


def decays(rate, update="x[i] -= 1"):
    return checked(f"ctmc m state x[70] in 0..9 rule r for i in 1..70 rate {rate}: {update} query q = mean(x[1])")


def only(**counts):
    return [counts.get(f"x{i}", 0) for i in range(1, 71)]


@pytest.mark.parametrize(("uniform", "fired"), [(2.0**-53, 9), (1 - 2.0**-53, 60)])
def test_the_ends_of_the_unit_interval_fire_enabled_rules_only(uniform, fired):
    start = only(x9=1, x10=2, x17=3, x60=7)
    paths = Lanes(decays("0.1 * x[i]"), network.step, start)
    paths.step(uniform)
    assert (start - paths.states == only(**{f"x{fired}": 1})).all()


def test_a_tiny_rate_is_all_that_is_left_after_a_huge_one():
    paths = Lanes(decays("10.0^(35 - i) * x[i]"), network.step, only(x1=1, x69=1, x70=1))
    paths.step(0.5)
    paths.step(np.where(np.arange(COUNT) % 2, 0.908, 0.910))  # the first of the two has the chance 10 / 11
    assert paths.row(lanes.TOTAL).view(float) == pytest.approx(1.1e-34, rel=1e-14, abs=0)
    assert paths.states[:2].tolist() == [only(x69=1), only(x70=1)]
    for _ in range(2):
        paths.step(0.5)
    assert not np.any([paths.states.sum(axis=1), paths.row(lanes.TOTAL), paths.row(lanes.SIGNAL)])


@pytest.mark.parametrize(
    ("rate", "first"), [("x[i] * (5 - x[i])", 4), ("0.1 * x[i]", 7)], ids=["a negative rate", "out of range"]
)
def test_a_fault_leaves_the_state_in_which_it_is_met(rate, first):
    paths = Lanes(decays(rate, "x[i] += 2"), network.step, only(x40=first))
    paths.step(0.5)
    assert not paths.row(lanes.SIGNAL).any()
    paths.step(0.5)
    assert paths.row(lanes.SIGNAL)[0] == lanes.FAULT
    assert paths.states[0].tolist() == only(x40=first + 2)


@pytest.mark.parametrize(
    ("head", "is_product"),
    [
        ("rate k * a", True),
        ("rate a * b / 7", True),
        ("rate k * a * (a - 1) / 2", True),
        ("rate a^2", True),
        ("rate k * (4 - b) * a", True),
        ("when a >= 2 rate choose(a, 2)", True),
        ("when a > 0 and b >= 1 rate k * a * b", True),
        ("when a > 1 rate k * a", False),
        ("when b > 0 rate k * a", False),
        ("when c > 0 rate k * c", False),
        ("when k > 1 rate a", False),
        ("when a < 3 rate a", False),
        ("rate a * b * a", False),
        ("rate a / (1 + b)", False),
        ("rate a * (b + k)", False),
        ("rate k", False),
    ],
)
def test_a_product_is_the_weight_in_every_state(head, is_product):
    model = checked(f"ctmc m param k = 0.3 state a, b in 0..4 state c in -1..1 init 0 rule r {head}: a = 0")
    product = product_of(model.rules[0], model.variables, Constants(model))
    assert bool(product) == is_product
    for state in np.ndindex(5, 5, 1) if product else ():
        rate, first, (second, slope, intercept) = product
        weight = rate * state[first] * (slope * state[second] + intercept)
        assert [weight] == pytest.approx(interpret.weights(model, state), rel=1e-15, abs=0)


@pytest.mark.parametrize(("count", "size"), [(1, 1), (9, 5), (200, 100), (201, 51), (500, 84)])
def test_batches_come_in_pairs_of_one_size(count, size):
    assert even_share(count, 100.5) == size
