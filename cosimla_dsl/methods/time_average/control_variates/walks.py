"""Walks that also add up (P − I)h, for some functions h, over snapshots of their states."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.methods.time_average.control_variates.basis import Basis, Observation, Observer
from cosimla_dsl.simulation.walks import Trajectory, Walk, Watcher, run_walk

# What a variance constant needs of each snapshot: products of a step's excess reward F, its time T, h and D = (P − I)h.
_MOMENTS = "ff", "ft", "tt", "fd", "td", "dd", "hd"


class Squared(NamedTuple):
    """A reward whose variance constant is wanted."""

    column: int
    control: int  # the number of its h
    centre: float  # F is the reward, less this times T


@dataclass(frozen=True, eq=False)
class Controls:
    basis: Basis
    weights: Floats  # by control and function: h = Σ weight × φ
    offsets: Floats  # about the mean of each h
    gap: float  # the mean number of steps from one snapshot to the next
    squared: tuple[Squared, ...] = ()

    @property
    def width(self) -> int:
        """The number of `amounts`."""
        return self.basis.program.layout.sum_count + len(self.weights) + len(_MOMENTS) * len(self.squared)

    def amounts(self, seen: Observation) -> Floats:
        """By state: one step's sums, each (P − I)h, and the moments of each squared reward."""
        drifts = np.einsum("sk,ck->sc", seen.drifts, self.weights)
        columns, times = [seen.sums, drifts], seen.sums[:, TIME_COLUMN]
        for reward in self.squared:
            excess, drift = seen.sums[:, reward.column] - reward.centre * times, drifts[:, reward.control]
            h = np.einsum("sk,k->s", seen.values, self.weights[reward.control]) - self.offsets[reward.control]
            factors = {"f": excess, "t": times, "d": drift, "h": h}
            columns += [factors[moment[0]] * factors[moment[1]] for moment in _MOMENTS]
        return np.column_stack(columns)

    def split(self, amounts: Floats) -> tuple[Floats, Floats, Floats]:
        """The three parts of `amounts`. The last is by row, squared reward and moment."""
        columns = self.basis.program.layout.sum_count
        sums, drifts, moments = np.split(amounts, [columns, columns + len(self.weights)], axis=1)
        return sums, drifts, moments.reshape(len(amounts), -1, len(_MOMENTS)) if self.squared else moments


def run_controlled_walk(controls: Controls, walk: Walk) -> Trajectory:
    """The trail's sums are followed by the `Controls.amounts` of its snapshots."""
    observer, cells = Observer(controls.basis), walk.segments * len(walk.starts)
    totals = np.zeros((cells, controls.width))

    def see(places: Ints, states: Ints) -> None:
        if not len(places):
            return
        if controls.squared:  # products have to be taken state by state
            np.add.at(totals, places, np.concatenate([controls.amounts(seen) for seen in observer.in_chunks(states)]))
        else:
            first, stop = places.min(), places.max() + 1
            totals[first:stop] += controls.amounts(observer.add_up(states, places - first, stop - first))

    trajectory = run_walk(controls.basis.program, walk, Watcher(walk, controls.gap, see))
    sums = np.concatenate([trajectory.sums, totals.reshape(walk.segments, len(walk.starts), -1)], axis=2)
    return replace(trajectory, sums=sums)
