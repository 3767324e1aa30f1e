"""Puts a path's clocks away in a record, and takes them up again, so that the path can go on in any lane."""

from cosimla_dsl.arrays import Ints
from cosimla_dsl.jit.intrinsics import bits_of, call, from_bits, offset, truncate
from cosimla_dsl.jit.native import fields, kernel
from cosimla_dsl.runtime.agenda import (
    CLOCK,
    COPY,
    DIAL,
    HEAD,
    NEVER,
    Clocks,
    add_copy,
    catch_up,
    clock_of,
    dial_of,
    head_of,
    make_room,
    wipe,
)
from cosimla_dsl.runtime.events import consult_all, give_up
from cosimla_dsl.runtime.lanes import (
    CROWDED,
    DONE,
    NEXT,
    NOW,
    TROUBLE,
    UNSET,
)
from cosimla_dsl.runtime.rules import Rules, Scratch

# An agenda that is put away. For each clocked rule there follow its number of copies, and the age and the time left
# of each. All zeros stand for clocks that have yet to be set. `oldest` is the largest age.
RECORD = fields("is_set trouble culprit stalled oldest")


@kernel
def suspend(lanes: Ints, i: int, clocks: Clocks, record: Ints) -> int:
    """Put the clocks of lane i away."""
    lane = offset(lanes, i)
    head, place, oldest = head_of(clocks, i), RECORD.length, 0.0
    if not (lane[UNSET] or lane[TROUBLE]) and place + clocks.table.size + 2 * head[HEAD.running] > clocks.table.record:
        give_up(lane, -1, CROWDED)
    record[RECORD.is_set], record[RECORD.stalled] = not lane[UNSET], head[HEAD.stalled]
    record[RECORD.trouble], record[RECORD.culprit] = lane[TROUBLE], lane[NEXT]
    for number in range(0 if lane[UNSET] or lane[TROUBLE] else clocks.table.size):
        dial = dial_of(clocks, i, number)
        catch_up(dial, from_bits(lane[NOW]))
        record[place] = dial.ints[DIAL.count]
        place += 1
        for slot in range(dial.ints[DIAL.top]):
            if dial.tree[dial.ints[DIAL.leaves] + slot] < NEVER:
                copy, virtual = offset(dial.copies, COPY.length * slot), dial.reals[DIAL.virtual]
                age, left = max(virtual - copy[COPY.start], 0.0), max(copy[COPY.end] - virtual, 0.0)
                record[place], record[place + 1] = bits_of(age), bits_of(left)
                place, oldest = place + 2, max(oldest, age)
    record[RECORD.oldest] = bits_of(oldest)
    return DONE


@kernel
def resume(rules: Rules, scratch: Scratch, lanes: Ints, i: int, clocks: Clocks, record: Ints) -> int:
    """Give lane i, which has its state, the clocks of a record.

    Where the law allows, the time that is left is drawn again, given the age. That changes no probability, and lets
    clones of one path part ways within one long time.
    """
    lane = offset(lanes, i)
    lane[UNSET], lane[TROUBLE] = not record[RECORD.is_set], 0
    if lane[UNSET]:
        return DONE
    if record[RECORD.trouble]:
        give_up(lane, truncate(from_bits(record[RECORD.culprit])), record[RECORD.trouble])
        return DONE
    wipe(clocks, lanes, i)
    head, place = head_of(clocks, i), RECORD.length
    for number in range(clocks.table.size):
        clock, dial, count = clock_of(clocks, number), dial_of(clocks, i, number), record[place]
        make_room(dial, count, clock)
        for copy in range(place + 1, place + 1 + 2 * count, 2):
            age, left = from_bits(record[copy]), from_bits(record[copy + 1])
            if clock[CLOCK.redraws]:
                args = offset(clocks.table.constants, clock[CLOCK.argument])
                call(clocks.draw, clock[CLOCK.law], args, clock[CLOCK.arity], age, lane, scratch.values)
                left = max(scratch.values[0] - age, 0.0)
            add_copy(dial, age, left)
        head[HEAD.running] += count
        place += 1 + 2 * count
    head[HEAD.stalled] = record[RECORD.stalled]
    consult_all(rules, clocks, lanes, i, scratch.values)
    return DONE
