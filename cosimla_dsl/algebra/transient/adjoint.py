"""How a reward up to a time changes with every rate at once: the law goes forward, and the reward backward.

Let p(s) be the law, and u(s) the reward that is still to come from each state. The derivative by the rate of a move
from i to j is ∫ p_i(s) (u_j(s) − u_i(s)) ds. The two parts are found separately, so no term is negative.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosimla_dsl import blas
from cosimla_dsl.algebra.reduced_chain import ReducedChain
from cosimla_dsl.algebra.transient.poisson import weights_for
from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF, Rates
from cosimla_dsl.algebra.transient.squaring import by_squaring, product_work, rounding_share, stochastic
from cosimla_dsl.algebra.transient.stepping import SMALLEST, ThreadTeam, by_steps
from cosimla_dsl.arrays import Floats, Indices
from cosimla_dsl.jit.intrinsics import offset, select
from cosimla_dsl.jit.native import kernel
from cosimla_dsl.work import charge

_KEPT_NUMBERS = 1 << 21  # of the laws between two checkpoints, unless the checkpoints would then be more
_MOVE_WORK, _STATE_WORK = 1.5, 2.0  # of one step in one direction
_EXTRA_ROUNDINGS = 12  # in one step, besides one for each term of a sum
_FASTER = 0.01  # of the uniformisation rate is added for each degree of fineness
_STAGES = 8  # implicit steps, at a fineness of 1
_SERIES_CUT = 1e-34  # the probability of more jumps than the series over one short step has terms


class Moves(NamedTuple):
    """The moves from each state, in compressed rows. A target of `size` stands for all the states outside the set."""

    size: int
    starts: Indices
    targets: Indices
    rates: Floats

    @property
    def sources(self) -> Indices:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))


class Adjoint(NamedTuple):
    """The result of moving a reward backward."""

    earlier: Floats  # u at the start
    arriving: Floats  # by move: ∫ p_i u_j
    staying: Floats  # by state: ∫ p_i u_i
    share: float  # the relative error of each entry, from rounding and solving


class Sweep(ABC):
    """Moves a law forward through a duration, and a reward backward.

    In continuous time, a larger `fineness` takes shorter steps. If those are exact, that changes only the rounding.
    """

    def __init__(self, rates: Rates, moves: Moves, duration: float, team: ThreadTeam, fineness: int) -> None:
        self._rates, self._moves, self._duration, self._team, self._fineness = rates, moves, duration, team, fineness

    @abstractmethod
    def forward(self, law: Floats) -> tuple[Floats, Floats]:
        """The law at the end, and the mean time that is spent in each state."""

    @abstractmethod
    def backward(self, law: Floats, later: Floats, accruing: Floats) -> Adjoint:
        """`law` is that at the start. The reward is `later` at the end, plus the integral of `accruing`; both ≥ 0."""


class Standstill(Sweep):
    """For a duration of 0, or a set with no moves."""

    def forward(self, law: Floats) -> tuple[Floats, Floats]:
        return law, self._duration * law

    def backward(self, law: Floats, later: Floats, accruing: Floats) -> Adjoint:
        earlier = later + self._duration * accruing
        return Adjoint(earlier, np.zeros(len(self._moves.rates)), np.zeros(len(law)), _EXTRA_ROUNDINGS * UNIT_ROUNDOFF)


class _Step(NamedTuple):
    """One step of the uniformised chain. Vectors have one more entry, for the outside."""

    size: int
    starts: Indices
    targets: Indices
    chances: Floats
    stays: Floats


class _Rewards(NamedTuple):
    """What the law before each step earns: two functions of the state, each with its weight by step."""

    later: Floats
    accruing: Floats
    end_weights: Floats
    integral_weights: Floats


@kernel
def _laws_after_steps(step: _Step, laws: Floats, count: int) -> int:
    """Fill this many rows of `laws` after the first, each with the law one step later."""
    for k in range(count):
        old, new = offset(laws, k * (step.size + 1)), offset(laws, (k + 1) * (step.size + 1))
        for state in range(step.size):
            new[state] = step.stays[state] * old[state]
        for state in range(step.size):
            for move in range(step.starts[state], step.starts[state + 1]):
                new[step.targets[move]] += step.chances[move] * old[state]
        for state in range(step.size):
            new[state] = select(new[state] < SMALLEST, 0.0, new[state])
    return 0


@kernel
def _step_back(
    step: _Step, laws: Floats, count: int, rewards: _Rewards, values: Floats, arriving: Floats, staying: Floats
) -> int:
    """Move the first row of `values` back through the first `count` of the laws. Its second row is for scratch."""
    new = offset(values, step.size + 1)
    for k in range(count - 1, -1, -1):
        law = offset(laws, k * (step.size + 1))
        for state in range(step.size):
            mass, value = law[state], step.stays[state] * values[state]
            staying[state] += mass * values[state]
            for move in range(step.starts[state], step.starts[state + 1]):
                there = values[step.targets[move]]
                arriving[move] += mass * there
                value += step.chances[move] * there
            value += rewards.end_weights[k] * rewards.later[state]
            new[state] = value + rewards.integral_weights[k] * rewards.accruing[state]
        for state in range(step.size):
            values[state] = select(new[state] < SMALLEST, 0.0, new[state])
    return 0


def adjoint_step_work(moves: Moves) -> float:
    """The work of one step of `Uniformised.backward`: twice forward, and once backward at twice the cost."""
    return 4 * (_MOVE_WORK * len(moves.rates) + _STATE_WORK * moves.size)


class Uniformised(Sweep):
    """Reverses the steps of uniformisation. The laws are kept at checkpoints, and found again in between."""

    def forward(self, law: Floats) -> tuple[Floats, Floats]:
        (moved,) = by_steps(self._rates, law, [self._duration], self._team)
        return moved.end, moved.integral

    def backward(self, law: Floats, later: Floats, accruing: Floats) -> Adjoint:
        moves, size, rate = self._moves, self._moves.size, self._rates.uniformisation_rate
        rate *= 1 + _FASTER * (self._fineness - 1) * self._rates.continuous
        weights = weights_for(self._duration, rate, self._rates.continuous, SMALLEST)
        step = _Step(size, moves.starts, moves.targets, moves.rates / rate, self._rates.staying(rate))
        steps = len(weights.end)
        block = min(max(_KEPT_NUMBERS // size, math.isqrt(steps)), steps)
        firsts, laws, checkpoints = range(0, steps, block), np.zeros((block + 1, size + 1)), [law]
        for _ in firsts[1:]:
            laws[0, :size] = checkpoints[-1]
            _laws_after_steps(step, laws, block)
            checkpoints.append(laws[block, :size].copy())
        values, arriving, staying = np.zeros((2, size + 1)), np.zeros(len(moves.rates)), np.zeros(size)
        for first in reversed(firsts):
            count, laws[0, :size] = min(block, steps - first), checkpoints.pop()
            _laws_after_steps(step, laws, count - 1)
            rewards = _Rewards(later, accruing, weights.end[first:], weights.integral[first:])
            _step_back(step, laws, count, rewards, values, arriving, staying)
            charge(count * adjoint_step_work(moves))
        terms = max(np.diff(moves.starts).max(), np.bincount(moves.targets, minlength=size)[:size].max())
        share = UNIT_ROUNDOFF * float(terms + _EXTRA_ROUNDINGS) * steps
        return Adjoint(values[0, :size], arriving / rate, staying / rate, share)


class _Span(NamedTuple):
    """A stretch of time, as dense matrices. After the states come the outside, and one that pays what has accrued."""

    matrix: Floats  # moves a reward back through it
    products: Floats  # entry (i, j) is ∫ p_i u_j

    def then(self, other: "_Span") -> "_Span":
        matrix = self.matrix @ other.matrix
        stochastic(matrix[:-1, :-1])
        products = self.matrix.T @ other.products + self.products @ other.matrix.T
        charge(3 * product_work(len(matrix)))
        return _Span(matrix, np.where(products < SMALLEST, 0.0, products))


class Squared(Sweep):
    """The Fréchet derivative of the exponential, by repeated squaring (Al-Mohy and Higham, 2009)."""

    def forward(self, law: Floats) -> tuple[Floats, Floats]:
        (moved,) = by_squaring(self._rates, law, [self._duration], self._team)
        return moved.end, moved.integral

    def backward(self, law: Floats, later: Floats, accruing: Floats) -> Adjoint:
        rates, moves, size = self._rates, self._moves, self._moves.size
        squarings = max(math.frexp(self._duration * rates.uniformisation_rate)[1], 0)
        count = (2 * self._fineness - 1) * 2**squarings if rates.continuous else round(self._duration)
        law, later = np.append(law, [0.0, 0.0]), np.append(later, [0.0, 1.0])
        with blas.one_thread():
            whole = short = self._short_span(law, later, accruing, self._duration / count)
            for digit in f"{count:b}"[1:]:
                whole = whole.then(whole).then(short) if digit == "1" else whole.then(whole)
            earlier = (whole.matrix @ later)[:size]
        arriving, staying = whole.products[moves.sources, moves.targets], np.diag(whole.products)[:size]
        return Adjoint(earlier, arriving, staying, 2 * rounding_share(size, squarings))

    def _short_span(self, law: Floats, later: Floats, accruing: Floats, duration: float) -> _Span:
        """A span of at most one mean step, by uniformisation."""
        rates, moves, rate = self._rates, self._moves, self._rates.uniformisation_rate
        dense = np.diag(np.append(rates.staying(rate), [1.0, 1.0]))
        np.add.at(dense, (moves.sources, moves.targets), moves.rates / rate)
        dense[: moves.size, -1] = accruing / rate
        step = sparse.csr_array(dense)
        power, products, matrix, total = np.eye(len(dense)), *np.zeros((3, *dense.shape))
        for weight in weights_for(duration, rate, rates.continuous, _SERIES_CUT).end:
            matrix, total = matrix + weight * power, total + weight * products
            products = step.T @ products + np.outer(law, power @ later / rate)
            power = step @ power
        stochastic(matrix[:-1, :-1])
        matrix[-1, -1] = 1.0
        return _Span(matrix, total)


class InStages(Sweep):
    """Implicit Euler steps. The error is a series in one over their number, which the caller has to remove."""

    def __init__(self, rates: Rates, moves: Moves, duration: float, team: ThreadTeam, fineness: int) -> None:
        super().__init__(rates, moves, duration, team, fineness)
        self._stages = _STAGES * fineness
        self._rate = self._stages / duration
        self._chain = ReducedChain(rates.moves, rates.leaks + self._rate, careful=True, threads=team.threads)

    def forward(self, law: Floats) -> tuple[Floats, Floats]:
        times = self._times(law)
        return self._rate * times[-1], np.sum(times, axis=0)

    def backward(self, law: Floats, later: Floats, accruing: Floats) -> Adjoint:
        moves, sources, share = self._moves, self._moves.sources, 0.0
        arriving, staying = np.zeros(len(sources)), np.zeros(moves.size)
        for times in reversed(self._times(law)):
            solution = self._chain.right(self._rate * later + accruing)
            later = solution.values
            arriving += times[sources] * np.append(later, 0.0)[moves.targets]
            staying += times * later
            share += 2 * float(np.sum(times * solution.error) / (np.sum(times * later) or 1.0))
        return Adjoint(later, arriving, staying, share)

    def _times(self, law: Floats) -> list[Floats]:
        """The mean time that the chain spends in each state, as one array for each stage."""
        times = [self._chain.left(law).values]
        while len(times) < self._stages:
            times.append(self._chain.left(self._rate * times[-1]).values)
        return times
