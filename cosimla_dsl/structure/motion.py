"""Short trial paths from states that the chain may never come near, and the drift and diffusion along them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.immutable import immutable
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.walks import Walk, run_walk
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.moves import Moves, list_moves
from cosimla_dsl.structure.timing import has_own_clocks, is_periodic, mark_of, spread_over_period

TRIAL_SNAPSHOTS = 32  # of a trial path; enough for a mean and a range, and few enough to list the moves of each
BURN_IN = TRIAL_SNAPSHOTS // 2  # snapshots in which fast variables settle after the start
_DRIFT_Z_SCORE = 4.0  # standard errors at which a drift counts as seen; high, since many variables are tested
_DRIFT_ROUNDING = 1e-13  # of the root mean square of a step: a smaller drift is rounding error
_PATIENCE = 4  # times the usual steps; a trial path that needs more to get to its marks is given up
_PHASES = 16  # the fewest times of a period at which moves are listed


class Trials(NamedTuple):
    """The outcome of `trial_paths`."""

    snapshots: Ints  # by time, path and variable
    statuses: Ints  # by path: `lanes.DONE`, or why it has none
    spacing: int  # the mean steps between two snapshots


def trial_paths(
    program: Program,
    starts: Ints,
    spacing: int,
    stream: tuple[int, ...],
    count: int = TRIAL_SNAPSHOTS,
    mark: int | None = None,
    to_mark: float = 0.0,
) -> Trials:
    """Run a path from each start, and take `count` snapshots of it that are `spacing` steps apart.

    With a `mark`, each snapshot waits for the next one, which usually takes up to `to_mark` steps. A fault so far out
    is no error of the model, so that path just stays at its start. It is found by bisecting the paths.
    """
    snapshots, statuses = np.tile(starts, (count, 1, 1)), np.full(len(starts), lanes.DONE)
    steps, most_sweeps = np.zeros((count, len(starts))), int(_PATIENCE * count * (spacing + to_mark))
    pending = [(first, min(first + lanes.LANES, len(starts))) for first in range(0, len(starts), lanes.LANES)]
    while pending:
        first, stop = pending.pop()
        try:
            walk = Walk((*stream, first, stop), starts[first:stop], spacing, count, mark=mark, most_sweeps=most_sweeps)
            trajectory = run_walk(program, walk)
            snapshots[:, first:stop], steps[:, first:stop] = trajectory.states, trajectory.steps
            statuses[first:stop] = np.where(trajectory.finished, lanes.DONE, lanes.STRANDED)
        except KernelFault as fault:
            if (middle := (first + stop) // 2) > first:
                pending += [(first, middle), (middle, stop)]
            else:
                statuses[first] = fault.status
    return Trials(snapshots, statuses, round(steps[steps > 0].mean()) if steps.any() else spacing)


@immutable
class Motion:
    """The drift and the diffusion per step, averaged along some paths. Arrays are by path and variable."""

    known: Flags  # by path: whether the moves of all its snapshots could be listed
    drift: Floats  # the mean change, where it differs significantly from 0; else 0
    diffusion: Floats  # the mean square of the change
    visible: Flags  # whether the path has gone further than diffusion alone would take it
    moves: Moves

    @classmethod
    def of(cls, program: Program, model: ir.Model, snapshots: Ints, length: int) -> Motion:
        """Measure paths whose `snapshots`, by time, path and variable, span `length` steps.

        The drift is that of the rules if a z-test over the snapshots tells it from 0. Else it is the path's own
        displacement per step, if a z-test tells that from a driftless random walk's.
        """
        displacement, listed = (snapshots[-1] - snapshots[0]).astype(float), snapshots
        if is_periodic(model):  # the snapshots may all be of one time of the period
            listed = spread_over_period(model, snapshots.repeat(-(-_PHASES // len(snapshots)), axis=0))
        count, paths, width = listed.shape
        moves = list_moves(program, listed.swapaxes(0, 1).reshape(-1, width))
        if model.timeline:  # the passing of time is no motion
            displacement[:, -1], moves = 0.0, replace(moves, changes=moves.steps * (np.arange(width) < width - 1))
        drifts = moves.drift.reshape(paths, count, width)
        listed_drift, diffusion = drifts.mean(axis=1), moves.diffusion.reshape(paths, count, width).mean(axis=1)
        stderr = drifts.std(axis=1) / np.sqrt(count) + _DRIFT_ROUNDING * np.sqrt(diffusion)
        # With clocks, the listed moves are those of a twin with exponential times, which may drift another way.
        # And the rules of one time say nothing of the next, unless time has no more effect.
        is_constant = not model.timeline or bool((mark := mark_of(model)) and np.all(snapshots[:, :, -1] == mark))
        significant = (np.abs(listed_drift) > _DRIFT_Z_SCORE * stderr) & is_constant & (not has_own_clocks(model))
        visible = np.abs(displacement) > _DRIFT_Z_SCORE * np.sqrt(length * diffusion) + 1
        drift = np.where(significant, listed_drift, np.where(visible, displacement / length, 0.0))
        return cls(np.all(moves.listed.reshape(paths, count), axis=1), drift, diffusion, visible, moves)
