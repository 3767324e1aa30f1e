"""The step of a model with clocks: the next clock races the rules that have rates, and then the clocks are adjusted.

`codegen.race` prints the race itself. A fault in adjusting the clocks counts only if the path goes on, so it is left in
the lane, whose DUE is then NaN, for the next step to report.
"""

import math

from cosimla_dsl.runtime import rules as markov
from cosimla_dsl.runtime.agenda import (
    CLOCK,
    DIAL,
    HEAD,
    USAGE,
    Clocks,
    Dial,
    add_copy,
    announce,
    catch_up,
    dial_of,
    head_of,
    keep_oldest,
    make_room,
    post,
    use_up,
    wipe,
)
from cosimla_dsl.runtime.intrinsics import bits_of, call, from_bits, leading_zeros, offset, select, truncate
from cosimla_dsl.runtime.lanes import (
    CHANGED,
    CROWDED,
    DONE,
    DUE,
    FAULT,
    FIRED,
    HOLD,
    NEXT,
    NOW,
    RATIO,
    SIGNAL,
    STALE,
    STRIDE,
    TILTED,
    TIMELESS,
    TROUBLE,
    UNSET,
    WAIT,
    WORN,
)
from cosimla_dsl.runtime.laws import time_draw, time_flaw, time_prepare
from cosimla_dsl.runtime.native import Floats, Ints, fields, inline, kernel, subroutine
from cosimla_dsl.runtime.random import next_exponential
from cosimla_dsl.runtime.rules import CHANGE, Code, Rules, Scratch, evaluate

# An agenda that is put away. For each clocked rule there follow its number of copies, and the age and the time left
# of each. All zeros stand for clocks that have yet to be set. `oldest` is the largest age.
RECORD = fields("is_set trouble culprit stalled oldest")
_LONGEST = 1e300  # an infinite time would look like no clock at all
_AS_WRITTEN = -1.0  # in place of an age: the arguments have yet to be checked and prepared


@kernel
def draw_time(law: int, args: Floats, count: int, age: float, lane: Ints) -> int:
    """The bits of a time. It is a kernel of its own so that the laws are compiled once."""
    if age == _AS_WRITTEN:
        if time_flaw(law, args, count):
            return FAULT
        time_prepare(law, args)
        return DONE
    return bits_of(min(time_draw(law, args, count, age, lane), _LONGEST))


@inline
def _give_up(lane: Ints, rule: int, trouble: int) -> None:
    lane[DUE], lane[NEXT], lane[TROUBLE], lane[WORN] = bits_of(math.nan), bits_of(float(rule)), trouble, 1


@inline
def _set_copies(rules: Rules, clocks: Clocks, lane: Ints, dial: Dial, wanted: int, values: Floats) -> int:
    """Until there are so many. Return DONE, or the trouble."""
    law, arity, first = dial.clock[CLOCK.law], dial.clock[CLOCK.arity], dial.clock[CLOCK.argument]
    if wanted > dial.clock[CLOCK.room]:
        return CROWDED
    args = values
    if dial.clock[CLOCK.is_constant]:
        args = offset(clocks.table.constants, first)
    elif not evaluate(rules.formulas, offset(clocks.table.arguments, first), arity, lane, values) or call(
        clocks.draw, law, values, arity, _AS_WRITTEN, lane
    ):
        return FAULT
    make_room(dial, wanted)
    while dial.ints[DIAL.count] < wanted:
        add_copy(dial, 0.0, from_bits(call(clocks.draw, law, args, arity, 0.0, lane)))
    return DONE


@inline
def _adjust(rules: Rules, clocks: Clocks, lane: Ints, number: int, wanted: int, speed: float, values: Floats) -> None:
    """Give a clocked rule so many copies, and this speed. A negative number says that they have no value."""
    head, dial = head_of(clocks, lane), dial_of(clocks, lane, number)
    catch_up(dial, from_bits(lane[NOW]))
    head[HEAD.running] += wanted - dial.ints[DIAL.count]
    clocks.usage[USAGE.length * number + USAGE.thrown] += max(dial.ints[DIAL.count] - wanted, 0)
    keep_oldest(dial, max(wanted, 0))
    trouble, missing = FAULT if wanted < 0 else DONE, wanted - dial.ints[DIAL.count]
    if missing > 0:
        head[HEAD.just_set] += missing
        clocks.usage[USAGE.length * number + USAGE.sets] += missing
        trouble = _set_copies(rules, clocks, lane, dial, wanted, values)
    post(clocks, lane, number, dial, speed)
    if trouble:
        _give_up(lane, dial.clock[CLOCK.rule], trouble)


@subroutine
def _consult(rules: Rules, clocks: Clocks, lane: Ints, number: int, values: Floats) -> None:
    """Adjust a clocked rule to what its formulas ask for."""
    found = evaluate(rules.formulas, offset(clocks.table.demands, 2 * number), 2, lane, values)
    wanted, speed = select(found, bits_of(values[0]), -1), values[1]
    if rules.layout.demands < rules.layout.drawn:  # a generated step tells from these rows what has changed
        lane[rules.layout.demands + 2 * number * STRIDE] = wanted
        lane[rules.layout.demands + (2 * number + 1) * STRIDE] = bits_of(speed)
    _adjust(rules, clocks, lane, number, wanted, speed, values)


@inline
def _open(clocks: Clocks, lane: Ints) -> None:
    """After a step: use up the clock that has fired, if one has."""
    head, fired = head_of(clocks, lane), truncate(from_bits(lane[FIRED]))
    head[HEAD.just_set] = head[HEAD.slack] = 0
    head[HEAD.stalled] = select(from_bits(lane[HOLD]) > 0, 0, head[HEAD.stalled] + 1)
    if fired >= 0:
        number = clocks.table.numbers[fired]
        dial, usage = dial_of(clocks, lane, number), offset(clocks.usage, USAGE.length * number)
        dial.reals[DIAL.since] = from_bits(lane[NOW])
        usage[USAGE.longest] = max(usage[USAGE.longest], use_up(dial))
        usage[USAGE.firings] += 1
        head[HEAD.running] -= 1
        head[HEAD.slack] = bits_of(dial.reals[DIAL.slack])


@inline
def _close(clocks: Clocks, lane: Ints) -> None:
    if not lane[TROUBLE]:
        announce(clocks, lane)
        if head_of(clocks, lane)[HEAD.stalled] > clocks.table.most_stalled:
            _give_up(lane, truncate(from_bits(lane[FIRED])), TIMELESS)


@subroutine
def _set_afresh(rules: Rules, clocks: Clocks, lane: Ints, values: Floats) -> None:
    wipe(clocks, lane)
    lane[UNSET] = lane[TROUBLE] = 0
    for number in range(clocks.table.size):
        _consult(rules, clocks, lane, number, values)
    _close(clocks, lane)


@inline
def _before_the_race(rules: Rules, scratch: Scratch, lanes: Ints, clocks: Clocks, count: int) -> None:
    unset = 0
    for i in range(count):
        unset |= lanes[UNSET + i]
        lanes[WAIT + i] = bits_of(1.0)
    for i in range(count if unset else 0):
        if lanes[UNSET + i]:
            _set_afresh(rules, clocks, offset(lanes, i), scratch.values)
    for i in range(count if clocks.table.has_rates else 0):
        lanes[WAIT + i] = bits_of(next_exponential(offset(lanes, i)))


@kernel
def generated_step(rules: Rules, scratch: Scratch, lanes: Ints, clocks: Clocks, generated: Code, count: int) -> int:
    """For a small model. Its generated step moves the lanes, and says which clocks need adjusting."""
    _before_the_race(rules, scratch, lanes, clocks, count)
    call(generated.address, generated.operands, lanes, count)
    pending = 0  # a bit for each lane that has such clocks
    for i in range(count):
        pending |= int((lanes[CHANGED + i] != 0) & (lanes[SIGNAL + i] == DONE)) << i
    while pending:
        i = 63 - leading_zeros(pending)
        pending ^= 1 << i
        lane = offset(lanes, i)
        _open(clocks, lane)
        changed = lane[CHANGED]
        while changed:
            number = 63 - leading_zeros(changed)
            changed ^= 1 << number
            demands = offset(lane, rules.layout.demands + 2 * number * STRIDE)
            _adjust(rules, clocks, lane, number, demands[0], from_bits(demands[STRIDE]), scratch.values)
        _close(clocks, lane)
    return DONE


@subroutine
def _tilt_the_wait(rules: Rules, lane: Ints, tree: Floats, values: Floats) -> int:
    if not markov.check_tilt(rules, lane, values):
        return FAULT
    if not (lane[TILTED] and tree[1] > 0):
        return DONE
    total = markov.tilted_weights(rules, lane, tree, values)
    lane[WAIT] = bits_of(from_bits(lane[WAIT]) * tree[1] / total)
    return DONE if total < math.inf else FAULT


@subroutine
def _tilted_rule(rules: Rules, lane: Ints, tree: Floats, values: Floats, fired: int) -> int:
    """The likelihood ratio is that of waiting so long, times that of the rule's rate if no clock came first."""
    total = markov.tilted_weights(rules, lane, tree, values)
    factor = math.exp((total - tree[1]) * from_bits(lane[HOLD])) * (tree[1] / total if fired < 0 else 1.0)
    lane[RATIO] = bits_of(from_bits(lane[RATIO]) * factor)
    return fired if fired >= 0 else markov.choose_tilted(rules, lane, tree, values)


@inline
def _fire(rules: Rules, scratch: Scratch, lane: Ints, tree: Floats, clocks: Clocks, chosen: int) -> int:
    fired, table, values = truncate(from_bits(lane[FIRED])), clocks.table, scratch.values
    if fired < 0 and not tree[1] > 0:
        return DONE
    rule = fired if fired >= 0 else chosen
    if lane[TILTED] and tree[1] > 0:
        rule = _tilted_rule(rules, lane, tree, values, fired)
    changes = markov.fire(rules, lane, tree, scratch, rule)
    if changes < 0:
        return -changes
    _open(clocks, lane)
    if fired >= 0:
        _consult(rules, clocks, lane, table.numbers[fired], values)
    for place in range(changes):
        variable = scratch.changes[CHANGE.length * place + CHANGE.variable]
        for watcher in range(table.watcher_starts[variable], table.watcher_starts[variable + 1]):
            if fired < 0 or table.watchers[watcher] != table.numbers[fired]:
                _consult(rules, clocks, lane, table.watchers[watcher], values)
    _close(clocks, lane)
    return DONE


@kernel
def general_step(rules: Rules, scratch: Scratch, lanes: Ints, clocks: Clocks, generated: Code, count: int) -> int:
    """For any model. As in `rules.step`, only what reads a changed variable is computed again."""
    _before_the_race(rules, scratch, lanes, clocks, count)
    size = 2 * rules.leaves
    for i in range(count):
        lane, tree = offset(lanes, i), offset(scratch.trees, i * size)
        lane[SIGNAL] = markov.weigh_all(rules, rules.table.pooled, lane, tree) if lane[STALE] else DONE
        lane[STALE] = lane[SIGNAL] != DONE
        markov.publish(rules, lane, tree)
        if lane[TILTED] and lane[SIGNAL] == DONE:
            lane[SIGNAL] = _tilt_the_wait(rules, lane, tree, scratch.values)
    call(rules.tally.address, rules.tally.operands, lanes, count)
    markov.choose(rules, scratch.trees, lanes, count if clocks.table.has_rates else 0, scratch)
    for i in range(count):
        lane, tree = offset(lanes, i), offset(scratch.trees, i * size)
        if lane[SIGNAL] == DONE:
            lane[SIGNAL] = _fire(rules, scratch, lane, tree, clocks, scratch.nodes[i] - rules.leaves)
            if lane[SIGNAL] != DONE:
                break
    return DONE


@kernel
def suspend(clocks: Clocks, lane: Ints, record: Ints) -> int:
    """Put a lane's clocks away."""
    head, place, oldest = head_of(clocks, lane), RECORD.length, 0.0
    if not (lane[UNSET] or lane[TROUBLE]) and place + clocks.table.size + 2 * head[HEAD.running] > clocks.table.record:
        _give_up(lane, -1, CROWDED)
    record[RECORD.is_set], record[RECORD.stalled] = not lane[UNSET], head[HEAD.stalled]
    record[RECORD.trouble], record[RECORD.culprit] = lane[TROUBLE], lane[NEXT]
    for number in range(0 if lane[UNSET] or lane[TROUBLE] else clocks.table.size):
        dial = dial_of(clocks, lane, number)
        catch_up(dial, from_bits(lane[NOW]))
        record[place] = dial.ints[DIAL.count]
        place += 1
        for slot in range(dial.ints[DIAL.top]):
            end = dial.tree[dial.ints[DIAL.leaves] + slot]
            if end < math.inf:
                age = max(dial.reals[DIAL.virtual] - dial.starts[slot], 0.0)
                record[place], record[place + 1] = bits_of(age), bits_of(max(end - dial.reals[DIAL.virtual], 0.0))
                place, oldest = place + 2, max(oldest, age)
    record[RECORD.oldest] = bits_of(oldest)
    return DONE


@kernel
def resume(rules: Rules, scratch: Scratch, lane: Ints, clocks: Clocks, record: Ints) -> int:
    """Give a lane, which has its state, the clocks of a record.

    Where the law allows, the time that is left is drawn again, given the age. That changes no probability, and lets
    clones of one path part ways within one long time.
    """
    lane[UNSET], lane[TROUBLE] = not record[RECORD.is_set], 0
    if lane[UNSET]:
        return DONE
    if record[RECORD.trouble]:
        _give_up(lane, truncate(from_bits(record[RECORD.culprit])), record[RECORD.trouble])
        return DONE
    wipe(clocks, lane)
    head, place = head_of(clocks, lane), RECORD.length
    for number in range(clocks.table.size):
        dial, count = dial_of(clocks, lane, number), record[place]
        make_room(dial, count)
        for copy in range(place + 1, place + 1 + 2 * count, 2):
            age, left = from_bits(record[copy]), from_bits(record[copy + 1])
            if dial.clock[CLOCK.redraws]:
                args = offset(clocks.table.constants, dial.clock[CLOCK.argument])
                length = call(clocks.draw, dial.clock[CLOCK.law], args, dial.clock[CLOCK.arity], age, lane)
                left = max(from_bits(length) - age, 0.0)
            add_copy(dial, age, left)
        head[HEAD.running] += count
        place += 1 + 2 * count
        _consult(rules, clocks, lane, number, scratch.values)
    head[HEAD.stalled] = record[RECORD.stalled]
    _close(clocks, lane)
    return DONE
