"""Suspends a path's clocks in a record, and resumes them, so that the path can go on in any lane."""

import math

from cosimla_dsl.arrays import Ints
from cosimla_dsl.jit.intrinsics import bits_of, call, from_bits, offset, truncate
from cosimla_dsl.jit.native import fields, kernel
from cosimla_dsl.runtime.agenda import (
    CLOCK,
    COPY,
    HEAD,
    NEVER,
    QUEUE,
    Clocks,
    add_copy,
    catch_up,
    clock_of,
    ever_ends,
    head_of,
    make_room,
    queue_of,
    wipe,
)
from cosimla_dsl.runtime.events import consult_all, give_up
from cosimla_dsl.runtime.lanes import CROWDED, DONE, ELAPSED, NEXT, NOW, TROUBLE, UNSET
from cosimla_dsl.runtime.rules import Rules, Scratch

# A suspended agenda. For each clocked rule there follow its number of copies, and the age and the time left
# of each. All zeros stand for clocks that have yet to be set. `oldest` is the largest age.
RECORD = fields("is_set trouble culprit stalled oldest elapsed")


@kernel
def suspend(lanes: Ints, i: int, clocks: Clocks, record: Ints) -> int:
    """Store the clocks of lane i in a record."""
    lane = offset(lanes, i)
    head, place, oldest = head_of(clocks, i), RECORD.length, 0.0
    if not (lane[UNSET] or lane[TROUBLE]) and place + clocks.table.size + 2 * head[HEAD.running] > clocks.table.record:
        give_up(lane, -1, CROWDED)
    record[RECORD.is_set], record[RECORD.stalled] = not lane[UNSET], head[HEAD.stalled]
    record[RECORD.trouble], record[RECORD.culprit] = lane[TROUBLE], lane[NEXT]
    for number in range(0 if lane[UNSET] or lane[TROUBLE] else clocks.table.size):
        queue = queue_of(clocks, i, number)
        catch_up(queue, from_bits(lane[NOW]))
        record[place] = queue.ints[QUEUE.count]
        place += 1
        for slot in range(queue.ints[QUEUE.top]):
            if queue.tree[queue.ints[QUEUE.leaves] + slot] < NEVER:
                copy, virtual = offset(queue.copies, COPY.length * slot), queue.reals[QUEUE.virtual]
                age, left = max(virtual - copy[COPY.start], 0.0), max(copy[COPY.end] - virtual, 0.0)
                record[place], record[place + 1] = bits_of(age), bits_of(left if ever_ends(copy) else math.inf)
                place, oldest = place + 2, max(oldest, age)
    record[RECORD.oldest], record[RECORD.elapsed] = bits_of(oldest), lane[ELAPSED]
    return DONE


@kernel
def resume(rules: Rules, scratch: Scratch, lanes: Ints, i: int, clocks: Clocks, record: Ints) -> int:
    """Give lane i, which has its state, the clocks of a record.

    Where the law allows, the time that is left is drawn again, given the age. That changes no probability, and lets
    clones of one path differ even while one long clock runs.
    """
    lane = offset(lanes, i)
    lane[UNSET], lane[TROUBLE], lane[ELAPSED] = not record[RECORD.is_set], 0, record[RECORD.elapsed]
    if lane[UNSET]:
        return DONE
    if record[RECORD.trouble]:
        give_up(lane, truncate(from_bits(record[RECORD.culprit])), record[RECORD.trouble])
        return DONE
    wipe(clocks, lanes, i)
    head, place = head_of(clocks, i), RECORD.length
    for number in range(clocks.table.size):
        clock, queue, count = clock_of(clocks, number), queue_of(clocks, i, number), record[place]
        make_room(queue, count, clock)
        for copy in range(place + 1, place + 1 + 2 * count, 2):
            age, left = from_bits(record[copy]), from_bits(record[copy + 1])
            if clock[CLOCK.redraws]:
                args = offset(clocks.table.constants, clock[CLOCK.argument])
                call(clocks.draw, clock[CLOCK.law], args, clock[CLOCK.arity], age, lane, scratch.values)
                left = max(scratch.values[0] - age, 0.0)
            add_copy(queue, age, left)
        head[HEAD.running] += count
        place += 1 + 2 * count
    head[HEAD.stalled] = record[RECORD.stalled]
    consult_all(rules, clocks, lanes, i, scratch.values)
    return DONE
