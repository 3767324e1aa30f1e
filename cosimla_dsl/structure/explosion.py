"""Follows the drift through time, far beyond where paths could go, to see whether it reaches infinity."""

from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.growth import may_explode
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.structure.moves import list_moves

_STRIDE = 0.3  # of its size, that a variable may change by in one of Euler's steps
_FARTHEST = 2.0**55
_MOST_STRIDES = 400
_PATIENCE = 40  # strides in which the size may fail to grow by `_GAIN`; then the drift has settled or goes round
_GAIN = 1.25
# Growth explodes if each further factor of `_LAP` takes less than this share of the time of the last, so many times in
# a row. At a rate of n log n, which does not explode, the share is above 0.9 out there; at n log² n it is below.
_LAP, _SHARE, _LAPS = 20.0, 0.87, 3


class TooLongError(CosimlaError):
    """Paths would take too many steps."""


class Course(NamedTuple):
    """Arrays are by start."""

    ends: Ints  # the last state in which the model had a meaning
    exploding: Ints  # the variable that passes every bound in finite time, or -1


def follow_through_time(program: Program, model: ir.Model, starts: Ints, durations: Floats) -> Course:
    low, high = np.array([domain(variable) for variable in model.variables]).T
    places, ends, left = starts.astype(float), starts.copy(), durations.copy()
    sizes = np.maximum(np.abs(places).max(axis=1), 1.0)
    records, idle = sizes.copy(), np.zeros(len(starts))
    lap_sizes, lap_times = sizes.copy(), np.zeros(len(starts))
    laps: list[list[float]] = [[] for _ in starts]
    gone, going = np.zeros(len(starts), np.bool_), np.arange(len(starts))
    for _ in range(_MOST_STRIDES):
        if not len(going):
            break
        states = np.rint(places[going]).astype(np.int64)
        moves = list_moves(program, states)
        ends[going[moves.listed]] = states[moves.listed]
        drift = moves.expected(moves.steps.astype(float)) / np.where(moves.holds > 0, moves.holds, np.inf)[:, None]
        speeds = (np.abs(drift) / (np.abs(places[going]) + 1)).max(axis=1)
        times = np.minimum(_STRIDE / np.maximum(speeds, 1e-300), left[going])
        places[going] = np.clip(places[going] + drift * times[:, None], low, high)
        left[going] -= times
        lap_times[going] += times
        sizes = np.abs(places).max(axis=1)
        for start in np.flatnonzero(sizes >= _LAP * lap_sizes):
            laps[start].append(lap_times[start] / np.log(sizes[start] / lap_sizes[start]))
            lap_sizes[start], lap_times[start] = sizes[start], 0.0
        gained = sizes >= _GAIN * records
        records, idle = np.where(gained, sizes, records), np.where(gained, 0, idle + 1)
        gone[going] = ~moves.listed | (sizes[going] > _FARTHEST)  # an unlisted state is one in which a rate overflows
        going = going[~gone[going] & (left[going] > 0) & (idle[going] < _PATIENCE)]
    variables = np.argmax(np.abs(places), axis=1)
    unbounded = np.where(places[np.arange(len(starts)), variables] > 0, high[variables], -low[variables]) == np.inf
    explodes = gone & unbounded & np.array([_quicken(times) for times in laps], np.bool_) & model.continuous
    return Course(ends, np.where(explodes, variables, -1))


def explodes(model: ir.Model, variable: int, consequence: str) -> CosimlaError:
    growing = model.variables[variable]
    return CosimlaError(
        f"the chain explodes: {growing.name} can pass every bound in finite time, {consequence}",
        growing.span,
        f"stop it first, as in `reach({growing.name} >= 1000 within t)`, or let its rates level off",
    )


def stranded(
    program: Program, model: ir.Model, state: ir.State, deadline: float, patience: float | None
) -> CosimlaError | None:
    """Why a path could not get to the deadline. With no `patience`, a number has overflowed on the way."""
    if may_explode(model):
        variable = follow_through_time(program, model, np.array([state]), np.array([deadline])).exploding[0]
        if variable >= 0:
            return explodes(model, int(variable), "so paths do not get to the time that is asked for")
    if patience is None:
        return None
    return TooLongError(
        f"a path needs over {patience:.2g} steps to reach the time {deadline:g}; one was at {model.describe(state)}",
        hint="ask for a shorter time or for the long run, or raise --max-steps",
    )


def _quicken(laps: list[float]) -> bool:
    last = np.array(laps[-_LAPS - 1 :])
    return len(last) > _LAPS and bool(np.all(last[1:] < _SHARE * last[:-1]))
