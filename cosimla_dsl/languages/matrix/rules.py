"""A matrix as rules that read tables, so that neither the code nor the cost of a step grows with it.

The rule `move` finds its target by Walker's alias method. A row with d entries has d slots of equal mass, each shared
by its own entry and one other. A uniform draw picks the slot, and a Bernoulli draw one of the two. A small entry lies
wholly in its own slot, so it keeps its relative accuracy however small it is.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.graph import call
from cosimla_dsl.ir.laws.counts import Bernoulli, DiscreteUniform
from cosimla_dsl.jit.native import kernel
from cosimla_dsl.languages.matrix.sums import Chain

_INTERPRETED_ENTRIES = 100_000  # Python pairs so many faster than a kernel is compiled


class RuleTables:
    """The tables of a chain. `codes` has the value of `s` for each row, and `key` tells this matrix from others."""

    def __init__(self, chain: Chain, codes: Ints, key: str) -> None:
        self._codes, self._key, moves = codes, key, chain.moves
        self._leaving, self._staying = moves.sum(axis=1), chain.staying
        self._starts = moves.indptr.astype(np.int64)
        self._shares, aliases = _alias_tables(moves, self._starts, self._leaving)
        targets = codes[moves.indices].astype(float)
        self._targets = np.column_stack([targets[aliases], targets]).ravel()

    def filled_in(self, rules: tuple[ir.Rule, ...]) -> tuple[ir.Rule, ...]:
        """Give the rule `move`, and in a dtmc `remain`, their weights and updates."""
        move, *others = rules
        slot, is_own = ir.Drawn(Type.INT, 0), ir.Drawn(Type.BOOL, 1)
        ends = self._by_state("first slot", self._starts[:-1]), self._by_state("last slot", self._starts[1:] - 1)
        draws = (
            ir.Draw("slot", DiscreteUniform, ends, move.span),
            ir.Draw("own", Bernoulli, (self._table("share", self._shares, slot),), move.span),
        )
        target = self._table("target", self._targets, call(Op.ADD, slot, slot, is_own))
        update = ir.Update(0, target, False, move.span)
        move = replace(move, weight=self._by_state("leaving", self._leaving))
        return (
            replace(move, draws=draws, updates=(update,)) if len(self._targets) else move,
            *(replace(rule, weight=self._by_state("staying", self._staying)) for rule in others),
        )

    def _table(self, name: str, values: Floats, index: Expr) -> Expr:
        return ir.Lookup(Type.REAL, f"{name} of {self._key}", values, index)

    def _by_state(self, name: str, by_row: Any) -> Expr:
        least = int(self._codes.min())
        values = np.zeros(self._codes.max() - least + 1)
        values[self._codes - least] = by_row
        return self._table(name, values, call(Op.ADD, ir.Var(Type.INT, 0), ir.Const(Type.INT, -least)))


def _alias_tables(moves: Any, starts: Ints, leaving: Floats) -> tuple[Floats, Ints]:
    """For each slot, the share of its own entry, and the entry that has the rest."""
    lengths = np.diff(starts)
    shares = moves.data / np.repeat(leaving, lengths) * np.repeat(lengths, lengths)
    aliases = np.arange(moves.nnz, dtype=np.int64)
    pair = _pair if moves.nnz > _INTERPRETED_ENTRIES else _pair.function
    pair(starts, len(lengths), shares, aliases, np.zeros(lengths.max(), np.int64))
    return shares, aliases


@kernel
def _pair(starts: Ints, rows: int, shares: Floats, aliases: Ints, work: Ints) -> int:
    """Top up each slot whose entry is below 1 from an entry above 1 (Vose, 1991). The `shares` of a row average 1."""
    for row in range(rows):
        length = starts[row + 1] - starts[row]
        # `work` holds a stack of the light entries from its front, and one of the heavy entries from its back.
        light, heavy = 0, length
        for entry in range(starts[row], starts[row + 1]):
            if shares[entry] < 1:
                work[light] = entry
                light += 1
            else:
                heavy -= 1
                work[heavy] = entry
        lost = 0.0  # to rounding, from the donor's share: it may top up a million slots
        while light > 0 and heavy < length:
            taker, donor = work[light - 1], work[heavy]
            aliases[taker] = donor
            before, given = shares[donor], 1 - shares[taker]
            shares[donor] = before - given
            lost += (before - shares[donor]) - given
            if shares[donor] + lost < 1:
                shares[donor] = max(shares[donor] + lost, 0.0)
                work[light - 1], lost = donor, 0.0
                heavy += 1
            else:
                light -= 1
        for place in range(length):  # what is left differs from 1 only by rounding
            if place < light or place >= heavy:
                shares[work[place]] = 1.0
    return 0
