"""Scans the drift along rays from the typical states, for stretches in which it points away from them.

Such a stretch lies behind a ridge, so it leads to another mode or to infinity. Scouts land at random distances, and can
miss a narrow one. A geometric grid misses only those that are narrower than its spacing.
"""

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.ir.ranges import reachable_box
from cosimla_dsl.order import distinct
from cosimla_dsl.structure.drift import on_lattice
from cosimla_dsl.structure.moves import list_moves
from cosimla_dsl.structure.pilot import PilotRun

_MOST_SCANNED = 4  # variables; with more, another mode is unlikely to lie along a single axis
_RAY_STATES = 2  # typical values of the other variables, over which the drift is averaged
_RAY_GRID = distinct(np.geomspace(1, 2.0**36, 216).astype(np.int64))  # distances, 12% apart
_LONGEST_PERIOD = 8  # of a variable that the moves change only in multiples


def outward_stretches(program: Program, model: ir.Model, home: PilotRun, variables: Ints, most: int) -> Ints:
    """Return the first state of each stretch in which one of these variables drifts outward, at most `most` a ray."""
    base = home.ranked[: 16 * _RAY_STATES : 16]
    if not 0 < len(variables) <= _MOST_SCANNED:
        return base[:0]
    steps = list_moves(program, home.ends).steps
    low, high = np.array(reachable_box(model), float).T
    rays = []  # each has its variable, its sign, and its states by distance, base state and variable
    for variable in variables:
        # The shortest multiple of the axis that the moves can make, so that parities and sums are kept.
        axis = (np.arange(len(low)) == variable).astype(float)
        units = (on_lattice(period * axis, steps) for period in range(1, _LONGEST_PERIOD))
        if (unit := next((unit for unit in units if unit[variable]), None)) is not None:
            for sign in (1, -1):
                states = base + (sign * _RAY_GRID[:, None] * unit)[:, None]
                in_range = np.all((low <= states) & (states <= high), axis=(1, 2))
                rays.append((variable, sign, states[in_range]))
    if not any(len(states) for *_, states in rays):
        return base[:0]
    points = np.concatenate([states for *_, states in rays])
    drifts = list_moves(program, points.reshape(-1, len(low))).drift.reshape(points.shape).mean(axis=1)
    found = []
    for variable, sign, states in rays:
        outward, drifts = sign * drifts[: len(states), variable] > 0, drifts[len(states) :]
        turns_outward = outward[1:] & ~outward[:-1]
        found.append(states[1:][turns_outward, 0][:most])
    return np.concatenate(found)
