"""The ways to sort states into bins, from the finest to the coarsest. None can bias a result."""

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.sums import ONE, when
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.solutions import volume
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.context import Context
from cosimla_dsl.runtime.hash_table import multipliers
from cosimla_dsl.structure.rare_events import rare_events

_FEW_STATES = 512  # up to so many get a bin each, even if parts are alike
_ALIKE_RATES = 8.0  # rates are sorted into powers of this. Within a bin, a part may be so much rarer than another
_QUIET_VALUES = 3  # a variable with no more in the typical states may be a switch; one with more is taken to be a count


class Binning(NamedTuple):
    """Two states share a bin if they agree in each feature, and in the sum of the variables with each multiplier."""

    multipliers: Ints  # by variable; 0 if it plays no part
    features: list[ir.Expr]


def binnings(context: Context, measures: Sequence[Measure], visited: Ints) -> Iterator[Binning]:
    """Yield: a bin for each state; one for each count of like parts; and the same without the busy variables."""
    model, until = context.model, context.horizon.until
    speeds = _speeds(model)
    alike = [(variable.name.partition("[")[0], speed) for variable, speed in zip(model.variables, speeds, strict=True)]
    has_like_parts = len(set(alike)) < len(alike)
    if not has_like_parts or volume(context.structure.box) <= _FEW_STATES:
        yield Binning(_multipliers(range(len(alike))), [])
    events = [event for measure in measures for event in rare_events(model, measure, visited)]
    conditions = dict.fromkeys(filter(None, [until, *(event.condition for event in events)]))
    features = [*(when(condition, ONE) for condition in conditions), *(x for event in events for x in event.levels)]
    if has_like_parts:
        yield Binning(_multipliers(alike), features)
    is_quiet = [len(np.unique(values)) <= _QUIET_VALUES for values in visited.T]
    kinds = [(speed, variable.initial) for variable, speed in zip(model.variables, speeds, strict=True)]
    yield Binning(_multipliers(kinds) * np.array(is_quiet, np.int64), features)


def _multipliers(kinds: Sequence[Hashable]) -> Ints:
    """A multiplier for each variable, which is the same for variables of the same kind."""
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
    return np.array(multipliers(len(numbers)), np.int64)[[numbers[kind] for kind in kinds]]


def _speeds(model: ir.Model) -> list[Hashable]:
    """For each variable, the orders of magnitude of the rates of the rules that change it, at the start."""
    orders: list[set[int]] = [set() for _ in model.variables]
    for rule in model.rules:
        with suppress(Fault):
            if 0 < (rate := evaluate(model, rule.weight, model.initial)) < math.inf:
                for variable in (each for update in rule.updates for each in update.written):
                    orders[variable].add(round(math.log(rate, _ALIKE_RATES)))
    return list(map(frozenset, orders))
