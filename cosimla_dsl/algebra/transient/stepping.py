"""Uniformisation: one sparse product for each step. No term is negative, so even 1e-200 keeps its digits."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra.transient.poisson import weights_for
from cosimla_dsl.algebra.transient.rates import UNIT, Moved, Rates
from cosimla_dsl.algebra.transient.strips import BLOCK, LONG_ROW, ROUNDINGS, STRIP, Strips
from cosimla_dsl.runtime.intrinsics import offset, select
from cosimla_dsl.runtime.native import Floats, Indices, inline, kernel, subroutine
from cosimla_dsl.work import charge

SMALLEST = 1e-300  # a smaller entry counts as 0, since processors are slow on numbers that have lost digits
_OTHER_ROUNDINGS = 10  # of one step: the rates themselves, the diagonal, the weights and their sums
_ENTRY_WORK, _STATE_WORK, _STEP_WORK = 0.8, 2.0, 300.0
_WORTH_SHARING = 3e5  # the work of a step; waking a thread for each takes about a fifth as long
_WORK_PER_CALL = 5e7  # Ctrl-C is heard only between calls


class Product(NamedTuple):
    """One step: new = stays × old + scale × (matrix @ old). Vectors are filled up to whole blocks."""

    matrix: Strips
    stays: Floats
    scale: float
    size: int


class Sums(NamedTuple):
    """Two weighted sums of the vectors before each step."""

    end: Floats
    integral: Floats
    end_weights: Floats
    integral_weights: Floats


@subroutine
def _long_row(matrix: Strips, old: Floats, row: int) -> float:
    """Kahan's summation."""
    total, lost = 0.0, 0.0
    for entry in range(matrix.row_starts[row], matrix.row_starts[row + 1]):
        term = matrix.rates[entry] * old[matrix.columns[entry]] - lost
        larger = total + term
        total, lost = larger, (larger - total) - term
    return total


@inline
def _term(word: int, table: Floats, old: Floats, bits: int) -> float:
    return float(table[word >> bits] * old[word & ((1 << bits) - 1)])


@inline
def _multiply(matrix: Strips, old: Floats, new: Floats, block: int) -> None:
    bits, words = matrix.column_bits & 31, matrix.words
    for strip in range(block * (BLOCK // STRIP), (block + 1) * (BLOCK // STRIP)):
        word, stop = int(matrix.starts[strip]), matrix.starts[strip + 1]
        table = offset(matrix.table, word * matrix.own_tables)
        a = b = c = d = 0.0
        while word < stop:
            a += _term(words[word], table, old, bits)
            b += _term(words[word + 1], table, old, bits)
            c += _term(words[word + 2], table, old, bits)
            d += _term(words[word + 3], table, old, bits)
            word += STRIP
        rows = offset(matrix.rows, STRIP * strip)
        new[rows[0]], new[rows[1]], new[rows[2]], new[rows[3]] = a, b, c, d
    for place in range(matrix.long_starts[block], matrix.long_starts[block + 1]):
        new[matrix.long_rows[place]] = _long_row(matrix, old, matrix.long_rows[place])


@kernel
def _advance(product: Product, vectors: Floats, sums: Sums, blocks: Indices, first_step: int, stop_step: int) -> int:
    """Make these steps on the blocks from `blocks[0]` to `blocks[1]`. The two halves of `vectors` take turns."""
    for step in range(first_step, stop_step):
        old, new = offset(vectors, step % 2 * product.size), offset(vectors, (step + 1) % 2 * product.size)
        end_weight, integral_weight = sums.end_weights[step], sums.integral_weights[step]
        for block in range(blocks[0], blocks[1]):
            _multiply(product.matrix, old, new, block)
            for row in range(block * BLOCK, (block + 1) * BLOCK):
                value = product.stays[row] * old[row] + product.scale * new[row]
                new[row] = select(value < SMALLEST, 0.0, value)
            for row in range(block * BLOCK, (block + 1) * BLOCK):
                sums.integral[row] += integral_weight * old[row]
            if end_weight:
                for row in range(block * BLOCK, (block + 1) * BLOCK):
                    sums.end[row] += end_weight * old[row]
    return 0


def step_work(rates: Rates) -> float:
    """Of one step, as serial work: a large one is shared by two cores."""
    work = _STEP_WORK + _ENTRY_WORK * rates.inflow.nnz + _STATE_WORK * rates.size
    return float(work if work < _WORTH_SHARING else work / 2 + _WORTH_SHARING / 2)


class Team(AbstractContextManager["Team"]):
    """The threads that share each step. Every row is computed alike by any of them, so they change no digit."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.helpers = ThreadPoolExecutor(max(threads - 1, 1))

    def __exit__(self, *_: object) -> None:
        self.helpers.shutdown()


class Stepper:
    def __init__(self, rates: Rates, pace: float, team: Team, backward: bool = False) -> None:
        strips = rates.strips_backward if backward else rates.strips
        stays = np.pad(rates.staying(pace), (0, -rates.size % BLOCK))
        self._product, self._team, self._work = Product(strips, stays, 1 / pace, len(stays)), team, step_work(rates)
        longest = min(int(np.diff(strips.row_starts).max()), LONG_ROW)
        # Of one step, relative to each entry.
        self.rounding = UNIT * (longest + _OTHER_ROUNDINGS + ROUNDINGS * (not strips.own_tables))
        self.longest_run = max(int(_WORK_PER_CALL / self._work), 16)
        parts = int(min(team.threads, 2 * self._work // _WORTH_SHARING)) or 1
        loads = strips.starts[:: BLOCK // STRIP] + 2 * np.arange(0, len(stays) + 1, BLOCK)
        cuts = np.searchsorted(loads, np.linspace(0, loads[-1], parts + 1))
        self._shares = [np.array(blocks, np.int32) for blocks in pairwise(cuts)]

    def run(self, vector: Floats, end_weights: Floats, integral_weights: Floats) -> tuple[Floats, Floats, Floats]:
        """One step for each pair of weights. Return the last vector, and the two weighted sums of those before."""
        size, steps = len(vector), len(end_weights)
        vectors, (end, integral) = np.zeros((2, 2, self._product.size))
        vectors[0, :size], sums = vector, Sums(end, integral, end_weights, integral_weights)
        own, *others = self._shares
        stride = 1 if others else steps
        for step in range(0, steps, stride):
            span = step, step + stride
            running = [
                self._team.helpers.submit(_advance, self._product, vectors, sums, rows, *span) for rows in others
            ]
            _advance(self._product, vectors, sums, own, *span)
            for each in running:
                each.result()
        charge(steps * self._work)
        return vectors[steps % 2, :size], end[:size], integral[:size]


def by_steps(
    rates: Rates, vector: Floats, durations: Sequence[float], team: Team, backward: bool = False
) -> list[Moved]:
    """After each duration, the shortest first, on a set that stays as it is."""
    stepper, moves = Stepper(rates, rates.pace, team, backward), []
    integral, steps = np.zeros(rates.size), 0
    for duration in np.diff(durations, prepend=0.0):
        weights, end = weights_for(duration, rates.pace, rates.continuous, SMALLEST), np.zeros(rates.size)
        for first in range(0, len(weights.end), stepper.longest_run):
            run = slice(first, first + stepper.longest_run)
            vector, more_end, more_integral = stepper.run(vector, weights.end[run], weights.integral[run])
            end, integral = end + more_end, integral + more_integral
        vector, steps = end, steps + len(weights.end)
        moves.append(Moved.within(end, integral, stepper.rounding * steps))
    return moves


def underflow(rates: Rates, law: Floats, steps: int) -> float:
    """A bound on the mass that so many steps drop as too small. It is 0 for a few steps of a dtmc."""
    if rates.stays is not None:
        least = [part[part > 0].min(initial=1.0) for part in (law, np.concatenate([rates.inflow.data, rates.stays]))]
        if np.log(least[0]) + steps * np.log(least[1]) > np.log(SMALLEST):
            return 0.0
    return SMALLEST * rates.size * steps
