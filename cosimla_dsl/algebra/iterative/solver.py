"""The iterative solver, for chains whose factors would be too dense."""

from functools import cached_property

import numpy as np

from cosimla_dsl.algebra.direct.solver import MOST_VISITS
from cosimla_dsl.algebra.graph import strong_components
from cosimla_dsl.algebra.iterative.convergence import WarmStart
from cosimla_dsl.algebra.iterative.refinement import CertifiedIteration
from cosimla_dsl.algebra.solution import LinearSolution, StalledError
from cosimla_dsl.algebra.structure import ChainStructure
from cosimla_dsl.arrays import Floats, Indices

_WEAK_MOVE = 1e-12  # the probability of a move that iteration cannot tell from rounding


class IterativeSolver:
    """Solves by certified iteration, and moves an anchor that turns out to be rarely visited.

    It raises StalledError for a chain with a *trap*, a group of states that is very hard to leave. If only weak moves
    leave the trap, it does so before it iterates.
    """

    def __init__(
        self, structure: ChainStructure, anchors: Indices, careful: bool, threads: int, earlier: object
    ) -> None:
        if _nearly_decomposes(structure):
            raise StalledError
        self._structure, self._careful, self._warm = structure, careful, WarmStart()
        self._threads = threads
        if isinstance(earlier, WarmStart):
            self._warm = earlier.resized(structure.graph.size)
        self._anchor(anchors)
        visits = self.visits.values
        if visits.max() > MOST_VISITS:
            peaks, self._warm = structure.peaks(visits), WarmStart()
            self._release()
            self._anchor(np.where(visits[peaks] > MOST_VISITS, peaks, anchors))

    def _anchor(self, anchors: Indices) -> None:
        """Take these anchors, and count the visits to each state between two visits to them."""
        self.anchors = anchors
        self.visits = self._refinement.solve(self._structure.outflow(anchors), left=True)
        self.visits.values[anchors] = 1.0

    @cached_property
    def _refinement(self) -> CertifiedIteration:
        stopped = self._structure.mask(self.anchors)
        return CertifiedIteration(self._structure, stopped, self._careful, self._warm, self._threads)

    def _release(self) -> None:
        """Free the working copy of the operator. It is made again if it is needed after all."""
        vars(self).pop("_refinement", None)

    def hand_on(self) -> WarmStart:
        self._release()
        return self._warm

    @property
    def method(self) -> str:
        return "multilevel aggregation" if self._warm.hierarchy else "preconditioned BiCGSTAB"

    def solve(self, source: Floats, left: bool, rough: bool) -> LinearSolution:
        return self._refinement.solve(source, left, rough)


def _nearly_decomposes(structure: ChainStructure) -> bool:
    """Whether a closed class falls into several once its rarest moves are cut."""
    graph = structure.graph
    if (strong := graph.weight > _WEAK_MOVE).all():
        return False
    start = np.append(0, np.cumsum(strong))[graph.start].astype(np.int32)
    parts = strong_components(graph._replace(start=start, target=graph.target[strong], weight=graph.weight[strong]))
    traps = np.unique(parts.label[structure.recurrent & parts.closed[parts.label]])
    return len(traps) > len(structure.class_sizes)
