"""Finds the states in which a model with clocks regenerates: those that a step enters with no old clock set."""

from typing import NamedTuple

import numpy as np

from cosimla_dsl.simulation.budget import Meter
from cosimla_dsl.simulation.compiled import CompiledModel
from cosimla_dsl.simulation.space import Space
from cosimla_dsl.simulation.streams import Streams
from cosimla_dsl.simulation.walks import Walk, run_walk
from cosimla_dsl.structure.pilot import PilotRun

_MOST_LOOKS, _MOST_NUMBERS = 512, 1 << 20  # at each path of the pilot run; and in all their states


class Renewals(NamedTuple):
    run: PilotRun | None  # whose snapshots are such states, if there are any
    share: float  # of the steps


def renewals(compiled: CompiledModel, streams: Streams, meter: Meter, pilot: PilotRun) -> Renewals:
    """Within the model's `regeneration`, if it has one.

    One walk looks at every step, so that no period can hide them. Another is as long as the pilot run.
    """
    starts, found = pilot.resumable, []
    looks = int(np.clip(_MOST_NUMBERS // pilot.ends.size, 1, _MOST_LOOKS))
    for spacing in (1, pilot.length // looks | 1):
        stream = streams.named("renewals", spacing, *pilot.ends[0].tolist())
        trail = run_walk(
            compiled.program, Walk(stream, starts, spacing, looks, np.array(compiled.model.initial, np.int64))
        )
        meter.steps += spacing * looks * len(starts)
        starts = trail.ends
        found.append(trail.states[~trail.worn])
    states = np.concatenate(found)
    if compiled.model.regeneration:
        states = states[Space(compiled.program).holds("regeneration", states)]
    return Renewals(PilotRun(states[:, None]) if len(states) else None, len(states) / (2 * looks * len(starts)))
