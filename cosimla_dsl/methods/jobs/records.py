"""What the event loop reads and writes: the tables of a model, and the memory of one path.

Places are numbered from 1, and jobs too. The place 0 is anywhere that the loop does not look, and the job 0 is none.

A *time* is two reals, of which the second holds what rounding took from the first. So a short sojourn keeps all its
digits, however late it begins. Like all reals of a path, they are stored by their bits.
"""

import math
from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import bits_of, from_bits, offset
from cosimla_dsl.jit.native import fields, inline
from cosimla_dsl.runtime.agenda import Timetable
from cosimla_dsl.runtime.rules import Code

NEW, FIRST, LAST, ANY, OWN = range(5)  # which job a move takes
NO_FORMULA = -1
BUNDLE_SIZE = 128  # values of one formula: more share more terms, and take longer to compile

# One end of a move: its first variable plus 1, or 0 if it has none; and the size and the formula of its index.
# With no index, it is always this `place`.
END = fields("variable size index place")
# `source` and `target` are each an END. The move's count is in this `slot` of its rule's outputs. Its firing's moves
# go up to `stop`, and `turn` is the one of them that takes its jobs at this position. `label` stands for its rule.
MOVE = fields(
    "job slot label stop turn source source_size source_index source_place target target_size target_index target_place"
)
# An update that adds the output in `slot` to a variable. With a `size`, that is the first of an array, and the next
# output is the index.
ADDITION = fields("variable size slot")
# A *timer* holds the clocks of one rule, whose instances are the clocked rules from `first` to `stop`. It is for the
# jobs of `places` places. If those are 0, it has copies, each of which is a job that is in no place. A job's CLOCK for
# this timer starts at `slot` in its record. If it `has_speed`, it has a time of its own, and else the path's.
# If it `is_plain`, it has no speed, and every member has a clock, whatever the state.
TIMER = fields("first stop places slot has_speed is_plain")
COVER = fields("timer rule")  # a timer of a place, and its instance for the jobs there
# A function of a sojourn is added to its `column`. If it has `rungs`, it is compared with so many thresholds from
# `threshold` on, and 1 is added to the column for the number of those that it exceeds.
TERM = fields("column rungs threshold")
# The rows of a lane that hold an observable's level, and what a firing pays into it, or 0.
OBSERVABLE = fields("level impulse")

# `elapsed` is the time since the piece of a timeline began, and `began` the value of `time` for a sojourn that begins.
# It `counts` if it begins before the deadline. `open` counts the sojourns that are yet to be added up, and
# `longest` is the longest that was. Unused jobs are listed from `free` on, and all above `used` are unused too.
# `stalled` counts the last events that took no time.
HEAD = fields("now now_low elapsed began counts open longest free used serial dirty stalled is_started at_mark")
# A job's `seat` is its position in its place's roster. Its CLOCKs follow, and then the variables that it has read.
JOB = fields("next previous place seat target is_counted entered entered_low began")
CLOCK = fields("end end_low span position serial")  # it ends in its timer's own time; the serial is its age's rank
PLACE = fields("count front back")
# The first `set` of a timer's `members` have a clock, and form a heap. Its own time was `virtual` at the time `since`.
# Its first clock ends at `due`, give or take `slack`. If it `is_known`, the state still asks for `wanted` clocks, at
# the same `speed`.
QUEUE = fields("members set is_dirty is_known wanted speed slack virtual virtual_low since since_low due due_low")


class Tables(NamedTuple):
    """How a model moves its jobs. Lists are stored end to end, as in `runtime.rules.Tables`."""

    places: Ints  # by variable plus 1
    inside: Ints  # by place: whether it belongs to the set of the sojourns
    move_starts: Ints  # by rule; then for the jobs of the start; then for those that never leave
    moves: Ints  # rows of MOVE
    bundle_starts: Ints  # as `move_starts`
    bundles: Ints  # the formulas that give a rule's outputs, `BUNDLE_SIZE` at a time
    addition_starts: Ints  # by rule; it has none unless all its updates add
    additions: Ints  # rows of ADDITION
    timers: Ints  # rows of TIMER
    timer_of: Ints  # by clocked rule
    cover_starts: Ints  # by place
    covers: Ints  # rows of COVER
    formulas: Ints  # by term
    terms: Ints  # rows of TERM
    thresholds: Floats
    read_rows: Ints  # the rows of a lane that hold the variables which the terms read
    observables: Ints  # rows of OBSERVABLE
    deadlines: Floats  # by observable
    piece_starts: Floats
    piece_lengths: Floats
    place_count: int
    only_rated: int  # the rule with a rate or a weight, if there is just one; else -1
    timer_count: int
    leaves: int  # `timer_count`, rounded up to a power of two
    term_count: int
    read_count: int
    observable_count: int
    instant_count: int  # the observables that are read at an instant come first, in the order of their times
    job_length: int
    columns: int  # the sums of the program's own tally, then those of the terms, then one for each observable
    count_column: int  # the one that counts the sojourns
    is_tallied: int  # whether that tally adds up more than the time
    is_continuous: int
    has_covers: int  # whether any timer follows jobs
    has_rosters: int  # whether any move may choose its job at random; if not, the rosters are out of date
    piece_row: int  # the row of the variable that tells the time, or 0
    period: float  # of a dtmc, or infinity


class Model(NamedTuple):
    """The tables, with the addresses of the kernels that go with them."""

    table: Tables
    clocks: Timetable
    functions: Code
    draw: int


class Path(NamedTuple):
    """All that a path needs to go on."""

    head: Ints  # a HEAD
    state: Ints
    jobs: Ints  # `capacity` records
    places: Ints  # rows of PLACE
    rosters: Ints  # by place, `room` entries: its jobs in any order
    queues: Ints  # rows of QUEUE
    members: Ints  # by timer, `room` entries
    winners: Ints  # a tree over the timers: at each node, the one below it whose clock ends first
    dirty: Ints  # the timers that are to be adjusted
    capacity: int
    room: int


class Work(NamedTuple):
    """What a task uses besides its path."""

    lanes: Ints  # the first holds the path's state, and the second that which a job saw
    values: Floats
    outputs: Floats  # of the rule that fires: what its updates add, and how many jobs its moves take
    taken: Ints  # by move: the first of the jobs that are on their way
    stocks: Floats  # by timer, up to LANES times that were drawn ahead; then as many exponential waits
    stocked: Ints  # how many of those are left
    usage: Ints  # by clocked rule, a USAGE


@inline
def between(early: Ints, late: Ints) -> float:
    """The length from one time to another."""
    return (from_bits(late[0]) - from_bits(early[0])) + (from_bits(late[1]) - from_bits(early[1]))


@inline
def set_later(time: Ints, start: Ints, length: float) -> None:
    """Set a time to a finite length after another, by Knuth's sum with no rounding error."""
    first = from_bits(start[0])
    total = first + length
    part = total - first
    rest = (first - (total - part)) + (length - part) + from_bits(start[1])
    high = total + rest
    time[0], time[1] = bits_of(high), bits_of(rest - (high - total))


@inline
def set_never(time: Ints) -> None:
    time[0], time[1] = bits_of(math.inf), 0


@inline
def copy_time(time: Ints, other: Ints) -> None:
    time[0], time[1] = other[0], other[1]


@inline
def record_of(model: Model, path: Path, job: int) -> Ints:
    return offset(path.jobs, job * model.table.job_length)


@inline
def new_job(model: Model, path: Path) -> int:
    """Take an unused job, which is in no place. Return 0 if there is none."""
    job = path.head[HEAD.free]
    if job:
        path.head[HEAD.free] = record_of(model, path, job)[JOB.next]
    elif path.head[HEAD.used] + 1 < path.capacity:
        job = path.head[HEAD.used] = path.head[HEAD.used] + 1
    record = record_of(model, path, job)
    record[JOB.place] = record[JOB.is_counted] = 0
    return int(job)


@inline
def release(model: Model, path: Path, job: int) -> None:
    record_of(model, path, job)[JOB.next] = path.head[HEAD.free]
    path.head[HEAD.free] = job
