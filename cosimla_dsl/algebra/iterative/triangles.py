"""The operator of an iteration: its sweeps, and its residuals without the usual loss to rounding."""

from concurrent.futures import Executor
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra import costs
from cosimla_dsl.algebra.graph import JumpGraph, indices
from cosimla_dsl.algebra.iterative.halves import Halves, Subdomain, Triangle, backwards, forwards
from cosimla_dsl.arrays import Flags, Floats, Indices
from cosimla_dsl.jit.native import inline, kernel
from cosimla_dsl.work import charge

_RESIDUAL_SWEEPS = 3  # the work, in sweeps, of a compensated residual and of the norms that are taken of it


class _Lists(NamedTuple):
    """Linked lists of a triangle's entries, one for each state. They end in -1."""

    head: Indices
    following: Indices


class Renumbered(NamedTuple):
    """An operator with its states in another order."""

    operator: "SplitOperator"
    states: Indices  # the old number of each new one
    places: Indices  # the new number of each old one


class SplitOperator:
    """A graph's operator, split as B = I - lower - upper, among the states that are not `stopped`.

    Vectors are 0 at the stopped states. `helper` is a second thread, or None if only one may be used.
    """

    def __init__(self, graph: JumpGraph, stopped: Flags, helper: Executor | None) -> None:
        self.graph, self.stopped, self.helper = graph, stopped, helper
        self.sweep_work = costs.sweep(graph.size, len(graph.target))
        charge(costs.SET_UP_SWEEPS * self.sweep_work)
        halves = Halves.of(graph, stopped, helper)
        self._sides = halves, halves.transposed()
        self.downstream: Renumbered | None = None  # this operator in the order of the drift, while that order serves

    def halves(self, left: bool) -> Halves:
        """The subdomains of B, or if `left`, of its transpose."""
        return self._sides[bool(left)]

    @cached_property
    def inverse_pivots(self) -> Floats:
        """The reciprocals of the pivots of the incomplete factorisation (pivot - lower) pivot⁻¹ (pivot - upper).

        They serve for the transpose too.
        """
        inverse, back = np.empty(self.graph.size), np.zeros(self.graph.size)
        upper, in_seam = self.halves(False).whole.upper, self.halves(False).in_seam
        order = np.concatenate([np.flatnonzero(~in_seam), np.flatnonzero(in_seam)], dtype=np.int32)
        _incomplete_pivots(self.graph, order, upper, self._by_giver(upper), inverse, back)
        return inverse

    def drop_pivots(self) -> None:
        """Free the memory of the pivots. They are computed again if they are needed after all."""
        vars(self).pop("inverse_pivots", None)

    def _by_giver(self, triangle: Triangle) -> _Lists:
        """A linked list of the entries in each column of a triangle."""
        lists = _Lists(np.full(self.graph.size, -1, np.int32), np.empty(triangle.size, np.int32))
        _link(triangle, lists)
        return lists

    def residual(self, values: Floats, source: Floats, left: bool) -> Floats:
        """source - B values, exact for weights that are off by one rounding each."""
        charge(_RESIDUAL_SWEEPS * self.sweep_work)
        residual, carries = source.copy(), np.zeros(self.graph.size if left else 0)
        _residual(self.graph, left, values, residual, carries)
        if left:
            residual += carries
        residual[self.stopped] = 0.0
        return residual

    def smooth(self, values: Floats, source: Floats, left: bool, sweeps: int) -> None:
        """Symmetric Gauss-Seidel, in place. It keeps positive values positive."""
        charge(2 * sweeps * self.sweep_work)
        between = np.empty(len(values))
        for _ in range(sweeps):
            _gauss_seidel(self.halves(left).whole, source, values, between)

    def support(self, source: Floats, left: bool) -> Flags:
        """The states whose values the source bears on. All others are exactly 0."""
        reached: Flags = source != 0
        whole = self.halves(left).whole
        _reach(whole, self._by_giver(whole.lower), self._by_giver(whole.upper), reached, indices(len(source) + 1))
        return reached


@kernel
def _link(triangle: Triangle, lists: _Lists) -> int:
    for entry in range(triangle.size):
        lists.following[entry] = lists.head[triangle.giver[entry]]
        lists.head[triangle.giver[entry]] = entry
    return 0


@kernel
def _incomplete_pivots(
    graph: JumpGraph, order: Indices, upper: Triangle, inward: _Lists, inverse: Floats, back: Floats
) -> int:
    """Fill in `inverse`. A state's pivot is the probability that it does not come straight back from an earlier state.

    That is summed move by move, so that little cancels.
    """
    for place in range(graph.size):
        state = order[place]
        entry = inward.head[state]
        while entry >= 0:
            back[upper.receiver[entry]] = upper.weight[entry] * inverse[upper.receiver[entry]]
            entry = inward.following[entry]
        pivot = graph.kill[state]
        for edge in range(graph.start[state], graph.start[state + 1]):
            pivot += graph.weight[edge] * max(1 - back[graph.target[edge]], 0.0)
        inverse[state] = 1 / max(pivot, 1e-14)
        entry = inward.head[state]
        while entry >= 0:
            back[upper.receiver[entry]] = 0.0
            entry = inward.following[entry]
    return 0


@inline
def _add(total: float, carry: float, term: float) -> tuple[float, float]:
    """Knuth's two-sum: the carry collects what rounding takes from the total."""
    rounded = total + term
    taken = rounded - total
    return rounded, carry + ((total - (rounded - taken)) + (term - taken))


@kernel
def _residual(graph: JumpGraph, left: int, values: Floats, totals: Floats, carries: Floats) -> int:
    """Subtract B × values, or if `left`, values × B, from `totals`, by compensated summation.

    On the left, `carries` collects each state's rounding error. On the right it is not needed, since each state's sum
    is complete after its own row.
    """
    for state in range(graph.size):
        value = values[state]
        total, carry = _add(totals[state], carries[state] if left else 0.0, -value * graph.kill[state])
        for edge in range(graph.start[state], graph.start[state + 1]):
            other = graph.target[edge]
            if left:
                flow = graph.weight[edge] * value
                totals[other], carries[other] = _add(totals[other], carries[other], flow)
            else:
                flow = graph.weight[edge] * (value - values[other])
            total, carry = _add(total, carry, -flow)
        if left:
            totals[state], carries[state] = total, carry
        else:
            totals[state] = total + carry
    return 0


@kernel
def _gauss_seidel(whole: Subdomain, source: Floats, values: Floats, between: Floats) -> int:
    """One forward and one backward Gauss-Seidel sweep over `values`. `between` is scratch."""
    for state in range(whole.stop):
        between[state] = source[state]
    forwards(whole.upper, values, between)
    forwards(whole.lower, between, between)
    for state in range(whole.stop):
        values[state] = source[state]
    forwards(whole.lower, between, values)
    backwards(whole.upper, values)
    return 0


@kernel
def _reach(whole: Subdomain, below: _Lists, above: _Lists, reached: Flags, stack: Indices) -> int:
    """Extend `reached` to all the states that its states pass values on to, by depth-first search."""
    depth = 0
    for state in range(whole.stop):
        stack[depth] = state
        depth += reached[state]
    while depth:
        depth -= 1
        state = stack[depth]
        for triangle, lists in ((whole.lower, below), (whole.upper, above)):
            entry = lists.head[state]
            while entry >= 0:
                other = triangle.receiver[entry]
                if not reached[other]:
                    reached[other] = True
                    stack[depth] = other
                    depth += 1
                entry = lists.following[entry]
    return 0
