"""Which conditions of a measure are rare and matter, to judge by some typical states."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import ONE, when
from cosimla_dsl.ir import Expr
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.ranges import may_hold, reachable_box
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.structure.levels import Part, is_of_the_state, levels_of, parts_of

SELDOM = 0.01  # of the steps; cloning gains nothing on a commoner event
_EFFORT = 100_000  # nodes evaluated for one measure: some hundredths of a second
_FEWEST_STATES = 32
_FORCED_STATES = 4


@dataclass(frozen=True)
class Event:
    measure: Measure
    condition: Expr | None  # None if the measure has no rare part, but gives a `level` towards its large rewards
    levels: list[Expr]
    switches: tuple[Expr, ...] = ()  # the nodes of the reward that change with it
    is_ending: bool = False

    @property
    def payoff(self) -> Expr:
        return when(self.condition, ONE) if self.condition else self.measure.node.args[0]

    @property
    def nodes(self) -> list[Expr]:
        """Those of the reward that it accounts for."""
        return [*self.switches, *ir.walk(*(node for node in self.switches if node.type is ir.Type.BOOL))]

    @property
    def text(self) -> str:
        return quoted([*self.switches, self.condition or self.payoff], "the rare event")


def quoted(exprs: list[Expr], otherwise: str) -> str:
    """The text of the first node that the user wrote."""
    span = next((node.span for node in ir.walk(*exprs) if node.span), None)
    return f"`{' '.join(span.text.split())[:80]}`" if span else otherwise


def rare_events(model: ir.Model, measure: Measure, states: Ints) -> list[Event]:
    """The measure's targets, and the parts of its reward that these states seldom show and that could matter."""
    node, hint = measure.node, measure.node.level
    kind = node.kind.removesuffix(" within")
    targets = {"reach": node.args[:2], "total": node.args[1:2]}.get(kind, ())
    reward = None if kind == "reach" else node.args[0]
    parts = parts_of(reward, model) if reward else []
    sample = _Sample(model, states, [*node.args, *(part.condition for part in parts)])
    events = [
        Event(measure, target, _levels(target, hint if target is targets[0] else None), is_ending=True)
        for target in targets
        if is_of_the_state(target) and sample.mean(target) < SELDOM
    ]
    for part in parts:
        if reward and sample.mean(part.condition) < SELDOM and sample.would_matter(reward, part):
            levels = _levels(part.condition, None if events[: len(targets)] else hint)
            events += [Event(measure, part.condition, levels, tuple(part.forced))] * bool(levels)
    if hint and reward and not events and is_of_the_state(reward):
        return [Event(measure, None, [hint])]
    box = reachable_box(model) if events else []
    return [event for event in events if event.condition and may_hold(event.condition, box)]


def _levels(condition: Expr, hint: Expr | None) -> list[Expr]:
    """A hint takes the place of a single route. It may serve only one of several, so those stay."""
    routes = levels_of(condition)
    return [hint, *routes * (len(routes) > 1)] if hint else routes


def frequency(model: ir.Model, condition: Expr, states: Ints) -> float:
    return _Sample(model, states, [condition]).mean(condition)


class _Sample:
    """As many of the states as the interpreter can afford. Those in which an expression has no value are skipped."""

    def __init__(self, model: ir.Model, states: Ints, exprs: list[Expr]) -> None:
        self._model = model
        most = max(_EFFORT // sum(_size(model, expr) for expr in exprs), _FEWEST_STATES)
        self._states, self._counts = np.unique(states, axis=0, return_counts=True)
        if len(self._states) > most:
            self._states, self._counts = states[np.arange(most) * len(states) // most], np.ones(most, np.int64)
        self._values: dict[Expr, Floats] = {}

    def mean(self, expr: Expr) -> float:
        return float(np.nansum(self._of(expr) * self._counts) / self._counts.sum())

    def would_matter(self, reward: Expr, part: Part) -> bool:
        """Whether the part, if it held in a share SELDOM of the steps, would add more variance than the reward has."""
        values = self._of(reward)
        variance = np.nansum((values - self.mean(reward)) ** 2 * self._counts) / self._counts.sum()
        for state, value in list(zip(self._states, values, strict=True))[:: len(values) // _FORCED_STATES + 1]:
            try:
                known = {node: evaluate(self._model, there, state) for node, there in part.forced.items()}
                jump = abs(evaluate(self._model, reward, state, known=known) - value)
            except Fault:
                return True
            if jump > np.sqrt(variance / SELDOM):
                return True
        return not variance

    def _of(self, expr: Expr) -> Floats:
        if expr not in self._values:
            values = self._values[expr] = np.full(len(self._states), np.nan)
            for k, state in enumerate(self._states.tolist()):
                with suppress(Fault):
                    values[k] = evaluate(self._model, expr, state)
        return self._values[expr]


def _size(model: ir.Model, expr: Expr) -> int:
    """The nodes that the interpreter visits. For a `flow` it weighs every rule."""
    weighs = any(isinstance(node, ir.Flow) for node in ir.walk(expr))
    rules = [each for rule in model.rules for each in (rule.guard, rule.weight)] if weighs else []
    return len(list(ir.walk(expr, *rules)))
