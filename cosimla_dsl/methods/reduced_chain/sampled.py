"""`cosimla --allocation sampled`: the original method, with one pooled row (Zheng, Infanger and Glynn 2022, §2)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl.algebra import ReducedChain
from cosimla_dsl.arrays import Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.cosimla import Cosimla
from cosimla_dsl.methods.reduced_chain.method import ReducedChainMethod
from cosimla_dsl.methods.reduced_chain.paths import stops_at
from cosimla_dsl.methods.reduced_chain.sets import counted
from cosimla_dsl.runtime.hash_table import HashTable


class Sampled(ReducedChainMethod):
    """Every exit leads at once to one more row, whose paths start where a cycle from K leaves A."""

    name = Cosimla.name
    serves = Need.TIME_AVERAGES | Need.TILTS
    refusal = "--allocation sampled forgets where a path left A, which `{kind}` needs"

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        super().__init__(context, measures)
        design = Cosimla(context, measures).design
        exact, exits, size = design.exact, design.strata, design.size
        assert exact
        if not (design.stops and len(exits)):
            self.use(design)
            return
        home = np.flatnonzero(design.stops.rows >= 0)
        if context.model.regeneration and len(home) > 1:
            raise CosimlaError(
                f"--allocation sampled needs a regeneration set of one state, and this one has {len(home):,}",
                context.model.regeneration.span,
                "--allocation optimal works for any set",
            )
        if len(home) > 1:
            law = self._stationary(exact.moves, exits, int(home[0]))
            home = home[[np.argmax(law[home])]]
        leaving = self._stationary(exact.moves, exits, int(home[0]))[exits]
        leaving = leaving / leaving.sum() if leaving.any() else np.full(len(exits), 1 / len(exits))

        exact = exact.joined(exact.blank(1)).passing_on(exits, np.full(len(exits), size), int(home[0]))
        table = HashTable(context.program.width)
        table.add(design.states[home])
        pooled = replace(
            design,
            states=np.concatenate([design.states, design.states[exits[:1]]]),
            description=f"A: {counted(size - len(exits))}, K: {context.model.describe(design.states[home[0]])}",
            exact=exact,
            strata=np.array([size]),
            stops=stops_at(table, home, np.zeros(size + 1, np.bool_)),
            pool=(design.states[exits], leaving),
        )
        self.use(pooled)

    def _stationary(self, moves: Any, exits: Ints, home: int) -> Any:
        """Of the chain that goes straight home from each exit. On the exits it is the law of where a cycle leaves A."""
        chain = ReducedChain(moves + _leading(exits, home, moves.shape[0]), np.zeros(moves.shape[0]))
        if len(chain.anchors) > 1 or chain.classes[home] < 0:
            raise CosimlaError(
                "--allocation sampled needs a return state that the chain never leaves for good",
                hint="--allocation optimal works with transient states and several closed classes",
            )
        return chain.stationary().values


def _leading(rows: Ints, target: int, size: int) -> Any:
    places = rows.astype(np.int32), np.full(len(rows), target, np.int32)
    return sparse.csr_array((np.ones(len(rows)), places), shape=(size, size))
