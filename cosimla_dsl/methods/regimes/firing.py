"""Makes a slow rule fire. The unlikely outcomes of its draws are made common too, with their chances as weights."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program, compile_model, with_functions
from cosimla_dsl.codegen.sums import ONE, ZERO, Horizon
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.ir import Const, Op, Type
from cosimla_dsl.methods.restart.basins import Basin, PlainSimulator, places_of
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.workspace import USUAL_CUT, KernelFault
from cosimla_dsl.structure.moves import Moves, list_moves
from cosimla_dsl.structure.reward_parts import logical


def forcing_program(model: ir.Model, numbers: Sequence[int]) -> Program:
    """Compile a chain with one more variable, which says which of these rules fires next, and is −1 afterwards."""
    place, span = len(model.variables), model.rules[numbers[0]].span
    variable = ir.Variable("forced rule", -1, len(numbers) - 1, 0, {}, span)
    fired = ir.Update(place, Const(Type.INT, -1), False, span)
    rules = []
    for k, rule in enumerate(model.rules[number] for number in numbers):
        is_chosen = logical(Op.EQ, ir.Var(Type.INT, place), Const(Type.INT, k))
        rules.append(replace(rule, guard=is_chosen, weight=ONE, updates=(*rule.updates, fired)))
    forcing = ir.Model(model.name, "weight", model.params, (*model.variables, variable), tuple(rules), ())
    return with_functions(compile_model(forcing, Request(Horizon())), forcing, [ZERO])[0]


def fire(forcing: Program, states: Ints, rules: Ints, stream: tuple[int, ...]) -> tuple[Ints, Floats]:
    """Return where each state goes when a slow rule fires in it, and the weight of that outcome.

    `rules` count among the slow ones. Where the outcomes are too many to list, one is drawn from their own law.
    """
    starts, weights = np.column_stack([states, rules]), np.ones(len(rules))
    simulator = PlainSimulator(forcing, Basin(starts, np.zeros(0, np.int64)), [], stream)
    try:
        targets = simulator.states(simulator.move(places_of(forcing, starts), 1).places)
    except KernelFault as fault:  # the whole chain has the same fault in this state
        raise KernelFault(fault.status, fault.state[:-1]) from None
    if len(forcing.tables.draws) and len((moves := list_moves(forcing, starts, USUAL_CUT)).chances):
        odds, listed = _odds(moves), np.flatnonzero(moves.listed)
        # The moves are in the order of their sources, and the odds from each add up to 1.
        ranks = np.searchsorted(np.unique(moves.sources), moves.places[listed])
        chosen = np.searchsorted(np.cumsum(odds), ranks + simulator.random.random(len(listed)))
        first, stop = np.searchsorted(moves.sources, [moves.places[listed], moves.places[listed] + 1])
        chosen = np.clip(chosen, first, stop - 1)  # the sum has rounding errors
        targets[listed], weights[listed] = moves.ends[chosen], moves.chances[chosen] / odds[chosen]
    return targets[:, :-1], weights


def _odds(moves: Moves) -> Floats:
    """Return the chance of choosing each move from its state.

    It is a mixture of three laws: the move's own; one that favours long moves; and one in which each set of changed
    variables, with the signs of the changes, is equally likely.
    """

    def within(groups: Ints, amounts: Floats) -> Floats:
        return np.asarray(amounts / np.bincount(groups, amounts)[groups])

    steps, sources = moves.steps, moves.sources
    directions = HashTable(steps.shape[1] + 1).add(np.column_stack([sources, np.sign(steps)]))
    by_length = moves.chances * np.sum(steps.astype(float) ** 2, axis=1)
    laws = moves.chances, by_length, within(directions, moves.chances)
    return np.asarray(np.mean([within(sources, law) for law in laws], axis=0))
