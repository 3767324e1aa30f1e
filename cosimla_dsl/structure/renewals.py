"""Finds the states in which a model with clocks regenerates: those that a step enters with no old clock set."""

from typing import NamedTuple

import numpy as np

from cosimla_dsl.simulation.budget import Meter
from cosimla_dsl.simulation.compiled import CompiledModel
from cosimla_dsl.simulation.space import Space
from cosimla_dsl.simulation.streams import Streams
from cosimla_dsl.structure.pilot import PilotRun, pilot_walk

_RENEWAL_SNAPSHOTS = 512  # of each path of the pilot run, in each of two walks
_RENEWAL_NUMBERS = 1 << 20  # in all the snapshots of a walk: 8 MiB


class Renewals(NamedTuple):
    """The states in which paths were seen to regenerate."""

    run: PilotRun | None  # its snapshots are those states; None if there are none
    share: float  # of the steps that entered such a state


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
    states = np.concatenate(found)
    if compiled.model.regeneration:
        states = states[Space(compiled.program).holds("regeneration", states)]
    return Renewals(PilotRun(states[:, None]) if len(states) else None, len(states) / (2 * count * len(starts)))
