"""A finite set of states of the counts, which can grow, and the steps from each of them."""

from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy import sparse

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.ir.interpret import Fault, diagnose
from cosimla_dsl.methods.tagged.dead_ends import dead_ends
from cosimla_dsl.methods.tagged.schedule import Regime, Schedule
from cosimla_dsl.methods.tagged.values import Values
from cosimla_dsl.methods.time_varying.frozen import Unsolvable
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.work import charge

MOST_ROWS = 8_000_000  # of one table of steps; some hundreds of megabytes
_MOST_OUTCOMES = 20_000  # of one draw
_MOST_LEVELS = 30_000  # of the search for states, each of which takes a fraction of a millisecond
_LEAST_GUESS = 4  # levels of that search; a shorter guess saves less than it costs
_LEVEL_WORK, _ROW_WORK = 1e5, 200.0  # of one rule: once, and for each of its steps


class Steps(NamedTuple):
    """The steps of one rule, by rising origin. In a dtmc, and for a rule that fires `at` a time, a rate is a chance."""

    rule: ir.Rule
    origins: Ints
    rates: Floats
    after: Ints  # the state that each leads to
    values: Values  # of expressions, in the origin and after the draws


class CountMatrix(NamedTuple):
    """The steps of one regime. `moves` stay within the set, and have no diagonal; `exits` lead to the border."""

    moves: Any
    exits: Any

    @property
    def leaks(self) -> Floats:
        return np.asarray(self.exits.sum(axis=1))


class CountSet:
    """`points` holds the set's `size` states, of which the initial one is the first, and then those one step beyond."""

    def __init__(self, schedule: Schedule, tail: float, most_numbers: float) -> None:
        """`most_numbers` limits the table of one rule's steps, which has a number for each step and variable."""
        self.schedule, self._model, self._most_numbers = schedule, schedule.model, most_numbers
        self.dead_ends = dead_ends(schedule)  # by regime and place
        self.tail = tail  # the probability that is cut off from a draw with no largest value
        self.cuts_draws = any(draw.law.has_tail for rule in self._model.rules for draw in rule.draws)
        self._table, self._levels = HashTable(len(self._model.variables)), 0
        self._guess_length = 4 * _LEAST_GUESS  # in levels
        self._laws: dict[tuple[object, ...], tuple[Ints, Floats]] = {}

    @property
    def size(self) -> int:
        return len(self._table)

    @property
    def border(self) -> Ints:
        return self.points[self.size :]

    def grow(self, seeds: Ints, size: int) -> None:
        """Add these states and then, breadth first, those beyond them, until the set has this size."""
        earlier = seeds[:0]
        while True:
            known = self.size
            self._table.add(seeds)
            if self.size == known or self.size >= size:
                break
            newest = self._table.vectors[known:]
            ahead = self._levels_ahead(earlier, newest, (size - self.size - 1) // len(newest))
            self._table.add(ahead)
            self._levels += 1 + len(ahead) // len(newest)
            if self._levels > _MOST_LEVELS:
                raise Unsolvable("the counts that matter are too large")
            earlier = self._table.vectors[-len(newest) :]
            seeds = self._successors(earlier)[1]
        self._list_steps()

    def _levels_ahead(self, earlier: Ints, newest: Ints, most: int) -> Ints:
        """The next levels of the search, up to `most`, as far as each is the last one shifted as `newest` was.

        Along a queue the search finds a state or two at a time. A guess at many levels costs no more to check than one.
        """
        if most < _LEAST_GUESS or earlier.shape != newest.shape or np.ptp(newest - earlier, axis=0).any():
            return newest[:0]
        width, count = len(newest), min(most, self._guess_length)
        guess = np.concatenate(newest + np.arange(count + 1)[:, None, None] * (newest[0] - earlier[0]))
        try:
            right = self._levels_as_guessed(guess, width)
        except (Fault, Unsolvable):  # the chain may never get to that state; if it does, the search will too
            right = 0
        self._guess_length = 2 * count if right == count else max(count // 2, _LEAST_GUESS)
        return guess[width : (right + 1) * width]

    def _levels_as_guessed(self, guess: Ints, width: int) -> int:
        """How many levels after the first of a guess consist of just the new states that the one before leads to."""
        places = HashTable(guess.shape[1], len(guess))
        places.add(guess)
        if len(places) < len(guess):
            return 0
        origins, reached = self._successors(guess[:-width])
        found, is_new = places.find(reached), self._table.find(reached) < 0
        gains = found // width - origins // width  # in levels
        is_entered = np.zeros(len(guess), np.bool_)
        is_entered[:width] = is_entered[found[is_new & (found >= 0) & (gains == 1)]] = True
        strays = origins[is_new & ((found < 0) | (gains > 1))]
        wrong = np.concatenate([strays + width, np.flatnonzero(~is_entered), [len(guess)]])
        return int(wrong.min()) // width - 1

    def _successors(self, states: Ints) -> tuple[Ints, Ints]:
        """For each step from these states in any regime, the place of its origin and the state that it leads to."""
        listed = [steps for regime in self.schedule.regimes for steps in self._steps(states, regime)]
        reached = np.concatenate([states[:0], *(steps.after for steps in listed)])
        return joined([steps.origins for steps in listed]), reached

    def _list_steps(self) -> None:
        states, points = self._table.vectors, HashTable(self._table.width)
        points.add(states)
        # By regime, the steps of each rule with the numbers of the points that they lead to.
        self.steps = [
            [(steps, points.add(steps.after)) for steps in self._steps(states, regime)]
            for regime in self.schedule.regimes
        ]
        self.points = points.vectors
        self.matrices = [self._matrix(listed) for listed in self.steps]

    def _matrix(self, listed: list[tuple[Steps, Ints]]) -> CountMatrix:
        origins = joined([steps.origins for steps, _ in listed])
        targets = joined([targets for _, targets in listed])
        rates = np.concatenate([np.zeros(0), *(steps.rates for steps, _ in listed)])
        moved = origins != targets
        whole = sparse.csr_array((rates[moved], (origins[moved], targets[moved])), (self.size, len(self.points)))
        return CountMatrix(whole[:, : self.size], whole[:, self.size :])

    def _steps(self, states: Ints, regime: Regime) -> Iterator[Steps]:
        model, values = self._model, Values(self._model, states, regime.moment)
        rules = self.schedule.rules_of(regime)
        weights = np.zeros((len(rules), len(states)))
        for weight, rule in zip(weights, rules, strict=True):
            guard = values.of(rule.guard)
            weight[:] = np.where(guard == 0, 0.0, guard * values.of(rule.weight))
        totals = weights.sum(axis=0)
        is_valid = (weights >= 0).all(axis=0) & (totals < np.inf)
        if model.weights == "prob":
            is_valid &= (totals == 0) | (np.abs(totals - 1) <= ir.PROBABILITY_SLACK)
        self.require(is_valid, states)
        if not model.continuous:
            weights /= np.where(totals > 0, totals, 1.0)
        for weight, rule in zip(weights, rules, strict=True):
            if len(origins := np.flatnonzero(weight)):
                rates, own = weight[origins], Values(model, states[origins], regime.moment)
                for draw in rule.draws:
                    rows, outcomes, chances = self._outcomes(draw, own)
                    if len(rows) * len(model.variables) > self._most_numbers:
                        raise Unsolvable(f"rule `{rule.name}` has too many steps to list them")
                    origins, rates = origins[rows], rates[rows] * chances
                    own = Values(model, states[origins], regime.moment, np.column_stack([own.drawn[rows], outcomes]))
                charge(_LEVEL_WORK + _ROW_WORK * len(origins))
                yield Steps(rule, origins, rates, self._updated(rule, own), own)

    def _outcomes(self, draw: ir.Draw, values: Values) -> tuple[Ints, Ints, Floats]:
        """The outcomes of a draw: for each, its row of `values`, its value and its probability."""
        args, kinds = np.unique(np.column_stack([values.of(arg) for arg in draw.args]), axis=0, return_inverse=True)
        kinds = kinds.ravel()
        self.require(np.array([not draw.law.complaint(each) for each in args.tolist()])[kinds], values.states)
        laws = [self._law(draw, each) for each in args.tolist()]
        sizes = np.array([len(outcomes) for outcomes, _ in laws])
        rows, ranks = repeated(sizes[kinds])
        positions = (np.cumsum(sizes) - sizes)[kinds[rows]] + ranks
        outcomes, chances = (np.concatenate(part)[positions] for part in zip(*laws, strict=True))
        return rows, outcomes, chances

    def _law(self, draw: ir.Draw, args: list[float]) -> tuple[Ints, Floats]:
        key = draw.law, self.tail, *args
        if key not in self._laws:
            whole = [int(arg) if arg.is_integer() else arg for arg in args]
            masses = [pair for pair, _ in zip(draw.law.masses(whole, self.tail), range(_MOST_OUTCOMES), strict=False)]
            if len(masses) == _MOST_OUTCOMES:
                raise Unsolvable("a draw has too many outcomes to list them")
            outcomes, chances = zip(*(pair for pair in masses if pair[1] > 0), strict=True)
            self._laws[key] = np.array(outcomes, np.int64), np.array(chances)
        return self._laws[key]

    def _updated(self, rule: ir.Rule, values: Values) -> Ints:
        after, rows = values.states.copy(), np.arange(len(values.states))
        is_set, is_written = np.zeros((2, *after.shape), np.bool_)
        for update in rule.updates:
            at = rows, self.variables_of(update, values)
            amounts = self.whole(update.value, values)
            self.require(~(is_set if update.adds else is_written)[at], values.states)
            after[at] = amounts + (after[at] if update.adds else 0)
            is_set[at], is_written[at] = not update.adds, True
        for index in {index for update in rule.updates for index in update.written}:
            variable = self._model.variables[index]
            if variable.low is not None:
                self.require(after[:, index] >= variable.low, values.states)
            if variable.high is not None:
                self.require(after[:, index] <= variable.high, values.states)
        return after

    def whole(self, node: ir.Expr, values: Values) -> Ints:
        """The values of an expression that must be a whole number."""
        found = values.of(node)
        self.require((found == np.floor(found)) & (np.abs(found) < ir.EXACT_REAL), values.states)
        return found.astype(np.int64)

    def variables_of(self, element: ir.Update | ir.Place, values: Values, where: Flags | bool = True) -> Ints:
        """The number of the variable that is meant in each row. Only `where` says so must the index be valid."""
        if not element.index:
            return np.full(len(values.states), element.first)
        index = np.where(where, values.of(element.index), 1)
        self.require((index == np.floor(index)) & (index >= 1) & (index <= element.size), values.states)
        return element.first + index.astype(np.int64) - 1

    def require(self, is_valid: Flags, states: Ints) -> None:
        """Raise the model's fault in the first of these states that is not valid."""
        if not is_valid.all():
            self._fail(states[np.argmin(is_valid)])

    def _fail(self, state: Ints) -> NoReturn:
        # The set mixes the steps of all regimes, so if there are several, the chain may never get to this state.
        fault = None if self.schedule.varies else diagnose(self._model, state)
        if fault and not fault.overflow:
            raise fault
        raise Unsolvable(f"a rule may have no valid step in the state {self._model.describe(state)}")


def repeated(counts: Ints) -> tuple[Ints, Ints]:
    """Each number i, `counts[i]` times over; and beside each copy its rank among them, from 0."""
    if counts.sum() > MOST_ROWS:
        raise Unsolvable("the chain of a tagged job has too many moves")
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


def joined(parts: list[Ints]) -> Ints:
    return np.concatenate([np.zeros(0, np.int64), *parts])
