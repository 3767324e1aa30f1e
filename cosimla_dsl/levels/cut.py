"""The states up to a top level, and the moves from them. Each expression is evaluated in all these states at once."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.array_operators import on_arrays
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.ir.interpret import transitions
from cosimla_dsl.ir.intervals import Interval, domain
from cosimla_dsl.levels import Unproved

_MOST_PHASES = 32  # each is examined on its own, and widens the band of the matrix
_MOST_RULES = 64  # with more, compiled kernels list the moves sooner
_TOLERANCE = 1e-6  # far above any rounding, and far below what a wrong rate does


class Levels:
    """A model's variables as a level and a phase. States are numbered by their level, and within it by their phase."""

    def __init__(self, model: ir.Model) -> None:
        unbounded = [k for k, variable in enumerate(model.variables) if variable.high is None]
        if len(unbounded) != 1 or not _has_plain_rules(model):
            raise Unproved
        self.model, self.variable = model, unbounded[0]
        self.domains = [domain(variable) for variable in model.variables]
        self.sizes = [1 if k == self.variable else high - low + 1 for k, (low, high) in enumerate(self.domains)]
        self.bottom = self.domains[self.variable][0]
        if math.prod(self.sizes) > _MOST_PHASES or max(abs(low) for low, _ in self.domains) > ir.EXACT_REAL / 2:
            raise Unproved
        offsets = np.array(list(np.ndindex(*map(int, self.sizes))))
        self.phases: Ints = offsets + [low for low, _ in self.domains]  # the states of the bottom level
        self.strides = [math.prod(self.sizes[k + 1 :]) for k in range(len(self.sizes))]
        self.strides[self.variable] = len(self.phases)

    @property
    def initial_height(self) -> int:
        """How far above the bottom the chain starts."""
        return int(self.model.initial[self.variable] - self.bottom)

    def number_of(self, state: ir.State) -> int:
        places = zip(state, self.domains, self.strides, strict=True)
        return int(sum((value - low) * stride for value, (low, _), stride in places))

    def boxes_above(self, top: int) -> list[list[Interval]]:
        """For each phase, the box of its states above this level."""
        return [
            [(top + 1, math.inf) if k == self.variable else (value, value) for k, value in enumerate(phase)]
            for phase in self.phases.tolist()
        ]


def _has_plain_rules(model: ir.Model) -> bool:
    """Whether each rule has a rate that ignores time, and one outcome, which changes no variable twice."""
    if not model.continuous or model.timeline or model.ticks or not 0 < len(model.rules) <= _MOST_RULES:
        return False
    for rule in model.rules:
        changed = {update.first for update in rule.updates if not update.index}
        if rule.clock or rule.at or rule.draws or len(changed) < len(rule.updates):
            return False
    return True


class Cut:
    """The cut chain. `rates` and `targets` are by rule and state; a rule that changes nothing has the rate 0 there.

    NumPy must be set to raise at an overflow or a division by zero, since an infinity could hide a fault.
    """

    def __init__(self, levels: Levels, height: int) -> None:
        self.levels, self.top = levels, int(levels.bottom) + height - 1
        self.size = height * len(levels.phases)
        self._states = np.tile(levels.phases.T.astype(float), height)  # by variable
        self._states[levels.variable] += np.repeat(np.arange(height), len(levels.phases))
        self._known: dict[ir.Expr, Any] = {}
        rules = levels.model.rules
        self.weights = np.array([self.values(rule.guard) * self._value(rule.weight) for rule in rules])
        if not (self.weights.min() >= 0 and self.weights.max() < math.inf):
            raise Unproved
        self.rises = np.zeros(self.weights.shape)  # of the level, in the whole chain
        self.sources = np.broadcast_to(np.arange(self.size), self.weights.shape)
        self.targets = self.sources + np.array([self._shifts(number) for number in range(len(rules))], np.int64)
        self.rates = self.weights * (self.targets != self.sources)

    @property
    def level(self) -> Floats:
        """The level of each state."""
        return np.asarray(self._states[self.levels.variable])

    def values(self, node: ir.Expr) -> Floats:
        """The value of an expression in each state."""
        return np.asarray(np.zeros(self.size) + self._value(node))

    def verify(self, numbers: Iterable[int]) -> None:
        """Raise unless the moves from these states are the interpreter's. A difference is our fault, not the user's."""
        model, level = self.levels.model, self.levels.variable
        for number in numbers:
            state, rates = self._states[:, number], np.zeros(len(self.weights))
            is_alike = True
            for rule, target, rate in transitions(model, state):
                rates[rule] = rate
                ending = (*target[:level], min(target[level], self.top), *target[level + 1 :])
                is_alike &= self.levels.number_of(ending) == self.targets[rule, number]
            if not (is_alike and np.abs(rates - self.weights[:, number]).max() <= _TOLERANCE * rates.max()):
                raise RuntimeError(f"the matrix does not agree with the rules in the state {model.describe(state)}")

    def _shifts(self, number: int) -> Floats:
        """By how much a rule changes the number of each state."""
        levels, shifts, fires = self.levels, np.zeros(self.size), self.weights[number] > 0
        for update in levels.model.rules[number].updates:
            before, value = self._states[update.first], self._value(update.value)
            after = np.where(fires, before + value if update.adds else value, before)
            low, high = levels.domains[update.first]
            if after.min() < low or after.max() > high or (after != np.floor(after)).any():
                raise Unproved
            if update.first == levels.variable:
                self.rises[number] = after - before
                after = np.minimum(after, self.top)
            shifts += (after - before) * levels.strides[update.first]
        return shifts

    def _value(self, node: ir.Expr) -> Any:
        """The value in each state; or one number, if the node does not read the state."""
        if node not in self._known:
            self._known[node] = np.asarray(self._evaluated(node), float)
        return self._known[node]

    def _evaluated(self, node: ir.Expr) -> Any:
        match node:
            case ir.Const() | ir.Param():
                return node.value
            case ir.Var():
                return self._states[node.index]
            case ir.Flow():
                return self.weights[node.first : node.stop].sum(axis=0)
            case ir.Require() if self._value(node.condition).all():
                return self._value(node.value)
            case ir.Call() if node.op is not ir.Op.CHOOSE:
                result = on_arrays(node.op, [self._value(arg) for arg in node.args])
                if node.type is not ir.Type.INT or np.abs(result).max() < ir.EXACT_REAL:
                    return result
        raise Unproved
