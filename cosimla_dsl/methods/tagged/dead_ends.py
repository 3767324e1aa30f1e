"""Finds the places from which a job can never leave the set, to judge by the rules alone.

A job in such a dead end need not be followed: its sojourn is infinite. That matters because the counts often grow
without bound while it stays, so that no finite set of them would hold it.
"""

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.methods.tagged.schedule import Regime, Schedule
from cosimla_dsl.methods.tagged.values import Values


def dead_ends(schedule: Schedule) -> list[Flags]:
    """For each regime, which of the set's places are dead ends from the time at which it first holds."""
    routes = [_routes(schedule, regime) for regime in schedule.regimes]
    return [
        _without_exit(schedule, set().union(*(routes[later] for later in schedule.regimes_from(regime))))
        for regime in range(len(routes))
    ]


def _routes(schedule: Schedule, regime: Regime) -> set[tuple[ir.Place, ir.Place | None]]:
    """The source and the target of each move that may be made under this regime."""
    zeros = _Zeros(schedule.model, regime)
    return {
        (move.source, move.target)
        for rule in schedule.rules_of(regime)
        if rule.guard not in zeros and rule.weight not in zeros
        for move in rule.moves
        if move.source and move.count not in zeros
    }


def _without_exit(schedule: Schedule, routes: set[tuple[ir.Place, ir.Place | None]]) -> Flags:
    """Which of the set's places have no way out of it along these routes."""
    closed = set(schedule.inside.tolist())
    while opened := {
        place
        for source, target in routes
        if not (target and closed.issuperset(target.candidates))
        for place in closed.intersection(source.candidates)
    }:
        closed -= opened
    return np.isin(schedule.inside, list(closed))


class _Zeros:
    """Says which expressions are 0 or false in every state under one regime, as far as their form shows that."""

    def __init__(self, model: ir.Model, regime: Regime) -> None:
        self._values = Values(model, np.array([model.initial]), regime.moment)
        self._known: dict[Expr, bool] = {}

    def __contains__(self, node: Expr) -> bool:
        if node not in self._known:
            self._known[node] = self._is_zero(node)
        return self._known[node]

    def _is_zero(self, node: Expr) -> bool:
        if _is_same_in_all_states(node):
            return bool(self._values.of(node)[0] == 0)
        if not isinstance(node, ir.Call):
            return False
        if node.op is Op.IF:
            condition, *branches = node.args
            if _is_same_in_all_states(condition):
                branches = branches[:1] if self._values.of(condition)[0] else branches[1:]
            return all(branch in self for branch in branches)
        if node.op in (Op.AND, Op.MUL):
            return any(arg in self for arg in node.args)
        return node.op in (Op.OR, Op.ADD) and all(arg in self for arg in node.args)


def _is_same_in_all_states(node: Expr) -> bool:
    return all(isinstance(part, ir.Const | ir.Param | ir.Time | ir.Call) for part in ir.walk(node))
