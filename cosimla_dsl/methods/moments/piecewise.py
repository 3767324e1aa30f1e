"""Carries the moments from one piece of time to the next, each with the equations of its stage."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Flags
from cosimla_dsl.ir.polynomials import ZERO, Monomial, Polynomial, Rational
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.balls import DOUBLE, Ball, Precision, product_work
from cosimla_dsl.methods.moments.deadlines import MOST_MONOMIALS, WORK_BY_PRECISION, entries
from cosimla_dsl.methods.moments.exponential import Entries, Exponential
from cosimla_dsl.methods.moments.generator import Generator
from cosimla_dsl.methods.moments.jumps import Jump
from cosimla_dsl.methods.moments.stages import MOST_PIECES, Stages
from cosimla_dsl.timeline.pieces import NO_RULE

_CUT_ROUNDING = 2.0**-49  # of the last deadline: the error in the length of a piece whose ends were computed

Reward = tuple[Polynomial, ...]  # for a total, in each stage; and else only in the stage at its position


class _Step(NamedTuple):
    """A kind of piece."""

    stage: int
    length: Rational
    has_rounded_end: bool


class InStages:
    """The means of some polynomials at some positions, or their totals up to there.

    Each request is a position and a reward. Making it is symbolic work, and raises `NotClosed` if they do not close.
    """

    def __init__(
        self, generator: Generator, stages: Stages, requests: Sequence[tuple[int, Reward]], is_total: bool
    ) -> None:
        self._generator, self._stages, self._requests, self._is_total = generator, stages, requests, is_total
        self._last = max(position for position, _ in requests)
        if self._last > MOST_PIECES:
            raise NotClosed
        self._images, self._matrix = cache(self._images_of), cache(self._matrix_of)
        self._rewards = list(dict.fromkeys(reward for _, reward in requests))
        monomials = generator.closure(
            (each for reward in self._rewards for each in reward),
            MOST_MONOMIALS,
            lambda monomial: Polynomial.sum(map(abs, self._images(monomial).values())),
        )
        self.equations = len(monomials) - 1
        self._place = {monomial: k for k, monomial in enumerate(monomials)}
        self._size = len(monomials) + len(self._rewards) * is_total  # the totals follow the monomials
        self._time_rounding = _CUT_ROUNDING * stages.pieces.end * (1 + self._last // len(stages.pieces))
        passed = range(min(self._last, len(stages.pieces)))
        self._steps = [_Step(stages.at(piece), *stages.span(piece, self._time_rounding)) for piece in passed]
        least_work = len(set(self._steps)) * DOUBLE.terms * product_work(self._size, self._size, self._size, DOUBLE)
        if least_work > WORK_BY_PRECISION[DOUBLE]:
            raise NotClosed  # before their matrices are written out

    def solutions(self) -> Iterator[Ball]:
        """The value of each request: in doubles, and then in decimals, as far as each is affordable."""
        for precision, most in WORK_BY_PRECISION.items():
            systems = sum(system.work(precision) for system in self._systems.values())
            if systems + self._last * product_work(self._size, self._size, 1, precision) <= most:
                with suppress(NotClosed):
                    yield self._solved(precision)

    def _images_of(self, monomial: Monomial) -> dict[int, Polynomial]:
        """The image of a monomial under the generator of each stage in which it changes."""
        generator, parts = self._generator, defaultdict(list)
        for jump in generator.acting_on(monomial):
            parts[self._stage_of[jump]].append(generator.effect(jump, monomial))
        return {stage: Polynomial.sum(own) for stage, own in parts.items()}

    @cached_property
    def _stage_of(self) -> dict[Jump, int]:
        jumps = self._generator.jumps
        return {jump: number * len(self._stages) // len(jumps) for number, jump in enumerate(jumps)}

    def _matrix_of(self, stage: int) -> Entries:
        """The slopes of the moments, and of the totals. If a rule fires in this stage, it is what that adds."""
        rows = [self._images(monomial).get(stage, ZERO) for monomial in self._place]
        if self._is_total and self._stages.fires[stage] == NO_RULE:
            rows += (reward[stage] for reward in self._rewards)
        return entries(rows, self._place)

    @cached_property
    def _systems(self) -> dict[_Step, Exponential]:
        """The linear system of each kind of piece in which anything happens. A firing is one step of a dtmc."""
        systems = {}
        for step in dict.fromkeys(self._steps):
            stage, length, _ = step
            is_firing = self._stages.fires[stage] != NO_RULE
            if is_firing or length:
                times = [1 if is_firing else length] * self._size
                systems[step] = Exponential(self._matrix(stage), self._size, times, not is_firing)
        return systems

    def _propagator(self, step: _Step, precision: Precision) -> Ball:
        """The matrix that takes the moments from the start of a piece to its end."""
        stage, length, has_rounded_end = step
        moved = self._systems[step].solved({(k, k): 1 for k in range(self._size)}, precision)
        if not (length and has_rounded_end):
            return moved
        slopes = Ball.of(self._matrix(stage), (self._size, self._size), precision) @ moved
        return moved.widened(self._time_rounding * (slopes.size + slopes.radius))

    def _solved(self, precision: Precision) -> Ball:
        propagators = {step: self._propagator(step, precision) for step in self._systems}
        start = {(k, 0): self._generator.at_start(monomial) for monomial, k in self._place.items()}
        y = Ball.of(start, (self._size, 1), precision)
        is_excited = np.array([bool(start.get((k, 0))) for k in range(self._size)])
        due = defaultdict(list)
        for number, (position, _) in enumerate(self._requests):
            due[position].append(number)
        values = Ball.zeros((len(self._requests), 1), precision)
        for position in range(self._last + 1):
            if position and (step := self._steps[(position - 1) % len(self._stages.pieces)]) in propagators:
                y = propagators[step] @ y
                is_excited = is_excited if is_excited.all() else self._excited_after(step.stage, is_excited)
            if numbers := due.get(position):
                readers = {place: each for place, each in self._readers(numbers).items() if is_excited[place[1]]}
                read = Ball.of(readers, (len(numbers), self._size), precision) @ y
                for row in {row for row, _ in readers}:
                    values.middle[numbers[row]], values.radius[numbers[row]] = read.middle[row], read.radius[row]
        return values[:, 0]

    def _excited_after(self, stage: int, is_excited: Flags) -> Flags:
        """Flag the moments that may differ from 0 after a piece, given those that may before it."""
        driven, causes = np.array([*self._matrix(stage)], int).reshape(-1, 2).T
        is_excited = is_excited.copy()
        while not is_excited[news := driven[is_excited[causes]]].all():
            is_excited[news] = True
        return is_excited

    def _readers(self, numbers: Sequence[int]) -> Entries:
        """The rows that read the values of these requests from the moments."""
        rewards = [self._requests[number][1] for number in numbers]
        if self._is_total:
            return {(k, len(self._place) + self._rewards.index(reward)): 1 for k, reward in enumerate(rewards)}
        return entries([reward[0] for reward in rewards], self._place)
