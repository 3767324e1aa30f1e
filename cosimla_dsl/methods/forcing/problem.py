"""What trials have to add up for a group of measures: the rewards, the stretches of time, and the goals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import with_functions
from cosimla_dsl.codegen.sums import ONE, ZERO, plus, when
from cosimla_dsl.ir.clocks import impulse_of
from cosimla_dsl.ir.graph import substituted
from cosimla_dsl.ir.ranges import reward_range
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.forcing.binning import Binning
from cosimla_dsl.methods.forcing.records import COPY, SUM, WINDOWS, Plan
from cosimla_dsl.methods.forcing.trials import Setup, empty_bins
from cosimla_dsl.runtime.agenda import CLOCK
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.reward_parts import forced_value

# With no deadline, the first rewards are the time, and whether a path has ended at its target, or elsewhere.
TIME, HIT, MISS = range(3)
FEWEST_GENERATIONS = 2  # in a lead-in. Each is a few lives, within which the ages of most laws forget their start

_EVEN_STRETCHES = 8  # up to the deadline, so that the importance can depend on the time that is left
# Before an instant at which a reward is read, stretches shrink by this factor, so often. A short visit to a rare state
# counts only there. With more such instants than the last number, they would make too many bins.
_SHRINKING, _SHORT_STRETCHES, _FEW_INSTANTS = 4.0, 8, 4
_MOST_COPIES = 4096  # of all clocks together. Every step reads each
_CENTRE_STATES = 15  # in which a reward is read, to find its usual value
_SERIES_LAWS = "gamma", "erlang", "lognormal"


class Goal(NamedTuple):
    """A sum that a measure needs to a small relative error: one column of a reward's SUM, over some stretches."""

    measure: Measure
    reward: int
    column: int
    stretches: range
    ceiling: float  # the most that a path can add to it; or for an integral with no deadline, in a unit of time


class Problem:
    """The rewards of some measures of one group. `visited` are typical states."""

    def __init__(self, context: Context, measures: Sequence[Measure], visited: Ints) -> None:
        self.context, self.measures, self.visited = context, measures, visited
        self.rewards: list[ir.Expr] = []
        self.centres: list[float] = []
        self.goals: list[Goal] = []
        self.ends = np.zeros(0)
        if context.horizon.timed:
            self._read_deadlines()
        else:
            self._read_long_run()

    def stretch_of(self, time: float) -> int:
        """The stretch that ends at this time."""
        return int(np.searchsorted(self.ends, time))

    def setup(self, binning: Binning, most_steps: int) -> Setup:
        """The kernel's tables, with no bin yet."""
        context, model, table = self.context, self.context.model, self.context.program.timetable
        clocked = [number for number, rule in enumerate(model.rules) if rule.clock]
        payments = [self._payment(reward, number) for number in clocked for reward in self.rewards]
        pays = any(payment is not ZERO for payment in payments)
        groups = (
            binning.features,
            [when(context.horizon.until, ONE) if context.horizon.until else ZERO],
            [self._with_rates(reward) for reward in self.rewards],
            payments if pays else [],
            [self._rate(rule) for rule in model.rules] if table.rated else [],
        )
        program, places = with_functions(context.program, model, [each for group in groups for each in group])
        features, stop, rewards, paid, rates = np.split(places, np.cumsum([len(group) for group in groups[:-1]]))
        arities = table.clocks[:, CLOCK.arity] * (1 - table.clocks[:, CLOCK.is_constant])
        firsts = [k for k, rule in enumerate(model.rules) if not k or rule.span != model.rules[k - 1].span]
        plan = Plan(
            stop=stop,
            rewards=rewards,
            reward_count=len(rewards),
            centres=np.array(self.centres),
            payments=paid,
            pays=int(pays),
            rates=rates,
            family_starts=np.array([*firsts, len(model.rules)], np.int64),
            family_count=len(firsts),
            checkpoints=np.full(table.size, np.inf),
            multipliers=binning.multipliers,
            features=features,
            feature_count=len(features),
            ends=self.ends,
            stretches=len(self.ends) or WINDOWS,
            timed=int(context.horizon.timed),
            continuous=int(model.continuous),
            copy_size=COPY.length + int(arities.max(initial=0)),
            room=min(int(table.clocks[:, CLOCK.room].sum()), _MOST_COPIES),
            generations=FEWEST_GENERATIONS,
            most_steps=most_steps,
        )
        has_series = any(rule.clock and rule.clock.law.name in _SERIES_LAWS for rule in model.rules)
        return Setup(program, plan, empty_bins(program, len(rewards)), np.array(model.initial, np.int64), has_series)

    def _read_deadlines(self) -> None:
        observables = [each for measure in self.measures for each in measure.observables]
        instants = {each.time for measure in self.measures if measure.node.is_instant for each in measure.observables}
        deadline = max(each.time for each in observables)
        cuts = [deadline * k / _EVEN_STRETCHES for k in range(1, _EVEN_STRETCHES)]
        for time in instants if len(instants) <= _FEW_INSTANTS else ():
            cuts += [time * (1 - _SHRINKING**-k) for k in range(2, 2 + _SHORT_STRETCHES)]
        rounded: Floats = np.array(cuts) if self.context.model.continuous else np.floor(cuts)
        self.ends = np.unique([*rounded[rounded > 0], *(each.time for each in observables)])
        for measure in self.measures:
            for each in measure.observables:
                if each.reward not in self.rewards:
                    self._add(each.reward, self._usual_value(each.reward))
            # A second observable is the complement of the first.
            first, last = measure.observables[0], self.stretch_of(measure.observables[0].time)
            number = self.rewards.index(first.reward)
            column, stretches = (
                (SUM.integral, range(last + 1)) if first.cumulative else (SUM.end, range(last, last + 1))
            )
            self.goals.append(
                Goal(measure, number, column, stretches, self._farthest(first.reward, number) * first.span)
            )

    def _read_long_run(self) -> None:
        until = self.context.horizon.until
        self._add(ONE)
        self._add(when(until, ONE) if until else ZERO)
        self._add(when(until, ZERO, ONE) if until else ONE)
        for measure in self.measures:
            first = measure.node.args[0]
            if measure.kind == "reach":
                for reward in (when(first, ONE), when(first, ZERO, ONE)):
                    self.goals.append(Goal(measure, self._add(reward), SUM.end, range(1), 1.0))
                continue
            number = self._add(when(until, ZERO, first) if until else first, self._usual_value(first))
            self.goals.append(Goal(measure, number, SUM.integral, range(1), self._farthest(first, number)))
            if until:
                self.goals.append(Goal(measure, HIT, SUM.end, range(1), 1.0))

    def _add(self, reward: ir.Expr, centre: float = 0.0) -> int:
        self.rewards.append(reward)
        self.centres.append(centre)
        return len(self.rewards) - 1

    def _usual_value(self, reward: ir.Expr) -> float:
        """The reward's median. Taking it away leaves nothing to add in the usual states, and so no noise."""
        level, states = self._with_rates(reward), spaced(self.visited, _CENTRE_STATES).tolist()
        values = sorted(filter(math.isfinite, (forced_value(self.context.model, level, each, {}) for each in states)))
        return float(values[len(values) // 2]) if values else 0.0

    def _farthest(self, reward: ir.Expr, number: int) -> float:
        """A bound on how far a reward can be from the centre of this number."""
        ends = reward_range(self.context.model, reward, self.context.structure.box)
        return max(abs(end - self.centres[number]) for end in ends)

    @staticmethod
    def _rate(rule: ir.Rule) -> ir.Expr:
        return ZERO if rule.clock else when(rule.guard, rule.weight)

    def _with_rates(self, expr: ir.Expr) -> ir.Expr:
        """The expression with each `flow` written out as a sum of rates. That of a clock is paid when it fires."""
        rules, flows = self.context.model.rules, [node for node in ir.walk(expr) if isinstance(node, ir.Flow)]
        return substituted(expr, {flow: plus(*map(self._rate, rules[flow.first : flow.stop])) for flow in flows})

    def _payment(self, reward: ir.Expr, rule: int) -> ir.Expr:
        """What a reward pays when this clocked rule fires."""
        paid = impulse_of(
            self.context.model.rules, reward, lambda flow: ONE if flow.first <= rule < flow.stop else ZERO
        )
        return self._with_rates(paid) if paid else ZERO
