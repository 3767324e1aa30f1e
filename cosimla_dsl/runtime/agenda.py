"""The clocks of one path, kept so that an event costs the logarithm of their number.

Each clocked rule has a *dial*, which runs on the rule's own time: a change of speed then moves none of its copies.
The copies stand in the order in which they were set, at the leaves of a tree of minima. So the newest and the first
to end are both at hand, and no update has a branch. A second such tree holds the dials, in the path's time.

A tree holds *keys*: the bits of a time, which order as the times do, with the number of the leaf in place of the last.
"""

import math
from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import bits_of, from_bits, offset, select
from cosimla_dsl.jit.native import fields, inline, subroutine
from cosimla_dsl.runtime.lanes import DUE, NEXT, NOW, WORN

# A clocked rule. Its law's arguments start at `argument` among the formulas; or if it `is_constant`, among the
# constants. If `in_place`, the order of its copies does not matter, so a new one may take the leaf of the last to end.
# `room` is its most copies, `leaves` its most leaves, and `place` where its dial starts in an agenda.
CLOCK = fields("rule law arity argument is_constant redraws in_place room leaves place")
# An agenda starts with this, and then has the tree of the dials. `stalled` counts the last events that took no time.
HEAD = fields("running just_set stalled until_rebase slack")
# A dial is followed by its tree, and then by a COPY for each leaf. Leaves from `top` on are unused. Its own time was
# `virtual` at the path's time `since`. Its first copy ends at `due`, give or take `slack`.
DIAL = fields("count top leaves speed virtual since due slack")
COPY = fields("start end")
USAGE = fields("sets firings thrown longest")  # of a clocked rule, over all lanes; the last is the bits of a time

TIE = 1e-12  # of a clock's length: ends that are so near are one instant
NEVER = 0x7FF << 52  # the key of an empty leaf: the bits of infinity
_ROUNDING = 2.0**-50  # of the time at which it ends
_LONGEST = 1e300  # an infinite time would look like no clock at all
_FEWEST_LEAVES = 32  # with so many, repacking is rare, and trees are as deep in every lane, which the processor likes
_REBASING = 256  # events, at least, between two fresh starts of the path's time: they keep its rounding small
_REBASING_PER_COPY = 32  # more events, so that what it costs is spread thin
_RESOLVED = 2.0**-30  # of the path's time; a shorter wait gets a fresh start at once, so that it keeps its digits


class Timetable(NamedTuple):
    """A model's clocks, as kernels see them."""

    size: int  # the number of clocked rules
    leaves: int  # the same, rounded up to a power of two
    length: int  # of an agenda
    record: int  # the length of one that is put away; 0 if the model has no clocks
    rated: int  # the number of other rules
    most_stalled: int  # events at one instant; after more, time is taken to have stopped
    clocks: Ints  # rows of CLOCK
    numbers: Ints  # by rule: its row there, or -1
    demands: Ints  # by clocked rule: the formulas of its copies and its speed
    arguments: Ints
    constants: Floats
    watcher_starts: Ints  # by variable
    watchers: Ints  # the clocked rules whose demands read it


class Clocks(NamedTuple):
    """A timetable, the agendas of one thread's lanes, and the addresses of the kernels in `events`."""

    table: Timetable
    ints: Ints
    reals: Floats  # the same memory
    usage: Ints  # rows of USAGE
    stocks: Floats  # for each clocked rule, up to LANES times that were drawn ahead
    stocked: Ints  # how many of those are left
    step: int
    draw: int
    suspend: int
    resume: int


class Dial(NamedTuple):
    ints: Ints
    reals: Floats
    tree: Ints
    copies: Floats


@inline
def head_of(clocks: Clocks, i: int) -> Ints:
    """Of lane i."""
    return offset(clocks.ints, i * clocks.table.length)


@inline
def clock_of(clocks: Clocks, number: int) -> Ints:
    return offset(clocks.table.clocks, CLOCK.length * number)


@inline
def dial_of(clocks: Clocks, i: int, number: int) -> Dial:
    clock = clock_of(clocks, number)
    ints, reals = offset(clocks.ints, clock[CLOCK.place]), offset(clocks.reals, clock[CLOCK.place])
    first = Dial(ints, reals, offset(ints, DIAL.length), offset(reals, DIAL.length + 2 * clock[CLOCK.leaves]))
    return in_lane(clocks, first, i)


@inline
def in_lane(clocks: Clocks, first: Dial, i: int) -> Dial:
    """The dial in lane i of the rule that has this one in the first."""
    by = i * clocks.table.length
    return Dial(offset(first.ints, by), offset(first.reals, by), offset(first.tree, by), offset(first.copies, by))


@inline
def _key(time: float, leaves: int, slot: int) -> int:
    return (bits_of(time) & -leaves) | slot


@inline
def _set_leaf(tree: Ints, node: int, key: int) -> None:
    tree[node] = key
    while node > 1:
        key = min(key, tree[node ^ 1])
        node >>= 1
        tree[node] = key


@inline
def _rebuild(tree: Ints, leaves: int) -> None:
    for node in range(leaves - 1, 0, -1):
        tree[node] = min(tree[2 * node], tree[2 * node + 1])


@inline
def _first_slot(dial: Dial) -> int:
    return int(dial.tree[1] & (dial.ints[DIAL.leaves] - 1))


@inline
def catch_up(dial: Dial, now: float) -> None:
    dial.reals[DIAL.virtual] += dial.reals[DIAL.speed] * (now - dial.reals[DIAL.since])
    dial.reals[DIAL.since] = now


@inline
def use_up(dial: Dial, now: float) -> float:
    """Remove the copy that has just ended, and return its length."""
    slot = _first_slot(dial)
    start, end = dial.copies[COPY.length * slot + COPY.start], dial.copies[COPY.length * slot + COPY.end]
    dial.ints[DIAL.count] -= 1
    dial.reals[DIAL.virtual], dial.reals[DIAL.since] = end, now
    _set_leaf(dial.tree, dial.ints[DIAL.leaves] + slot, NEVER)
    return end - start


@inline
def renew(dial: Dial, now: float, length: float) -> float:
    """Like `use_up`, but put a fresh copy of this length in its place."""
    slot, leaves = _first_slot(dial), dial.ints[DIAL.leaves]
    copy = offset(dial.copies, COPY.length * slot)
    ended, end = copy[COPY.end] - copy[COPY.start], copy[COPY.end] + min(length, _LONGEST)
    dial.reals[DIAL.virtual], dial.reals[DIAL.since] = copy[COPY.end], now
    copy[COPY.start], copy[COPY.end] = copy[COPY.end], end
    _set_leaf(dial.tree, leaves + slot, _key(abs(end), leaves, slot))
    return ended


@inline
def keep_oldest(dial: Dial, count: int) -> None:
    """Throw the other copies away."""
    while dial.ints[DIAL.count] > count:
        dial.ints[DIAL.top] -= 1
        node = dial.ints[DIAL.leaves] + dial.ints[DIAL.top]
        if dial.tree[node] < NEVER:
            _set_leaf(dial.tree, node, NEVER)
            dial.ints[DIAL.count] -= 1


@inline
def make_room(dial: Dial, wanted: int, clock: Ints) -> None:
    """For so many copies in all. A dial that has none starts again."""
    count = dial.ints[DIAL.count]
    dial.ints[DIAL.top] = top = select(count == 0, 0, dial.ints[DIAL.top])
    dial.reals[DIAL.virtual] = select(count == 0, 0.0, dial.reals[DIAL.virtual])
    if top + wanted - count > dial.ints[DIAL.leaves]:
        _repack(dial, wanted, clock[CLOCK.leaves])


@subroutine
def _repack(dial: Dial, wanted: int, most_leaves: int) -> None:
    """Close the gaps, in a tree that stays half empty. The dial's time starts again from 0."""
    old, leaves, virtual, count = dial.ints[DIAL.leaves], _FEWEST_LEAVES, dial.reals[DIAL.virtual], 0
    while leaves < 2 * wanted:
        leaves *= 2
    leaves = min(leaves, most_leaves)
    for slot in range(dial.ints[DIAL.top]):
        for field in range(COPY.length):
            dial.copies[COPY.length * count + field] = dial.copies[COPY.length * slot + field] - virtual
        count += dial.tree[old + slot] < NEVER
    for slot in range(count):
        dial.tree[leaves + slot] = _key(max(dial.copies[COPY.length * slot + COPY.end], 0.0), leaves, slot)
    for slot in range(count, leaves):
        dial.tree[leaves + slot] = NEVER
    _rebuild(dial.tree, leaves)
    dial.ints[DIAL.leaves], dial.ints[DIAL.top], dial.reals[DIAL.virtual] = leaves, count, 0.0


@inline
def add_copy(dial: Dial, age: float, left: float) -> None:
    slot, leaves, virtual = dial.ints[DIAL.top], dial.ints[DIAL.leaves], dial.reals[DIAL.virtual]
    end = abs(virtual + select(left < _LONGEST, left, _LONGEST))  # rounding may have left the dial just below 0
    dial.ints[DIAL.top], dial.ints[DIAL.count] = slot + 1, dial.ints[DIAL.count] + 1
    dial.copies[COPY.length * slot + COPY.start], dial.copies[COPY.length * slot + COPY.end] = virtual - age, end
    _set_leaf(dial.tree, leaves + slot, _key(end, leaves, slot))


@inline
def post(clocks: Clocks, lanes: Ints, i: int, number: int, dial: Dial, speed: float) -> None:
    """Enter when the dial's first copy ends, at this speed. Its key is the earliest that this could be said to be."""
    copy, leaves = offset(dial.copies, COPY.length * max(_first_slot(dial), 0)), clocks.table.leaves
    runs, slowness = (dial.ints[DIAL.count] > 0) & (speed > 0), 1 / speed
    wait = (copy[COPY.end] - dial.reals[DIAL.virtual]) * slowness
    wait = select(runs, select(wait > 0, wait, 0.0), math.inf)
    if (wait < _RESOLVED * from_bits(lanes[NOW + i])) and wait > 0:
        _rebase(clocks, lanes, i)
    due = from_bits(lanes[NOW + i]) + wait
    slack = (TIE * (copy[COPY.end] - copy[COPY.start]) + _ROUNDING * copy[COPY.end]) * slowness + _ROUNDING * due
    slack = select(slack < math.inf, slack, 0.0)
    dial.reals[DIAL.speed], dial.reals[DIAL.due], dial.reals[DIAL.slack] = speed, due, slack
    if leaves > 1:
        _set_leaf(offset(head_of(clocks, i), HEAD.length), leaves + number, _earliest(dial, leaves, number))


@inline
def _earliest(dial: Dial, leaves: int, number: int) -> int:
    return _key(max(dial.reals[DIAL.due] - dial.reals[DIAL.slack], 0.0), leaves, number)


@subroutine
def _rebase(clocks: Clocks, lanes: Ints, i: int) -> None:
    """Make the present the path's time 0."""
    head, now, leaves = head_of(clocks, i), from_bits(lanes[NOW + i]), clocks.table.leaves
    for number in range(clocks.table.size):
        dial = dial_of(clocks, i, number)
        dial.reals[DIAL.since] -= now
        dial.reals[DIAL.due] -= now
        if dial.ints[DIAL.count]:  # else `renew` alone would let its own time grow for ever
            _repack(dial, dial.ints[DIAL.count], dial.ints[DIAL.leaves])
        head[HEAD.length + leaves + number] = _earliest(dial, leaves, number)
    _rebuild(offset(head, HEAD.length), leaves)
    lanes[NOW + i], head[HEAD.until_rebase] = (
        0,
        max(_REBASING, clocks.table.size) + _REBASING_PER_COPY * head[HEAD.running],
    )


@inline
def next_to_end(clocks: Clocks, i: int) -> int:
    """The number of that dial. Of those that end together, it is the first in the file."""
    tree, leaves, node = offset(head_of(clocks, i), HEAD.length), clocks.table.leaves, 1
    if leaves > 1:
        dial = dial_of(clocks, i, tree[1] & (leaves - 1))
        limit = max(bits_of(dial.reals[DIAL.due] + dial.reals[DIAL.slack]), tree[1]) | (leaves - 1)
        while node < leaves:
            node = 2 * node + (tree[2 * node] > limit)
    return node - leaves


@inline
def announce(clocks: Clocks, lanes: Ints, i: int, dial: Dial, rule: float) -> None:
    """Tell lane i that this dial ends next, and when."""
    head, lane = head_of(clocks, i), offset(lanes, i)
    head[HEAD.until_rebase] -= 1
    if head[HEAD.until_rebase] < 0:
        _rebase(clocks, lanes, i)
    due, now = dial.reals[DIAL.due], from_bits(lane[NOW])
    lane[DUE] = bits_of(select(due - now <= dial.reals[DIAL.slack] + from_bits(head[HEAD.slack]), now, due))
    lane[NEXT] = bits_of(rule)
    lane[WORN] = head[HEAD.running] > head[HEAD.just_set]


@subroutine
def wipe(clocks: Clocks, lanes: Ints, i: int) -> None:
    """Leave no clock. Each dial has to be posted afterwards."""
    head = head_of(clocks, i)
    for field in range(HEAD.length + 2 * clocks.table.leaves):
        head[field] = 0 if field < HEAD.length else NEVER
    for number in range(clocks.table.size):
        dial = dial_of(clocks, i, number)
        keep_oldest(dial, 0)
        dial.reals[DIAL.since] = dial.reals[DIAL.slack] = 0.0
    lanes[NOW + i], head[HEAD.until_rebase] = 0, _REBASING


@inline
def move_agenda(clocks: Clocks, i: int, source: int) -> None:
    """For a path that moves to lane i."""
    for word in range(clocks.table.length):
        head_of(clocks, i)[word] = head_of(clocks, source)[word]
