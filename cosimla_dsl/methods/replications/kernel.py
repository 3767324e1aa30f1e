"""Runs paths from one state through some windows of time, and adds up their sums in each.

A step's tally gives what a state earns in its mean holding time. The stay that is drawn earns that in proportion, and
is shared among the windows that it overlaps.
"""

import math
from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import bits_of, from_bits, leading_zeros, offset, select
from cosimla_dsl.jit.native import fields, inline, kernel
from cosimla_dsl.runtime.agenda import move_agenda
from cosimla_dsl.runtime.elementary import exp
from cosimla_dsl.runtime.lanes import (
    CELL,
    DONE,
    HOLD,
    KEY,
    KILLED,
    LANES,
    PATH_START,
    PAUSED,
    RATIO,
    ROW,
    SIGNAL,
    STALE,
    STOPPED,
    STRIDE,
    SURVIVAL,
    TOTAL,
    UNSET,
    Layout,
    count_sums,
    count_variables,
    set_state,
)
from cosimla_dsl.runtime.random import next_exponential, next_uniform
from cosimla_dsl.runtime.rules import BLAME
from cosimla_dsl.runtime.sampler import Engine, sweep_lanes

WINDOWS = 8
PROGRESS = fields("started lanes sweeps steps")  # paths started, lanes in use, and the work so far
# The columns of a derivative's sums. `fading` is that of the discount, or -1.
DERIVATIVE = fields("reward reward_slope time_slope score fading")

# The rows of `Memory.reals`. They are followed by one for each column's sum in this window, and one for each score.
STAY, LEFT, WEIGHT, SHARE, AT_END, DRAW, RUNNING = range(0, 7 * STRIDE, STRIDE)
#   STAY    the time in this state that is not yet in a window
#   LEFT    the time until the window ends
#   WEIGHT  the discount so far
#   SHARE   the multiple of the step's tally that goes into this window
#   AT_END  the same, for what is paid when the stay ends
#   DRAW    the stay over its mean

_SERIES_BELOW = 1e-4  # for 1 − exp(−x): the series and the difference are then both good to 1e-12


class Schedule(NamedTuple):
    """How time passes."""

    window: float  # the least length of a window
    spread: float  # a uniform share of this is added to each window
    continuous: int
    draws_stays: int  # 1 if the tally has only the mean of a stay
    discount: float
    unit: float  # what the discount takes from a stream of 1 for ever: its rate, or in a dtmc 1 − exp(−rate)
    paid_at_end: Ints  # by column: 1 if it is paid when the stay ends, and not during it


class Paths(NamedTuple):
    """The paths to run, and what they report."""

    size: int
    starts: Ints  # by path
    keys: Ints  # the hash of each start
    sums: Floats  # by path, window and column
    states: Ints  # by path, window and variable: the state at the window's end


class Memory(NamedTuple):
    """What lasts between calls, besides the lanes."""

    progress: Ints  # a PROGRESS
    width: int  # the most lanes to use
    reals: Floats  # by row and lane
    rows: int
    present: Ints  # by variable and lane: the state that has just been tallied
    derivatives: Ints  # rows of DERIVATIVE
    scores: int  # how many those are
    by_jumps: int  # 1 if scores leave out the stays, as with a target or a discount


@inline
def _open_window(lane: Ints, reals: Floats, schedule: Schedule) -> None:
    extra = schedule.spread * next_uniform(lane)
    reals[LEFT] = schedule.window + select(schedule.continuous != 0, extra, float(int(extra)))


@inline
def _next_path(engine: Engine, i: int, schedule: Schedule, paths: Paths, memory: Memory) -> None:
    """Give lane i the next path to run. If none is left, the last lane in use takes its place."""
    lane, reals, layout = offset(engine.lanes, i), offset(memory.reals, i), engine.rules.layout
    progress = memory.progress
    if progress[PROGRESS.started] == paths.size:
        progress[PROGRESS.lanes] -= 1
        last = progress[PROGRESS.lanes]
        for row in range(KEY, layout.end, STRIDE):
            lane[row] = engine.lanes[row + last]
        for row in range(memory.rows):
            reals[row * STRIDE] = memory.reals[row * STRIDE + last]
        move_agenda(engine.clocks, i, last)
    else:
        path = progress[PROGRESS.started]
        progress[PROGRESS.started] += 1
        set_state(lane, layout, paths.starts, path)
        lane[CELL], lane[ROW], lane[KEY], lane[PATH_START] = path, 0, paths.keys[path], progress[PROGRESS.sweeps]
        lane[UNSET], lane[RATIO] = 1, bits_of(1.0)
        for row in range(memory.rows):
            reals[row * STRIDE] = 0.0
        reals[WEIGHT] = 1.0
        _open_window(lane, reals, schedule)
    lane[STALE] = 1


@inline
def _prepare(lanes: Ints, count: int, layout: Layout, present: Ints) -> None:
    """Note each lane's state, and clear its sums, so that after the step they are those of that state alone."""
    for variable in range(count_variables(layout)):
        source, target = offset(lanes, layout.state + variable * STRIDE), offset(present, variable * LANES)
        for i in range(count):
            target[i] = source[i]
    for i in range(count):
        lanes[SURVIVAL + i] = bits_of(1.0)
    for row in range(KILLED, layout.labels, STRIDE):
        for i in range(count):
            lanes[row + i] = 0


@inline
def _draw_stays(lanes: Ints, count: int, reals: Floats, schedule: Schedule) -> None:
    """Find how long each lane stays in the state that it has just tallied: for ever, if it is absorbed."""
    if schedule.draws_stays:
        for i in range(count):
            reals[DRAW + i] = next_exponential(offset(lanes, i))
    for i in range(count):
        total, usual = from_bits(lanes[TOTAL + i]), select(schedule.continuous != 0, from_bits(lanes[HOLD + i]), 1.0)
        stay = select(schedule.draws_stays != 0, reals[DRAW + i] / total, usual)
        reals[STAY + i] = select(lanes[SIGNAL + i] == STOPPED, 0.0, select(total > 0, stay, math.inf))


@inline
def _weigh_by_score(lanes: Ints, count: int, reals: Floats, scores: Floats, columns: Ints) -> None:
    """Turn one step's slopes of the reward and of the time into those of the whole path so far.

    The tally has differentiated the mean stay m. A stay of e times m that is drawn has the score (e − 1) m′ / m.
    """
    reward = offset(lanes, SURVIVAL + columns[DERIVATIVE.reward] * STRIDE)
    reward_slope = offset(lanes, SURVIVAL + columns[DERIVATIVE.reward_slope] * STRIDE)
    time_slope = offset(lanes, SURVIVAL + columns[DERIVATIVE.time_slope] * STRIDE)
    of_jump = offset(lanes, SURVIVAL + columns[DERIVATIVE.score] * STRIDE)
    for i in range(count):
        mean = from_bits(lanes[HOLD + i])
        stretch = from_bits(time_slope[i]) / mean
        score = scores[i] + (reals[DRAW + i] - 1) * stretch
        reward_slope[i] = bits_of(from_bits(reward_slope[i]) + from_bits(reward[i]) * (score - stretch))
        time_slope[i] = bits_of(mean * score)
        scores[i] = score + from_bits(of_jump[i])


@inline
def _weigh_by_jumps(lanes: Ints, count: int, scores: Floats, columns: Ints) -> None:
    """Add to one step's slope of the reward what the jumps and the discount before it contribute."""
    reward = offset(lanes, SURVIVAL + columns[DERIVATIVE.reward] * STRIDE)
    reward_slope = offset(lanes, SURVIVAL + columns[DERIVATIVE.reward_slope] * STRIDE)
    of_jump = offset(lanes, SURVIVAL + columns[DERIVATIVE.score] * STRIDE)
    for i in range(count):
        reward_slope[i] = bits_of(from_bits(reward_slope[i]) + from_bits(reward[i]) * scores[i])
    for i in range(count if columns[DERIVATIVE.fading] >= 0 else 0):
        time_slope = offset(lanes, SURVIVAL + columns[DERIVATIVE.time_slope] * STRIDE)
        time_slope[i] = bits_of(from_bits(time_slope[i]) + from_bits(lanes[HOLD + i]) * scores[i])
        scores[i] += from_bits(lanes[SURVIVAL + columns[DERIVATIVE.fading] * STRIDE + i])
    for i in range(count):
        scores[i] += from_bits(of_jump[i])


@inline
def _spend(lanes: Ints, count: int, layout: Layout, reals: Floats, schedule: Schedule) -> None:
    """Add to each lane's window as much of its stay as fits."""
    for i in range(count):
        time = select(reals[STAY + i] < reals[LEFT + i], reals[STAY + i], reals[LEFT + i])
        reals[STAY + i] -= time
        reals[LEFT + i] -= time
        reals[SHARE + i] = time
    for i in range(count if schedule.discount else 0):
        x = schedule.discount * reals[SHARE + i]
        kept = exp(-x)
        lost = select(x < _SERIES_BELOW, x * (1 - x / 2 * (1 - x / 3)), 1 - kept)
        reals[SHARE + i] = reals[WEIGHT + i] * lost / schedule.unit
        reals[WEIGHT + i] *= kept
    for i in range(count):
        tallied = from_bits(lanes[HOLD + i])  # if that is no time, the tally is paid at once
        reals[SHARE + i] = select(tallied > 0, reals[SHARE + i] / tallied, reals[WEIGHT + i])
        reals[AT_END + i] = select(reals[STAY + i] > 0, 0.0, reals[WEIGHT + i])
    for column in range(1, count_sums(layout)):
        amounts, running = offset(lanes, SURVIVAL + column * STRIDE), offset(reals, RUNNING + column * STRIDE)
        shares = offset(reals, AT_END if schedule.paid_at_end[column] else SHARE)
        for i in range(count):
            running[i] += shares[i] * from_bits(amounts[i])


@inline
def _close_window(lane: Ints, reals: Floats, present: Ints, layout: Layout, paths: Paths) -> None:
    """Report the lane's window."""
    place, columns, width = lane[CELL] * WINDOWS + lane[ROW], count_sums(layout), count_variables(layout)
    for column in range(columns):
        paths.sums[place * columns + column] = reals[RUNNING + column * STRIDE]
        reals[RUNNING + column * STRIDE] = 0.0
    for variable in range(width):
        paths.states[place * width + variable] = present[variable * LANES]
    lane[ROW] += 1


@kernel
def run_windows(engine: Engine, schedule: Schedule, paths: Paths, memory: Memory, sweeps: int) -> int:
    """Run the paths for at most this many sweeps. Return DONE, PAUSED, or a fault's signal."""
    lanes, layout, progress = engine.lanes, engine.rules.layout, memory.progress
    while progress[PROGRESS.lanes] < memory.width and progress[PROGRESS.started] < paths.size:
        progress[PROGRESS.lanes] += 1
        _next_path(engine, progress[PROGRESS.lanes] - 1, schedule, paths, memory)
    for _ in range(sweeps):
        count = progress[PROGRESS.lanes]
        if count == 0:
            return DONE
        _prepare(lanes, count, layout, memory.present)
        sweep_lanes(engine, count)
        progress[PROGRESS.sweeps] += 1
        progress[PROGRESS.steps] += count
        _draw_stays(lanes, count, memory.reals, schedule)
        for k in range(memory.scores):
            scores = offset(memory.reals, RUNNING + (count_sums(layout) + k) * STRIDE)
            columns = offset(memory.derivatives, k * DERIVATIVE.length)
            if memory.by_jumps:
                _weigh_by_jumps(lanes, count, scores, columns)
            else:
                _weigh_by_score(lanes, count, memory.reals, scores, columns)
        _spend(lanes, count, layout, memory.reals, schedule)
        pending = 0  # a bit for each lane whose window has ended
        for i in range(count):
            pending |= int((memory.reals[LEFT + i] <= 0) | (lanes[SIGNAL + i] != DONE)) << i
        while pending:
            # From the last lane down, so that a lane that moves into a free place has had its turn.
            i = 63 - leading_zeros(pending)
            pending ^= 1 << i
            lane, reals = offset(lanes, i), offset(memory.reals, i)
            if lane[SIGNAL] != DONE and lane[SIGNAL] != STOPPED:
                engine.scratch.blame[BLAME.lane] = i
                return int(lane[SIGNAL])
            while lane[ROW] < WINDOWS and (reals[LEFT] <= 0 or lane[SIGNAL] == STOPPED):
                _close_window(lane, reals, offset(memory.present, i), layout, paths)
                _open_window(lane, reals, schedule)
                if reals[STAY] > 0:
                    _spend(lane, 1, layout, reals, schedule)
            if lane[ROW] == WINDOWS:
                _next_path(engine, i, schedule, paths, memory)
    return PAUSED
