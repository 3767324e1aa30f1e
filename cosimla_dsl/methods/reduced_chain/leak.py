"""The probability that leaves a closed-off set, split by whether the rules show that it escapes for good."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.sums import KILLED, SURVIVAL, TIME
from cosimla_dsl.inference.solution import Column
from cosimla_dsl.ir.intervals import hull
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.chain import ChainSolution
from cosimla_dsl.methods.reduced_chain.design import Closure

SMALL_LEAK = 1e-3  # if more than this leaves, the set says nothing of a reward with no bound, or of a query's slope
_MOST_PIECES = 8  # of the set's edge that are tested for escape, the likeliest first; each test may take 0.1 s
_MOST_PASSAGES = 16  # exits of one piece that are followed to a far end; each takes some milliseconds


class Outflow(NamedTuple):
    """The paths that leave by some of the exits, and the boxes that they then stay in."""

    by_start: Floats  # an upper bound on their probability
    slack: float  # by how much it may be too high, from the first start
    boxes: list[Box]
    escapes: bool = False
    end: Box | None = None  # where they stop, if they go straight on to there

    @property
    def probability(self) -> float:
        """Their probability from the first start."""
        return float(self.by_start[0])

    def range_of(self, measure: Measure, model: ir.Model) -> Floats:
        """The least and the most that one of its paths could add to the measure."""
        if self.end and (at_end := measure.at_end(self.end)):
            return np.array(at_end)
        return np.array(hull(measure.bounds(model, box) for box in self.boxes))


class Exits:
    """How likely the chain is to leave its set, from each of some rows. With a discount, that is discounted too."""

    def __init__(self, context: Context, chain: ChainSolution, closure: Closure, starts: Sequence[int] | Ints) -> None:
        self._context, self._chain, self._closure, self._starts = context, chain, closure, np.asarray(starts)
        self._moves = sparse.diags_array(chain.total(SURVIVAL).data) @ closure.leak.moves
        self.everything = Outflow(*self._through(np.ones(len(closure.leak.exits), np.bool_)), [context.structure.box])
        self.probability = self.everything.probability

    def _through(self, exits: Flags) -> tuple[Floats, float]:
        """Bound each start's probability of leaving the set by one of these exits. Also return the first's slack."""
        leaving = self._chain.algebra.right(self._moves @ exits.astype(float))
        most = np.asarray(np.minimum(np.abs(leaving.values) + leaving.error, 1.0)[self._starts])
        return most, 2 * float(leaving.error[self._starts[0]])

    @cached_property
    def outflows(self) -> list[Outflow]:
        """One outflow for each piece of the edge from which the chain escapes, and one for all other exits."""
        chain, structure, exits = self._chain, self._context.structure, self._closure.leak.exits
        sources = np.bincount(self._starts, minlength=chain.rows.size).astype(float)
        weights: Floats = np.abs(chain.algebra.left(sources, saturate=True).values) @ self._moves
        of_rows, of_exits = self._pieces
        masses, outflows, rest = np.bincount(of_exits, weights), [], np.ones(len(exits), np.bool_)
        for piece in np.argsort(-masses, kind="stable")[:_MOST_PIECES]:
            inside, own = chain.design.states[self._closure.outer & (of_rows == piece)], of_exits == piece
            if masses[piece] and (boxes := structure.onward_boxes(inside, exits[own], weights[own])):
                outflows.append(Outflow(*self._through(own), boxes, escapes=True))
                rest &= ~own
            elif masses[piece] and (end := self._common_end(exits[own])):
                outflows.append(Outflow(*self._through(own), [structure.box], end=end))
                rest &= ~own
        return [*outflows, Outflow(*self._through(rest), [structure.box])] if rest.any() else outflows

    def _common_end(self, exits: Ints) -> Box | None:
        """Where paths from these exits stop, if they go straight on to one place."""
        if len(exits) > _MOST_PASSAGES:
            return None
        first, *others = map(self._context.structure.passage_end, exits)
        return first if all(end == first for end in others) else None

    def widened(self, measure: Measure, column: Column) -> Column:
        """Add to each start's error what its own outflows could add. It may have some that no checked start has."""
        errors, escaping = column.errors, np.zeros(len(self._starts), np.bool_)
        for outflow in self.outflows:
            most = np.abs(outflow.range_of(measure, self._context.model)).max()
            unbounded = np.where(outflow.by_start > SMALL_LEAK, np.inf, 0.0)
            errors = errors + (outflow.by_start * most if most < np.inf else unbounded)
            escaping |= outflow.escapes & (outflow.by_start > 0)
        unproved = np.isinf(column.values) & ~escaping & (self.everything.by_start > 0)
        values, errors = np.where(unproved, 0.0, column.values), np.where(unproved, np.inf, errors)
        return column._replace(values=values, errors=errors)

    @property
    def _pieces(self) -> tuple[Ints, Ints]:
        """Number the connected pieces of the set's outer part, with its exits. Return them by row and by exit.

        An island that a long jump leads to is a piece of its own, and so is each direction, and each lasting regime.
        """
        from scipy.sparse.csgraph import connected_components

        only_outer = sparse.diags_array(self._closure.outer.astype(float))
        among, leaving = only_outer @ self._chain.rows.exact.moves @ only_outer, only_outer @ self._moves
        nowhere = sparse.csr_array((leaving.shape[1], sum(leaving.shape)))
        graph = sparse.vstack([sparse.hstack([among, leaving]), nowhere]) > 0
        pieces = connected_components(graph, directed=False)[1]
        return pieces[: among.shape[0]], pieces[among.shape[0] :]

    def with_onward_rewards(self) -> ChainSolution:
        """The chain in which each exit earns its reward for as long as a random walk would take to come back."""
        chain, leak = self._chain, self._closure.leak
        steps = self._context.structure.steps_to_walk(np.abs(leak.exits - chain.design.states[chain.start]) * 1.0)
        if self._context.horizon.discount:
            steps = np.minimum(steps, 1 / leak.sums[:, chain.columns[KILLED]])
        is_reward = np.arange(leak.sums.shape[1]) > chain.columns[TIME]
        return chain.with_sums(chain.rows.exact.sums + self._moves @ (steps[:, None] * leak.sums * is_reward))
