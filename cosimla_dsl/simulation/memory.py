"""How much memory a run may use, and what holds it.

Memory is counted from sizes and never measured, so a seed fixes the digits on every machine that has enough of it.
"""

import gc
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from cosimla_dsl.algebra.memory import factors_within
from cosimla_dsl.options import Options
from cosimla_dsl.simulation import machine

T = TypeVar("T")

USUAL_BYTES = 2 << 30  # of the whole process, unless it solves a finite chain or a given set
_UNCOUNTED_BYTES = 400 << 20  # for Python, the libraries, the compiler, pilot runs and freed blocks that await reuse
LEAST_SET_BYTES = 16 << 20  # a set may always take so much: some ten thousand states, which leave the rest to paths
_LEAST_TOTAL = 128 << 20  # a machine is taken to have so much, which such a set needs with its sample
_LEAST_SHARE = 1 / 8  # of the allowance is there for a group, whatever the earlier ones have taken
_SIDE_SHARE = 1 / 2  # of the allowance is for the factors of a chain that has no entry, such as that of a tagged job
_SHRINKING = 1 / 4  # of the set that did not fit is the size of the next attempt


class _Holding(NamedTuple):
    size: float  # in bytes
    is_required: bool


class Memory:
    """The account of one run, in bytes. Each group of measures has one entry, under its number.

    What is *required* is a finite chain or a set that the model gives. Only the machine limits that, while the sets
    that a run chooses share the usual allowance.
    """

    def __init__(self, options: Options, most_for_a_set: float = math.inf) -> None:
        """`most_for_a_set` is finite if an earlier attempt has run out of memory."""
        self.most_for_a_set, self.largest_set = most_for_a_set, 0.0
        self.is_lifted = options.max_states > Options.max_states  # the usual allowance does not hold
        self._holdings: dict[int, _Holding] = {}

    @property
    def has_run_out(self) -> bool:
        return self.most_for_a_set < math.inf

    @property
    def total(self) -> float:
        """What the machine has for all groups together."""
        return max(machine.memory_limit() - _UNCOUNTED_BYTES, _LEAST_TOTAL)

    def hold(self, group: int, size: float, is_required: bool, beside: float = 0.0) -> None:
        """Note that a group has a set of this size, and so much `beside` it, in place of what it had."""
        self._holdings[group] = _Holding(size + beside, is_required)
        self.largest_set = max(self.largest_set, size)

    def held_by(self, group: int) -> float:
        return self._holdings[group].size if group in self._holdings else 0.0

    def room(self, group: int, is_required: bool) -> float:
        """The most that this group may hold in all."""
        others = [holding for number, holding in self._holdings.items() if number != group]
        allowance = self.total if is_required or self.is_lifted else min(USUAL_BYTES - _UNCOUNTED_BYTES, self.total)
        of_allowance = allowance - sum(holding.size for holding in others if not holding.is_required)
        of_machine = self.total - sum(holding.size for holding in others)
        return max(min(of_allowance, of_machine), _LEAST_SHARE * allowance)

    def room_for_a_set(self, group: int, is_required: bool) -> float:
        return min(self.room(group, is_required), self.most_for_a_set)


def with_smaller_sets_if_need_be(options: Options, run: Callable[[Memory], T]) -> T:
    """Call `run`; and if it runs out of memory, again with much smaller sets, until it does little but simulate."""
    memory, is_exact = Memory(options), options.estimator == "exact"
    with factors_within(memory.total if is_exact else _SIDE_SHARE * memory.room(0, is_required=False)):
        return run(memory) if is_exact else _until_it_fits(options, memory, run)


def _until_it_fits(options: Options, memory: Memory, run: Callable[[Memory], T]) -> T:
    while memory.most_for_a_set > LEAST_SET_BYTES:
        try:
            return run(memory)
        except MemoryError:
            smaller = _SHRINKING * min(memory.largest_set, memory.most_for_a_set)
        gc.collect()  # only here has the traceback let go of the arrays
        memory = Memory(options, max(smaller, LEAST_SET_BYTES))
    return run(memory)
