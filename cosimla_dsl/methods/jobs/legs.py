"""The *legs* that the event loop makes: where each begins and ends, and what is written down of it.

In the long run a leg is a stretch of one path. With a deadline it is a whole path.
"""

from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import bits_of, from_bits, offset, select, truncate
from cosimla_dsl.jit.native import fields, inline
from cosimla_dsl.methods.jobs import timers
from cosimla_dsl.methods.jobs.records import (
    HEAD,
    PLACE,
    QUEUE,
    Model,
    Path,
    Work,
    between,
    set_never,
)
from cosimla_dsl.runtime.lanes import (
    ELAPSED,
    KILLED,
    STALE,
    STRIDE,
    SURVIVAL,
    count_variables,
    set_state,
)
from cosimla_dsl.runtime.random import next_uniform
from cosimla_dsl.runtime.rules import Rules

# The legs that are done, and the steps of all. Of the present leg's `steps`, some are `useful`: in the long run those
# since time stopped having an effect, if it does; and with a deadline, those before it. A path with a deadline is read
# after `until_reading` steps. `timer` is the one at fault, or -1.
PROGRESS = fields("legs all_steps steps useful until_reading timer")
NO_MARK = -1


class Course(NamedTuple):
    """What a task is to do, and where it writes. Leg k has the row `(first_row + k) % rows`."""

    legs: int
    length: int  # in the long run, the fewest steps of a leg
    mark: int  # a leg ends only where the variable that tells the time has this value, as `structure.timing` explains
    deadline: float  # infinite in the long run
    start: Ints  # the state in which a path starts
    start_time: float
    counts_start: int  # whether the jobs of that state count
    first_row: int
    rows: int
    sums: Floats  # by row and column
    readings: Floats  # by row: a state, and then how long each clocked rule has to wait
    progress: Ints  # a PROGRESS


@inline
def present_row(course: Course) -> int:
    return int((course.first_row + course.progress[PROGRESS.legs]) % course.rows)


@inline
def start_path(rules: Rules, model: Model, path: Path, work: Work, course: Course) -> None:
    """Empty the path's memory, and put it into its first state. Its jobs are yet to enter."""
    table = model.table
    for field in range(HEAD.length):
        path.head[field] = select(field == HEAD.longest, path.head[field], 0)
    for field in range(PLACE.length * (table.place_count + 1)):
        path.places[field] = 0
    for field in range(QUEUE.length * table.leaves):
        path.queues[field] = 0
    for number in range(table.leaves):
        set_never(offset(timers.queue_of(path, number), QUEUE.due))
        path.winners[table.leaves + number] = number
    for node in range(table.leaves - 1, 0, -1):
        path.winners[node] = path.winners[2 * node]
    for number in range(table.timer_count):
        timers.touch(path, number)
    path.head[HEAD.now] = path.head[HEAD.began] = bits_of(course.start_time)
    path.head[HEAD.is_started], path.head[HEAD.counts] = 1, course.counts_start
    set_state(work.lanes, rules.layout, course.start, 0)
    work.lanes[STALE], work.lanes[ELAPSED] = 1, 0


@inline
def take_reading(rules: Rules, model: Model, path: Path, work: Work, course: Course) -> None:
    """Write the state, and the waits of the clocks, into the present row."""
    width = count_variables(rules.layout)
    reading = offset(course.readings, present_row(course) * (width + model.clocks.size))
    for variable in range(width):
        reading[variable] = work.lanes[rules.layout.state + variable * STRIDE]
    for number in range(model.clocks.size):
        queue = timers.queue_of(path, model.table.timer_of[number])
        reading[width + number] = between(path.head, offset(queue, QUEUE.due))


@inline
def end_leg(rules: Rules, work: Work, course: Course, sums: Floats) -> None:
    """Move what the program's tally has added up into the leg's sums, and count the leg."""
    for row in range(KILLED, rules.layout.labels, STRIDE):
        sums[(row - SURVIVAL) // STRIDE] += from_bits(work.lanes[row])
        work.lanes[row] = 0
    progress = course.progress
    progress[PROGRESS.until_reading] = truncate(next_uniform(work.lanes) * progress[PROGRESS.steps])
    progress[PROGRESS.steps] = progress[PROGRESS.useful] = 0
    progress[PROGRESS.legs] += 1


@inline
def count_step(model: Model, path: Path, work: Work, course: Course, piece: int) -> None:
    """Count a step that began in this piece of time, and note whether a leg may end after it."""
    progress, reached = course.progress, work.lanes[model.table.piece_row]
    is_useful = course.mark <= 0 or reached == course.mark
    path.head[HEAD.at_mark] = course.mark == NO_MARK or (reached == course.mark and piece > 0)
    progress[PROGRESS.useful] += is_useful and path.head[HEAD.counts] > 0
    progress[PROGRESS.steps] += 1
    progress[PROGRESS.all_steps] += 1
