"""How long one step takes, in nanoseconds, read off the generated code and the tables, and never off a clock.

The constants were fitted to CPU times on one core of an x86-64 machine. Memory is not counted, so a model of
thousands of rules takes up to twice as long.
"""

import math
import re
from functools import partial

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.formulas import Formulas
from cosimla_dsl.runtime.agenda import CLOCK, Timetable
from cosimla_dsl.runtime.families import FAMILY, FAN
from cosimla_dsl.runtime.rules import FEW_FORMULAS, UPDATE, VARIABLE, Tables

# A line of code that moves several paths at once takes 0.04 with AVX-512, 0.08 with AVX2, and 0.2 where the processor
# splits each AVX2 instruction in two. The price is the geometric mean of the extremes.
_VECTOR_LINE = 0.09
_SWEEP = 1.5  # a vectorised step's random number, and the look at its signal
_CALL = 14.0  # of exp, log, pow or choose, which take one path at a time
_GENERAL_STEP = 20.0  # a general step that changes nothing
_CHANGE = 10.0  # setting one variable
_LEVEL = 1.4  # one level of the tree, on the way down or up
_MEMBER = 10.0  # one level of a family's tree, on the way down
_FORMULA = 3.0  # computing one formula, without its lines
_FORMULA_LINE = 0.17
_LOOPED_TERM = 0.9
_TALLY_LINE = 0.1
_DRAW, _TABLED_DRAW = 70.0, 2.0
_EVENT, _CONSULTING = 70.0, 25.0  # to adjust the clocks, and draw one; and what the general step takes more for that
_COPY, _USUAL_COPIES = 25.0, 16  # to put one clock away and draw it again; and how many a rule has, at most

_CALLS = re.compile(r"math\.(?:exp|log|pow)\(|choose\(|real_(?:floordiv|mod)\(")


def vector_work(step: str) -> int:
    return math.ceil(_SWEEP + _work(step, _VECTOR_LINE) + _TABLED_DRAW * step.count("next_word("))


def general_work(tables: Tables, formulas: Formulas, tally: str, channels: int, tilted: bool) -> int:
    """Every rule is taken to fire equally often."""
    work_of, size = partial(formula_work, formulas), len(tables.families)
    climb = _LEVEL * math.log2(max(size, 2))
    by_variable = _totals(work_of(tables.reader_weights) + climb, channels * tables.reader_starts)
    by_variable += _totals(work_of(tables.refreshers), tables.refresher_starts)
    changed = tables.updates[:-1, UPDATE.variable]
    following = _totals(by_variable[changed], tables.update_starts)
    afresh = restart_work(tables, formulas, channels)
    counts = _totals(tables.variables[changed, VARIABLE.formulas], tables.update_starts)
    weighing = np.where(counts > FEW_FORMULAS + (size + len(tables.stores)) // 2, afresh, following).sum()

    leaves = tables.families[:, FAMILY.leaves]
    picking = sum(_MEMBER * count * math.log(count, FAN) for count in leaves[leaves > 0])
    firing = _CHANGE * len(changed) + _DRAW * len(tables.draws) + work_of(tables.arguments).sum()
    every_step = _GENERAL_STEP + climb + _work(tally, _TALLY_LINE) + tilted * work_of(tables.tilts).sum()
    return math.ceil(every_step + (picking + firing + weighing) / max(size, 1))


def clock_work(table: Timetable, formulas: Formulas, generated: bool) -> tuple[int, float]:
    """What clocks add to a step, and to taking up a path that was put away."""
    asking = float(formula_work(formulas, table.demands.ravel()).sum())
    watching = len(table.watchers) / (len(table.watcher_starts) - 1)
    step = _EVENT + 3 * _LEVEL * math.log2(table.leaves) + (0 if generated else _CONSULTING * max(watching, 1))
    return math.ceil(step), asking + _COPY * float(np.minimum(table.clocks[:, CLOCK.room] + 1, _USUAL_COPIES).sum())


def restart_work(tables: Tables, formulas: Formulas, channels: int) -> float:
    """Of weighing every rule afresh, as the general step must in a state that was set from outside."""
    weights = formula_work(formulas, np.concatenate([tables.pooled.ravel(), tables.stores.ravel()]))
    return float(weights.sum() + _LEVEL * len(tables.families) * channels)


def formula_work(formulas: Formulas, places: Ints) -> Floats:
    by_shape = np.array([_FORMULA + _work("\n".join(shape.lines), _FORMULA_LINE) for shape in formulas.shapes])
    return np.asarray(by_shape[formulas.code[places]] + _LOOPED_TERM * np.array(formulas.looped)[places])


def _work(source: str, per_line: float) -> float:
    return per_line * source.count("\n") + _CALL * len(_CALLS.findall(source))


def _totals(amounts: Floats | Ints, starts: Ints) -> Floats:
    """The sum of each list, for lists that are stored end to end."""
    return np.diff(np.cumsum(np.append(0.0, amounts))[starts])
