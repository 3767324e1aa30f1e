"""Finds whether a chain explodes, by solving its fluid limit dx/dt = drift(x) far beyond where paths could go.

The time to infinity is a series, with a term for each *lap* in which the size of the state grows by a fixed factor.
The chain is taken to explode if the last few terms pass a ratio test.
"""

from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.growth import may_explode
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.structure.moves import list_moves

_EULER_SHARE = 0.3  # of its size, by which a variable may change in one step of Euler's method
_EXPLODED_SIZE = 2.0**55  # a little short of where 64-bit integers overflow
_MOST_EULER_STEPS = 400  # enough to grow to that size nearly three times over
_MOST_IDLE_STEPS = 40  # with no record size for this many steps, the solution has settled or goes round
_RECORD_FACTOR = 1.25  # by which a size must exceed the last record
# The ratio test: a lap must take less than this share of the time of the one before, this many times in a row.
# At a rate of n log n, which does not explode, the ratio is above 0.9 out there; at n log² n it is below.
_LAP_FACTOR, _LAP_TIME_RATIO, _QUICKER_LAPS = 20.0, 0.87, 3


class FluidPaths(NamedTuple):
    """Where the solutions of the fluid limit went. Arrays are by start."""

    ends: Ints  # the last state whose moves could be listed
    exploding: Ints  # the variable that passes every bound in finite time, or -1
    overruns: Flags  # it has got to the upper end of a domain, and the moves from there cannot be listed


def follow_through_time(program: Program, model: ir.Model, starts: Ints, durations: Floats) -> FluidPaths:
    """Solve the fluid limit from each start for its duration, by Euler's method with steps of a fixed relative size."""
    low, high = np.array([domain(variable) for variable in model.variables]).T
    points, ends, time_left = starts.astype(float), starts.copy(), durations.copy()
    sizes = np.maximum(np.abs(points).max(axis=1), 1.0)
    records, idle = sizes.copy(), np.zeros(len(starts))
    lap_sizes, lap_times = sizes.copy(), np.zeros(len(starts))
    laps: list[list[float]] = [[] for _ in starts]  # the time of each lap, per unit of log size
    gone, going = np.zeros(len(starts), np.bool_), np.arange(len(starts))
    for _ in range(_MOST_EULER_STEPS):
        if not len(going):
            break
        states = np.rint(points[going]).astype(np.int64)
        moves = list_moves(program, states)
        ends[going[moves.listed]] = states[moves.listed]
        velocities = moves.drift / np.where(moves.holds > 0, moves.holds, np.inf)[:, None]
        relative_speeds = (np.abs(velocities) / (np.abs(points[going]) + 1)).max(axis=1)
        times = np.minimum(_EULER_SHARE / np.maximum(relative_speeds, 1e-300), time_left[going])
        points[going] = np.clip(points[going] + velocities * times[:, None], low, high)
        time_left[going] -= times
        lap_times[going] += times
        sizes = np.abs(points).max(axis=1)
        for start in np.flatnonzero(sizes >= _LAP_FACTOR * lap_sizes):
            laps[start].append(lap_times[start] / np.log(sizes[start] / lap_sizes[start]))
            lap_sizes[start], lap_times[start] = sizes[start], 0.0
        gained = sizes >= _RECORD_FACTOR * records
        records, idle = np.where(gained, sizes, records), np.where(gained, 0, idle + 1)
        gone[going] = ~moves.listed | (sizes[going] > _EXPLODED_SIZE)  # unlisted: a rate has overflowed
        going = going[~gone[going] & (time_left[going] > 0) & (idle[going] < _MOST_IDLE_STEPS)]
    variables = np.argmax(np.abs(points), axis=1)
    upward = points[np.arange(len(starts)), variables] > 0
    unbounded = np.isinf(np.where(upward, high[variables], low[variables]))
    explodes = gone & unbounded & np.array([_laps_quicken(times) for times in laps], np.bool_) & model.continuous
    return FluidPaths(ends, np.where(explodes, variables, -1), gone & upward & (sizes >= high[variables]))


def explodes(model: ir.Model, variable: int, consequence: str) -> CosimlaError:
    """Word the error for a chain that explodes in this variable."""
    growing = model.variables[variable]
    return CosimlaError(
        f"the chain explodes: {growing.name} can pass every bound in finite time, {consequence}",
        growing.span,
        f"stop it first, as in `reach({growing.name} >= 1000 within t)`, or let its rates level off",
    )


def explosion_from(program: Program, model: ir.Model, state: ir.State, duration: float) -> CosimlaError | None:
    """The error for a path that explodes from this state within this time, or None if it does not."""
    if not may_explode(model):
        return None
    variable = int(follow_through_time(program, model, np.array([state]), np.array([duration])).exploding[0])
    return explodes(model, variable, "so paths do not get to the time that is asked for") if variable >= 0 else None


def _laps_quicken(laps: list[float]) -> bool:
    """Whether the times of the last laps pass the ratio test."""
    last = np.array(laps[-_QUICKER_LAPS - 1 :])
    return len(last) > _QUICKER_LAPS and bool(np.all(last[1:] < _LAP_TIME_RATIO * last[:-1]))
