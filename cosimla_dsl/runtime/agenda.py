"""The clocks of one path, kept so that an event costs the logarithm of their number.

Each clocked rule has a *dial*, which runs on the rule's own time: a change of speed then moves none of its copies.
The copies stand in the order in which they were set, at the leaves of a tree of minima. So the newest and the first
to end are both at hand, and neither search has a branch. A second such tree holds the dials, in the path's time.
"""

import math
from typing import NamedTuple

from cosimla_dsl.runtime.intrinsics import bits_of, from_bits, offset, select
from cosimla_dsl.runtime.lanes import AGENDA, DUE, NEXT, NOW, WORN
from cosimla_dsl.runtime.native import Floats, Ints, fields, inline, subroutine

# A clocked rule. Its law's arguments start at `argument` among the formulas; or if it `is_constant`, among the
# constants. `room` is its most copies, `leaves` its most leaves, and `place` where its dial starts in an agenda.
CLOCK = fields("rule law arity argument is_constant redraws room leaves place")
# An agenda starts with this, and then has the tree of the dials. `stalled` counts the last events that took no time.
HEAD = fields("running just_set stalled until_rebase slack")
# A dial is followed by its tree, and then by the time at which each copy was set. Leaves from `top` on are unused.
# Its own time was `virtual` at the path's time `since`. Its first copy ends at `due`, give or take `slack`.
DIAL = fields("count top leaves speed virtual since length_of_last due slack")
USAGE = fields("sets firings thrown longest")  # of a clocked rule, over all lanes; `longest` is of those that fired

TIE = 1e-12  # of a clock's length: ends that are so near are one instant
_ROUNDING = 2.0**-50  # of the time at which it ends
_FEWEST_LEAVES = 32  # with so many, repacking is rare, and trees are as deep in every lane, which the processor likes
_REBASING = 256  # events, at least, between two fresh starts of the path's time: they keep its rounding small
_RESOLVED = 2.0**-30  # of the path's time; a shorter wait gets a fresh start at once, so that it keeps its digits


class Timetable(NamedTuple):
    """A model's clocks, as kernels see them."""

    size: int  # the number of clocked rules
    leaves: int  # the same, rounded up to a power of two
    length: int  # of an agenda
    record: int  # the length of one that is put away; 0 if the model has no clocks
    has_rates: int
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
    usage: Floats  # rows of USAGE
    step: int
    draw: int
    suspend: int
    resume: int


class Dial(NamedTuple):
    clock: Ints
    ints: Ints
    reals: Floats
    tree: Floats
    starts: Floats


@inline
def head_of(clocks: Clocks, lane: Ints) -> Ints:
    return offset(clocks.ints, lane[AGENDA])


@inline
def dial_of(clocks: Clocks, lane: Ints, number: int) -> Dial:
    clock = offset(clocks.table.clocks, CLOCK.length * number)
    place = lane[AGENDA] + clock[CLOCK.place]
    tree = offset(clocks.reals, place + DIAL.length)
    starts = offset(tree, 2 * clock[CLOCK.leaves])
    return Dial(clock, offset(clocks.ints, place), offset(clocks.reals, place), tree, starts)


@inline
def _dials(clocks: Clocks, lane: Ints) -> Floats:
    """The tree of the earliest time at which each could be said to end."""
    return offset(clocks.reals, lane[AGENDA] + HEAD.length)


@inline
def _set_leaf(tree: Floats, node: int, value: float) -> None:
    tree[node] = value
    while node > 1:
        value = select(tree[node ^ 1] < value, tree[node ^ 1], value)
        node >>= 1
        tree[node] = value


@inline
def _first_leaf(tree: Floats, leaves: int, limit: float) -> int:
    """The leftmost that is at most the limit, from 0."""
    node = 1
    while node < leaves:
        node = 2 * node + (tree[2 * node] > limit)
    return node - leaves


@inline
def _rebuild(tree: Floats, leaves: int) -> None:
    for node in range(leaves - 1, 0, -1):
        tree[node] = select(tree[2 * node] < tree[2 * node + 1], tree[2 * node], tree[2 * node + 1])


@inline
def catch_up(dial: Dial, now: float) -> None:
    dial.reals[DIAL.virtual] += dial.reals[DIAL.speed] * (now - dial.reals[DIAL.since])
    dial.reals[DIAL.since] = now


@inline
def use_up(dial: Dial) -> float:
    """Remove the copy that has just ended, and return its length."""
    leaves, end = dial.ints[DIAL.leaves], dial.tree[1]
    slot = _first_leaf(dial.tree, leaves, end)
    _set_leaf(dial.tree, leaves + slot, math.inf)
    dial.ints[DIAL.count] -= 1
    dial.reals[DIAL.virtual] = end
    return end - dial.starts[slot]


@inline
def keep_oldest(dial: Dial, count: int) -> None:
    """Throw the other copies away."""
    while dial.ints[DIAL.count] > count:
        dial.ints[DIAL.top] -= 1
        node = dial.ints[DIAL.leaves] + dial.ints[DIAL.top]
        if dial.tree[node] < math.inf:
            _set_leaf(dial.tree, node, math.inf)
            dial.ints[DIAL.count] -= 1
    dial.reals[DIAL.virtual] = select(dial.ints[DIAL.count] == 0, 0.0, dial.reals[DIAL.virtual])
    dial.ints[DIAL.top] = select(dial.ints[DIAL.count] == 0, 0, dial.ints[DIAL.top])


@inline
def make_room(dial: Dial, wanted: int) -> None:
    """For so many copies in all."""
    if dial.ints[DIAL.top] + wanted - dial.ints[DIAL.count] > dial.ints[DIAL.leaves]:
        _repack(dial, wanted)


@subroutine
def _repack(dial: Dial, wanted: int) -> None:
    """Close the gaps, in a tree that stays half empty. The dial's time starts again from 0."""
    old, leaves, virtual, count = dial.ints[DIAL.leaves], _FEWEST_LEAVES, dial.reals[DIAL.virtual], 0
    while leaves < 2 * wanted:
        leaves *= 2
    leaves = min(leaves, dial.clock[CLOCK.leaves])
    for slot in range(dial.ints[DIAL.top]):
        end = dial.tree[old + slot]
        dial.tree[leaves + count], dial.starts[count] = end - virtual, dial.starts[slot] - virtual
        count += end < math.inf
    for slot in range(count, leaves):
        dial.tree[leaves + slot] = math.inf
    _rebuild(dial.tree, leaves)
    dial.ints[DIAL.leaves], dial.ints[DIAL.top], dial.reals[DIAL.virtual] = leaves, count, 0.0


@inline
def add_copy(dial: Dial, age: float, left: float) -> None:
    slot, virtual = dial.ints[DIAL.top], dial.reals[DIAL.virtual]
    _set_leaf(dial.tree, dial.ints[DIAL.leaves] + slot, virtual + left)
    dial.starts[slot], dial.reals[DIAL.length_of_last] = virtual - age, age + left
    dial.ints[DIAL.top] += 1
    dial.ints[DIAL.count] += 1


@inline
def post(clocks: Clocks, lane: Ints, number: int, dial: Dial, speed: float) -> None:
    """Enter when the dial's first copy ends, at this speed."""
    dial.reals[DIAL.speed] = speed
    due = earliest = math.inf
    if dial.ints[DIAL.count] and speed > 0:
        slowness = 1 / speed
        wait = max(dial.tree[1] - dial.reals[DIAL.virtual], 0.0) * slowness
        if (wait > 0) & (wait < _RESOLVED * from_bits(lane[NOW])):
            _rebase(clocks, lane)
        due = from_bits(lane[NOW]) + wait
        dial.reals[DIAL.slack] = (TIE * dial.reals[DIAL.length_of_last] + _ROUNDING * dial.tree[1]) * slowness
        dial.reals[DIAL.slack] += _ROUNDING * due
        earliest = select(due < math.inf, due - dial.reals[DIAL.slack], due)
    dial.reals[DIAL.due] = due
    _set_leaf(_dials(clocks, lane), clocks.table.leaves + number, earliest)


@subroutine
def _rebase(clocks: Clocks, lane: Ints) -> None:
    """Make the present the path's time 0."""
    now, tree = from_bits(lane[NOW]), _dials(clocks, lane)
    for number in range(clocks.table.size):
        dial = dial_of(clocks, lane, number)
        dial.reals[DIAL.since] -= now
        dial.reals[DIAL.due] -= now
    for node in range(1, 2 * clocks.table.leaves):
        tree[node] -= now
    lane[NOW] = 0
    head_of(clocks, lane)[HEAD.until_rebase] = max(_REBASING, clocks.table.size)


@inline
def announce(clocks: Clocks, lane: Ints) -> None:
    """Tell the lane which clock ends next, and when. Of those that end together, it is the first in the file."""
    head, tree, leaves = head_of(clocks, lane), _dials(clocks, lane), clocks.table.leaves
    head[HEAD.until_rebase] -= 1
    if head[HEAD.until_rebase] < 0:
        _rebase(clocks, lane)
    dial = dial_of(clocks, lane, _first_leaf(tree, leaves, tree[1]))
    dial = dial_of(clocks, lane, _first_leaf(tree, leaves, dial.reals[DIAL.due] + dial.reals[DIAL.slack]))
    due, now = dial.reals[DIAL.due], from_bits(lane[NOW])
    lane[DUE] = bits_of(select(due - now <= dial.reals[DIAL.slack] + from_bits(head[HEAD.slack]), now, due))
    lane[NEXT] = bits_of(float(dial.clock[CLOCK.rule]))
    lane[WORN] = head[HEAD.running] > head[HEAD.just_set]


@subroutine
def wipe(clocks: Clocks, lane: Ints) -> None:
    """Leave no clock. Each dial has to be posted afterwards."""
    head, tree = head_of(clocks, lane), _dials(clocks, lane)
    for field in range(HEAD.length):
        head[field] = 0
    for node in range(1, 2 * clocks.table.leaves):
        tree[node] = math.inf
    for number in range(clocks.table.size):
        dial = dial_of(clocks, lane, number)
        keep_oldest(dial, 0)
        dial.reals[DIAL.since] = dial.reals[DIAL.slack] = 0.0
    lane[NOW] = 0
