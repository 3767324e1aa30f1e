"""The solver of last resort, for a chain that is too dense to factorise and has traps that stall iteration.

A trap is a group of states that is hard to leave. With one state pinned in each, the chain soon meets a pin
from anywhere, so iteration works between the pins. The small chain that is seen at the pins carries all the
rare moves, and elimination solves that. Nothing is subtracted on the way.
"""

import numpy as np
from scipy.sparse import csr_array

from cosimla_dsl.algebra.direct.solver import DirectSolver, schedule
from cosimla_dsl.algebra.graph import settle
from cosimla_dsl.algebra.iterative.convergence import WarmStart
from cosimla_dsl.algebra.iterative.refinement import CertifiedIteration
from cosimla_dsl.algebra.iterative.triangles import SplitOperator
from cosimla_dsl.algebra.solution import LinearSolution, StalledError, too_deep
from cosimla_dsl.algebra.structure import ChainStructure
from cosimla_dsl.arrays import Floats, Indices

_WALKS_PER_ROUND = 32  # the walks in each round of the search for traps
_TOTAL_ACCURACY = 1e-11  # the relative error that is shared among the pins, whose errors add up
_LEAST_SIGNAL = 1e6  # a move between pins is kept if it is this many times its error
_SMALL_RELATIVE_ERROR = 1e-10  # errors up to this are bounded by one factor, and larger ones by another solve
_PIN_WORK = 1e8  # the most pins times moves, since each pin costs a solve
_PIN_RANGE = (16, 1000)  # the most pins allowed on the largest chains, and on the smallest
_WALK_RANGE = (200_000, 3_000_000)  # steps: enough to leave what is no trap, and cheaper than a solve
_ESCAPE_SWEEPS, _LEAST_ESCAPE = 100, 1e-6  # a state less likely to meet a pin in these sweeps may be in a trap


class PinnedSolver:
    """Iterates between pinned states, and eliminates the chain censored to the pins.

    Raises StalledError if it cannot.
    """

    def __init__(self, structure: ChainStructure, anchors: Indices, movable: bool, threads: int) -> None:
        self._structure, self._moves = structure, structure.moves()
        traps = _find_traps(structure, anchors)
        shared = np.isin(structure.classes[anchors], structure.classes[traps])
        self._pins, self._lone = np.append(anchors[shared], traps), anchors[~shared]
        self.method = f"iteration between {len(self._pins)} pinned states"
        stopped = structure.mask(np.append(anchors, traps))
        accuracy = _TOTAL_ACCURACY / len(self._pins)
        self._between = CertifiedIteration(structure, stopped, True, WarmStart(), threads, accuracy)
        self._censor(int(shared.sum()), movable)
        self.anchors = anchors.copy()
        moved = self._pins[self._small.anchors]
        self.anchors[structure.classes[moved]] = moved
        self.visits = self.solve(structure.outflow(self.anchors), left=True, rough=False)
        self.visits.values[self.anchors] = 1.0

    def hand_on(self) -> str:
        """Return a token with nothing to reuse. It only tells the next chain that elimination was not chosen."""
        return self.method

    def _censor(self, classes: int, movable: bool) -> None:
        """Build and factorise the chain that is seen at the pins, of which the first `classes` are anchors."""
        pins, count = self._pins, len(self._pins)
        kill = self._structure.graph.kill + self._moves @ self._structure.mask(self._lone)
        arrivals = self._moves[:, pins].T.tocsr()
        rows, errors = np.empty((2, count, count + 1))
        for place in range(count):
            pin = pins[place : place + 1]
            visits = self._between.solve(self._structure.outflow(pin), left=True)
            visits.values[pin] = 1.0
            for table, vector in ((rows, visits.values), (errors, visits.error)):
                table[place] = np.append(arrivals @ vector, (kill * vector).sum())
                table[place, place] = 0.0
        # A move that is lost in its error is below floating-point range, and harmless beside one that is not.
        rows[rows < _LEAST_SIGNAL * errors] = 0.0
        chain = ChainStructure(csr_array(rows[:, :-1]), rows[:, -1])
        found = schedule(chain.graph, chain.components, None, np.inf)
        alike = np.array_equal(chain.recurrent, self._structure.recurrent[pins]) and len(chain.class_sizes) == classes
        if not (found and alike):
            raise too_deep()
        self._small, self._totals = DirectSolver(chain, found.plan, _by_class(chain, classes), movable), chain.totals
        # A solution is a ratio of sums of products that hold one entry of each row.
        self._relative = 2 * float((errors / np.where(rows > 0, rows, self._totals[:, None])).max(axis=1).sum())

    def solve(self, source: Floats, left: bool, rough: bool) -> LinearSolution:
        if source.min() < 0:
            return self.solve(np.maximum(source, 0), left, rough) - self.solve(np.maximum(-source, 0), left, rough)
        moves, pins = self._moves.T if left else self._moves, self._pins
        before = self._between.solve(source, left)
        at_pins = self._solve_small((source + moves @ before.values)[pins], left)
        pinned, pinned_error = np.zeros((2, len(source)))
        pinned[pins] = at_pins.values
        pinned_error[pins] = at_pins.error + self._solve_small((moves @ before.error)[pins], left).values
        after = self._between.solve(moves @ pinned, left)
        values = before.values + pinned + after.values

        def bound() -> Floats:
            known = pinned_error <= _SMALL_RELATIVE_ERROR * pinned
            share = (pinned_error[known] / np.maximum(pinned[known], 1e-300)).max()
            spread = self._between.solve(moves @ np.where(known, 0.0, pinned_error), left).values
            error: Floats = before.error + after.error + pinned_error + spread + (self._relative + share) * values
            return error

        return LinearSolution(values, bound)

    def _solve_small(self, source: Floats, left: bool) -> LinearSolution:
        """Solve on the chain that is seen at the pins."""
        with np.errstate(over="ignore"):
            solution = self._small.solve(source if left else source / self._totals, left, False)
            solution = solution / self._totals if left else solution
        if not np.isfinite(solution.values).all():
            raise too_deep()
        return solution


def _by_class(chain: ChainStructure, count: int) -> Indices:
    """The first `count` states, in the order of their classes."""
    return np.argsort(chain.classes[:count]).astype(np.int32)


def _find_traps(structure: ChainStructure, anchors: Indices) -> Indices:
    """Pin the favourite state of each long walk that meets no pin, starting from where pins are hard to reach."""
    graph, stopped = structure.graph, structure.mask(anchors)
    most = int(np.clip(_PIN_WORK / len(graph.target), *_PIN_RANGE))
    steps = np.array([np.clip(10 * graph.size, *_WALK_RANGE)], np.int32)
    traps: list[int] = []
    while True:
        operator, found = SplitOperator(graph, stopped, None), len(traps)
        escapes = np.zeros(graph.size)
        at_once = -operator.residual((~stopped).astype(float), escapes, False)  # the chance to escape in one step
        operator.smooth(escapes, at_once, False, _ESCAPE_SWEEPS)
        suspects = np.flatnonzero(~stopped & (escapes < _LEAST_ESCAPE))
        suspects = suspects[np.argsort(escapes[suspects], kind="stable")].astype(np.int32)
        for start in suspects[:: len(suspects) // _WALKS_PER_ROUND + 1]:
            if (pin := settle(graph, start[None], steps, stopped)[0]) >= 0:
                stopped[pin] = True
                traps.append(int(pin))
        if not 0 < len(traps) <= most:
            raise StalledError
        if len(traps) == found:
            return np.array(traps, np.int32)
