"""Finds the states in which a model with clocks regenerates: those that a step enters with no old clock set."""

from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Ints
from cosimla_dsl.simulation.budget import Meter
from cosimla_dsl.simulation.compiled import CompiledModel
from cosimla_dsl.simulation.space import Space
from cosimla_dsl.simulation.streams import Streams
from cosimla_dsl.structure.pilot import PilotRun, pilot_walk, walk_to_marks

_RENEWAL_SNAPSHOTS = 512  # of each path of the pilot run, in each of two walks
_RENEWAL_NUMBERS = 1 << 20  # in all the snapshots of a walk: 8 MiB
_RECURRING = 4  # visits, which show that paths come back to a state
_PATIENCE = 4  # times the usual steps, for which paths are followed to the starts of periods


class Renewals(NamedTuple):
    """The states in which paths were seen to regenerate."""

    run: PilotRun | None  # its snapshots are those states; None if there are none
    share: float  # of the steps that entered such a state; with `time`, only one that paths come back to


def renewals(compiled: CompiledModel, streams: Streams, meter: Meter, pilot: PilotRun) -> Renewals:
    """Continue the paths of a pilot run, and collect where they regenerate within the model's `regeneration` set.

    One walk observes every step, so that no period can hide those states. Another is as long as the pilot run.
    """
    starts, found = pilot.resumable, []
    count = int(np.clip(_RENEWAL_NUMBERS // pilot.ends.size, 1, _RENEWAL_SNAPSHOTS))
    for spacing in (1, pilot.length // count | 1):
        stream = streams.named("renewals", spacing, *pilot.ends[0].tolist())
        trajectory = pilot_walk(compiled.program, compiled.model, starts, spacing, count, stream)
        meter.steps += spacing * count * len(starts)
        starts = trajectory.ends
        found.append(trajectory.states[~trajectory.worn])
    states = _allowed(compiled, np.concatenate(found))
    fresh = len(states)
    if compiled.model.timeline:  # every piece may start afresh, and yet in a state that is never seen again
        visits = np.unique(states, axis=0, return_counts=True)[1]
        fresh = int(visits[visits >= _RECURRING].sum())
    if pilot.at_marks is not None:  # snapshots at random steps seldom meet the start of a long piece
        periods = int(np.clip(pilot.length / (2 * pilot.to_mark), 1, count))
        stream, most = streams.named("renewals", 0, *pilot.ends[0].tolist()), _PATIENCE * periods * pilot.to_mark
        trajectory = walk_to_marks(compiled.program, compiled.model, starts, 1, periods, stream, most)
        meter.steps += int(trajectory.steps.sum())
        at_marks = trajectory.states[~trajectory.worn & (trajectory.steps > 0)]
        states = np.concatenate([states, _allowed(compiled, at_marks)])
    return Renewals(PilotRun(states[:, None]) if len(states) else None, fresh / (2 * count * len(starts)))


def _allowed(compiled: CompiledModel, states: Ints) -> Ints:
    """The given states that are in the model's `regeneration` set, if it gives one."""
    return states[Space(compiled.program).holds("regeneration", states)] if compiled.model.regeneration else states
