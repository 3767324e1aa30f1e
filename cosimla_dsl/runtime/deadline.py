"""Moves paths on until a time, with real holding times.

A path waits in one state, of which only the levels are kept, until its clock shows when it enters the next. The levels
are what the tally leaves in a lane's sums and labels.
"""

import math
from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import bits_of, from_bits, leading_zeros, offset, select
from cosimla_dsl.jit.native import inline, kernel
from cosimla_dsl.runtime.agenda import move_agenda
from cosimla_dsl.runtime.lanes import (
    BORN,
    CELL,
    CLOCK,
    DONE,
    HOLD,
    KEY,
    LANES,
    LATE,
    SCORES,
    SIGNAL,
    STALE,
    STOPPED,
    STRIDE,
    SURVIVAL,
    TOTAL,
    Layout,
)
from cosimla_dsl.runtime.random import next_exponential
from cosimla_dsl.runtime.rules import BLAME
from cosimla_dsl.runtime.sampler import Engine, resume_clocks, suspend_clocks, sweep_lanes

_FIRST_LEVEL = (SCORES - SURVIVAL) // STRIDE  # the columns before it are those of every path, and need no integral


class Paths(NamedTuple):
    """Arrays are by path; `levels` and `integrals` then by column."""

    states: Ints  # the next state
    clocks: Floats  # when it is entered; infinite if the path has ended
    times: Floats  # how far the integrals go
    levels: Floats
    integrals: Floats
    jumps: Ints
    agendas: Ints  # the record of its clocks, as they are in the next state


class Leg(NamedTuple):
    """One stretch of the paths' way."""

    size: int  # the number of paths
    until: float
    most_jumps: int  # of one path; it then waits for the next leg
    continuous: int
    stop_column: int  # if not 0, a path ends where this level is not 0
    width: int  # the most lanes to use
    running: Floats  # by column and lane: the integrals of this leg
    # By column: 0, or the column to whose integral this one is added when the path jumps. It is paid by a firing.
    payees: Ints


@inline
def _columns(layout: Layout) -> int:
    return (layout.flows - SURVIVAL) // STRIDE


@inline
def _fill(i: int, engine: Engine, paths: Paths, leg: Leg, path: int, sweep: int) -> int:
    """Give lane i the first path from this one on that has a jump to make. Return that path, or `leg.size`."""
    lane, layout = offset(engine.lanes, i), engine.rules.layout
    columns, width = _columns(layout), (layout.origin - layout.state) // STRIDE
    while path < leg.size:
        waited = max(min(paths.clocks[path], leg.until) - paths.times[path], 0.0)
        paths.times[path] += waited
        for column in range(path * columns + _FIRST_LEVEL, (path + 1) * columns):
            paths.integrals[column] += waited * paths.levels[column]
        if paths.clocks[path] <= leg.until:
            for variable in range(width):
                lane[layout.state + variable * STRIDE] = paths.states[path * width + variable]
            lane[CLOCK], lane[CELL], lane[BORN], lane[STALE] = bits_of(paths.clocks[path]), path, sweep, 1
            lane[LATE] = 0
            resume_clocks(engine, i, offset(paths.agendas, path * engine.clocks.table.record))
            for column in range(columns if engine.clocks.step else 0):
                if leg.payees[column]:
                    paths.integrals[path * columns + leg.payees[column]] += paths.levels[path * columns + column]
            break
        path += 1
    return path


@inline
def _empty(lanes: Ints, i: int, engine: Engine, paths: Paths, leg: Leg, sweep: int) -> None:
    """Hand lane i's path back."""
    layout = engine.rules.layout
    columns, width = _columns(layout), (layout.origin - layout.state) // STRIDE
    lane = offset(lanes, i)
    path = lane[CELL]
    for variable in range(width):
        paths.states[path * width + variable] = lane[layout.state + variable * STRIDE]
    for column in range(columns):
        paths.levels[path * columns + column] = from_bits(lane[SURVIVAL + column * STRIDE])
        paths.integrals[path * columns + column] += leg.running[column * LANES + i]
        leg.running[column * LANES + i] = 0.0
    paths.clocks[path] = from_bits(lane[CLOCK])
    paths.times[path] = min(paths.clocks[path], leg.until)
    paths.jumps[path] += sweep - lane[BORN]
    suspend_clocks(engine, i, offset(paths.agendas, path * engine.clocks.table.record))


@inline
def _close_gap(lanes: Ints, i: int, last: int, layout: Layout, leg: Leg) -> None:
    for row in range(KEY, layout.end, STRIDE):
        lanes[row + i] = lanes[row + last]
    lanes[STALE + i] = 1
    for column in range(_columns(layout)):
        leg.running[column * LANES + i] = leg.running[column * LANES + last]
        leg.running[column * LANES + last] = 0.0


@inline
def _hold(lanes: Ints, count: int, layout: Layout, leg: Leg, has_clocks: bool) -> None:
    """Let each lane stay in the state that it has just tallied. Every loop over the lanes vectorises."""
    for i in range(count if leg.continuous and not has_clocks else 0):
        lane = offset(lanes, i)
        lane[HOLD] = bits_of(next_exponential(lane) / from_bits(lane[TOTAL]))
    stops = offset(lanes, SURVIVAL + leg.stop_column * STRIDE)
    for i in range(count):
        lane = offset(lanes, i)
        ends = (lane[SIGNAL] == STOPPED) | (from_bits(lane[TOTAL]) == 0)
        ends |= (leg.stop_column != 0) & (from_bits(stops[i]) != 0)
        hold = select(ends, math.inf, select(leg.continuous != 0, from_bits(lane[HOLD]), 1.0))
        clock = from_bits(lane[CLOCK])
        lane[HOLD] = bits_of(select(hold < leg.until - clock, hold, leg.until - clock))
        # Fixed times must add up to a deadline that they meet, so LATE keeps what each sum has rounded away (Kahan).
        hold += from_bits(lane[LATE])
        lane[LATE] = bits_of(select(has_clocks & (hold < math.inf), hold - ((clock + hold) - clock), 0.0))
        lane[CLOCK] = bits_of(clock + hold)
    for column in range(_FIRST_LEVEL, (layout.labels - SURVIVAL) // STRIDE):
        levels, running = offset(lanes, SURVIVAL + column * STRIDE), offset(leg.running, column * LANES)
        for i in range(count):
            running[i] += from_bits(levels[i]) * from_bits(lanes[HOLD + i])
        for i in range(count if leg.payees[column] else 0):
            if from_bits(lanes[CLOCK + i]) <= leg.until:
                leg.running[leg.payees[column] * LANES + i] += from_bits(levels[i])
                levels[i] = 0


@kernel
def run_leg(engine: Engine, paths: Paths, leg: Leg) -> int:
    lanes, layout = engine.lanes, engine.rules.layout
    count, waiting, sweep = 0, 0, 0
    while count < leg.width and waiting < leg.size:
        waiting = _fill(count, engine, paths, leg, waiting, sweep) + 1
        count += waiting <= leg.size
    while count:
        sweep_lanes(engine, count)
        sweep += 1
        _hold(lanes, count, layout, leg, engine.clocks.step != 0)
        pending = 0  # a bit for each lane whose path has made its last jump
        for i in range(count):
            tired = sweep - lanes[BORN + i] >= leg.most_jumps
            pending |= int((from_bits(lanes[CLOCK + i]) > leg.until) | (lanes[SIGNAL + i] != DONE) | tired) << i
        while pending:
            # From the last lane down, so that a lane that moves into a free place has had its turn.
            i = 63 - leading_zeros(pending)
            pending ^= 1 << i
            if lanes[SIGNAL + i] != DONE and lanes[SIGNAL + i] != STOPPED:
                engine.scratch.blame[BLAME.lane] = i
                return int(lanes[SIGNAL + i])
            _empty(lanes, i, engine, paths, leg, sweep)
            waiting = _fill(i, engine, paths, leg, waiting, sweep) + 1
            if waiting > leg.size:
                count -= 1
                _close_gap(lanes, i, count, layout, leg)
                move_agenda(engine.clocks, i, count)
    return DONE
