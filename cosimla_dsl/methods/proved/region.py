"""The set A: it holds C, and grows beyond the exits that it is told to."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.algebra.solution import EPSILON
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import compile_model, with_functions
from cosimla_dsl.codegen.sums import ONE, ZERO, Horizon, Sum, when
from cosimla_dsl.codegen.tally import KILLED_COLUMN, SURVIVAL_COLUMN, TIME_COLUMN, Request
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.proved import NoBounds, tails
from cosimla_dsl.methods.proved.core import core_states, unreachable_with
from cosimla_dsl.proofs import Proof
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.prices import SOLVED_ONCE, SOLVING_BYTES
from cosimla_dsl.simulation.space import Space, function_values, has_tails
from cosimla_dsl.simulation.workspace import KernelFault

_FIRST_STATES = 256  # fewer would save no time
_MOST_EXCLUSIONS = 64  # each starts the enumeration again
_MOST_INTERPRETED = 64  # absorbing states; each takes the interpreter a fraction of a millisecond
_ROUNDINGS_PER_ENTRY = 32  # in a rate or a reward, and in the few operations that make an entry of it
_ROUNDINGS_PER_OUTCOME = 8  # a draw's masses come from a recurrence, down from the mode and up again
_FUNCTION_ROUNDING = 1.001  # V is evaluated in floating point, and its terms may cancel in part


@immutable(eq=False)
class Rows:
    """One step from each state of A. States are numbered by their rows, and the exits apart from them."""

    states: Ints
    moves: Any  # sparse probabilities within A, less the discount
    leaving: Any  # the same, to the exits
    ending: Floats  # the chance that a target or the discount ends the path
    times: Floats  # the mean length of the step
    rewards: Floats  # by state and reward
    core: Ints  # the rows of C
    start: int  # the row of the start, or -1
    exits: Ints
    heights: Floats  # an upper bound on V at each exit
    rounding: float  # the relative error of an entry
    is_uncut: Flags  # which rows surely have all their outcomes
    cut_mass: float  # a bound on the probability of the outcomes that a row leaves out
    cut_share: float  # and on what they add to the mean of V

    def row_of(self, state: Ints) -> int:
        return int(np.argmax((self.states == state).all(axis=1)))


class Region:
    """Enumerates A, with the value of each reward in each state."""

    def __init__(self, context: Context, rewards: Sequence[ir.Expr], horizon: Horizon, proof: Proof) -> None:
        self._context, self._proof, self._model = context, proof, context.model
        self._needs_start = not horizon.is_endless
        levels = [Sum(when(horizon.until, ZERO, f) if horizon.until else f, adds=False) for f in rewards]
        request = Request(Horizon(horizon.until, horizon.discount), tuple(levels))
        self._columns = [request.columns[level] for level in levels]
        functions = when(proof.outside, ONE), proof.function
        self._program, self._formulas = with_functions(compile_model(self._model, request), self._model, functions)
        self._core = core_states(self._model, proof, self._is_outside, context.options.max_states - 1)
        self._exclusions, self._cut_mass = 0, tails.USUAL_MASS
        self.is_full = False  # --max-states, memory or time has stopped its growth
        self._begin()

    def __len__(self) -> int:
        return self._space.row_count

    def grow(self, exits: Ints, size: int) -> None:
        """Take in these exits and the states beyond them, nearest first, until A has this size."""
        try:
            self._explore(exits, size)
        except KernelFault as fault:
            if fault.status == lanes.WIDE:
                raise NoBounds("its draws have too many outcomes to list") from None
            self.exclude(fault.state, "a rule or a reward has no value")
        except CosimlaError:
            raise NoBounds("its transitions are too many to hold") from None

    @property
    def can_deepen(self) -> bool:
        return has_tails(self._model) and self._cut_mass > tails.LEAST_MASS

    def deepen(self) -> None:
        """List the same states again, with the outcomes of draws as far as floating point goes."""
        states, self._cut_mass = self._space.states[self._space.order], tails.LEAST_MASS
        self._begin(states)

    def exclude(self, state: Sequence[int] | Ints, trouble: str) -> None:
        """Begin again without a state that has some trouble, if the chain surely never gets there."""
        self._exclusions += 1
        strays = unreachable_with(self._model, self._proof.box, tuple(map(int, state)))
        if strays is None or self._exclusions > _MOST_EXCLUSIONS:
            raise NoBounds(f"{trouble} in the state {self._model.describe(state)}, which the chain may reach")
        table = HashTable(self._program.width)
        table.add(strays)
        self._core = self._core[table.find(self._core) < 0]
        self._begin()

    def rows(self) -> Rows:
        space, model = self._space, self._model
        exact, inside, outside = space.exact_rows(), space.order, np.flatnonzero(~space.known)
        sums, states, exits = exact.sums[inside], space.states[inside], space.states[outside]
        steps = exact.moves[inside].multiply(sums[:, [SURVIVAL_COLUMN]]).tocsr()
        steps.eliminate_zeros()
        row_of = np.full(len(space) + 1, -1)  # the last is for a state that has not been met
        row_of[inside] = np.arange(len(inside))
        heights = function_values(self._program, self._formulas[1:], exits)[0]
        if not np.isfinite(heights).all():
            raise NoBounds("its function is too large for floating point")
        hull = list(zip(states.min(axis=0).tolist(), states.max(axis=0).tolist(), strict=True))
        return Rows(
            states=states,
            moves=steps[:, inside],
            leaving=steps[:, outside],
            ending=sums[:, KILLED_COLUMN],
            times=sums[:, TIME_COLUMN],
            rewards=sums[:, self._columns],
            core=row_of[space.table.find(self._core)],
            start=int(row_of[space.table.find(np.array([model.initial], np.int64))[0]]),
            exits=exits,
            heights=np.abs(heights) * _FUNCTION_ROUNDING,
            rounding=self._rounding,
            is_uncut=self._uncut(states, np.diff(steps.indptr), sums[:, TIME_COLUMN]),
            cut_mass=2 * self._cut_mass * has_tails(model),  # what is cut off is shared among the rest
            cut_share=tails.cut_share(model, self._proof.function, hull, self._cut_mass),
        )

    @property
    def _rounding(self) -> float:
        """A bound on the relative error of an entry, which may be a sum over all rules and outcomes."""
        of_draws = _ROUNDINGS_PER_OUTCOME * tails.most_draws(self._model) * self._space.outcomes_per_draw
        return EPSILON * (_ROUNDINGS_PER_ENTRY + len(self._model.rules) + self._space.outcomes_per_state + of_draws)

    def _is_outside(self, states: Ints) -> Flags:
        return np.asarray(function_values(self._program, self._formulas[:1], states)[0] == 1)

    def _uncut(self, states: Ints, entries: Ints, times: Floats) -> Flags:
        """Which rows have lost no outcome. With tails that is known only of targets, and of some that never move."""
        is_uncut = (times == 0) | (not has_tails(self._model))
        for row in np.flatnonzero(~is_uncut & (entries == 0))[:_MOST_INTERPRETED]:
            is_uncut[row] = tails.draws_nothing(self._model, tuple(states[row].tolist()))
        return np.asarray(is_uncut)

    def _begin(self, *others: Ints) -> None:
        """Make A afresh, from C, any other states, and the states near them."""
        if not len(self._core):
            raise NoBounds("the chain may reach a state in which a rule has no value")
        self._space = Space(
            self._program, tails.cut_for(self._model, self._cut_mass), threads=self._context.options.threads or 1
        )
        seeds = np.vstack([*([self._model.initial] if self._needs_start else []), self._core, *others])
        self.grow(seeds, max(2 * len(self._core), len(seeds), _FIRST_STATES))
        if not self._space.known[self._space.table.find(self._core)].all():
            raise NoBounds("the states in which its drift may be positive do not fit in the memory or the time")

    def _explore(self, seeds: Ints, size: int) -> None:
        context, space = self._context, self._space
        room, most = context.room(SOLVED_ONCE), context.options.max_states
        space.explore(seeds, "all", min(size, most), room=room)
        context.hold(space.sizes.at(SOLVING_BYTES), is_required=False)
        self.is_full = bool(room.lacks) or len(self) >= most
