"""Finds the conditions of a measure that are rare in a sample of typical states, and yet matter to its value."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import ONE, when
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Expr
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.ranges import may_hold, reachable_box
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.structure.levels import levels_of
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.reward_parts import (
    FORCED_STATES,
    RewardPart,
    forced_value,
    is_of_the_state,
    parts_of,
    quoted,
)
from cosimla_dsl.structure.rises import Rise, find_rises
from cosimla_dsl.structure.timing import reads_only_time

SELDOM = 0.01  # of the steps; cloning gains nothing on a commoner event
_NEGLIGIBLE = 1e-4  # of the standard deviation of a reward: less than the noise of a long run
_SAMPLE_NODES = 100_000  # nodes evaluated for one measure: some hundredths of a second
_FEWEST_SAMPLED = 32  # states, however large the expressions are


@immutable(eq=False)
class Event:
    """A rare condition that a measure depends on, with the levels that lead to it."""

    measure: Measure
    condition: Expr | None  # None if the measure has no rare part, but gives a `level` towards its large rewards
    levels: list[Expr]
    switches: tuple[Expr, ...] = ()  # the nodes of the reward that change with it

    @property
    def payoff(self) -> Expr:
        """The indicator of the condition; or the reward itself, if there is no condition."""
        return when(self.condition, ONE) if self.condition else self.measure.node.args[0]

    @property
    def nodes(self) -> list[Expr]:
        """The nodes of the reward that this event accounts for."""
        return [*self.switches, *ir.walk(*(node for node in self.switches if node.type is ir.Type.BOOL))]

    @property
    def text(self) -> str:
        """The event in the user's words, for a message."""
        return quoted([*self.switches, self.condition or self.payoff], "the rare event")


def rare_events(model: ir.Model, measure: Measure, states: Ints, with_flags: bool = False) -> list[Event]:
    """List the measure's targets, and the parts of its reward that could matter, that these states seldom show.

    A part to which no level leads is listed only `with_flags`.
    """
    node, hint = measure.node.plain, measure.node.level
    kind = node.function
    targets = {"reach": node.args[:2], "total": node.args[1:2]}.get(kind, ())
    reward = None if kind == "reach" else node.args[0]
    parts = [part for part in parts_of(reward, model) if not reads_only_time(model, part.condition)] if reward else []
    rises = _weighty_rises(model, reward, states, targets) if reward else []
    if not (targets or parts or rises or hint):
        return []
    sample = _StateSample(model, states, [*node.args, *(part.condition for part in parts)])
    events = [
        Event(measure, target, _levels(model, target, hint if target is targets[0] else None))
        for target in targets
        if is_of_the_state(target) and not reads_only_time(model, target) and sample.mean(target) < SELDOM
    ]
    for part in parts:
        matters = reward and sample.mean(part.condition) < SELDOM and sample.would_matter(reward, part)
        levels = _levels(model, part.condition, None if targets and events else hint) if matters else []
        if levels or (matters and with_flags):
            events.append(Event(measure, part.condition, levels, tuple(part.forced)))
    if hint and reward and not events and is_of_the_state(reward):
        return [Event(measure, None, [hint], tuple(rise.term for rise in rises))]
    switched = {switch for event in events for switch in event.switches}
    for rise in rises:
        if switched.isdisjoint(ir.walk(rise.term)):
            events.append(Event(measure, rise.condition, _levels(model, rise.condition, None), (rise.term,)))
    box = reachable_box(model) if events else []
    return [event for event in events if event.condition and may_hold(event.condition, box)]


def _weighty_rises(model: ir.Model, reward: Expr, states: Ints, targets: Sequence[Expr]) -> list[Rise]:
    """For each term of the reward, the rise that may add most, if that could matter."""
    until = targets[0] if targets else None
    rises = find_rises(model, reward, lambda: states, partial(reachable_box, model), until=until)
    weighty = [rise for rise in rises if rise.effects(1.0).max() > _NEGLIGIBLE * rise.spread]
    return list({rise.term: rise for rise in sorted(weighty, key=lambda rise: rise.effects(1.0).max())}.values())


def _levels(model: ir.Model, condition: Expr, hint: Expr | None) -> list[Expr]:
    """Return the condition's levels, the user's own first. That replaces a single route, but not one of several."""
    routes = levels_of(condition, partial(reads_only_time, model))
    if not hint:
        return routes
    return [hint, *routes] if len(routes) > 1 else [hint]


def frequency(model: ir.Model, condition: Expr, states: Ints) -> float:
    """Estimate the share of these states in which the condition holds."""
    return _StateSample(model, states, [condition]).mean(condition)


class _StateSample:
    """As many of some states as the interpreter can afford. Where an expression has no value, it adds 0 to a mean."""

    def __init__(self, model: ir.Model, states: Ints, exprs: list[Expr]) -> None:
        self._model = model
        most = max(_SAMPLE_NODES // sum(_node_count(model, expr) for expr in exprs), _FEWEST_SAMPLED)
        self._states, self._counts = np.unique(states, axis=0, return_counts=True)
        if len(self._states) > most:
            self._states, self._counts = spaced(states, most), np.ones(most, np.int64)
        self._values: dict[Expr, Floats] = {}

    def mean(self, expr: Expr) -> float:
        return float(np.nansum(self._values_of(expr) * self._counts) / self._counts.sum())

    def would_matter(self, reward: Expr, part: RewardPart) -> bool:
        """Whether the part, if it held in a share SELDOM of the steps, would add more variance than the reward has."""
        values = self._values_of(reward)
        variance = np.nansum((values - self.mean(reward)) ** 2 * self._counts) / self._counts.sum()
        for k in range(0, len(values), len(values) // FORCED_STATES + 1):
            state = self._states[k]
            try:
                forced = {switch: evaluate(self._model, there, state) for switch, there in part.forced.items()}
            except Fault:
                return True
            after = forced_value(self._model, reward, state, forced)
            if np.isnan(after) or abs(after - values[k]) > np.sqrt(variance / SELDOM):
                return True
        return not variance

    def _values_of(self, expr: Expr) -> Floats:
        if expr not in self._values:
            self._values[expr] = np.array([forced_value(self._model, expr, each, {}) for each in self._states.tolist()])
        return self._values[expr]


def _node_count(model: ir.Model, expr: Expr) -> int:
    """Count the nodes that the interpreter visits. For a `flow` it evaluates the guard and the weight of every rule."""
    weighs = any(isinstance(node, ir.Flow) for node in ir.walk(expr))
    rules = [each for rule in model.rules for each in (rule.guard, rule.weight)] if weighs else []
    return len(list(ir.walk(expr, *rules)))
