"""Multilevel aggregation: a preconditioner for chains that mix slowly, whose cost grows in step with their size.

States are lumped, about eight at a time, into the states of a coarser chain. Within a lump they count in
proportion to given visits, so each level is again a chain, and serves both sides of the operator.
"""

from copy import copy
from typing import NamedTuple, Self

import numpy as np

from cosimla_dsl.algebra import costs
from cosimla_dsl.algebra.direct.elimination import Elimination
from cosimla_dsl.algebra.direct.solver import schedule
from cosimla_dsl.algebra.graph import JumpGraph, indices, normalise, strong_components
from cosimla_dsl.algebra.iterative.galerkin import GalerkinProjection
from cosimla_dsl.algebra.iterative.halves import Subdomain, backwards, forwards
from cosimla_dsl.algebra.iterative.triangles import SplitOperator
from cosimla_dsl.arrays import Flags, Floats, Indices
from cosimla_dsl.jit.intrinsics import select
from cosimla_dsl.jit.native import kernel
from cosimla_dsl.work import charge

_COARSEST_STATES = 3000  # a chain this small is factorised however dense it is
_PAIRINGS = 3  # rounds of pairing for each level, which make lumps of about 2³ states
_LEAST_VISITS = 1e-100  # as a share of the most visits; this floor keeps products of weights in range
_MOSTLY_KILLED = 0.8  # a state killed with this chance needs no lump: a sweep solves for it
_NEAR_TIE = 1.3  # weights within this factor go to the first state, which keeps a lattice's lumps compact
_STRONG_LINK = 0.4  # as a share of a state's likeliest move; a pair with a weaker link would not move together
# The cycles on each coarser level for one on the level above. With one, the cycles needed grow with the depth.
_INNER_CYCLES = 2
# A correction that is flat on each lump falls short of a smooth error. Scaling it up saves a seventh of the cycles.
_OVERSHOOT = 1.35
_FREE, _NO_LUMP = -2, -1  # in place of a lump's number: not yet paired; and left out of the coarser chain


class _Lumps(NamedTuple):
    lump: Indices  # the lump of each state, or _NO_LUMP
    share: Floats  # visits to each state, per departure from its lump


class Hierarchy:
    """Ever coarser lumped chains of an operator. They also precondition one that differs from it a little."""

    def __init__(self, operator: SplitOperator, visits: Floats) -> None:
        self.visits = visits = np.maximum(visits / visits.max(), _LEAST_VISITS)
        graph, visits, (lump, share) = _coarsen(operator.graph, operator.stopped, visits)
        for _ in range(_PAIRINGS - 1):
            graph, visits, pairs = _coarsen(graph, np.zeros(graph.size, np.bool_), visits)
            share *= np.append(pairs.share, 0.0)[lump]
            lump = np.append(pairs.lump, np.int32(_NO_LUMP))[lump]
        self.lumps = _Lumps(lump, share)
        self.coarse = SplitOperator(graph, np.zeros(graph.size, np.bool_), operator.helper)
        self.below: Hierarchy | Elimination | None = None
        if graph.size > _COARSEST_STATES:
            self.below = Hierarchy(self.coarse, visits)
        elif graph.size:
            components = strong_components(graph)
            if found := schedule(graph, components, None, np.inf):
                self.below = Elimination(graph, components, found.plan, self.coarse.stopped)
        del self.coarse.graph  # cycles need only its triangles

    def resized(self, size: int) -> Self:
        """This hierarchy for a chain that has gained states. The new states belong to no lump."""
        if not (added := size - len(self.visits)):
            return self
        grown = copy(self)
        grown.visits = np.pad(self.visits, (0, added), constant_values=1.0)
        lump, share = self.lumps
        grown.lumps = _Lumps(np.pad(lump, (0, added), constant_values=_NO_LUMP), np.pad(share, (0, added)))
        return grown


class Cycles:
    """Runs `count` multilevel cycles at a time, on one side of an operator. It holds two vectors for each cycle."""

    def __init__(self, hierarchy: Hierarchy, operator: SplitOperator, left: bool, count: int) -> None:
        self._hierarchy, self._operator, self._left = hierarchy, operator, left
        metric = 1 / hierarchy.visits if left else hierarchy.visits
        self._galerkin = GalerkinProjection(operator.halves(left), metric, count)
        below = hierarchy.below
        self._below = Cycles(below, hierarchy.coarse, left, _INNER_CYCLES) if isinstance(below, Hierarchy) else below

    def correction(self, residual: Floats) -> Floats:
        """An approximate solution with the residual as its source. The residual is overwritten."""
        return self._galerkin.correction(self.cycle, residual)

    def cycle(self, residual: Floats, values: Floats, image: Floats) -> None:
        """One cycle: a forward sweep, a correction from the coarser level, and a backward sweep.

        It puts the approximate solution in `values`, and its product with B in `image`.
        """
        charge(2 * self._operator.sweep_work)
        left, lumps, count = self._left, self._hierarchy.lumps, len(self._hierarchy.coarse.stopped)
        halves = self._operator.halves(left)
        by_half = np.zeros((len(halves.halves), count))  # a lump may have states in both
        halves.forwards(_sweep_forwards, residual, values, image)
        halves.backwards(_restrict, lumps, left, values, image, count, by_half)
        coarse = by_half.sum(axis=0)
        if isinstance(self._below, Cycles):
            coarse = self._below.correction(coarse)
        elif self._below:
            coarse = self._below.solve(coarse, left)
        halves.forwards(_prolong, lumps, left, residual, _OVERSHOOT * coarse, values, image)
        halves.each(_copy_into, values, image)
        halves.backwards(_sweep_backwards, values)
        halves.forwards(_subtract_lower, values, image)  # the sweep left (I - upper) values in `image`


def _coarsen(graph: JumpGraph, stopped: Flags, visits: Floats) -> tuple[JumpGraph, Floats, _Lumps]:
    """Lump the states in pairs. Return the chain of the lumps, the visits to each lump, and each state's lump."""
    lump = np.where(stopped | (graph.kill > _MOSTLY_KILLED), np.int32(_NO_LUMP), np.int32(_FREE))
    count = _pair(graph, lump)
    edges = len(graph.target)
    charge(costs.SET_UP_SWEEPS * costs.sweep(graph.size, edges))
    coarse = JumpGraph(count, indices(count + 1), np.empty(edges, np.int32), np.empty(edges), np.zeros(count))
    _merge(graph, lump, visits, coarse, np.full(count, -1, np.int32), indices(graph.size), indices(count))
    edges = int(coarse.start[-1])
    coarse = coarse._replace(target=coarse.target[:edges].copy(), weight=coarse.weight[:edges].copy())
    departures = normalise(coarse)
    return coarse, departures, _Lumps(lump, visits / np.append(departures, np.inf)[lump])


@kernel
def _pair(graph: JumpGraph, lump: Indices) -> int:
    """Pair each free state with its likeliest free successor, and return the number of lumps.

    If that link is weak, the state joins the lump of its likeliest successor instead.
    """
    count = 0
    for state in range(graph.size):
        if lump[state] != _FREE:
            continue
        best = best_free = 0.0
        joined, partner = _NO_LUMP, state
        for edge in range(graph.start[state], graph.start[state + 1]):
            theirs, weight = lump[graph.target[edge]], graph.weight[edge]
            if theirs != _NO_LUMP and weight > best:
                best, joined = weight, theirs
            margin = 1 / _NEAR_TIE if graph.target[edge] < partner else _NEAR_TIE
            if theirs == _FREE and weight > best_free * margin:
                best_free, partner = weight, graph.target[edge]
        # A run of near ties can leave `best_free` far below a likeliest successor that is free too.
        if best_free > _STRONG_LINK * best or joined == _FREE:
            lump[state] = lump[partner] = count
            count += 1
        else:
            lump[state] = joined
    return count


@kernel
def _merge(
    graph: JumpGraph, lump: Indices, visits: Floats, coarse: JumpGraph, head: Indices, following: Indices, slot: Indices
) -> int:
    """Add up the flows between lumps. `slot` is one more than where a lump was last put in a row."""
    for state in range(graph.size):
        if lump[state] >= 0:
            following[state], head[lump[state]] = head[lump[state]], state
    end = 0
    for row in range(coarse.size):
        first, state = end, head[row]
        while state >= 0:
            coarse.kill[row] += visits[state] * graph.kill[state]
            for edge in range(graph.start[state], graph.start[state + 1]):
                other, flow = lump[graph.target[edge]], visits[state] * graph.weight[edge]
                if other == _NO_LUMP:
                    coarse.kill[row] += flow
                elif slot[other] > first:
                    coarse.weight[slot[other] - 1] += flow
                elif other != row:
                    coarse.target[end], coarse.weight[end] = other, flow
                    slot[other] = end = end + 1
            state = following[state]
        coarse.start[row + 1] = end
    return 0


@kernel
def _sweep_forwards(part: Subdomain, residual: Floats, values: Floats, rest: Floats) -> int:
    for state in range(part.first, part.stop):
        values[state], rest[state] = residual[state], 0.0
    forwards(part.lower, values, values)
    return 0


@kernel
def _restrict(
    part: Subdomain, lumps: _Lumps, left: int, values: Floats, rest: Floats, count: int, by_half: Floats
) -> int:
    """Add up, for each of `count` lumps, the residual that the forward sweep has left."""
    forwards(part.upper, values, rest)
    for state in range(part.first, part.stop):
        if lumps.lump[state] >= 0:
            by_half[part.number * count + lumps.lump[state]] += select(left, 1.0, lumps.share[state]) * rest[state]
    return 0


@kernel
def _prolong(
    part: Subdomain, lumps: _Lumps, left: int, residual: Floats, coarse: Floats, values: Floats, source: Floats
) -> int:
    """Correct the values from below, and make the source of the backward sweep."""
    for state in range(part.first, part.stop):
        source[state] = residual[state]
        if lumps.lump[state] >= 0:
            values[state] += select(left, lumps.share[state], 1.0) * coarse[lumps.lump[state]]
    forwards(part.lower, values, source)
    return 0


@kernel
def _copy_into(part: Subdomain, copy: Floats, original: Floats) -> int:
    for i in range(part.first, part.stop):
        copy[i] = original[i]
    return 0


@kernel
def _sweep_backwards(part: Subdomain, values: Floats) -> int:
    backwards(part.upper, values)
    return 0


@kernel
def _subtract_lower(part: Subdomain, values: Floats, image: Floats) -> int:
    lower = part.lower
    for entry in range(lower.size):
        image[lower.receiver[entry]] -= lower.weight[entry] * values[lower.giver[entry]]
    return 0
