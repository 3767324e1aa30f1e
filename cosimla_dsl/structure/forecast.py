"""Forecasts how many steps some paths still need to get to a time, from how they have moved so far."""

from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.structure.explosion import follow_through_time
from cosimla_dsl.structure.moves import list_moves

_COURSE_POINTS = 16  # the states on a path's course in which its speed is looked up


class Stretch(NamedTuple):
    """The latest part of one path."""

    first: Ints  # the state in which it began
    last: Ints
    steps: float
    duration: float


def steps_to_go(program: Program, model: ir.Model, stretch: Stretch, time_left: float) -> float:
    """Forecast the steps in which a path covers the time that is left.

    It keeps the speed of its latest stretch, but needs at least the steps that take it as far as its fluid limit goes.
    """
    at_this_speed = stretch.steps * time_left / stretch.duration if stretch.duration else np.inf
    return max(at_this_speed, steps_to_travel(program, model, stretch.last, time_left))


def steps_to_travel(program: Program, model: ir.Model, state: Ints, time_left: float) -> float:
    """The fewest steps that take a path as far as the fluid limit goes from this state, in the time that is left."""
    if model.timeline:  # its rates change in ways that the state does not show
        return 0.0
    end = follow_through_time(program, model, state[None], np.array([time_left])).ends[0]
    longest_move = list_moves(program, np.array([state, end])).longest
    return float(np.abs(end - state).max() / longest_move)


def may_slow_down(program: Program, model: ir.Model, stretch: Stretch, steps: float, factor: float) -> bool:
    """Whether a path could end within so many steps, or get slower by this factor, as when a reactant is used up.

    Each variable is taken to go on changing as it did over the stretch.
    """
    if model.timeline:
        return True
    low, high = np.array([domain(variable) for variable in model.variables]).T
    ahead: Floats = np.linspace(0, steps / stretch.steps, _COURSE_POINTS)
    course = np.clip(stretch.last + np.outer(ahead, stretch.last - stretch.first), low, high)
    moves = list_moves(program, np.clip(course, -(2.0**62), 2.0**62).astype(np.int64))
    ends = ~moves.listed | (moves.holds == 0) | (moves.counts == 0)
    return bool(np.any(ends | (moves.holds > factor * moves.holds[0])))
