"""Keeps the last few schedules of elimination. A chain at other rates has the same moves, and so the same schedule.

A schedule is reused only if all that it was made from is equal, and its work is charged again. So no result depends on
what was solved before.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.algebra.direct.solver import Schedule, schedule
from cosimla_dsl.algebra.graph import Components, JumpGraph
from cosimla_dsl.arrays import Flags
from cosimla_dsl.work import charge, itemised

# Of a chain whose schedule is kept. A smaller one is planned at once, and a larger one would hold over 50 MB or so.
_KEPT_MOVES = range(1 << 12, 1 << 20)


class _Kept(NamedTuple):
    inputs: list[Any]
    schedule: Schedule | None
    charges: list[float]


_latest: deque[_Kept] = deque(maxlen=2)  # its appends and copies are atomic, so threads need no lock


def fresh_schedule(
    graph: JumpGraph, components: Components, estimated: Flags | None, most_flops: float
) -> Schedule | None:
    """What `schedule` returns if it is given no earlier one."""
    if len(graph.target) not in _KEPT_MOVES:
        return schedule(graph, components, estimated, most_flops)
    late = () if estimated is None else estimated
    inputs: list[Any] = [most_flops, graph.start, graph.target, components.label, late]
    for kept in _latest.copy():
        if all(map(np.array_equal, inputs, kept.inputs)):
            for work in kept.charges:
                charge(work)
            return kept.schedule
    with itemised() as charges:
        found = schedule(graph, components, estimated, most_flops)
    _latest.append(_Kept([np.array(each) for each in inputs], found, charges))
    return found
