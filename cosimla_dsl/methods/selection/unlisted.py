"""Puts off the exact solution of a large finite chain, so that a race can try a quicker method first."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from cosimla_dsl.arrays import Ints
from cosimla_dsl.inference.error_terms import Remedy
from cosimla_dsl.inference.solution import Solution
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method, WithoutSample
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.exact import Exact, listed_further
from cosimla_dsl.methods.remedies import ListMore
from cosimla_dsl.simulation.prices import SOLVED_ONCE
from cosimla_dsl.simulation.space import Space

_GROWTH = 2  # each stage doubles the states, so the price that a race is told is never over twice the true one


class Unlisted(WithoutSample):
    """`exact`, before all states are listed. Its turn in a run lists more of them, and yields no sample.

    The number of states is not known, so its price is that of solving the chain if the next stage is the last.
    """

    name, description, serves = Exact.name, "some of the states", Need.LONG_RUN

    def __init__(
        self,
        context: Context,
        measures: Sequence[Measure],
        space: Space,
        successors: Callable[[Space | None], list[Method]],
    ) -> None:
        """`successors` starts what takes its place, given the longer list; or None, if the chain does not fit."""
        super().__init__(context, measures)
        self._space, self._start_successors = space, successors
        self._next_work = _GROWTH * space.sizes.at(SOLVED_ONCE.work)
        self.solve_work = self._next_work / 2  # a race counts two solves for a design, and this one needs one
        self._successors: list[Method] = []

    @property
    def counts(self) -> Ints:
        return np.zeros(1, np.int64)

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        return [ListMore()]

    def refine(self, remedy: Remedy) -> list[Method]:
        if not self._successors:  # both sides of a race may ask
            with self.context.explaining():
                self._successors = self._start_successors(listed_further(self.context, self._space, self._next_work))
            del self._space
        return self._successors

    def solve(self, cell_weights: object = None) -> Solution:
        raise AssertionError("a method that is replaced in its first sample has no solution")
