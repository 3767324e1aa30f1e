"""How long one step takes, in nanoseconds, read off the generated code and the tables, and never off a clock.

The constants were fitted to CPU times on one core of an x86-64 machine with AVX-512.
"""

import math
import re

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.runtime.rules import Tables

_VECTOR_LINE = 0.06  # a line of code that moves several paths at once: 0.04 with AVX-512, and 0.08 with AVX2
_CALL = 14.0  # of exp, log, pow or choose, which take one path at a time
_GENERAL_STEP = 30.0  # a general step that weighs nothing again
_LEVEL = 1.5  # one level of the tree, on the way down or up
_RATE = 5.0  # weighing one rule again, without its operations
_OPERATION = 0.3  # one node of a formula
_TALLY_LINE = 0.1
_DRAW = 70.0

_CALLS = re.compile(r"math\.(?:exp|log|pow)\(|choose\(|real_(?:floordiv|mod)\(")


def vector_work(step: str) -> int:
    return math.ceil(_VECTOR_LINE * step.count("\n") + _CALL * len(_CALLS.findall(step)))


def general_work(model: ir.Model, tables: Tables, tally: str, channels: int, tilted: bool) -> int:
    """Every rule is taken to fire equally often."""
    rules = model.rules
    climb = _LEVEL * math.log2(max(len(rules), 2))
    weighing = np.array([_RATE + _OPERATION * len(list(ir.walk(rule.guard, rule.weight))) for rule in rules])
    by_reader = np.cumsum([0.0, *(channels * (weighing + climb))[tables.readers]])
    by_variable = np.diff(by_reader[tables.reader_starts])
    firing = sum(_DRAW * len(rule.draws) + sum(by_variable[each.first] for each in rule.updates) for rule in rules)
    tallying = _TALLY_LINE * tally.count("\n") + _CALL * len(_CALLS.findall(tally))
    return math.ceil(_GENERAL_STEP + climb + tallying + firing / max(len(rules), 1) + tilted * weighing.sum())
