"""Finds by how much a reward can change in states that a run has not visited.

The search has three steps. It finds the switches of the reward that keep one value in the usual states. It looks for
another value of each among the states that scouts have reached, if there are scouts. And it forces another value on
those that are left, unless range analysis rules that out.
"""

import math
from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Ints
from cosimla_dsl.codegen.sums import Fading, Firing, Hold, Sum
from cosimla_dsl.ir import Expr, Number
from cosimla_dsl.ir.interpret import values_of
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.structure import reward_parts
from cosimla_dsl.structure.pilot import spaced

_SEARCH_NODES = 60_000  # that the interpreter may evaluate among the scouts' states: some hundredths of a second
_FEWEST_SEARCHED = 16  # scouts' states, however large the reward is
_MOST_TYPICAL = 32  # states in which a switch must keep its value; with more, a rare one would seem to be common
_MOST_FORCED = 64  # switches of one reward; each costs a range analysis


class Switch(NamedTuple):
    """A change in a reward that one of its parts can cause."""

    size: float = 0.0  # by how much the reward changes
    part: str = "a part of the reward"  # as the user wrote it
    place: str = ""  # a state in which it was seen to change, if any


class Scouted(NamedTuple):
    """What the searches of all rewards need to know of the scouts and of the typical states."""

    states: Ints  # reachable states far from the typical ones, the nearest first
    frozen: Flags  # the variables that have one value in all typical states

    @classmethod
    def of(cls, states: Ints, typical: Ints) -> "Scouted":
        """Distances are from the first typical state, the most likely, in units of each variable's typical spread."""
        distances = np.abs((states - typical[0]) / (typical.std(axis=0) + 1)).sum(axis=1)
        return cls(states[np.argsort(distances, kind="stable")], np.all(typical == typical[0], axis=0))


def largest_switch(
    model: ir.Model,
    reward: Expr,
    states: Ints,
    box: Callable[[], Box],
    skipped: Container[Expr] = (),
    scouted: Scouted | None = None,
    mean_hold: float = 1.0,
) -> Switch:
    """Find the largest change in the reward if a switch that keeps one value in these states takes another.

    `box` returns the ranges of the reachable states; it is called only if they are needed. With `scouted`, the given
    states must be the typical ones, the most likely first. The reward may be the term that one step adds to a sum.
    Other sums then count as 0, and the holding time as `mean_hold`.
    """
    nodes = reward_parts.nodes_down_to(reward, lambda node: isinstance(node, Sum))
    affordable = max(_SEARCH_NODES // len(nodes), _FEWEST_SEARCHED)  # evaluations of the reward
    frozen = None if scouted is None else scouted.frozen
    if not (switches := [node for node in nodes if reward_parts.can_switch(node, frozen) and node not in skipped]):
        return Switch()
    usual = list(states) if scouted is None else _spaced_rows(states, min(affordable // 2, _MOST_TYPICAL))
    search = _SwitchSearch(model, reward, path_values(reward, mean_hold), usual, switches)
    if scouted is None:
        # A forced value can undo a guard such as `if n > 0 then 1 / n`, so an infinite change says nothing.
        found = [each for each in search.force(list(search.constant), box) if each.size < math.inf]
    else:
        found = list(search.observe(_spaced_rows(scouted.states, affordable)))
        # Scouts would have moved a number that can move. But they seldom hit one value, or many conditions at once.
        conditions = [switch for switch in search.constant if switch.type is ir.Type.BOOL]
        found += search.force(conditions[: affordable // 2], box)
    return max((each for each in found if each.size > 0), key=lambda each: each.size, default=Switch())


def path_values(reward: Expr, mean_hold: float) -> dict[Expr, Number]:
    """Values for the nodes of a step's term that the state does not fix: the holding time, and 0 for the others."""
    nodes = reward_parts.nodes_down_to(reward, lambda node: isinstance(node, Sum))
    given: dict[Expr, Number] = {node: 0.0 for node in nodes if isinstance(node, Sum | Hold | Fading | Firing)}
    return given | {node: mean_hold for node in nodes if isinstance(node, Hold) and not node.param}


def seen_by(reward: Expr, states: Ints) -> bytes:
    """What a reward can tell of these states: the variables that it reads, or all of them if it has a flow."""
    nodes = list(ir.walk(reward))
    if any(isinstance(node, ir.Flow | ir.FlowSlope) for node in nodes):
        return states.tobytes()
    return states[:, [node.index for node in nodes if isinstance(node, ir.Var)]].tobytes()


def _spaced_rows(states: Ints, most: int) -> list[Ints]:
    """At most so many of the states, evenly spaced. They are not copied, since a reward reads few of their numbers."""
    return [states[number] for number in spaced(np.arange(len(states)), most).tolist()]


class _SwitchSearch:
    """Holds the switches of one reward that have not yet been seen to change, in `constant`, each with its value."""

    def __init__(
        self, model: ir.Model, reward: Expr, given: dict[Expr, Number], states: list[Ints], switches: list[Expr]
    ) -> None:
        self._model, self._reward, self._given = model, reward, given
        evaluated = [(state, values_of(model, reward, state, given)) for state in states]
        self._usual = [(state, values) for state, values in evaluated if reward in values]
        seen = {switch: {values[switch] for _, values in self._usual if switch in values} for switch in switches}
        self.constant = {switch: values.pop() for switch, values in seen.items() if len(values) == 1}

    def observe(self, states: list[Ints]) -> Iterator[Switch]:
        """Yield the change that each constant switch causes in the first of these states where it has another value."""
        for state in states:
            if not self.constant:
                return
            values = values_of(self._model, self._reward, state, self._given)
            changed = {switch: usual for switch, usual in self.constant.items() if values.get(switch, usual) != usual}
            if changed:
                self.constant = {switch: usual for switch, usual in self.constant.items() if switch not in changed}
                yield self._change(state, values, changed)._replace(place=self._model.describe(state))

    def force(self, switches: list[Expr], box: Callable[[], Box]) -> Iterator[Switch]:
        """Yield the changes in a few of the usual states, when each of these switches is forced to another value."""
        for switch in switches[:_MOST_FORCED]:
            for other in reward_parts.other_values(switch, self.constant[switch], box()):
                for state, values in self._usual[:: len(self._usual) // reward_parts.FORCED_STATES + 1]:
                    yield self._change(state, values, {switch: other})

    def _change(self, state: Ints, values: dict[Expr, Number], forced: dict[Expr, Number]) -> Switch:
        """Compare the reward among `values` with that under the forced switches. The size is NaN at a fault."""
        after = reward_parts.forced_value(self._model, self._reward, state, self._given | forced)
        size = abs(after - values.get(self._reward, math.nan))
        return Switch(size, reward_parts.quoted(list(forced), "a condition in the reward", self._model))
