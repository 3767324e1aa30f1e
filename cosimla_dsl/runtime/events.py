"""The step of a model with clocks: the next clock races the rules that have rates, and then the clocks are adjusted.

`codegen.race` prints the race itself. A fault in adjusting the clocks counts only if the path goes on, so it is left in
the lane, whose DUE is then NaN, for the next step to report.
"""

import math

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import bits_of, call, from_bits, leading_zeros, offset, select, truncate, wrapping_add
from cosimla_dsl.jit.native import inline, kernel, subroutine
from cosimla_dsl.runtime import rules as markov
from cosimla_dsl.runtime.agenda import (
    CLOCK,
    HEAD,
    QUEUE,
    USAGE,
    ClockQueue,
    Clocks,
    add_copy,
    announce,
    catch_up,
    clock_of,
    head_of,
    in_lane,
    keep_oldest,
    make_room,
    next_to_end,
    post,
    queue_of,
    renew,
    use_up,
    wipe,
)
from cosimla_dsl.runtime.elementary import log
from cosimla_dsl.runtime.lanes import (
    CHANCE,
    CHANGED,
    CROWDED,
    DONE,
    DUE,
    ELAPSED,
    FAULT,
    FIRED,
    HOLD,
    LANES,
    MID_CYCLE,
    NEXT,
    NOW,
    RATIO,
    SIGNAL,
    STALE,
    STRIDE,
    TILTED,
    TIMELESS,
    TROUBLE,
    UNIFORM,
    UNSET,
    WAIT,
)
from cosimla_dsl.runtime.laws import time_batch, time_draw, time_flaw, time_never_ends, time_prepare
from cosimla_dsl.runtime.random import next_uniform
from cosimla_dsl.runtime.rules import CHANGE, Code, Rules, Scratch, evaluate
from cosimla_dsl.runtime.tilts import check_tilt, choose_tilted, tilted_weights

# In place of an age of 0: check and prepare the arguments first; or draw one time from each lane's generator.
AS_WRITTEN, IN_BULK = -1.0, -2.0


@kernel
def draw_time(law: int, args: Floats, count: int, age: float, lane: Ints, times: Floats) -> int:
    """Draw a clock's length, given that it has lasted to this age, and put it into `times`.

    It is a kernel of its own so that the laws compile only once.
    """
    if age == AS_WRITTEN:
        if time_flaw(law, args, count):
            return FAULT
        if time_never_ends(law, args, count):
            times[0] = math.inf
            return DONE
        time_prepare(law, args)
    if age == IN_BULK:
        time_batch(law, args, count, lane, times)
    else:
        times[0] = time_draw(law, args, count, max(age, 0.0), lane)
    return DONE


@inline
def give_up(lane: Ints, rule: int, trouble: int) -> None:
    """Note in the lane that this rule's clocks could not be set, for the next step to report."""
    lane[DUE], lane[NEXT], lane[TROUBLE], lane[MID_CYCLE] = bits_of(math.nan), bits_of(float(rule)), trouble, 1


@inline
def _note_firing(clocks: Clocks, i: int, number: int, queue: ClockQueue, length: float) -> None:
    usage = offset(clocks.usage, USAGE.length * number)
    head_of(clocks, i)[HEAD.slack] = queue.ints[QUEUE.slack]
    usage[USAGE.firings] += 1
    usage[USAGE.longest] = max(usage[USAGE.longest], bits_of(length))


@inline
def _use_up(clocks: Clocks, lanes: Ints, i: int, number: int, queue: ClockQueue) -> None:
    """Remove the copy that has just fired, and count its firing."""
    head_of(clocks, i)[HEAD.running] -= 1
    _note_firing(clocks, i, number, queue, use_up(queue, from_bits(lanes[NOW + i])))


@inline
def _renew(rules: Rules, clocks: Clocks, lanes: Ints, i: int, number: int, queue: ClockQueue, args: Floats) -> None:
    """Replace the copy that has just fired by a fresh one. This commonest event then takes a third of the time."""
    left = clocks.stocked[number] or _restock(rules, clocks, lanes, i, number, args)
    clocks.stocked[number] = left - 1
    head_of(clocks, i)[HEAD.just_set] += 1
    clocks.usage[USAGE.length * number + USAGE.sets] += 1
    length = renew(queue, from_bits(lanes[NOW + i]), clocks.stocks[LANES * number + left - 1])
    _note_firing(clocks, i, number, queue, length)


@inline
def _trim(clocks: Clocks, lanes: Ints, i: int, number: int, queue: ClockQueue, wanted: int) -> bool:
    """Keep at most `wanted` copies, and return whether more are needed. A negative number is a fault."""
    missing, head = wanted - queue.ints[QUEUE.count], head_of(clocks, i)
    catch_up(queue, from_bits(lanes[NOW + i]))
    head[HEAD.running] += missing
    head[HEAD.just_set] += max(missing, 0)
    clocks.usage[USAGE.length * number + USAGE.sets] += max(missing, 0)
    if missing < 0:
        clocks.usage[USAGE.length * number + USAGE.thrown] -= missing
        keep_oldest(queue, max(wanted, 0))
        if wanted < 0:
            give_up(offset(lanes, i), clock_of(clocks, number)[CLOCK.rule], FAULT)
    return missing > 0


@subroutine
def _restock(rules: Rules, clocks: Clocks, lanes: Ints, i: int, number: int, args: Floats) -> int:
    """Draw many times, if the law is constant; else one, for lane i. Return how many, or 0 after a fault."""
    lane, clock, stock = offset(lanes, i), clock_of(clocks, number), offset(clocks.stocks, LANES * number)
    law, arity, first = clock[CLOCK.law], clock[CLOCK.arity], clock[CLOCK.argument]
    if clock[CLOCK.is_constant]:
        call(clocks.draw, law, offset(clocks.table.constants, first), arity, IN_BULK, lanes, stock)
        return LANES
    found = evaluate(rules.formulas, offset(clocks.table.arguments, first), arity, lane, args)
    return int(found and call(clocks.draw, law, args, arity, AS_WRITTEN, lane, stock) == DONE)


@inline
def _fill(
    rules: Rules, clocks: Clocks, lanes: Ints, i: int, number: int, queue: ClockQueue, wanted: int, args: Floats
) -> None:
    """Set fresh copies until there are `wanted`. `args` is room for the law's arguments."""
    clock = clock_of(clocks, number)
    if wanted > clock[CLOCK.room]:
        return give_up(offset(lanes, i), clock[CLOCK.rule], CROWDED)
    missing = wanted - queue.ints[QUEUE.count]
    make_room(queue, wanted, clock)
    for _ in range(missing):
        left = clocks.stocked[number] or _restock(rules, clocks, lanes, i, number, args)
        if not left:
            return give_up(offset(lanes, i), clock[CLOCK.rule], FAULT)
        clocks.stocked[number] = left - 1
        add_copy(queue, 0.0, clocks.stocks[LANES * number + left - 1])


@subroutine
def _consult(rules: Rules, clocks: Clocks, lanes: Ints, i: int, number: int, values: Floats) -> None:
    """Give a clocked rule the copies and the speed that its formulas ask for."""
    lane = offset(lanes, i)
    found = evaluate(rules.formulas, offset(clocks.table.demands, 2 * number), 2, lane, values)
    wanted, speed, queue = select(found, bits_of(values[0]), -1), values[1], queue_of(clocks, i, number)
    if rules.layout.demands < rules.layout.drawn:  # a generated step tells from these rows what has changed
        lane[rules.layout.demands + 2 * number * STRIDE] = wanted
        lane[rules.layout.demands + (2 * number + 1) * STRIDE] = bits_of(speed)
    if _trim(clocks, lanes, i, number, queue, wanted):
        _fill(rules, clocks, lanes, i, number, queue, wanted, values)
    post(clocks, lanes, i, number, queue, speed)


@inline
def _close(clocks: Clocks, lanes: Ints, i: int) -> None:
    """End a step whose clocks are adjusted: find the clock that ends next, and tell the lane."""
    number = next_to_end(clocks, i)
    _close_with(clocks, lanes, i, queue_of(clocks, i, number), float(clock_of(clocks, number)[CLOCK.rule]))


@inline
def _close_with(clocks: Clocks, lanes: Ints, i: int, queue: ClockQueue, rule: float) -> None:
    """End a step, given the queue and the rule whose clock ends next. Give up if time has stopped passing."""
    head, lane = head_of(clocks, i), offset(lanes, i)
    head[HEAD.stalled] = stalled = select(lane[HOLD] > 0, 0, head[HEAD.stalled] + 1)
    if not lane[TROUBLE]:
        announce(clocks, lanes, i, queue, rule)
        if stalled > clocks.table.most_stalled:
            give_up(lane, truncate(from_bits(lane[FIRED])), TIMELESS)
    head[HEAD.just_set] = head[HEAD.slack] = 0


@subroutine
def consult_all(rules: Rules, clocks: Clocks, lanes: Ints, i: int, values: Floats) -> None:
    """Adjust all of lane i's clocks to its state."""
    lane = offset(lanes, i)
    lane[UNSET] = lane[TROUBLE] = lane[HOLD] = 0
    head_of(clocks, i)[HEAD.stalled] -= 1  # this is no step
    for number in range(clocks.table.size):
        _consult(rules, clocks, lanes, i, number, values)
    _close(clocks, lanes, i)


@inline
def _before_the_race(rules: Rules, scratch: Scratch, lanes: Ints, clocks: Clocks, count: int) -> None:
    """Set the clocks of the lanes that have none yet, and draw each lane's exponential wait."""
    unset = 0
    for i in range(count):
        unset |= lanes[UNSET + i]
    for i in range(count if unset else 0):
        if lanes[UNSET + i]:
            lanes[ELAPSED + i] = 0
            wipe(clocks, lanes, i)
            consult_all(rules, clocks, lanes, i, scratch.values)
    for i in range(count):
        # With one rule to choose from, the number that would choose is free.
        uniform = next_uniform(offset(lanes, i)) if clocks.table.rated > 1 else from_bits(lanes[UNIFORM + i])
        lanes[WAIT + i] = bits_of(-log(uniform) if clocks.table.rated else 1.0)
    for i in range(count if clocks.table.is_smooth else 0):
        lanes[CHANCE + i] = bits_of(next_uniform(offset(lanes, i)))


@inline
def _first_and_rest(bits: int) -> tuple[int, int]:
    """The place of the lowest bit that is set, and the word without that bit."""
    rest = bits & wrapping_add(bits, -1)
    return 63 - leading_zeros(bits ^ rest), rest


@kernel
def generated_step(rules: Rules, scratch: Scratch, lanes: Ints, clocks: Clocks, generated: Code, count: int) -> int:
    """Make one step of a small model. Its vectorised step moves the lanes, and says which clocks need adjusting.

    Each stage of adjusting is a loop of its own over the lanes that need it, which are the bits of a word. So no branch
    depends on what a lane has drawn, and the processor overlaps the lanes.
    """
    _before_the_race(rules, scratch, lanes, clocks, count)
    call(generated.address, generated.operands, lanes, count)
    moved = touched = 0
    for i in range(count):
        moved |= int(lanes[SIGNAL + i] == DONE) << i
    for number in range(clocks.table.size):
        clock, first = clock_of(clocks, number), queue_of(clocks, 0, number)
        copies, rule = offset(lanes, rules.layout.demands + 2 * number * STRIDE), bits_of(float(clock[CLOCK.rule]))
        changed = fired = short = 0
        for i in range(count):
            changed |= (lanes[CHANGED + i] >> number & 1) << i
            fired |= int(lanes[FIRED + i] == rule) << i
        renewed = fired & ~changed & moved if clock[CLOCK.in_place] else 0
        changed = (changed | fired) & moved
        fired, pending, touched = fired & changed & ~renewed, changed & ~renewed, touched | changed
        while renewed:
            i, renewed = _first_and_rest(renewed)
            _renew(rules, clocks, lanes, i, number, in_lane(clocks, first, i), scratch.values)
        while fired:
            i, fired = _first_and_rest(fired)
            _use_up(clocks, lanes, i, number, in_lane(clocks, first, i))
        while pending:
            i, pending = _first_and_rest(pending)
            short |= int(_trim(clocks, lanes, i, number, in_lane(clocks, first, i), copies[i])) << i
        while short:
            i, short = _first_and_rest(short)
            _fill(rules, clocks, lanes, i, number, in_lane(clocks, first, i), copies[i], scratch.values)
        while changed:
            i, changed = _first_and_rest(changed)
            post(clocks, lanes, i, number, in_lane(clocks, first, i), from_bits(copies[STRIDE + i]))
            if clocks.table.size == 1:  # no other can be next
                _close_with(clocks, lanes, i, in_lane(clocks, first, i), from_bits(rule))
    while touched and clocks.table.size > 1:
        i, touched = _first_and_rest(touched)
        _close(clocks, lanes, i)
    return DONE


@subroutine
def _tilt_the_wait(rules: Rules, lane: Ints, tree: Floats, values: Floats) -> int:
    """Rescale the lane's wait, so that it is exponential at the total tilted rate. Return a signal."""
    if not check_tilt(rules, lane, values):
        return FAULT
    if not (lane[TILTED] and tree[1] > 0):
        return DONE
    total = tilted_weights(rules, lane, tree, values)
    lane[WAIT] = bits_of(from_bits(lane[WAIT]) * tree[1] / total)
    return DONE if total < math.inf else FAULT


@subroutine
def _tilted_rule(rules: Rules, lane: Ints, tree: Floats, values: Floats, fired: int) -> int:
    """Update the likelihood ratio of a tilted step, and return the rule that fires.

    The ratio is that of waiting this long, times that of the rule's rate if no clock came first.
    """
    total = tilted_weights(rules, lane, tree, values)
    factor = math.exp((total - tree[1]) * from_bits(lane[HOLD])) * (tree[1] / total if fired < 0 else 1.0)
    lane[RATIO] = bits_of(from_bits(lane[RATIO]) * factor)
    return fired if fired >= 0 else choose_tilted(rules, lane, tree, values)


@inline
def _fire(rules: Rules, scratch: Scratch, lanes: Ints, i: int, tree: Floats, clocks: Clocks) -> int:
    """Fire the winner of lane i's race, and adjust the clocks that read what it changes. Return a signal."""
    lane = offset(lanes, i)
    fired, table, values = truncate(from_bits(lane[FIRED])), clocks.table, scratch.values
    if fired < 0 and not tree[1] > 0:
        return DONE
    rule = fired if fired >= 0 else scratch.nodes[i] - rules.leaves
    if lane[TILTED] and tree[1] > 0:
        rule = _tilted_rule(rules, lane, tree, values, fired)
    if table.acceptances[rule] >= 0:
        if not evaluate(rules.formulas, offset(table.acceptances, rule), 1, lane, values):
            return FAULT
        if values[0] == 0:
            markov.add_rule_scores(rules, lane, tree, rule)
            _close(clocks, lanes, i)
            return DONE
    changes = markov.fire(rules, lane, tree, scratch, rule)
    if changes < 0:
        return -changes
    markov.follow_changes(rules, lane, tree, scratch, changes)
    if fired >= 0:
        _use_up(clocks, lanes, i, table.numbers[fired], queue_of(clocks, i, table.numbers[fired]))
        _consult(rules, clocks, lanes, i, table.numbers[fired], values)
    for place in range(changes):
        variable = scratch.changes[CHANGE.length * place + CHANGE.variable]
        for watcher in range(table.watcher_starts[variable], table.watcher_starts[variable + 1]):
            if fired < 0 or table.watchers[watcher] != table.numbers[fired]:
                _consult(rules, clocks, lanes, i, table.watchers[watcher], values)
    _close(clocks, lanes, i)
    return DONE


@kernel
def general_step(rules: Rules, scratch: Scratch, lanes: Ints, clocks: Clocks, generated: Code, count: int) -> int:
    """Make one step of any model with clocks. Only what reads a changed variable is computed again."""
    _before_the_race(rules, scratch, lanes, clocks, count)
    size = rules.tree_size
    for i in range(count):
        lane, tree = offset(lanes, i), offset(scratch.trees, i * size)
        lane[SIGNAL] = markov.weigh_all(rules, rules.table.pooled, lane, tree) if lane[STALE] else DONE
        lane[STALE] = lane[SIGNAL] != DONE
        markov.publish(rules, lane, tree)
        if lane[TILTED] and lane[SIGNAL] == DONE:
            lane[SIGNAL] = _tilt_the_wait(rules, lane, tree, scratch.values)
    call(rules.tally.address, rules.tally.operands, lanes, count)
    markov.choose(rules, scratch.trees, lanes, count if clocks.table.rated else 0, scratch)
    for i in range(count):
        lane, tree = offset(lanes, i), offset(scratch.trees, i * size)
        if lane[SIGNAL] == DONE:
            lane[SIGNAL] = _fire(rules, scratch, lanes, i, tree, clocks)
            if lane[SIGNAL] != DONE:
                break
    return DONE
