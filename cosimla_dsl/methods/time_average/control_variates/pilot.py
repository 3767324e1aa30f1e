"""The walks on which a control is fitted and judged. They also warm up the paths of the sample that follows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.inference.batches import Segments
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.time_average.control_variates.walks import Controls, run_controlled_walk
from cosimla_dsl.simulation.pool import Shared
from cosimla_dsl.simulation.walks import Trajectory, Walk, run_walk

_MOST_STATES = 1 << 17
_MOST_NUMBERS = 1 << 22  # states times variables: 32 MiB
_HELD_BACK = 128  # batches: their variance is then good to an eighth


@dataclass
class PilotWalks:
    context: Context
    ends: Ints  # where each path is
    stream: tuple[int, ...]
    steps: int = 0  # so far

    def states(self, steps: int) -> Ints:
        """Evenly spaced ones, from the last three quarters of a walk."""
        paths, width = self.ends.shape
        spacing = steps // min(_MOST_STATES, _MOST_NUMBERS // width) | 1  # odd, so that a period of 2 hides nothing
        trajectories = self._walk(run_walk, self.context.program, spacing, max(steps // paths // spacing, 4))
        states = np.concatenate([trajectory.states for trajectory in trajectories], axis=1)
        return states[len(states) // 4 :].swapaxes(0, 1).reshape(-1, width)

    def batches(self, trial: Controls, steps: int) -> tuple[Segments, Floats]:
        """The plain sums of each batch, and the amounts of its snapshots."""
        paths, columns = len(self.ends), self.context.program.layout.sum_count
        per_path = -(-_HELD_BACK // paths)
        plain = Segments(paths, max(steps // paths // per_path, 1), columns)
        trajectories = self._walk(run_controlled_walk, trial, plain.length, per_path)
        sums = np.concatenate([trajectory.sums for trajectory in trajectories], axis=1).reshape(paths * per_path, -1)
        plain.sums, amounts = np.split(sums, [columns], axis=1)
        return plain, amounts

    def _walk(
        self, run: Callable[[Shared, Walk], Trajectory], shared: Shared, length: int, segments: int
    ) -> list[Trajectory]:
        groups = np.array_split(self.ends, min(len(self.ends), 2))
        walks = [Walk((*self.stream, self.steps, k), starts, length, segments) for k, starts in enumerate(groups)]
        trajectories = list(self.context.pool.map(run, shared, walks))
        self.ends = np.concatenate([trajectory.states[-1] for trajectory in trajectories])
        self.steps += length * segments * len(self.ends)
        return trajectories
