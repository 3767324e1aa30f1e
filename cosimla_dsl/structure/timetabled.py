"""The ranges of the variables that follow a fixed timetable, and so take the same values on every path.

The rules alone read a fixed time as a rate, and let such a variable go anywhere. But if arrivals and services take the
same fixed time, the queue never grows. One path shows all that these variables do, once they have begun to repeat.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.ir.clocks import constant_values
from cosimla_dsl.ir.laws.times import Fixed
from cosimla_dsl.runtime.agenda import TIE, USAGE
from cosimla_dsl.simulation.walks import Walk, run_walk
from cosimla_dsl.simulation.workspace import KernelFault

_RECORDED_NUMBERS = 1 << 16  # steps times variables of the path: a few milliseconds
_LEAST_PERIODS = 8  # that the path must last, so that every phase between the clocks comes several times in each half
_LARGEST_DENOMINATOR = 1000  # of the ratio of two times; with a larger one, the path could not last a period anyway


def timetabled_ranges(program: Program, model: ir.Model, stream: tuple[int, ...]) -> dict[int, tuple[int, int]]:
    """Return the least and the largest value of each such variable, by its number; or none, if they do not repeat."""
    if not model.has_clocks or model.other_starts or not (variables := _timetabled_variables(model)):
        return {}
    initial = np.array([model.initial], np.int64)
    try:
        path = run_walk(program, Walk(stream, initial, 1, 2 * (_RECORDED_NUMBERS // (2 * program.width) + 1)))
    except KernelFault:
        return {}
    clocked = [rule for rule in model.rules if rule.clock]
    used = [rule for rule, usage in zip(clocked, path.usage, strict=True) if usage[USAGE.sets]]
    times = [_fixed_time(rule) or 0.0 for rule in used if _written(rule) & variables]
    columns = sorted(variables)
    early, late = (set(map(tuple, half.tolist())) for half in np.split(path.states[:, 0, columns], 2))
    if not (late <= early and path.sums[:, 0, TIME_COLUMN].sum() >= _LEAST_PERIODS * _common_period(times)):
        return {}
    seen = np.array([initial[0, columns], *early])
    return {place: (int(values.min()), int(values.max())) for place, values in zip(columns, seen.T, strict=True)}


def _timetabled_variables(model: ir.Model) -> set[int]:
    """The largest set of variables that only rules with fixed times change, and only by reading that set."""
    variables = set(range(len(model.variables)))
    for rule in model.rules:
        if _fixed_time(rule) is None:
            variables -= _written(rule)
    needs = [
        (set(update.written), _read([rule.guard, rule.clock.copies, update.value, *filter(None, [update.index])]))
        for rule in model.rules
        if rule.clock and _written(rule) & variables
        for update in rule.updates
    ]
    while tainted := [written for written, read in needs if written & variables and not read <= variables]:
        variables.difference_update(*tainted)
    return variables


def _fixed_time(rule: ir.Rule) -> float | None:
    """How long the rule's clock takes, if that is always the same."""
    clock = rule.clock
    if not (clock and clock.law is Fixed and (values := constant_values([*clock.args, clock.speed]))):
        return None
    time, speed = values
    return time / speed if speed > 0 else None


def _written(rule: ir.Rule) -> set[int]:
    return {place for update in rule.updates for place in update.written}


def _read(roots: Sequence[ir.Expr]) -> set[int]:
    """The numbers of the variables that the expressions read. A draw counts as the number −1, which no variable has."""
    leaves = (node for node in ir.walk(*roots) if isinstance(node, ir.Var | ir.Drawn))
    return {node.index if isinstance(node, ir.Var) else -1 for node in leaves}


def _common_period(times: Sequence[float]) -> float:
    """The least common multiple of the positive times; or infinity, if their phases drift apart for ever."""
    positive = [time for time in times if time > 0]
    longest, multiple = max(positive, default=0.0), 1
    for time in positive:
        ratio = Fraction(longest / time).limit_denominator(_LARGEST_DENOMINATOR)
        if not math.isclose(ratio, longest / time, rel_tol=TIE):
            return math.inf
        multiple = math.lcm(multiple, ratio.denominator)
    return longest * multiple
