"""The clocks of a path. Each belongs to a job, and can be taken out of its timer's heap when that job leaves.

A timer with a speed runs on its own, virtual time, so a change of speed moves none of its clocks. During a step, jobs
join and leave timers. Only after it are their clocks set, so no clock sees the states between the firings of one step.
"""

from cosimla_dsl.arrays import Ints
from cosimla_dsl.jit.intrinsics import bits_of, call, from_bits, offset, select
from cosimla_dsl.jit.native import inline, subroutine
from cosimla_dsl.methods.jobs.records import (
    CLOCK,
    HEAD,
    QUEUE,
    TIMER,
    Model,
    Path,
    Work,
    between,
    copy_time,
    new_job,
    release,
    set_later,
    set_never,
)
from cosimla_dsl.runtime import agenda
from cosimla_dsl.runtime.agenda import ENDLESS, LONGEST_TIME, TIE, USAGE, stored_length
from cosimla_dsl.runtime.events import AS_WRITTEN, IN_BULK
from cosimla_dsl.runtime.lanes import CROWDED, DONE, FAULT, FULL, LANES
from cosimla_dsl.runtime.rules import Rules, evaluate


@inline
def timer_of(model: Model, number: int) -> Ints:
    return offset(model.table.timers, TIMER.length * number)


@inline
def queue_of(path: Path, number: int) -> Ints:
    return offset(path.queues, QUEUE.length * number)


@inline
def members_of(path: Path, number: int) -> Ints:
    return offset(path.members, path.room * number)


@inline
def clock_of(model: Model, path: Path, number: int, job: int) -> Ints:
    """The job's CLOCK for this timer."""
    return offset(path.jobs, job * model.table.job_length + timer_of(model, number)[TIMER.slot])


@inline
def usage_of(model: Model, work: Work, number: int) -> Ints:
    return offset(work.usage, USAGE.length * timer_of(model, number)[TIMER.first])


@inline
def touch(path: Path, number: int) -> None:
    """Note that a timer is to be adjusted after the step."""
    if not queue_of(path, number)[QUEUE.is_dirty]:
        queue_of(path, number)[QUEUE.is_dirty] = 1
        path.dirty[path.head[HEAD.dirty]] = number
        path.head[HEAD.dirty] += 1


@inline
def question(path: Path, number: int) -> None:
    """Note that the state may ask a timer for other clocks, or for another speed."""
    queue_of(path, number)[QUEUE.is_known] = 0
    touch(path, number)


@subroutine
def _wins_tie(clock: Ints, other: Ints) -> bool:
    gap = between(clock, other)
    return bool(gap > 0 or (gap == 0 and clock[CLOCK.serial] < other[CLOCK.serial]))


@inline
def _precedes(clock: Ints, other: Ints) -> bool:
    """Whether a clock ends before another. Of two that end together, the older does."""
    if clock[CLOCK.end] != other[CLOCK.end]:  # the bits of reals from 0 on order as the reals do
        return bool(clock[CLOCK.end] < other[CLOCK.end])
    return _wins_tie(clock, other)


@subroutine
def _sift(clocks: Ints, stride: int, heap: Ints, size: int, position: int, job: int) -> None:
    """Put a job into a heap that has a hole at this position. Job j's clock is at `clocks[j * stride:]`."""
    clock = offset(clocks, job * stride)
    while position and _precedes(clock, offset(clocks, heap[(position - 1) >> 1] * stride)):
        heap[position] = heap[(position - 1) >> 1]
        clocks[heap[position] * stride + CLOCK.position] = position
        position = (position - 1) >> 1
    while 2 * position + 1 < size:
        child = 2 * position + 1
        if child + 1 < size:
            child += _precedes(offset(clocks, heap[child + 1] * stride), offset(clocks, heap[child] * stride))
        if not _precedes(offset(clocks, heap[child] * stride), clock):
            break
        heap[position] = heap[child]
        clocks[heap[position] * stride + CLOCK.position] = position
        position = child
    heap[position], clock[CLOCK.position] = job, position


@inline
def unset(model: Model, path: Path, number: int, job: int) -> int:
    """Take away a member's clock, and make it the newest member. Return 1 if it had a clock, and else 0."""
    queue, members, clock = queue_of(path, number), members_of(path, number), clock_of(model, path, number, job)
    position, last = clock[CLOCK.position], queue[QUEUE.set] - 1
    clock[CLOCK.serial] = path.head[HEAD.serial] = path.head[HEAD.serial] + 1
    touch(path, number)
    if position > last:
        return 0
    other, queue[QUEUE.set] = members[last], last
    members[last], clock[CLOCK.position] = job, last
    if position < last:
        _sift(clock_of(model, path, number, 0), model.table.job_length, members, last, position, other)
    return 1


@inline
def join(model: Model, path: Path, number: int, job: int) -> bool:
    """Make a job a member of a timer, with no clock yet. Return whether there was room."""
    queue, clock = queue_of(path, number), clock_of(model, path, number, job)
    position = queue[QUEUE.members]
    if position == path.room:
        return False
    members_of(path, number)[position], clock[CLOCK.position], queue[QUEUE.members] = job, position, position + 1
    clock[CLOCK.serial] = path.head[HEAD.serial] = path.head[HEAD.serial] + 1
    touch(path, number)
    return True


@inline
def leave(model: Model, path: Path, work: Work, number: int, job: int) -> None:
    """Take a job out of a timer, and throw its clock away."""
    usage_of(model, work, number)[USAGE.thrown] += unset(model, path, number, job)
    queue, members = queue_of(path, number), members_of(path, number)
    queue[QUEUE.members] -= 1
    position, other = clock_of(model, path, number, job)[CLOCK.position], members[queue[QUEUE.members]]
    members[position], clock_of(model, path, number, other)[CLOCK.position] = other, position


@inline
def _newest(model: Model, path: Path, number: int) -> int:
    """A member with no clock, if there is one; or else the one whose clock was set last."""
    queue, members = queue_of(path, number), members_of(path, number)
    job = members[queue[QUEUE.members] - 1]
    for position in range(queue[QUEUE.set] if queue[QUEUE.set] == queue[QUEUE.members] else 0):
        serial = clock_of(model, path, number, members[position])[CLOCK.serial]
        job = select(serial > clock_of(model, path, number, job)[CLOCK.serial], members[position], job)
    return int(job)


@inline
def _keep_copies(model: Model, path: Path, work: Work, number: int, wanted: int) -> int:
    """Give a timer that follows no jobs this many members. Return a signal."""
    queue = queue_of(path, number)
    while queue[QUEUE.members] > wanted:
        job = _newest(model, path, number)
        leave(model, path, work, number, job)
        release(model, path, job)
    while queue[QUEUE.members] < wanted:
        job = new_job(model, path)
        if not job:
            return FULL
        if not join(model, path, number, job):
            return CROWDED
    return DONE


@inline
def _draw(rules: Rules, model: Model, work: Work, number: int) -> float:
    """Draw the length of a clock. It is negative after a fault."""
    row = offset(model.clocks.clocks, agenda.CLOCK.length * timer_of(model, number)[TIMER.first])
    law, arity, first = row[agenda.CLOCK.law], row[agenda.CLOCK.arity], row[agenda.CLOCK.argument]
    stock = offset(work.stocks, LANES * number)
    if row[agenda.CLOCK.is_constant]:
        if not work.stocked[number]:
            call(model.draw, law, offset(model.clocks.constants, first), arity, IN_BULK, work.lanes, stock)
            work.stocked[number] = LANES
        work.stocked[number] -= 1
        return float(stock[work.stocked[number]])
    if not evaluate(rules.formulas, offset(model.clocks.arguments, first), arity, work.lanes, work.values):
        return -1.0
    return float(stock[0]) if call(model.draw, law, work.values, arity, AS_WRITTEN, work.lanes, stock) == DONE else -1.0


@inline
def _set_clocks(rules: Rules, model: Model, path: Path, work: Work, number: int) -> bool:
    """Give a clock to each member that has none. Return whether the law allowed it."""
    queue, members = queue_of(path, number), members_of(path, number)
    now = offset(queue, QUEUE.virtual) if timer_of(model, number)[TIMER.has_speed] else path.head
    for position in range(queue[QUEUE.set], queue[QUEUE.members]):
        job, span = members[position], stored_length(_draw(rules, model, work, number))
        if not span >= 0:
            return False
        clock = clock_of(model, path, number, job)
        set_later(clock, now, span)
        clock[CLOCK.span] = bits_of(span)
        _sift(clock_of(model, path, number, 0), model.table.job_length, members, position + 1, position, job)
        usage_of(model, work, number)[USAGE.sets] += 1
    queue[QUEUE.set] = queue[QUEUE.members]
    return True


@inline
def _find_next(model: Model, path: Path, number: int) -> None:
    """Update the tree of winners above a timer whose first clock has changed. In a tie, the earlier rule wins."""
    node, winner = model.table.leaves + number, number
    while node > 1:
        rival = path.winners[node ^ 1]
        first, second = min(winner, rival), max(winner, rival)
        one, other = queue_of(path, first), queue_of(path, second)
        lead = between(offset(other, QUEUE.due), offset(one, QUEUE.due))
        winner = select(lead > from_bits(max(one[QUEUE.slack], other[QUEUE.slack])), second, first)
        node >>= 1
        if winner != number and winner == path.winners[node]:  # then nothing above this node changes
            break
        path.winners[node] = winner


@inline
def _post(model: Model, path: Path, number: int, speed: float) -> None:
    """Work out when a timer's first clock ends, and which timer is next."""
    queue = queue_of(path, number)
    due, due_low, old_slack = queue[QUEUE.due], queue[QUEUE.due_low], queue[QUEUE.slack]
    queue[QUEUE.speed], queue[QUEUE.slack] = bits_of(speed), 0
    clock = clock_of(model, path, number, members_of(path, number)[0] if queue[QUEUE.set] else 0)
    if queue[QUEUE.set] and speed > 0 and from_bits(clock[CLOCK.span]) < ENDLESS:
        slack = TIE * from_bits(clock[CLOCK.span])
        if timer_of(model, number)[TIMER.has_speed]:
            left = max(between(offset(queue, QUEUE.virtual), clock), 0.0) / speed
            set_later(offset(queue, QUEUE.due), path.head, min(left, LONGEST_TIME))
            slack /= max(speed, 1.0)
        else:
            copy_time(offset(queue, QUEUE.due), clock)
        queue[QUEUE.slack] = bits_of(slack)
    else:
        set_never(offset(queue, QUEUE.due))
    if model.table.leaves > 1 and (
        queue[QUEUE.due] != due or queue[QUEUE.due_low] != due_low or queue[QUEUE.slack] != old_slack
    ):
        _find_next(model, path, number)


@inline
def adjust(rules: Rules, model: Model, path: Path, work: Work, number: int) -> int:
    """Give a timer the clocks and the speed that the state asks for. Return a signal."""
    timer, queue = timer_of(model, number), queue_of(path, number)
    wanted, speed = timer[TIMER.is_plain], 1.0
    if queue[QUEUE.is_known]:
        wanted, speed = queue[QUEUE.wanted], from_bits(queue[QUEUE.speed])
    is_settled = timer[TIMER.is_plain] | queue[QUEUE.is_known]
    for instance in range(timer[TIMER.first], 0 if is_settled else timer[TIMER.stop]):
        demands, work.values[1] = offset(model.clocks.demands, 2 * instance), 1.0
        found = evaluate(rules.formulas, demands, 1 + timer[TIMER.has_speed], work.lanes, work.values)
        copies = bits_of(work.values[0])
        if not found or copies < 0:
            return FAULT
        wanted, speed = wanted + copies, select(copies > 0, work.values[1], speed)
    virtual, since = offset(queue, QUEUE.virtual), offset(queue, QUEUE.since)
    if timer[TIMER.has_speed] and queue[QUEUE.set]:
        set_later(virtual, virtual, from_bits(queue[QUEUE.speed]) * between(since, path.head))
    else:
        virtual[0] = virtual[1] = 0
    copy_time(since, path.head)
    if not wanted:
        usage_of(model, work, number)[USAGE.thrown] += queue[QUEUE.set]
        queue[QUEUE.set] = 0
    signal = DONE if timer[TIMER.places] else _keep_copies(model, path, work, number, wanted)
    if signal != DONE:
        return signal
    if wanted and not _set_clocks(rules, model, path, work, number):
        return FAULT
    _post(model, path, number, speed)
    queue[QUEUE.is_dirty], queue[QUEUE.is_known], queue[QUEUE.wanted] = 0, 1, wanted
    return DONE
