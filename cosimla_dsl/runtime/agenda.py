"""The clocks of one path, its *agenda*, kept so that an event costs the logarithm of their number.

Each clocked rule has a queue of the copies of its clock. The queue runs on the rule's own, virtual time, so a change
of speed moves none of its copies. They stand in the order in which they were set, at the leaves of a tree of minima.
So the newest and the first to end are both at hand, and no update has a branch. A second such tree holds the queues,
in the path's time.

A tree holds *keys*: the bits of a time, which order as the times do, with the leaf's number in the lowest bits.
"""

import math
from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import bits_of, from_bits, offset, select
from cosimla_dsl.jit.native import fields, inline, subroutine
from cosimla_dsl.runtime.lanes import DUE, MID_CYCLE, NEXT, NOW

# A clocked rule. Its law's arguments start at `argument` among the formulas; or if it `is_constant`, among the
# constants. If `in_place`, the order of its copies does not matter, so a new one may take the leaf of the last to end.
# If it `redraws`, a resumed copy's remaining time is drawn again, given its age.
# `room` is its most copies, `leaves` its most leaves, and `place` where its queue starts in an agenda.
CLOCK = fields("rule law arity argument is_constant redraws in_place room leaves place")
# An agenda starts with this, and then has the tree of the queues. `running` counts its copies, `just_set` those that
# this step has set, and `stalled` the last events that took no time. `slack` is that of the clock that has just fired.
HEAD = fields("running just_set stalled until_rebase slack")
# A queue is followed by its tree, and then by a COPY for each leaf. Leaves from `top` on are unused. Its own time was
# `virtual` at the path's time `since`. Its first copy ends at `due`, give or take `slack`.
QUEUE = fields("count top leaves speed virtual since due slack")
COPY = fields("start end")
USAGE = fields("sets firings thrown longest")  # counts for a clocked rule, over all lanes; and the bits of a time

TIE = 1e-12  # two ends that differ by at most this share of a clock's length are one instant
NEVER = 0x7FF << 52  # the key of an empty leaf: the bits of infinity
_END_ROUNDING = 2.0**-50  # the rounding error of an end, as a share of its time
LONGEST_TIME = 1e300  # longer finite times are cut off here, so that sums of them stay finite
ENDLESS = 1e308  # stands for the length of a clock that never ends, since infinity would look like an empty leaf
_REPACKED_LEAVES = 32  # repacking is then rare, and trees of equal depth in all lanes spare mispredictions
_REBASE_EVENTS = 256  # the fewest events between calls of `_rebase`, which keeps the time's rounding small
_REBASE_EVENTS_PER_COPY = 32  # further events for each copy, which spread the cost of moving it
_SHORTEST_WAIT = 2.0**-30  # a wait below this share of the path's time rebases at once, to keep its digits


class Timetable(NamedTuple):
    """A model's clocks, as kernels see them."""

    size: int  # the number of clocked rules
    leaves: int  # `size`, rounded up to a power of two
    length: int  # the length of an agenda
    record: int  # the length of a suspended agenda; 0 if the model has no clocks
    rated: int  # the number of other rules
    most_stalled: int  # events at one instant; after more, time is taken to have stopped
    is_smooth: int  # whether a step needs a CHANCE
    acceptances: Ints  # by rule: the formula that says whether thinning lets it fire, or -1
    clocks: Ints  # rows of CLOCK
    numbers: Ints  # by rule: its row there, or -1
    demands: Ints  # by clocked rule: the formulas of its copies and its speed
    arguments: Ints  # the formulas of the laws' arguments
    constants: Floats  # the prepared arguments of the laws that are constant
    watcher_starts: Ints  # by variable
    watchers: Ints  # the clocked rules whose demands read it


class Clocks(NamedTuple):
    """A timetable, the agendas of one thread's lanes, and the addresses of the kernels that work on them."""

    table: Timetable
    ints: Ints  # the agendas, one after another
    reals: Floats  # the same memory, read as reals
    usage: Ints  # rows of USAGE
    stocks: Floats  # for each clocked rule, up to LANES times that were drawn ahead
    stocked: Ints  # how many of those are left
    step: int
    draw: int
    suspend: int
    resume: int


class ClockQueue(NamedTuple):
    """The queue of one clocked rule in one lane, as pointers into the agenda."""

    ints: Ints  # a QUEUE
    reals: Floats  # the same memory, read as reals
    tree: Ints
    copies: Floats  # rows of COPY


@inline
def head_of(clocks: Clocks, i: int) -> Ints:
    """The start of lane i's agenda: a HEAD."""
    return offset(clocks.ints, i * clocks.table.length)


@inline
def clock_of(clocks: Clocks, number: int) -> Ints:
    """The row of CLOCK for the clocked rule of this number."""
    return offset(clocks.table.clocks, CLOCK.length * number)


@inline
def queue_of(clocks: Clocks, i: int, number: int) -> ClockQueue:
    """The queue of a clocked rule in lane i."""
    clock = clock_of(clocks, number)
    ints, reals = offset(clocks.ints, clock[CLOCK.place]), offset(clocks.reals, clock[CLOCK.place])
    first = ClockQueue(ints, reals, offset(ints, QUEUE.length), offset(reals, QUEUE.length + 2 * clock[CLOCK.leaves]))
    return in_lane(clocks, first, i)


@inline
def in_lane(clocks: Clocks, first: ClockQueue, i: int) -> ClockQueue:
    """A rule's queue in lane i, given its queue in the first lane."""
    by = i * clocks.table.length
    return ClockQueue(offset(first.ints, by), offset(first.reals, by), offset(first.tree, by), offset(first.copies, by))


@inline
def _key(time: float, leaves: int, slot: int) -> int:
    return (bits_of(time) & -leaves) | slot


@inline
def stored_length(length: float) -> float:
    """The finite number that stands for a clock's drawn length."""
    return select(length < math.inf, min(length, LONGEST_TIME), ENDLESS)


@inline
def _set_leaf(tree: Ints, node: int, key: int) -> None:
    """Set a leaf's key, and update its ancestors in the tree of minima."""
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
def _first_slot(queue: ClockQueue) -> int:
    """The leaf of the copy that ends first."""
    return int(queue.tree[1] & (queue.ints[QUEUE.leaves] - 1))


@inline
def catch_up(queue: ClockQueue, now: float) -> None:
    """Bring the queue's virtual time up to the path's time `now`."""
    queue.reals[QUEUE.virtual] += queue.reals[QUEUE.speed] * (now - queue.reals[QUEUE.since])
    queue.reals[QUEUE.since] = now


@inline
def use_up(queue: ClockQueue, now: float) -> float:
    """Remove the copy that has just ended, and return its length."""
    slot = _first_slot(queue)
    start, end = queue.copies[COPY.length * slot + COPY.start], queue.copies[COPY.length * slot + COPY.end]
    queue.ints[QUEUE.count] -= 1
    queue.reals[QUEUE.virtual], queue.reals[QUEUE.since] = end, now
    _set_leaf(queue.tree, queue.ints[QUEUE.leaves] + slot, NEVER)
    return end - start


@inline
def renew(queue: ClockQueue, now: float, length: float) -> float:
    """Replace the copy that has just ended by a fresh one of this length, and return the old one's length."""
    slot, leaves = _first_slot(queue), queue.ints[QUEUE.leaves]
    copy = offset(queue.copies, COPY.length * slot)
    ended, end = copy[COPY.end] - copy[COPY.start], copy[COPY.end] + stored_length(length)
    queue.reals[QUEUE.virtual], queue.reals[QUEUE.since] = copy[COPY.end], now
    copy[COPY.start], copy[COPY.end] = copy[COPY.end], end
    _set_leaf(queue.tree, leaves + slot, _key(abs(end), leaves, slot))
    return ended


@inline
def keep_oldest(queue: ClockQueue, count: int) -> None:
    """Keep the `count` copies that were set first, and throw the others away."""
    while queue.ints[QUEUE.count] > count:
        queue.ints[QUEUE.top] -= 1
        node = queue.ints[QUEUE.leaves] + queue.ints[QUEUE.top]
        if queue.tree[node] < NEVER:
            _set_leaf(queue.tree, node, NEVER)
            queue.ints[QUEUE.count] -= 1


@inline
def make_room(queue: ClockQueue, wanted: int, clock: Ints) -> None:
    """Make room for `wanted` copies in all. An empty queue starts again, at the virtual time 0."""
    count = queue.ints[QUEUE.count]
    queue.ints[QUEUE.top] = top = select(count == 0, 0, queue.ints[QUEUE.top])
    queue.reals[QUEUE.virtual] = select(count == 0, 0.0, queue.reals[QUEUE.virtual])
    if top + wanted - count > queue.ints[QUEUE.leaves]:
        _repack(queue, wanted, clock[CLOCK.leaves])


@subroutine
def _repack(queue: ClockQueue, wanted: int, most_leaves: int) -> None:
    """Close the gaps between the copies, in a tree that stays half empty. The virtual time starts again from 0."""
    old, leaves, virtual, count = queue.ints[QUEUE.leaves], _REPACKED_LEAVES, queue.reals[QUEUE.virtual], 0
    while leaves < 2 * wanted:
        leaves *= 2
    leaves = min(leaves, most_leaves)
    for slot in range(queue.ints[QUEUE.top]):
        for field in range(COPY.length):
            queue.copies[COPY.length * count + field] = queue.copies[COPY.length * slot + field] - virtual
        count += queue.tree[old + slot] < NEVER
    for slot in range(count):
        queue.tree[leaves + slot] = _key(max(queue.copies[COPY.length * slot + COPY.end], 0.0), leaves, slot)
    for slot in range(count, leaves):
        queue.tree[leaves + slot] = NEVER
    _rebuild(queue.tree, leaves)
    queue.ints[QUEUE.leaves], queue.ints[QUEUE.top], queue.reals[QUEUE.virtual] = leaves, count, 0.0


@inline
def add_copy(queue: ClockQueue, age: float, left: float) -> None:
    """Add a copy that has run for the time `age`, and has the time `left` to go."""
    slot, leaves, virtual = queue.ints[QUEUE.top], queue.ints[QUEUE.leaves], queue.reals[QUEUE.virtual]
    end = abs(virtual + stored_length(left))  # rounding may have left the queue just below 0
    queue.ints[QUEUE.top], queue.ints[QUEUE.count] = slot + 1, queue.ints[QUEUE.count] + 1
    queue.copies[COPY.length * slot + COPY.start], queue.copies[COPY.length * slot + COPY.end] = virtual - age, end
    _set_leaf(queue.tree, leaves + slot, _key(end, leaves, slot))


@inline
def ever_ends(copy: Floats) -> bool:
    """Whether a COPY drew a finite time."""
    return bool(copy[COPY.end] < ENDLESS / 2)


@inline
def post(clocks: Clocks, lanes: Ints, i: int, number: int, queue: ClockQueue, speed: float) -> None:
    """Set the queue's speed, and enter in the tree of queues when its first copy ends.

    The key there is that time less its slack, so that ties can be found.
    """
    copy, leaves = offset(queue.copies, COPY.length * max(_first_slot(queue), 0)), clocks.table.leaves
    runs, slowness = (queue.ints[QUEUE.count] > 0) & (speed > 0) & ever_ends(copy), 1 / speed
    wait = (copy[COPY.end] - queue.reals[QUEUE.virtual]) * slowness
    wait = select(runs, select(wait > 0, wait, 0.0), math.inf)
    if (wait < _SHORTEST_WAIT * from_bits(lanes[NOW + i])) and wait > 0:
        _rebase(clocks, lanes, i)
    due = from_bits(lanes[NOW + i]) + wait
    slack = (
        TIE * (copy[COPY.end] - copy[COPY.start]) + _END_ROUNDING * copy[COPY.end]
    ) * slowness + _END_ROUNDING * due
    slack = select(slack < math.inf, slack, 0.0)
    queue.reals[QUEUE.speed], queue.reals[QUEUE.due], queue.reals[QUEUE.slack] = speed, due, slack
    if leaves > 1:
        _set_leaf(offset(head_of(clocks, i), HEAD.length), leaves + number, _earliest(queue, leaves, number))


@inline
def _earliest(queue: ClockQueue, leaves: int, number: int) -> int:
    return _key(max(queue.reals[QUEUE.due] - queue.reals[QUEUE.slack], 0.0), leaves, number)


@subroutine
def _rebase(clocks: Clocks, lanes: Ints, i: int) -> None:
    """Make the present the path's time 0."""
    head, now, leaves = head_of(clocks, i), from_bits(lanes[NOW + i]), clocks.table.leaves
    for number in range(clocks.table.size):
        queue = queue_of(clocks, i, number)
        queue.reals[QUEUE.since] -= now
        queue.reals[QUEUE.due] -= now
        if queue.ints[QUEUE.count]:  # else `renew` alone would let its own time grow for ever
            _repack(queue, queue.ints[QUEUE.count], queue.ints[QUEUE.leaves])
        head[HEAD.length + leaves + number] = _earliest(queue, leaves, number)
    _rebuild(offset(head, HEAD.length), leaves)
    lanes[NOW + i] = 0
    head[HEAD.until_rebase] = max(_REBASE_EVENTS, clocks.table.size) + _REBASE_EVENTS_PER_COPY * head[HEAD.running]


@inline
def next_to_end(clocks: Clocks, i: int) -> int:
    """The number of the clocked rule whose clock ends next. Of those that end together, it is the first in the file."""
    tree, leaves, node = offset(head_of(clocks, i), HEAD.length), clocks.table.leaves, 1
    if leaves > 1:
        queue = queue_of(clocks, i, tree[1] & (leaves - 1))
        limit = max(bits_of(queue.reals[QUEUE.due] + queue.reals[QUEUE.slack]), tree[1]) | (leaves - 1)
        while node < leaves:
            node = 2 * node + (tree[2 * node] > limit)
    return node - leaves


@inline
def announce(clocks: Clocks, lanes: Ints, i: int, queue: ClockQueue, rule: float) -> None:
    """Tell lane i that this queue's first copy ends next, and when."""
    head, lane = head_of(clocks, i), offset(lanes, i)
    head[HEAD.until_rebase] -= 1
    if head[HEAD.until_rebase] < 0:
        _rebase(clocks, lanes, i)
    due, now = queue.reals[QUEUE.due], from_bits(lane[NOW])
    lane[DUE] = bits_of(select(due - now <= queue.reals[QUEUE.slack] + from_bits(head[HEAD.slack]), now, due))
    lane[NEXT] = bits_of(rule)
    lane[MID_CYCLE] = head[HEAD.running] > head[HEAD.just_set]


@subroutine
def wipe(clocks: Clocks, lanes: Ints, i: int) -> None:
    """Remove all of lane i's clocks. Each queue has to be posted afterwards."""
    head = head_of(clocks, i)
    for field in range(HEAD.length + 2 * clocks.table.leaves):
        head[field] = 0 if field < HEAD.length else NEVER
    for number in range(clocks.table.size):
        queue = queue_of(clocks, i, number)
        keep_oldest(queue, 0)
        queue.reals[QUEUE.since] = queue.reals[QUEUE.slack] = 0.0
    lanes[NOW + i], head[HEAD.until_rebase] = 0, _REBASE_EVENTS


@inline
def move_agenda(clocks: Clocks, i: int, source: int) -> None:
    """Copy the agenda of the lane `source` to lane i, for a path that moves there."""
    for word in range(clocks.table.length):
        head_of(clocks, i)[word] = head_of(clocks, source)[word]
