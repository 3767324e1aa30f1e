"""The reachable states that satisfy a condition."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.advice import MoreStates
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import with_functions
from cosimla_dsl.codegen.sums import ONE, when
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.ranges import Box, box_where, reachable_box
from cosimla_dsl.ir.solutions import boxes_where, corner, volume
from cosimla_dsl.methods.context import Context
from cosimla_dsl.runtime.hash_table import HashTable, distinct
from cosimla_dsl.simulation.space import Space, function_values

_FIRST_SEARCH, _LEAST_SEARCH = 1 << 12, 1 << 16  # states
_PAST_THE_BOX = 16  # the search ends once it has met so many times the states that took it through the condition's box
_INTERPRETED_STATES = 4096  # states; the interpreter tests so many faster than a kernel is compiled


def initial_states(model: ir.Model, most: int) -> Ints:
    """Every state in which the model may begin, in the order of their values."""
    if not (condition := model.initial_set):
        return np.array([model.initial, *model.other_starts], np.int64)
    parts, count = [], 0.0
    for box in boxes_where(model, condition, condition.span):
        if (count := count + volume(box)) > most:
            raise CosimlaError(f"there are more than {most:,} initial states", condition.span, [MoreStates()])
        parts.append(_states_in(box))
    return _in_order(np.concatenate(parts))


class Finder:
    """Finds the reachable states that satisfy a condition. One search from the initial states serves them all.

    `bare` compiles the model, if that is needed. If the model depends on time, a state counts if it can be reached at
    any time, and the compiled one has a last variable for the time.
    """

    def __init__(self, model: ir.Model, most: int, bare: Callable[[], Context]) -> None:
        self._model, self._most, self._bare = model, most, bare
        self._initial = np.array([model.initial, *model.other_starts], np.int64)
        self._found: dict[ir.Expr, Ints] = {}
        self.warnings: list[str] = []

    def states(self, condition: ir.Expr) -> Ints:
        """The reachable states that satisfy the condition, in the order of their values."""
        if condition not in self._found:
            self._found[condition] = _in_order(self._search(condition))
        return self._found[condition]

    @cached_property
    def _context(self) -> Context:
        return self._bare()

    @cached_property
    def _space(self) -> Space:
        space = self._context.new_space()
        space.explore(self._at_the_start(self._initial), "all", len(self._initial))
        return space

    def _at_the_start(self, states: Ints) -> Ints:
        """These states as the compiled model has them, at time 0."""
        return np.pad(states, ((0, 0), (0, self._context.program.width - states.shape[1])))

    @property
    def _met(self) -> Ints:
        """The states that the search has met, in that order."""
        states = self._space.states
        return distinct(np.ascontiguousarray(states[:, :-1])) if self._context.model.timeline else states

    def _search(self, condition: ir.Expr) -> Ints:
        model = self._model
        if condition is model.initial_set:
            return self._initial
        if (box := box_where(condition, reachable_box(model))) is None:
            return self._initial[:0]
        if volume(box) == 1 and corner(box) == model.initial:
            return self._satisfying(condition, self._initial[:1])
        with self._context.compiled.explaining():
            inside, finished = self._explore(box, condition)
        found = self._satisfying(condition, self._met[inside])
        if not finished:
            self._warn_of_others(condition, box, found)
        return found

    def _explore(self, box: Box, condition: ir.Expr) -> tuple[Flags, bool]:
        """Enumerate until the box is covered, or is not likely to gain more states.

        Return which of the states met are in the box, and whether it can hold no other that is reachable.
        """
        space, size, (low, high) = self._space, _FIRST_SEARCH, np.array(box, float).T
        fits = volume(reachable_box(self._model)) <= self._most
        self._context.log.progress("finding the starts", None)
        while True:
            finished = space.resume("all", min(size, self._most))
            met = self._met
            inside = np.all((low <= met) & (met <= high), axis=1)
            if finished or inside.sum() == volume(box):
                return inside, True
            if volume(box) == np.inf and size >= min(_LEAST_SEARCH, self._most):
                raise _unbounded(self._model.variables, box, condition)
            is_past = inside.any() and len(met) >= max(_PAST_THE_BOX * np.flatnonzero(inside)[-1], _LEAST_SEARCH)
            if size >= self._most or (is_past and not fits and volume(box) < np.inf):
                return inside, False
            size *= 4

    def _warn_of_others(self, condition: ir.Expr, box: Box, found: Ints) -> None:
        example = ""
        if volume(box) <= self._most:
            others, met = _states_in(box), HashTable(len(box))
            met.add(self._met)
            if not len(others := self._satisfying(condition, others[met.find(others) < 0])):
                return
            example = f", such as {self._model.describe(others[0])},"
        self.warnings.append(
            f"starts were looked for among the {len(self._met):,} nearest states, and {len(found):,} were found; "
            f"others that satisfy the condition{example} are taken to be out of reach"
        )

    def _satisfying(self, condition: ir.Expr, states: Ints) -> Ints:
        values = self.values(when(condition, ONE), states)
        for state in states[np.isnan(values)][:1]:
            evaluate(self._model, condition, state.tolist())  # which names the fault
        return states[values != 0]

    def values(self, function: ir.Expr, states: Ints) -> Floats:
        """The value of a function in each of the states. It is NaN where there is none."""
        values = np.full(len(states), np.nan)
        if len(states) > _INTERPRETED_STATES:
            program, formulas = with_functions(self._context.program, self._context.model, [function])
            (values,) = function_values(program, formulas, self._at_the_start(states))
        for number in np.flatnonzero(np.isnan(values)):  # a kernel stops at its first fault
            with suppress(Fault):
                values[number] = evaluate(self._model, function, states[number].tolist())
        return values


def _states_in(box: Box) -> Ints:
    sides = np.array([high - low + 1 for low, high in box], np.int64)
    states, wide = np.tile(corner(box), (int(volume(box)), 1)), np.flatnonzero(sides > 1)
    states[:, wide] += np.indices(sides[wide].tolist()).reshape(len(wide), len(states)).T
    return states


def _in_order(states: Ints) -> Ints:
    return states[np.lexsort(states.T[::-1])]


def _unbounded(variables: Sequence[ir.Variable], box: Box, condition: ir.Expr) -> CosimlaError:
    name = next(variable.name for variable, (low, high) in zip(variables, box, strict=True) if high - low == np.inf)
    return CosimlaError(
        f"there may be infinitely many starts: nothing bounds {name}",
        condition.span,
        f"bound it in the condition, as in `0 <= {name} and {name} <= 100`",
    )
