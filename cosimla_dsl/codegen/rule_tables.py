"""Lays a model's rules out as the tables that the runtime walks. `runtime.rules` names their fields."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.families import Family
from cosimla_dsl.codegen.formulas import Formulas
from cosimla_dsl.codegen.kept import KeptRows
from cosimla_dsl.codegen.network import NO_NETWORK, network_of
from cosimla_dsl.codegen.plans import Planner
from cosimla_dsl.codegen.sums import ONE, ZERO, when
from cosimla_dsl.codegen.tally import FlowRange
from cosimla_dsl.ir.derive import derivative
from cosimla_dsl.ir.graph import FALSE
from cosimla_dsl.ir.laws import COUNT_LAWS
from cosimla_dsl.runtime.families import FAMILY
from cosimla_dsl.runtime.hash_table import multipliers
from cosimla_dsl.runtime.lanes import FOR_REWARDS, FOR_TIME, STRIDE
from cosimla_dsl.runtime.rules import VARIABLE, Tables


def rule_tables(
    model: ir.Model,
    formulas: Formulas,
    params: Sequence[ir.Param],
    flows: Sequence[FlowRange],
    tilted: bool,
    kept_rows: KeptRows,
    families: Sequence[Family],
) -> Tables:
    """Add the rules' formulas to `formulas`, and return the tables that refer to them."""

    def channels(exprs: Sequence[ir.Expr]) -> list[list[ir.Expr]]:
        return [list(exprs), *([derivative(expr, param) for expr in exprs] for param in params)]

    rules = model.rules
    weights = [
        formulas.add(when(rule.guard, weight), stand_ins=kept_rows.stand_ins)
        for channel in channels([rule.weight for rule in rules])
        for rule, weight in zip(rules, channel, strict=True)
    ]
    pooled, trees = list(weights), np.zeros((len(rules), FAMILY.length), np.int64)
    for number, rule in enumerate(rules):
        if rule.clock:
            pooled[number] = formulas.add(ZERO)
        elif rule.thinning:
            pooled[number] = formulas.add(when(rule.guard, rule.thinning.ceiling), stand_ins=kept_rows.stand_ins)
    for family in families:
        first, *others = family.members
        pooled[first] = formulas.add(family.weight, stand_ins=kept_rows.stand_ins)
        pooled[first + 1 : family.members.stop] = [formulas.add(ZERO)] * len(others)
        trees[first] = formulas.layout.kept + family.nodes[0].row * STRIDE, family.leaves, len(family.nodes) - 1
    stores = [formulas.add_store(kept, kept_rows.stand_ins) for kept in kept_rows.rows]
    tilts = []
    for exprs, until in tilts_of(model).values() if tilted else ():
        tilts += [formulas.add(expr) if expr else weights[k] for k, expr in enumerate(exprs)]
        tilts.append(formulas.add(when(until, ONE)))

    arguments: list[int] = []
    updates, rule_updates = [], [merged_updates(rule) for rule in rules]
    for update in chain(*rule_updates):
        constant = None if update.index else formulas.constants.whole(update.value)
        updates.append((update.first, update.size if update.index else 0, update.adds, len(arguments), constant or 0))
        if constant is None:
            arguments += (formulas.add(expr, whole=True) for expr in (update.value, update.index) if expr)
    updates.append((0, 0, False, len(arguments), 0))
    laws = []
    for draw in chain(*(rule.draws for rule in rules)):
        laws.append((list(COUNT_LAWS.values()).index(draw.law), len(draw.args), len(arguments)))
        arguments += map(formulas.add, chain(*channels(draw.args)))

    readers = readers_of(model, pooled_weights(model, families))
    refreshers = readers_of(model, kept_rows.rows)
    by_channel = np.reshape(pooled, (1 + len(params), len(rules)))
    variables = [
        (*bounds(variable), key, len(readers[index]) + len(refreshers[index]))
        for index, (variable, key) in enumerate(zip(model.variables, multipliers(len(model.variables)), strict=True))
    ]
    planner = Planner(formulas, variables, refreshers, readers, stores, pooled)
    needs_general_step = params or flows or tilted or families or model.has_clocks
    return Tables(
        weights=_array(weights),
        pooled=_array(pooled),
        families=trees,
        stores=_array(stores),
        tilts=_array(tilts),
        arguments=_array(arguments),
        update_starts=list_starts(rule_updates),
        updates=_array(updates),
        draw_starts=list_starts(rule.draws for rule in rules),
        draws=_array(laws),
        reader_starts=list_starts(readers),
        readers=_array(list(chain(*readers))),
        reader_weights=_array([formula for each in readers for formula in by_channel[:, each].flat]),
        refresher_starts=list_starts(refreshers),
        refreshers=_array([stores[row] for row in chain(*refreshers)]),
        variables=_array(variables).reshape(-1, VARIABLE.length),
        flow_ranges=_array(flows),
        plans=planner.table(rules, rule_updates, bool(params)),
        network=NO_NETWORK if needs_general_step else network_of(model, rule_updates, planner),
    )


def pooled_weights(model: ir.Model, families: Sequence[Family]) -> list[ir.Expr]:
    """The weights that the general step uses. A family's first member has the pooled weight, and the others 0."""
    weights = [ZERO if rule.clock else when(rule.guard, rule.simulated_weight) for rule in model.rules]
    for family in families:
        for member in family.members:
            weights[member] = family.weight if member == family.members.start else ZERO
    return weights


def tilts_of(model: ir.Model) -> dict[int, tuple[list[ir.Expr | None], ir.Expr]]:
    """For each kind of tilt that the model has: each rule's weight, or None for its own; and what ends the tilt."""
    kinds = {FOR_REWARDS: ([rule.tilt for rule in model.rules], model.tilt_until or FALSE)}
    if model.has_time_tilt:
        kinds[FOR_TIME] = [rule.time_tilt for rule in model.rules], model.time_tilt_until or FALSE
    return kinds


def readers_of(model: ir.Model, exprs: Sequence[ir.Expr]) -> list[list[int]]:
    """For each variable, the places of the expressions that read it, in their order."""
    readers: list[list[int]] = [[] for _ in model.variables]
    for place, expr in enumerate(exprs):
        for index in {node.index for node in ir.walk(expr) if isinstance(node, ir.Var)}:
            readers[index].append(place)
    return readers


def bounds(variable: ir.Variable) -> tuple[int, int]:
    """A variable's range, with the limits of 64 bits in place of a missing end."""
    return (
        ir.INT_MIN if variable.low is None else variable.low,
        ir.INT_MAX if variable.high is None else variable.high,
    )


def merged_updates(rule: ir.Rule) -> list[ir.Update]:
    """One update for each variable that is named outright, and then the indexed ones."""
    groups: dict[int, list[ir.Update]] = defaultdict(list)
    for update in rule.updates:
        if not update.index:
            groups[update.first].append(update)
    merged = []
    for group in groups.values():
        values = tuple(update.value for update in group)
        kind = ir.Type.REAL if any(value.type is ir.Type.REAL for value in values) else ir.Type.INT
        total: ir.Expr = ir.Call(kind, ir.Op.ADD, values)
        if not all(update.adds for update in group):
            total = ir.Require(kind, FALSE, total, "a variable is assigned twice")
        merged.append(replace(group[0], value=total) if group[1:] else group[0])
    return merged + [update for update in rule.updates if update.index]


def _array(values: Sequence[Any]) -> Ints:
    return np.array(values, np.int64)


def list_starts(lists: Iterable[Sequence[Any]]) -> Ints:
    """Where each list starts if they are stored end to end, and where the last one ends."""
    return np.cumsum([0, *map(len, lists)], dtype=np.int64)
