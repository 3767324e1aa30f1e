"""Finds the sums whose reward few rules change, as with a mean for each of many species.

A walk leaves them out of its tally, and `runtime.idle_sums` adds them up.
"""

from collections import defaultdict
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.codegen.formulas import Formulas
from cosimla_dsl.codegen.sums import HOLD, Sum
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.runtime.idle_sums import IdleTables
from cosimla_dsl.runtime.lanes import STRIDE, SURVIVAL

# Crediting a sum takes about as long as tallying this many. So a sum is idle if at most one rule in so many changes
# it, and fewer idle sums than this would save nothing.
_DEARER = 32
_MOST_SHAPES = 48  # of the rewards; each takes some milliseconds to compile
_OF_THE_STATE = ir.Const, ir.Param, ir.Var, ir.Call, ir.Require, ir.Lookup
_STEP_WORK, _CREDIT_WORK = 6.0, 2.0  # nanoseconds for each step, and for each sum that it changes, beside the formula


class Idle(NamedTuple):
    """The idle sums of a request."""

    sums: frozenset[Sum]
    tables: IdleTables
    work: float  # that they add to a step, if all rules fire equally often


def find_idle_sums(model: ir.Model, request: Request, formulas: Formulas) -> Idle | None:
    """The idle sums, with their rewards added to `formulas`; or None, if there are too few to pay."""
    is_plain = request.horizon.is_endless and not (model.has_clocks or model.timeline or request.params)
    if not is_plain or min(len(model.rules), len(request.sums)) < _DEARER:
        return None
    changing = _changing_rules(model, _plain_rewards(request))
    if len(changing) < _DEARER:
        return None
    levels = np.array([formulas.add(reward) for _, reward in changing], np.int64)
    if len(formulas.shapes) > _MOST_SHAPES:
        return None
    by_rule: list[list[int]] = [[] for _ in range(len(model.rules) + 1)]
    for number, rules in enumerate(changing.values()):
        for rule in rules:
            by_rule[rule].append(number)
    changed = np.array([number for numbers in by_rule for number in numbers], np.int64)
    starts = np.array([*accumulate(map(len, by_rule), initial=0)], np.int64)
    rows = np.array([SURVIVAL + STRIDE * request.columns[total] for total, _ in changing], np.int64)
    work = _STEP_WORK + float(np.sum(formulas.works[levels[changed]] + _CREDIT_WORK)) / len(model.rules)
    tables = IdleTables(rows, levels, starts, changed, levels[changed])
    return Idle(frozenset(total for total, _ in changing), tables, work)


def _plain_rewards(request: Request) -> dict[Sum, ir.Expr]:
    """The sums that add a reward times the holding time, and that no other sum reads; each with its reward."""
    read = {operand for node in request.nodes for operand in node.operands}
    rewards = {}
    for total in request.sums:
        match total.term:
            case ir.Call(op=ir.Op.MUL, args=(reward, hold)) if hold is HOLD and type(total) is Sum and total.adds:
                if total not in read and all(isinstance(node, _OF_THE_STATE) for node in ir.walk(reward)):
                    rewards[total] = reward
    return rewards


def _changing_rules(model: ir.Model, rewards: dict[Sum, ir.Expr]) -> dict[tuple[Sum, ir.Expr], set[int]]:
    """The numbers of the rules that may change each reward, for those rewards that have few."""
    writers: dict[int, set[int]] = defaultdict(set)
    for number, rule in enumerate(model.rules):
        for update in rule.updates:
            for variable in update.written:
                writers[variable].add(number)
    changing = {}
    for total, reward in rewards.items():
        rules = set[int]().union(*(writers[node.index] for node in ir.walk(reward) if isinstance(node, ir.Var)))
        if len(rules) * _DEARER <= len(model.rules):
            changing[total, reward] = rules
    return changing
