"""Moves paths on until a given time, with real holding times.

Between calls a path waits in a state, and `Paths` holds the next state and the time at which it is entered. Of the
present state only the *levels* are kept: the values that the tally leaves in a lane's sums and labels.
"""

import math
from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import bits_of, from_bits, leading_zeros, offset, select
from cosimla_dsl.jit.native import inline, kernel
from cosimla_dsl.runtime.agenda import move_agenda
from cosimla_dsl.runtime.lanes import (
    CELL,
    CLOCK,
    DONE,
    HOLD,
    KEY,
    LANES,
    LATE,
    PATH_START,
    SCORES,
    SIGNAL,
    STALE,
    STOPPED,
    STRIDE,
    SURVIVAL,
    TOTAL,
    Layout,
    count_sums,
    save_state,
    set_state,
)
from cosimla_dsl.runtime.random import next_exponential
from cosimla_dsl.runtime.rules import BLAME
from cosimla_dsl.runtime.sampler import Engine, resume_clocks, suspend_clocks, sweep_lanes

_FIRST_LEVEL = (SCORES - SURVIVAL) // STRIDE  # the columns before it are those of every path, and need no integral


class Paths(NamedTuple):
    """The paths between calls, a row for each. `levels` and `integrals` have a column for each sum or label."""

    states: Ints  # the next state
    clocks: Floats  # when it is entered; infinite if the path has ended
    times: Floats  # how far the integrals go
    levels: Floats
    integrals: Floats
    jumps: Ints
    agendas: Ints  # the record of its clocks, as they are in the next state
    totals: Floats  # the total weight of the rules in the present state. Control variates need it


class TimeInterval(NamedTuple):
    """The stretch of time that one call moves the paths through, and that call's settings."""

    size: int  # the number of paths
    until: float
    most_jumps: int  # of one path; it then waits for the next call
    continuous: int
    stop_column: int  # if not 0, a path ends where this level is not 0
    width: int  # the most lanes to use
    running: Floats  # by column and lane: the integrals over this interval
    # By column: 0, or the column to whose integral this one is added when the path jumps. It is paid by a firing.
    payees: Ints


@inline
def _columns(layout: Layout) -> int:
    """The number of a path's levels."""
    return (layout.flows - SURVIVAL) // STRIDE


@inline
def _fill(i: int, engine: Engine, paths: Paths, interval: TimeInterval, path: int, sweep: int) -> int:
    """Give lane i the first path from this one on that has a jump to make. Return that path, or `interval.size`."""
    lane, layout = offset(engine.lanes, i), engine.rules.layout
    columns = _columns(layout)
    while path < interval.size:
        waited = max(min(paths.clocks[path], interval.until) - paths.times[path], 0.0)
        paths.times[path] += waited
        for column in range(path * columns + _FIRST_LEVEL, (path + 1) * columns):
            paths.integrals[column] += waited * paths.levels[column]
        if paths.clocks[path] <= interval.until:
            set_state(lane, layout, paths.states, path)
            lane[CLOCK], lane[CELL], lane[PATH_START], lane[STALE] = bits_of(paths.clocks[path]), path, sweep, 1
            lane[LATE] = 0
            resume_clocks(engine, i, offset(paths.agendas, path * engine.clocks.table.record))
            for column in range(_FIRST_LEVEL, columns):
                if interval.payees[column]:
                    paths.integrals[path * columns + interval.payees[column]] += paths.levels[path * columns + column]
                    lane[SURVIVAL + column * STRIDE] = 0  # a score would add to what the lane's last path has left
            break
        path += 1
    return path


@inline
def _empty(lanes: Ints, i: int, engine: Engine, paths: Paths, interval: TimeInterval, sweep: int) -> None:
    """Store the path of lane i back in `paths`."""
    lane, layout = offset(lanes, i), engine.rules.layout
    path, columns = lane[CELL], _columns(layout)
    save_state(lane, layout, paths.states, path)
    for column in range(columns):
        paths.levels[path * columns + column] = from_bits(lane[SURVIVAL + column * STRIDE])
        paths.integrals[path * columns + column] += interval.running[column * LANES + i]
        interval.running[column * LANES + i] = 0.0
    paths.clocks[path], paths.totals[path] = from_bits(lane[CLOCK]), from_bits(lane[TOTAL])
    paths.times[path] = min(paths.clocks[path], interval.until)
    paths.jumps[path] += sweep - lane[PATH_START]
    suspend_clocks(engine, i, offset(paths.agendas, path * engine.clocks.table.record))


@inline
def _close_gap(lanes: Ints, i: int, last: int, layout: Layout, interval: TimeInterval) -> None:
    """Move the path of the last lane in use to the free lane i."""
    for row in range(KEY, layout.end, STRIDE):
        lanes[row + i] = lanes[row + last]
    lanes[STALE + i] = 1
    for column in range(_columns(layout)):
        interval.running[column * LANES + i] = interval.running[column * LANES + last]
        interval.running[column * LANES + last] = 0.0


@inline
def _hold(lanes: Ints, count: int, layout: Layout, interval: TimeInterval, has_clocks: bool) -> None:
    """Let each lane stay in the state that it has just tallied. Every loop over the lanes vectorises."""
    for i in range(count if interval.continuous and not has_clocks else 0):
        lane = offset(lanes, i)
        lane[HOLD] = bits_of(next_exponential(lane) / from_bits(lane[TOTAL]))
    stops = offset(lanes, SURVIVAL + interval.stop_column * STRIDE)
    for i in range(count):
        lane = offset(lanes, i)
        ends = (lane[SIGNAL] == STOPPED) | (from_bits(lane[TOTAL]) == 0)
        ends |= (interval.stop_column != 0) & (from_bits(stops[i]) != 0)
        hold = select(ends, math.inf, select(interval.continuous != 0, from_bits(lane[HOLD]), 1.0))
        clock = from_bits(lane[CLOCK])
        lane[HOLD] = bits_of(select(hold < interval.until - clock, hold, interval.until - clock))
        # Fixed times must add up to a deadline that they meet, so LATE keeps what each sum has rounded away (Kahan).
        hold += from_bits(lane[LATE])
        lane[LATE] = bits_of(select(has_clocks & (hold < math.inf), hold - ((clock + hold) - clock), 0.0))
        lane[CLOCK] = bits_of(clock + hold)
    for column in range(_FIRST_LEVEL, count_sums(layout)):
        levels, running = offset(lanes, SURVIVAL + column * STRIDE), offset(interval.running, column * LANES)
        for i in range(count):
            running[i] += from_bits(levels[i]) * from_bits(lanes[HOLD + i])
        for i in range(count if interval.payees[column] else 0):
            if from_bits(lanes[CLOCK + i]) <= interval.until:
                interval.running[interval.payees[column] * LANES + i] += from_bits(levels[i])
                levels[i] = 0


@kernel
def run_interval(engine: Engine, paths: Paths, interval: TimeInterval) -> int:
    """Move every path on to the interval's end, or until it has made `most_jumps`. Return DONE, or a fault's signal."""
    lanes, layout = engine.lanes, engine.rules.layout
    count, waiting, sweep = 0, 0, 0
    while count < interval.width and waiting < interval.size:
        waiting = _fill(count, engine, paths, interval, waiting, sweep) + 1
        count += waiting <= interval.size
    while count:
        sweep_lanes(engine, count)
        sweep += 1
        _hold(lanes, count, layout, interval, engine.clocks.step != 0)
        pending = 0  # a bit for each lane whose path has made its last jump
        for i in range(count):
            at_limit = sweep - lanes[PATH_START + i] >= interval.most_jumps
            pending |= int((from_bits(lanes[CLOCK + i]) > interval.until) | (lanes[SIGNAL + i] != DONE) | at_limit) << i
        while pending:
            # From the last lane down, so that a lane that moves into a free place has had its turn.
            i = 63 - leading_zeros(pending)
            pending ^= 1 << i
            if lanes[SIGNAL + i] != DONE and lanes[SIGNAL + i] != STOPPED:
                engine.scratch.blame[BLAME.lane] = i
                return int(lanes[SIGNAL + i])
            _empty(lanes, i, engine, paths, interval, sweep)
            waiting = _fill(i, engine, paths, interval, waiting, sweep) + 1
            if waiting > interval.size:
                count -= 1
                _close_gap(lanes, i, count, layout, interval)
                move_agenda(engine.clocks, i, count)
    return DONE
