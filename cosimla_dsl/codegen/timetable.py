"""Lays a model's clocks out as the tables that the event loop walks. `runtime.agenda` names their fields."""

from itertools import chain

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.codegen.formulas import Formulas
from cosimla_dsl.codegen.rule_tables import list_starts, readers_of
from cosimla_dsl.codegen.sums import when
from cosimla_dsl.ir.clocks import constant_values, copies_wanted, is_running, keeps_its_copies
from cosimla_dsl.ir.graph import call
from cosimla_dsl.ir.intervals import Intervals, domain
from cosimla_dsl.ir.laws import TIME_LAWS
from cosimla_dsl.runtime.agenda import CLOCK, COPY, HEAD, QUEUE, Timetable
from cosimla_dsl.runtime.suspension import RECORD

# The copies that a rule has room for, if nothing bounds them. A run that needs more starts again with more.
FIRST_ROOM, MOST_ROOM = 1 << 8, 1 << 18
MOST_STALLED = 1 << 17  # events at one instant, besides one for each clock that was set; they take milliseconds
_FEWEST_LEAVES = 16  # of a rule with several copies; with fewer, it would be repacked at almost every event


def demands_of(rule: ir.Rule) -> tuple[ir.Expr, ir.Expr]:
    """The expressions for how many copies of its clock a rule wants, and for their speed."""
    clock = rule.clock
    assert clock
    speed = clock.speed if isinstance(clock.speed, ir.Const) else when(is_running(rule.guard, clock), clock.speed)
    return copies_wanted(rule.guard, clock), speed


def timetable_of(model: ir.Model, formulas: Formulas, room: int, is_small: bool, is_smooth: bool) -> Timetable:
    """Add the clocks' formulas to `formulas`, and return their tables.

    `room` is the most copies of a clock that nothing else bounds. `is_small` says that the model has a vectorised step,
    and `is_smooth` that its rates or its rewards change between the steps of time.
    """
    clocked = [(number, rule, rule.clock) for number, rule in enumerate(model.rules) if rule.clock]
    domains = list(map(domain, model.variables))
    intervals = Intervals(domains.__getitem__)
    leaves = power_of_two(len(clocked))
    place, rows, arguments, constants = HEAD.length + 2 * leaves, [], list[int](), list[float]()
    for number, rule, clock in clocked:
        most = int(max(min(intervals.of(copies_wanted(rule.guard, clock))[1], room), 1))
        if values := constant_values(clock.args):
            clock.law.prepare(values)
            first, constants = len(constants), constants + values
        else:
            first, arguments = len(arguments), arguments + list(map(formulas.add, clock.args))
        law, redraws = list(TIME_LAWS.values()).index(clock.law), bool(values) and not clock.law.has_atoms
        # Only a vectorised step renews a copy in place, and proving that it may do so visits every rule.
        in_place = is_small and bool(values) and (most == 1 or keeps_its_copies(model, number, domains))
        own_leaves = max(power_of_two(most * (3 if in_place else 4) // 2), _FEWEST_LEAVES) if most > 1 else 1
        rows.append((number, law, len(clock.args), first, bool(values), redraws, in_place, most, own_leaves, place))
        place += QUEUE.length + (2 + COPY.length) * own_leaves
    clocks = np.array(rows, np.int64).reshape(-1, CLOCK.length)
    # Where many rules have no bound, they are seldom all at their fullest.
    together = min(int(clocks[:, CLOCK.room].sum()), 2 * (len(clocked) + room))
    numbers = np.full(len(model.rules), -1, np.int64)
    numbers[clocks[:, CLOCK.rule]] = np.arange(len(clocked))
    demands = [demands_of(rule) for _, rule, _ in clocked]
    watchers = readers_of(model, [call(ir.Op.ADD, *pair) for pair in demands])
    acceptances = [formulas.add(rule.thinning.accepted) if rule.thinning else -1 for rule in model.rules]
    return Timetable(
        size=len(clocked),
        leaves=leaves,
        length=place if clocked else 0,
        record=RECORD.length + len(clocked) + 2 * together if clocked else 0,
        rated=len(model.rules) - len(clocked),
        most_stalled=MOST_STALLED + together,
        is_smooth=is_smooth,
        acceptances=np.array(acceptances, np.int64),
        clocks=clocks,
        numbers=numbers,
        demands=np.array(
            [(formulas.add(copies, whole=True), formulas.add(speed)) for copies, speed in demands], np.int64
        ),
        arguments=np.array(arguments, np.int64),
        constants=np.array(constants, float),
        watcher_starts=list_starts(watchers),
        watchers=np.array(list(chain(*watchers)), np.int64),
    )


def power_of_two(least: int) -> int:
    """The smallest power of two that is at least this."""
    return 1 << max(least - 1, 0).bit_length()
