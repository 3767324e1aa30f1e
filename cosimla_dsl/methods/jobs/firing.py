"""Fires a rule: makes its draws, moves its jobs, and updates the state.

Most rules only add to variables, and take their amounts from the same outputs as their moves take their counts.
"""

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import add_overflows, bits_of, call, offset
from cosimla_dsl.jit.native import inline
from cosimla_dsl.methods.jobs import timers
from cosimla_dsl.methods.jobs.places import move_jobs
from cosimla_dsl.methods.jobs.records import (
    ADDITION,
    BUNDLE_SIZE,
    Model,
    Path,
    Work,
)
from cosimla_dsl.runtime import rules as markov
from cosimla_dsl.runtime.lanes import (
    DONE,
    FAULT,
    STRIDE,
)
from cosimla_dsl.runtime.rules import BLAME, CHANGE, DRAW, VARIABLE, Rules, Scratch, evaluate


@inline
def _make_draws(rules: Rules, scratch: Scratch, lane: Ints, rule: int) -> bool:
    """Make a rule's draws. Return whether their laws allow them."""
    table, values = rules.table, scratch.values
    for depth in range(table.draw_starts[rule + 1] - table.draw_starts[rule]):
        draw = offset(table.draws, DRAW.length * (table.draw_starts[rule] + depth))
        if not markov.draw_arguments(rules, draw, lane, values):
            return False
        lane[rules.layout.drawn + depth * STRIDE] = call(
            rules.laws.sample, draw[DRAW.law], values, draw[DRAW.arity], lane
        )
        scratch.blame[BLAME.draws_made] = depth + 1
    return True


@inline
def _compute_outputs(model: Model, work: Work, rule: int) -> bool:
    """Put the rule's outputs into `work.outputs`. Return whether all have a value."""
    first = model.table.bundle_starts[rule]
    for k in range(model.table.bundle_starts[rule + 1] - first):
        bundle, outputs = offset(model.table.bundles, first + k), offset(work.outputs, BUNDLE_SIZE * k)
        if not evaluate(model.functions, bundle, 1, work.lanes, outputs):
            return False
    return True


@inline
def _list_amounts(model: Model, work: Work, rule: int, changes: Ints) -> int:
    """List what the rule adds to each variable, unless that is 0. Return how many there are, or -1 for a fault."""
    count = 0
    for number in range(model.table.addition_starts[rule], model.table.addition_starts[rule + 1]):
        addition = offset(model.table.additions, ADDITION.length * number)
        variable, amount = addition[ADDITION.variable], bits_of(work.outputs[addition[ADDITION.slot]])
        if addition[ADDITION.size]:  # these come last, and only they can meet an earlier one
            index = bits_of(work.outputs[addition[ADDITION.slot] + 1])
            if not 1 <= index <= addition[ADDITION.size]:
                return -1
            variable += index - 1
            for earlier in range(count):
                change = offset(changes, CHANGE.length * earlier)
                if change[CHANGE.variable] == variable:
                    if add_overflows(change[CHANGE.value], amount):
                        return -1
                    change[CHANGE.value], amount = change[CHANGE.value] + amount, 0
        change = offset(changes, CHANGE.length * count)
        change[CHANGE.variable], change[CHANGE.value] = variable, amount
        count += amount != 0
    return count


@inline
def _list_changes(rules: Rules, scratch: Scratch, model: Model, work: Work, rule: int) -> int:
    """List the values that the rule's updates would set. Return how many there are, or -1 for a fault."""
    if model.table.addition_starts[rule] == model.table.addition_starts[rule + 1]:
        return markov.find_changes(rules, rule, work.lanes, scratch)
    count = _list_amounts(model, work, rule, scratch.changes)
    for k in range(count):
        change = offset(scratch.changes, CHANGE.length * k)
        old = work.lanes[rules.layout.state + change[CHANGE.variable] * STRIDE]
        if add_overflows(old, change[CHANGE.value]):
            return -1
        change[CHANGE.value] += old
        bounds = offset(rules.table.variables, VARIABLE.length * change[CHANGE.variable])
        if not bounds[VARIABLE.low] <= change[CHANGE.value] <= bounds[VARIABLE.high]:
            return -1
    return count


@inline
def _update(rules: Rules, scratch: Scratch, model: Model, path: Path, lane: Ints, count: int) -> None:
    """Make the listed changes, weigh the rules that read them, and note the timers that do."""
    clocks, read = model.clocks, 0  # `read` counts the changed variables that some weight reads
    for k in range(count):
        change = offset(scratch.changes, CHANGE.length * k)
        variable, value = change[CHANGE.variable], change[CHANGE.value]
        if lane[rules.layout.state + variable * STRIDE] != value:
            lane[rules.layout.state + variable * STRIDE] = value
            scratch.changes[CHANGE.length * read + CHANGE.variable] = variable
            read += rules.table.variables[VARIABLE.length * variable + VARIABLE.formulas] > 0
            for watcher in range(clocks.watcher_starts[variable], clocks.watcher_starts[variable + 1]):
                timers.question(path, model.table.timer_of[clocks.watchers[watcher]])
    if read:
        markov.follow_changes(rules, lane, scratch.trees, scratch, read)


@inline
def fire(
    rules: Rules, scratch: Scratch, model: Model, path: Path, work: Work, rule: int, own: int, sums: Floats
) -> int:
    """Make a rule's draws, moves and updates. Return a signal; after a fault, the state is as it was.

    The two numbers after those of the model's rules only move jobs: in at the start, and out at the end.
    """
    is_rule = rule < rules.size
    if (is_rule and not _make_draws(rules, scratch, work.lanes, rule)) or not _compute_outputs(model, work, rule):
        return FAULT
    changes = _list_changes(rules, scratch, model, work, rule) if is_rule else 0
    signal = FAULT if changes < 0 else move_jobs(model, path, work, rule, own, sums)
    if signal == DONE:
        _update(rules, scratch, model, path, work.lanes, changes)
    return signal
