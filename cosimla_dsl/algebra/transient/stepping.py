"""Uniformisation: one sparse product for each step. No term is negative, so even 1e-200 keeps its digits."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra.transient.poisson import weights_for
from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF, Propagated, Rates
from cosimla_dsl.algebra.transient.strips import BLOCK, LONG_ROW, STRIP, Strips
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.convention import CHECKED
from cosimla_dsl.jit.intrinsics import atomic_max, give_way, offset, select, sum_diagonals
from cosimla_dsl.jit.native import inline, kernel, subroutine
from cosimla_dsl.work import charge

SMALLEST = 1e-300  # a smaller entry counts as 0, since processors are slow on numbers that have lost digits
_EXTRA_STEP_ROUNDINGS = 10  # in one step, from the rates themselves, the diagonal, the weights and their sums
_STEP_WORK_PER_ENTRY, _STEP_WORK_PER_STATE, _FIXED_STEP_WORK = 0.6, 2.0, 300.0
_PADDING = 8  # entries around each vector, into which a diagonal may reach with a rate of 0
_COUNTER_STRIDE = 16  # integers between two counters, so that they share no cache line
_WORK_PER_THREAD = 1e4  # the work of a step that pays for one more thread
_STEP_WORK_PER_CALL = 2e8  # Ctrl-C is heard only between calls


class _Product(NamedTuple):
    """One step: new = stays × old + scale × (matrix @ old). Vectors are filled up to whole blocks, and a margin."""

    matrix: Strips
    stays: Floats
    scale: float
    floor: float  # what a positive entry below SMALLEST becomes. In discrete time, 0 must mean that it is impossible
    size: int


class _StepSums(NamedTuple):
    """Two weighted sums of the vectors before each step."""

    end: Floats
    integral: Floats
    end_weights: Floats
    integral_weights: Floats


class _Shares(NamedTuple):
    """The blocks are cut into one share for each thread. `begun` and `done` count its steps."""

    size: int
    cuts: Ints
    begun: Ints
    done: Ints


@subroutine
def _long_row(matrix: Strips, old: Floats, row: int) -> float:
    """The product of one long row with a vector, by Kahan's compensated summation."""
    total, lost = 0.0, 0.0
    for entry in range(matrix.row_starts[row], matrix.row_starts[row + 1]):
        term = matrix.rates[entry] * old[matrix.columns[entry]] - lost
        larger = total + term
        total, lost = larger, (larger - total) - term
    return total


@inline
def _multiply(matrix: Strips, old: Floats, new: Floats, block: int) -> None:
    """Set one block of rows of `new` to the matrix times `old`."""
    for strip in range(block * (BLOCK // STRIP), (block + 1) * (BLOCK // STRIP)):
        first, stop = int(matrix.starts[strip]), matrix.starts[strip + 1]
        sum_diagonals(offset(new, STRIP * strip), old, matrix.table, offset(matrix.diagonals, 2 * first), stop - first)
    for place in range(matrix.long_starts[block], matrix.long_starts[block + 1]):
        new[matrix.long_rows[place]] = _long_row(matrix, old, matrix.long_rows[place])


@inline
def _step(product: _Product, vectors: Floats, sums: _StepSums, step: int, first_block: int, stop_block: int) -> None:
    """Take one step on a range of blocks. The two halves of `vectors` take turns as the old and the new vector."""
    old = offset(vectors, _PADDING + step % 2 * product.size)
    new = offset(vectors, _PADDING + (step + 1) % 2 * product.size)
    for block in range(first_block, stop_block):
        _multiply(product.matrix, old, new, block)
        for row in range(block * BLOCK, (block + 1) * BLOCK):
            value = product.stays[row] * old[row] + product.scale * new[row]
            new[row] = select(value < SMALLEST, select(value > 0, product.floor, 0.0), value)
        if step % 2 == 0:  # both vectors are at hand, so the sums cross the memory only every second step
            _add(sums.integral, sums.integral_weights, old, new, step, block)
            _add(sums.end, sums.end_weights, old, new, step, block)


@inline
def _add(total: Floats, weights: Floats, old: Floats, new: Floats, step: int, block: int) -> None:
    """Add one block of the vectors before and after a step to a weighted sum."""
    first, second = weights[step], weights[step + 1]
    if first or second:
        for row in range(block * BLOCK, (block + 1) * BLOCK):
            total[row] += first * old[row] + second * new[row]


@kernel
def _advance(product: _Product, vectors: Floats, sums: _StepSums, shares: _Shares, own: int, steps: int) -> int:
    """One thread's part: its own share of each step, and then any that no other thread has begun.

    Threads wait by spinning, since to wake one can take longer than a step. None waits for one that has not come.
    """
    for step in range(steps):
        for turn in range(shares.size):
            share = (own + turn) % shares.size
            if atomic_max(shares.begun, _COUNTER_STRIDE * share, step + 1) == step:
                _step(product, vectors, sums, step, shares.cuts[share], shares.cuts[share + 1])
                atomic_max(shares.done, _COUNTER_STRIDE * share, step + 1)
        for share in range(shares.size):
            while atomic_max(shares.done, _COUNTER_STRIDE * share, 0) <= step:
                give_way()
    return 0


def step_work(rates: Rates) -> float:
    """The work of one step, counted as elapsed time: a large step is taken to be shared by two cores."""
    work = _serial_work(rates)
    return work if work < _WORK_PER_THREAD else (work + _WORK_PER_THREAD) / 2


def _serial_work(rates: Rates) -> float:
    return float(_FIXED_STEP_WORK + _STEP_WORK_PER_ENTRY * rates.inflow.nnz + _STEP_WORK_PER_STATE * rates.size)


class ThreadTeam(AbstractContextManager["ThreadTeam"]):
    """The threads that share each step. Every row is computed alike by any of them, so they change no digit."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.helpers = ThreadPoolExecutor(max(threads - 1, 1))

    def __exit__(self, *_: object) -> None:
        self.helpers.shutdown()


class Stepper:
    """Takes steps of a chain that is uniformised at `rate`: on a law, or if `backward`, on a reward.

    `rounding` bounds the relative error that one step adds to an entry. `longest_run` is the most steps that one call
    of `run` should take, so that Ctrl-C is heard.
    """

    def __init__(self, rates: Rates, rate: float, team: ThreadTeam, backward: bool = False) -> None:
        strips = rates.strips_backward if backward else rates.strips
        stays = np.pad(rates.staying(rate), (0, -rates.size % BLOCK))
        floor = 0.0 if rates.continuous else SMALLEST
        self._product = _Product(strips, stays, 1 / rate, floor, len(stays) + _PADDING)
        self._team, self._work = team, step_work(rates)
        longest = min(int(np.diff(strips.row_starts).max()), LONG_ROW)
        self.rounding = UNIT_ROUNDOFF * (longest + _EXTRA_STEP_ROUNDINGS + strips.roundings)
        self.longest_run = max(int(_STEP_WORK_PER_CALL / self._work), 16)
        # A thread that a bounds check has stopped would be waited for.
        parts = 1 if CHECKED else int(min(team.threads, 1 + _serial_work(rates) // _WORK_PER_THREAD))
        loads = strips.starts[:: BLOCK // STRIP] + np.arange(0, len(stays) + 1, BLOCK)
        self._cuts = np.searchsorted(loads, np.linspace(0, loads[-1], parts + 1))

    def run(self, vector: Floats, end_weights: Floats, integral_weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Take a step for each pair of weights.

        Return the last vector, and the two weighted sums of the earlier ones.
        """
        size, steps = len(vector), len(end_weights)
        vectors, (end, integral) = np.zeros(2 * (self._product.size + _PADDING)), np.zeros((2, self._product.size))
        halves, parts = vectors[_PADDING:-_PADDING].reshape(2, -1), len(self._cuts) - 1
        halves[0, :size] = vector
        sums = _StepSums(end, integral, np.append(end_weights, 0.0), np.append(integral_weights, 0.0))
        task = partial(
            _advance,
            self._product,
            vectors,
            sums,
            _Shares(parts, self._cuts, *np.zeros((2, _COUNTER_STRIDE * parts), int)),
        )
        helping = [self._team.helpers.submit(task, share, steps) for share in range(1, parts)]
        task(0, steps)
        for each in helping:
            each.result()
        charge(steps * self._work)
        return halves[steps % 2, :size], end[:size], integral[:size]


def by_steps(
    rates: Rates,
    vector: Floats,
    durations: Sequence[float],
    team: ThreadTeam,
    backward: bool = False,
    cut: float = SMALLEST,
) -> list[Propagated]:
    """Propagate a vector by uniformisation through each of the durations, which must increase.

    Each leaves out the largest numbers of steps, which have a probability of at most `cut`.
    """
    stepper, moves = Stepper(rates, rates.uniformisation_rate, team, backward), []
    integral, steps = np.zeros(rates.size), 0
    for duration in np.diff(durations, prepend=0.0):
        weights = weights_for(duration, rates.uniformisation_rate, rates.continuous, cut)
        before, end = vector, np.zeros(rates.size)
        for first in range(0, len(weights.end), stepper.longest_run):
            run = slice(first, first + stepper.longest_run)
            vector, more_end, more_integral = stepper.run(vector, weights.end[run], weights.integral[run])
            end, integral = end + more_end, integral + more_integral
        vector, steps = still_positive(rates, before, end), steps + len(weights.end)
        moves.append(Propagated.within(vector, integral, stepper.rounding * steps))
    return moves


def still_positive(rates: Rates, before: Floats, after: Floats) -> Floats:
    """`after`, with each entry that was positive `before` kept above 0 if time is continuous.

    Such a chain may always stay where it is, so an underflow must not pass for a certainty.
    """
    return np.maximum(after, SMALLEST * (before > 0)) if rates.continuous else after


def underflow(rates: Rates, law: Floats, steps: int) -> float:
    """A bound on the mass that this many steps drop as too small. It is 0 for a few steps of a dtmc."""
    if rates.stays is not None:
        least = [part[part > 0].min(initial=1.0) for part in (law, np.concatenate([rates.inflow.data, rates.stays]))]
        if np.log(least[0]) + steps * np.log(least[1]) > np.log(SMALLEST):
            return 0.0
    return SMALLEST * rates.size * steps
