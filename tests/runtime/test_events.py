"""The event loop against a plain interpreter of the clock rules, which keeps time in exact fractions."""

import random
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from reference import checked

from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.sums import Horizon
from cosimla_dsl.codegen.tally import TIME_COLUMN, Request
from cosimla_dsl.ir.interpret import evaluate, transitions
from cosimla_dsl.simulation.walks import Walk, run_walk

# The tables are parameters, so all these models share one compiled step. Times in tenths tie often, and are not
# exact as reals. `tick` and `serve` are renewed in place; the others lose some of their copies, and pause.
RANDOM = """gsmp random
param T = [1, 1, 1, 1, 1]
param K = [[0, 0, 0], [0, 0, 0], [0, 0, 0], [0, 0, 0], [0, 0, 0], [0, 0, 0]]
param most = 3
param mixing = 1
state a, b in 0..4
state n in 0..
let pick(row) = K[row, 1] * a + K[row, 2] * b + K[row, 3]
rule one when pick(1) % 4 > 0 after T[1] * (1 + b % 3) / 10 copies pick(2) % (most + 1): a = (a + b + 1) % 5
rule tick after T[2] / 10: b = (b + a + 2) % 5, n += mixing
rule two after T[3] / 10 copies pick(3) % 3 speed pick(4) % 3: a = (2 * a + 1) % 5
rule serve when pick(5) % 5 > 0 after T[4] / 10 copies min(n, most): n -= 1
rule now when a == 0 and pick(6) % 2 == 0 after T[5] // 6 / 10: a = 3
"""


class Interpreter:
    """A list of the times left for each rule, the oldest clock first."""

    def __init__(self, model, draw):
        self.model, self.draw, self.state = model, draw, model.initial
        self.clocks = {number: [] for number, rule in enumerate(model.rules) if rule.clock}
        self.adjust()

    def adjust(self):
        """Return whether an old clock is left."""
        worn, self.speeds = False, {}
        for number, left in self.clocks.items():
            rule = self.model.rules[number]
            wanted = int(self.value(rule.clock.copies)) if self.value(rule.guard) else 0
            del left[wanted:]
            worn |= bool(left)
            left += [
                self.draw(rule.clock.law.name, *map(self.value, rule.clock.args)) for _ in range(wanted - len(left))
            ]
            self.speeds[number] = self.value(rule.clock.speed)
        return worn

    def value(self, expr):
        return evaluate(self.model, expr, self.state)

    def step(self, rng=None):
        """The time that the state has held, the next state, and whether an old clock is still set."""
        moves = transitions(self.model, self.state)
        ends = [(min(left) / self.speeds[k], k) for k, left in self.clocks.items() if left and self.speeds[k]]
        ends += [(rng.expovariate(rate), k) for k, _, rate in moves if k not in self.clocks]
        hold, fired = min(ends)
        if fired in self.clocks:
            self.clocks[fired].remove(min(self.clocks[fired]))
        for k, left in self.clocks.items():
            left[:] = [time - hold * self.speeds[k] for time in left]
        self.state = next(target for k, target, _ in moves if k == fired)
        return hold, self.state, self.adjust()


def programs(model):
    generated = compile_model(model, Request(Horizon()))
    general = replace(generated, sections={name: text for name, text in generated.sections.items() if name != "step"})
    assert general.sections != generated.sections
    return generated, general


@pytest.mark.parametrize("seed", range(24))
def test_every_event_is_the_interpreters(seed):
    rng = np.random.default_rng(seed)
    params = {"T": rng.integers(1, 9, 5).tolist(), "K": rng.integers(0, 6, (6, 3)).tolist()}
    model = checked(RANDOM, params | {"most": int(rng.choice([1, 3, 40])), "mixing": int(rng.integers(1, 4))})
    plain = Interpreter(model, lambda _, time: Fraction(time).limit_denominator(100))
    holds, states, worn = zip(*(plain.step() for _ in range(700)), strict=True)
    for program in programs(model):
        # In pieces, so that the clocks are put away and taken up again; and in two lanes.
        trajectories, ends = [], np.array([model.initial] * 2)
        for steps in (400, 1, 7, 292):
            trajectories.append(run_walk(program, Walk((seed,), ends, 1, steps)))
            ends = trajectories[-1].ends
        found = {
            name: np.concatenate([getattr(each, name)[:, 1] for each in trajectories])
            for name in ("states", "worn", "sums")
        }
        assert found["states"].tolist() == list(map(list, states))
        assert found["worn"].tolist() == list(worn)
        assert found["sums"][:, TIME_COLUMN] == pytest.approx(list(map(float, holds)), rel=1e-9, abs=0)


def test_random_times_and_rates_give_the_interpreters_law():
    model = checked("""gsmp mixed
        state n in 0..6
        state up in bool init true
        rule arrive when n < 6 rate 2: n += 1
        rule balk when n > 1 rate n / 4: n -= 1
        rule serve after uniform(0.5, 1 + n / 4) copies min(n, 3) speed if up then 1 + n // 4 else 0: n -= 1
        rule flip after weibull(2, 1): up = not up""")
    rng, steps = random.Random(1), 12
    laws = {"uniform": rng.uniform, "weibull": lambda shape, scale: rng.weibullvariate(scale, shape)}

    def plain_path():
        path = Interpreter(model, lambda law, *args: laws[law](*args))
        holds, states, _ = zip(*(path.step(rng) for _ in range(steps)), strict=True)
        return *states[-1], sum(holds)

    expected = np.array([plain_path() for _ in range(2500)])
    for program in programs(model):
        found = []
        for batch in range(150):  # the second walk draws what is left of each Weibull time afresh
            first = run_walk(program, Walk((batch, 0), np.array([model.initial] * 64), steps // 2, 1))
            second = run_walk(program, Walk((batch, 1), first.ends, steps // 2, 1))
            found += np.column_stack([second.states[0], (first.sums + second.sums)[0, :, TIME_COLUMN]]).tolist()
        stderr = np.sqrt(expected.var(axis=0) / len(expected) + np.var(found, axis=0) / len(found))
        assert np.all(stderr < 0.025 * expected.mean(axis=0))
        assert np.all(np.abs(np.mean(found, axis=0) - expected.mean(axis=0)) < 4 * stderr)


def test_ties_hold_over_a_long_run():
    """Ten thousand tenths make the long time, and the rule that stands first must win each time."""
    model = checked("""gsmp periods
        state k in 0..
        state late in bool
        rule short after 0.1: k += 1
        rule long after 1000: late = late or k != 10000, k = 0""")
    trajectory = run_walk(programs(model)[0], Walk((1,), np.array([model.initial]), 10_001, 60))
    assert not trajectory.states.any()
    assert trajectory.sums[:, 0, TIME_COLUMN] == pytest.approx(1000, rel=1e-11)
